"""Adds each new kind of stored class, and each new version of one, to schemas.json.

    python tests/frozen/record_schemas.py

It never changes a version that is recorded: files of that version may be in users' hands.
"""

import json
from importlib import import_module
from pathlib import Path

from recsurv_sm.base.kinds import HOMES
from recsurv_sm.base.schema import SCHEMAS

if __name__ == "__main__":
    path = Path(__file__).with_name("schemas.json")
    recorded = json.loads(path.read_text())
    for kind, home in HOMES.items():
        import_module(f"recsurv_sm.{home}")
        recorded.setdefault(f"{kind}/{SCHEMAS[kind].version}", " ".join(SCHEMAS[kind].fields))
    path.write_text(json.dumps(recorded, indent=0, sort_keys=True) + "\n")
