"""What an expression evaluates to, and the conversions among those types.

Numbers are plain arrays, with NaN for missing. An array with no dimensions is a scalar, and one
with two is a basis such as a spline's. A column of single precision stays so until arithmetic.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from recsurv_sm.base.arrays import Bools, Floats, Ints
from recsurv_sm.base.errors import DataError

Value = Any
Function = Callable[..., Value]
Memory = dict[str, Any]
"""What a call learns from the data that it is fitted to, as plain lists, numbers and text."""

_DENSE_RANGE = 2**16
_NUMBER = re.compile(r"[-+]?((\d+(\.\d*)?|\.\d+)(e[-+]?\d+)?|inf|infinity)", re.ASCII | re.I)


class Misuse(Exception):
    """A function was given something that it cannot use. The evaluator says where."""


class UnseenLevelError(DataError):
    """New data have a level, or a stratum, that the model was not fitted to."""


class BadRows(Exception):
    """Some rows cannot be used. The evaluator fills in ``{rows}``, and raises a ``kind``."""

    def __init__(self, message: str, mask: Bools, kind: type[DataError] = DataError) -> None:
        super().__init__(message)
        self.message = message
        self.mask = mask
        self.kind = kind


@dataclass(frozen=True)
class Logical:
    """True, false or missing, held as 1, 0 or NaN."""

    values: Floats


@dataclass(frozen=True)
class Dates:
    """Days since 1970: in UTC if there is a time zone, and otherwise by the local clock."""

    values: Floats
    zone: Any = None

    def moments(self) -> Any:
        """The local times as NumPy's, to the millisecond."""
        moments = np.asarray(np.rint(self.values * 86_400_000)).astype("datetime64[ms]")
        if self.zone is None:
            return moments
        zoned = pd.DatetimeIndex(moments.ravel()).tz_localize("UTC").tz_convert(self.zone)
        return zoned.tz_localize(None).to_numpy().reshape(moments.shape)

    def local(self) -> Dates:
        """By the local clock."""
        if self.zone is None:
            return self
        return Dates(np.asarray((self.moments() - np.datetime64(0, "D")) / np.timedelta64(1, "D")))


@dataclass(frozen=True)
class Contrast:
    """A factor's coding. ``level`` is the reference of a treatment coding, or a sum's omission."""

    kind: str = "treatment"
    level: str | int | None = None
    count: int | None = None
    """The number of levels, which R's ``contr.`` functions are told."""
    source: Any = None
    """For the kind ``custom``: the caller's matrix, or an engine's object."""


@dataclass(frozen=True)
class Factor:
    """Codes into levels, with -1 for missing. Plain text has ``is_text`` and sorted levels."""

    codes: Ints
    levels: tuple[str, ...]
    is_text: bool = False
    ordered: bool = False
    contrast: Contrast = Contrast()

    def lookup(self, table: Any, missing: Any) -> Any:
        """For each row, its level's entry of a table."""
        return np.asarray(np.append(table, missing)[self.codes])

    def with_levels(self, levels: Sequence[str]) -> Factor:
        """The same values under other levels. A value that is not among them becomes missing."""
        position = {level: code for code, level in enumerate(levels)}
        table = np.array([position.get(level, -1) for level in self.levels], dtype=np.intp)
        return replace(self, codes=self.lookup(table, -1), levels=tuple(levels))

    def renamed(self, names: Sequence[str]) -> Factor:
        """Each level under a new name. Levels given one name are merged."""
        factor = replace(self, levels=tuple(names))
        distinct = list(dict.fromkeys(names))
        return factor if len(distinct) == len(names) else factor.with_levels(distinct)

    def without_unused(self) -> Factor:
        """Only the levels that occur."""
        used = np.zeros(len(self.levels) + 1, dtype=bool)
        used[self.codes] = True
        if used[:-1].all():
            return self
        return self.with_levels([self.levels[code] for code in np.flatnonzero(used[:-1])])


def label(item: Any) -> str:
    """A value as a level's name. A whole number has no decimals, whatever its type."""
    if isinstance(item, float | np.floating):
        whole = float(item).is_integer() and abs(float(item)) < 1e18
        if isinstance(item, np.float32 | np.float16):
            item = item if whole else float(np.format_float_scientific(item))  # 0.1, as it prints
        return str(int(item)) if whole else f"{item:.15g}"
    if isinstance(item, bytes):
        return item.decode(errors="backslashreplace")
    if isinstance(item, pd.Timestamp) and item == item.normalize():
        return str(item.date())
    return str(item)


def listed(items: Iterable[Any], limit: int = 8) -> str:
    """The first few of some values, for a message."""
    shown = [repr(item) for item in items]
    return ", ".join(shown[:limit]) + (", ..." if len(shown) > limit else "")


def sorted_codes(values: Any) -> tuple[Ints, Any]:
    """Codes into the sorted distinct numbers of an array, with -1 for NaN."""
    if values.dtype.kind == "i" and values.size:
        low = int(values.min())
        high = int(values.max())
        if high - low < max(values.size, _DENSE_RANGE):
            shifted = values.astype(np.intp, copy=False) - low
            present = np.zeros(high - low + 1, dtype=bool)
            present[shifted] = True
            codes = shifted if present.all() else (np.cumsum(present) - 1)[shifted]
            return np.asarray(codes), np.flatnonzero(present) + low
    codes, distinct = pd.factorize(values.ravel(), sort=True)
    return codes.reshape(values.shape), distinct


def text(codes: Any, names: Sequence[str]) -> Factor:
    """Text, from codes into names that may repeat and come in any order."""
    return Factor(np.asarray(codes), tuple(names), is_text=True).with_levels(sorted(set(names)))


def as_factor(value: Value) -> Factor:
    """Any vector as a factor, with its levels in their natural order."""
    if isinstance(value, Factor):
        return value
    if isinstance(value, Logical):
        return Factor(np.nan_to_num(value.values, nan=-1).astype(np.intp), ("False", "True"))
    if isinstance(value, Dates):
        codes, days = sorted_codes(value.values)
        moments = replace(value, values=days).moments()
        return Factor(codes, ()).renamed([label(moment) for moment in pd.DatetimeIndex(moments)])
    codes, distinct = sorted_codes(vector(value))
    distinct = distinct.astype(value.dtype) if is_narrow(value) else distinct.tolist()
    return Factor(codes, ()).renamed([label(number) for number in distinct])


def is_narrow(value: Value) -> bool:
    """Whether it holds floats of less than double precision."""
    return isinstance(value, np.ndarray) and value.dtype.kind == "f" and value.itemsize < 8


def rounded_like(constants: Floats, value: Value) -> Floats:
    """Cut-offs as a column would store them. In single precision, 0.1 is above a double's 0.1."""
    return constants.astype(value.dtype).astype(float) if is_narrow(value) else constants


def conform(value: Value, levels: Sequence[str]) -> Factor:
    """New data under the levels that were fitted."""
    factor = as_factor(value)
    known = factor.with_levels(levels)
    unseen = (known.codes < 0) & (factor.codes >= 0)
    if unseen.any():
        names = [factor.levels[code] for code in np.unique(factor.codes[unseen])[:9]]
        raise BadRows(
            f"has {listed(names)} in {{rows}}, which the model has not seen. "
            f"It knows {listed(levels[:9])}.",
            unseen,
            UnseenLevelError,
        )
    return known


def vector(value: Value) -> Value:
    """A value that is one column or one scalar."""
    if not isinstance(value, np.ndarray | Logical | Dates | Factor):
        raise Misuse("an argument is NULL or a contrast, where values are needed")
    if len(shape(value)) > 1:
        raise Misuse("an argument has several columns, where one is needed")
    return value


def shape(value: Value) -> tuple[int, ...]:
    """The shape of a value's array."""
    if isinstance(value, Factor):
        return value.codes.shape
    return np.shape(value.values if isinstance(value, Logical | Dates) else value)


def take(value: Value, rows: Any) -> Value:
    """Some rows of a value. A scalar is left as it is."""
    if not shape(value):
        return value
    if isinstance(value, Factor):
        return replace(value, codes=value.codes[rows])
    if isinstance(value, Logical | Dates):
        return replace(value, values=value.values[rows])
    return value[rows]


def repeat(scalar: Value, length: int) -> Value:
    """A scalar for each of some rows."""
    if isinstance(scalar, Factor):
        return replace(scalar, codes=np.full(length, scalar.codes))
    if isinstance(scalar, Logical | Dates):
        return replace(scalar, values=np.full(length, scalar.values))
    return np.full(length, scalar)


def is_missing(value: Value) -> Bools:
    """Whether each row is missing."""
    if isinstance(value, Factor):
        return np.asarray(value.codes < 0)
    mask = np.isnan(value.values if isinstance(value, Logical | Dates) else value)
    return np.asarray(mask.any(axis=1) if mask.ndim == 2 else mask)


def logical(truth: Any, missing: Any = False) -> Logical:
    """A logical value from its truth and where it is missing."""
    return Logical(np.where(missing, np.nan, truth))


def level_numbers(factor: Factor) -> Floats:
    """The number that each level spells, or NaN."""
    # pandas 2 reads only the first 17 digits, zeros included: "000000000000000000123" is 0 to it.
    words = map(str.strip, factor.levels)
    return np.array([float(word) if _NUMBER.fullmatch(word) else np.nan for word in words])


def parse_numbers(factor: Factor) -> Floats:
    """Text as numbers. A cell that is no number is an error."""
    parsed = factor.lookup(level_numbers(factor), np.nan)
    words = np.isnan(parsed) & (factor.codes >= 0)
    if words.any():
        names = [factor.levels[code] for code in pd.unique(factor.codes[words])[:4]]
        raise BadRows(
            f"needs numbers, but has {listed(names, 3)} in {{rows}}. "
            "Correct those cells or make them missing.",
            words,
        )
    return parsed


def numbers(value: Value) -> Floats:
    """A value for arithmetic. As in R, logical values count as 0 and 1, and text does not count."""
    if isinstance(value, np.ndarray):
        return value.astype(float, copy=False)
    if isinstance(vector(value), Logical):
        return value.values
    if isinstance(value, Dates):
        raise Misuse(
            "dates stand where numbers are needed. Subtract two dates to get days, as in "
            "I(exit - entry), or use as.numeric() for days since 1970"
        )
    if value.is_text and value.codes.ndim:
        parse_numbers(value)
    kind = "text stands" if value.is_text else "a factor stands"
    remedy = "as.numeric(x)" if value.is_text else "as.numeric(as.character(x))"
    raise Misuse(f"{kind} where numbers are needed. If it spells numbers, write {remedy}")


def column(value: Value) -> Floats:
    """Numbers in one dimension."""
    return np.atleast_1d(numbers(vector(value)))


def number(value: Value, name: str) -> float:
    """An argument that is one number."""
    if isinstance(value, int | float):
        return float(value)
    if not isinstance(value, np.ndarray | Logical) or column(value).size != 1 or is_missing(value):
        raise Misuse(f"{name} must be one number")
    return float(column(value)[0])


def whole_number(value: Value, name: str, low: int, high: int) -> int:
    """An argument that is one whole number within limits."""
    given = number(value, name)
    if not (low <= given <= high and given.is_integer()):
        raise Misuse(f"{name} must be a whole number from {low} to {high:,}, not {given:g}")
    return int(given)


def flag(value: Value, name: str) -> bool:
    """An argument that is TRUE or FALSE."""
    if isinstance(value, Factor) or number(value, name) not in (0, 1):
        raise Misuse(f"{name} must be TRUE or FALSE")
    return number(value, name) == 1


def strings(value: Value, name: str) -> list[str]:
    """An argument that lists levels or labels."""
    factor = as_factor(value)
    if is_missing(factor).any():
        raise Misuse(f"{name} cannot have missing values")
    return [factor.levels[code] for code in factor.codes.ravel()]


def string(value: Value, name: str) -> str:
    """An argument that is one piece of text."""
    if isinstance(value, str):
        return value
    if shape(vector(value)) not in ((), (1,)):
        raise Misuse(f"{name} must be one value")
    return strings(value, name)[0]


def check_lengths(*values: Value) -> None:
    """Refuse to recycle anything but a scalar."""
    lengths = {shape(value)[0] for value in values if shape(value)} - {1}
    if len(lengths) > 1:
        raise Misuse(
            f"vectors of lengths {listed(sorted(lengths))} cannot be combined. "
            "To test for any of several values, use %in%"
        )
