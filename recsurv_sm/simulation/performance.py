"""How well the methods did, with Monte Carlo errors.

Each measure is written as the mean of one value for each cohort, so its Monte Carlo error is the
standard error of that mean. A ratio of means R = mean(a) / mean(b) takes the delta method's values,
R + (a - R b) / mean(b). Averaging a cohort's values over the terms allows for their correlation.
"""

from __future__ import annotations

import numpy as np
import pandas as pd

from recsurv_sm.simulation.ledger import Cell

CELL = list(Cell._fields)
MEASURES = (
    *("coef", "bias", "relative_bias", "coverage", "length", "se", "sd", "theta"),
    *("difference", "relative_difference", "length_ratio"),
)


def performance(estimates: pd.DataFrame, references: dict[str, str], by_term: bool) -> pd.DataFrame:
    """The measures and their errors, for each cell and method and perhaps term."""
    keys = [*CELL, "method", "term"]
    values = pd.concat([estimates[[*keys, "replicate"]], _values(estimates, references)], axis=1)
    if not by_term:
        keys = keys[:-1]
        values = values.drop(columns="term").groupby([*keys, "replicate"], sort=False).mean()
    groups = values.groupby(keys, sort=False)[["truth", *MEASURES, "paired"]]
    means, counts = groups.mean(), groups.count()
    errors = groups.std() / np.sqrt(counts)
    table = {"truth": groups.first()["truth"]}
    for measure in MEASURES:
        table |= {measure: means[measure], f"{measure}_mcse": errors[measure]}
    return pd.DataFrame(table | {"n_paired": counts["paired"]}).reset_index()


def _values(estimates: pd.DataFrame, references: dict[str, str]) -> pd.DataFrame:
    group = estimates.groupby([*CELL, "method", "term"], sort=False).ngroup()
    coef, truth = estimates["coef"], estimates["truth"]
    length = estimates["upper"] - estimates["lower"]
    covered = (estimates["lower"] <= truth) & (truth <= estimates["upper"])
    partner = _partners(estimates, references)
    difference = coef - partner["coef"]
    # A change relative to an effect that is truly 0 would only be noise over noise.
    relative_difference = _ratio(difference, partner["coef"], group).where(estimates["beta"] != 0)
    return pd.DataFrame(
        {
            "truth": truth,
            "coef": coef,
            "bias": coef - truth,
            "relative_bias": coef / truth.where(truth != 0) - 1,
            "coverage": covered.astype(float).where(truth.notna() & coef.notna()),
            "length": length,
            "se": estimates["se"],
            "sd": _spread(coef, group),
            "theta": estimates["theta"],
            "difference": difference,
            "relative_difference": relative_difference,
            "length_ratio": _ratio(length, partner["upper"] - partner["lower"], group),
            "paired": difference,
        }
    )


def _partners(estimates: pd.DataFrame, references: dict[str, str]) -> pd.DataFrame:
    """For each estimate, that of the fit with the true counts to the same cohort."""
    keys = [*CELL, "replicate", "term", "method"]
    wanted = estimates[keys].assign(method=estimates["method"].map(references))
    return wanted.merge(estimates, on=keys, how="left").set_axis(estimates.index)


def _ratio(a: pd.Series, b: pd.Series, group: pd.Series) -> pd.Series:
    a, b = a.where(b.notna()), b.where(a.notna())
    mean_b = b.groupby(group).transform("mean")
    mean_b = mean_b.where(mean_b != 0)
    ratio = a.groupby(group).transform("mean") / mean_b
    return ratio + (a - ratio * b) / mean_b


def _spread(coef: pd.Series, group: pd.Series) -> pd.Series:
    """The delta method's values for the standard deviation s: s + (square - s^2) / 2s."""
    groups = coef.groupby(group)
    size, sd = groups.transform("count"), groups.transform("std")
    square = (coef - groups.transform("mean")) ** 2 * size / (size - 1).where(size > 1)
    return sd + (square - sd**2) / (2 * sd.where(sd > 0, np.inf))
