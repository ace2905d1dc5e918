"""``recsurv-sm demo``."""

from __future__ import annotations

import argparse
import shlex

import recsurv_sm as rs
from recsurv_sm.cli import files, fit_outputs, terminal

DESCRIPTION = """\
Run the main job on a simulated cohort.

This is the example of the paper on the R package miRecSurv: 1,500 workers followed for three years,
a tenth of whom were already at risk and have an unknown number of earlier sick leaves."""
USAGE = "[options]"
EXAMPLES = """\
examples:
  recsurv-sm demo
  recsurv-sm demo --cohort cohort.csv --format markdown"""

_FORMULA = "Surv(start, stop, status) ~ x1 + x2 + x3"


def add_options(parser: argparse.ArgumentParser) -> None:
    """Add this command's options."""
    parser.add_argument(
        "--seed", type=int, default=1234, metavar="N", help="of the cohort and the imputations"
    )
    parser.set_defaults(id="id", old_ind="prior_time")
    fit_outputs.add_options(parser).add_argument(
        "--cohort", metavar="FILE", help="write the simulated cohort, to try recsurv-sm fit on it"
    )


def run(args: argparse.Namespace) -> None:
    """Simulate the cohort and fit it."""
    files.check(args, fit_outputs.endings(args) | {"cohort": files.TABLES})
    cohort = rs.simulate_cohort("package_paper", seed=args.seed)
    terminal.say(
        "Simulated the sick leaves of 1,500 workers, in which x1, x2 and x3 shorten log time by\n"
        "0.25, 0.5 and 0.75. A tenth of the workers have an unknown history. The analysis is:\n\n"
        f'  recsurv-sm fit {shlex.quote(args.cohort or "cohort.csv")} "{_FORMULA}" \\\n'
        f"      --id {args.id} --old-ind {args.old_ind} --frailty --seed {args.seed}\n"
    )
    with terminal.compile_notice():
        result = rs.rec_ev_fit(
            _FORMULA, cohort, id=args.id, old_ind=args.old_ind, frailty=True, seed=args.seed
        )
        fit_outputs.write(args, _FORMULA, cohort, result)
    if args.cohort is not None:
        files.write_table(cohort, args.cohort)
