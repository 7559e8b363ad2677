"""The adjusted matrix, Y − Ŵα̂: the data less its estimated unwanted variation.

Ŵ is observations × k, and α̂ is k × genes. The result is dense, observations × chosen genes, in the
matrix's working precision. It is written a few rows at a time, so nothing else of its size is held.
A missing value stays missing.
"""

from functools import partial
from typing import Any

import numpy as np

from ..._blocks import Block, Job, Matrix, dense_chunks, require_room, sizes

# Every product reads all of α̂. So a wide matrix takes this many rows at once, even past the cache.
FEWEST_ROWS = 32


def _subtract(
    block: Block, out: np.ndarray, w: np.ndarray, alpha: np.ndarray, columns: np.ndarray | None
) -> None:
    w = w.astype(out.dtype, copy=False)
    fewest_entries = min(FEWEST_ROWS * out.shape[1], sizes.CHUNK_ENTRIES)
    for rows, chunk in dense_chunks(block, columns, max(sizes.CACHE_ENTRIES, fewest_entries)):
        np.matmul(w[rows], alpha, out=out[rows])
        np.subtract(chunk, out[rows], out=out[rows])


def adjusted(
    matrix: Matrix, w: np.ndarray, alpha: np.ndarray, columns: np.ndarray | None = None
) -> Any:
    """Return Y − Ŵα̂ for all columns or some: lazily, if the matrix is lazy."""
    if columns is not None:
        alpha = alpha[:, columns]
    alpha = np.ascontiguousarray(alpha, dtype=matrix.dtype)
    n_columns = alpha.shape[1]
    require_room(matrix, n_columns)
    job = Job(partial(_subtract, alpha=alpha, columns=columns), (w,))
    return matrix.fill(job, n_columns, "Adjusting")
