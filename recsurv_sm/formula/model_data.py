"""statsmodels' ``model.data``, for a model whose formula this package has read."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.base.data import PandasData

from recsurv_sm.base.arrays import Floats
from recsurv_sm.formula.design import Design
from recsurv_sm.formula.engines import with_patsy
from recsurv_sm.formula.engines.choice import choose_engine
from recsurv_sm.formula.inputs.dtypes import OBJECT
from recsurv_sm.formula.inputs.frames import as_frame, require_column
from recsurv_sm.formula.language.values import Value
from recsurv_sm.formula.layout import Block, Variable
from recsurv_sm.formula.parts import Surv
from recsurv_sm.formula.spec import DesignSpec


class DesignData(PandasData):
    """A model's rows and names, as statsmodels holds them. No array is copied.

    Parameters
    ----------
    endog, exog : ndarray
        The response and the matrix, for the rows that are used.
    spec : DesignSpec, optional
        The formula. Without one, each column is a term.
    row_labels : Index, optional
        The labels of the rows that are used.
    frame : DataFrame, optional
        The caller's whole table.
    xnames : list of str, optional
        By default the formula's columns. Any that follow those are numeric terms of their own.
    ynames : str, optional
        By default the formula's left side.
    param_names : list of str, optional
        The names of all the parameters, if there are more than the columns.
    """

    def __init__(
        self,
        endog: Floats,
        exog: Floats,
        spec: DesignSpec | None = None,
        *,
        row_labels: pd.Index | None = None,
        frame: pd.DataFrame | None = None,
        xnames: Sequence[str] | None = None,
        ynames: str | None = None,
        param_names: Sequence[str] | None = None,
    ) -> None:
        if spec is not None:
            xnames = spec.column_names if xnames is None else xnames
            ynames = ynames or spec.formula.partition("~")[0].strip()
        names = pd.Index(list(xnames or ()), dtype=OBJECT)
        # Given a table, the parent would make pandas swap the process's warning filters.
        super().__init__(endog, exog, hasconst=False)
        self.orig_endog = pd.Series(endog, index=row_labels, name=ynames, copy=False)
        self.orig_exog = pd.DataFrame(exog, index=row_labels, columns=names, copy=False)
        self.spec = spec
        self.formula = None if spec is None else spec.formula
        self.frame = frame
        self.xnames = list(names)
        self.param_names = None if param_names is None else list(param_names)
        if self.xnames[:1] == ["Intercept"]:
            self.k_constant = 1
            self.const_idx = 0

    @classmethod
    def of(
        cls,
        design: Design,
        frame: pd.DataFrame | None = None,
        *,
        xnames: Sequence[str] | None = None,
        param_names: Sequence[str] | None = None,
    ) -> DesignData:
        """The data of a design. A survival model's ``endog`` is the stop time, as in ``PHReg``."""
        response = design.response
        endog = response.stop if isinstance(response, Surv) else response
        data = cls(
            np.full(len(design.rows), np.nan) if endog is None else endog,
            design.exog,
            design.spec,
            row_labels=design.index[design.rows] if design.dropped else design.index,
            frame=frame,
            xnames=xnames,
            param_names=param_names,
        )
        data.missing_row_idx = sorted(
            row for rows in design.dropped.values() for row in rows.tolist()
        )
        return data

    @cached_property
    def design_info(self) -> Any:
        """patsy's ``DesignInfo``, from which ``patsy.dmatrix`` builds the columns of new rows."""
        blocks, variables = self._layout()
        factors = {
            key: with_patsy.EvaluatedFactor(variable.name, partial(self._patsy_values, key))
            for key, variable in variables.items()
        }
        return with_patsy.design_info(blocks, variables, factors, self.xnames)

    @property
    def model_spec(self) -> Any:
        """`design_info`, or formulaic's ``ModelSpec`` if statsmodels is set to use formulaic."""
        if choose_engine(None) == "patsy":
            return self.design_info
        from recsurv_sm.formula.engines import with_formulaic

        return with_formulaic.model_spec(*self._layout(), self.xnames, self._encode)

    def _layout(self) -> tuple[list[Block], dict[str, Variable]]:
        """The formula's terms, and one for each further column."""
        blocks = [] if self.spec is None else list(self.spec.blocks)
        variables = {} if self.spec is None else dict(self.spec.fitted)
        for position in range(sum(block.width for block in blocks), len(self.xnames)):
            name = self.xnames[position]
            variables[name] = Variable(name)
            blocks.append(Block(name, (name,), {name: None}, slice(position, position + 1)))
        return blocks, variables

    def _values(self, key: str, new_data: Any) -> Value:
        if self.spec is not None and key in self.spec.fitted:
            return self.spec.encode_variable(key, new_data)
        return require_column(as_frame(new_data), key, "a term").to_numpy(dtype=float)

    def _patsy_values(self, key: str, new_data: Any) -> Any:
        return with_patsy.as_patsy(self._values(key, new_data))

    def _encode(self, new_data: Any) -> pd.DataFrame:
        frame = as_frame(new_data)
        exog = np.empty((len(frame), 0))
        if self.spec is not None:
            exog = self.spec.encode(frame, strata=False).exog
        further = [self._values(name, frame) for name in self.xnames[exog.shape[1] :]]
        return pd.DataFrame(np.column_stack([exog, *further]), frame.index, self.xnames)

    def __getstate__(self) -> dict[str, Any]:
        # patsy cannot pickle its objects, and `design_info` is made again when it is asked for.
        return {name: value for name, value in vars(self).items() if name != "design_info"}


def named_matrix(exog: Any) -> Any:
    """A matrix from patsy or formulaic as a table with its names. Anything else is returned."""
    described = getattr(exog, "design_info", None) or getattr(exog, "model_spec", None)
    if described is None or isinstance(exog, pd.DataFrame):
        return exog
    values = exog.toarray() if hasattr(exog, "toarray") else np.asarray(exog)
    return pd.DataFrame(values, columns=list(described.column_names), copy=False)
