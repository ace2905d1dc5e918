"""Print the tables of docs/validation-imputers.md, and draw its figures.

    python validation/imputers_report.py FOLDER [--figures docs/img]

FOLDER holds the studies that `imputers.py` ran. Monte Carlo errors are in brackets.
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd
from imputers import STUDIES

from recsurv_sm.simulation import load_study

DRAWN = ["CHFM.strata", "cmp", "cmp:gap", "history", "history:gap"]
# Each measure's heading, factor and format.
MEASURES = {
    "relative_bias": ("bias %", 100, "+.1f"),
    "coverage": ("coverage %", 100, ".1f"),
    "relative_difference": ("from true counts %", 100, "+.1f"),
    "length_ratio": ("length ratio", 1, ".2f"),
    "theta": ("theta", 1, ".3f"),
}


def cells(table, measure):
    _, factor, form = MEASURES[measure]
    pairs = factor * table[[measure, f"{measure}_mcse"]].to_numpy()
    text = [f"{value:{form}} ({error:{form.lstrip('+')}})" for value, error in pairs]
    return pd.Series(text, table.index).where(table[measure].notna(), "")


def averaged(table, keys, measure):
    """The mean over independent cells."""
    groups, error = table.groupby(keys, sort=False), f"{measure}_mcse"
    errors = groups[error].agg(lambda each: np.linalg.norm(each) / len(each))
    return pd.DataFrame({measure: groups[measure].mean(), error: errors}).dropna()


def worst_term(table, keys, measure):
    terms = averaged(table, [*keys, "term"], measure)
    return terms.loc[terms[measure].abs().groupby(keys, sort=False).idxmax()].droplevel("term")


def show(title, table):
    table = table.reset_index().astype(str)
    lines = [list(map(str, table.columns)), ["---"] * table.shape[1], *table.to_numpy()]
    print(f"\n{title}\n", *(f"| {' | '.join(line)} |" for line in lines), sep="\n")


def paper_tables(study):
    terms, means = study.summary_frame(), study.summary_frame(by_term=False)
    hardest = means.query("share_prior == 1 and max_prior == 3650")
    table = cells(hardest.set_index(["population", "method"]), "relative_difference").unstack()
    show("From true counts %, all at risk for up to 10 years, mean of terms", table[DRAWN])
    keys = ["population", "method", "share_prior"]
    worst = worst_term(
        terms[terms["method"].str.startswith("history")], keys, "relative_difference"
    )
    show("From true counts %, worst term", cells(worst, "relative_difference").unstack())


def other_table(name, study):
    table = study.summary_frame().set_index(["population", "share_prior", "method", "term"])
    show(name, pd.DataFrame({MEASURES[m][0]: cells(table, m) for m in MEASURES}))


def draw(study, folder):
    for measure in ("relative_bias", "length", "coverage"):
        figure = study.plot(measure, methods=[*DRAWN, "true_counts:max_episode=3"], truth="beta")
        figure.savefig(folder / f"imputers-{measure.replace('_', '-')}.png", dpi=70)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--figures", type=Path)
    arguments = parser.parse_args()
    for name in STUDIES:
        if not (path := arguments.folder / f"{name}.jsonl").exists():
            continue
        study = load_study(path)
        print(f"\n{name}: {study}; {study.fits['replicate'].max() + 1} cohorts a cell")
        if name != "paper":
            other_table(name, study)
            continue
        paper_tables(study)
        if arguments.figures:
            draw(study, arguments.figures)


if __name__ == "__main__":
    main()
