"""What a standardised prediction says of itself, in each model."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import recsurv_sm as rs

RNG = np.random.default_rng(0)
SPELLS = pd.DataFrame({"id": range(1000), "g": np.arange(1000) % 40, "x": RNG.integers(0, 2, 1000)})
SPELLS["t"] = RNG.exponential(np.exp(SPELLS.x / 2)).clip(max=2)
SPELLS["s"] = SPELLS.t < 2
SPELLS["third"] = SPELLS.id % 120
SPELLS["year"] = RNG.integers(0, 30, 1000)
FORMULA = "Surv(t, s) ~ x + strata(g)"


@pytest.mark.parametrize("clusters", ["g", "g, year"])
def test_strata_within_clusters_keep_the_error_of_their_baselines(clusters):
    plain, fit = (rs.coxph(FORMULA + own, SPELLS) for own in ("", f" + cluster({clusters})"))
    new = {"x": [0], "g": [3]}
    for predict in (
        lambda fit: fit.standardize("x", 0.7)["se"][0],
        lambda fit: fit.predict_episodes(new, 0.7, time_scale="counting", episode=False)["se"],
        lambda own: own.predict_survival(new, 0.7, robust=own is fit)["se"],
    ):
        with pytest.warns(rs.RecsurvWarning, match="lie within one cluster"):
            se = predict(fit)
        assert_allclose(se, predict(plain), rtol=0.15)


def test_strata_of_few_clusters_are_warned_of():
    formula = FORMULA + " + cluster(third)"
    for fit in (rs.coxph(formula, SPELLS), rs.ghosh_lin(formula, SPELLS, id="id")):
        with pytest.warns(rs.RecsurvWarning, match="fewer than five clusters"):
            fit.standardize("x", 0.7)


@pytest.mark.parametrize("model", [rs.coxph, rs.ghosh_lin])
def test_a_warning_is_given_once_for_all_levels(model):
    fit = model(FORMULA, SPELLS, id="id")
    with pytest.warns(rs.RecsurvWarning, match="past the end") as caught:
        fit.standardize("x", 3)
    assert len(caught) == 1


def test_a_cox_models_means_say_that_they_ignore_death():
    fit = rs.coxph("Surv(t, s) ~ x + terminal(t == 2)", SPELLS, id="id")
    with pytest.warns(rs.RecsurvWarning, match="who stay alive"):
        fit.standardize("x", 1, quantity="episodes", time_scale="counting")
