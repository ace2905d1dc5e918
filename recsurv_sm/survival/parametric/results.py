"""A fitted parametric survival model."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from recsurv_sm.base.arrays import Floats
from recsurv_sm.base.errors import DataError
from recsurv_sm.base.options import checks_options
from recsurv_sm.formula import as_frame
from recsurv_sm.formula.language.limits import check_memory
from recsurv_sm.registry import plots
from recsurv_sm.results.base import LabelledResults
from recsurv_sm.survival.parametric.cure import Cure
from recsurv_sm.survival.parametric.curve import Subjects
from recsurv_sm.survival.parametric.likelihood import SurvivalFit

if TYPE_CHECKING:
    from recsurv_sm.survival.parametric.model import ParametricSurvival


class SurvivalResults(LabelledResults):
    """A fitted `ParametricSurvival`, with statsmodels' ``params``, ``summary()`` and so on.

    Attributes
    ----------
    params : Series
        The coefficients, the ancillary parameters such as ``Log(scale)``, then any coefficients of
        the cured fraction, whose names begin ``cure:``.
    llf, aic, bic : float
        On the scale of the times themselves, so comparable between families.
    nobs, n_events : int
    converged : bool
    """

    model: ParametricSurvival
    _scaling: Floats | None = None

    def __init__(self, model: ParametricSurvival, fit: SurvivalFit, notes: Sequence[str]) -> None:
        keep, size = model._estimable, len(model.exog_names)
        params, cov = np.full(size, np.nan), np.full((size, size), np.nan)
        params[keep], cov[np.ix_(keep, keep)] = fit.params, fit.cov
        labelled = pd.Series(params, index=model.exog_names)
        super().__init__(model, labelled, pd.DataFrame(cov), terms=model._terms())
        self._fitted, self._troubles = fit.params, tuple(notes)
        self._scaling = fit.scaling
        self.llf, self.converged = fit.llf, fit.converged
        self.nobs, self.n_events = len(model._time), int(model._died.sum())
        self.aic = 2 * (len(fit.params) - fit.llf)
        self.bic = float(np.log(self.nobs) * len(fit.params) - 2 * fit.llf)

    @property
    def _title(self) -> str:
        family, tail = self.model._curve.family, self.model._curve.fixed_cure
        title = family.title
        title = f"{family.uncured.title} {title}" if isinstance(family, Cure) else title
        return f"{title} survival" + (f", cured at {tail.time:,g} days" if tail else "")

    @property
    def notes(self) -> tuple[str, ...]:
        """What the summary says under its table."""
        family = self.model._curve.family
        ratio = getattr(family, "uncured", family).ratio_name
        meaning = f"Coefficients are log {ratio}s"
        if isinstance(family, Cure):
            meaning += (
                f" of the uncured; 'cure:' ones act on the cured fraction ({family.link} link)"
            )
        return (f"{meaning}.", *self._troubles)

    @property
    def knots(self) -> Floats:
        """The times of a spline's knots, with the two at the boundaries; otherwise empty."""
        family = self.model._curve.family
        return np.exp(getattr(getattr(family, "uncured", family), "knots", ()))

    def _facts(self) -> list[tuple[str, str]]:
        dropped = f" ({self.model._dropped:,} more left out)" if self.model._dropped else ""
        facts = [
            ("Formula", self.model.formula),
            ("Observations", f"{self.nobs:,}{dropped}"),
            ("Events", f"{self.n_events:,}"),
            ("Log-likelihood", f"{self.llf:.2f}"),
            ("AIC", f"{self.aic:.2f}"),
        ]
        if len(self.knots):
            facts.append(("Knots", ", ".join(f"{knot:.4g}" for knot in self.knots)))
        if tail := self.model._curve.fixed_cure:
            facts.append(("Life table", f"{tail.life_table.name}, by {tail.sex_column or 'age'}"))
        return facts

    def _survival(self, subjects: Subjects, times: Floats) -> Floats:
        if np.any(times < 0):
            raise DataError("times must be 0 or more.")
        return np.exp(self.model._curve.log_survival(self._fitted[None], subjects, times)[0])

    @checks_options()
    def predict_survival_probability(self, newdata: Any, times: Any) -> Floats:
        """The probability that each row of ``newdata`` is alive at its own time, or at one time."""
        frame, times = as_frame(newdata), np.asarray(times, float)
        if times.shape not in ((), (1,), (len(frame),)):
            raise DataError(
                f"Give one time, or one for each of the {len(frame):,} rows, not {times.size:,}. "
                "predict_survival gives every row at every time."
            )
        return self._survival(self.model._subjects(frame), np.broadcast_to(times, len(frame)))

    @checks_options()
    def predict_survival(self, newdata: Any, times: Any) -> pd.DataFrame:
        """Survival curves: a row for each of ``times``, and a column for each row of data."""
        frame, times = as_frame(newdata), np.atleast_1d(np.asarray(times, float))
        check_memory(len(times), len(frame), " Pass fewer times, or newdata with fewer rows.")
        subjects = self.model._subjects(frame)
        curves = [self._survival(subjects, np.full(len(frame), time)) for time in times]
        return pd.DataFrame(np.array(curves), pd.Index(times, name="time"), frame.index)

    @checks_options()
    def cure_fraction(self, newdata: Any) -> pd.Series:
        """The probability that each row is cured, in a mixture or non-mixture cure model."""
        family, frame = self.model._curve.family, as_frame(newdata)
        if not isinstance(family, Cure):
            raise DataError("Only cure='mixture' and cure='nonmixture' have a cured fraction.")
        exog = self.model._subjects(frame).regressors.cure
        log_cured = family.log_cured([exog @ self._fitted[-exog.shape[1] :]])
        return pd.Series(np.exp(log_cured), index=frame.index, name="cured")

    @checks_options()
    def extract_covars(self) -> list[str]:
        """The columns that predictions read."""
        return list(self.model._covariates())

    @checks_options()
    def refit(self, data: Any, env: Mapping[str, Any] | None = None) -> SurvivalResults:
        """The same model, fitted to other rows."""
        return type(self.model)(self.model.formula, data, env=env, **self.model._options).fit()

    @checks_options()
    def plot(self, ax: Any = None, *, until: float | None = None) -> Any:
        """Draw the Kaplan-Meier curve against the mean of the fitted ones, and return the figure.

        ``until`` is the last time shown, by default the end of follow-up.
        """
        model = self.model
        grid, rows = plots.survival_grid(model._time.max() if until is None else until, self.nobs)
        age, sex = model._age_and_sex
        subjects = Subjects(model._regressors, age, sex).take(rows)
        fitted = [np.nanmean(self._survival(subjects, np.full(len(rows), time))) for time in grid]
        curves = plots.SurvivalCurves(model._time, model._died, np.array(fitted), np.empty((0, 0)))
        return plots.survival(grid, {"all": curves}, model.endog_names, ax)
