"""R's .rds and .RData files, through rdata."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from recsurv_sm.base.errors import DataError, import_extra
from recsurv_sm.data.cells import listed
from recsurv_sm.data.dates import from_seconds
from recsurv_sm.data.options import ReadOptions, check_size, option
from recsurv_sm.data.table import RawTable, choose_part, matching, typed_table

_SECONDS_IN = {"secs": 1, "mins": 60, "hours": 3600, "days": 86_400, "weeks": 7 * 86_400}


class Classed(NamedTuple):
    """An R object with a class, left as it is stored until it is known to be wanted."""

    value: Any
    attributes: Mapping[str, Any]

    def is_a(self, name: str) -> bool:
        """Whether the object inherits from a class."""
        return name in list(self.attributes["class"])


class _EveryClass(dict[str, Any]):
    """Constructors for rdata that keep each object's attributes, whatever its class."""

    def get(self, key: str, default: Any = None) -> Any:
        return Classed


def read_r(data: bytes, options: ReadOptions) -> RawTable:
    """The data frame in an .rds file, or one of those in a list or an .RData file."""
    rdata = import_extra("rdata", "r", "Reading an R file")
    is_workspace = data.startswith(b"RD")
    parsed = rdata.parser.parse_data(data, extension=".rda" if is_workspace else ".rds")

    def convert(part: Any) -> Any:
        whole = replace(parsed, object=part)
        return rdata.conversion.convert(whole, _EveryClass(), default_encoding=options.encoding)

    contents = _workspace_frames(parsed.object, convert) if is_workspace else convert(parsed.object)
    frame = _choose_frame(contents if isinstance(contents, dict) else {"": contents}, options)
    if len(frame.value) != len(frame.attributes["names"]):
        raise DataError("Some columns of the data frame have the same name. Rename them in R.")
    columns = dict(pair for item in frame.value.items() for pair in _columns(*item))
    check_size(max(map(len, columns.values()), default=0), len(columns))
    labels = {
        str(name): labelled
        for name, column in frame.value.items()
        if isinstance(column, Classed) and (labelled := _value_labels(column))
    }
    return typed_table(pd.DataFrame(columns), labels)


def _workspace_frames(pair: Any, convert: Callable[[Any], Any]) -> dict[str, Any]:
    """Only the data frames: rdata cannot convert every function and model saved beside them."""
    frames = {}
    while pair.tag is not None:
        (item, rest), attribute = pair.value, pair.value[0].attributes
        while attribute is not None and attribute.tag is not None:
            if convert(attribute.tag) == "class" and "data.frame" in convert(attribute.value[0]):
                frames[convert(pair.tag)] = convert(item)
            attribute = attribute.value[1]
        pair = rest
    return frames


def _choose_frame(objects: Mapping[str, Any], options: ReadOptions) -> Classed:
    frames = {
        str(name): item
        for name, item in objects.items()
        if isinstance(item, Classed) and item.is_a("data.frame")
    }
    if not frames:
        raise DataError("The R file holds no data frame. Save one, made with as.data.frame().")
    names = list(frames)
    if options.sheet is not None and names != [""]:
        return frames[choose_part(names, options.sheet, "data frame")]
    suited = [
        name
        for name in names
        if all(matching(wanted, list(map(str, frames[name].value))) for wanted in options.columns)
    ]
    if len(names := suited or names) > 1:
        raise DataError(
            f"The R file holds several data frames: {listed(names, 20)}. Choose one, as in "
            f"{option('sheet', names[0])}."
        )
    return frames[names[0]]


def _columns(name: str, item: Any) -> Iterator[tuple[str, pd.Series]]:
    """A column; or each column of a matrix, such as a Surv object, named as R prints it."""
    values = item.value if isinstance(item, Classed) else item
    if isinstance(item, Classed) and item.is_a("POSIXlt"):
        yield str(name), _calendar_fields(values)
    elif isinstance(values, dict):
        raise DataError(f"Column {str(name)!r} is a list. In R, make it a plain vector or drop it.")
    elif getattr(values, "ndim", 1) == 2:
        names = values.coords.get(values.dims[1]) if hasattr(values, "coords") else None
        parts = range(1, values.shape[1] + 1) if names is None else names.values
        for part, column in zip(parts, np.asanyarray(values).T, strict=True):
            yield (f"{name}.{part}" if len(parts) > 1 else str(name)), _vector(column)
    elif isinstance(item, Classed):
        yield str(name), _as_its_class(_vector(values), item)
    else:
        yield str(name), _vector(values)


def _vector(values: Any) -> pd.Series:
    if isinstance(values, list):
        return pd.Series([v[0] if np.shape(v) == (1,) else v for v in values], dtype=object)
    column = pd.Series(np.asarray(values))
    if not np.ma.is_masked(values):
        return column
    return column.astype(object if column.dtype.kind == "b" else float).mask(values.mask)


def _as_its_class(column: pd.Series, item: Classed) -> pd.Series:
    if item.is_a("factor"):
        names = pd.Index(_vector(item.attributes["levels"]), dtype=object)
        texts = names.take(column.fillna(0).astype(int) - 1, fill_value=np.nan)
        return pd.Series(pd.Categorical(texts, names.dropna().unique(), item.is_a("ordered")))
    if item.is_a("Date"):
        return from_seconds(np.floor(column) * _SECONDS_IN["days"])
    if item.is_a("POSIXct"):
        zone = str(item.attributes.get("tzone", [""])[0])
        # With no zone of its own, R shows a moment in the computer's.
        return from_seconds(column).dt.tz_localize("UTC").dt.tz_convert(zone or "tzlocal()")
    if item.is_a("difftime"):
        return column * (_SECONDS_IN[item.attributes["units"][0]] / _SECONDS_IN["days"])
    if item.is_a("integer64"):
        whole = pd.Series(column.to_numpy().view(np.int64), dtype="Int64")
        return whole.mask(whole == np.iinfo(np.int64).min)
    if item.is_a("haven_labelled_spss"):
        return column.mask(_declared_missing(column, item))
    return column


def _calendar_fields(fields: Mapping[str, Any]) -> pd.Series:
    """The local times in a POSIXlt object, which strptime() returns."""
    year, month, day, hour, minute, second = (
        _vector(fields[name]).astype(float)
        for name in ("year", "mon", "mday", "hour", "min", "sec")
    )
    months = (12 * (year - 70) + month).fillna(0).to_numpy(dtype=np.int64)
    days = months.view("M8[M]").astype("M8[D]").view(np.int64) + day - 1
    return from_seconds(((days * 24 + hour) * 60 + minute) * 60 + second)


def _declared_missing(column: pd.Series, item: Classed) -> pd.Series:
    """Which cells hold SPSS's missing codes, as haven keeps them."""
    declared = column.isin(list(item.attributes.get("na_values", ())))
    if "na_range" in item.attributes:
        declared |= column.between(*item.attributes["na_range"])
    return declared


def _value_labels(item: Classed) -> dict[Any, str]:
    """The labels of a column that haven read from Stata or SPSS."""
    labels = item.attributes.get("labels")
    if labels is None or not hasattr(labels, "coords"):
        return {}
    return dict(zip(labels.values.tolist(), labels.coords[labels.dims[0]].values, strict=True))
