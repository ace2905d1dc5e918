"""``recsurv-sm episodes``."""

from __future__ import annotations

import argparse
from typing import TYPE_CHECKING, Any

import recsurv_sm as rs
from recsurv_sm.cli import files, inputs, options, terminal
from recsurv_sm.cli.needed_columns import Wanted
from recsurv_sm.cli.options import COLUMN, SWITCH, UsageError

if TYPE_CHECKING:
    import pandas as pd

DESCRIPTION = """\
Build (start, stop] rows from a file of subjects and a file of episodes.

Times are all dates or all numbers. A subject is not at risk during an episode. What became of
each row is counted on standard error."""
USAGE = "SUBJECTS EPISODES [--entry COLUMN] [--exit COLUMN] [--study-end DATE] [options]"
EXAMPLES = """\
examples:
  recsurv-sm episodes staff.xlsx leaves.csv --id worker --entry hired --exit left \\
      --onset from --end to --study-start 2020-01-01 --study-end 2022-12-31 -o rows.csv
  recsurv-sm episodes book.xlsx book.xlsx --subjects-sheet Staff --episodes-sheet Leaves \\
      --entry hired --exit left -o rows.parquet

then:
  recsurv-sm fit rows.csv "Surv(start, stop, status) ~ sex" --id worker --old-ind prior_time"""

_TABLES = ("subjects", "episodes", "changes")
_OPTIONS = (
    *("id", "onset", "end", "entry", "exit", "risk_start", "death", "study_start", "study_end"),
    *("change_date", "complete_history", "complete_from", "washout", "missing_end"),
    *("count_entry_day", "unit", "dayfirst"),
)


def add_options(parser: argparse.ArgumentParser) -> None:
    """Add this command's options."""
    date: dict[str, Any] = {"metavar": "DATE"}
    add = parser.add_argument
    add("subjects", metavar="SUBJECTS", help="a row for each subject, and for each return")
    add("episodes", metavar="EPISODES", help="a row for each episode")
    add("--id", **COLUMN, default="id", help="identifies the subject in every file (default id)")

    add = parser.add_argument_group("subjects and the study").add_argument
    add("--entry", **COLUMN, help="when each subject's observation begins")
    add("--exit", **COLUMN, help="when it ends; a blank means --study-end")
    add("--risk-start", **COLUMN, help="when risk began (default: --entry)")
    add("--death", **COLUMN, help="the date of death, if any; the result gains a column death")
    add("--study-start", **date, help="the beginning of the study")
    add("--study-end", **date, help="the end of the study")
    add("--count-entry-day", **SWITCH, help="the day of entry is at risk, as day 1")
    add("--unit", choices=["days", "weeks", "months", "years"], help="of the result (default days)")
    add("--changes", metavar="FILE", help="covariates that change: the id, a date and new values")
    add("--change-date", **COLUMN, help="the date in that file (default date)")

    add = parser.add_argument_group("episodes").add_argument
    add("--onset", **COLUMN, default="onset", help="each episode's beginning (default onset)")
    add("--end", **COLUMN, help="its last day (default: episodes take no time)")
    add(
        "--missing-end",
        choices=["ongoing", "onset"],
        help="an episode with a blank end lasts until exit (the default), or takes no time",
    )
    add("--washout", type=options.number, metavar="DAYS", help="time not at risk after an episode")
    add(
        "--complete-history",
        **COLUMN,
        nargs="?",
        const=True,
        help="every episode before entry is on file: for all, or as a yes/no column says",
    )
    add("--complete-from", **date, help="the same, for subjects whose risk began then or later")

    add = parser.add_argument_group("output").add_argument
    add(
        "-o",
        "--output",
        type=options.output,
        metavar="FILE",
        help=".csv, .tsv, .xlsx or .parquet (default: CSV on standard output)",
    )
    add("--report", metavar="FILE", help="write what became of each row given, as such a table")
    inputs.add_options(parser, _TABLES, main_file=False)


def run(args: argparse.Namespace) -> None:
    """Read the tables, build the rows and write them."""
    if args.changes is None:
        options.refuse(args, ["change_date", *inputs.own_options("changes")], "without --changes.")
    if args.end is None:
        options.refuse(args, ["missing_end"], "without --end.")
    if args.exit is None and args.study_end is None:
        raise UsageError("Say when follow-up ends: give --exit, --study-end or both.")
    paths = [args.subjects, args.episodes, args.changes]
    files.check(args, {"output": files.TABLES, "report": files.TABLES}, paths)
    chosen = options.given(args, _OPTIONS)
    rows, report = rs.make_episodes(**_read(args), **chosen, return_report=True)
    terminal.say(f"{report}\nMade {len(rows):,} rows with {rows['status'].sum():,} events.")
    files.write_data(rows, args.output)
    if args.report is not None:
        import pandas as pd

        outcomes = {table: getattr(report, table).astype(str) for table in _TABLES}
        listed = pd.concat({k: v for k, v in outcomes.items() if len(v)}, names=["table", "row"])
        files.write_table(listed.reset_index(), args.report)


def _read(args: argparse.Namespace) -> dict[str, pd.DataFrame]:
    from recsurv_sm.io.columns.raw_table import matching

    complete = None if args.complete_history is True else args.complete_history
    needs = {
        "subjects": (
            Wanted("keep"),
            [args.entry, args.exit, args.risk_start, args.death, complete],
        ),
        "episodes": (Wanted("drop"), [args.onset, args.end]),
        "changes": (Wanted("check"), [args.change_date or "date"]),
    }
    tables = {}
    for table, path in options.given(args, _TABLES).items():
        wanted, names = needs[table]
        wanted.add([args.id], "id")
        wanted.add(names)
        tables[table] = inputs.read(path, wanted, args, table)
    for role, names in options.given(args, list(inputs.ROLES)).items():
        for name in names:
            if not any(name in frame for frame in tables.values()):
                raise UsageError(f"--{role} names {name!r}, and no file has such a column.")
    if "changes" in tables:
        # Otherwise Shift in one file and shift in the other would be two covariates.
        headers, (wanted, _) = list(tables["subjects"]), needs["changes"]
        same = {
            name: headers[found[0]]
            for name in tables["changes"]
            if name not in wanted.roles and (found := matching(name, headers))
        }
        tables["changes"] = tables["changes"].rename(columns=same)
    return tables
