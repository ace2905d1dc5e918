"""Reproduce Tables 2 to 5 of the paper on the R package miRecSurv.

    python validation/package_paper.py [--jobs 2] [--path study.jsonl] [--figure bias.png]

It prints Markdown tables, and fails if a mean estimate is not within 0.015 of the paper's.
"""

import argparse
import sys

import numpy as np
import pandas as pd

import recsurv_sm as rs

TOLERANCE = 0.015
TERMS = ["x1", "x2", "x3"]
SHARES = [0.1, 0.25, 0.5, 1.0]
# Moriña, Hernández-Herrera and Navarro: for each share, the mean estimates and standard errors.
PUBLISHED = {
    "Shared frailty": [
        (0.292, 0.558, 0.843, 0.043, 0.043, 0.043),
        (0.287, 0.554, 0.832, 0.039, 0.039, 0.040),
        (0.277, 0.542, 0.818, 0.033, 0.034, 0.035),
        (0.262, 0.527, 0.797, 0.026, 0.027, 0.029),
    ],
    "SHFMI.CP": [
        (0.244, 0.470, 0.706, 0.034, 0.036, 0.039),
        (0.242, 0.472, 0.703, 0.032, 0.035, 0.040),
        (0.243, 0.474, 0.710, 0.030, 0.036, 0.042),
        (0.248, 0.495, 0.742, 0.029, 0.040, 0.053),
    ],
    "SHFMI.GT": [
        (0.218, 0.419, 0.632, 0.030, 0.031, 0.034),
        (0.217, 0.425, 0.633, 0.028, 0.030, 0.034),
        (0.217, 0.421, 0.632, 0.025, 0.029, 0.033),
        (0.208, 0.416, 0.626, 0.022, 0.027, 0.034),
    ],
}
METHODS = {
    "Shared frailty": ["CHFM.strata"],
    "SHFMI.CP": ["mirecsurv", "cmp"],
    "SHFMI.GT": ["mirecsurv:gap", "cmp:gap"],
}


def three(values):
    return " ".join(f"{value:.3f}" for value in values)


def compare(results):
    """Print our rows under each published one, and return their largest differences."""
    ours = results.summary_frame().set_index(["share_prior", "method", "term"]).sort_index()
    largest = {}
    for position, share in enumerate(SHARES):
        print(f"\n### Table {position + 2}: {share:.0%} previously at risk\n")
        print("| model | fitted by | mean estimates | largest difference | mean standard errors |")
        print("|---|---|---|---|---|")
        for model, methods in METHODS.items():
            coef, se = np.reshape(PUBLISHED[model][position], (2, 3))
            print(f"| {model} | the paper | {three(coef)} | | {three(se)} |")
            for method in methods:
                rows = ours.loc[share, method].loc[TERMS]
                difference = rows["coef"].to_numpy() - coef
                worst = largest[share, method] = difference[np.argmax(np.abs(difference))]
                cells = f"{three(rows['coef'])} | {worst:+.3f} | {three(rows['se'])}"
                print(f"| | `{method}` | {cells} |")
    errors = ours["coef_mcse"]
    print(f"\nMonte Carlo errors of the means: {errors.min():.4f} to {errors.max():.4f}.")
    return pd.Series(largest)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--replicates", type=int, default=100, help="cohorts for each table")
    parser.add_argument("--jobs", type=int, help="worker processes")
    parser.add_argument("--path", help="a study file to write, or to resume")
    parser.add_argument("--figure", help="where to save the paper's Figure 1")
    arguments = parser.parse_args()
    results = rs.run_study(
        "package_paper",
        [method for methods in METHODS.values() for method in methods],
        n=1500,
        share_prior=SHARES,
        replicates=arguments.replicates,
        paired=False,
        seed=1234,
        path=arguments.path,
        n_jobs=arguments.jobs,
    )
    largest = compare(results)
    fits = results.fits
    print(f"{len(fits):,} fits: {fits['failed'].sum()} failed, {fits['warned'].sum()} warned.")
    if arguments.figure:
        results.plot("relative_bias", truth="beta").savefig(arguments.figure, dpi=100)
    missed = largest[~(largest.abs() <= TOLERANCE)]
    if len(missed) or fits["failed"].any():
        sys.exit(f"Failed fits, or differences above {TOLERANCE}:\n{missed.round(4).to_string()}")


if __name__ == "__main__":
    main()
