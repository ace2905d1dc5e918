"""One cohort under several models, or several imputers, side by side."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial, wraps
from typing import TYPE_CHECKING, Any, Literal, ParamSpec

import numpy as np
import pandas as pd

from recsurv_sm.base import advice, checks
from recsurv_sm.base.choices import ImputerName
from recsurv_sm.base.compute.parallel import Seed, seed_sequence
from recsurv_sm.base.errors import DataError, FormulaError, collect_warnings, warn
from recsurv_sm.base.options import checks_options
from recsurv_sm.cox import RecurrentPHReg, RecurrentPHRegResults
from recsurv_sm.cox.data import CoxData, Ties
from recsurv_sm.cox.inputs import from_r_arguments
from recsurv_sm.cox.model import Engine, Missing
from recsurv_sm.cox.prediction.new_rows import aligned
from recsurv_sm.cox.solver.fitting import MAXITER
from recsurv_sm.episodes.cohort import free_name, with_columns
from recsurv_sm.episodes.since_entry import column_list
from recsurv_sm.formula import Surv, build_design, in_backticks
from recsurv_sm.formula.language.terms import ALL_SPECIALS, parse
from recsurv_sm.imputation.data import EpisodeMICEData
from recsurv_sm.imputation.imputers.protocol import Imputer
from recsurv_sm.imputation.imputers.sampler import Imputation, find_imputer, imputer_name
from recsurv_sm.imputation.imputers.scaled import ScaledImputer
from recsurv_sm.imputation.mice import EpisodeMICE
from recsurv_sm.imputation.options import FitOptions
from recsurv_sm.imputation.pooled.pooling import pool
from recsurv_sm.imputation.rec_ev import rec_ev_fit
from recsurv_sm.imputation.results import EpisodeMICEResults
from recsurv_sm.results.render.table_output import RegressionTable
from recsurv_sm.results.table import regression_table

if TYPE_CHECKING:
    from typing_extensions import Unpack

Arguments = ParamSpec("Arguments")

_ML = "rec_ev_ml"
# The arguments that describe the cohort. `rec_ev_ml` keeps its own defaults for the model.
_ML_OPTIONS = (
    *("id", "old_ind", "risk_bef", "prev_ep", "known_prior", "min_prior", "since_entry"),
    *("subset", "weights", "groups", "missing", "engine", "env", "progress"),
)


class Comparison(Mapping[str, Any]):
    """Fits of one cohort under their names. It prints as a table, and works as a dict.

    Parameters
    ----------
    fits : dict of results
        Each model's result, under its name.
    rows : dict of lists
        Further rows of the table, each with a text for every fit.
    note : str
        What is said under the table.
    """

    @checks_options()
    def __init__(
        self, fits: Mapping[str, Any], rows: Mapping[str, Sequence[str]], note: str
    ) -> None:
        self._fits = dict(fits)
        self._rows = dict(rows)
        self._note = note

    @property
    def table_rows(self) -> dict[str, Sequence[str]]:
        """What `regression_table` says of each model, under its coefficients."""
        return dict(self._rows)

    @property
    def table_notes(self) -> str:
        """What `regression_table` says under the table."""
        return self._note

    def __getitem__(self, name: str) -> Any:
        return self._fits[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._fits)

    def __len__(self) -> int:
        return len(self._fits)

    @checks_options(regression_table, advice=advice.TABLE)
    def summary(self, **options: Any) -> RegressionTable:
        """The fits side by side.

        Parameters
        ----------
        **options
            Those of `regression_table`.
        """
        return regression_table(self, **options)

    @checks_options(advice=advice.SUMMARY)
    def summary_frame(self, alpha: float = 0.05, exponentiate: bool = False) -> pd.DataFrame:
        """Each fit's ``summary_frame``, with a row for each model and term.

        Parameters
        ----------
        alpha : float
            Intervals have level ``1 - alpha``.
        exponentiate : bool
            Give hazard ratios and their intervals.
        """
        frames = {name: fit.summary_frame(alpha, exponentiate) for name, fit in self.items()}
        return pd.concat(frames, names=["model", "term"])

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()


def _each_warning_once(compare: Callable[Arguments, Comparison]) -> Callable[Arguments, Comparison]:
    """Several fits of one cohort have the same things to say of it."""

    @wraps(compare)
    def run(*args: Arguments.args, **options: Arguments.kwargs) -> Comparison:
        with collect_warnings() as caught:
            comparison = compare(*args, **options)
        for text, category in {str(warning): type(warning) for warning in caught}.items():
            warn(text, category)
        return comparison

    return run


def _beside_likelihood(
    fits: Mapping[str, Any],
    rows: Mapping[str, Sequence[str]],
    note: str,
    fit_likelihood: Callable[[], Any],
    own_cells: Mapping[str, str],
) -> Comparison:
    """Some fits, and then that of `rec_ev_ml` or a note of why there is none."""
    try:
        with collect_warnings():  # The table prints its cautions, under its name.
            likelihood = fit_likelihood()
    except (DataError, FormulaError) as error:
        return Comparison(fits, rows, f"{note} There is no column for {_ML}: {error}")
    longer = {label: [*cells, own_cells[label]] for label, cells in rows.items()}
    return Comparison({**fits, _ML: likelihood}, longer, note)


def _fit_likelihood(formula: str, data: Any, options: Mapping[str, Any]) -> Any:
    from recsurv_sm.multistate import rec_ev_ml  # Only here, so that rec_ev_fit starts sooner.

    shared = {name: options[name] for name in _ML_OPTIONS if options.get(name) is not None}
    return rec_ev_ml(formula, data, **shared)


@checks_options(advice=advice.IMPUTATION)
@_each_warning_once
def compare_models(
    formula: str,
    data: Any,
    *,
    id: str,
    old_ind: str,
    m: int = 5,
    seed: Seed = None,
    ties: Ties = "efron",
    n_jobs: int | None = None,
    progress: bool | None = None,
    risk_bef: str | None = None,
    prev_ep: str | None = None,
    known_prior: str | None = None,
    min_prior: str | None = None,
    since_entry: str | Sequence[str] = (),
    imputer: ImputerName | Imputer = "cmp",
    max_episode: int | None = None,
    weights: Any = None,
    missing: Missing = "drop",
    engine: Engine | None = None,
    env: Mapping[str, Any] | None = None,
) -> Comparison:
    """Fit the usual models of recurrent events, the two that impute, and `rec_ev_ml`.

    Parameters
    ----------
    formula : str
        ``"Surv(start, stop, status) ~ ..."``, without ``frailty`` or ``cluster``.
    data, id, old_ind, m, seed, ties, n_jobs, progress
        As in `rec_ev_fit`.
    risk_bef, prev_ep, known_prior, min_prior, since_entry, imputer, max_episode
        As in `rec_ev_fit`.
    weights, missing, engine, env
        As in `rec_ev_fit`.

    Returns
    -------
    Comparison
        Of ``"Andersen-Gill"``, ``"CHFM.strata"`` (shared frailty, with prior time and strata for
        prior risk), ``"PWP"`` (Prentice-Williams-Peterson on observed counts), ``"Conditional
        frailty"`` (gap time, on observed counts), ``"SHFMI.CP"`` and ``"SHFMI.GT"`` (the specific
        hazard frailty model with imputation, in counting-process and gap time), and
        ``"rec_ev_ml"``. All are fitted to the same rows. Any doubt about the last is printed under
        the table, and is in its ``cautions``.

    Examples
    --------
    >>> import recsurv_sm as rs
    >>> cohort = rs.simulate_cohort(n=200, seed=1)
    >>> models = rs.compare_models(
    ...     "Surv(start, stop, status) ~ x1", cohort, id="id", old_ind="prior_time", seed=1
    ... )
    >>> list(models)[-3:]
    ['SHFMI.CP', 'SHFMI.GT', 'rec_ev_ml']
    """
    options: dict[str, Any] = {
        "id": id,
        "old_ind": old_ind,
        "risk_bef": risk_bef,
        "prev_ep": prev_ep,
        "known_prior": known_prior,
        "min_prior": min_prior,
        "since_entry": since_entry,
        "weights": weights,
        "missing": missing,
        "engine": engine,
        "env": env,
    }
    counting = EpisodeMICEData(
        formula,
        data,
        imputer=imputer,
        max_episode=max_episode,
        time_scale="counting",
        seed=seed,
        **options,
    )
    fits = _without_imputation(counting, ties)
    for name, imputed in (("SHFMI.CP", counting), ("SHFMI.GT", counting._in_gap_time())):
        model = EpisodeMICE(formula, imputed, frailty=True, ties=ties)
        fits[name] = model.fit(m, n_jobs=n_jobs, progress=progress)
    rows = {
        "Time scale": ["counting", "counting", "counting", "gap", "counting", "gap"],
        "Episode strata": ["none", "none", "observed", "observed", "imputed", "imputed"],
    }
    # The strata for episodes have their own row, so only the formula's count here.
    absorbed = ", ".join(counting._cohort.design.spec.strata_variables) or "None"
    rows["Absorbed effects"] = [absorbed] * len(fits)
    note = (
        "No AIC is shown: partial likelihoods with different strata or clocks cannot be compared."
    )
    fit_likelihood = partial(_fit_likelihood, formula, data, options | {"progress": progress})
    own_cells = {"Time scale": "both", "Episode strata": "modelled", "Absorbed effects": absorbed}
    return _beside_likelihood(fits, rows, note, fit_likelihood, own_cells)


def _without_imputation(imputed: EpisodeMICEData, ties: Ties) -> dict[str, Any]:
    """The usual models, on the rows that the imputing models use."""
    cohort, frame, subject = imputed._cohort, imputed._frame, in_backticks(str(imputed._columns.id))
    design, spec, response = cohort.design, cohort.design.spec, cohort.in_gap_time().design.response
    assert isinstance(response, Surv)
    if design.random_terms or design.cluster or imputed._count_name in spec.variables:
        raise FormulaError(
            "Each model has its own frailty, clusters and episodes: leave frailty(), cluster() and "
            f"{imputed._count_name} out of the formula."
        )
    added = {
        "observed_episodes": np.minimum(cohort.seen, imputed.max_episode or cohort.seen.max()),
        "gap_start": response.start,
        "gap_stop": response.stop,
        "event": response.status,
    }
    added = {free_name(frame, name): aligned(design, values, 0.0) for name, values in added.items()}
    seen, *gaps = added
    frame = with_columns(frame, added)
    left, right = parse(imputed.formula)
    assert left is not None

    def fit(response: str, terms: str) -> Any:
        # As in the imputing models, scale(x) and the like see the dropped rows too.
        own = build_design(
            f"{response} ~ {right.text} + {terms}",
            frame,
            intercept=False,
            response="surv",
            env=imputed._env,
            engine=spec.engine,
            extras={"weights": imputed._options["weights"]},
            specials=ALL_SPECIALS,
            required=design.dropped_masks(),
            dot_excludes=[name for name in frame.columns if str(name) not in spec.dot],
            warn_of_dropped=False,
        )
        subjects = own.likely_subject
        assert subjects is not None
        return RecurrentPHReg.from_data(CoxData(own, ties, subject=subjects.name)).fit()

    return {
        "Andersen-Gill": fit(left.text, f"cluster({subject})"),
        "CHFM.strata": _common_hazard(imputed, ties),
        "PWP": fit(left.text, f"strata({seen}) + cluster({subject})"),
        "Conditional frailty": fit(
            f"Surv({', '.join(gaps)})", f"strata({seen}) + frailty({subject})"
        ),
    }


def _common_hazard(imputed: EpisodeMICEData, ties: Ties) -> RecurrentPHRegResults:
    """The imputing model with one baseline hazard for all episodes, which needs no counts."""
    analysis = EpisodeMICE(imputed.formula, imputed, frailty=True, ties=ties)._prepare(
        imputed._cohort,
        groups=None,
        cov_type=None,
        cov_kwds=None,
        start_params=None,
        maxiter=MAXITER,
    )
    analysis = replace(analysis, spec=replace(analysis.spec, max_episode=0))
    no_counts = Imputation(np.zeros(len(imputed._cohort.used), np.int64))
    return RecurrentPHReg.from_data(
        analysis.cox_data(no_counts, analysis.complete(no_counts))
    ).fit()


@checks_options(also=FitOptions.__annotations__, advice=advice.IMPUTATION)
@_each_warning_once
def compare_imputers(
    formula: str,
    data: Any,
    *,
    imputers: Iterable[ImputerName | Literal["rec_ev_ml"] | Imputer] | None = None,
    scales: Iterable[float] = (0.5, 2.0),
    imputer: ImputerName | Imputer = "cmp",
    seed: Seed = None,
    **options: Unpack[FitOptions],
) -> Comparison:
    """Run `rec_ev_fit` with several imputers, and with the imputed counts scaled up and down.

    Parameters
    ----------
    formula, data, seed, **options
        The arguments of `rec_ev_fit`.
    imputers : list, optional
        By default ``imputer``, ``"cmp"``, ``"history"`` and, with ``frailty=True``, ``"joint"``;
        and then ``"rec_ev_ml"``, which imputes no counts and always has a frailty.
    scales : list of float
        The sensitivity analysis multiplies the imputed counts by each of these, and rounds them up
        or down at random. Known counts are left alone.
    imputer : str or imputer
        The one whose counts are scaled.

    Returns
    -------
    Comparison
        The fits side by side.
    """
    listed: list[Any]
    if imputers is None:
        usual = ["cmp", "history", "joint"] if options.get("frailty") else ["cmp", "history"]
        own = {imputer_name(find_imputer(imputer)): imputer}
        listed = [*({name: name for name in usual} | own).values(), _ML]
    else:
        listed = column_list(imputers)
    chosen = [find_imputer(each) for each in listed if each != _ML]
    for scale in scales if isinstance(scales, Iterable) else [scales]:
        factor = checks.number("Each of scales", scale, 0, 100)
        chosen.append(ScaledImputer(find_imputer(imputer), factor))
    names = [imputer_name(each) for each in chosen]
    if not names or len(set(names)) < len(names):
        raise DataError(f"Give one or more imputers, each with its own name, not {names}.")
    shared: dict[str, Any] = from_r_arguments(options) | {"seed": seed_sequence(seed)}
    fits = {
        name: rec_ev_fit(formula, data, imputer=each, **shared)
        for name, each in zip(names, chosen, strict=True)
    }
    rows = {"Episode limit": [str(fit.max_episode or "none") for fit in fits.values()]}
    note = "Where the columns differ, the estimates rest on the imputation."
    if _ML not in listed:
        return Comparison(fits, rows, note)
    fit_likelihood = partial(_fit_likelihood, formula, data, shared)
    if fits[names[0]]._imputations.covariates[0]:
        fit_likelihood = partial(_pool_likelihoods, formula, fits[names[0]], shared)
    return _beside_likelihood(fits, rows, note, fit_likelihood, {"Episode limit": "modelled"})


def _pool_likelihoods(formula: str, imputed: EpisodeMICEResults, options: Mapping[str, Any]) -> Any:
    """`rec_ev_ml` on each data set whose covariates were completed."""
    # The last two columns are the imputed counts.
    tables = (table.iloc[:, :-2] for table in imputed.fitted_tables())
    return pool([_fit_likelihood(formula, table, options) for table in tables])
