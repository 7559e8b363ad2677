"""Matrices that this process reads itself, from memory or from disk."""

from collections.abc import Callable, Iterator
from contextlib import closing
from copy import copy
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from .._messages import progress_bar
from . import sizes
from .jobs import Job, join, run_jobs
from .reuse import reused
from .sizes import even_spans, spans
from .sources import Block, as_block, by_rows, kind_of, n_stored, row_range, stack
from .threads import MOST_WORKERS, map_on_threads

MOST_READS, N_STRIPS = 16, 8


def working_dtype(dtype: np.dtype) -> np.dtype:
    return np.dtype(np.float32 if dtype.kind == "f" and dtype.itemsize <= 4 else np.float64)


def _select_rows(block: Block, wanted: np.ndarray, columns: np.ndarray | None) -> list[Block]:
    part = block if wanted.all() else block[np.flatnonzero(wanted)]
    return [part if columns is None else part[:, columns]]


def take_rows(n_rows: int, rows: np.ndarray, columns: np.ndarray | None = None) -> Job:
    """Return the job that collects some rows in their stored order, as a list of blocks."""
    wanted = np.zeros(n_rows, bool)
    wanted[rows] = True
    return Job(partial(_select_rows, columns=columns), (wanted,))


class Matrix:
    """A dense array, a CSR matrix, or anything on disk that gives a range of rows cheaply."""

    lazy = False

    def __init__(self, data: Any, entries: int | None = None) -> None:
        self.data = data
        self.shape: tuple[int, int] = (int(data.shape[0]), int(data.shape[1]))
        self.dtype = working_dtype(data.dtype)
        self.in_memory = kind_of(data) in {"dense", "sparse"}
        free = kind_of(data) == "dense" and data.dtype == np.float64
        self._entries = entries or (sizes.VIEW_ENTRIES if free else sizes.BLOCK_ENTRIES)

    def _spans(self) -> list[slice]:
        parts = spans(self.shape[0], n_stored(self.data) / max(self.shape[0], 1), self._entries)
        if len(parts) == 1:
            return parts
        return even_spans(
            self.shape[0], len(parts) + -len(parts) % MOST_WORKERS
        )  # so no worker idles

    def blocks(self) -> Iterator[tuple[slice, Block]]:
        for rows in self._spans():
            yield rows, as_block(row_range(self.data, rows), self.dtype)

    def _each(self, function: Callable[[slice, Block], Any], label: str) -> Any:
        """Call a function on each block, and join the results in row order."""

        def counted(rows: slice, block: Block) -> tuple[int, Any]:
            return block.shape[0], function(rows, block)

        total, results = None, map_on_threads(counted, self.blocks(), alone=len(self._spans()) == 1)
        with progress_bar(label, self.shape[0]) as bar, closing(results):
            for n_rows, result in results:
                total = join(total, result)
                bar.update(n_rows)
        return total

    def run(self, *jobs: Job, label: str) -> tuple[Any, ...]:
        """Make one pass, and return each job's result."""
        return self._each(partial(run_jobs, jobs), label)

    def fill(self, job: Job, n_columns: int, label: str) -> Any:
        """Return a dense matrix with these rows, written by ``kernel(block, out, *rows)``."""
        out = np.empty((self.shape[0], n_columns), self.dtype)
        self._each(lambda rows, block: job.kernel(block, out[rows], *job.cut(rows)), label)
        return out

    def rows(self, rows: np.ndarray) -> Block:
        """Bring some rows, given in increasing order, into memory. Sparse rows stay sparse."""
        if self.in_memory:
            return as_block(
                self.data if len(rows) == self.shape[0] else self.data[rows], self.dtype
            )
        if (
            len(runs := np.split(rows, np.flatnonzero(np.diff(rows) > 1) + 1)) <= MOST_READS
            and len(rows) < 2**12
        ):
            return stack(
                [as_block(self.data[int(run[0]) : int(run[-1]) + 1], self.dtype) for run in runs]
            )
        return self._rows_by_pass(rows)

    def _rows_by_pass(self, rows: np.ndarray) -> Block:
        return stack(self.run(take_rows(self.shape[0], rows), label="Reading rows")[0])

    def scattered(self, rows: np.ndarray, columns: np.ndarray) -> Block:
        """Read some rows, given in increasing order, from only the blocks that hold them."""
        parts = []
        for span in self._spans():
            if len(own := rows[slice(*np.searchsorted(rows, [span.start, span.stop]))]):
                block = as_block(
                    row_range(self.data, slice(int(own[0]), int(own[-1]) + 1)), self.dtype
                )
                parts.append(block[own - own[0]][:, columns])
        return stack(parts)

    def select(self, rows: np.ndarray, genes: np.ndarray) -> Block:
        """Bring some rows, given in increasing order, of a mask of columns into memory."""
        first, values = reused(
            self, ("rows", genes.tobytes()), lambda: (rows, self._read(rows, genes))
        )
        if first is rows:
            return values
        # A later step's sample often lies within an earlier one's, which saves a pass.
        return (
            values[np.searchsorted(first, rows)]
            if np.isin(rows, first).all()
            else self._read(rows, genes)
        )

    def _read(self, rows: np.ndarray, genes: np.ndarray) -> Block:
        narrow, columns = self.narrowed(genes)
        if columns is None:
            return narrow.rows(rows)
        return stack(narrow.run(take_rows(self.shape[0], rows, columns), label="Reading rows")[0])

    def narrowed(self, genes: np.ndarray) -> tuple["Matrix", np.ndarray | None]:
        """Return a matrix for passes over a mask of columns, and the columns still to be cut from its blocks."""
        columns = None if genes.all() else np.flatnonzero(genes)
        if columns is None or not self.in_memory or 2 * len(columns) > len(genes):
            return self, columns

        def cut() -> Matrix:
            job = take_rows(self.shape[0], np.arange(self.shape[0]), columns)
            return Matrix(stack(self.run(job, label="Reading genes")[0]))

        return reused(self, genes.tobytes(), cut), None

    def subset(self, rows: np.ndarray) -> "Matrix":
        """Return some rows, given in increasing order, to be streamed in double precision."""
        subset = copy(self) if len(rows) == self.shape[0] else Matrix(self.rows(rows))
        subset.dtype = np.dtype(np.float64)
        return subset

    def transposed(self, rows: np.ndarray) -> "Matrix":
        """Return some rows, given in increasing order, to be streamed by columns."""
        if (
            not self.in_memory
            and n_stored(self.data) * len(rows) > sizes.BLOCK_ENTRIES * self.shape[0]
        ):
            return TurnedFile(self, rows)
        return Matrix.by_columns(self.rows(rows))

    @staticmethod
    def by_columns(block: Block) -> "Matrix":
        data = by_rows(block.T)
        # Its blocks are made dense, so their size is set by the shape.
        return Matrix(
            data, max(1, sizes.CHUNK_ENTRIES * n_stored(data) // (data.shape[0] * data.shape[1]))
        )


class TurnedFile(Matrix):
    """Some rows of a matrix on disk, streamed by columns without being held."""

    def __init__(self, source: Matrix, rows: np.ndarray) -> None:
        self._source, self._rows = source, rows
        self.shape, self.dtype, self.in_memory = (source.shape[1], len(rows)), source.dtype, False

    def _spans(self) -> list[slice]:
        if kind_of(self._source.data) == "array on disk":
            return spans(self.shape[0], self._source.shape[0], sizes.CHUNK_ENTRIES // 4)
        return even_spans(self.shape[0], N_STRIPS)  # each costs a pass

    def _strip(self, columns: slice) -> Block:
        source = self._source
        if kind_of(source.data) in {"array on disk", "columns on disk"}:
            return as_block(source.data[:, columns], self.dtype)[self._rows]
        job = take_rows(source.shape[0], self._rows, np.arange(columns.start, columns.stop))
        return stack(
            [part for rows, block in source.blocks() for part in job.kernel(block, *job.cut(rows))]
        )

    def blocks(self) -> Iterator[tuple[slice, Block]]:
        for strip in self._spans():
            for rows, block in Matrix.by_columns(self._strip(strip)).blocks():
                yield slice(strip.start + rows.start, strip.start + rows.stop), block


class ColumnMajorFile(Matrix):
    """A CSC matrix on disk, where any range of rows costs a read of the whole file."""

    def _strip(self, rows: slice) -> sparse.csr_array:
        columns = spans(self.shape[1], n_stored(self.data) / self.shape[1], sizes.BLOCK_ENTRIES)
        return sparse.hstack([self.data[:, part][rows] for part in columns], format="csc").tocsr()

    def blocks(self) -> Iterator[tuple[slice, Block]]:
        for strip in spans(self.shape[0], n_stored(self.data) / self.shape[0], sizes.STRIP_ENTRIES):
            for rows, block in Matrix(self._strip(strip)).blocks():
                yield slice(strip.start + rows.start, strip.start + rows.stop), block

    def rows(self, rows: np.ndarray) -> Block:
        return self._rows_by_pass(rows)


def as_matrix(data: Any) -> Matrix:
    if kind_of(data) == "dask":
        from .lazy import DaskMatrix  # dask is optional, and installed wherever such data exists

        return DaskMatrix.from_array(data)
    return ColumnMajorFile(data) if kind_of(data) == "columns on disk" else Matrix(by_rows(data))
