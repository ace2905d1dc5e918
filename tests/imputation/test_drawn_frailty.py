"""Prediction from fits whose frailties were drawn by the imputer."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import recsurv_sm as rs

FORMULA = "Surv(start, stop, status) ~ x1 + x2 + offset(x3 / 2)"


class Known:
    """Draws no earlier episodes, and a frailty that the id gives away."""

    needs_frailty, max_episode = True, 1

    def fit(self, histories):
        self.ids = histories.ids.to_numpy(float)
        return self

    def draw(self, rng):
        return rs.Draw(np.zeros(len(self.ids)), np.sin(self.ids), 0.4)


@pytest.fixture(scope="module", params=["fitted", "loaded"])
def fit(request, tmp_path_factory):
    cohort = rs.simulate_cohort(n=120, seed=2).sample(frac=1, random_state=1)
    cohort["x1"] = cohort["x1"].mask(cohort["id"] == 7)
    options = {"id": "id", "old_ind": "prior_time", "frailty": True, "m": 2, "seed": 1}
    with pytest.warns(UserWarning, match="missing"):
        fit = rs.rec_ev_fit(FORMULA, cohort, imputer=Known(), **options)
    if request.param == "loaded":
        fit.save(path := tmp_path_factory.mktemp("drawn") / "fit")
        return type(fit).load(path)
    return fit


@pytest.mark.parametrize("frailty", ["marginal", "subject", 2.0])
@pytest.mark.parametrize("new", [False, True])
def test_the_linear_predictor_holds_only_the_frailty_asked_for(fit, frailty, new):
    rows = fit.completed_data(1)
    own = np.sin(rows["id"]) if frailty == "subject" else np.log(2) * (frailty == 2)
    expected = rows[["x1", "x2"]] @ fit.params + rows["x3"] / 2 + own
    if new:
        rows, expected = rows[rows["id"] != 7], expected[rows["id"] != 7]
    assert_allclose(fit.predict(rows if new else None, frailty=frailty), expected, atol=1e-12)


def test_marginal_survival_averages_over_the_imputers_theta(fit):
    hazard = fit.predict(pred_type="cumhaz", frailty=1)
    assert_allclose(fit.predict(pred_type="surv"), (1 + 0.4 * hazard) ** (-1 / 0.4))


def test_hazard_ratios_are_between_equal_frailties(fit):
    assert_allclose(fit.predict_hazard_ratio()["log_hr"], fit.predict(), atol=1e-12)
    assert fit.predict_hazard_ratio()["log_hr"].round(9).nunique() == 8


def test_a_subject_that_was_not_fitted_is_refused(fit):
    with pytest.raises(rs.DataError, match="no such subject was fitted"):
        fit.predict(fit.completed_data(1).head(1).assign(id=-5), frailty="subject")
