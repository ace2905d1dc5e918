"""The array types that the package passes around."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.integer[Any]]
Bools = NDArray[np.bool_]


def unmasked(values: Any) -> Any:
    """A masked array with NaN for what is masked, which ``np.asarray`` would bring back to view."""
    return np.ma.filled(values.astype(float), np.nan) if np.ma.isMaskedArray(values) else values


def column_values(column: Any) -> Any:
    """A Series' or Index's values: a NumPy array if its type is NumPy's, else pandas' own."""
    return column.to_numpy() if isinstance(column.dtype, np.dtype) else column.array
