"""``recsurv-sm prevalence``."""

from __future__ import annotations

import argparse
import math
import re
from pathlib import Path
from typing import TYPE_CHECKING, Any

import recsurv_sm as rs
from recsurv_sm.cli import files, inputs, options, report, terminal
from recsurv_sm.cli.needed_columns import Wanted
from recsurv_sm.cli.options import COLUMN, COLUMNS, SEVERAL, SWITCH, UsageError, number

if TYPE_CHECKING:
    import pandas as pd

DESCRIPTION = """\
Estimate prevalence from a disease registry.

How many people diagnosed in the last n years are alive on a date? The cases that the registry saw
are counted, and the rest are estimated from models of incidence and survival."""
USAGE = "FILE --index DATE --years N [N ...] --inc-formula FORMULA [options]"
EXAMPLES = """\
examples:
  recsurv-sm prevalence registry.csv --index 2013-01-30 --years 5 10 20 \\
      --inc-formula "entrydate ~ sex" --surv-formula "Surv(time, status) ~ age + sex" \\
      --death-column eventdate --population-size 1e6 --seed 1 --plot prevalence.png
  recsurv-sm prevalence registry.xlsx --index 2013-01-30 --years 5 \\
      --incident-column entrydate --death-column eventdate --by sex --format csv"""

_OF_MODELS = ("dist", "cure_time", "age_dead", "n_boot", "lost", "seed", "n_jobs", "progress")
_OPTIONS = (
    *("incident_column", "surv_formula", "death_column", "status_column", "age_column"),
    *("follow_up_end_date", "sex_column", "by", "age_bands", "interval", "proportion", "level"),
    *_OF_MODELS,
)
_OF_PERIOD = ("registry_start_date", "registry_end_date", "dayfirst")
_OF_INCIDENCE = ("trend", "season")
_THOUSANDS = re.compile(r"[1-9]\d{0,2}([,.])\d{3}(\1\d{3})*")
_DISTRIBUTIONS = (
    "weibull exponential lognormal loglogistic gompertz gengamma spline exp lnorm llogis"
)


def age(text: str) -> float:
    """An age, or infinity for ``none``."""
    return math.inf if text.lower() == "none" else number(text)


def size(text: str) -> tuple[str, float]:
    """The group, if any, and the number in ``F=5e5``."""
    group, _, people = text.rpartition("=")
    if marked := _THOUSANDS.fullmatch(people):
        if marked[2] is None:
            raise argparse.ArgumentTypeError(
                f"{marked[1]!r} in {people} could mark decimals or thousands. Write the number "
                "of people without it"
            )
        people = people.replace(marked[1], "")
    return group, number(people)


def add_options(parser: argparse.ArgumentParser) -> None:
    """Add this command's options."""
    date: dict[str, Any] = {"metavar": "DATE"}
    n: dict[str, Any] = {"type": number, "metavar": "N"}
    add = parser.add_argument
    add("file", metavar="FILE", help="the registry, with a row for each case")
    add("--index", **date, required=True, help="the date of the estimate; it may be in the future")
    add("--years", "--num-years-to-estimate", **n, **SEVERAL, required=True, help="spans of years")

    add = parser.add_argument_group("the registry").add_argument
    add("--incident-column", **COLUMN, help="dates of entry (default: as in --inc-formula)")
    add("--death-column", **COLUMN, help="dates of death or last follow-up, to count the living")
    add("--status-column", **COLUMN, help="1 for a death (default: that of Surv(), or status)")
    add("--age-column", **COLUMN, help="age at entry, in years (default age)")
    add("--registry-start-date", **date, help="(default: the first entry)")
    add("--registry-end-date", **date, help="(default: the last entry)")
    add("--follow-up-end-date", **date, help="deaths are recorded to here (default: the last date)")
    add("--lost", choices=["alive", "project"], help="cases lost to follow-up (default alive)")

    add = parser.add_argument_group("the models").add_argument
    add("--inc-formula", metavar="FORMULA", help='as "entrydate ~ 1" or "entrydate ~ sex + region"')
    add("--trend", **SWITCH, help="incidence changes by the same percentage each year")
    add("--season", **n, nargs="?", const=1, help="incidence has a season, of N harmonics or 1")
    add("--surv-formula", metavar="FORMULA", help='as "Surv(time, status) ~ age", in days')
    add("--dist", choices=_DISTRIBUTIONS.split(), help="of survival (default weibull)")
    add("--age-dead", type=age, metavar="AGE", help="no case outlives it; or none (default 100)")
    add("--cure-time", type=number, metavar="DAYS", help="from then on, the life table applies")
    add("--life-table", metavar="FILE", help="qx, mx or survival by age and sex (default: the UK)")
    add("--sex-column", **COLUMN, help="sexes for the life table, or none (default sex)")

    group = parser.add_argument_group("the estimates")
    add = group.add_argument
    add("--by", **COLUMNS, help="give prevalence by this column too; repeat for more")
    add("--age-bands", **n, **SEVERAL, help="and by age on the index date, from these ages")
    add(
        "--population-size",
        type=size,
        **SEVERAL,
        metavar="N",
        help="adds rates; or for each group, as F=5e5 M=4.8e5 or F,North=2e5 ...",
    )
    add("--proportion", **n, help="rates are per this many people (default 100000)")
    add("--n-boot", type=options.up_to(1_000_000), metavar="N", help="resamples (default 1000)")
    add("--level", type=options.probability, help="of the intervals (default 0.95)")
    add(
        "--interval",
        choices=["expected", "realised"],
        help="for expected prevalence (the default), or for the number who happen to be alive",
    )
    options.add_running(group)

    add = report.add_options(parser).add_argument
    add("--plot", metavar="FILE", help="draw prevalence against years: .png, .pdf or .svg")
    add("--plot-survival", metavar="FILE", help="draw Kaplan-Meier against the fitted curves")
    add("--plot-incidence", metavar="FILE", help="draw yearly against fitted incidence")
    add("--simulated", metavar="FILE", help="write every resample's cases, as .csv or .parquet")
    inputs.add_options(parser, ["life_table"])


def run(args: argparse.Namespace) -> None:
    """Read the registry, estimate prevalence and write the result."""
    _check(args)
    plots = dict.fromkeys(["plot", "plot_survival", "plot_incidence"], files.FIGURES)
    endings = {**report.endings(args), **plots, "simulated": files.TABLES}
    files.check(args, endings, [args.file, args.life_table])
    notes = [] if args.surv_formula is None else options.choose_seed(args)
    data = _read(args)
    with terminal.compile_notice():
        result = rs.prevalence(args.index, args.years, data, **_arguments(args, data))
    for note in notes:
        terminal.note(note)
    _write(args, result)


def _check(args: argparse.Namespace) -> None:
    if args.inc_formula is None and args.incident_column is None:
        raise UsageError(
            'Name the dates of entry, with --incident-column or --inc-formula "entrydate ~ 1".'
        )
    if args.surv_formula is None:
        if args.death_column is None:
            raise UsageError(
                "Give --death-column to count cases, --surv-formula to model them, or both."
            )
        modelled = (*_OF_MODELS, *_OF_INCIDENCE, "plot_survival", "plot_incidence", "simulated")
        options.refuse(args, modelled, "without --surv-formula: cases are only counted.")
    for needed, names in {
        "death_column": ["status_column", "follow_up_end_date", "lost"],
        "cure_time": ["life_table", "sex_column"],
        "life_table": inputs.own_options("life_table"),
        "population_size": ["proportion"],
    }.items():
        if getattr(args, needed) is None:
            options.refuse(args, names, f"without {options.flag(needed)}.")


def _sex_column(args: argparse.Namespace) -> str | None:
    return None if str(args.sex_column).lower() == "none" else args.sex_column


def _read(args: argparse.Namespace) -> pd.DataFrame:
    from recsurv_sm.registry.incidence.model import parse_incidence_formula

    wanted = Wanted()
    wanted.add([args.incident_column, args.death_column], "dates")
    wanted.add([args.status_column], "status")
    if args.inc_formula is not None:
        entry, stratifiers = parse_incidence_formula(args.inc_formula)
        wanted.add([entry], "dates")
        wanted.add(stratifiers)
    wanted.add([args.age_column, _sex_column(args), *(args.by or ())])
    if args.surv_formula is not None:
        wanted.add_formula(args.surv_formula)
    elif args.status_column is None:
        wanted.add_optional("status", "status")
    if args.age_column is None and (args.surv_formula or args.age_bands):
        wanted.add_optional("age")
    if args.sex_column is None and args.cure_time is not None:
        wanted.add_optional("sex")
    return inputs.read(args.file, wanted, args, tell_rows_apart=True)


def _arguments(args: argparse.Namespace, data: pd.DataFrame) -> dict[str, Any]:
    from recsurv_sm.formula import DOCUMENTED_ONLY, in_backticks

    period = options.given(args, _OF_PERIOD)
    chosen = {**options.given(args, _OPTIONS), **period, "env": DOCUMENTED_ONLY}
    if shape := options.given(args, _OF_INCIDENCE):
        formula = args.inc_formula or f"{in_backticks(args.incident_column)} ~ 1"
        chosen["inc_model"] = rs.fit_incidence(formula, data, **shape, **period)
    else:
        chosen["inc_formula"] = args.inc_formula
    if args.age_dead == math.inf:
        chosen["age_dead"] = None
    if args.sex_column is not None:
        chosen["sex_column"] = _sex_column(args)
    if args.life_table is not None:
        table = inputs.read(args.life_table, Wanted("keep"), args, "life_table")
        chosen["life_table"] = rs.LifeTable.from_frame(table, name=Path(args.life_table).name)
    if args.population_size is not None:
        chosen["population_size"] = _population(args, data)
    return chosen


def _population(args: argparse.Namespace, data: pd.DataFrame) -> Any:
    """One number, or a number for each group under the labels that the data have."""
    from recsurv_sm.io.columns.cells import fold

    sizes = dict(args.population_size)
    if len(sizes) < len(args.population_size) or ("" in sizes and len(sizes) > 1):
        raise UsageError("--population-size is one number, or GROUP=NUMBER once for each group.")
    if "" in sizes:
        return sizes[""]
    labels = [{fold(v): v for v in data[name].dropna().unique()} for name in args.by or ()]
    labels += [{}] * (args.age_bands is not None)
    by_group = {}
    for group, people in sizes.items():
        parts = [part.strip() for part in group.split(",")] if len(labels) > 1 else [group]
        if len(parts) != len(labels):
            raise UsageError(
                f"--population-size {group}=... must have one value for each --by, and then one "
                "for --age-bands if it is given, with commas between."
            )
        key = tuple(known.get(fold(part), part) for known, part in zip(labels, parts, strict=True))
        by_group[key if len(key) > 1 else key[0]] = people
    return by_group


def _write(args: argparse.Namespace, result: Any) -> None:
    import pandas as pd

    table = result.estimates.reset_index()
    details = {"index": result.index.date(), "level": args.level or 0.95, "estimates": table}
    if result.by_group is not None:
        groups = details["by_group"] = result.by_group.reset_index()
        # The totals come first, with blanks for their group.
        as_written = groups.astype(dict.fromkeys(result.by_group.index.names[1:], object))
        table = pd.concat([table, as_written])[groups.columns]
    details |= {name: getattr(result, name) for name in ("counted", "pvalue", "n_boot", "n_failed")}
    report.write(args, result.summary(), table, details | options.given(args, ["seed"]))
    if args.plot is not None:
        files.write_figure(result.plot, args.plot)
    if args.plot_survival is not None:
        files.write_figure(result.plot_survival, args.plot_survival)
    if args.plot_incidence is not None:
        files.write_figure(result.inc_model.plot, args.plot_incidence)
    if args.simulated is not None:
        files.write_table(result.simulated, args.simulated)
