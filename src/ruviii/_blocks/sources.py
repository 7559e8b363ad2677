"""The one place that tells array types apart."""

from typing import Any

import numpy as np
from scipy import sparse

from .matrix import ColumnMajorFile, Matrix


def as_matrix(data: Any) -> Matrix:
    if hasattr(data, "__dask_graph__"):
        from .lazy import DaskMatrix  # dask is optional, and installed wherever such data exists

        return DaskMatrix.from_array(data)
    if sparse.issparse(data):
        return Matrix(sparse.csr_array(data))
    if getattr(data, "format", None) == "csc":
        return ColumnMajorFile(data)
    if isinstance(data, np.ndarray) and not np.ma.isMaskedArray(data):
        return Matrix(np.asarray(data))
    return Matrix(data)
