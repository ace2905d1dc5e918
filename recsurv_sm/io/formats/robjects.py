"""The objects in an R file, as rdata's parser finds them.

Each is converted only when it is asked for, since a data frame's attributes and its neighbours
can be functions, models and pointers, which have no counterpart in Python.
"""

from __future__ import annotations

import codecs
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from recsurv_sm.base.errors import DataError, import_extra, warn
from recsurv_sm.io.damage import damage_reported, damaged
from recsurv_sm.io.formats.decoding import decode, from_code_page
from recsurv_sm.io.options import check_size, option

KIND = "an R file"

_LATIN1, _UTF8 = 1 << 2, 1 << 3
_NUMBERS = ("LGL", "INT", "REAL", "CPLX")
_SAVE_ALONE = "In R, save the data frame alone, with saveRDS() or write.csv()."


class Decoder:
    """Decodes a file's strings. R marks some with their encoding; the rest are the writer's."""

    def __init__(self, stated: str | None, native: str | None) -> None:
        self._stated = stated
        self._native = native if _is_code_page(native) else None
        self._has_warned = False

    def __call__(self, char: Any) -> str | None:
        raw = char.value
        if char.info.type.name != "CHAR":
            raise damaged(KIND, "a string is not one")
        if raw is None or raw.isascii():
            return None if raw is None else raw.decode()
        if char.info.gp & _LATIN1:  # which R, too, takes to mean Windows-1252
            return from_code_page(raw)
        if self._stated and not char.info.gp & _UTF8:
            return decode(raw, self._stated)
        try:
            return raw.decode("utf-8" if char.info.gp & _UTF8 else self._native or "utf-8")
        except UnicodeDecodeError:
            return decode(raw, self._stated) if self._stated else self._as_western(raw)

    def _as_western(self, raw: bytes) -> str:
        text = from_code_page(raw)
        if not self._has_warned:
            self._has_warned = True
            warn(
                f"Some text is not UTF-8, so Windows-1252 was assumed, as in {text[:60]!r}. If "
                f"that looks wrong, name the code page, as in {option('encoding', 'cp1250')}."
            )
        return text


def _is_code_page(name: str | None) -> bool:
    """Whether an encoding is one that says what bytes beyond ASCII mean."""
    try:
        return name is not None and codecs.lookup(name).name != "ascii"
    except (LookupError, ValueError):
        return False


@dataclass(frozen=True)
class RObject:
    """A vector, a list or anything else, with its attributes."""

    node: Any
    decoder: Decoder

    @property
    def type(self) -> str:
        """R's name for how it is stored, such as ``INT``, ``STR`` or ``VEC``."""
        return self._contents().info.type.name

    def attribute(self, name: str) -> RObject | None:
        """An attribute, if the object has it."""
        is_compact = self.node.info.type.name == "ALTREP"
        attributes = self.node.value[2] if is_compact else self.node.attributes
        return dict(self._child(attributes).pairs()).get(name) if attributes else None

    def values_of(self, attribute: str) -> list[Any]:
        """The values of an attribute; none if the object lacks it."""
        found = self.attribute(attribute)
        return [] if found is None else found.vector().tolist()

    def is_a(self, name: str) -> bool:
        """Whether the object inherits from a class."""
        return name in self.values_of("class")

    def pairs(self) -> Iterator[tuple[str, RObject]]:
        """The names and items of a pairlist: attributes, or the objects in a workspace."""
        pair = self.node
        while pair.info.type.name == "LIST":
            yield self._symbol(pair.tag), self._child(pair.value[0])
            pair = pair.value[1]

    def items(self) -> list[tuple[str, RObject]]:
        """The names and items of a list. An item without a name has an empty one."""
        if self.type != "VEC":
            return []
        children = [self._child(node) for node in self._contents().value]
        names = self.values_of("names") or [""] * len(children)
        if len(names) != len(children):
            raise damaged(KIND, "a list and its names differ in length")
        return [
            (name if isinstance(name, str) else "", child)
            for name, child in zip(names, children, strict=True)
        ]

    def vector(self) -> pd.Series:
        """The numbers, truth values or strings of a vector; empty for any other object."""
        node = self._contents()
        if self.type == "ALTREP":
            return self._expanded(node)
        if self.type == "STR":
            return pd.Series([self.decoder(char) for char in node.value], dtype=object)
        if self.type not in _NUMBERS:
            return pd.Series([], dtype=object)
        values = np.asarray(node.value)
        column = pd.Series(values.astype(values.dtype.newbyteorder("=")))
        if not np.ma.is_masked(node.value):
            return column
        return column.astype(object if self.type == "LGL" else float).mask(node.value.mask)

    def _child(self, node: Any) -> RObject:
        return RObject(node.referenced_object or node, self.decoder)

    def _symbol(self, node: Any) -> str:
        symbol = node and (node.referenced_object or node)
        if symbol is None or symbol.info.type.name != "SYM":
            return ""
        return self.decoder(symbol.value) or ""

    def _compact_form(self, node: Any) -> str:
        return self._symbol(node.value[0].value[0]) if node.value[0].value else ""

    def _first_of_state(self, node: Any) -> RObject:
        state = self._child(node.value[1])
        parts = [item for _, item in (*state.pairs(), *state.items())]
        if not parts:
            raise damaged(KIND, "a vector has no values")
        return parts[0]

    def _contents(self) -> Any:
        """The node with the values, which R may have wrapped to note that they are sorted."""
        node = self.node
        if node.info.type.name == "ALTREP" and self._compact_form(node).startswith("wrap_"):
            return self._first_of_state(node)._contents()
        return node

    def _expanded(self, node: Any) -> pd.Series:
        """A vector that R stores as a recipe: ``1:n``, or ``as.character()`` of numbers."""
        form = self._compact_form(node)
        if form == "deferred_string":
            numbers = self._first_of_state(node).vector()
            return numbers.astype(object).map(lambda x: f"{x:.15g}", na_action="ignore")
        if form not in ("compact_intseq", "compact_realseq"):
            raise DataError(
                f"A vector is stored in a form of R's that is not read ({form!r}). In R, save "
                "the file with version = 2."
            )
        recipe = self._child(node.value[1]).vector()
        if len(recipe) != 3 or recipe.dtype.kind not in "if" or not np.isfinite(recipe).all():
            raise damaged(KIND, "a sequence has no length")
        length, start, step = recipe
        check_size(int(length), 1)
        return pd.Series(start + step * np.arange(int(length)))


def parse(data: bytes, encoding: str | None) -> RObject:
    """The object in an .rds file, or the pairlist of those in an .RData file."""
    rdata = import_extra("rdata", "r", "Reading an R file")
    extension = ".rda" if data.startswith(b"RD") else ".rds"
    with damage_reported(KIND):
        try:
            parsed = rdata.parser.parse_data(data, expand_altrep=False, extension=extension)
        except NotImplementedError as error:
            raise DataError(
                f"The file holds something that rdata cannot read ({error}). {_SAVE_ALONE}"
            ) from error
        except RecursionError:
            raise DataError(f"The file holds too many objects to read. {_SAVE_ALONE}") from None
    return RObject(parsed.object, Decoder(encoding, parsed.extra.encoding))
