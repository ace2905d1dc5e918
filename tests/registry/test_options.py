import pytest

import recsurv_sm as rs


@pytest.mark.parametrize(
    ("call", "option", "hint"),
    [
        (rs.survreg, "cluster", "in the formula"),
        (rs.survreg, "na.action", "Did you mean 'missing'"),
        (rs.fixed_cure, "daily_survival", "life_table="),
        (rs.ParametricSurvival.from_formula, "mixture", "cure='mixture'"),
        (rs.fit_incidence, "seasons", "Did you mean 'season'"),
        (rs.prevalence, "N_boot", "Did you mean 'n_boot'"),
        (rs.prevalence, "n_cores", "Did you mean 'n_jobs'"),
        (rs.prevalence, "precision", "round"),
        (rs.LifeTable.from_file, "colum", "Did you mean 'column'"),
        (rs.Method, "ties", "options="),
        (rs.populations[1].replace, "effect", "Did you mean 'effects'"),
        (rs.run_study, "nsim", "replicates="),
        (rs.plots.survival, "conf.int", "bands="),
        (rs.plots.forest, "main", "not supported"),
    ],
)
def test_a_likely_option_gets_the_right_one(call, option, hint):
    with pytest.raises(TypeError, match=f"has no argument '{option}'.*{hint}"):
        call(**{option: 1})


def test_every_argument_of_a_population_can_be_replaced():
    population = rs.populations[4]
    assert population.replace(**vars(population)).to_dict() == population.to_dict()
