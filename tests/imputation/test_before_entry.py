"""What the published method is told of the time before entry, and what it says of its bias."""

import warnings

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import recsurv_sm as rs
from recsurv_sm.imputation.imputers.cmp import truncated_quantiles

FORMULA = "Surv(start, stop, status) ~ x1 + x2"
COLUMNS = {"id": "id", "old_ind": "prior_time", "seed": 1}


@pytest.fixture(scope="module")
def cohort():
    return rs.simulate_cohort(n=300, share_prior=0.6, seed=2)


@pytest.mark.parametrize("impute_covariates", [False, True])
def test_a_treatment_from_entry_does_not_act_before_it(cohort, impute_covariates):
    if impute_covariates:
        cohort = cohort.assign(x2=cohort.x2.mask(cohort.id % 9 == 0))
    options = COLUMNS | {"impute_covariates": impute_covariates, "m": 10}
    formula = FORMULA + " + x3"
    ratios = []
    for since_entry in ((), ["x3"]):
        fit = rs.rec_ev_fit(formula, cohort, since_entry=since_entry, **options)
        arms = cohort.groupby("id").x3.first()
        rates = fit.prior_counts.mean(axis=1).groupby(arms).sum()
        rates /= fit.subjects.prior_time.groupby(arms).sum()
        ratios.append(rates[1] / rates[0])
    assert ratios[0] > 1.7
    assert ratios[1] == pytest.approx(1, abs=0.2)


def test_counts_are_drawn_given_the_record(cohort):
    cohort = cohort.assign(least=(cohort.prior_time > 0) * (cohort.id % 3) * 20)
    free = rs.rec_ev_fit(FORMULA, cohort, **COLUMNS).prior_counts
    bound = rs.rec_ev_fit(FORMULA, cohort, min_prior="least", **COLUMNS).prior_counts
    least = cohort.groupby("id").least.first()
    assert free.lt(least, axis=0).any(axis=None)
    assert bound.ge(least, axis=0).all(axis=None)
    assert_array_equal(bound[least == 0], free[least == 0])
    assert bound[least > 0].eq(least[least > 0], axis=0).mean(axis=None) < 0.5


@pytest.mark.parametrize(("rate", "least"), [(3.0, 2), (0.01, 60), (200.0, 1)])
def test_truncated_draws_are_poissons_when_nu_is_one(rate, least):
    uniforms, counts = np.linspace(0.001, 0.999, 300), np.arange(least, 600)
    log_pmf = stats.poisson.logpmf(counts, rate)
    cdf = np.exp(log_pmf - log_pmf.max()).cumsum()
    found = truncated_quantiles(uniforms, np.full(300, np.log(rate)), 1.0, np.full(300, least))
    assert_array_equal(found, counts[np.searchsorted(cdf / cdf[-1], uniforms)])


class NoEpisodes:
    def fit(self, histories):
        self.size = len(histories.ids)
        return self

    def draw(self, rng):
        return rs.Draw(np.zeros(self.size, int))


def test_an_imputer_that_ignores_the_new_arguments_is_not_silent(cohort):
    cohort = cohort.assign(least=(cohort.prior_time > 0) * 2)
    with pytest.warns(rs.RecsurvWarning, match="raised to it"):
        fit = rs.rec_ev_fit(FORMULA, cohort, imputer=NoEpisodes, min_prior="least", **COLUMNS)
    assert_array_equal(fit.prior_counts[1], cohort.groupby("id").least.first())
    with pytest.warns(rs.RecsurvWarning, match="honours since_entry"):
        rs.rec_ev_fit(FORMULA, cohort, imputer=NoEpisodes, since_entry="x1", **COLUMNS)


def test_a_quarter_of_imputed_counts_is_a_caution_that_is_saved(cohort, tmp_path):
    with pytest.warns(rs.ImputationBiasWarning, match="rec_ev_ml"):
        rs.rec_ev_fit(FORMULA, cohort, **COLUMNS).save(tmp_path / "fit.zip")
    fit = rs.load(tmp_path / "fit.zip")
    assert "rec_ev_ml" in fit.description.cautions[0]
    assert "rec_ev_ml" in str(fit.summary())
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        few = rs.rec_ev_fit(FORMULA, rs.simulate_cohort(n=300, share_prior=0.2, seed=1), **COLUMNS)
    assert not few.cautions


def test_death_ends_follow_up(cohort):
    last = cohort.stop == cohort.groupby("id").stop.transform("max")
    cohort = cohort.assign(death=(last & (cohort.id % 4 == 0)).astype(int))
    fit = rs.rec_ev_fit(FORMULA + " + terminal(death)", cohort, **COLUMNS)
    assert_allclose(fit.params, rs.rec_ev_fit(FORMULA, cohort, **COLUMNS).params)
    early = cohort.assign(death=(cohort.groupby("id").cumcount() == 0).astype(int))
    with pytest.raises(rs.DataError, match="after a death for subjects"):
        rs.rec_ev_fit(FORMULA + " + terminal(death)", early, **COLUMNS)


def test_statsmodels_mice_is_not_unstratified_in_silence(cohort):
    imputed = rs.EpisodeMICEData(FORMULA, cohort, **COLUMNS)
    with pytest.warns(rs.RecsurvWarning, match="no strata for episodes"):
        sm.MICE(FORMULA, rs.RecurrentPHReg, imputed).fit(0, 2)
    stratified = FORMULA + " + strata(pmin(earlier_episodes, 3))"
    assert len(sm.MICE(stratified, rs.RecurrentPHReg, imputed).fit(0, 2).params) == 2


def test_a_subset_of_subjects_is_a_table_of_their_rows(cohort):
    options = COLUMNS | {"weights": 1 + cohort.id % 2, "groups": cohort.id // 2}
    fit = rs.rec_ev_fit(FORMULA, cohort, subset="x3 == 1", **options)
    rows = cohort[cohort.x3 == 1]
    expected = rs.rec_ev_fit(FORMULA, rows, weights=1 + rows.id % 2, groups=rows.id // 2, **COLUMNS)
    assert_array_equal(fit.cov_params(), expected.cov_params())


def test_events_outside_a_subset_are_still_earlier_episodes(cohort):
    with pytest.warns(rs.RecsurvWarning, match="outside the subset"):
        fit = rs.rec_ev_fit(FORMULA, cohort, subset="episode > 1", missing="raise", **COLUMNS)
    completed = fit.completed_data(1).query("episode > 1")
    assert fit.nobs == len(completed)
    assert_array_equal(completed.earlier_episodes - completed.prior_episodes, completed.episode - 1)


@pytest.mark.filterwarnings("ignore::recsurv_sm.RecsurvWarning")
def test_comparisons_end_with_the_likelihood(cohort):
    columns = {"id": "id", "old_ind": "prior_time", "since_entry": "x1"}
    models = rs.compare_models(FORMULA, cohort, m=2, seed=1, **columns)
    assert_allclose(models["rec_ev_ml"].params, rs.rec_ev_ml(FORMULA, cohort, **columns).params)
    assert "Imputer" in str(models)
    options = {"imputers": ["cmp", "rec_ev_ml"], "scales": [], "m": 2, **COLUMNS}
    gaps = cohort.assign(x2=cohort.x2.mask(cohort.id % 9 == 0))
    fits = rs.compare_imputers(FORMULA, gaps, impute_covariates=True, subset="id > 150", **options)
    assert fits["rec_ev_ml"].n_imputations == 2
    assert fits["rec_ev_ml"].nobs == (cohort.id > 150).sum()
    other = rs.compare_imputers(FORMULA + " + x1:I(earlier_episodes > 0)", cohort, **options)
    assert "no column for rec_ev_ml" in other.table_notes
