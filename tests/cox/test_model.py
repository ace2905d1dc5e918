import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.duration.hazard_regression import PHReg

import recsurv_sm as rs

BASE = "Surv(start, stop, event) ~ x + z"


@pytest.fixture
def data(make_cohort):
    return make_cohort(1, theta=1.5)


def test_arrays_equal_the_formula(data):
    before = data.copy()
    model = rs.RecurrentPHReg(
        data.stop,
        data[["x", "z"]],
        data.event,
        data.start,
        data.site,
        data["shift"],
        weights=data.w,
        frailty=data.id,
    )
    fit = model.fit()
    same = rs.coxph(BASE + " + strata(site) + offset(shift) + frailty(id)", data, weights="w")
    assert isinstance(model, PHReg)
    pd.testing.assert_series_equal(fit.params, same.params)
    pd.testing.assert_frame_equal(data, before)
    plain = rs.RecurrentPHReg(data.stop.to_numpy(), data[["x", "z"]].to_numpy()).fit()
    assert list(plain.params.index) == ["x1", "x2"]
    assert plain.n_events == len(data)


def test_each_way_to_give_clusters(data):
    expected = rs.coxph(BASE + " + cluster(id)", data).bse
    for options in (
        {"groups": "id"},
        {"groups": data.id.to_numpy()},
        {"cov_kwds": {"groups": data.id}},
    ):
        assert_allclose(rs.coxph(BASE, data, **options).bse, expected)
    plain = rs.coxph(BASE + " + cluster(id)", data, cov_type="nonrobust")
    assert_allclose(plain.bse, rs.coxph(BASE, data).bse)


def test_dropped_rows_are_counted(data):
    data.loc[3, "x"] = np.nan
    data.loc[5, "stop"] = data.loc[5, "start"]
    with pytest.warns(rs.RecsurvWarning, match="2 of .* rows were dropped"):
        fit = rs.coxph(BASE, data)
    assert_allclose(fit.params, rs.coxph(BASE, data.drop([3, 5])).params)
    assert fit.nobs == len(data) - 2
    assert "2 of" in str(fit.summary())


@pytest.mark.parametrize("extra", ["", " + frailty(id)", " + cluster(id)"])
def test_the_later_aliased_term_is_nan(data, extra):
    fit = rs.coxph(BASE + " + I(x - z) + site + strata(site)" + extra, data)
    without = rs.coxph(BASE + " + strata(site)" + extra, data)
    assert fit.params.isna().tolist() == [False, False, True, True]
    assert_allclose(fit.bse[:2], without.bse)
    assert fit.aic == pytest.approx(without.aic)
    assert "aliased" in fit.notes[0]


@pytest.mark.filterwarnings("ignore:The fit did not converge")
@pytest.mark.parametrize("extra", ["", " + frailty(id)"])
@pytest.mark.parametrize("term", ["1 - event", "-stop + event / 100"])
def test_an_infinite_coefficient_is_warned_of(data, term, extra):
    with pytest.warns(rs.RecsurvWarning, match="may be infinite"):
        rs.coxph(f"{BASE} + perfect{extra}", data.assign(perfect=data.eval(term)))


def test_other_warnings(data, make_cohort):
    with pytest.warns(rs.RecsurvWarning, match="did not converge"):
        assert not rs.coxph(BASE + " + frailty(id)", data, maxiter=2).converged
    with pytest.warns(rs.RecsurvWarning, match="nobody else at risk"):
        rs.coxph(BASE + " + strata(id %/% 2, episode)", make_cohort(1, n=200, tied=False))
    with pytest.warns(rs.RecsurvWarning, match="only 2 clusters"):
        rs.coxph(BASE + " + cluster(site)", data)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("Surv(start, stop, event > 1) ~ x", {}, "no events"),
        (BASE, {"weights": "z"}, "above 0, and are not in rows"),
        (BASE, {"ties": "exacter"}, "ties must be one of"),
        (BASE, {"cov_type": "cluster"}, r"needs cluster\(id\)"),
        (BASE, {"cov_type": "estimated_theta"}, "needs a frailty"),
        (BASE, {"groups": [1, 2]}, "one value for each"),
        (BASE, {"start_params": [1]}, "one value for each parameter"),
        (BASE + " + cluster(id)", {"groups": "id"}, "given twice"),
        (BASE + " + frailty(id) + cluster(episode)", {}, "must be in one cluster"),
        (BASE + " + offset(1e4 * x)", {}, "overflow"),
    ],
)
def test_errors(data, formula, options, message):
    with pytest.raises(rs.DataError, match=message):
        rs.coxph(formula, data, **options)


def test_rs_argument_names_get_advice(data):
    with pytest.raises(TypeError, match="missing="):
        rs.coxph(BASE, data, na_action="na.omit")


def test_every_inherited_method_is_our_own(data):
    public = [name for name, item in vars(PHReg).items() if callable(item) and name[0] != "_"]
    assert [name for name in public if getattr(rs.RecurrentPHReg, name) is vars(PHReg)[name]] == []
    with pytest.raises(NotImplementedError, match="fit_regularized"):
        rs.RecurrentPHReg.from_formula(BASE, data).fit_regularized()
    with pytest.raises(NotImplementedError, match="depends on theta"):
        rs.RecurrentPHReg.from_formula(BASE + " + frailty(id)", data).loglike([0, 0])


def test_a_model_pickles(data):
    model = rs.RecurrentPHReg.from_formula(BASE + " + frailty(id)", data)
    assert pickle.loads(pickle.dumps(model)).fit().llf == model.fit().llf


def test_groups_are_read_as_the_data_stood_when_the_model_was_made(data):
    expected = rs.coxph(BASE + " + cluster(id)", data).bse
    model = rs.RecurrentPHReg.from_formula(BASE, data)
    data["id"] = np.roll(data["id"], 1)
    assert_allclose(model.fit(groups="id").bse, expected)


def test_a_masked_covariate_is_missing(data):
    exog = np.ma.masked_greater(data[["x", "z"]].to_numpy(), 1)
    with pytest.warns(rs.RecsurvWarning, match="dropped"):
        fit = rs.RecurrentPHReg(data.stop.to_numpy(), exog).fit()
    assert fit.nobs == (~exog.mask.any(axis=1)).sum() < len(data)
    assert fit.predict(exog).isna().tolist() == exog.mask.any(axis=1).tolist()


def test_columns_of_exog_keep_their_unusual_names(data):
    names = ["a\\", "b\\'`"]
    exog = data[["x", "z"]].set_axis(names, axis=1)
    fit = rs.RecurrentPHReg(data["stop"], exog, data["event"]).fit()
    assert list(fit.params.index) == names
    assert_allclose(fit.predict(exog), exog @ fit.params)
    with pytest.raises(rs.DataError, match="has no name"):
        rs.RecurrentPHReg(data["stop"], exog.set_axis(["", "b"], axis=1), data["event"])
