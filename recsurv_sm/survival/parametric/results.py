"""A fitted parametric survival model."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from recsurv_sm.base.arrays import Floats
from recsurv_sm.base.errors import DataError, unavailable
from recsurv_sm.base.options import checks_options
from recsurv_sm.base.schema import State, stored
from recsurv_sm.base.storage import Storable
from recsurv_sm.formula import as_frame
from recsurv_sm.formula.language.limits import check_memory
from recsurv_sm.results.base import LabelledResults, check_alpha
from recsurv_sm.results.covariance import Covariance
from recsurv_sm.results.description import Description, Ratio
from recsurv_sm.survival.bands import read_times
from recsurv_sm.survival.parametric import figure
from recsurv_sm.survival.parametric.averages import standardized_means
from recsurv_sm.survival.parametric.cure import Cure
from recsurv_sm.survival.parametric.curve import PersonArrays
from recsurv_sm.survival.parametric.fitting import SurvivalFit
from recsurv_sm.survival.parametric.inputs import SurvivalSettings
from recsurv_sm.survival.parametric.life_table import UK_NAME
from recsurv_sm.survival.parametric.piecewise import Piecewise
from recsurv_sm.survival.parametric.problem import SurvivalProblem
from recsurv_sm.survival.parametric.spec import SurvivalSample, SurvivalSpec
from recsurv_sm.survival.standardize import check_column, read_levels, standardized_table

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

UK_BY_DEFAULT = (
    "The life table is the built-in one, for the UK in 2009. For another place or time, pass "
    "life_table."
)


@stored("survreg", "model fit covariance cautions errors")
class SurvivalResults(Storable, LabelledResults):
    """A fitted `ParametricSurvival`, with statsmodels' ``params``, ``summary()`` and so on.

    Attributes
    ----------
    params : Series
        The coefficients, the ancillary parameters such as ``Log(scale)``, then any coefficients of
        the cured fraction, whose names begin ``cure:``.
    llf, aic, bic : float
        On the scale of the times themselves, so comparable between families, with or without a
        life table.
    nobs, n_events : int
        The numbers of rows used and of events.
    converged : bool
        Whether the fit converged.
    cov_type : str
        The kind of standard error.
    """

    model: SurvivalProblem

    def __init__(
        self,
        model: SurvivalProblem,
        fit: SurvivalFit,
        covariance: Covariance,
        cautions: Sequence[str],
        errors: Mapping[str, Any],
    ) -> None:
        spec, sample = model._spec, model._sample
        params = np.full(len(model.exog_names), np.nan)
        params[spec.is_fitted] = fit.params
        super().__init__(model, pd.Series(params, model.exog_names), covariance, terms=spec.terms)
        self._fit = fit
        self._errors = errors
        self._curve = spec.curve
        self.cautions = tuple(cautions)
        self.cov_type = covariance.cov_type
        self.converged = fit.converged
        self.nobs = len(sample.rows)
        self.n_events = int(sample.lifetimes.died.sum())
        self.llf = fit.llf + sample.background_loglike(spec.curve)
        self.aic = 2 * (len(fit.params) - self.llf)
        self.bic = float(np.log(self.nobs) * len(fit.params) - 2 * self.llf)

    @checks_options()
    def to_state(self) -> State:
        """The stored fields by name, from which `from_state` makes the result again."""
        state = {"model": self.model, "fit": self._fit, "covariance": self._covariance}
        return state | {"cautions": self.cautions, "errors": self._errors}

    def __setstate__(self, old: State) -> None:
        """From the attributes that release 0.1 pickled."""
        cov, keep = old["_cov"].to_numpy(), old["model"]._spec.is_fitted
        unbounded = np.zeros(keep.sum(), dtype=bool)
        found = old["_fitted"], cov[np.ix_(keep, keep)], old["llf"], old["converged"]
        fit = SurvivalFit(*found, unbounded, old.get("_scaling"))
        SurvivalResults.__init__(self, old["model"], fit, Covariance(cov), old["_troubles"], {})

    @property
    def _title(self) -> str:
        return self._curve.title

    @property
    def _ratio(self) -> Ratio:
        if self._curve.distribution.ratio_name != "HR":
            return "time"
        return "excess hazard" if self._curve.is_relative else "hazard"

    @property
    def description(self) -> Description:
        """What the ratios are of, how errors were clustered, and cautions."""
        of_cure = [name for name in self.params.index if name.startswith("cure:")]
        others = (*self._curve.family.ancillary, *of_cure)
        return replace(super().description, ratio=self._ratio, ancillary=others)

    @property
    def notes(self) -> tuple[str, ...]:
        """What the summary says under its table."""
        family, background = self._curve.family, self._curve.background
        meaning = f"Coefficients are log {self._ratio} ratios"
        if self._curve.is_relative and self._ratio == "time":
            meaning += ", for deaths beyond the life table's"
        if isinstance(family, Cure):
            meaning += (
                f" of the uncured; 'cure:' ones act on the cured fraction ({family.link} link)"
            )
        notes = [f"{meaning}."]
        if isinstance(self._curve.distribution, Piecewise) and len(self.knots):
            notes.append("Each piece of time between the knots is compared with the first.")
        if background is not None and background.life_table.name == UK_NAME:
            notes.append(UK_BY_DEFAULT)
        return (*notes, *self.cautions, *(self._covariance.notes if self._covariance else ()))

    def _factor_coding(self, term: str) -> pd.DataFrame:
        spec = self.model._spec
        if not spec.is_cure:
            return spec.design.factor_coding(term)
        if term.startswith("cure:"):
            return spec.design.factor_coding(term.removeprefix("cure:")).add_prefix("cure:")
        if spec.latency is None:
            raise DataError(f"In a cure model, the formula's terms are named like 'cure:{term}'.")
        return spec.latency.factor_coding(term)

    @property
    def knots(self) -> Floats:
        """The times of the knots, if there are any. A spline's include the two boundaries."""
        return self._curve.distribution.knot_times

    def _facts(self) -> list[tuple[str, str]]:
        dropped = self.model._sample.n_rows - self.nobs
        left_out = f" ({dropped:,} more left out)" if dropped else ""
        facts = [
            ("Formula", self.model.formula),
            ("Observations", f"{self.nobs:,}{left_out}"),
            ("Events", f"{self.n_events:,}"),
            ("Log-likelihood", f"{self.llf:.2f}"),
            ("AIC", f"{self.aic:.2f}"),
        ]
        if (weights := self.model._sample.lifetimes.weights) is not None:
            facts.append(("Sum of weights", f"{weights.sum():,.10g}"))
        if self.cov_type != "nonrobust":
            facts.append(("Standard errors", self.description.errors))
        if len(self.knots):
            facts.append(("Knots", ", ".join(f"{knot:.4g}" for knot in self.knots)))
        if background := self._curve.background:
            facts.append(("Life table", background.description))
        return facts

    def _spec_for(self, relative: bool) -> SurvivalSpec:
        if relative and not self._curve.is_relative:
            raise DataError("relative=True needs a model with a life_table and no cure_time.")
        return self.model._spec.without_life_table() if relative else self.model._spec

    def _survival(self, spec: SurvivalSpec, people: PersonArrays, times: Floats) -> Floats:
        _check_times(times)
        return np.exp(spec.curve.log_survival(self._fit.params[None], people, times)[0])

    predict = unavailable(
        "predict",
        "Use predict_survival(newdata, times) for survival curves, "
        "predict_survival_probability(newdata, times) for each row at its own time, or "
        "standardize(column, times) for the average over the cohort.",
    )

    @checks_options()
    def predict_survival_probability(self, newdata: Any, times: ArrayLike) -> Floats:
        """The probability that each row is alive at its own time.

        Parameters
        ----------
        newdata : DataFrame
            The rows to predict for.
        times : number or array
            One time for all, or one for each row.
        """
        frame, time = as_frame(newdata), np.asarray(times, float)
        if time.shape not in ((), (1,), (len(frame),)):
            raise DataError(
                f"Give one time, or one for each of the {len(frame):,} rows, not {time.size:,}. "
                "predict_survival gives every row at every time."
            )
        spec = self.model._spec
        return self._survival(spec, spec.profiles(frame), np.broadcast_to(time, len(frame)))

    @checks_options()
    def predict_survival(
        self, newdata: Any, times: ArrayLike, *, relative: bool = False
    ) -> pd.DataFrame:
        """Survival curves: a row for each time, and a column for each row of data.

        Parameters
        ----------
        newdata : DataFrame
            The rows to predict for.
        times : number or array
            The times to predict at, in the unit of the fitted times.
        relative : bool
            In a model with a life table, give relative (net) survival, without the deaths that
            the table expects. Only the formula's columns are then needed.
        """
        frame, grid = as_frame(newdata), np.atleast_1d(np.asarray(times, float))
        check_memory(len(grid), len(frame), " Pass fewer times, or newdata with fewer rows.")
        spec = self._spec_for(relative)
        people = spec.profiles(frame)
        curves = [self._survival(spec, people, np.full(len(frame), time)) for time in grid]
        return pd.DataFrame(np.array(curves), pd.Index(grid, name="time"), frame.index)

    @checks_options()
    def standardize(
        self,
        column: str,
        times: ArrayLike,
        *,
        levels: Any = None,
        reference: Any = None,
        data: Any = None,
        relative: bool = False,
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """Survival averaged over the cohort, with everyone set to each level of a column.

        Parameters
        ----------
        column : str
            A column that the model reads.
        times : float or array_like
            The times to predict at, in the unit of the fitted times.
        levels : list, optional
            By default the column's values in the cohort.
        reference : optional
            The level that the others are compared with; by default the first.
        data : table, optional
            The cohort, with a row for each subject. By default the fitted rows, with their weights.
        relative : bool
            In a model with a life table, average relative (net) survival.
        alpha : float
            Intervals have level ``1 - alpha``.

        Returns
        -------
        DataFrame
            ``quantity``, ``level``, ``reference``, ``time``, ``estimate``, ``se``, ``lower`` and
            ``upper``. The lines of each level's ``"survival"`` come first. Then ``quantity`` is
            ``"difference"`` and ``"ratio"``, for each other level against the reference.

        Notes
        -----
        The mean at the level a is ``sum of w_i S(t | a, x_i) / sum of w_i``. Errors come from the
        delta method with the fit's own covariance, and take the cohort's covariates as fixed. A
        difference is a causal effect only if the model holds every confounder.

        Examples
        --------
        >>> import recsurv_sm as rs
        >>> registry = rs.simulate_registry(seed=1)
        >>> fit = rs.survreg("Surv(time, status) ~ age + sex", registry)
        >>> fit.standardize("sex", 1826)["quantity"].tolist()
        ['survival', 'survival', 'difference', 'ratio']
        """
        check_alpha(alpha)
        grid, spec, sample = read_times(times), self._spec_for(relative), self.model._sample
        _check_times(grid)
        check_column(column, spec.columns)
        cohort, weights = sample.covariates, sample.lifetimes.weights
        if data is not None:
            cohort, weights = as_frame(data), None
        elif column not in cohort:
            raise DataError("This fit was pickled without its rows. Give the cohort as data=.")
        if not len(cohort):
            raise DataError("data has no rows.")
        values = cohort[column] if column in cohort else sample.covariates.get(column)
        levels, position = read_levels(pd.Series(values, name=column), levels, reference)
        cov = self._cov.to_numpy()[np.ix_(spec.is_fitted, spec.is_fitted)]
        means = standardized_means(spec, self._fit, cov, cohort, weights, (column, levels), grid)
        return standardized_table("survival", levels, grid, [means], position, alpha)

    @checks_options()
    def cure_fraction(self, newdata: Any) -> pd.Series:
        """The probability that each row is cured, in a mixture or non-mixture cure model.

        Parameters
        ----------
        newdata : DataFrame
            The rows to predict for.
        """
        family, frame = self._curve.family, as_frame(newdata)
        if not isinstance(family, Cure):
            raise DataError("Only cure='mixture' and cure='nonmixture' have a cured fraction.")
        regressors = self.model._spec.without_life_table().profiles(frame).regressors
        eta = regressors.cure @ self._fit.params[-regressors.cure.shape[1] :]
        if regressors.offset is not None:
            eta = eta + regressors.offset
        return pd.Series(np.exp(family.log_cured([eta])), index=frame.index, name="cured")

    @checks_options()
    def extract_covars(self) -> list[str]:
        """The columns that predictions read."""
        return self.model._spec.columns

    @checks_options()
    def refit(self, data: Any, env: Mapping[str, Any] | None = None) -> SurvivalResults:
        """The same model, fitted to other rows.

        Parameters
        ----------
        data : DataFrame
            The rows to fit the same model to.
        env : dict, optional
            Variables and functions for the formula; by default the caller's.
        """
        return self.model._refit(data, env, self._errors)

    @checks_options()
    def plot(self, ax: Axes | None = None, *, until: float | None = None) -> Figure:
        """Draw the Kaplan-Meier curve against the mean of the fitted ones, both unweighted.

        Parameters
        ----------
        ax : Axes, optional
            The axes to draw on. By default, a new figure is made.
        until : float, optional
            The last time shown; by default the end of follow-up.
        """
        sample = self.model._sample
        data = sample.lifetimes
        grid, rows = figure.survival_grid(data.time.max() if until is None else until, self.nobs)
        people = sample.profiles.take(rows)
        each = (self._survival(self.model._spec, people, np.full(len(rows), time)) for time in grid)
        fitted = [np.nanmean(survival) for survival in each]
        curves = figure.CurvesToDraw(
            data.time, data.died, np.array(fitted), np.empty((0, 0)), data.start
        )
        return figure.draw_survival(grid, {"all": curves}, self.model.endog_names, ax)


def _check_times(times: Floats) -> None:
    if np.any(times < 0):
        raise DataError("times must be 0 or more.")


@dataclass(frozen=True)
class FittedSurvival:
    """What a result holds, for the packages that build on it."""

    settings: SurvivalSettings
    spec: SurvivalSpec
    sample: SurvivalSample
    fit: SurvivalFit

    @classmethod
    def of(cls, results: SurvivalResults) -> FittedSurvival:
        model = results.model
        return cls(model._settings, model._spec, model._sample, results._fit)
