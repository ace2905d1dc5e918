"""Life tables by calendar year."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import recsurv_sm as rs

YEARS = [2005, 2006, 2007, 2010, 2015, 2022]


@pytest.fixture(scope="module")
def rates():
    index = pd.MultiIndex.from_product(
        [["F", "M"], YEARS, range(101)], names=["sex", "year", "age"]
    )
    noise = np.random.default_rng(1).uniform(0.5, 1.5, len(index))
    return pd.Series(2e-5 * np.exp(0.09 * index.get_level_values("age")) * noise, index, name="mx")


@pytest.mark.parametrize(
    ("age", "year", "length"),
    [(60.3, 2005.9, 12.4), (95.5, 2019.2, 50), (0, 1990.5, 17), (70, 2006, 1)],
)
def test_the_hazard_is_summed_along_a_life_line(rates, age, year, length):
    table = rs.LifeTable.from_frame(rates.reset_index()).relabel({1: "M", 2: "F"})
    time = (np.arange(200_000) + 0.5) / 200_000 * length
    column = np.maximum(np.searchsorted(YEARS, year + time, side="right") - 1, 0)
    by_year = rates["M"].unstack().to_numpy()
    hazard = by_year[column, np.minimum(age + time, 100).astype(int)]
    codes, born = table.codes([1, 1]), np.full(2, year - age)
    ends = table.cumulative_hazard(np.array([age, age + length]), codes, born)
    assert ends[1] - ends[0] == pytest.approx(hazard.mean() * length, rel=1e-4)
    assert_allclose(table.hazard(age + time[[0, -9]], codes, born), hazard[[0, -9]], rtol=1e-4)


def test_a_fit_reads_dates_or_years(registry, rates):
    options = {"dist": "weibull", "life_table": rates.reset_index()}
    dated = rs.survreg("Surv(time, status) ~ age", registry, **options)
    years = registry.assign(dx=registry["entrydate"].dt.year).drop(columns="entrydate")
    by_year = rs.survreg("Surv(time, status) ~ age", years, incident_column="dx", **options)
    assert_allclose((by_year.params - dated.params) / dated.bse, 0, atol=0.1)
    assert dated.extract_covars() == ["age", "sex", "entrydate"]
    with pytest.raises(rs.DataError, match="incident_column"):
        rs.survreg("Surv(time, status) ~ age", years, **options)
    with pytest.warns(rs.RecsurvWarning, match="life table from 2005 to 2022"):
        rs.survreg("Surv(time, status) ~ age", years.assign(entrydate=1980), **options)
