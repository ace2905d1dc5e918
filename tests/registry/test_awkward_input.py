"""Extreme values, odd columns, odd models, and requests too large for memory."""

import copy
import pickle
import threading
from functools import partial

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import recsurv_sm as rs
from recsurv_sm.survival.parametric.families import FAMILIES

FORMULA = "Surv(time, status) ~ age + sex"

# The checks of the models have tests of their own, in report/test_notes.py.
pytestmark = pytest.mark.filterwarnings("ignore:Beyond follow-up", "ignore:The models predict")


@pytest.fixture(scope="module")
def steep():
    rng = np.random.default_rng(0)
    z = rng.normal(size=200)
    return pd.DataFrame({"z": z, "t": rng.exponential(np.exp(-1.8 * z)), "s": 1})


@pytest.mark.parametrize("dist", FAMILIES)
@pytest.mark.parametrize("code", [-999, -1e12])
def test_an_extreme_row_that_adds_nothing_to_the_likelihood_changes_nothing(steep, dist, code):
    data = pd.concat([steep, pd.DataFrame({"z": [code], "t": 1.0, "s": 0})], ignore_index=True)
    fit, without = (rs.survreg("Surv(t, s) ~ z", each, dist) for each in (data, steep))
    assert_allclose(fit.params, without.params, atol=1e-5)
    assert_allclose(fit.bse, without.bse, rtol=1e-3)


def test_an_extreme_row_that_holds_the_coefficient_at_zero_is_named(steep):
    data = pd.concat([steep, pd.DataFrame({"z": [99999999], "t": 1.0, "s": 0})], ignore_index=True)
    with pytest.warns(rs.RecsurvWarning, match="z has the value 99999999") as caught:
        rs.survreg("Surv(t, s) ~ z", data)
    assert len(caught) == 1


def test_a_doubt_about_the_formula_is_warned_of_once_and_noted(estimate):
    with pytest.warns(rs.RecsurvWarning, match="time is on both sides") as caught:
        result = estimate(surv_formula="Surv(time, status) ~ age + I(time > 900)", n_boot=0)
    assert sum("both sides" in str(warning.message) for warning in caught) == 1
    assert "both sides" in " ".join(result.notes) and "both sides" in result.surv_model.notes[-1]


def test_an_extreme_row_does_not_stop_the_resamples(registry, estimate):
    living = registry.index[registry["status"] == 0][0]
    results = [
        estimate(
            data=registry.assign(score=registry["age"].mask(registry.index == living, code)),
            surv_formula="Surv(time, status) ~ score + sex",
        )
        for code in (-9999, -9999999999)
    ]
    assert_allclose(results[1].estimates, results[0].estimates, rtol=1e-3)


def test_rows_are_not_called_cases(registry):
    summary = str(rs.survreg(FORMULA, pd.concat([registry] * 2)).summary())
    assert "Observations:" in summary and "Cases" not in summary and "DeathDates" not in summary


def test_dates_cannot_stratify_their_own_incidence(registry):
    with pytest.raises(rs.FormulaError, match=r"both sides.*trend=True"):
        rs.fit_incidence("entrydate ~ sex + entrydate", registry)


class Exponential:
    def __init__(self, **held):
        self.fit, self.held = {}, held

    def refit(self, data):
        self.fit["hazard"] = data["status"].sum() / data["time"].sum()
        return self

    def extract_covars(self):
        return []

    def predict_survival_probability(self, newdata, times):
        return np.exp(-self.fit["hazard"] * times)


@pytest.fixture(scope="module")
def odd(registry):
    return registry.assign(lock=[threading.Lock()] * len(registry), visits=[[1]] * len(registry))


def test_unused_columns_do_not_stop_copying(odd, estimate):
    fits = [rs.survreg(FORMULA, odd), rs.fixed_cure(FORMULA, odd, 1826), estimate(data=odd)]
    for fit in [*fits, rs.fit_incidence("entrydate ~ sex", odd, trend=True)]:
        assert repr(pickle.loads(pickle.dumps(copy.deepcopy(fit)))) == repr(fit)


def test_a_column_kept_for_a_users_model_does_not_stop_pickling(odd, estimate, monkeypatch):
    monkeypatch.setattr(Exponential, "__module__", "pickle")  # where pickle can find it
    monkeypatch.setattr(pickle, "Exponential", Exponential, raising=False)
    result = estimate(data=odd, surv_formula=None, surv_model=Exponential(), n_boot=3)
    with pytest.warns(rs.RecsurvWarning, match="Column 'lock' cannot be pickled"):
        again = pickle.loads(pickle.dumps(result))
    assert_frame_equal(again.simulate(1), result.simulate(1))


def test_a_model_that_holds_a_lock_is_still_copied(estimate):
    run = partial(estimate, surv_formula=None, n_boot=3)
    model = Exponential(lock=threading.Lock())
    result, plain = run(surv_model=model), run(surv_model=Exponential())
    assert not model.fit and result.surv_model.fit == plain.surv_model.fit
    with pytest.warns(rs.RecsurvWarning, match="holds a generator that cannot be copied"):
        run(surv_model=Exponential(draws=(x for x in ())))


def test_unrelated_errors_are_not_hidden(registry, estimate):
    class Broken(Exponential):
        def __deepcopy__(self, memo):
            raise ZeroDivisionError

    class Greedy(Exponential):
        def refit(self, data):
            if len(data) != len(registry):
                raise MemoryError
            return super().refit(data)

    for model, error in (Broken(), ZeroDivisionError), (Greedy(), MemoryError):
        with pytest.raises(error):
            estimate(surv_formula=None, surv_model=model)


def test_what_memory_cannot_hold_is_refused_with_what_to_pass(registry, estimate, monkeypatch):
    result = estimate(n_boot=800, surv_formula="Surv(time, status) ~ 1")
    monkeypatch.setattr("recsurv_sm.formula.language.limits.memory_limit", lambda: 10**8)
    for call, advice in [
        (partial(result.surv_model.predict_survival, registry, np.arange(10**6)), "fewer times"),
        (partial(result.simulate, 800), "smaller n to simulate"),
        (partial(estimate, n_boot=10**9), "smaller n_boot"),
        (partial(rs.simulate_registry, 1e12), "lower the rate"),
        (partial(rs.simulate_cohort, n=10**12), "smaller n"),
    ]:
        with pytest.raises(rs.DataError, match=f"GB.*{advice}"):
            call()
