"""What ``fit`` and ``demo`` write: the coefficients, the imputed data and the saved result."""

from __future__ import annotations

import argparse
from collections.abc import Collection
from typing import Any

from recsurv_sm.cli import files, report
from recsurv_sm.cli.options import probability

_FACTS = (
    *("nobs", "n_events", "n_subjects", "llf", "aic", "theta", "converged", "cov_type"),
    *("n_imputations", "imputer", "time_scale", "max_episode"),
)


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
    add("--save", metavar="FILE", help="write the whole result, for recsurv_sm.load in Python")
    return group


def endings(args: argparse.Namespace) -> dict[str, Collection[str] | None]:
    """What `files.check` should allow of each output."""
    return report.endings(args) | {"imputed_data": files.TABLES, "save": None}


def write(args: argparse.Namespace, formula: str, result: Any) -> None:
    """Write the result, and then each file that was asked for."""
    table = result.summary_frame(args.alpha)
    ratios = result.summary_frame(args.alpha, exponentiate=True)
    table = table.join(ratios.drop(columns=table.columns, errors="ignore")).reset_index()
    details = {"formula": formula, "coefficients": table, "alpha": args.alpha}
    details |= {name: getattr(result, name) for name in _FACTS if hasattr(result, name)}
    if args.seed is not None:
        details["seed"] = args.seed
    report.write(args, result.summary(args.alpha), table, details)
    if args.imputed_data is not None:
        files.write_table(result.imputed_data, args.imputed_data)
    if args.save is not None:
        with files.writing(args.save) as scratch:
            result.save(scratch)
