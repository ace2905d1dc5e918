"""``recsurv-sm fit``."""

from __future__ import annotations

import argparse
from typing import TYPE_CHECKING

import recsurv_sm as rs
from recsurv_sm.cli import files, fit_outputs, inputs, options, terminal
from recsurv_sm.cli.needed_columns import Wanted
from recsurv_sm.cli.options import COLUMN, ON_OR_OFF, SEVERAL, SWITCH, UsageError

if TYPE_CHECKING:
    import pandas as pd

DESCRIPTION = """\
Fit a Cox model of recurrent events.

With --old-ind, the episodes before entry are imputed, and the fits are pooled (rec_ev_fit).
Without it, the formula is fitted as it stands (coxph)."""
USAGE = "FILE FORMULA [--id COLUMN --old-ind COLUMN] [options]"
EXAMPLES = """\
examples:
  recsurv-sm fit cohort.csv "Surv(start, stop, status) ~ x1 + x2" \\
      --id id --old-ind prior_time --frailty -m 20 --seed 1
  recsurv-sm fit cgd.xlsx "Surv(tstart, tstop, status) ~ treat" \\
      --id id --old-ind "age * 365.25" --output table.tex
  recsurv-sm fit cohort.csv "Surv(start, stop, status) ~ x1 + strata(episode) + cluster(id)"
  recsurv-sm fit trial.sav "Surv(days, outcome) ~ arm" --event-words dead --format csv"""

_COX = (
    *("ties", "weights", "groups", "cov_type", "missing"),
    *("timefix", "engine", "maxiter", "start_params"),
)
_IMPUTATION = (
    *("id", "old_ind", "risk_bef", "prev_ep", "known_prior", "frailty", "m", "imputer"),
    *("impute_covariates", "max_episode", "time_scale", "seed", "n_jobs", "progress"),
)


def add_options(parser: argparse.ArgumentParser) -> None:
    """Add this command's options."""
    parser.add_argument(
        "file",
        metavar="FILE",
        help="a row for each interval at risk: CSV, Excel, Stata, SPSS, SAS, R or Parquet; "
        "- for standard input",
    )
    parser.add_argument(
        "formula", metavar="FORMULA", help='in quotes, as "Surv(start, stop, status) ~ x + sex"'
    )

    group = parser.add_argument_group("imputing the episodes before entry")
    add = group.add_argument
    add("--id", **COLUMN, help="identifies the subject")
    add(
        "--old-ind",
        **COLUMN,
        help='time at risk before entry, in the unit of Surv(); or arithmetic, as "age * 365.25"',
    )
    add("--risk-bef", **COLUMN, help="whether at risk before entry (default: --old-ind is not 0)")
    add("--prev-ep", **COLUMN, help="a running count of observed episodes (default: counted)")
    add("--known-prior", **COLUMN, help="episodes before entry, where they are known")
    add("--frailty", **SWITCH, help="give each subject a gamma frailty")
    add("-m", "--m", type=options.up_to(10_000), metavar="N", help="imputations (default 5)")
    add("--imputer", choices=["cmp", "history", "joint", "mirecsurv"], help="(default cmp)")
    add(
        "--max-episode",
        type=int,
        metavar="N",
        help="rows with N or more earlier episodes share a baseline hazard "
        "(default: no limit; 3 for history and joint)",
    )
    add("--time-scale", choices=["counting", "gap"], help="gap restarts the clock at each event")
    add(
        "--impute-covariates",
        nargs="*",
        action="extend",
        **COLUMN,
        help="impute the missing values of these subject-level covariates, or of all",
    )
    options.add_running(group)

    add = parser.add_argument_group("the Cox model").add_argument
    add("--ties", choices=["efron", "breslow"], type=str.lower, help="(default efron)")
    add("--weights", **COLUMN, help="positive case weights")
    add("--groups", **COLUMN, help="clusters for robust errors, like cluster() in the formula")
    add(
        "--cov-type",
        choices=["nonrobust", "cluster", "HC0", "estimated_theta"],
        help="the standard errors (default: cluster if there are clusters)",
    )
    add("--missing", choices=["drop", "raise"], help="for rows with missing values (default drop)")
    add("--timefix", **ON_OR_OFF, help="tie times that differ only by rounding (default: yes)")
    add("--engine", choices=["patsy", "formulaic"], help="both give the same result")
    add("--maxiter", type=int, metavar="N", help="the most Newton steps, and the most EM steps")
    add("--start-params", type=options.number, **SEVERAL, metavar="B", help="starting coefficients")

    fit_outputs.add_options(parser)
    inputs.add_options(parser)


def run(args: argparse.Namespace) -> None:
    """Read the file, fit the model and write the result."""
    _check(args)
    files.check(args, fit_outputs.endings(args), [args.file])
    data = _read(args)

    from recsurv_sm.formula import DOCUMENTED_ONLY

    imputing = args.old_ind is not None
    notes = options.choose_seed(args) if imputing else []
    chosen = options.given(args, (*_COX, *_IMPUTATION))
    if args.impute_covariates is not None:
        chosen["impute_covariates"] = [_as_read(n, data) for n in args.impute_covariates] or True
    with terminal.compile_notice():
        fitter = rs.rec_ev_fit if imputing else rs.coxph
        result = fitter(args.formula, data, env=DOCUMENTED_ONLY, **chosen)
        for note in notes:
            terminal.note(note)
        fit_outputs.write(args, args.formula, data, result)


def _as_read(covariate: str, data: pd.DataFrame) -> str:
    """A covariate's name as the formula spells it."""
    from recsurv_sm.io.table import matching

    if not (found := matching(covariate, list(data))):
        raise UsageError(f"--impute-covariates names {covariate!r}, which is not in the formula.")
    return str(data.columns[found[0]])


def _check(args: argparse.Namespace) -> None:
    if "~" in args.file and "~" not in args.formula:
        raise UsageError("The file comes first, and then the formula.")
    if args.old_ind is None:
        options.refuse(
            args,
            (*_IMPUTATION, "imputed_data", "plot_imputed", "plot_histories"),
            "without --old-ind, the time at risk before entry. To fit without imputing, write "
            "frailty(id), cluster(id) or strata(episode) in the formula.",
        )
    elif args.id is None:
        raise UsageError("--old-ind needs --id, the column that identifies subjects.")
    if not args.frailty and "frailty" not in args.formula:
        options.refuse(args, ["plot_theta"], "in a model without a frailty.")
    if args.cov_type in ("nonrobust", "HC0", "estimated_theta"):
        options.refuse(args, ["groups"], f"with --cov-type {args.cov_type}.")


def _read(args: argparse.Namespace) -> pd.DataFrame:
    wanted = Wanted()
    wanted.add([args.id, args.groups], "id")
    wanted.add_formula(args.formula)
    wanted.add([args.weights])
    wanted.add_expressions([args.old_ind, args.risk_bef, args.prev_ep, args.known_prior])
    if args.imputed_data is not None:
        wanted.keep_others()
    data = inputs.read(args.file, wanted, args)
    if args.risk_bef in data and data[args.risk_bef].dtype.kind == "O":
        from recsurv_sm.io.columns.levels import as_flag

        # Not read as a status, because the event words must not apply to it.
        answers = as_flag(data[args.risk_bef])
        if answers is not None:
            data[args.risk_bef] = answers
    return data
