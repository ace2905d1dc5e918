"""Combining the same table of tests from several fits."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy.special import fdtrc

from recsurv_sm.base.errors import first_rows, warn
from recsurv_sm.results.rubin import d2_test, rubins_rules

# As in R. With hardly any degrees of freedom, the least statistic would look significant.
_LEAST_DF = 0.5


def pool_tests(tables: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """Pool each line's ``chi2`` by the D2 rule."""
    chi2 = np.array([table["chi2"] for table in tables])
    chi2[chi2 < 0] = np.nan  # As a covariance that is clustered in several ways can give.
    each_df = np.array([table["df"] for table in tables])
    # The effective degrees of freedom of a penalised term vary a little from fit to fit.
    is_effective = (each_df % 1 != 0).any(axis=0)
    differs = (np.ptp(each_df, axis=0) > 0) & ~is_effective
    if differs.any():
        warn(
            f"The degrees of freedom of {first_rows(tables[0].index[differs], 'test')} differ "
            "between the imputations, so the result is NaN. Merge sparse levels or strata."
        )
    df = each_df.max(axis=0)
    if is_effective.any():
        df = np.where(is_effective, each_df.mean(axis=0), df)
    k = np.where(is_effective, np.maximum(df, _LEAST_DF), df)
    d2, df_denom = d2_test(chi2, k)
    d2[differs] = np.nan
    columns = {"chi2": k * d2, "df": df, "pvalue": fdtrc(k, df_denom, d2)}
    return pd.DataFrame(columns, index=tables[0].index)


def pool_term_tables(tables: Sequence[pd.DataFrame], df_complete: float) -> pd.DataFrame:
    """Pool the lines that have an estimate by Rubin's rules, and the others by the D2 rule."""
    estimates = np.array([table["coef"] for table in tables])
    covariances = np.array([np.diag(table["se"] ** 2) for table in tables])
    pooled = rubins_rules(estimates, covariances, df_complete)
    variance = np.diag(pooled.total)
    chi2 = pooled.estimate**2 / variance
    columns = {"coef": pooled.estimate, "se": np.sqrt(variance), "chi2": chi2, "df": 1.0}
    table = pd.DataFrame(columns | {"pvalue": fdtrc(1, pooled.df, chi2)}, index=tables[0].index)
    is_joint = np.isnan(estimates).all(axis=0)
    if is_joint.any():
        tests = pool_tests([own[is_joint] for own in tables])
        table.loc[is_joint, tests.columns] = tests.to_numpy(float)
    return table
