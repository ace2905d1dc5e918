"""A formula is affected by its own columns alone, and affects nothing else in the process."""

import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from recsurv_sm.base.errors import DataError, FormulaError, collect_warnings
from recsurv_sm.formula import as_frame


def test_the_warning_filters_are_never_changed(cox):
    seen = []

    def watching(x):
        seen.append(list(warnings.filters))
        return x

    before = list(warnings.filters)
    cox("watching(x)", env={"watching": watching})
    assert len(seen) > 1
    assert all(filters == before for filters in seen)


def test_each_thread_gets_its_own_design_and_warnings(data, cox):
    names = ["x", "z", "age", "k"]
    together = threading.Barrier(len(names), timeout=60)

    def in_step(x):
        if len(x) == len(data):
            together.wait()
        return x

    def build(name):
        with collect_warnings() as raised:
            design = cox(f"in_step({name})^2 + g", env={"in_step": in_step})
        return design, raised

    with ThreadPoolExecutor(len(names)) as pool:
        for name, (design, raised) in zip(names, pool.map(build, names), strict=True):
            assert_array_equal(design.exog[:, 0], data[name])
            assert [f"I(in_step({name})^2)" in str(warning) for warning in raised] == [True]


def test_a_failure_on_a_few_rows_is_reported_as_what_it_is(data, cox):
    def choosy(x):
        if len(x) < 10:
            raise OSError("the licence has expired")
        return x

    spec = cox("choosy(x)", env={"choosy": choosy}).spec
    with pytest.raises(FormulaError, match="OSError: the licence has expired"):
        spec.encode(data[:20])


def with_arrow_column(make):
    def table(data):
        pa = pytest.importorskip("pyarrow")
        return pa.Table.from_pandas(data).append_column("odd", make(pa, len(data)))

    return table


def with_polars_column(dtype):
    def table(data):
        pl = pytest.importorskip("polars")
        odd = pl.Series("odd", [1] * len(data)).cast(getattr(pl, dtype))
        return pl.DataFrame(data.to_dict("list")).with_columns(odd)

    return table


def with_matrix_field(data):
    names = ["time", "status", "x", "g"]
    records = np.zeros(len(data), [*zip(names, "dddO", strict=True), ("odd", float, 2)])
    for name in names:
        records[name] = data[name]
    return records


ODD_TABLES = {
    "a matrix in a dict": lambda data: data.to_dict("list") | {"odd": np.ones((len(data), 2))},
    "a short list in a dict": lambda data: data.to_dict("list") | {"odd": [1, 2]},
    "a dict in a dict": lambda data: data.to_dict("list") | {"odd": {"source": "registry"}},
    "a matrix in records": with_matrix_field,
    "an Arrow union": with_arrow_column(
        lambda pa, n: pa.UnionArray.from_sparse(pa.array([0] * n, pa.int8()), [pa.array([1] * n)])
    ),
    "Arrow nanoseconds": with_arrow_column(lambda pa, n: pa.array([1] * n, pa.time64("ns"))),
    "repeated Arrow levels": with_arrow_column(
        lambda pa, n: pa.DictionaryArray.from_arrays([0] * n, ["a", "a"])
    ),
    "long Polars integers": with_polars_column("Int128"),
    "Polars nanoseconds": with_polars_column("Time"),
}


@pytest.mark.parametrize("kind", ODD_TABLES)
def test_a_column_that_pandas_cannot_hold_matters_only_if_it_is_used(kind, data, cox):
    table = ODD_TABLES[kind](data[["time", "status", "x", "g"]])
    assert_array_equal(cox("x + g", table).exog, cox("x + g").exog)
    for right in ("x + odd", "x + cluster(odd)", "."):
        with pytest.raises(DataError, match="Column 'odd' cannot be used"):
            cox(right, table)


def test_columns_of_no_common_length_are_refused():
    with pytest.raises(DataError, match="columns of one length"):
        as_frame({"a": [1, 2], "b": [1, 2, 3]})


def test_polars_times_keep_their_zone_without_pyarrow(monkeypatch):
    pl = pytest.importorskip("polars")
    late = pd.Timestamp("2020-01-01 23:30", tz="America/New_York")
    table = pl.DataFrame({"at": [late.to_pydatetime()], "odd": [[1]]})
    monkeypatch.setattr("recsurv_sm.formula.inputs.tables.find_spec", lambda name: None)
    assert as_frame(table)["at"][0].isoformat() == late.isoformat()
