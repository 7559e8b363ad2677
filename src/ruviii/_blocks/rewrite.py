"""Make a matrix of the same shape and kind from another: sparse from sparse, and lazy from lazy."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from . import sizes
from .jobs import Job
from .matrix import Matrix
from .memory import require_room
from .sources import Block, dense, kind_of, row_range


def _chunks(block: Block) -> list[slice]:
    return sizes.spans(block.shape[0], block.shape[1], sizes.CAST_ENTRIES)


def _write_dense(block: Block, out: np.ndarray, *arrays: np.ndarray, kernel: Callable) -> None:
    for rows in _chunks(block):
        out[rows] = kernel(dense(row_range(block, rows)), *(array[rows] for array in arrays))


def _sparse_rows(block: Block, *arrays: np.ndarray, kernel: Callable) -> sparse.csr_matrix:
    n_columns = block.shape[1]
    values = []
    columns = []
    row_sizes = [np.zeros(1, np.int64)]
    for rows in _chunks(block):
        chunk = kernel(dense(row_range(block, rows)), *(array[rows] for array in arrays))
        # This is several times faster than scipy's conversion.
        places = np.flatnonzero(chunk != 0)
        row_starts = np.arange(len(chunk) + 1) * n_columns
        n_stored = np.diff(np.searchsorted(places, row_starts))
        values.append(chunk.take(places).astype(block.dtype, copy=False))
        columns.append((places - np.repeat(row_starts[:-1], n_stored)).astype(np.int32))
        row_sizes.append(n_stored)
    parts = (np.concatenate(values), np.concatenate(columns), np.concatenate(row_sizes).cumsum())
    return sparse.csr_matrix(parts, block.shape)


def rewritten(matrix: Matrix, job: Job, label: str) -> Any:
    """Return the matrix whose rows are ``kernel(chunk, *rows)``, for small dense chunks of rows.

    The kernel must not write to its chunk. A sparse result is CSR.
    """
    if kind_of(matrix.rows(np.arange(1))) == "dense":
        require_room(matrix, matrix.shape[1])
        write = Job(partial(_write_dense, kernel=job.kernel), job.rows)
        return matrix.fill(write, matrix.shape[1], label)
    return matrix.fill_sparse(Job(partial(_sparse_rows, kernel=job.kernel), job.rows), label)
