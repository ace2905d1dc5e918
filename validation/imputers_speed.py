"""CPU seconds for a whole `rec_ev_fit` of 1,000 subjects, all previously at risk, with frailty.

python validation/imputers_speed.py
"""

import time

import numpy as np

import recsurv_sm as rs
from recsurv_sm.base.compute.parallel import one_blas_thread


def seconds(cohort, imputer):
    formula, start = "Surv(start, stop, status) ~ x1 + x2 + x3", time.process_time()
    rs.rec_ev_fit(
        formula, cohort, id="id", old_ind="prior_time", frailty=True, imputer=imputer, seed=1
    )
    return time.process_time() - start


def main():
    for variance in (0, 0.3):
        cohorts = [
            rs.simulate_cohort(3, 1000, share_prior=1, frailty_variance=variance, seed=seed)
            for seed in range(7)
        ]
        for imputer in ("cmp", "history", "joint"):
            seconds(cohorts[0], imputer)  # loads the compiled code
            times = [seconds(cohort, imputer) for cohort in cohorts]
            print(
                f"frailty variance {variance}, {imputer}: median {np.median(times):.2f}, "
                f"longest {max(times):.2f}"
            )


if __name__ == "__main__":
    with one_blas_thread():
        main()
