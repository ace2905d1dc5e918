import numpy as np
import pytest
from scipy import stats

from recsurv_sm import DataError, Population, populations

GAP = ("weibull", 7, 1)
BETA = np.array([0.25, 0.5, 0.75])


@pytest.mark.parametrize(("name", "ratios"), [(1, [1.2, 1.44]), (2, [1.5, 2.25]), (3, [2.5, 6.25])])
def test_event_dependence_is_as_the_methods_paper_prints_it(name, ratios):
    b0 = np.array([gap.b0 for gap in populations[name].events])
    np.testing.assert_allclose(np.exp(b0[0] - b0[1:]), ratios, rtol=1e-3)


@pytest.mark.parametrize(
    ("population", "counting", "gap"),
    [
        (populations[3], 1, 1),
        (populations[3].with_shape(0.7), np.nan, 0.7),
        (populations[3].with_shape(0.7).replace(effect_scale="hazard"), np.nan, 1),
        (populations[3].replace(events=stats.expon(scale=9)), 1, 1),
        (populations[3].replace(events=stats.weibull_min(2)), np.nan, 2),
        (populations[3].replace(events=[GAP, ("weibull", 7, 2)]), np.nan, np.nan),
        (populations[3].replace(heterogeneity=stats.uniform(1, 1)), np.nan, np.nan),
        (populations[3].replace(effects={"x1": [0, 1], "x2": 1, "x3": 1}), np.nan, np.nan),
        (populations[6], np.nan, np.nan),
        (populations[6].replace(effect_scale="hazard"), np.nan, 1),
    ],
)
def test_a_true_log_hazard_ratio_exists_only_where_hazards_are_proportional(
    population, counting, gap
):
    np.testing.assert_allclose(population.log_hazard_ratios("counting"), counting * BETA)
    np.testing.assert_allclose(population.log_hazard_ratios("gap"), gap * BETA)


def test_the_description_tells_distributions_apart():
    laws = [
        stats.norm(0, 1),
        stats.norm(0, 2),
        stats.norm(0, scale=3),
        stats.rv_discrete(values=([0, 1], [0.5, 0.5]))(),
        stats.rv_discrete(values=([0, 2], [0.5, 0.5]))(),
    ]
    described = {repr(Population(GAP, effects={"x": 1}, covariates={"x": law})) for law in laws}
    assert len(described) == len(laws)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"events": []}, "at least one"),
        ({"events": ("gompertz", 1, 1)}, "family must be"),
        ({"events": ("weibull", 1, 0)}, "ancillary must be above 0"),
        ({"events": [7.0]}, "Each entry of events"),
        ({"drop_out": stats.norm(0, 1)}, "drop_out cannot be negative"),
        ({"heterogeneity": stats.gamma}, "with its parameters"),
        ({"heterogeneity": stats.gamma(-1)}, "not valid"),
        ({"duration": 0}, "duration must be above 0"),
        ({"effects": [0.5]}, "dict by covariate name"),
        ({"effects": {"stop": 1}}, "cannot be named 'stop'"),
        ({"effects": {"x": np.nan}}, "finite"),
        ({"effects": {"age": 1}, "covariates": {"Age": stats.norm()}}, "Did you mean 'age'"),
        ({"max_episodes": 0}, "max_episodes"),
        ({"effect_scale": "odds"}, "effect_scale"),
    ],
)
def test_a_bad_description_is_refused(options, message):
    with pytest.raises(DataError, match=message):
        Population(**{"events": GAP} | options)
