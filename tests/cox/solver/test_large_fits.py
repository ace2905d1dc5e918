import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import recsurv_sm as rs
from recsurv_sm.base.compute.threads import limit_threads
from recsurv_sm.numerics import pieces
from recsurv_sm.survival.risk import risk_sets


@pytest.mark.parametrize("terms", ["strata(episode) + frailty(id)", "(1 | id) + offset(shift)"])
def test_pieces_change_only_rounding_and_threads_change_nothing(make_cohort, monkeypatch, terms):
    data = make_cohort(0, n=1100, tied=False).round({"start": 2, "stop": 2}).query("start < stop")
    data.loc[data["episode"] == 4, "event"] = 0

    def answers():
        fit = rs.coxph("Surv(start, stop, event) ~ x + z + " + terms, data, weights="w")
        return np.r_[fit.params, fit.bse, fit.theta, fit.llf, fit.concordance, fit.concordance_se]

    whole = answers()
    monkeypatch.setattr(pieces, "PIECE", 1)
    monkeypatch.setattr(pieces, "LONG", 1)
    monkeypatch.setattr(risk_sets, "LONG", 1)
    with limit_threads(1):
        one = answers()
    with limit_threads(3):
        three = answers()
    assert_allclose(one, whole, rtol=1e-6)
    assert_array_equal(one, three)
