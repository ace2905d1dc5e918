import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import recsurv_sm as rs
from recsurv_sm.cox.solver import likelihood
from recsurv_sm.cox.solver.mixed import information, model

SURV = "Surv(start, stop, event) ~ x + z + "


def normal(name, theta):
    return f"frailty({name}, distribution='gaussian', theta={float(theta)!r})"


@pytest.fixture
def data(make_cohort):
    cohort = make_cohort(3, n=60, theta=0.8)
    rng = np.random.default_rng(0)
    cohort["centre"] = (cohort.groupby("id")["event"].transform("sum") + cohort["id"] % 4) % 7
    return cohort.assign(doctor=rng.integers(6, size=len(cohort)))


def dense_likelihood(data, design, coefficients):
    """Efron's weighted partial likelihood by site, with its score and information."""
    risk = data["w"].to_numpy() * np.exp(design @ coefficients)
    llf, score, info = 0.0, 0.0, 0.0
    for (site, time), events in data[data["event"] == 1].groupby(["site", "stop"]):
        at_risk = (data["site"] == site) & (data["start"] < time) & (data["stop"] >= time)
        own, weights = data.index.isin(events.index), events["w"].to_numpy()
        llf += weights @ design[own] @ coefficients
        score += weights @ design[own]
        for step in range(len(events)):
            share = risk * (at_risk.to_numpy() - own * step / len(events))
            mean = share @ design / share.sum()
            llf -= weights.mean() * np.log(share.sum())
            score -= weights.mean() * mean
            info += weights.mean() * (
                design.T * share @ design / share.sum() - np.outer(mean, mean)
            )
    return llf, score, info


@pytest.mark.parametrize("rescaled", [False, True])
def test_gamma_beside_lognormal_against_dense_formulas(data, monkeypatch, rescaled):
    if rescaled:
        monkeypatch.setattr(likelihood, "_WIDEST_RANGE", -1.0)
    theta, variance = 0.6, 0.3
    terms = f"strata(site) + frailty(id, theta={theta}) + " + normal("doctor", variance)
    fit = rs.coxph(SURV + terms, data, weights="w")
    w, b = (effects.to_numpy() for effects in fit.random_effects.values())
    design = np.column_stack([data[["x", "z"]], np.eye(60)[data["id"]], np.eye(6)[data["doctor"]]])
    llf, score, info = dense_likelihood(data, design, np.r_[fit.params, w, b])
    assert_allclose(score, np.r_[0, 0, np.expm1(w) / theta, b / variance], atol=1e-6)
    info += np.diag(np.r_[0, 0, np.exp(w) / theta, np.full(6, 1 / variance)])
    assert_allclose(fit.cov_params(), np.linalg.inv(info)[:2, :2], rtol=1e-6)

    a, d = 1 / theta, np.bincount(data["id"], data["event"] * data["w"])
    constant = special.gammaln(a + d) - special.gammaln(a) + a * np.log(a) - (a + d) * np.log(a + d)
    llf += (constant + d - a * (np.expm1(w) - w)).sum() - b @ b / (2 * variance)
    laplace = np.linalg.slogdet(np.linalg.inv(info[2:, 2:])[60:, 60:] / variance)[1] / 2
    assert fit.llf == pytest.approx(llf + laplace, abs=1e-6)


def test_a_variance_of_zero_leaves_the_term_out(data):
    for others in ("site", "frailty(id)"):
        without = rs.coxph(SURV + others, data)
        fit = rs.coxph(f"{SURV}{others} + {normal('doctor', 0)}", data)
        assert_allclose([*fit.params, *fit.bse], [*without.params, *without.bse], rtol=1e-5)
        assert fit.llf == pytest.approx(without.llf, abs=1e-6)
        assert not fit.random_effects["doctor"].any()


def test_two_copies_as_strata_halve_the_covariance(data):
    once = rs.coxph(SURV + "(1 | id)", data)
    both = pd.concat([data.assign(copy=0), data.assign(copy=1, id=data["id"] + 100)])
    twice = rs.coxph(SURV + "(1 | id) + strata(copy)", both)
    assert twice.theta == pytest.approx(once.theta, rel=1e-4)
    assert_allclose(2 * twice.cov_params(), once.cov_params(), rtol=1e-4)


def test_profile_limits_and_tests_of_zero_against_separate_fits(data):
    fit = rs.coxph(SURV + "(1 | id) + (1 | centre)", data)
    table = fit.variance_table()
    for term, other in (("id", "centre"), ("centre", "id")):
        at_limit = rs.coxph(f"{SURV}(1 | {other}) + {normal(term, table.upper[term])}", data)
        assert 2 * (fit.llf - at_limit.llf) == pytest.approx(stats.chi2.isf(0.05, 1), abs=1e-4)
        without = rs.coxph(f"{SURV}(1 | {other})", data)
        assert table.chi2[term] == pytest.approx(2 * (fit.llf - without.llf), abs=1e-5)
    assert table.pvalue["id"] == pytest.approx(stats.chi2.sf(table.chi2["id"], 1) / 2)
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(fit)).variance_table(), table)


def test_allowing_for_the_variance_is_the_delta_method(data):
    fit = rs.coxph(SURV + "(1 | id)", data)
    below, above = (rs.coxph(SURV + normal("id", fit.theta + h), data) for h in (-0.01, 0.01))
    change = above.params - below.params
    added = np.outer(change, change) / (4 * (2 * fit.llf - above.llf - below.llf))
    wider = rs.coxph(SURV + "(1 | id)", data, cov_type="estimated_theta")
    assert_allclose(wider.cov_params() - fit.cov_params(), added, rtol=0.01)


@pytest.mark.parametrize(
    "terms", ["(1 | id) + strata(episode)", "(1 | centre/id)", "frailty(id) + (1 | centre)"]
)
@pytest.mark.parametrize("largest_dense", [2000, 3])
def test_the_sparse_approximation_is_close_and_is_named(data, monkeypatch, terms, largest_dense):
    exact = rs.coxph(SURV + terms, data)
    monkeypatch.setattr(model, "MOST_EXACT_GROUPS", 0)
    monkeypatch.setattr(information, "_SMALL_BLOCK", 0)
    monkeypatch.setattr(information, "_LARGEST_DENSE_BLOCK", largest_dense)
    fit = rs.coxph(SURV + terms, data)
    assert fit.converged
    assert_allclose(fit.variances, exact.variances, rtol=0.05, atol=0.005)
    assert_allclose(fit.bse, exact.bse, rtol=0.02)
    assert "sparse Poisson approximation" in " ".join(fit.notes)
    assert "approximation" not in " ".join(exact.notes)


def test_an_infinite_coefficient_leaves_the_rest_as_without_its_rows(data):
    data["never"] = (data["id"] < 3).astype(int)
    data["event"] *= 1 - data["never"]
    with pytest.warns(rs.RecsurvWarning, match="never may be infinite"):
        fit = rs.coxph(SURV + "never + (1 | id)", data)
    without = rs.coxph(SURV + "(1 | id)", data[data["never"] == 0])
    assert_allclose([*fit.params[:2], fit.theta], [*without.params, without.theta], rtol=1e-4)


def test_groups_that_are_also_strata_have_no_variance(data):
    assert rs.coxph(SURV + "(1 | doctor) + strata(doctor)", data).theta == 0


def test_the_df_of_a_spline_are_those_of_the_marginal_model(data):
    """x is constant within subjects. With R's df, such a spline can fall short of 4 unpenalised."""
    fit = rs.coxph("Surv(start, stop, event) ~ pspline(x) + frailty(id, theta=5)", data)
    penalty = fit.fitted.fit.penalties.strengths[0] * fit.fitted.design.penalised_columns[0].matrix
    assert len(penalty) - np.trace(fit.cov_params() @ penalty) == pytest.approx(4, abs=1e-5)


def test_too_few_steps_are_reported(data):
    with pytest.warns(rs.RecsurvWarning, match="did not converge"):
        rs.coxph(SURV + "(1 | id)", data, maxiter=1)


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("(1 | id) + (1 | same)", "the same groups"),
        ("(1 | id) + (1 | doctor) + cluster(id)", "doctor"),
        ("factor(doctor) + frailty(doctor, df=2)", "cannot have df=2"),
    ],
)
def test_what_has_no_meaning_is_refused(data, terms, message):
    with pytest.raises(ValueError, match=message):
        rs.coxph(SURV + terms, data.assign(same=-data["id"]))


def test_a_spline_by_df_beside_an_estimated_variance_meets_both_conditions(data):
    formula = "Surv(start, stop, event) ~ pspline(x, nterm=8, {}) + {}"
    fit = rs.coxph(formula.format("df=3", "(1 | id)"), data)
    assert fit.term_table()["df"].sum() == pytest.approx(3, abs=1e-5)
    strength = fit.fitted.fit.penalties.strengths[0]
    matrix = strength * fit.fitted.design.penalised_columns[0].matrix

    def loss(variance):
        theta = f"theta={float(strength / (1 + strength))!r}"
        held = rs.coxph(formula.format(theta, normal("id", variance)), data)
        return held.params @ matrix @ held.params / 2 - held.llf

    best = optimize.minimize_scalar(loss, bounds=(0.01, 3), options={"xatol": 1e-4})
    assert fit.theta == pytest.approx(best.x, abs=1e-3)
