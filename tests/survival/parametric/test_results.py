import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import stats
from statsmodels.tools.numdiff import approx_fprime

import recsurv_sm as rs

FORMULA = "Surv(time, status) ~ age + sex"


def test_standardized_survival_and_its_errors(registry):
    data = registry.assign(w=1 + registry.index % 3, site=registry.index % 50)
    fit = rs.survreg(f"{FORMULA} + cluster(site)", data, weights="w")

    def quantities(params):
        intercept, age, male, log_scale = params
        scale = np.exp(intercept + age * data["age"].to_numpy() + male * np.array([[0], [1]]))
        each = stats.weibull_min.sf(1826, np.exp(-log_scale), scale=scale)
        women, men = np.average(each, axis=1, weights=data["w"])
        return np.array([women, men, men - women, men / women])

    table = fit.standardize("sex", 1826)
    gradient = approx_fprime(fit.params.to_numpy(), quantities, centered=True)
    assert_allclose(table["estimate"], quantities(fit.params))
    assert_allclose(table["se"] ** 2, np.diag(gradient @ fit.cov_params() @ gradient.T), rtol=1e-5)
    with pytest.raises(rs.DataError, match="do not read 'site'"):
        fit.standardize("site", 1826)
    with pytest.raises(rs.DataError, match="missing value in row 1"):
        fit.standardize("sex", 1826, data=pd.DataFrame({"age": [50, np.nan]}))


def test_relative_survival_leaves_out_the_life_table(registry):
    table = rs.LifeTable.uk()
    fit, new = rs.survreg(FORMULA, registry, life_table=table), {"age": [70.0], "sex": ["M"]}
    relative = fit.predict_survival(new, 3652.5, relative=True).iloc[0, 0]
    at_70, at_80 = table.survival([70, 80], "M")
    assert fit.predict_survival(new, 3652.5).iloc[0, 0] == pytest.approx(relative * at_80 / at_70)
    averaged = fit.standardize("sex", 3652.5, levels=["M"], data=new, relative=True)
    assert averaged["estimate"][0] == pytest.approx(relative)


@pytest.mark.parametrize(
    "options",
    [
        {"dist": "spline", "df": 2, "weights": np.linspace(1, 2, 1001), "cov_type": "HC1"},
        {"dist": "piecewise", "knots": np.array([365, 1826]), "life_table": rs.LifeTable.uk()},
        {"dist": "lognormal", "cure": "mixture", "link": "probit", "latency": "age"},
    ],
)
@pytest.mark.filterwarnings("ignore:The likelihood has no finite")
def test_a_saved_fit_is_whole(registry, options, tmp_path):
    fit = rs.survreg(FORMULA, registry, **options)
    fit.save(tmp_path / "fit.zip")
    for back in (rs.SurvivalResults.load(tmp_path / "fit.zip"), pickle.loads(pickle.dumps(fit))):
        assert str(back) == str(fit)
        assert_frame_equal(back.standardize("sex", [900]), fit.standardize("sex", [900]))
        assert back.model.loglike(fit.params) == pytest.approx(fit.llf)
        assert_frame_equal(back.model.data.orig_exog, fit.model.data.orig_exog)


@pytest.mark.parametrize(("options", "prefix"), [({}, ""), ({"cure": "mixture"}, "cure:")])
def test_the_model_has_statsmodels_data(options, prefix):
    data = rs.simulate_registry(cured=0.3, shape=1.3, follow_up_end="2045-01-01", seed=2)
    data = data.set_axis(data.index + 100).assign(band=lambda rows: list("abc" * 999)[: len(rows)])
    fit = rs.survreg("Surv(time, status) ~ age + band", data, **options)
    held = fit.model.data
    assert held.frame.equals(data) and held.row_labels.equals(data.index)
    assert (
        held.xnames
        == held.design_info.column_names
        == ["Intercept", "age", "band[T.b]", "band[T.c]"]
    )
    pairs = fit.t_test_pairwise(f"{prefix}band").result_frame
    b, c = fit.params[[f"{prefix}band[T.b]", f"{prefix}band[T.c]"]]
    assert_allclose(pairs["coef"], [b, c, c - b])


def test_predict_points_to_the_predictions(registry):
    with pytest.raises(NotImplementedError, match=r"predict_survival\(newdata, times\)"):
        rs.survreg(FORMULA, registry).predict(registry, type="quantile")
