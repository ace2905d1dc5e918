"""A fitted formula, apart from its data: names, levels and knots, and how to encode new rows."""

from __future__ import annotations

import pickle
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, fields
from functools import cached_property
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from recsurv_sm.base.arrays import Floats, Ints
from recsurv_sm.base.errors import DataError, FormulaError, did_you_mean, warn
from recsurv_sm.base.schema import stored
from recsurv_sm.formula.engines.choice import ENGINES
from recsurv_sm.formula.engines.matrix import build_matrix
from recsurv_sm.formula.engines.with_patsy import coding_matrix
from recsurv_sm.formula.evaluation.evaluator import Evaluator, State
from recsurv_sm.formula.evaluation.model_frame import ModelFrame, interacting_strata, stratum_factor
from recsurv_sm.formula.evaluation.random_terms import read_random_terms
from recsurv_sm.formula.evaluation.response import read_response, response_nodes
from recsurv_sm.formula.inputs.frames import as_frame
from recsurv_sm.formula.language.scope import DOCUMENTED_ONLY
from recsurv_sm.formula.language.syntax import Node
from recsurv_sm.formula.language.terms import Plan, make_plan, special_kind
from recsurv_sm.formula.language.values import (
    Factor,
    Misuse,
    Value,
    as_factor,
    conform,
    is_missing,
    take,
)
from recsurv_sm.formula.layout import (
    Block,
    Variable,
    check_size,
    column_names,
    lay_out,
)
from recsurv_sm.formula.parts import Surv

Unseen = Literal["raise", "missing"]

# What a file holds of a specification, of each of its variables, and of what it has learnt.
_FORMAT = 1
_PLAIN_FIELDS = ["formula", "response", "intercept", "engine", "dot", "variables", "covariates"]
_PLAIN_FIELDS += ["response_variables", "strata_labels", "documented_only"]
_VARIABLE_FIELDS = ("name", "levels", "contrast", "level", "width", "names", "matrix")
_STATE_FIELDS = ("calls", "constants", "columns", "borrowed")
_INFINITE = "__float__"


class Encoded(NamedTuple):
    """New data as a model's arrays, with one row for each row given.

    A row of ``exog`` is NaN if any of its values is missing. ``strata`` indexes the specification's
    ``strata_labels``, and is -1 where the stratum is missing.
    """

    exog: Floats
    offset: Floats | None
    strata: Ints | None


@stored(
    "design_spec",
    "format formula response intercept engine dot variables covariates response_variables "
    "strata_labels fitted state documented_only",
)
@dataclass(frozen=True)
class DesignSpec:
    """A formula with all that it learnt from the data: levels, knots, centres and breaks.

    Attributes
    ----------
    formula : str
    variables : tuple of str
        The columns that the right side reads.
    covariates : tuple of str
        The columns that the matrix and the offset read.
    response_variables : tuple of str
        The columns that the left side reads.
    strata_labels : tuple of str or None
    """

    formula: str
    response: str
    intercept: bool
    engine: str
    dot: tuple[str, ...]
    variables: tuple[str, ...]
    covariates: tuple[str, ...]
    response_variables: tuple[str, ...]
    strata_labels: tuple[str, ...] | None = field(repr=False)
    fitted: Mapping[str, Variable] = field(repr=False)
    state: State = field(repr=False)
    documented_only: bool = field(default=False, repr=False)
    objects: dict[str, Any] = field(default_factory=dict, repr=False, compare=False)

    @property
    def _plan(self) -> Plan:
        return make_plan(self.formula, self.dot)

    @cached_property
    def blocks(self) -> list[Block]:
        """The layout of each term's columns."""
        return lay_out(self._plan, self.fitted, self.intercept)

    @cached_property
    def column_names(self) -> tuple[str, ...]:
        """The name of each column of the matrix."""
        return tuple(column_names(self.blocks, self.fitted))

    @property
    def terms(self) -> dict[str, slice]:
        """The columns of each term, under its name."""
        return {block.name: block.columns for block in self.blocks}

    @property
    def term_variables(self) -> dict[str, tuple[str, ...]]:
        """The data's columns that each term reads."""
        nodes = self._plan.variables
        return {
            block.name: self._columns_in(nodes[key] for key in block.written)
            for block in self.blocks
        }

    @property
    def strata_variables(self) -> tuple[str, ...]:
        """The data's columns that ``strata()`` reads."""
        return self._columns_in(self._plan.special("strata"))

    @property
    def offset_variables(self) -> tuple[str, ...]:
        """The data's columns that ``offset()`` reads."""
        return self._columns_in(self._plan.special("offset"))

    def _columns_in(self, roots: Iterable[Node]) -> tuple[str, ...]:
        names = []
        for node in (node for root in roots for node in root.walk()):
            is_method = node.kind == "call" and node.column is None  # as in age.clip(0, 90)
            names.append(node.value.rpartition(".")[0] if is_method else node.column)
        return tuple(name for name in dict.fromkeys(names) if name in self.state.columns)

    def factor_coding(self, term: str) -> pd.DataFrame:
        """A factor's coding, with a row for each level and a column for each coefficient."""
        factors = {
            block.name: (block, self.fitted[key].levels, coding)
            for block in self.blocks
            for key, coding in block.codings.items()
            if coding is not None and len(block.codings) == 1
        }
        if term not in factors:
            known = f"The factors are {', '.join(factors)}." if factors else "It has none."
            raise DataError(
                f"{term!r} is not a factor of the model.{did_you_mean(term, factors)} {known}"
            )
        block, levels, coding = factors[term]
        return pd.DataFrame(coding_matrix(coding), levels, self.column_names[block.columns])

    @property
    def response_names(self) -> tuple[str, ...]:
        """The text of each argument of ``Surv``, or of a numeric response."""
        return tuple(node.text for node in response_nodes(self._plan.response, self.response))

    @property
    def status_note(self) -> str | None:
        """Which value is the event, where a reader could take it the other way round."""
        if not any(memory.get("censored") for memory in self.state.calls.values()):
            return None
        name = self.response_names[-1]
        return (
            f"{name} is coded 1 and 2. As in R, 2 is taken as the event and 1 as censored; for the "
            f"other way round, write {name} == 1."
        )

    def _model_frame(self, new_data: Any, env: Mapping[str, Any] | None) -> ModelFrame:
        # A stored formula may name what env holds, but not reach into it: no `os.system`.
        scope = DOCUMENTED_ONLY if self.documented_only else {} if env is None else env
        return ModelFrame(
            Evaluator(
                as_frame(new_data), scope, self.state, self.objects, fitting=False, attributes=False
            )
        )

    def encode(
        self,
        new_data: Any,
        *,
        env: Mapping[str, Any] | None = None,
        strata: bool = True,
        unseen: Unseen = "raise",
    ) -> Encoded:
        """Encode new rows as the fitted ones were.

        Parameters
        ----------
        new_data : table
            It needs the columns of the terms, offsets and strata.
        env : mapping, optional
            The caller's own functions, if the specification was saved without them.
        strata : bool
            With False the strata are not looked up, so ``covariates`` are the only columns needed.
        unseen : {"raise", "missing"}
            Whether a level or a stratum that was not fitted is an error, or counts as missing.

        Returns
        -------
        Encoded
        """
        model = self._model_frame(new_data, env)
        plan = self._plan
        n_rows = len(model.evaluator.frame)
        check_size(self.blocks, n_rows)
        calls = [call for call in plan.special("strata") if strata or call.key in self.fitted]
        parts = {call.key: model.stratifiers(call) for call in calls}
        given = {node.key: model.add(node) for node in plan.special(None)}
        given |= interacting_strata(plan, parts)
        values = {key: self._conformed(model, key, value, unseen) for key, value in given.items()}
        offset = model.offset(plan)
        model.check_valid(np.ones(n_rows, dtype=bool))
        codes = None
        if strata and self.strata_labels is not None:
            with model.evaluator.blaming(" + ".join(call.text for call in calls)):
                found = stratum_factor(part for call in parts.values() for part in call)
                codes = _under_levels(found, self.strata_labels, unseen).codes
        for doubt in dict.fromkeys(model.evaluator.doubts):
            warn(doubt)
        return Encoded(self._matrix(values, model.evaluator.frame.index), offset, codes)

    def encode_variable(self, key: str, new_data: Any) -> Value:
        """One of the `fitted` variables in new rows, with its fitted levels or columns."""
        model = self._model_frame(new_data, None)
        node = self._plan.variables[key]
        if special_kind(node):
            value = interacting_strata(self._plan, {key: model.stratifiers(node)})[key]
        else:
            value = model.add(node)
        return self._conformed(model, key, value)

    def _conformed(
        self, model: ModelFrame, key: str, value: Value, unseen: Unseen = "raise"
    ) -> Value:
        variable = self.fitted[key]
        node = self._plan.variables[key]
        with model.evaluator.blaming(node):
            if variable.levels is not None:
                return _under_levels(value, variable.levels, unseen)
            values = model.add_numbers(node, value)
            if values.shape[1:] != (() if variable.width is None else (variable.width,)):
                raise Misuse("the number of columns is not the one that was fitted")
            return values

    def _matrix(self, values: Mapping[str, Value], index: pd.Index) -> Floats:
        complete = np.ones(len(index), dtype=bool)
        for value in values.values():
            complete &= ~is_missing(value)
        if complete.all():
            return build_matrix(self.blocks, self.fitted, values, index, self.engine)
        present = {key: take(value, complete) for key, value in values.items()}
        matrix = np.full((len(index), len(self.column_names)), np.nan)
        matrix[complete] = build_matrix(
            self.blocks, self.fitted, present, index[complete], self.engine
        )
        return matrix

    def encode_response(
        self, new_data: Any, *, env: Mapping[str, Any] | None = None
    ) -> Surv | Floats | None:
        """The response of new rows, with NaN where it is missing. Status is coded as it was."""
        model = self._model_frame(new_data, env)
        response = read_response(model, self._plan.response, self.response)
        model.check_valid(np.ones(len(model.evaluator.frame), dtype=bool))
        return response

    def encode_random(
        self, new_data: Any, *, env: Mapping[str, Any] | None = None
    ) -> dict[str, pd.Series]:
        """Under each random term's name, the label of each new row's group."""
        terms = read_random_terms(self._model_frame(new_data, env), self._plan)
        return {term.name: term.ids.copy() for term in terms}

    def to_dict(self) -> dict[str, Any]:
        """The specification as plain data that JSON can hold, without the caller's functions."""
        state = {name: getattr(self, name) for name in _PLAIN_FIELDS}
        state["fitted"] = {
            key: {name: getattr(variable, name) for name in _VARIABLE_FIELDS}
            for key, variable in self.fitted.items()
        }
        state["state"] = {name: getattr(self.state, name) for name in _STATE_FIELDS}
        return _to_json({"format": _FORMAT, **state})

    @classmethod
    def from_dict(cls, saved: Mapping[str, Any]) -> DesignSpec:
        """Restore what ``to_dict`` gave. Nothing in it is run."""
        try:
            given = _from_json(saved)
            if given.pop("format") != _FORMAT or given["engine"] not in ENGINES:
                raise ValueError("it was written by another version")
            fitted = {key: Variable(**_tuples(v)) for key, v in given.pop("fitted").items()}
            state = State(**given.pop("state"))
            spec = cls(**_tuples(given), fitted=fitted, state=state, objects={})
            check_size(spec.blocks, 0)
        except (AttributeError, LookupError, RecursionError, TypeError, ValueError) as error:
            reason = error if isinstance(error, DataError | FormulaError) else repr(error)
            raise DataError(f"The stored formula cannot be restored: {reason}") from error
        return spec

    to_state = to_dict
    from_state = from_dict

    def __getstate__(self) -> dict[str, Any]:
        # One by one, so that a lambda, or a function that the reader lacks, costs only itself.
        pickled = {}
        for name, item in self.objects.items():
            with suppress(pickle.PicklingError, AttributeError, TypeError):
                pickled[name] = pickle.dumps(item)
        return {**{f.name: getattr(self, f.name) for f in fields(self)}, "objects": pickled}

    def __setstate__(self, saved: dict[str, Any]) -> None:
        objects = {}
        for name, pickled in saved["objects"].items():
            with suppress(AttributeError, ImportError):
                objects[name] = pickle.loads(pickled)
        self.__dict__.update(saved, objects=objects)

    def __deepcopy__(self, memo: dict[int, Any]) -> DesignSpec:
        return self

    def __copy__(self) -> DesignSpec:
        return self


def _under_levels(value: Value, levels: tuple[str, ...], unseen: Unseen) -> Factor:
    return conform(value, levels) if unseen == "raise" else as_factor(value).with_levels(levels)


def _tuples(given: Mapping[str, Any]) -> dict[str, Any]:
    return {name: _as_tuple(item) for name, item in given.items()}


def _as_tuple(item: Any) -> Any:
    return tuple(map(_as_tuple, item)) if isinstance(item, list) else item


def _to_json(item: Any) -> Any:
    """A copy in which no number is infinite or NaN, as strict JSON requires."""
    if isinstance(item, Mapping):
        return {key: _to_json(value) for key, value in item.items()}
    if isinstance(item, list | tuple):
        return [_to_json(value) for value in item]
    return {_INFINITE: str(item)} if isinstance(item, float) and not np.isfinite(item) else item


def _from_json(item: Any) -> Any:
    if isinstance(item, Mapping):
        if list(item) == [_INFINITE]:
            return float(item[_INFINITE])
        return {key: _from_json(value) for key, value in item.items()}
    return [_from_json(value) for value in item] if isinstance(item, list | tuple) else item
