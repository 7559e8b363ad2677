"""Make a matrix of the same shape and kind from another: sparse from sparse, and lazy from lazy."""

from collections.abc import Callable
from functools import partial
from itertools import pairwise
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


def _sparse_pieces(block: Block, *arrays: np.ndarray, kernel: Callable) -> list[sparse.csr_matrix]:
    """Return the rewritten block, as a list of one."""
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
    return [sparse.csr_matrix(parts, block.shape)]


def _drain(parts: list[np.ndarray], dtype: np.dtype) -> np.ndarray:
    stop = sum(map(len, parts))
    out = np.empty(stop, dtype)
    while parts:
        start = stop - len(parts[-1])
        out[start:stop] = parts.pop()
        stop = start
    return out


def _stack_and_free(pieces: list[sparse.csr_matrix], shape: tuple[int, int]) -> sparse.csr_matrix:
    """Stack the pieces and empty their list. `sparse.vstack` would hold everything twice."""
    row_sizes = np.concatenate([[0], *(np.diff(piece.indptr) for piece in pieces)])
    row_starts = row_sizes.cumsum(dtype=np.int64)
    index_type = np.dtype(np.int32 if row_starts[-1] <= np.iinfo(np.int32).max else np.int64)
    values = [piece.data for piece in pieces]
    columns = [piece.indices for piece in pieces]
    pieces.clear()
    data = _drain(values, values[0].dtype)
    indices = _drain(columns, index_type)
    return sparse.csr_matrix((data, indices, row_starts.astype(index_type)), shape)


def _sparse_strip(strip: Block, job: Job, arrays: tuple[Any, ...]) -> sparse.csr_matrix:
    return job.kernel(strip, *arrays)[0]


def _lazy_sparse(matrix: Any, job: Job) -> Any:
    import dask.array as da  # dask is optional, and installed wherever such data exists
    from dask import delayed

    from .lazy import _opaque

    shared = _opaque(Job(job.kernel))
    meta = sparse.csr_matrix((0, 0), dtype=matrix.dtype)
    pieces = []
    for strip, (start, stop) in zip(matrix._strips, pairwise(matrix._edges), strict=True):
        task = delayed(_sparse_strip)(strip, shared, _opaque(job.cut(slice(start, stop))))
        pieces.append(da.from_delayed(task, (stop - start, matrix.shape[1]), meta=meta))
    return da.concatenate(pieces)


def rewritten(matrix: Matrix, job: Job, label: str) -> Any:
    """Return the matrix whose rows are ``kernel(chunk, *rows)``, for small dense chunks of rows.

    The kernel must not write to its chunk. A sparse result is CSR.
    """
    if kind_of(matrix.rows(np.arange(1))) == "dense":
        require_room(matrix, matrix.shape[1])
        write = Job(partial(_write_dense, kernel=job.kernel), job.rows)
        return matrix.fill(write, matrix.shape[1], label)
    collect = Job(partial(_sparse_pieces, kernel=job.kernel), job.rows)
    if matrix.lazy:
        return _lazy_sparse(matrix, collect)
    return _stack_and_free(matrix.run_one(collect, label), matrix.shape)
