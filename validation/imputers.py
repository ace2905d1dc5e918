"""The methods paper's simulation study, and harder cases for the history and joint imputers.

    python validation/imputers.py FOLDER [--only STUDY ...] [--rounds 10]

Each study has a file in FOLDER. A round adds a tenth of the cohorts to every study, and a run that
is killed resumes. `imputers_report.py` makes the tables and figures.
"""

import argparse
from pathlib import Path

import recsurv_sm as rs
from recsurv_sm.imputation.history import HistoryImputer
from recsurv_sm.simulation import Method

SEED = 2021
ROUNDS = 10


class SharedHistory(HistoryImputer):
    """Fits the working model once a cohort, since it is the same on both time scales."""

    _key = _fitted = None

    def fit(self, histories):
        key = histories.prior_time.tobytes()
        if key != self._key:
            self._key, self._fitted = key, super().fit(histories)
        return self._fitted


SHARED = SharedHistory()
HISTORY = [Method(SHARED), Method(SHARED, time_scale="gap")]
FALLING, RISING = (rs.populations[3].with_shape(shape) for shape in (0.7, 1.4))

# Cohorts a cell, populations, methods, and further arguments of run_study.
STUDIES = {
    "paper": (
        20,
        range(1, 7),
        ["CHFM.strata", "cmp", "cmp:gap", *HISTORY],
        {"max_prior": (730, 3650), "share_prior": (0.1, 0.3, 0.5, 1.0)},
    ),
    "mirecsurv": (10, 3, ["mirecsurv", "mirecsurv:gap"], {"share_prior": (0.1, 0.3, 0.5, 1.0)}),
    "coverage": (200, range(1, 4), ["history"], {}),
    "shares": (200, range(1, 4), HISTORY, {"share_prior": (0.1, 0.3, 0.5)}),
    "more_imputations": (30, 1, ["history:m=20"], {}),
    "shapes": (30, [FALLING, RISING], HISTORY, {"share_prior": (0.5, 1.0)}),
    "frailty": (200, 3, ["joint"], {"frailty_variance": 0.3}),
    "frailty_others": (30, 3, ["cmp", "history"], {"frailty_variance": 0.3}),
    "falling": (1000, FALLING, ["joint:gap"], {}),
}


def run(folder, name, rounds, seed=SEED):
    cohorts, population, methods, arguments = STUDIES[name]
    defaults = {"n": 1000, "follow_up": 1825, "max_prior": 3650, "share_prior": 1.0}
    return rs.run_study(
        population,
        methods,
        **defaults | arguments,
        clock="entry",
        replicates=cohorts * rounds // ROUNDS,
        seed=seed,
        path=folder / f"{name}.jsonl",
        n_jobs=1,
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--only", nargs="+", choices=STUDIES, default=list(STUDIES))
    parser.add_argument("--rounds", type=int, default=ROUNDS)
    arguments = parser.parse_args()
    arguments.folder.mkdir(parents=True, exist_ok=True)
    for rounds in range(1, arguments.rounds + 1):
        for name in arguments.only:
            run(arguments.folder, name, rounds)
        print(f"Round {rounds} of {arguments.rounds} is done.", flush=True)


if __name__ == "__main__":
    main()
