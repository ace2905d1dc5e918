"""The checks of the models, each of which is a warning."""

import pytest

import recsurv_sm as rs

FORMULA = "Surv(time, status) ~ age + sex"


def test_a_tail_that_beats_the_life_table(registry, estimate):
    cure = {"surv_formula": None, "surv_model": rs.survreg(FORMULA, registry, cure="mixture")}
    with pytest.warns(rs.RecsurvWarning, match=r"outlive the general population \(the built-in"):
        result = estimate(**cure)
    assert "outlive" in str(result)
    healthy = {"age": [0, 50], "mx": [1e-4, 1e-4]}
    assert "outlive" not in " ".join(estimate(**cure, life_table=healthy).notes)
    assert "outlive" not in " ".join(estimate(**cure, num_years_to_estimate=8).notes)


def test_a_registry_with_its_own_codes_of_sex_is_still_checked(registry, estimate):
    data = registry.assign(sex=registry["sex"].map({"M": 1, "F": 2}))
    with pytest.warns(rs.RecsurvWarning, match="outlive"):
        result = estimate(
            data=data,
            dist="lognormal",
            method="influence",
            inc_formula="entrydate ~ 1",
            death_column=None,
        )
    assert len(result.sensitivity.loc[20]) == 8


@pytest.mark.filterwarnings("ignore:Beyond follow-up")
def test_a_poor_fit_warns_only_if_a_model_is_used(estimate):
    data = rs.simulate_registry(300, trend=0.2, seed=1)
    with pytest.warns(rs.RecsurvWarning) as caught:
        estimate(data=data, inc_formula="entrydate ~ 1")
    said = " ".join(str(each.message) for each in caught)
    assert "incidence is not constant" in said and "predict a different number" in said
    counted = estimate(data=data, inc_formula="entrydate ~ 1", num_years_to_estimate=5)
    assert "incidence is not constant" in " ".join(counted.notes)


@pytest.mark.filterwarnings("ignore:The models predict")
def test_the_default_life_table_is_named(estimate):
    assert "The life table is the built-in one" in " ".join(estimate(cure_time=1826).notes)
