"""Files outlive changes to the classes. tests/frozen/schemas.json has each version's fields."""

import copy
import json
import pickle
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path

import numpy as np
import pytest

import recsurv_sm as rs
from recsurv_sm.base import schema, storage
from recsurv_sm.base.errors import DataError
from recsurv_sm.base.kinds import HOMES
from recsurv_sm.base.schema import SCHEMAS, added, rebuild, removed, stored

RECORDED = json.loads((Path(__file__).parents[1] / "frozen" / "schemas.json").read_text())


def test_every_kind_can_be_found_from_its_name():
    for name in rs.__all__:
        getattr(rs, name)
    for module in HOMES.values():
        import_module(f"recsurv_sm.{module}")
    found = {kind: each.cls.__module__ for kind, each in SCHEMAS.items()}
    assert found == {kind: f"recsurv_sm.{home}" for kind, home in HOMES.items()}


def test_every_public_result_has_a_schema():
    results = [getattr(rs, name) for name in rs.__all__ if name.endswith("Results")]
    assert len(results) > 8
    assert [cls for cls in results if not issubclass(cls, storage.Storable)] == []
    assert [cls for cls in results if schema.schema_of(cls).cls is not cls] == []


def test_every_recorded_version_can_still_be_read():
    for label in RECORDED:
        kind, version = label.split("/")
        import_module(f"recsurv_sm.{HOMES[kind]}")
        assert SCHEMAS[kind].version >= int(version), label


@pytest.mark.parametrize("kind", HOMES)
def test_a_schema_changes_only_with_a_migration(kind):
    import_module(f"recsurv_sm.{HOMES[kind]}")
    label = f"{kind}/{SCHEMAS[kind].version}"
    assert label in RECORDED, "Record it: python tests/frozen/record_schemas.py"
    assert set(SCHEMAS[kind].fields) == set(RECORDED[label].split()), "Add a migration."


@dataclass(frozen=True)
class Old:
    value: object
    unused: int


@dataclass(frozen=True)
class New:
    estimate: object
    se: float
    cache: object = None


@dataclass(frozen=True)
class Whole(storage.Storable):
    part: object


@pytest.fixture
def declare(monkeypatch):
    """Makes the kind "part" the old class or the new one, as two releases would."""
    monkeypatch.setattr(schema, "SCHEMAS", dict(SCHEMAS))
    monkeypatch.setattr(storage, "SCHEMAS", schema.SCHEMAS)
    stored("whole", "part")(Whole)
    steps = [removed("unused"), added(se=0.5)]
    return {
        Old: lambda: stored("part", "value unused")(Old),
        New: lambda: stored("part", "value=estimate se", migrations=steps, not_stored="cache")(New),
    }


def test_an_old_file_or_pickle_opens_as_the_renamed_class(declare, tmp_path):
    declare[Old]()
    Whole(Old(2.0, 7)).save(tmp_path / "old.zip")
    pickled = pickle.dumps(Whole(Old(2.0, 7)))
    declare[New]()
    assert storage.load(tmp_path / "old.zip") == Whole(New(2.0, 0.5))
    assert pickle.loads(pickled) == Whole(New(2.0, 0.5))
    assert rebuild(New, {"value": 2.0, "unused": 7}) == New(2.0, 0.5)


def test_a_later_version_is_refused(declare, tmp_path):
    declare[New]()
    Whole(New(2.0, 0.1, "left out")).save(tmp_path / "new.zip")
    assert storage.load(tmp_path / "new.zip").part == New(2.0, 0.1)
    declare[Old]()
    with pytest.raises(DataError, match=r"'part/3'.*upgrade"):
        storage.load(tmp_path / "new.zip")


def test_a_part_pickled_by_its_attributes_is_migrated(declare):
    declare[New]()
    part = New.__new__(New)
    part.__setstate__({"value": 2.0, "unused": 7, "_cached": 1})
    assert part == New(2.0, 0.5)
    assert copy.copy(New(1.0, 0.1, "kept")) == New(1.0, 0.1, "kept")
    with pytest.raises(DataError, match="newer"):
        part.__setstate__((4, {"value": 2.0}, {}))


def test_a_field_cannot_be_forgotten(declare):
    with pytest.raises(TypeError, match=r"disagree about \['unused'\]"):
        stored("part", "value")(Old)


def test_only_a_pickle_holds_the_users_own_objects(declare, tmp_path):
    assert pickle.loads(pickle.dumps(Whole(len))).part is len
    with pytest.raises(TypeError, match="cannot be saved"):
        Whole(len).save(tmp_path / "fit.zip")


def test_a_seed_gives_the_same_children(declare, tmp_path):
    seed = np.random.SeedSequence().spawn(2)[1]
    seed.spawn(3)
    Whole(seed).save(tmp_path / "fit.zip")
    back = Whole.load(tmp_path / "fit.zip").part
    assert back.spawn(1)[0].generate_state(1) == seed.spawn(1)[0].generate_state(1)
