"""The working model against a brute-force sum, a matrix exponential and numerical derivatives."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, special

import recsurv_sm as rs
from recsurv_sm.imputation.history import cohort as layout
from recsurv_sm.imputation.history.censoring import find_censoring
from recsurv_sm.imputation.history.fitting import evaluate
from recsurv_sm.imputation.history.likelihood import Parameters, loglike_and_scores
from recsurv_sm.imputation.history.mixture import WIDE_RULE, gamma_rule
from recsurv_sm.imputation.history.penalty import Penalty
from recsurv_sm.imputation.history.posterior import draw_subjects

# rate, early shape, late shape, trend, drop-out rate, drop-out shape
VARYING = np.array(
    [
        [-1.8, 1.3, 0.8, 0.0, -3.0, 1.2],
        [-1.2, 0.8, 0.9, 0.2, -2.5, 0.9],
        [-0.9, 1.1, 1.4, -0.2, -2.2, 1.3],
        [-0.7, 0.9, 0.7, 0.1, -1.9, 1.1],
    ]
)


@pytest.fixture(scope="module")
def histories():
    """Some counts known, an offset, and a covariate that changes in the middle of each gap."""
    data = rs.simulate_cohort(3, 14, share_prior=0.8, max_prior=2000, seed=4)
    middle = (data["start"] + data["stop"]) / 2
    halves = data.assign(stop=middle, status=0), data.assign(start=middle, x2=1 - data["x2"])
    data = halves[0].merge(halves[1], how="outer")
    data["known"] = data["true_prior"].where(data["id"] % 3 == 0)
    formula = "Surv(start, stop, status) ~ x1 + x2 + offset(x3 / 3)"
    options = {"id": "id", "old_ind": "prior_time", "known_prior": "known"}
    return rs.EpisodeMICEData(formula, data, **options).histories


def parameters_for(cohort, table, theta):
    return Parameters(table, np.array([0.2, -0.1]), theta, np.full(n_pieces(cohort), 0.05))


def n_pieces(cohort):
    return cohort.censoring.exposure.shape[1]


def predictor(h, cohort, parameters):
    exog = (h.exog - cohort.exog_mean) @ cohort.rotation
    return exog @ parameters.gamma + h.offset - h.offset.mean()


def brute_force(h, cohort, parameters, subject, n_cells=150):
    """One subject's log likelihood, from the documented hazards on an even grid of times."""
    table, unit = parameters.coefficients, cohort.unit

    def events(level, gap, began):
        rate, early, late, trend = table[min(level, 3), :4]
        scale = np.exp(rate) * ((1 + began) / (1 + cohort.typical_start)) ** trend
        return scale * (2 * gap / (1 + gap)) ** early * ((1 + gap) / 2) ** late

    def drop_outs(level, gap, began):
        return np.exp(table[min(level, 3), 4]) * gap ** table[min(level, 3), 5]

    def hazard(cumulative, level, gap, began):
        return (cumulative(level, gap + 1e-7, began) - cumulative(level, gap - 1e-7, began)) / 2e-7

    rows, prior = np.flatnonzero(h.subject == subject), h.prior_time[subject] / unit
    risks = np.exp(predictor(h, cohort, parameters))
    edges = np.linspace(0, prior, n_cells + 1)
    starts = np.append(0, (edges[1:] + edges[:-1]) / 2)
    gaps = np.maximum(edges - starts[:, None], 0)
    by_level = [
        (events(k, gaps, starts[:, None]), drop_outs(k, (gaps[:, 1:] + gaps[:, :-1]) / 2, 0))
        for k in range(4)
    ]
    shared, known = cohort.censoring.at_exit[subject] @ parameters.shared, h.known_prior[subject]
    present = observed = 0.0
    nodes, weights = special.roots_genlaguerre(16, 1 / parameters.theta - 1)
    for z, weight in zip(nodes * parameters.theta, weights, strict=True):
        rho, entered = z * risks[rows[0]], np.eye(n_cells + 1)[0]
        for level, (event, drop_out) in enumerate(by_level):
            move = -np.diff(np.exp(-rho * event)) * np.exp(-drop_out)
            move = np.column_stack([0 * starts, move])
            if level == 3:
                entered = np.linalg.solve(np.eye(n_cells + 1) - move.T, entered)
            age, began, now = prior - starts, starts, prior
            chance = entered * np.exp(-rho * events(level, age, began) - drop_outs(level, age, 0))
            present += weight * chance.sum()
            for row in rows:
                k, risk, length = level + h.seen[row], z * risks[row], h.stop[row] - h.start[row]
                end, now = age + length / unit, now + length / unit
                chance = chance * np.exp(-risk * (events(k, end, began) - events(k, age, began)))
                chance *= np.exp(drop_outs(k, age, 0) - drop_outs(k, end, 0))
                age = end
                if h.status[row]:
                    chance *= risk * hazard(events, k, end, began)
                    age, began = 0.0, now
            if cohort.censoring.leaves[subject]:
                chance *= hazard(drop_outs, k, end, 0) + shared
            if np.isnan(known) or min(known, 3) == level:
                observed += weight * chance.sum()
            entered = entered @ move
    return np.log(observed / present) - cohort.censoring.exposure[subject] @ parameters.shared


def test_likelihood_matches_brute_force(histories):
    cohort = layout.arrange(histories, 4)
    parameters = parameters_for(cohort, VARYING, 0.3)
    expected = [brute_force(histories, cohort, parameters, i) for i in range(14)]
    assert histories.n_events[histories.unknown].max() >= 3
    assert np.nanmax(histories.known_prior) > 0
    for n_nodes in (6, WIDE_RULE):
        assert_allclose(loglike_and_scores(cohort, parameters, n_nodes)[0], expected, atol=0.025)
    # What is left is the error of the grids, so finer ones must remove it.
    finer = layout.arrange(histories, 4, n_ages=30, n_times=200)
    assert_allclose(loglike_and_scores(finer, parameters, 12)[0], expected, atol=0.005)


@pytest.mark.parametrize("shape", [0.1, 1, 5, 50, 10_000])
def test_the_wide_rule_holds_when_only_the_least_frail_remain(shape):
    """The mean of exp(-c z) is (1 + c)^-shape."""
    log_nodes, log_weights = gamma_rule(np.array([shape]), WIDE_RULE)
    c = np.expm1(np.minimum(np.array([[0.3], [3], [20]]) / shape, 7))
    found = special.logsumexp(log_weights - c * np.exp(log_nodes), axis=1)
    assert_allclose(found, -shape * np.log1p(c[:, 0]), atol=0.002)


@pytest.mark.parametrize(("n_nodes", "log_shape"), [(4, 0), (WIDE_RULE, 1.7)])
def test_gradient_matches_differences(histories, n_nodes, log_shape):
    cohort = layout.arrange(histories, 4)
    penalty = Penalty(cohort)
    vector = penalty.start + 0.1 * np.random.default_rng(0).standard_normal(len(penalty.start))
    vector[penalty.table[1, 1]] += log_shape  # past the steepest that the prior leaves alone

    def value(step):
        return evaluate(cohort, penalty, vector + step, n_nodes, with_scores=False).value

    expected = [(value(step) - value(-step)) / 2e-5 for step in 1e-5 * np.eye(len(vector))]
    assert_allclose(evaluate(cohort, penalty, vector, n_nodes).gradient, expected, atol=1e-4)


def test_batches_do_not_change_the_likelihood(histories, monkeypatch):
    whole = layout.arrange(histories, 4)
    monkeypatch.setattr(layout, "_BATCH", 3)
    parameters = parameters_for(whole, VARYING, 0.3)
    in_parts = loglike_and_scores(layout.arrange(histories, 4), parameters, 4)
    for found, expected in zip(in_parts, loglike_and_scores(whole, parameters, 4), strict=True):
        assert_allclose(found, expected, atol=1e-8)


def test_counts_follow_the_pure_birth_chain():
    """With constant rates and no frailty, the count at entry comes from a matrix exponential."""
    n, rates, leaving = 20_000, np.array([0.3, 0.6, 0.9, 1.2]), np.array([0.1, 0.2, 0.4, 0.5])
    rows = {"id": np.arange(n), "start": 0.0, "stop": 1.0, "status": 1, "prior": 3.0}
    data = rs.EpisodeMICEData("Surv(start, stop, status) ~ 1", rows, id="id", old_ind="prior")
    cohort = layout.arrange(data.histories, 4)
    table = np.tile([0.0, 1, 1, 0, 0, 1], (4, 1))
    table[:, 0], table[:, 4] = np.log(rates), np.log(leaving)
    parameters = Parameters(table, np.zeros(0), 1e-4, np.zeros(n_pieces(cohort)))
    counts, _ = draw_subjects(cohort, parameters, 3, np.random.default_rng(1))

    levels = np.minimum(np.arange(30), 3)
    out = (rates + leaving)[levels]
    chance = linalg.expm(3 * (np.diag(rates[levels[:-1]], 1) - np.diag(out)))[0]
    chance *= rates[levels] * np.exp(-out)
    chance /= chance.sum()
    assert_allclose(np.bincount(np.minimum(counts, 3)) / n, np.bincount(levels, chance), atol=0.01)
    assert_allclose(counts.mean(), chance @ np.arange(30), rtol=0.03)


def test_frailties_of_new_subjects_are_gamma(histories):
    h = replace(histories, prior_time=np.zeros(14), known_prior=np.zeros(14))
    cohort = layout.arrange(h, 4)
    parameters = parameters_for(cohort, np.tile([-1.0, 1, 1, 0, -2, 1], (4, 1)), 0.5)
    risk = np.exp(predictor(h, cohort, parameters) - 1)
    shape, rate = 2 + h.n_events, 2 + h.total(risk * (h.stop - h.start) / cohort.unit)
    rng = np.random.default_rng(2)
    z = np.exp([draw_subjects(cohort, parameters, 12, rng)[1] for _ in range(300)])
    standardised = (z * rate - shape) / np.sqrt(shape)
    assert abs(standardised.mean()) < 0.05
    assert abs(standardised.var() - 1) < 0.1


def test_the_end_of_a_study_is_not_drop_out():
    prior, follow_up = np.array([0, 0, 0, 2, 3, 4.0]), np.array([5, 5, 1, 6, 2, 3.0])
    censoring = find_censoring(prior, follow_up, np.array([1, 1, 1, 1, 1, 0], bool))
    assert censoring.leaves.tolist() == [False, False, True, False, True, False]
