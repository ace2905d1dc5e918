import numpy as np
import pandas as pd
import pytest
from joblib import parallel_config
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import recsurv_sm as rs

# The checks of the models have tests of their own, in report/test_notes.py.
pytestmark = pytest.mark.filterwarnings("ignore:Beyond follow-up", "ignore:The models predict")


class Constant:
    def refit(self, data):
        self.rate = len(data) / (data["entrydate"].max() - data["entrydate"].min()).days
        return self

    def draw_incident_population(self, data, timeframe, covars, rng):
        n = rng.poisson(self.rate * timeframe)
        cases = data[covars].iloc[rng.integers(len(data), size=n)]
        return pd.DataFrame({"day": rng.uniform(0, timeframe, n), **cases.to_dict("list")})


class Exponential:
    def refit(self, data):
        self.hazard = data["status"].sum() / data["time"].sum()
        return self

    def extract_covars(self):
        return []

    def predict_survival_probability(self, newdata, times):
        return np.exp(-self.hazard * times)


def altered(kind, **methods):
    return type("Altered", (kind,), methods)()


def test_a_users_survival_model_is_treated_as_ours_is(estimate):
    ours = estimate(surv_formula="Surv(time, status) ~ 1", dist="exponential")
    theirs = estimate(surv_formula=None, surv_model=(model := Exponential()))
    assert_allclose(theirs.estimates, ours.estimates, rtol=1e-3)
    assert not vars(model)


class Wrapper:
    """It fits the model that it holds in place, as a wrapper of another library's would."""

    def __init__(self, **others):
        self.inner, self.others = Exponential(), others

    def refit(self, data):
        self.inner.refit(data)
        return self

    def extract_covars(self):
        return []

    def predict_survival_probability(self, newdata, times):
        return self.inner.predict_survival_probability(newdata, times)


@pytest.mark.parametrize("index", ["2020-01-01", "2025-01-01"])
def test_resamples_leave_the_registrys_own_fit_alone(estimate, index):
    options = {"index": index, "surv_formula": None, "n_boot": 5}
    model = Wrapper()
    plain, held = (estimate(surv_model=each, **options) for each in (Exponential(), model))
    assert_frame_equal(held.estimates, plain.estimates)
    assert held.surv_model.inner.hazard == plain.surv_model.hazard
    assert not vars(model.inner)
    uncopyable = Wrapper(module=np)
    assert_frame_equal(estimate(surv_model=uncopyable, **options).estimates, plain.estimates)


def test_a_users_incidence_model_is_treated_as_ours_is(estimate):
    options = {"inc_formula": None, "incident_column": "entrydate", "by": "sex", "n_boot": 60}
    ours, theirs = estimate(**options), estimate(inc_model=Constant(), **options)
    assert_allclose(theirs.by_group["prevalence"], ours.by_group["prevalence"], rtol=0.02)
    assert_allclose(theirs.by_group["se"], ours.by_group["se"], rtol=0.06)
    assert theirs.simulate(3)["prev_20yr"].sum() / 3 == pytest.approx(800, rel=0.2)


def test_users_models_give_one_answer_on_any_workers(estimate):
    models = {"inc_model": Constant(), "surv_model": Exponential(), "incident_column": "entrydate"}
    options = {"inc_formula": None, "surv_formula": None, **models}
    with parallel_config(backend="threading"):
        two = estimate(n_jobs=2, **options)
    assert_frame_equal(two.estimates, estimate(**options).estimates, check_exact=True)


def test_users_models_are_fitted_without_deaths_on_the_day_of_entry(registry, estimate):
    extra = registry[::20].assign(time=0, status=1, eventdate=registry["entrydate"][::20])
    models = {"inc_model": Constant(), "surv_model": Exponential(), "incident_column": "entrydate"}
    options = {"inc_formula": None, "surv_formula": None, "n_boot": 4, **models}
    with pytest.warns(rs.RecsurvWarning, match="died on the day of entry"):
        result = estimate(data=pd.concat([registry, extra], ignore_index=True), **options)
    assert_frame_equal(result.estimates, estimate(**options).estimates)


def test_a_users_failures_are_counted(registry, estimate):
    def refit(self, data):
        if len(data) < len(registry):
            raise ArithmeticError("too few")
        return Exponential.refit(self, data)

    with pytest.warns(rs.RecsurvWarning, match="of 20 bootstrap fits failed.*too few"):
        result = estimate(surv_formula=None, surv_model=altered(Exponential, refit=refit))
    assert 4 < result.n_failed < 16


def test_lifelines_models(registry, estimate):
    lifelines, registry = pytest.importorskip("lifelines"), registry[::3]
    regression = lifelines.LogLogisticAFTFitter().fit(
        registry, "time", "status", formula="age + sex"
    )
    plain = lifelines.WeibullFitter().fit(registry["time"], registry["status"])
    for model, ours in [
        (regression, {"dist": "loglogistic"}),
        (plain, {"surv_formula": "Surv(time, status) ~ 1"}),
    ]:
        theirs = estimate(surv_formula=None, surv_model=model, data=registry, n_boot=2)
        assert_allclose(
            theirs.estimates, estimate(data=registry, n_boot=2, **ours).estimates, rtol=5e-3
        )
    cox = lifelines.CoxPHFitter().fit(registry, "time", "status", formula="age")
    with pytest.raises(rs.DataError, match="without a parametric baseline"):
        rs.validate_survival_model(cox, registry)
    rs.validate_survival_model(regression, registry.astype({"status": bool}))
    with pytest.raises(rs.DataError, match="'status' must be 1 for a death"):
        rs.validate_survival_model(regression, registry.assign(status=registry["status"] + 1))


def test_sound_models_validate(registry):
    for model in Constant(), rs.fit_incidence("entrydate ~ sex", registry):
        times = rs.validate_incidence_model(model, registry, seed=1)
        assert len(times) == pytest.approx(len(registry), rel=0.1)
    for model in Exponential(), rs.survreg("Surv(time, status) ~ age", registry):
        assert 0.4 < rs.validate_survival_model(model, registry, seed=1).mean() < 0.8


@pytest.mark.parametrize(
    ("methods", "message"),
    [
        ({"refit": None}, r"no method refit\(data\)"),
        ({"refit": lambda self, data: None}, "returned None"),
        ({"extract_covars": lambda self: ["Age"]}, "Did you mean 'age'"),
        ({"predict_survival_probability": lambda self, x, t: 0.5}, "one number for each"),
        ({"predict_survival_probability": lambda self, x, t: t}, "from 0 to 1"),
        ({"predict_survival_probability": lambda self, x, t: t / (1 + t)}, "must never rise"),
        ({"predict_survival_probability": lambda self, x, t: x["a"]}, "raised KeyError"),
    ],
)
def test_faults_of_survival_models(registry, methods, message):
    with pytest.raises(rs.DataError, match=message):
        rs.validate_survival_model(altered(Exponential, **methods), registry)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda cases: cases.to_numpy(), "must return a DataFrame"),
        (lambda cases: cases.drop(columns="sex"), "left out covariate sex"),
        (lambda cases: cases.drop(columns="day"), "first column"),
        (lambda cases: cases.assign(day=cases["day"] * 2), "outside 0 to timeframe"),
        (lambda cases: cases.assign(day=cases["day"] / 365), "Times are in days"),
        (lambda cases: cases.sample(frac=1), "different cases from the same rng"),
    ],
)
def test_faults_of_incidence_models(registry, spoil, message):
    def draw(self, data, timeframe, covars, rng):
        return spoil(Constant.draw_incident_population(self, data, timeframe, covars, rng))

    with pytest.raises(rs.DataError, match=message):
        rs.validate_incidence_model(altered(Constant, draw_incident_population=draw), registry)
