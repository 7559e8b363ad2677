"""The adjusted matrix, Y − Ŵα̂."""

from functools import partial
from typing import Any

import numpy as np

from .._blocks import Block, Job, Matrix, dense_chunks, require_memory

# Small enough that Ŵα̂ is still in the cache when it is subtracted.
CACHE_ENTRIES = 2**19


def _subtract(block: Block, out: np.ndarray, w: np.ndarray, alpha: np.ndarray, columns: np.ndarray | None) -> None:
    w = w.astype(out.dtype, copy=False)
    for rows, chunk in dense_chunks(block, columns, max(CACHE_ENTRIES, 32 * out.shape[1])):
        np.matmul(w[rows], alpha, out=out[rows])
        np.subtract(chunk, out[rows], out=out[rows])


def require_room(matrix: Matrix, n_columns: int) -> None:
    """Refuse a dense result that cannot be held. A lazy one is never held."""
    if not matrix.lazy:
        require_memory(
            (matrix.shape[0], n_columns),
            matrix.dtype.itemsize,
            "The dense adjusted matrix",
            "You may not need it: `ruv.tl.fit` stores only the factors, `ruv.tl.pca` gives the adjusted PCs, "
            "and `ruv.get.adjusted(genes=…)` gives chosen genes. With the `dask` extra and input from "
            "`anndata.experimental.read_lazy`, the layer is lazy and `write_zarr` streams it to disk.",
        )


def adjusted(matrix: Matrix, w: np.ndarray, alpha: np.ndarray, columns: np.ndarray | None = None) -> Any:
    """Return Y − Ŵα̂ for all columns or some: lazily, if the matrix is lazy."""
    alpha = np.ascontiguousarray(alpha if columns is None else alpha[:, columns], dtype=matrix.dtype)
    require_room(matrix, alpha.shape[1])
    return matrix.fill(Job(partial(_subtract, alpha=alpha, columns=columns), (w,)), alpha.shape[1], "Adjusting")
