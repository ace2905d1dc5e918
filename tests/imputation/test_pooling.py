import json
import pickle
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

from recsurv_sm.base.errors import DataError, RecsurvWarning
from recsurv_sm.base.storage import load
from recsurv_sm.cox import coxph
from recsurv_sm.imputation.pooled.pooling import PooledResults, pool
from recsurv_sm.results.rubin import d1_test, rubins_rules

FROZEN = json.loads((Path(__file__).parent / "frozen" / "pooling.json").read_text())
COMPLETED = [pd.DataFrame(columns) for columns in FROZEN["completed"]]
FITTERS = {
    "lm": lambda data: smf.ols("y ~ g + x + z", data).fit(),
    "glm": lambda data: smf.glm("status ~ g + x + z", data, family=sm.families.Binomial()).fit(
        tol=1e-13
    ),
    "coxph": lambda data: smf.phreg("time ~ g + x + z", data, status="status", ties="efron").fit(),
}


def fits_of(model, m=5):
    return [FITTERS[model](data) for data in COMPLETED[:m]]


def bare(params, variances, names="ab", **attributes):
    return SimpleNamespace(
        params=pd.Series(params, index=list(names), dtype=float),
        cov_params=lambda: np.diag(variances),
        **attributes,
    )


def assert_matches_cox_case(pooled):
    r = next(r for r in FROZEN["cases"] if (r["model"], r["m"]) == ("coxph", 5))
    assert_allclose([pooled.params, pooled.bse, pooled.df], [r["estimate"], r["se"], r["df"]], 1e-6)
    assert_allclose(pooled.wald_test_terms().table.loc["g", "pvalue"], r["d1"]["g"]["p"], 1e-6)


@pytest.fixture(
    scope="module", params=FROZEN["cases"], ids=lambda c: f"{c['model']}-{c['m']}-{c['dfcom']}"
)
def case(request):
    r = request.param
    given = float(r["dfcom"]) if r["given"] else None
    return pool(fits_of(r["model"], r["m"]), df_complete=given), r


def test_table_matches_mice(case):
    pooled, r = case
    assert pooled.df_complete == float(r["dfcom"])
    ours = {
        "estimate": pooled.params,
        "se": pooled.bse,
        "df": pooled.df,
        "p": pooled.pvalues,
        "lower": pooled.conf_int()[0],
        "upper": pooled.conf_int()[1],
        "riv": pooled.relative_increase_variance,
        "fmi": pooled.frac_miss_info,
        "b": pooled.monte_carlo_error**2 * r["m"],
    }
    for name, values in ours.items():
        assert_allclose(values, r[name], rtol=1e-6, err_msg=name)
    assert_allclose(pooled.relative_efficiency, 1 / (1 + np.array(r["fmi"]) / r["m"]), rtol=1e-6)


def test_our_cox_fits_pool_as_in_mice():
    pooled = pool(coxph("Surv(time, status) ~ g + x + z", data) for data in COMPLETED[:5])
    assert_matches_cox_case(pooled)
    assert "Strata" not in pooled.summary().as_text()


def test_contrast_has_its_own_degrees_of_freedom(case):
    pooled, r = case
    test = pooled.t_test("x = z")
    assert_allclose(
        [test.effect[0], test.sd[0], test.df_denom, test.pvalue],
        [r["x_minus_z"][name] for name in ("estimate", "se", "df", "p")],
        rtol=1e-6,
    )
    assert_allclose(pooled.t_test(np.eye(len(pooled.params))).conf_int(), pooled.conf_int())


@pytest.mark.parametrize(
    ("name", "constraints"),
    [("g", "g[T.b], g[T.c]"), ("x", "x"), ("g_and_x", "g[T.b], g[T.c], x")],
)
def test_d1_matches_mice(case, name, constraints):
    pooled, r = case
    test, expected = pooled.f_test(constraints), r["d1"][name]
    assert_allclose([test.fvalue, test.df_num], [expected["F"], expected["df1"]], rtol=1e-6)
    if expected["df1"] * (r["m"] - 1) > 4 or r["dfcom"] == "Inf":
        assert_allclose([test.df_denom, test.pvalue], [expected["df2"], expected["p"]], rtol=1e-6)
    else:
        # Reiter's formula divides by zero here, which leaves mice with 4 whatever the data.
        assert expected["df2"] == 4
        assert_allclose([test.df_denom, test.pvalue], [pooled.df["x"], pooled.pvalues["x"]])


def test_terms_are_tested_whole(case):
    pooled, r = case
    row = pooled.wald_test_terms().table.loc["g"]
    assert_allclose(row, [r["d1"]["g"][name] for name in ("F", "p", "df1", "df2")], rtol=1e-6)


@pytest.mark.parametrize("m", [2, 3, 6])
@pytest.mark.parametrize("df_complete", [1, 3, 6, 30])
def test_d1_degrees_of_freedom_are_sound_in_small_samples(m, df_complete):
    estimates = np.random.default_rng(m).normal(size=(m, 2))
    pooled = rubins_rules(estimates, np.tile(np.eye(2), (m, 1, 1)), df_complete)
    assert 0 < d1_test(pooled, np.zeros(2))[1] < df_complete


def test_agreeing_imputations():
    pooled = pool([bare([1], [u], "a", df_resid=18) for u in (0.1, 0.2, 0.3)])
    r = FROZEN["agreeing"]
    assert_allclose(pooled.summary_frame().loc["a", ["df", "fmi"]], [r["df"], r["fmi"]])
    assert_allclose(pooled.bse**2, r["t"])
    assert pooled.monte_carlo_error["a"] == 0
    assert pooled.notes == ()


def test_agreeing_imputations_without_degrees_of_freedom_give_the_normal_test():
    pooled = pool([bare([0.1, 0.3], [0.01, 0.04])] * 7)
    assert pooled.df_complete == np.inf
    assert_allclose(pooled.pvalues["a"], 0.3173105, rtol=1e-6)
    assert_allclose(pooled.wald_test("a, b").pvalue, np.exp(-3.25 / 2), rtol=1e-6)


def test_advice_gives_the_m_that_is_needed():
    # B = 1 and U = 3, so m >= 99 / 4.
    pooled = pool([bare([a, 1], [3, 1]) for a in (-1, 0, 1)])
    assert "error of a is 28%" in pooled.notes[0]
    assert "m = 25" in pooled.notes[0]
    spread = np.arange(25) / np.arange(25).std(ddof=1)
    assert pool([bare([a, 1], [3, 1]) for a in spread]).notes == ()


def test_term_aliased_in_some_fits():
    fits = [bare([1, 2], [1, 1]), bare([1.1, np.nan], [1, np.nan]), bare([0.9, 2], [1, 1])]
    with pytest.warns(RecsurvWarning, match="b could not be estimated in 1 of the 3"):
        pooled = pool(fits)
    assert pooled.summary_frame().loc["b"].isna().all()
    assert_allclose(pooled.bse["a"] ** 2, 1 + 0.01 * 4 / 3)
    assert_allclose(pooled.wald_test_terms().pvalues, [pooled.pvalues["a"], np.nan])
    assert_allclose(pooled.t_test("a, b").pvalue, pooled.pvalues)
    assert "b could not be estimated" in pooled.summary().as_text()


def test_term_aliased_in_all_fits_is_nan_without_a_warning():
    pooled = pool([bare([a, np.nan], [1, np.nan], n_events=11) for a in (1, 1.1)])
    assert np.isnan(pooled.params["b"])
    assert pooled.df_complete == 10


def test_terms_are_matched_by_name():
    pooled = pool([bare([1, 2], [3, 4]), bare([2, 1], [4, 3], "ba")])
    assert_allclose([pooled.params, pooled.bse**2], [[1, 2], [3, 4]])


def test_robust_covariances_are_pooled():
    fits = [smf.ols("y ~ x", data).fit(cov_type="HC1") for data in COMPLETED]
    between = np.cov([fit.params for fit in fits], rowvar=False)
    within = np.mean([fit.cov_HC1 for fit in fits], axis=0)
    assert_allclose(pool(fits).cov_params(), within + 9 / 8 * between)


def test_clustered_fits_keep_their_few_degrees_of_freedom():
    options = {"cov_type": "cluster", "cov_kwds": {"groups": np.arange(60) % 6}, "use_t": True}
    fits = [smf.ols("y ~ x", data).fit(**options) for data in COMPLETED]
    pooled = pool(fits)
    assert pooled.df_complete == 5
    assert (pooled.df < 5).all()


def test_unconverged_fit_is_noted():
    fits = [bare([1, 2], [1, 1], converged=converged) for converged in (True, False)]
    assert pool(fits).notes == ("In 1 of 2 fits: The fit did not converge.",)


def test_means_and_counts():
    fits = fits_of("lm")
    pooled = pool(iter(fits))
    assert pooled.fits == fits
    assert_allclose([pooled.llf, pooled.aic], np.mean([[f.llf, f.aic] for f in fits], axis=0))
    assert (pooled.nobs, pooled.n_imputations, pooled.theta, pooled.n_events) == (60, 5, None, None)
    assert "HR" not in pooled.summary().as_text()
    assert "HR" in pool(fits_of("coxph")).summary().as_text()


@pytest.mark.parametrize(
    ("fits", "message"),
    [
        ([], "at least 2"),
        ([bare([1, 2], [1, 1])], "at least 2"),
        (bare([1, 2], [1, 1]), "at least 2"),
        ([bare([1, 2], [1, 1]), bare([1, 2], [1, 1], "ac")], "only one has coefficients b, c"),
        ([bare([1, 2], [1, 1]), bare([1, 2], [1])], "Fit 2 has no cov_params"),
        ([bare([1, 2], [1, 1], "aa")] * 2, "more than one coefficient named 'a'"),
        ([smf.ols("y ~ x", COMPLETED[0])] * 2, "Call its fit method"),
    ],
)
def test_bad_fits_are_refused(fits, message):
    with pytest.raises(DataError, match=message):
        pool(fits)


@pytest.mark.parametrize("df", [0, -1, np.nan, "10"])
def test_bad_df_is_refused(df):
    with pytest.raises(DataError, match="df_complete"):
        pool([bare([1, 2], [1, 1])] * 2, df_complete=df)


@pytest.mark.parametrize("model", ["lm", "coxph"])
def test_saving_and_pickling_keep_everything_printed(model, tmp_path):
    pooled = pool(fits_of(model))
    pooled.save(tmp_path / "a.zip")
    load(tmp_path / "a.zip").save(tmp_path / "b.zip")
    for back in (PooledResults.load(tmp_path / "b.zip"), pickle.loads(pickle.dumps(pooled))):
        assert back.summary().as_csv() == pooled.summary().as_csv()
        assert back.wald_test_terms().table.equals(pooled.wald_test_terms().table)
        assert_allclose(back.fits[0].pvalues, pooled.fits[0].pvalues)


def test_file_saved_by_the_first_release_still_matches_mice():
    # Written once by pool(fits_of("coxph")).save(path). Never remake it.
    pooled = load(Path(__file__).parent / "frozen" / "pooled_format_1.zip")
    assert_matches_cox_case(pooled)


def test_a_fit_whose_hessian_was_not_inverted_is_named():
    y = np.random.default_rng(0).poisson(2, 50)
    model = sm.Poisson(y, np.ones((50, 1)))
    with pytest.raises(DataError, match="Fit 2 has no cov_params"):
        pool([model.fit(disp=0), model.fit(method="bfgs", skip_hessian=True, disp=0)])
