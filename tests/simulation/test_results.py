import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from recsurv_sm import DataError, populations
from recsurv_sm.simulation import Method
from recsurv_sm.simulation.performance import CELL, MEASURES, performance


def made_up(n_studies, n_cohorts):
    """Independent studies, as cells, of a method and its reference with correlated terms."""
    rng, shape = np.random.default_rng(0), (n_studies, n_cohorts, 2)
    truth = np.broadcast_to([0.5, 1.0], shape)
    exact = truth + rng.normal(0, 0.1, (*shape[:2], 1)) + rng.normal(0, 0.05, shape)
    index = pd.MultiIndex.from_product(map(range, shape), names=["n", "replicate", "term"])
    frames = []
    for method, coef in {"reference": exact, "a": 1.1 * exact + rng.normal(0, 0.03, shape)}.items():
        se = rng.uniform(0.08, 0.12, shape)
        columns = {"coef": coef, "se": se, "lower": coef - 2 * se, "upper": coef + 2 * se}
        columns |= {"truth": truth, "beta": truth, "theta": se**2}
        frame = pd.DataFrame({name: values.ravel() for name, values in columns.items()}, index)
        frames.append(frame.reset_index().assign(method=method))
    return pd.concat(frames, ignore_index=True).assign(**{s: 0 for s in CELL if s != "n"})


@pytest.mark.parametrize("by_term", [True, False])
def test_monte_carlo_errors_match_the_spread_between_repeated_studies(by_term):
    table = performance(made_up(400, 60), {"a": "reference"}, by_term).query("method == 'a'")
    table = table.query("term == 0") if by_term else table
    for measure in MEASURES:
        assert table[f"{measure}_mcse"].mean() == pytest.approx(table[measure].std(), rel=0.12)


def test_measures_follow_their_definitions_and_pairs_need_both_fits():
    estimates = made_up(1, 30).query("term == 0").copy()
    estimates.loc[estimates.index[[0, 31]], ["coef", "se", "lower", "upper"]] = np.nan
    row = performance(estimates, {"a": "reference"}, True).iloc[1]
    own = estimates.query("method == 'a'").dropna()
    both = estimates[estimates["replicate"] > 1]
    a, b = (both[both["method"] == method] for method in ("a", "reference"))
    expected = {
        "relative_bias": (own["coef"].mean() - 0.5) / 0.5,
        "bias_mcse": stats.sem(own["coef"]),
        "coverage": np.mean(abs(own["coef"] - 0.5) < 2 * own["se"]),
        "length": 4 * own["se"].mean(),
        "sd": own["coef"].std(),
        "n_paired": 28,
        "relative_difference": a["coef"].mean() / b["coef"].mean() - 1,
        "length_ratio": a["se"].mean() / b["se"].mean(),
    }
    assert row[list(expected)].to_dict() == pytest.approx(expected)


def test_the_truth_depends_on_the_population_and_the_methods_clock(study, rate_ratios):
    methods = [rate_ratios, Method(rate_ratios, time_scale="gap")]
    results = study(population=populations[3].with_shape(0.7), methods=methods, share_prior=1)
    table = results.summary_frame()
    np.testing.assert_allclose(table["truth"], [np.nan] * 3 + [0.175, 0.35, 0.525])
    assert table["coverage"].isna().tolist() == [True] * 3 + [False] * 3
    assert "not proportional" in " ".join(results.summary().notes)
    assert results.summary_frame(truth="beta")["truth"].tolist() == [0.25, 0.5, 0.75] * 2


def test_an_effect_of_zero_has_a_bias_but_no_relative_bias(study):
    population = populations[1].replace(effects={"x1": 0, "x2": 1, "x3": 1})
    row = study(population=population).summary_frame().iloc[0]
    assert np.isnan(row["relative_bias"]) and row["bias"] == row["coef"]


def test_the_summary_prints_each_cell_and_survives_pickling(study):
    results = pickle.loads(pickle.dumps(study()))
    row, text = results.summary_frame().iloc[-1], str(results.summary())
    assert "Share previously at risk 0.1" in text
    assert f"{100 * row['relative_bias']:.1f} ({100 * row['relative_bias_mcse']:.1f})" in text
    assert results.problems().empty
    assert "nan" not in str(study(replicates=1).summary(by_term=False))


@pytest.fixture
def pyplot():
    pytest.importorskip("matplotlib").use("Agg")
    from matplotlib import pyplot

    yield pyplot
    pyplot.close("all")


def test_the_figure_has_a_panel_for_each_population_and_other_setting(study, pyplot):
    results = study(population=[3, 4], max_prior=[730, 3650], replicates=2)
    figure = results.plot("relative_bias")
    assert figure.axes[2].get_title() == "Population 3\nLongest prior time 3650"
    expected = results.summary_frame(by_term=False).query("population == '3' and max_prior > 999")
    drawn = figure.axes[2].containers[0].lines[0].get_xydata()
    np.testing.assert_allclose(drawn, expected[["share_prior", "relative_bias"]] * [1, 100])
    assert figure.axes[1].texts[0].get_text() == "No true hazard ratio"


def test_the_figure_goes_on_given_axes(study, pyplot):
    results = study(population=[1, 2])
    figure, axes = pyplot.subplots(1, 2)
    assert results.plot("coverage", term="x2", ax=axes) is figure
    assert axes[0].get_ylabel() == "Coverage (%), x2"
    assert all(0 <= ax.dataLim.y0 < ax.dataLim.y1 <= 100 + 1e-9 for ax in axes)
    with pytest.raises(DataError, match="2 panels, but ax has 1"):
        results.plot(ax=axes[0])
    with pytest.raises(DataError, match="paired=True"):
        results.plot("length_ratio")
