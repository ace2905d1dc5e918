"""``recsurv-sm study``."""

from __future__ import annotations

import argparse
import math
import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import recsurv_sm as rs
from recsurv_sm.cli import files, options, report, terminal
from recsurv_sm.cli.options import ON_OR_OFF, SEVERAL, SWITCH, number

DESCRIPTION = """\
Compare methods on simulated cohorts.

Each method is fitted to many cohorts at every combination of the settings, and judged by its bias,
its coverage and the length of its intervals."""
USAGE = "POPULATION [POPULATION ...] [options]"
EXAMPLES = """\
examples:
  recsurv-sm study 3 --methods cmp ml --share-prior 0.5 1 --replicates 20 --seed 1
  recsurv-sm study 1 2 3 4 5 6 --max-prior 730 3650 --clock entry --n-jobs -1 \\
      --path study.jsonl --output study.csv --plot bias.pdf

With --path, a study that was stopped goes on from where it was when the command is run again."""

_OPTIONS = (
    *("methods", "n", "follow_up", "max_prior", "share_prior", "clock", "frailty_variance"),
    *("replicates", "paired", "alpha", "seed", "path", "retry_failed", "n_jobs", "progress"),
)
_CHANGES = ("episode_effects", "ageing", "rate_before_entry", "since_entry", "death_alpha")
_COVARIATES = ("x1", "x2", "x3")
_MEASURES = "relative_bias bias coverage length coef se sd theta relative_difference length_ratio"


def add_options(parser: argparse.ArgumentParser) -> None:
    """Add this command's options."""
    parser.add_argument(
        "population", nargs="+", metavar="POPULATION", help="1 to 6, or package_paper"
    )
    numbers: dict[str, Any] = {**SEVERAL, "type": number, "metavar": "X"}
    one_number: dict[str, Any] = {"type": number, "metavar": "X"}
    add = parser.add_argument_group("the grid", "Each takes one value or several.").add_argument
    add(
        "--methods",
        **SEVERAL,
        metavar="METHOD",
        help="ml, CHFM.strata, true_counts or an imputer, with any of :gap, :no_frailty, :m=10 and "
        ":max_episode=3 (default: CHFM.strata cmp cmp:gap)",
    )
    add("-n", "--n", **SEVERAL, type=int, help="subjects in a cohort (default 1000)")
    add("--follow-up", **numbers, help="days (default: the population's)")
    add("--max-prior", **numbers, help="most days at risk before (default: the population's)")
    add("--share-prior", **numbers, help="the share at risk before (default 0.1 0.3 0.5 1)")
    add("--clock", **SEVERAL, choices=["calendar", "entry"], help="time 0 (default calendar)")
    add("--frailty-variance", **numbers, help="(default 0)")

    add = parser.add_argument_group("changes to every population").add_argument
    add("--episode-effects", **numbers, help="the hazard ratio after 0, 1, 2, ... episodes")
    add("--ageing", **one_number, help="the rise in the log hazard for each day at risk")
    add("--rate-before-entry", **one_number, help="a factor on the hazard before entry")
    add("--since-entry", **SEVERAL, metavar="NAME", help="covariates that act only from entry")
    add("--mean-life", **one_number, help="subjects die, after this many days on average")
    add("--death-effects", **numbers, help="the log hazard ratios of x1, x2 and x3 for death")
    add("--death-alpha", **one_number, help="the power of the frailty in death (default 1)")

    group = parser.add_argument_group("running")
    add = group.add_argument
    add("--replicates", type=options.up_to(100_000), metavar="N", help="in a cell (default 100)")
    add("--paired", **ON_OR_OFF, help="fit with the true counts too, and compare (default: yes)")
    add("--alpha", type=options.probability, help="0.05, the default, for 95%% intervals")
    add("--path", metavar="FILE", help="keep the fits here, and compute only those that it lacks")
    add("--retry-failed", **SWITCH, help="compute again the fits that --path records as failed")
    options.add_running(group)

    add = report.add_options(parser).add_argument
    add("--by-term", **ON_OR_OFF, help="a row for each term, or their average (default: each)")
    add(
        "--truth",
        choices=["hazard", "beta"],
        help="judge against the log hazard ratio (the default), or beta as the papers do",
    )
    add("--estimates", metavar="FILE", help="write every fit's: .csv, .tsv, .xlsx or .parquet")
    add("--plot", metavar="FILE", help="draw a line for each method: .png, .pdf or .svg")
    add("--measure", choices=_MEASURES.split(), help="what --plot draws (default relative_bias)")


def run(args: argparse.Namespace) -> None:
    """Run the study, or what remains of it, and write the result."""
    if args.path is None:
        options.refuse(args, ["retry_failed"], "without --path.")
    if args.plot is None:
        options.refuse(args, ["measure"], "without --plot.")
    if args.mean_life is None:
        options.refuse(args, ["death_effects", "death_alpha"], "without --mean-life.")
    outputs = {"path": None, "estimates": files.TABLES, "plot": files.FIGURES}
    files.check(args, outputs | report.endings(args))
    with terminal.compile_notice(), _quiet_workers(args.n_jobs):
        result = rs.run_study(_populations(args), **options.given(args, _OPTIONS))
    if args.seed is None:
        terminal.note(options.SEED_NOTE.format(result.seed))
    shown = options.given(args, ["by_term", "truth"])
    table = result.summary_frame(**shown)
    # As text, since a seed of 128 bits is more than a JSON reader's numbers hold.
    details = {"seed": str(result.seed), "alpha": result.alpha, "performance": table}
    report.write(args, result.summary(**shown), table, details | {"problems": result.problems()})
    if args.estimates is not None:
        files.write_table(result.estimates, args.estimates)
    if args.plot is not None:
        drawn = options.given(args, ["measure", "truth"])
        files.write_figure(lambda: result.plot(**drawn), args.plot)


def _populations(args: argparse.Namespace) -> list[rs.Population]:
    from recsurv_sm.base.checks import positive
    from recsurv_sm.simulation.published import as_population

    changes = options.given(args, _CHANGES)
    if args.mean_life is not None:
        changes["death"] = ("weibull", math.log(positive("--mean-life", args.mean_life)), 1.0)
    if args.death_effects is not None:
        if len(args.death_effects) != len(_COVARIATES):
            raise options.UsageError("--death-effects takes three numbers, for x1, x2 and x3.")
        changes["death_effects"] = dict(zip(_COVARIATES, args.death_effects, strict=True))
    return [as_population(name).replace(**changes) for name in args.population]


@contextmanager
def _quiet_workers(n_jobs: int | None) -> Iterator[None]:
    """After Ctrl-C, the processes that free the workers' locks would warn that they had to."""
    if n_jobs in (None, 1) or "PYTHONWARNINGS" in os.environ:
        yield
        return
    os.environ["PYTHONWARNINGS"] = "ignore:resource_tracker"
    try:
        yield
    finally:
        os.environ.pop("PYTHONWARNINGS", None)
