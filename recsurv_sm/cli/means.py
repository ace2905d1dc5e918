"""``recsurv-sm means``."""

from __future__ import annotations

import argparse
from collections.abc import Collection
from typing import TYPE_CHECKING, Any

import recsurv_sm as rs
from recsurv_sm.base.errors import collect_warnings
from recsurv_sm.cli import files, inputs, options, report, terminal
from recsurv_sm.cli.needed_columns import Wanted
from recsurv_sm.cli.options import COLUMN, COLUMNS, SEVERAL, SWITCH, UsageError

if TYPE_CHECKING:
    import pandas as pd

DESCRIPTION = """\
Mean numbers of episodes, allowing for death: curves, tests and regression.

By default it gives each group's mean by some times, and tests that the groups are alike
(mean_cumulative_function and compare_means). Write terminal(death) in the formula to allow for
death. For the joint frailty model, see recsurv-sm fit --method ml."""
USAGE = "FILE FORMULA --id COLUMN [--method METHOD] [options]"
EXAMPLES = """\
examples:
  recsurv-sm means trial.csv "Surv(start, stop, status) ~ arm + terminal(death)" --id id \\
      --times 12 24 36 --plot means.png --at-risk
  recsurv-sm means trial.csv "Surv(start, stop, status) ~ arm + age + terminal(death)" --id id \\
      --method ghosh-lin --standardize arm --times 36 --table ratios.docx
  recsurv-sm means patients.csv "Surv(time, died) ~ arm" --method kaplan-meier"""

_REGRESSION = ("censoring_strata", "groups", "standardize", "table", "save")
_CURVES = ("curve", "at_risk")


def add_options(parser: argparse.ArgumentParser) -> None:
    """Add this command's options."""
    add = parser.add_argument
    add("file", metavar="FILE", help="a row for each interval at risk; - for standard input")
    add("formula", metavar="FORMULA", help='as "Surv(start, stop, status) ~ x + terminal(death)"')
    add("--id", **COLUMN, help="identifies the subject")
    add(
        "--method",
        choices=["mean", "ghosh-lin", "kaplan-meier"],
        default="mean",
        help="mean curves (the default), regression for them, or survival and the log-rank test",
    )
    add("--times", **SEVERAL, type=options.number, metavar="T", help="at which to give estimates")
    add("--weights", **COLUMN, help="positive case weights; curves then have no test")
    add("--missing", choices=["drop", "raise"], help="for rows with missing values (default drop)")

    add = parser.add_argument_group("with --method ghosh-lin").add_argument
    add("--censoring-strata", **COLUMNS, help="a column on which censoring depends")
    add("--groups", **COLUMNS, help="clusters of subjects; repeat it for several ways")
    add("--standardize", **COLUMN, help="the cohort's mean by --times under each of its levels")
    add("--table", metavar="FILE", help=f"a journal's table: {', '.join(files.JOURNAL_TABLES)}")
    add("--save", metavar="FILE", help="write the whole result, for recsurv_sm.load in Python")

    add = report.add_options(parser).add_argument
    add("--alpha", type=options.probability, default=0.05, help="0.05 for 95%% intervals")
    add("--curve", metavar="FILE", help="write the curves at every time, as a table")
    add("--plot", metavar="FILE", help="draw the curves, or the ratios: .png, .pdf or .svg")
    add("--at-risk", **SWITCH, help="write the numbers at risk under the curves")
    add("--plot-histories", metavar="FILE", help="draw the episodes and deaths of 30 subjects")
    inputs.add_options(parser)


def run(args: argparse.Namespace) -> None:
    """Read the file, analyse it and write the result."""
    from recsurv_sm.formula import DOCUMENTED_ONLY

    _check(args)
    endings: dict[str, Collection[str] | None] = {
        **dict.fromkeys(["plot", "plot_histories"], files.FIGURES),
        "curve": files.TABLES,
        "table": files.JOURNAL_TABLES,
        "save": None,
    }
    files.check(args, endings | report.endings(args), [args.file])
    wanted = Wanted()
    wanted.add([args.id, *(args.groups or ())], "id")
    wanted.add_formula(args.formula)
    wanted.add([args.weights, args.standardize, *(args.censoring_strata or ())])
    data = inputs.read(args.file, wanted, args)

    shared = {"env": DOCUMENTED_ONLY, **options.given(args, ["id", "missing"])}
    with terminal.compile_notice():
        if args.method == "ghosh-lin":
            _regression(args, data, shared)
        else:
            _curves(args, data, shared)
    if args.plot_histories is not None:
        files.write_figure(
            lambda: rs.plots.event_histories(args.formula, data, id=args.id, env=DOCUMENTED_ONLY),
            args.plot_histories,
        )


def _check(args: argparse.Namespace) -> None:
    if "~" in args.file and "~" not in args.formula:
        raise UsageError("The file comes first, and then the formula.")
    if args.method == "kaplan-meier":
        options.refuse(args, ["id", "plot_histories"], "with one event a subject.")
    elif args.id is None:
        raise UsageError("Give --id, the column that identifies subjects.")
    if args.plot is None:
        options.refuse(args, ["at_risk"], "without --plot.")
    if args.method != "ghosh-lin":
        options.refuse(args, _REGRESSION, "without --method ghosh-lin.")
        return
    options.refuse(args, _CURVES, "with --method ghosh-lin.")
    if args.standardize is None:
        options.refuse(args, ["times"], "in a regression without --standardize.")
    elif args.times is None:
        raise UsageError("--standardize needs --times.")
    elif args.format == "csv" or files.suffix(args.output or "") in files.TABLES:
        raise UsageError("One table cannot hold --standardize too. Write text, JSON or Word.")


def _curves(args: argparse.Namespace, data: pd.DataFrame, shared: dict[str, Any]) -> None:
    from recsurv_sm.results.render.numbers import format_pvalue
    from recsurv_sm.results.render.summary import build_summary
    from recsurv_sm.survival.bands import read_times
    from recsurv_sm.survival.risk_table import at_times

    is_mean = args.method == "mean"
    estimate = rs.mean_cumulative_function if is_mean else rs.kaplan_meier
    curves = estimate(args.formula, data, weights=args.weights, alpha=args.alpha, **shared)
    times = read_times(args.times or _round_times(float(curves["time"].max())))
    table = at_times(curves, "mcf" if is_mean else "survival", times)
    table = table.rename(columns={"stratum": "group"})
    facts = [("Formula", args.formula), ("Intervals", f"{100 * (1 - args.alpha):g}%")]
    details = {"formula": args.formula, "alpha": args.alpha, "estimates": table}
    notes: tuple[str, ...] = ()
    if _has_groups(args.formula, curves) and args.weights is None:
        compare: Any = rs.compare_means if is_mean else rs.survdiff
        with collect_warnings():  # The curves gave the same ones.
            test = compare(args.formula, data, **shared)
        outcome = f"chi2 {test.statistic:.2f}, df {test.df}, p-value {format_pvalue(test.pvalue)}"
        facts.append(("Test of equal means" if is_mean else "Log-rank test", outcome))
        details |= {"statistic": test.statistic, "df": test.df, "pvalue": test.pvalue}
        notes = test.notes
    title = "Mean number of episodes" if is_mean else "Kaplan-Meier survival"
    shown = table.set_index(list(table.columns[: table.columns.get_loc("time") + 1]))
    report.write(args, build_summary(title, facts, [("", shown)], notes), table, details)
    if args.curve is not None:
        files.write_table(curves, args.curve)
    if args.plot is not None:
        draw = rs.plots.mean_cumulative if is_mean else rs.plots.survival
        at_risk = bool(args.at_risk) and (args.times or True)
        files.write_figure(lambda: draw(curves, at_risk=at_risk), args.plot)


def _has_groups(formula: str, curves: pd.DataFrame) -> bool:
    from recsurv_sm.survival.inputs import grouping_terms

    return bool(grouping_terms(formula)[0]) and curves["stratum"].nunique() > 1


def _round_times(last: float) -> list[float]:
    """Three to six multiples of a round number."""
    import math

    if last <= 0:
        return [last]
    unit = 10 ** math.floor(math.log10(last / 6))
    step = next(unit * factor for factor in (1, 2, 5, 10) if last < 7 * unit * factor)
    return [round(step * k, 12) for k in range(1, int(last / step) + 1)]


def _regression(args: argparse.Namespace, data: pd.DataFrame, shared: dict[str, Any]) -> None:

    from recsurv_sm.results.render.summary import build_summary

    chosen = options.given(args, ["censoring_strata", "groups", "weights"])
    fit = rs.ghosh_lin(args.formula, data, **shared, **chosen)
    summary = fit.summary(args.alpha)
    table = fit.summary_frame(args.alpha, exponentiate=True).reset_index()
    details = {"formula": args.formula, "alpha": args.alpha, "coefficients": table}
    for name in ("nobs", "n_subjects", "n_events", "n_deaths", "converged", "cautions"):
        details[name] = getattr(fit, name)
    if args.standardize is not None:
        means = fit.standardize(args.standardize, args.times, alpha=args.alpha)
        details["standardized"] = means
        shown = means.drop(columns="reference").set_index(["quantity", "level", "time"])
        tables = [*summary.frames, ("The cohort's mean under each level, against the first", shown)]
        summary = build_summary(summary.title, summary.facts, tables, summary.notes)
    report.write(args, summary, table, details)
    if args.table is not None:
        rs.regression_table(fit, exponentiate=True, alpha=args.alpha).save(args.table)
    if args.save is not None:
        fit.save(args.save)
    if args.plot is not None:
        files.write_figure(lambda: rs.plots.forest(fit, alpha=args.alpha), args.plot)
