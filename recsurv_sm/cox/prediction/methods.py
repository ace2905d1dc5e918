"""What a Cox result predicts, as functions that single and pooled results take as methods."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from recsurv_sm.base import advice
from recsurv_sm.base.arrays import Floats, Ints
from recsurv_sm.base.errors import DataError, check_choice, warn
from recsurv_sm.base.options import checks_options
from recsurv_sm.cox.diagnostics import residuals
from recsurv_sm.cox.fitted import FittedCox
from recsurv_sm.cox.inputs import sandwich_clusters
from recsurv_sm.cox.prediction import aliasing, curves, episodes
from recsurv_sm.cox.prediction.new_rows import (
    as_table,
    for_each_row,
    read_response,
    read_rows,
)
from recsurv_sm.cox.prediction.pooling import Combined, CoxResult, combine, ratio_df
from recsurv_sm.results.base import check_alpha
from recsurv_sm.survival import bands


@checks_options(advice=advice.COX_PREDICTION)
def predict(
    self: CoxResult,
    new_data: Any = None,
    pred_type: str = "lhr",
    *,
    frailty: str | float = "marginal",
    exog: Any = None,
    endog: Any = None,
    strata: Any = None,
    offset: Any = None,
) -> pd.Series:
    """One number for each row, in its order.

    Parameters
    ----------
    new_data : table or array_like, optional
        By default the rows that were fitted, with NaN for any that was dropped.
    pred_type : {"lhr", "hr", "cumhaz", "surv", "expected"}
        The linear predictor, which is not centred; its exponential; the cumulative hazard or
        the survival at the row's stop time; or the events expected in its (start, stop].
        For the fitted rows, as in R, those allow for Efron's sharing of tied events.
    frailty : {"marginal", "subject"} or float
        Average over the frailty, take that of the row's subject, or take this value.
    exog : table or array_like, optional
        PHReg's name for ``new_data``.
    endog : float or array_like, optional
        Times to use in place of the rows' own (start, stop].
    strata, offset : array_like, optional
        For a model that was made from arrays.
    """
    check_choice("pred_type", pred_type, ("lhr", "hr", "cumhaz", "surv", "expected"))
    if exog is not None and new_data is not None:
        raise DataError("exog is another name for new_data: give one of them.")
    frame = _table(self, new_data if exog is None else exog, strata, offset)
    encodings = _new_rows(self, frame, frailty, strata=pred_type not in ("lhr", "hr"))
    index = encodings[0][1].index
    if pred_type in ("lhr", "hr"):
        each = [new.exog @ np.nan_to_num(cox.fit.params) + new.offset for cox, new in encodings]
    elif pred_type == "expected" and frame is None and endog is None:
        each = [residuals.own_expected(cox, new.offset) for cox, new in encodings]
    else:
        if endog is None:
            response = read_response(encodings[0][0].data, frame)
            start, stop = response.start, response.stop
        else:
            given = for_each_row(endog, pd.DataFrame(index=index), "endog")
            start, stop = None, bands.read_times(given, "endog")
        rows = np.arange(len(index))
        curves.warn_past_follow_up(encodings, rows, stop)
        if pred_type == "expected":
            encodings = _with_mean_frailty(encodings)
        each = [curves.cumulative_hazard(*pair, rows, stop)[0] for pair in encodings]
        if pred_type == "expected" and start is not None:
            for values, pair in zip(each, encodings, strict=True):
                values -= curves.cumulative_hazard(*pair, rows, start)[0]
    values = np.mean(each, axis=0)
    if pred_type in ("hr", "surv"):
        values = np.exp(values if pred_type == "hr" else -values)
    return pd.Series(values, index=index, name=pred_type)


@checks_options(advice=advice.COX_PREDICTION)
def predict_hazard_ratio(
    self: CoxResult, new_data: Any = None, reference: Any = None, *, alpha: float = 0.05
) -> pd.DataFrame:
    """Each row's hazard over that of a reference with the same stratum and frailty.

    Parameters
    ----------
    new_data : table or array_like, optional
    reference : table or array_like, optional
        One row, or one for each new row. By default all covariates are 0.
    alpha : float
        Intervals have level ``1 - alpha``.

    Returns
    -------
    DataFrame
        ``log_hr`` and its ``se``; ``HR``, and its ``lower`` and ``upper`` limits. A ratio
        that needs an aliased coefficient is NaN, with a warning.
    """
    check_alpha(alpha)
    encodings = _encode(self, _table(self, new_data, None, None), 1, strata=False)
    each, unknown = [], np.zeros(len(encodings[0][1].index), dtype=bool)
    for cox, new in encodings:
        x, offset = new.exog, new.offset
        if reference is not None:
            base = read_rows(cox, _table(self, reference, None, None), 1, strata=False)
            if len(base.index) not in (1, len(x)):
                raise DataError(f"reference needs 1 row or {len(x):,}, not {len(base.index):,}.")
            x, offset = x - base.exog, offset - base.offset
        if not cox.is_estimable.all():
            unknown |= aliasing.unknown_contrasts(cox.likelihood, x)
        variance = np.einsum("ik,ik->i", x @ np.nan_to_num(cox.fit.cov), x)
        each.append((x @ np.nan_to_num(cox.fit.params) + offset, np.maximum(variance, 0)))
    log_hr, variance, _ = combine(each)
    outcome = "Its ratio is NaN. Give a reference that does not differ from it in that way."
    aliasing.warn_unknown(encodings, unknown, outcome)
    log_hr, se = np.where(unknown, np.nan, [log_hr, np.sqrt(variance)])
    margin = bands.quantile(alpha, ratio_df(self, each)) * se
    with np.errstate(over="ignore"):
        ratio, lower, upper = np.exp([log_hr, log_hr - margin, log_hr + margin])
    columns = {"log_hr": log_hr, "se": se, "HR": ratio, "lower": lower, "upper": upper}
    return pd.DataFrame(columns, index=new.index)


@checks_options(advice=advice.COX_PREDICTION)
def predict_cumulative_hazard(
    self: CoxResult,
    new_data: Any = None,
    times: Any = None,
    *,
    frailty: str | float = "marginal",
    start: float | None = None,
    alpha: float | None = 0.05,
    conf_type: str = "log",
    robust: bool = False,
    strata: Any = None,
    offset: Any = None,
) -> pd.DataFrame:
    """Minus the log of `predict_survival`, in the column ``cumulative_hazard``."""
    bands.check_band(alpha, conf_type)
    encodings = _new_rows(self, _table(self, new_data, strata, offset), frailty)
    if start is not None:
        start = float(bands.read_times([start], "start")[0])
    if times is None:
        rows, at = curves.event_times(encodings, start)
    else:
        rows, at = curves.every_pair(encodings, bands.read_times(times))
        if start is not None and (at < start).any():
            raise DataError(f"The time {at.min():g} is before start, {start:g}.")
        curves.warn_past_follow_up(encodings, rows, at)
    hazard, variance, df = _hazards(encodings, rows, at, start, alpha, robust)
    columns = {"time": at, "cumulative_hazard": hazard}
    if alpha is not None:
        z = bands.quantile(alpha, df)
        columns |= bands.hazard_band(hazard, np.sqrt(variance), z, conf_type)
    frame = pd.DataFrame(columns, index=encodings[0][1].index[rows])
    if (labels := curves.row_strata(encodings)) is not None:
        frame.insert(0, "stratum", labels[rows])
    return frame


@checks_options(advice=advice.COX_PREDICTION)
def predict_survival(
    self: CoxResult,
    new_data: Any = None,
    times: Any = None,
    *,
    frailty: str | float = "marginal",
    start: float | None = None,
    alpha: float | None = 0.05,
    conf_type: str = "log",
    robust: bool = False,
    strata: Any = None,
    offset: Any = None,
) -> pd.DataFrame:
    """The probability of no event in the row's stratum, as R's ``survfit`` gives it.

    Parameters
    ----------
    new_data : table or array_like, optional
        By default the rows that were fitted. Covariates are held at each row's values.
    times : float or array_like, optional
        By default, the event times of each row's stratum.
    frailty : {"marginal", "subject"} or float
        Average over the frailty, take that of the row's subject, or take this value.
    start : float, optional
        Count only the hazard after this time, as for an episode that begins then.
    alpha : float or None
        Pointwise bands have level ``1 - alpha``. None leaves them out, which is faster.
    conf_type : {"log", "log-log"}
        The scale on which the survival's limits are symmetric.
    robust : bool
        Make the baseline hazard's error robust too. In R only the coefficients' is, which
        makes bands too narrow when the events of a cluster are dependent.
    strata, offset : array_like, optional
        For a model that was made from arrays.

    Returns
    -------
    DataFrame
        A line for each row and time, in the order given, under the row's own label:
        ``stratum`` (if any), ``time``, ``survival``, ``se``, ``lower`` and ``upper``.
    """
    options: dict[str, Any] = {"alpha": alpha, "conf_type": conf_type, "robust": robust}
    frame = predict_cumulative_hazard(
        self, new_data, times, frailty=frailty, start=start, strata=strata, offset=offset, **options
    )
    hazard = frame.pop("cumulative_hazard").to_numpy()
    band = {name: frame.pop(name).to_numpy() for name in ("se", "lower", "upper") if alpha}
    return frame.assign(**bands.survival_band(hazard, band))


@checks_options(advice=advice.COX_PREDICTION)
def predict_episodes(
    self: CoxResult,
    new_data: Any,
    times: Any,
    *,
    episode: str | bool | None = None,
    time_scale: str | None = None,
    frailty: str | float = "marginal",
    alpha: float | None = 0.05,
    strata: Any = None,
    offset: Any = None,
) -> pd.DataFrame:
    """The expected number of episodes by each time, for a subject who stays at risk from 0.

    Parameters
    ----------
    new_data : table or array_like
    times : float or array_like
    episode : str or False, optional
        The column that counts episodes, if strata or covariates depend on it. It starts at
        the row's value and rises by 1 with each episode; past the model's last stratum, that
        stratum's hazard goes on. False says that nothing changes with an episode.
    time_scale : {"counting", "gap"}, optional
        Whether the model's clock runs on or restarts. Needed unless the rows show it.
    frailty, alpha, strata, offset
        As for `predict_survival`.

    Returns
    -------
    DataFrame
        ``time`` and ``episodes``, for each row and time. In counting-process time with no
        ``episode`` (Andersen-Gill) also ``se``, ``lower`` and ``upper``, robust if the fit is.
    """
    bands.check_band(alpha, "log-log")
    frame, times = _table(self, new_data, strata, offset), bands.read_times(times)
    first = self.cox_fits[0]
    episode, time_scale = episodes.read_process(first.data, episode, time_scale)
    encodings = _new_rows(self, frame, frailty)
    index = encodings[0][1].index
    rows, at = curves.every_pair(encodings, times)
    if time_scale == "counting" and not episode:
        curves.warn_past_follow_up(encodings, rows, at)
        encodings, robust = _with_mean_frailty(encodings), _can_be_robust(first)
        mean, variance, df = _hazards(encodings, rows, at, None, alpha, robust)
        columns = {"time": at, "episodes": mean}
        if alpha is not None:
            z = bands.quantile(alpha, df)
            columns |= bands.hazard_band(mean, np.sqrt(variance), z, "log-log")
        return pd.DataFrame(columns, index=index[rows])
    if times.max() > (last := first.data.response.stop.max()):
        warn(
            f"The time {times.max():g} is past the longest that was followed, {last:g}. The "
            "hazard beyond that is taken as 0, so the count is too low."
        )
    counts, doubtful = [], np.zeros(len(index), dtype=bool)
    for cox, new in encodings:
        encode = partial(read_rows, cox, frailty=frailty)
        count, skips = episodes.expected_episodes(
            cox, new, frame, times, episode, time_scale, encode
        )
        counts.append(count)
        doubtful |= skips
    episodes.warn_of_skipped_episodes(index[doubtful])
    return pd.DataFrame({"time": at, "episodes": np.mean(counts, 0).ravel()}, index=index[rows])


def _with_mean_frailty(encodings: curves.Encodings) -> curves.Encodings:
    """A count is linear in the frailty, so its average is the count at the mean frailty, 1."""
    return [(cox, replace(new, theta=0.0)) for cox, new in encodings]


def _can_be_robust(cox: FittedCox) -> bool:
    return cox.fit.theta is None and cox.cov_type in ("cluster", "HC0")


def _table(result: CoxResult, new_data: Any, strata: Any, offset: Any) -> pd.DataFrame | None:
    return as_table(result.cox_fits[0].data, new_data, strata=strata, offset=offset)


def _encode(result: CoxResult, frame: Any, frailty: Any, strata: bool = True) -> curves.Encodings:
    """The rows as each of the fits sees them."""
    encodings, failures = [], []
    for cox in result.cox_fits:
        try:
            encodings.append((cox, read_rows(cox, frame, frailty, strata)))
        except DataError as error:
            failures.append(error)
    if failures and encodings:
        raise DataError(
            f"In {len(failures)} of the {len(result.cox_fits)} imputations: {failures[0]}"
        )
    if failures:
        raise failures[0]
    return encodings


def _new_rows(result: CoxResult, frame: Any, frailty: Any, strata: bool = True) -> curves.Encodings:
    encodings = _encode(result, frame, frailty, strata)
    if frame is not None:
        aliasing.warn_of_unknown_rows(encodings, strata)
    return encodings


def _hazards(
    encodings: curves.Encodings, rows: Ints, at: Floats, start: Any, alpha: Any, robust: bool
) -> Combined:
    first = encodings[0][0]
    if robust and not _can_be_robust(first):
        raise DataError("robust=True needs a fit with cluster(id) and without a frailty.")
    clusters = sandwich_clusters(first.design, first.cov_type) if robust else None
    options = {"start": start, "with_variance": bool(alpha), "clusters": clusters}
    return combine([curves.cumulative_hazard(*pair, rows, at, **options) for pair in encodings])


from recsurv_sm.cox.prediction.pooling import Estimate  # noqa


class Predictions:
    """Until the pooled results take the functions themselves."""

    predict = predict
    predict_hazard_ratio = predict_hazard_ratio
    predict_cumulative_hazard = predict_cumulative_hazard
    predict_survival = predict_survival
    predict_episodes = predict_episodes

    @property
    def baseline_cumulative_hazard_function(self: Any) -> Any:
        return curves.step_functions(self.baseline_cumulative_hazard)

    @property
    def cox_fits(self: Any) -> Any:
        from recsurv_sm.cox.data import DrawnFrailty
        from recsurv_sm.formula import Groups

        fits, record = [fit.fitted for fit in self.fits], getattr(self, "_imputations", None)
        for k, cox in enumerate(fits if record and record.log_frailty is not None else []):
            codes, logs = record.subject[cox.design.rows], record.log_frailty[:, k]
            drawn = DrawnFrailty(
                Groups(cox.data.episodes.columns.id, codes, record.ids), logs, self.theta
            )
            design = replace(cox.design, offset=cox.design.offset - logs[codes])
            fits[k] = replace(cox, data=replace(cox.data, design=design, drawn=drawn))
        return fits
