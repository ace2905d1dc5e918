import numpy as np
from numpy.testing import assert_allclose

import recsurv_sm as rs


def test_pooled_fits_predict_by_rubins_rules(tmp_path):
    mortal = rs.populations[3].replace(death=("weibull", 8.0, 1.0))
    data = rs.simulate_cohort(mortal, n=200, clock="entry", seed=1)
    formula = "Surv(start, stop, status) ~ x1 + x3 + terminal(death)"
    fits = [
        rs.ghosh_lin(formula, data.assign(x3=data.x3.where(data.id % 9 != k, 1)), id="id")
        for k in range(3)
    ]
    rs.pool(fits).save(tmp_path / "pooled.zip")
    pooled = rs.load(tmp_path / "pooled.zip")
    for predict in (
        lambda fit: fit.predict_episodes({"x1": [0, 1], "x3": 1}, [300, 900])[["episodes", "se"]],
        lambda fit: fit.standardize("x3", 900)[["estimate", "se"]][:3],
    ):
        values, se = np.transpose([predict(fit) for fit in fits], (2, 0, 1))
        total = np.mean(se**2, axis=0) + (1 + 1 / 3) * np.var(values, axis=0, ddof=1)
        assert_allclose(predict(pooled).T, [values.mean(axis=0), np.sqrt(total)])
