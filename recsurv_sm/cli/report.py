"""A command's result, in the format that was asked for."""

from __future__ import annotations

import argparse
import json
import math
from collections.abc import Collection, Mapping
from typing import TYPE_CHECKING, Any

from recsurv_sm import __version__
from recsurv_sm.cli import files, terminal
from recsurv_sm.cli.options import UsageError, output

if TYPE_CHECKING:
    import pandas as pd

    from recsurv_sm.results.render.summary import Summary

_FORMATS = {
    ".txt": "text",
    ".csv": "csv",
    ".json": "json",
    ".md": "markdown",
    ".tex": "latex",
    ".html": "html",
    ".htm": "html",
}
_TABLE_ONLY = (".tsv", ".xlsx", ".parquet")
_FILE_ONLY = (*_TABLE_ONLY, ".docx")


def add_options(parser: argparse.ArgumentParser) -> Any:
    """Add ``--format`` and ``--output``, and return their group for a command's own outputs."""
    group = parser.add_argument_group("output")
    group.add_argument(
        "--format",
        choices=list(dict.fromkeys(_FORMATS.values())),
        help="csv and json have every digit (default: as --output ends, or text)",
    )
    group.add_argument(
        "-o",
        "--output",
        type=output,
        metavar="FILE",
        help=f"write the result here: {', '.join([*_FORMATS, *_FILE_ONLY])}",
    )
    return group


def endings(args: argparse.Namespace) -> dict[str, Collection[str] | None]:
    """What `files.check` should allow of ``--output``."""
    if args.output is None:
        return {}
    ending = files.suffix(args.output)
    if args.format and ending in _FILE_ONLY:
        raise UsageError(f"A {ending} file cannot hold --format {args.format}. Leave --format out.")
    if not args.format and ending not in (*_FORMATS, *_FILE_ONLY):
        raise UsageError(
            f"The ending of --output {args.output} does not say its format. Give --format, or end "
            f"the name in {', '.join([*_FORMATS, *_FILE_ONLY])}."
        )
    return {"output": None if args.format else [ending]}


def write(
    args: argparse.Namespace, summary: Summary, table: pd.DataFrame, details: Mapping[str, Any]
) -> None:
    """Write the ``summary``; or the ``table`` as CSV; or the ``details`` as JSON."""
    ending = ".txt" if args.output is None else files.suffix(args.output)
    if ending == ".docx":
        summary.save(args.output)
        return
    form = args.format or _FORMATS.get(ending, "csv")
    if form == "csv":
        # A bare table has no room for them.
        for note in summary.notes:
            terminal.note(note)
    if ending in _TABLE_ONLY:
        files.write_table(table, args.output)
        return
    if form == "csv":
        from recsurv_sm.io.write import as_delimited

        text = as_delimited(table)
    elif form == "json":
        whole = {"title": summary.title, **details, "notes": summary.notes, "version": __version__}
        text = json.dumps(_plain(whole), indent=2, allow_nan=False) + "\n"
    else:
        text = getattr(summary, f"as_{form}")() + "\n"
    if form == "html":  # a fragment has nowhere to declare its encoding
        text = text.encode("ascii", "xmlcharrefreplace").decode()
    if args.output is None:
        terminal.show(text, None if form == "text" else "utf-8")
    else:
        files.write_text(text, args.output)


def _plain(item: Any) -> Any:
    """Data that strict JSON can hold: a table is a list of rows, and NaN or infinity is null."""
    import numpy as np
    import pandas as pd

    if isinstance(item, pd.DataFrame):
        item = item.to_dict("records")
    if isinstance(item, Mapping):
        return {str(key): _plain(value) for key, value in item.items()}
    if isinstance(item, list | tuple):
        return [_plain(value) for value in item]
    if isinstance(item, np.generic):
        item = item.item()
    if pd.isna(item) or (isinstance(item, float) and math.isinf(item)):
        return None
    return item if isinstance(item, int | float | str) else str(item)
