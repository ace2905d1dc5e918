import pytest

import recsurv_sm as rs

FORMULA = "Surv(start, stop, status) ~ x1"


def test_prior_time_that_is_not_named_is_warned_of():
    cohort = rs.simulate_cohort(n=100, share_prior=0.4, seed=1)
    count = cohort.loc[cohort["prior_time"] > 0, "id"].nunique()
    with pytest.warns(rs.RecsurvWarning, match=f'{count} of the .* Pass old_ind="prior_time"'):
        rs.EpisodeMLE(FORMULA, cohort, id="id")
    # Any warning from these would be an error.
    rs.EpisodeMLE(FORMULA, cohort, id="id", old_ind="prior_time")
    rs.EpisodeMLE(FORMULA, cohort, id="id", subset="prior_time == 0")
    rs.EpisodeMLE(FORMULA, cohort.drop(columns="prior_time"), id="id")
    rs.coxph(FORMULA, cohort, id="id")
