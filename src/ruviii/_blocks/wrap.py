"""Choose the kind of `Matrix` that suits the data."""

from typing import Any

from .matrix import ColumnMajorFile, Matrix
from .sources import by_rows, kind_of


def as_matrix(data: Any) -> Matrix:
    kind = kind_of(data)
    if kind == "dask":
        from .lazy import DaskMatrix  # dask is optional, and installed wherever such data exists

        return DaskMatrix.from_array(data)
    if kind == "columns on disk":
        return ColumnMajorFile(data)
    return Matrix(by_rows(data))
