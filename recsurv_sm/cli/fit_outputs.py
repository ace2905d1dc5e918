"""What ``fit`` and ``demo`` write: the coefficients, imputed data, saved result and plots."""

from __future__ import annotations

import argparse
from collections.abc import Collection
from typing import TYPE_CHECKING, Any

import recsurv_sm as rs
from recsurv_sm.cli import files, report
from recsurv_sm.cli.options import SWITCH, flag, given, probability, refuse

if TYPE_CHECKING:
    import pandas as pd

_FACTS = (
    *("nobs", "n_events", "n_subjects", "llf", "aic", "theta", "converged", "cov_type"),
    *("n_imputations", "imputer", "time_scale", "max_episode"),
    *("theta_se", "n_deaths", "n_unknown", "past_ratio", "past_ratio_se"),
)
_PLOTS = {
    "plot": "the hazard ratios, with their intervals",
    "plot_baseline": "the cumulative baseline hazard of each stratum",
    "plot_schoenfeld": "Schoenfeld residuals, to check that hazards are proportional",
    "plot_theta": "the profile likelihood of the frailty variance",
    "plot_imputed": "the imputed counts, against the observed ones",
    "plot_histories": "the follow-up and episodes of 30 subjects",
    "plot_episode_effects": "with --method ml, the hazard ratio after each number of episodes",
    "plot_check": "with --method ml, the observed episodes against the expected ones",
}
COX_ONLY = ("imputed_data", "plot_baseline", "plot_schoenfeld", "plot_theta", "plot_imputed")
LIKELIHOOD_ONLY = ("plot_episode_effects", "plot_check")


def add_options(parser: argparse.ArgumentParser) -> Any:
    """Add the output options, and return their group."""
    group = report.add_options(parser)
    add = group.add_argument
    add("--alpha", type=probability, default=0.05, help="0.05, the default, for 95%% intervals")
    add(
        "--imputed-data",
        metavar="FILE",
        help="write the data with each imputation's counts: .csv, .tsv, .xlsx or .parquet",
    )
    add(
        "--table",
        metavar="FILE",
        help=f"write a journal's table: {', '.join(files.JOURNAL_TABLES)}",
    )
    add("--pvalues", **SWITCH, help="show p-values in that table")
    add("--save", metavar="FILE", help="write the whole result, for recsurv_sm.load in Python")
    figures = parser.add_argument_group("plots", "Each is written to a .png, .pdf or .svg file.")
    for name, shows in _PLOTS.items():
        figures.add_argument(flag(name), metavar="FILE", help=shows)
    return group


def endings(args: argparse.Namespace) -> dict[str, Collection[str] | None]:
    """What `files.check` should allow of each output."""
    if args.table is None:
        refuse(args, ["pvalues"], "without --table.")
    plots = dict.fromkeys(_PLOTS, files.FIGURES)
    others = {"imputed_data": files.TABLES, "table": files.JOURNAL_TABLES, "save": None}
    return {**report.endings(args), **others, **plots}


def _coefficients(result: Any, alpha: float) -> pd.DataFrame:
    """The coefficients and their ratios, with the terms as a column."""
    table = result.summary_frame(alpha)
    ratios = result.summary_frame(alpha, exponentiate=True)
    return table.join(ratios.drop(columns=table.columns, errors="ignore")).reset_index()


def write(args: argparse.Namespace, formula: str, data: Any, result: Any) -> None:
    """Write the result, and then each file that was asked for."""
    import pandas as pd

    from recsurv_sm.formula import DOCUMENTED_ONLY
    from recsurv_sm.results.any_result import labelled_statistic

    table = _coefficients(result, args.alpha)
    details = {"formula": formula, "coefficients": table, "alpha": args.alpha}
    details |= {name: getattr(result, name) for name in _FACTS if hasattr(result, name)}
    details |= {name: labelled_statistic(result, name) for name in ("n_groups", "n_clusters")}
    if hasattr(result, "episode_effects"):
        details["episode_effects"] = result.episode_effects.reset_index()
    if getattr(result, "death_params", None) is not None:
        death = _coefficients(result.death_results, args.alpha)
        details["death_coefficients"] = death
        # In this file, alpha is already the level of the intervals.
        details |= {"death_alpha": result.alpha, "death_alpha_se": result.alpha_se}
        if len(death):
            table = pd.concat([table, death.assign(term="death: " + death["term"])])
    details["cautions"] = result.description.cautions
    if args.seed is not None:
        details["seed"] = args.seed
    report.write(args, result.summary(args.alpha), table, details)
    if args.imputed_data is not None:
        files.write_data(result.imputed_data, args.imputed_data)
    if args.table is not None:
        shown = result
        if "death_coefficients" in details:
            shown = {"Episodes": result, "Death": result.death_results}
        journal = rs.regression_table(
            shown, exponentiate=True, alpha=args.alpha, pvalues=bool(args.pvalues)
        )
        journal.save(args.table)
    if args.save is not None:
        result.save(args.save)
    draw = {
        "plot": lambda: rs.plots.forest(result, alpha=args.alpha),
        "plot_baseline": lambda: rs.plots.baseline_hazard(result),
        "plot_schoenfeld": lambda: rs.plots.schoenfeld(result, alpha=args.alpha),
        "plot_theta": lambda: rs.plots.theta_profile(result, alpha=args.alpha),
        "plot_imputed": lambda: rs.plots.imputed_counts(result),
        "plot_episode_effects": lambda: result.plot_episode_effects(alpha=args.alpha),
        "plot_check": lambda: result.plot_check(alpha=args.alpha),
        "plot_histories": lambda: rs.plots.event_histories(
            formula, data, id=args.id, old_ind=args.old_ind, env=DOCUMENTED_ONLY
        ),
    }
    for name, path in given(args, list(_PLOTS)).items():
        files.write_figure(draw[name], path)
