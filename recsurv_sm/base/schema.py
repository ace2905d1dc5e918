"""What is stored of a class: its kind, its fields by name, and the steps from older versions.

A file holds only these names, so a class, its module and its attributes are free to be renamed::

    @stored("cox_fit", "params cov infinite=is_infinite", migrations=[added(n_iter=0)])
    @dataclass(frozen=True)
    class CoxFit: ...
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeVar

from recsurv_sm.base.errors import DataError

State = dict[str, Any]
Migration = Callable[[State], State]
Stored = TypeVar("Stored")

SCHEMAS: dict[str, Schema] = {}
"""The kinds whose modules have been imported."""


@dataclasses.dataclass(frozen=True)
class Schema:
    """The stored form of a class. ``fields`` maps each stored name to its attribute."""

    kind: str
    cls: type
    fields: Mapping[str, str]
    migrations: Sequence[Migration] = ()
    not_stored: Sequence[str] = ()

    @property
    def version(self) -> int:
        """Versions count from 1, and each migration leads to the next."""
        return len(self.migrations) + 1

    def read_attributes(self, value: Any) -> State:
        """The stored fields of an object that has an attribute for each."""
        return {name: getattr(value, attribute) for name, attribute in self.fields.items()}

    def construct(self, cls: type[Stored], state: State) -> Stored:
        """An object whose constructor takes those attributes."""
        return cls(**{self.fields[name]: value for name, value in state.items()})

    def take_apart(self, value: Any) -> State:
        """An object's stored fields, which must be the declared ones."""
        if not hasattr(value, "to_state"):
            return self.read_attributes(value)
        state: State = value.to_state()
        # A user's subclass may add to its parent's state.
        if type(value) is self.cls and state.keys() != self.fields.keys():
            raise TypeError(
                f"{self.cls.__name__}.to_state gives {sorted(state)}, but its schema declares "
                f"{sorted(self.fields)}."
            )
        return state

    def migrate(self, state: State, version: int) -> State:
        """The fields of an older version as those of today's."""
        if version > self.version:
            raise DataError(f"This {self.kind} was stored by a newer recsurv-sm: upgrade it.")
        for step in self.migrations[version - 1 :]:
            state = step(dict(state))
        return state

    def restore(self, state: State, version: int, cls: type | None = None) -> Any:
        """The object whose fields were stored in that version. ``cls`` may be a subclass."""
        state = self.migrate(state, version)
        made: Any = cls or self.cls
        if hasattr(made, "from_state"):
            return made.from_state(state)
        return self.construct(made, state)


def stored(
    kind: str, fields: str, *, migrations: Sequence[Migration] = (), not_stored: str = ""
) -> Callable[[type[Stored]], type[Stored]]:
    """Declare how a class is saved. Its kind also needs a line in `kinds.HOMES`.

    Parameters
    ----------
    kind : str
        The class's name in files, which never changes.
    fields : str
        The stored names, between spaces. ``name=attribute`` is for an attribute of another name.
        Each is an attribute and an argument of the constructor, unless the class has ``to_state``
        and ``from_state``. A value is plain data, an array, a pandas object or a stored class.
    migrations : list of functions
        The first turns the fields of version 1 into those of version 2, and so on.
    not_stored : str
        Fields of a dataclass that a file leaves out, and that come back as their defaults.
    """
    attributes = {item.partition("=")[0]: item.rpartition("=")[2] for item in fields.split()}

    def declare(cls: type[Stored]) -> type[Stored]:
        schema = Schema(kind, cls, attributes, tuple(migrations), tuple(not_stored.split()))
        SCHEMAS[kind] = schema
        if dataclasses.is_dataclass(cls) and not _has_own_state(cls):
            _check_fields(schema)
            if "__setstate__" not in vars(cls):
                _pickle_by_name(schema)
        return cls

    return declare


def _has_own_state(cls: type) -> bool:
    return "to_state" in vars(cls)


def _check_fields(schema: Schema) -> None:
    declared = {*schema.fields.values(), *schema.not_stored}
    actual = {field.name for field in dataclasses.fields(schema.cls) if field.init}
    if declared != actual:
        raise TypeError(
            f"The dataclass {schema.cls.__name__} and its schema disagree about "
            f"{sorted(declared ^ actual)}. List each field in `stored`, with a migration if files "
            "of this kind have been released."
        )


def _pickle_by_name(schema: Schema) -> None:
    """Make a dataclass's own pickles use the stored names, and migrate the older ones."""

    def get_state(self: Any) -> tuple[int, State, State]:
        attributes = [field.name for field in dataclasses.fields(self) if field.init]
        others = [name for name in attributes if name not in schema.fields.values()]
        return schema.version, schema.read_attributes(self), {n: getattr(self, n) for n in others}

    def set_state(self: Any, pickled: State | tuple[int, State, State]) -> None:
        # Release 0.1 pickled the attributes, with any cached property among them.
        version, state, others = (1, pickled, {}) if isinstance(pickled, dict) else pickled
        state = schema.migrate(state, version)
        known = {schema.fields[name]: state[name] for name in state if name in schema.fields}
        type(self).__init__(self, **known, **others)

    schema.cls.__getstate__ = get_state  # type: ignore[attr-defined,assignment,method-assign]
    schema.cls.__setstate__ = set_state  # type: ignore[attr-defined]


def schema_of(cls: type) -> Schema | None:
    """The schema of a class, or of its nearest ancestor that has one."""
    by_class = {schema.cls: schema for schema in list(SCHEMAS.values())}
    return next((by_class[parent] for parent in cls.__mro__ if parent in by_class), None)


def rebuild(cls: type[Stored], value: Any) -> Stored:
    """A part that release 0.1 stored as a bare dict, as its class. Anything else is returned."""
    if not isinstance(value, dict):
        return value
    schema = schema_of(cls)
    if schema is None:
        raise TypeError(f"{cls.__name__} has no schema. Declare one with `stored`.")
    return schema.restore(value, 1)


def added(**defaults: Any) -> Migration:
    """The migration to a version with more fields, given their values in older files."""
    return lambda state: defaults | state


def removed(*names: str) -> Migration:
    """The migration to a version without these fields."""
    return lambda state: {name: value for name, value in state.items() if name not in names}
