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
  recsurv-sm prevalence registry.csv --index 2013-01-30 --years 10 complete \\
      --inc-formula "entrydate ~ sex" --trend --surv-formula "Surv(time, status) ~ age + sex" \\
      --dist piecewise --life-table life.csv --death-column eventdate --since-diagnosis 1 5 10
  recsurv-sm prevalence registry.xlsx --index 2013-01-30 --years 5 \\
      --incident-column entrydate --death-column eventdate --by sex --format csv"""

_OF_MODELS = (
    "method",
    "dist",
    "cure_time",
    "age_dead",
    "n_boot",
    "lost",
    "seed",
    "n_jobs",
    "progress",
)
_OPTIONS = (
    *("incident_column", "surv_formula", "death_column", "status_column", "age_column"),
    *("follow_up_end_date", "sex_column", "by", "age_bands", "interval", "proportion", "level"),
    *("id", "since_diagnosis", *_OF_MODELS),
)
_OF_PERIOD = ("registry_start_date", "registry_end_date", "dayfirst")
_OF_INCIDENCE = ("trend", "season")
_TABLES = ("estimates", "sensitivity", "since_diagnosis", "standardised")
_OTHER_FILES = ("life_table", "earlier_counts", "population_file")
_THOUSANDS = re.compile(r"[1-9]\d{0,2}([,.])\d{3}(\1\d{3})*")
_DISTRIBUTIONS = (
    "weibull exponential lognormal loglogistic gompertz gengamma spline piecewise exp lnorm llogis"
)


def age(text: str) -> float:
    """An age, or infinity for ``none``."""
    return math.inf if text.lower() == "none" else number(text)


def years(text: str) -> float:
    """A number of years, or infinity for ``complete``."""
    return math.inf if text.lower() in ("complete", "inf") else number(text)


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
    about = "the date of the estimate, which may be in the future; repeat for more"
    add("--index", **date, action="append", required=True, help=about)
    spans: dict[str, Any] = {"type": years, "metavar": "N", "required": True, **SEVERAL}
    add("--years", "--num-years-to-estimate", **spans, help="spans of years, or complete")

    add = parser.add_argument_group("the registry").add_argument
    add("--incident-column", **COLUMN, help="dates of entry (default: as in --inc-formula)")
    add("--death-column", **COLUMN, help="dates of death or last follow-up, to count the living")
    add("--status-column", **COLUMN, help="1 for a death (default: that of Surv(), or status)")
    add("--age-column", **COLUMN, help="age at entry, in years (default age)")
    add("--id", **COLUMN, help="identifies people, who then count once each")
    add("--registry-start-date", **date, help="(default: the first entry)")
    add("--registry-end-date", **date, help="(default: the last entry)")
    add("--follow-up-end-date", **date, help="deaths are recorded to here (default: the last date)")
    add("--lost", choices=["alive", "project"], help="cases lost to follow-up (default alive)")

    add = parser.add_argument_group("the models").add_argument
    add("--inc-formula", metavar="FORMULA", help='as "entrydate ~ 1" or "entrydate ~ sex + region"')
    add("--trend", **SWITCH, help="incidence changes by the same percentage each year")
    add("--given-trend", type=float, metavar="RATE", help="or by a known rate, as 0.02 for 2%%")
    add("--earlier-counts", metavar="FILE", help="the columns year and cases, before the registry")
    add("--season", **n, nargs="?", const=1, help="incidence has a season, of N harmonics or 1")
    add("--surv-formula", metavar="FORMULA", help='as "Surv(time, status) ~ age", in days')
    add("--dist", choices=_DISTRIBUTIONS.split(), help="of survival (default weibull)")
    add("--age-dead", type=age, metavar="AGE", help="no case outlives it; or none (default 100)")
    add(
        "--cure-time", type=number, metavar="DAYS", help="from then on, only the life table applies"
    )
    add(
        "--life-table",
        metavar="FILE",
        help="qx, mx or survival by age, sex and perhaps year. Without --cure-time, --dist is then "
        "for the excess hazard",
    )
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
    add("--population-file", metavar="FILE", help="or the columns of --by, age, and population")
    add("--since-diagnosis", **n, **SEVERAL, help="bands of years since diagnosis, from these")
    add(
        "--standard-population",
        **SEVERAL,
        metavar="NAME",
        help="for age-standardised rates: europe, world, or people by first age, as 0=6e4 50=4e4",
    )
    add("--proportion", **n, help="rates are per this many people (default 100000)")
    add("--n-boot", type=options.up_to(1_000_000), metavar="N", help="resamples (default 1000)")
    add(
        "--method",
        choices=["auto", "bootstrap", "influence"],
        help="of the intervals (default: influence values above 10,000 cases)",
    )
    add("--level", type=options.probability, help="of the intervals (default 0.95)")
    add(
        "--interval",
        choices=["expected", "realised"],
        help="for expected prevalence (the default), or for the number who happen to be alive",
    )
    options.add_running(group)

    add = report.add_options(parser).add_argument
    add("--table", choices=_TABLES, help="the one that CSV holds (default estimates)")
    add("--plot", metavar="FILE", help="draw prevalence against years: .png, .pdf or .svg")
    add("--plot-survival", metavar="FILE", help="draw Kaplan-Meier against the fitted curves")
    add("--plot-incidence", metavar="FILE", help="draw yearly against fitted incidence")
    add("--simulated", metavar="FILE", help="write every resample's cases, as .csv or .parquet")
    inputs.add_options(parser, _OTHER_FILES)


def run(args: argparse.Namespace) -> None:
    """Read the registry, estimate prevalence and write the result."""
    _check(args)
    plots = dict.fromkeys(["plot", "plot_survival", "plot_incidence"], files.FIGURES)
    endings = {**report.endings(args), **plots, "simulated": files.TABLES}
    files.check(args, endings, [args.file, *(getattr(args, name) for name in _OTHER_FILES)])
    notes = [] if args.surv_formula is None else options.choose_seed(args)
    data = _read(args)
    with terminal.compile_notice():
        index = args.index if len(args.index) > 1 else args.index[0]
        result = rs.prevalence(index, args.years, data, **_arguments(args, data))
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
        modelled = [*_OF_MODELS, *_OF_INCIDENCE, "plot_survival", "plot_incidence", "simulated"]
        modelled += ["given_trend", "earlier_counts", "life_table"]
        options.refuse(args, modelled, "without --surv-formula: cases are only counted.")
    if args.trend:
        options.refuse(args, ["given_trend"], "with --trend, which fits one.")
    if args.given_trend is not None and abs(args.given_trend) >= 0.5:
        raise UsageError("--given-trend is a share: write 0.02 for a rise of 2% a year.")
    if args.population_size is not None:
        options.refuse(args, ["population_file"], "with --population-size.")
    elif args.population_file is None:
        options.refuse(args, ["proportion", "standard_population"], "without --population-size.")
    if args.table not in (None, "estimates"):
        needed = {"sensitivity": "surv_formula", "standardised": "standard_population"}
        if getattr(args, option := needed.get(args.table, args.table)) is None:
            raise UsageError(f"--table {args.table} needs {options.flag(option)}.")
    for needed_option, names in {
        "death_column": ["status_column", "follow_up_end_date", "lost"],
        "surv_formula": ["sex_column"],
        **{name: inputs.own_options(name) for name in _OTHER_FILES},
    }.items():
        if getattr(args, needed_option) is None:
            options.refuse(args, names, f"without {options.flag(needed_option)}.")


def _sex_column(args: argparse.Namespace) -> str | None:
    return None if str(args.sex_column).lower() == "none" else args.sex_column


def _has_age_bands(args: argparse.Namespace) -> bool:
    return args.age_bands is not None or args.standard_population is not None


def _read(args: argparse.Namespace) -> pd.DataFrame:
    from recsurv_sm.registry.incidence.fitting import parse_incidence_formula

    wanted = Wanted()
    wanted.add([args.incident_column, args.death_column], "dates")
    wanted.add([args.status_column], "status")
    if args.inc_formula is not None:
        entry, stratifiers = parse_incidence_formula(args.inc_formula)
        wanted.add([entry], "dates")
        wanted.add(stratifiers)
    wanted.add([args.id], "text")
    wanted.add([args.age_column, _sex_column(args), *(args.by or ())])
    if args.surv_formula is not None:
        wanted.add_formula(args.surv_formula)
    elif args.status_column is None:
        wanted.add_optional("status", "status")
    if args.age_column is None and (args.surv_formula or _has_age_bands(args)):
        wanted.add_optional("age")
    if args.sex_column is None and args.surv_formula is not None:
        wanted.add_optional("sex")
    return inputs.read(args.file, wanted, args, tell_rows_apart=True)


def _arguments(args: argparse.Namespace, data: pd.DataFrame) -> dict[str, Any]:
    from recsurv_sm.formula import DOCUMENTED_ONLY, in_backticks

    period = options.given(args, _OF_PERIOD)
    chosen = {**options.given(args, _OPTIONS), **period, "env": DOCUMENTED_ONLY}
    shape = options.given(args, _OF_INCIDENCE)
    if args.given_trend is not None:
        shape["trend"] = args.given_trend
    if args.earlier_counts is not None:
        shape["earlier_counts"] = _read_numbers(args, "earlier_counts", ["year"], "cases")
    if shape:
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
        chosen["population_size"] = _population(args, data, args.population_size)
    if args.population_file is not None:
        keys = [*(args.by or ()), *["age"] * _has_age_bands(args)]
        if not keys:
            raise UsageError("--population-file is by group: give --by or --age-bands.")
        sizes = _read_numbers(args, "population_file", keys, "population")
        groups = sizes.index.to_frame().astype(str).agg(",".join, axis=1)
        chosen["population_size"] = _population(args, data, list(zip(groups, sizes, strict=True)))
    if args.standard_population is not None:
        chosen["standard_population"] = _standard(args.standard_population)
    return chosen


def _read_numbers(args: argparse.Namespace, option: str, keys: list[str], column: str) -> pd.Series:
    """One column of an option's file, by the values of some others."""
    wanted = Wanted()
    wanted.add(keys)
    wanted.add([column], "numeric")
    return inputs.read(getattr(args, option), wanted, args, option).set_index(keys)[column]


def _standard(words: list[str]) -> str | dict[str, float]:
    if len(words) == 1 and "=" not in words[0]:
        return words[0].lower()
    try:
        return dict(map(size, words))
    except (ValueError, argparse.ArgumentTypeError):
        raise UsageError(
            "--standard-population is europe, world, or AGE=NUMBER for each band of age."
        ) from None


def _population(
    args: argparse.Namespace, data: pd.DataFrame, given: list[tuple[str, float]]
) -> Any:
    """One number, or a number for each group under the labels that the data have."""
    from recsurv_sm.io.columns.cells import fold

    sizes = dict(given)
    if len(sizes) < len(given) or ("" in sizes and len(sizes) > 1):
        raise UsageError("--population-size is one number, or GROUP=NUMBER once for each group.")
    if "" in sizes:
        return sizes[""]
    labels = [{fold(v): v for v in data[name].dropna().unique()} for name in args.by or ()]
    labels += [{}] * _has_age_bands(args)
    by_group = {}
    for group, people in sizes.items():
        parts = [part.strip() for part in group.split(",")] if len(labels) > 1 else [group]
        if len(parts) != len(labels):
            raise UsageError(
                f"--population-size {group}=... must have one value for each --by, and then one "
                "for --age-bands if it is given, with commas between."
            )
        key = tuple(known.get(fold(part), part) for known, part in zip(labels, parts, strict=True))
        if _has_age_bands(args) and parts[-1].isdigit():  # A band's first age.
            key = (*key[:-1], int(parts[-1]))
        by_group[key if len(key) > 1 else key[0]] = people
    return by_group


def _flat(table: pd.DataFrame) -> pd.DataFrame:
    """With its labels as columns, dates as days, and a word for complete prevalence."""
    table = table.reset_index()
    if "index" in table:
        table["index"] = table["index"].dt.date
    if math.inf in set(table.get("years", ())):
        spans = ["complete" if span == math.inf else f"{span:g}" for span in table["years"]]
        table["years"] = spans
    return table


def _write(args: argparse.Namespace, result: Any) -> None:
    import pandas as pd

    found = {name: getattr(result, name) for name in (*_TABLES, "by_group")}
    tables = {name: _flat(table) for name, table in found.items() if table is not None}
    table = tables[args.table or "estimates"]
    if args.table in (None, "estimates") and (groups := tables.get("by_group")) is not None:
        # The totals come first, with blanks for their group.
        labels = [name for name in groups.columns if name not in table.columns]
        as_written = groups.astype(dict.fromkeys(labels, object))
        table = pd.concat([table, as_written])[[*dict.fromkeys([*groups.columns, *table.columns])]]
    several = len(args.index) > 1
    index = [day.date() for day in result.index] if several else result.index.date()
    details = {"index": index, "level": args.level or 0.95, **tables}
    for name in ("counted", "completeness", "pvalue", "method", "n_boot", "n_failed"):
        value = getattr(result, name)
        details[name] = value.tolist() if isinstance(value, pd.Series) else value
    report.write(args, result.summary(), table, details | options.given(args, ["seed"]))
    if args.plot is not None:
        files.write_figure(result.plot, args.plot)
    if args.plot_survival is not None:
        files.write_figure(result.plot_survival, args.plot_survival)
    if args.plot_incidence is not None:
        files.write_figure(result.inc_model.plot, args.plot_incidence)
    if args.simulated is not None:
        files.write_table(result.simulated, args.simulated)
