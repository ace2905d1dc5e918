"""Processor seconds to read a CSV file of a million rows, and to make episodes from it."""

import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

import recsurv_sm as rs

N_ROWS = 10**6


def show_seconds(job, *args, **options):
    start = time.process_time()
    job(*args, **options)
    print(f"{job.__name__}: {time.process_time() - start:.1f}")


def main():
    rng = np.random.default_rng(0)
    columns = {
        "id": np.arange(N_ROWS) // 4,
        "onset": np.datetime64("2000-01-02") + rng.integers(0, 8000, N_ROWS),
        "sex": rng.choice(["F", "M"], N_ROWS),
        "status": rng.integers(0, 2, N_ROWS),
        "x": rng.normal(size=N_ROWS),
    }
    rows = pd.DataFrame(columns)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "long.csv"
        rows.to_csv(path, index=False)
        show_seconds(pd.read_csv, path, parse_dates=["onset"])
        show_seconds(rs.read_table, path)
    subjects = {"id": np.arange(N_ROWS // 4)}
    study = {"study_start": "2000-01-01", "study_end": "2022-01-01"}
    show_seconds(rs.make_episodes, subjects, rows, **study, return_report=True)


if __name__ == "__main__":
    main()
