"""Keeping stargazer from printing what has no meaning for our results."""

from __future__ import annotations

from functools import cache
from typing import Any


def _model_data(results: Any) -> dict[str, Any]:
    from stargazer.translators.statsmodels import extract_model_data

    data = extract_model_data(results)
    # It would give a NaN p-value three stars, and any `resid` a linear model's residual error.
    data["cov_names"] = results.params.index[results.pvalues.notna()].to_numpy()
    data["resid_std_err"] = None
    return data


@cache
def register_with_stargazer(cls: type) -> None:
    """Have stargazer, if it is installed, read this class's results through `_model_data`."""
    try:
        from stargazer.translators import register_class
    except ImportError:
        return
    register_class(cls, _model_data)
