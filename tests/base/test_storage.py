import datetime as dt
import json
import pickle
import sys
import uuid
import zipfile
from decimal import Decimal
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from recsurv_sm.base import storage
from recsurv_sm.base.errors import DataError, RecsurvWarning
from recsurv_sm.imputation.pooled.pooling import PooledResults, pool
from recsurv_sm.results.base import LabelledResults


def through_file(value, folder):
    storage.save([value], folder / "saved.zip")
    return storage.load(folder / "saved.zip")[0]


@pytest.fixture
def pooled():
    return pool(LabelledResults(None, pd.Series({"a": a}), np.eye(1)) for a in (1.0, 2.0))


DATES = pd.to_datetime(["2020-03-29 01:30:00.000001", None, "1969-07-20 20:17:00.000000"])
COLUMNS = {
    "float": [1.5, np.nan, -np.inf],
    "float32": np.array([1, 2, 3], np.float32),
    "uint64": np.array([0, 1, 2**64 - 1], np.uint64),
    "bool": [True, False, True],
    "text": ["a", np.nan, "é\n"],
    "object text": pd.Series(["a", None, "1"], dtype=object),
    "object numbers": pd.Series([1, 2, 3], dtype=object),
    "object dates": pd.Series([dt.datetime(2020, 1, 1)] * 3, dtype=object),
    "mixed": [1, "1", (1, "a")],
    "string": pd.array(["a", None, ""], dtype="string"),
    "Int64": pd.array([2**62 + 1, None, 3], dtype="Int64"),
    "Float32": pd.array([0.5, None, 3], dtype="Float32"),
    "boolean": pd.array([True, None, False], dtype="boolean"),
    "ordered": pd.Categorical(["b", None, "a"], ["b", "unused", "a"], ordered=True),
    "cut": pd.cut([1, 5, np.nan], [0, 2, 9]),
    "dates": DATES,
    "seconds": DATES.as_unit("s"),
    "zoned": DATES.tz_localize("UTC").tz_convert("Europe/Madrid"),
    "offset": DATES.tz_localize(dt.timezone(dt.timedelta(hours=-3))),
    "durations": DATES - DATES[0],
    "periods": DATES.to_period("M"),
    "days": [dt.date(2020, 1, 2), None, dt.date(1, 1, 1)],
}


@pytest.mark.parametrize("name", COLUMNS)
def test_each_dtype_as_series_and_as_index(name, tmp_path):
    series = pd.Series(COLUMNS[name], name=name)
    series.index = pd.Index(series, dtype=series.dtype)
    pd.testing.assert_series_equal(through_file(series, tmp_path), series, check_exact=True)


def test_arrow_columns(tmp_path):
    pytest.importorskip("pyarrow")
    frame = pd.DataFrame({"a": [1, None], "b": [0.5, None], "c": [True, None]})
    frame = frame.convert_dtypes(dtype_backend="pyarrow")
    pd.testing.assert_frame_equal(through_file(frame, tmp_path), frame)


@pytest.mark.parametrize(
    "frame",
    [
        pd.DataFrame(COLUMNS),
        pd.DataFrame(COLUMNS).set_index(["ordered", "dates", "text"]),
        pd.DataFrame(COLUMNS).iloc[:0],
        pd.DataFrame(index=pd.RangeIndex(2, 9, 3, name="row")),
        pd.DataFrame(np.eye(2), index=[7, 7], columns=["a", "a"]),
        pd.DataFrame(np.eye(2), columns=pd.MultiIndex.from_tuples([("a", 1), ("a", 2)])),
    ],
)
def test_frames(frame, tmp_path):
    pd.testing.assert_frame_equal(through_file(frame, tmp_path), frame, check_exact=True)


def test_columns_saved_by_the_first_release():
    # Written once, under pandas 2, by storage.save(pd.DataFrame(COLUMNS), path). Never remake it.
    frame = storage.load(Path(__file__).parent / "frozen" / "columns_format_1.zip")
    expected = pd.DataFrame(COLUMNS)
    assert frame.shape == (3, 22)
    for name, column in frame.astype(object).items():
        pd.testing.assert_series_equal(column, expected[name].astype(object), check_exact=True)


def test_plain_values_keep_their_types(tmp_path):
    state = {
        "entry": [None, True, 10**30, 0.1, -0.0, float("nan"), float("-inf"), "nan", b"\0"],
        (1, "a"): {2: slice(1, 3), None: ()},
        "ids": [uuid.UUID(int=5), Decimal("1.10"), pd.NA, pd.NaT, pd.Interval(0, 1)],
        "times": [DATES[0], pd.Timedelta(5, "ns"), dt.timedelta(1, 2), np.datetime64("2020-01")],
    }
    assert repr(through_file(state, tmp_path)) == repr(state)


@pytest.mark.parametrize(
    "array",
    [
        np.arange(6.0).reshape(2, 3).T,
        np.arange(9)[::2],
        np.array(3.0),
        np.empty((0, 4)),
        np.array(["a", "bc"]),
        np.array([["a", 1], [None, 2.5]], dtype=object),
    ],
)
def test_arrays(array, tmp_path):
    back = through_file(array, tmp_path)
    np.testing.assert_array_equal(back, array, strict=True)
    assert back.flags.writeable


def test_an_array_is_stored_once_and_shared_only_as_before(tmp_path):
    array = np.arange(100.0)
    same, again, copy, _ = through_file([array, array, array.copy(), pd.Series(array)], tmp_path)
    assert same is again
    assert not np.shares_memory(same, copy)
    with zipfile.ZipFile(tmp_path / "saved.zip") as archive:
        assert sum(name.endswith(".npy") for name in archive.namelist()) == 1


def test_results_nest(pooled, tmp_path):
    first, second = through_file([pooled, pooled], tmp_path)
    assert first is second
    assert isinstance(first, PooledResults)
    assert first.params["a"] == 1.5


def test_a_failed_save_leaves_the_old_file(pooled, tmp_path):
    pooled.save(tmp_path / "fit")
    with pytest.raises(TypeError, match="type builtin_function_or_method cannot be saved"):
        storage.save({"f": len}, tmp_path / "fit")
    assert [path.name for path in tmp_path.iterdir()] == ["fit"]
    assert storage.load(tmp_path / "fit").params["a"] == 1.5


def rewrite_manifest(path, change):
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    members["result.json"] = change(members["result.json"].decode())
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in members.items():
            archive.writestr(name, content)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda text: json.dumps(json.loads(text) | {"format_version": 2}), "newer.*format 2"),
        (lambda text: text.replace('"pooled"', '"other"'), "kind 'other'"),
        (lambda text: text.replace('"df_complete"', '"df"'), "damaged"),
        (lambda text: text[:-9], "damaged"),
        (lambda text: "{}", "not a result saved by"),
    ],
)
def test_unreadable_contents(pooled, tmp_path, change, message):
    pooled.save(tmp_path / "fit")
    rewrite_manifest(tmp_path / "fit", change)
    with pytest.raises(DataError, match=message):
        storage.load(tmp_path / "fit")


def test_damage_never_changes_the_numbers(pooled, tmp_path):
    path = tmp_path / "fit"
    pooled.save(path)
    whole = path.read_bytes()
    path.write_bytes(whole[:-40])
    with pytest.raises(DataError, match="damaged or incomplete"):
        storage.load(path)
    for position in range(0, len(whole), 11):
        path.write_bytes(whole[:position] + bytes([whole[position] ^ 16]) + whole[position + 1 :])
        try:
            back = storage.load(path)
        except DataError:
            continue
        assert (back.params["a"], back.bse["a"]) == (pooled.params["a"], pooled.bse["a"])


@pytest.mark.parametrize("content", [b"", b"id,time\n1,2\n", pickle.dumps([1])])
def test_other_kinds_of_file(content, tmp_path):
    (tmp_path / "file").write_bytes(content)
    with pytest.raises(DataError, match="not a result saved by recsurv-sm"):
        storage.load(tmp_path / "file")


def test_missing_file(tmp_path):
    with pytest.raises(FileNotFoundError):
        storage.load(tmp_path / "absent")


def test_class_refuses_another_kind(pooled, tmp_path):
    class Other(LabelledResults, storage.Storable):
        pass

    pooled.save(tmp_path / "fit")
    with pytest.raises(DataError, match="holds PooledResults, not Other"):
        Other.load(tmp_path / "fit")


def test_pickle_carries_the_version_and_no_pandas(pooled, monkeypatch):
    assert b"pandas" not in pickle.dumps(pooled)
    with monkeypatch.context() as patch:
        patch.setattr(storage, "FORMAT_VERSION", 2)
        newer = pickle.dumps(pooled)
    with pytest.raises(DataError, match="newer"):
        pickle.loads(newer)


def test_a_result_without_a_stored_form_says_what_to_do(pooled, tmp_path):
    with pytest.raises(DataError, match=r"LabelledResults has no file format.*pickle"):
        pooled.fits[0].save(tmp_path / "saved.zip")


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX permissions")
def test_a_private_file_stays_private_when_saved_over(pooled, tmp_path):
    (path := tmp_path / "saved.zip").touch(0o600)
    pooled.save(path)
    assert path.stat().st_mode & 0o777 == 0o600


@pytest.mark.parametrize("name", ["fit.docx", "fit.XLSX", "fit.csv", "fit.tex", "fit.md"])
def test_the_name_of_a_table_is_warned_of_and_still_written(pooled, tmp_path, name):
    with pytest.warns(RecsurvWarning, match=r"rows of your data.*summary\(\).save"):
        pooled.save(tmp_path / name)
    assert storage.load(tmp_path / name).params.equals(pooled.params)
