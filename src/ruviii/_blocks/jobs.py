"""What a pass does with each block of rows, and how the blocks' results are joined."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import DTypeLike
from scipy import sparse

# Always float32 or float64. A dense block may be the user's own memory: never write to it.
Block: TypeAlias = np.ndarray | sparse.csr_array

CHUNK_ENTRIES = 2**22


@dataclass(frozen=True)
class Job:
    """Call ``kernel(block, *rows)`` on each block, with each array in `rows` cut to the block's rows.

    Results are added up, except lists, which are joined in row order. Tuples are joined item by item.
    """

    kernel: Callable[..., Any]
    rows: tuple[Any, ...] = ()

    def cut(self, rows: slice) -> tuple[Any, ...]:
        return tuple(array[rows] for array in self.rows)


@dataclass
class RowSums:
    """A block's share of a tall sum, holding only the rows that the block touches."""

    n_rows: int
    rows: np.ndarray
    values: np.ndarray

    def full(self) -> np.ndarray:
        if len(self.rows) < self.n_rows:
            values = np.zeros((self.n_rows, self.values.shape[1]))
            values[self.rows] = self.values
            self.rows, self.values = np.arange(self.n_rows), values
        return self.values

    def __iadd__(self, other: "RowSums") -> "RowSums":
        if len(other.rows) == self.n_rows:
            self.full()[...] += other.values
        elif len(other.rows):
            self.full()[other.rows] += other.values
        return self


def join(total: Any, part: Any) -> Any:
    """Add `part` to `total`, in place where possible."""
    if total is None:
        return part
    if isinstance(total, tuple):
        return tuple(join(a, b) for a, b in zip(total, part, strict=True))
    total += part
    return total


def run_jobs(jobs: Sequence[Job], rows: slice, block: Block) -> tuple[Any, ...]:
    return tuple(job.kernel(block, *job.cut(rows)) for job in jobs)


def even_spans(n_rows: int, count: int) -> list[slice]:
    edges = np.linspace(0, n_rows, max(min(count, n_rows), 1) + 1).astype(int).tolist()
    return [slice(a, b) for a, b in pairwise(edges)]


def spans(n_rows: int, row_size: float, entries: int) -> list[slice]:
    """Cut rows into even runs of about `entries` values at most."""
    return even_spans(n_rows, int(np.ceil(n_rows * row_size / entries)))


def as_block(data: Any, dtype: DTypeLike) -> Block:
    if sparse.issparse(data):
        return sparse.csr_array(data.astype(dtype, copy=False))
    if np.ma.isMaskedArray(data):
        return np.ma.filled(data.astype(dtype), np.nan)
    return np.asarray(data, dtype=dtype)


def row_range(data: Any, rows: slice) -> Any:
    if not (sparse.issparse(data) and data.format == "csr"):
        return data[rows]
    # Faster than scipy's slicing. The copies keep scipy from sorting the user's indices in place.
    indptr = data.indptr[rows.start : rows.stop + 1]
    stored = slice(indptr[0], indptr[-1])
    parts = (data.data[stored].copy(), data.indices[stored].copy(), indptr - indptr[0])
    return sparse.csr_array(parts, shape=(len(indptr) - 1, data.shape[1]))


def dense(block: Any) -> np.ndarray:
    return block.toarray() if sparse.issparse(block) else block


def dense_chunks(
    block: Block, columns: np.ndarray | None = None, entries: int = CHUNK_ENTRIES
) -> Iterator[tuple[slice, np.ndarray]]:
    """Yield a block, or some of its columns, as small dense runs of rows."""
    width = block.shape[1] if columns is None else len(columns)
    if columns is not None and sparse.issparse(block):
        block, columns = block[:, columns], None
    for rows in spans(block.shape[0], width, entries):
        chunk = dense(row_range(block, rows))
        yield rows, chunk if columns is None else chunk.take(columns, axis=1)


def stack(parts: Sequence[Any]) -> Any:
    """Put dense or sparse pieces one below another."""
    if len(parts) == 1:
        return parts[0]
    return sparse.vstack(parts, format="csr") if sparse.issparse(parts[0]) else np.concatenate(parts)


def drain(parts: list[np.ndarray]) -> np.ndarray:
    """Stack dense pieces and empty their list, freeing each as it is copied."""
    stop = sum(map(len, parts))
    out = np.empty((stop, parts[0].shape[1]), parts[0].dtype)
    while parts:
        start = stop - len(parts[-1])
        out[start:stop], stop = parts.pop(), start
    return out
