"""The adjusted matrix, Y − Ŵα̂."""

from functools import partial
from typing import Any

import numpy as np

from ..._blocks import Block, Job, Matrix, dense_chunks, require_room, sizes


def _subtract(
    block: Block, out: np.ndarray, w: np.ndarray, alpha: np.ndarray, columns: np.ndarray | None
) -> None:
    w = w.astype(out.dtype, copy=False)
    for rows, chunk in dense_chunks(
        block, columns, max(sizes.CACHE_ENTRIES, min(32 * out.shape[1], sizes.CHUNK_ENTRIES))
    ):
        np.matmul(w[rows], alpha, out=out[rows])
        np.subtract(chunk, out[rows], out=out[rows])


def adjusted(
    matrix: Matrix, w: np.ndarray, alpha: np.ndarray, columns: np.ndarray | None = None
) -> Any:
    """Return Y − Ŵα̂ for all columns or some: lazily, if the matrix is lazy."""
    alpha = np.ascontiguousarray(
        alpha if columns is None else alpha[:, columns], dtype=matrix.dtype
    )
    require_room(matrix, alpha.shape[1])
    return matrix.fill(
        Job(partial(_subtract, alpha=alpha, columns=columns), (w,)), alpha.shape[1], "Adjusting"
    )
