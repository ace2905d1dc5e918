"""``recsurv-sm fit``."""

from __future__ import annotations

import argparse
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import recsurv_sm as rs
from recsurv_sm.base.choices import IMPUTER_NAMES
from recsurv_sm.cli import files, fit_outputs, inputs, options, terminal
from recsurv_sm.cli.needed_columns import Wanted
from recsurv_sm.cli.options import COLUMN, COLUMNS, ON_OR_OFF, SEVERAL, UsageError

if TYPE_CHECKING:
    import pandas as pd

DESCRIPTION = """\
Fit a model of recurrent events.

With --method ml, one likelihood allows for the unknown episodes before entry, for frailty and, with
terminal(death) in the formula, for death (rec_ev_ml). Otherwise the model is Cox's. With --old-ind,
the episodes before entry are imputed and the fits are pooled, as published (rec_ev_fit). Without
it, the formula is fitted as it stands (coxph)."""
USAGE = "FILE FORMULA [--id COLUMN] [--old-ind COLUMN] [options]"
EXAMPLES = """\
examples:
  recsurv-sm fit trial.csv "Surv(start, stop, status) ~ treat + sex + terminal(death)" \\
      --method ml --id id --old-ind prior_time --since-entry treat
  recsurv-sm fit cohort.csv "Surv(start, stop, status) ~ x1 + x2" \\
      --id id --old-ind prior_time --frailty -m 20 --seed 1
  recsurv-sm fit cgd.xlsx "Surv(tstart, tstop, status) ~ treat" \\
      --id id --old-ind "age * 365.25" --output table.tex
  recsurv-sm fit cohort.csv "Surv(start, stop, status) ~ x1 + strata(episode) + cluster(id)"
  recsurv-sm fit trial.sav "Surv(days, outcome) ~ arm" --event-words dead --format csv"""

_EVERY_MODEL = ("id", "subset", "weights", "groups", "cov_type", "missing", "engine", "maxiter")
_COX = ("ties", "tt", "timefix", "start_params")
_HISTORIES = (
    *("old_ind", "risk_bef", "prev_ep", "known_prior", "min_prior", "since_entry"),
    *("frailty", "max_episode", "time_scale", "progress"),
)
_IMPUTATION = ("m", "imputer", "impute_covariates", "seed", "n_jobs")
_LIKELIHOOD = ("baseline", "death_formula")
# What `recsurv-sm episodes` writes. They are read so that a fit can say if it ignores one.
_WORTH_NAMING = ("risk_bef", "known_prior", "min_prior")


def _method(name: str) -> str:
    """The value of ``--method``, unless it belongs to ``means``."""
    if (spelt := name.lower().replace("_", "-")) in ("ghosh-lin", "kaplan-meier"):
        raise argparse.ArgumentTypeError(
            f"{name} belongs to another command. Use recsurv-sm means --method {spelt}"
        )
    return name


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

    parser.add_argument(
        "--method",
        type=_method,
        choices=["cox", "ml"],
        default="cox",
        help="the Cox model, which is the default, or one likelihood for unknown histories",
    )

    add = parser.add_argument_group("subjects and their episodes").add_argument
    add("--id", **COLUMN, help="identifies the subject")
    add(
        "--old-ind",
        **COLUMN,
        help='time at risk before entry, in the unit of Surv(); or arithmetic, as "age * 365.25"',
    )
    add("--risk-bef", **COLUMN, help="whether at risk before entry (default: --old-ind is not 0)")
    add("--prev-ep", **COLUMN, help="a running count of observed episodes (default: counted)")
    add("--known-prior", **COLUMN, help="episodes before entry, where they are known")
    add("--min-prior", **COLUMN, help="the least number of episodes before entry")
    add("--since-entry", **COLUMNS, help="a column that acts only from entry, such as a treatment")
    add(
        "--frailty",
        **ON_OR_OFF,
        help="give each subject a gamma frailty (default: only with --method ml)",
    )
    add(
        "--max-episode",
        type=int,
        metavar="N",
        help="episodes beyond N do not change the risk further",
    )
    add("--time-scale", choices=["counting", "gap"], help="gap restarts the clock at each event")

    add = parser.add_argument_group("with --method ml").add_argument
    add("--baseline", choices=["spline", "weibull"], type=str.lower, help="(default spline)")
    add("--death-formula", metavar="FORMULA", help='the terms for death, as "~ age + sex"')

    group = parser.add_argument_group("imputing the episodes before entry")
    add = group.add_argument
    add("-m", "--m", type=options.up_to(10_000), metavar="N", help="imputations (default 5)")
    add("--imputer", choices=IMPUTER_NAMES, help="(default cmp)")
    add(
        "--impute-covariates",
        nargs="*",
        action="extend",
        **COLUMN,
        help="impute the missing values of these subject-level covariates, or of all",
    )
    options.add_running(group)

    add = parser.add_argument_group("fitting").add_argument
    add("--ties", choices=["efron", "breslow", "exact"], type=str.lower, help="(default efron)")
    add("--tt", metavar="TEXT", help='the transform of tt() terms, as "x * log(t)"')
    add("--subset", metavar="CONDITION", help='the rows to fit, as "age > 50"')
    add("--weights", **COLUMN, help="positive case weights")
    add("--groups", **COLUMNS, help="clusters for robust errors; repeat it for several ways")
    add(
        "--cov-type",
        choices=["nonrobust", "robust", "cluster", "HC0", "HC1", "estimated_theta"],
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

    imputing = args.method == "cox" and args.old_ind is not None
    notes = options.choose_seed(args) if imputing else []
    chosen = options.given(args, (*_EVERY_MODEL, *_COX, *_HISTORIES, *_IMPUTATION, *_LIKELIHOOD))
    if args.groups is not None and len(args.groups) == 1:
        chosen["groups"] = args.groups[0]
    if args.impute_covariates is not None:
        names = [_as_read(name, data, "--impute-covariates") for name in args.impute_covariates]
        chosen["impute_covariates"] = names or True
    if args.since_entry is not None:
        chosen["since_entry"] = [_as_read(n, data, "--since-entry") for n in args.since_entry]
    with terminal.compile_notice():
        fitter: Callable[..., Any]
        if args.method == "ml":
            fitter = rs.rec_ev_ml
        elif imputing:
            fitter = rs.rec_ev_fit
        else:
            fitter = rs.coxph
        result = fitter(args.formula, data, env=DOCUMENTED_ONLY, **chosen)
        for note in notes:
            terminal.note(note)
        fit_outputs.write(args, args.formula, data, result)


def _as_read(covariate: str, data: pd.DataFrame, option: str) -> str:
    """A covariate's name as the formula spells it."""
    from recsurv_sm.io.columns.raw_table import matching

    if not (found := matching(covariate, list(data))):
        raise UsageError(f"{option} names {covariate!r}, which is not in the formula.")
    return str(data.columns[found[0]])


def _check(args: argparse.Namespace) -> None:
    if "~" in args.file and "~" not in args.formula:
        raise UsageError("The file comes first, and then the formula.")
    if args.method == "ml":
        _check_likelihood(args)
    else:
        _check_cox(args)
    if args.cov_type not in (None, "cluster", "robust"):
        options.refuse(args, ["groups"], f"with --cov-type {args.cov_type}.")


def _check_likelihood(args: argparse.Namespace) -> None:
    if args.id is None:
        raise UsageError("--method ml needs --id, the column that identifies subjects.")
    reason = "with --method ml, which imputes nothing and fits no Cox model."
    options.refuse(args, (*_COX, *_IMPUTATION, *fit_outputs.COX_ONLY), reason)


def _check_cox(args: argparse.Namespace) -> None:
    options.refuse(args, (*_LIKELIHOOD, *fit_outputs.LIKELIHOOD_ONLY), "without --method ml.")
    if args.old_ind is None:
        options.refuse(
            args,
            (*_HISTORIES, *_IMPUTATION, "imputed_data", "plot_imputed", "plot_histories"),
            "without --old-ind, the time at risk before entry. To fit without imputing, write "
            "frailty(id), cluster(id) or strata(episode) in the formula.",
        )
    elif args.id is None:
        raise UsageError("--old-ind needs --id, the column that identifies subjects.")
    if not args.frailty and "frailty" not in args.formula and "|" not in args.formula:
        options.refuse(args, ["plot_theta"], "in a model without a frailty.")


def _read(args: argparse.Namespace) -> pd.DataFrame:
    wanted = Wanted()
    wanted.add([args.id, *(args.groups or ())], "id")
    wanted.add_formula(args.formula)
    if args.death_formula is not None:
        wanted.add_terms(args.death_formula)
    if args.subset is not None:
        wanted.add_terms(f"~ I({args.subset})")
    wanted.add([args.weights])
    wanted.add_expressions([args.old_ind, args.risk_bef, args.prev_ep])
    wanted.add_expressions([args.known_prior, args.min_prior])
    if args.old_ind is not None:
        wanted.flags.add(args.risk_bef or "risk_bef")
        for name in _WORTH_NAMING:
            if getattr(args, name) is None:
                wanted.add_optional(name)
    elif args.method == "ml":
        wanted.add_optional("prior_time")
    if args.imputed_data is not None:
        wanted.keep_others()
    return inputs.read(args.file, wanted, args)
