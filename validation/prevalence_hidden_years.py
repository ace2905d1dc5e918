"""Hide a registry's early years, and estimate the prevalence that the whole of it counts.

    python validation/prevalence_hidden_years.py FOLDER [--others]

FOLDER holds sire.csv and life_fi.csv, from R's popEpi, and colon.csv and melanoma.csv, from R's
biostat3. The registries have the columns sex, age, entrydate, eventdate and status, and the life
table has sex, year, age and mx. --others moves the index date, and shows other numbers of years.
"""

import argparse
import warnings
from pathlib import Path

import pandas as pd

import recsurv_sm as rs

YEARS_REGISTERED = 20
CLOSES = {"sire": 2013, "colon": 1995, "melanoma": 1995}
# Each test is how many years early the index date is, and how many years are shown.
TESTS = [(0, 5), (0, 10)]
OTHER_TESTS = [(0, 7), (3, 6), (5, 8)]
DEFAULT, TREND, COUNTS = "Weibull, constant", "life table, trend", "life table, counts"


def known_on(registry, index):
    """The registry as it would have stood on a date."""
    cases = registry[registry["entrydate"] < index]
    last_seen = cases["eventdate"].clip(upper=index)
    return cases.assign(
        status=cases["status"].where(cases["eventdate"] <= index, 0),
        eventdate=last_seen,
        time=(last_seen - cases["entrydate"]).dt.days,
    )


def estimates(whole, index, years, years_shown, life_table):
    """Each model's result, from the last years alone."""
    opens = index - pd.DateOffset(years=years_shown)
    shown, hidden = whole[whole["entrydate"] >= opens], whole[whole["entrydate"] < opens]
    terms = "age + sex" if whole["sex"].nunique() > 1 else "age"
    relative = {"dist": "piecewise", "life_table": life_table}
    counts = hidden["entrydate"].dt.year.value_counts()
    period = {"registry_start_date": opens, "registry_end_date": index - pd.Timedelta(days=1)}
    models = {
        DEFAULT: ({}, {}),
        TREND: ({"trend": True}, relative),
        COUNTS: ({"earlier_counts": counts}, relative),
    }
    for name, (incidence, survival) in models.items():
        result = rs.prevalence(
            index,
            years,
            shown,
            inc_model=rs.fit_incidence("entrydate ~ sex", shown, **incidence, **period),
            surv_formula=f"Surv(time, status) ~ {terms}",
            death_column="eventdate",
            method="influence",
            seed=1,
            **survival,
        )
        yield name, result


def errors(result, truth):
    """In per cent of the truth."""
    estimate, runs = result.estimates.iloc[0], result.sensitivity
    found = {
        "error": estimate["prevalence"],
        "lower": estimate["lower"],
        "upper": estimate["upper"],
        "lowest estimate": runs["prevalence"].min(),
        "highest estimate": runs["prevalence"].max(),
        "range lower": runs["lower"].min(),
        "range upper": runs["upper"].max(),
    }
    return 100 * (pd.Series(found) / truth - 1)


def compare(folder, tests=TESTS):
    """A row for each model and test."""
    life_table, rows = rs.LifeTable.from_file(folder / "life_fi.csv"), {}
    for name, closes in CLOSES.items():
        registry = pd.read_csv(folder / f"{name}.csv", parse_dates=["entrydate", "eventdate"])
        for early, shown in tests:
            index = pd.Timestamp(closes - early, 1, 1)
            whole = known_on(registry, index)
            truth = (whole["status"] == 0).sum()
            years = YEARS_REGISTERED - early
            for model, result in estimates(whole, index, years, shown, life_table):
                rows[model, f"{name} {index.year}, {shown} years"] = errors(result, truth)
    return pd.DataFrame(rows).T.sort_index(level=0, sort_remaining=False)


def scores(table):
    """Over one model's tests: the mean size of the error, and how often limits hold the truth."""

    def holds(lower, upper):
        return ((table[lower] <= 0) & (table[upper] >= 0)).sum()

    return pd.Series(
        {
            "mean error": table["error"].abs().mean(),
            "interval holds": holds("lower", "upper"),
            "estimates hold": holds("lowest estimate", "highest estimate"),
            "range holds": holds("range lower", "range upper"),
            "range's width": (table["range upper"] - table["range lower"]).mean(),
        }
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--others", action="store_true")
    args = parser.parse_args()
    warnings.simplefilter("ignore", rs.RecsurvWarning)
    found = compare(args.folder, OTHER_TESTS if args.others else TESTS)
    print(found.round(1).to_string())
    print(found.groupby(level=0).apply(scores).round(2).to_string())
