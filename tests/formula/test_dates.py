import datetime as dt

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from recsurv_sm.base.errors import DataError, FormulaError


@pytest.fixture
def entry(data):
    seconds = np.random.default_rng(0).integers(366 * 86_400, size=len(data))
    return pd.Series(pd.Timestamp("2014-01-01") + pd.to_timedelta(seconds, unit="s"))


def test_as_date_drops_the_time_of_day(entry, data, cox):
    table = data.assign(a=entry, b=entry + pd.Timedelta(hours=36))
    days = (table["b"].dt.normalize() - table["a"].dt.normalize()).dt.days
    for form in (table, table.astype({"a": str, "b": str})):
        assert_array_equal(cox("I(as.Date(b) - as.Date(a))", form).exog[:, 0], days)


def test_equal_waits_are_exactly_equal(entry, data, cox):
    table = data.assign(a=entry, b=entry + pd.Timedelta(hours=4), c=entry + pd.Timedelta(days=365))
    right = "difftime(b, a, units = 'hours') + as.numeric(b - a, units = 'mins') + I(c - a)"
    assert (cox(f"{right} + I(a + 365 == c)", table).exog == [4, 240, 365, 1]).all()


@pytest.mark.parametrize("storage", ["numpy", "object", "arrow"])
@pytest.mark.parametrize("zone", ["Europe/Madrid", "Asia/Tokyo"])
def test_times_with_zones_subtract_to_the_time_elapsed(storage, zone, entry, data, cox):
    a = entry.dt.tz_localize("UTC").dt.tz_convert("Europe/Madrid")
    times = pd.DataFrame({"a": a, "b": (a + pd.Timedelta(days=100)).dt.tz_convert(zone)})
    if storage == "arrow":
        table = pytest.importorskip("pyarrow").Table.from_pandas(times)
        times = table.to_pandas(types_mapper=pd.ArrowDtype)
    table = data.drop(columns="b").join(times.astype(object) if storage == "object" else times)
    design = cox("I(b - a) + I(pmax(a, b) - a) + as.numeric(a - as.Date(a), 'hours')", table)
    assert (design.exog[:, :2] == 100).all()
    assert_array_equal(np.floor(design.exog[:, 2]), a.dt.hour)


def test_a_date_far_ahead_is_a_date(data, cox):
    data["end"] = [dt.date(9999, 12, 31), dt.date(2020, 1, 11)] * 36
    design = cox("I(pmin(end, '2020-02-01') - as.Date('2020-01-01')) + format(end, '%Y')")
    assert_array_equal(design.exog, [[31, 1], [10, 0]] * 36)


@pytest.mark.parametrize("unit", ["D", "s", "ns"])
def test_a_numpy_duration_is_in_days(unit, data, cox):
    data["span"] = pd.to_timedelta(data["time"], unit="D")
    month = np.timedelta64(30, "D").astype(f"timedelta64[{unit}]")
    assert_allclose(cox("I(span - month)", env={"month": month}).exog[:, 0], data["time"] - 30)


@pytest.mark.parametrize("cell", ["20200331", "2020", "today", "31/03/2020", "2020-02-30"])
def test_other_text_is_not_guessed_to_be_a_date(cell, data, cox):
    data.loc[2, "entry"] = cell
    with pytest.raises(DataError, match=f"has '{cell}' in row 2"):
        cox("as.numeric(as.Date(entry))")


def test_a_format_reads_other_text(entry, data, cox):
    data["v"] = entry.dt.strftime("%d/%m/%Y")
    design = cox("I(as.Date(v, '%d/%m/%Y') - as.Date('2013-12-31'))")
    assert_array_equal(design.exog[:, 0], entry.dt.day_of_year)
    with pytest.raises(FormulaError, match="a year, a month and a day"):
        cox("as.numeric(as.Date(v, '%d/%d/%Y'))")


def test_units_are_not_converted_twice(cox):
    with pytest.raises(FormulaError, match="units once"):
        cox("as.numeric(difftime(entry, '2020-01-01', units = 'weeks'), units = 'days')")
