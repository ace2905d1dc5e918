"""The likelihood against its own differences, closed forms and brute force."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, linalg, stats

from recsurv_sm.episodes.cohort import read_cohort
from recsurv_sm.multistate.fitting.censoring import find_censoring
from recsurv_sm.multistate.fitting.layout import Resolution
from recsurv_sm.multistate.fitting.objective import Objective
from recsurv_sm.multistate.fitting.parameters import u_of_theta
from recsurv_sm.multistate.fitting.sample import prepare_sample
from recsurv_sm.multistate.fitting.starting import starting_values
from recsurv_sm.multistate.fitting.structure import ModelOptions, choose_parameters
from recsurv_sm.multistate.likelihood.elementary import exponential
from recsurv_sm.multistate.likelihood.grids import Lattice, TimeGrid
from recsurv_sm.multistate.likelihood.mixture import interpolate_rows
from recsurv_sm.multistate.likelihood.past import EntryTable, States
from recsurv_sm.survival.frailty.gamma_nodes import GammaNodes, moments_given_events


def model(data, terms, options=None, resolution=None, **columns):
    formula = f"Surv(start, stop, status) ~ {terms}"
    cohort = read_cohort(formula, data, id="id", old_ind="prior_time", **columns)
    sample = prepare_sample(cohort.histories())
    censoring = find_censoring(sample)
    parameters = choose_parameters(sample, options or ModelOptions(), censoring)
    objective = Objective(sample, parameters, resolution or Resolution())
    return objective, starting_values(sample, parameters, censoring)


def test_the_gradient_and_the_information_are_the_derivatives(cohort):
    data = cohort[cohort["id"] % 3 == 0]
    data = data.assign(known=data["true_prior"].where(data["id"] % 4 == 0), w=1 + data["id"] % 2)
    terms = "x1 + strata(x2) + terminal(death)"
    objective, start = model(data, terms, known_prior="known", weights="w", since_entry="x1")
    rng = np.random.default_rng(1)
    point = objective.begin(start + rng.normal(0, 0.1, len(start)))
    scores, information = objective.derivatives(point)
    assert_allclose(objective.sample.weights @ scores, point.likelihood_gradient, atol=0.2)
    for direction in rng.normal(size=(3, len(start))):
        above, below = (objective.evaluate(point.vector + h * direction) for h in (1e-5, -1e-5))
        assert (above.value - below.value) / 2e-5 == pytest.approx(point.gradient @ direction)
        change = (below.likelihood_gradient - above.likelihood_gradient) / 2e-5
        assert_allclose(information @ direction, change, rtol=0.01, atol=0.2)


def test_the_likelihood_is_a_markov_chains_where_hazards_are_constant(cohort):
    data = cohort[cohort["id"] % 8 == 0]
    fine = Resolution(n_cells=60, n_nodes=12)
    objective, vector = model(data, "x1 + terminal(death)", ModelOptions(max_episode=3), fine)
    sample, parameters, at = objective.sample, objective.parameters, objective.parameters.at
    vector[at["clock"]] = vector[at["death_clock"]] = 0
    vector[at["drop_out"]], vector[at["exits"]] = [-3, 0.5, 0.4, 0.3], -40
    vector[at["past"]], vector[at["alpha"]], vector[at["frailty"]] = -0.4, 1.3, u_of_theta(0.6)
    found, rates = objective.begin(vector).loglike, parameters.rates(vector)
    ladder, leaves = np.exp(rates.log_ladder), find_censoring(sample).leaves
    nodes = np.exp(np.linspace(-9, 2.8, 60))

    def exact(i):
        rows = np.flatnonzero(sample.subject == i)
        exog, prior_time = sample.episode_covariates.exog[rows[0]], sample.prior_time[i]
        above = below = 0.0
        for z in nodes:
            rate, death = (
                z * np.exp(exog @ rates.beta) * ladder,
                z**1.3 * np.exp(exog @ rates.delta),
            )
            moves = np.append(rate[:-1] * np.exp(-0.4), 0)
            generator = np.diag(moves[:-1], 1) - np.diag(moves + rates.drop_out + death)
            chance = (
                linalg.expm(generator * prior_time)[0] * stats.gamma.pdf(z, 1 / 0.6, 0, 0.6) * z
            )
            below += chance.sum()
            for row in rows:
                k = np.minimum(np.arange(4) + sample.seen[row], 3)
                chance *= np.exp(-(rate[k] + rates.drop_out[k] + death) * sample.length[row])
                chance *= rate[k] ** int(sample.event[row]) * death ** int(sample.death[row])
            above += chance @ rates.drop_out[k] ** int(leaves[i])
        return np.log(above / below)

    assert sample.has_past.sum() > 20
    assert_allclose(found, [exact(i) for i in range(sample.n_subjects)], atol=0.02)


def test_the_state_at_entry_is_that_of_simulated_weibull_gaps(cohort):
    options = ModelOptions(max_episode=2, time_scale="gap", baseline="weibull")
    objective, vector = model(cohort, "x1", options)
    clocks, rates = objective.parameters.clocks, objective.parameters.rates(vector)
    rates.clock, rates.drop_out = np.array([0.0, -0.3]), np.array([0.02, 0.1, 0.2])
    grid = TimeGrid.spanning(np.array([0.1, 6.0]), clocks, 28)
    states = States.on(grid, clocks, np.arange(40), 6)
    table = EntryTable(states, Lattice(-1.0, 0.2, 16), rates, backward=False)
    chance = np.exp(table.log_chance[-1, 0]).reshape(40, 6)

    rng, n = np.random.default_rng(1), 100_000
    rung = rates.rung(np.arange(60))
    rate = np.exp(-1 + rates.log_ladder[rung] + 0.3 * np.median(clocks.gap.knots)) / 0.7
    gaps = (rng.exponential(size=(n, 60)) / rate) ** (1 / 0.7)
    ends = np.minimum(gaps.cumsum(axis=1), 6.0)
    level, time_in_level = (ends < 6).sum(axis=1), np.diff(ends, axis=1, prepend=0)
    staying = np.exp(-time_in_level @ rates.drop_out[rung])
    age = time_in_level[np.arange(n), level]
    assert np.exp(table.log_present[-1, 0]) == pytest.approx(staying.mean(), rel=0.01)
    assert chance[0].sum() == pytest.approx(np.average(level == 0, weights=staying), rel=0.02)
    mean_level = np.arange(40) @ chance.sum(axis=1)
    assert mean_level == pytest.approx(np.average(level, weights=staying), rel=0.03)
    mean_age = chance[1:].sum(axis=0) @ states.ages[:, -1]
    assert mean_age == pytest.approx(np.average(age * (level > 0), weights=staying), rel=0.03)


@pytest.mark.parametrize("theta", [1e-4, 0.05, 1.0, 4.0])
def test_the_nodes_integrate_a_gamma_frailty(theta):
    sigma, events, expected = np.sqrt(theta), np.array([0.0, 3.0]), np.array([0.7, 1.5])
    nodes = GammaNodes.placed(*moments_given_events(sigma, events, expected), sigma, 12)
    _, z, log_weights = nodes.at(sigma)
    found = np.sum(np.exp(log_weights - z * expected[:, None]) * z ** events[:, None], axis=1)
    exact = stats.nbinom.pmf(events, 1 / theta, 1 / (1 + theta * expected)) / expected**events
    assert_allclose(found, exact * [1, 6], rtol=1e-3)


def test_the_rule_in_time_follows_a_steep_hazard(cohort):
    objective, _ = model(cohort, "x1")
    clocks = objective.parameters.clocks
    clock = np.random.default_rng(1).normal(0, 0.05, clocks.size)
    clock[clocks.age.size] = -0.5
    one, later = np.ones(1), np.zeros(1, bool)
    found = clocks.episode_integrals(2 * one, 0 * one, 3 * one, later).terms(clock).sum()

    def hazard(gap):
        return np.exp(clock @ clocks.episode_columns((2 + gap) * one, gap * one, later))[0]

    assert found == pytest.approx(integrate.quad(hazard, 0, 3)[0], rel=2e-3)


def test_the_exponential_is_accurate():
    x = np.linspace(-25, 5, 31)
    assert_allclose([exponential(value) for value in x], np.exp(x), rtol=1e-11)


def test_a_position_that_is_not_a_number_reads_nothing_outside_the_table():
    values, slopes = np.zeros((2, 1, 3))
    interpolate_rows(np.arange(16.0)[None], np.array([[np.nan, -3, 20.5]]), values, slopes)
    assert_allclose(values, [[np.nan, -3, 20.5]])
