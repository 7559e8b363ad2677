"""Matrices that this process reads itself, from memory or from disk.

Wherever a method takes an array of rows, they must be in increasing order, as files demand.
"""

from collections.abc import Callable, Iterator
from contextlib import closing
from copy import copy
from functools import partial
from math import ceil
from typing import Any

import numpy as np
from scipy import sparse

from .._messages import progress_bar
from . import sizes
from .jobs import Job, drain, join, run_jobs
from .reuse import reused
from .sizes import even_spans, shifted, spans
from .sources import Block, as_block, by_rows, kind_of, n_stored, row_range, stack, sums_of_members
from .threads import MOST_WORKERS, map_on_threads

# Rows of a file are read directly if they form at most this many runs, since each is a seek...
MOST_DIRECT_READS = 16
# ...and if there are fewer than this many. More are worth a pass, with its threads and its bar.
DIRECT_ROWS_LIMIT = 4096
# A file stored by rows is transposed in this many strips of columns. Each costs a pass, and more
# of them would hold less in memory.
N_STRIPS = 8


def working_dtype(dtype: np.dtype) -> np.dtype:
    """Return float32 for floats of up to that size, and float64 for anything else."""
    is_small_float = dtype.kind == "f" and dtype.itemsize <= 4
    return np.dtype(np.float32 if is_small_float else np.float64)


def _select_rows(block: Block, wanted: np.ndarray, columns: np.ndarray | None) -> list[Block]:
    if not wanted.all():
        block = block[np.flatnonzero(wanted)]
    if columns is not None:
        block = block[:, columns]
    return [block]


def take_rows(n_rows: int, rows: np.ndarray, columns: np.ndarray | None = None) -> Job:
    """Return the job that collects some rows in their stored order, as a list of blocks."""
    wanted = np.zeros(n_rows, bool)
    wanted[rows] = True
    return Job(partial(_select_rows, columns=columns), (wanted,))


def _stack_and_free(pieces: list[sparse.csr_matrix], shape: tuple[int, int]) -> sparse.csr_matrix:
    """Stack the pieces and empty their list. `sparse.vstack` would hold everything twice."""
    row_sizes = np.concatenate([[0], *(np.diff(piece.indptr) for piece in pieces)])
    row_starts = row_sizes.cumsum(dtype=np.int64)
    index_type = np.dtype(np.int32 if row_starts[-1] <= np.iinfo(np.int32).max else np.int64)
    values = [piece.data for piece in pieces]
    columns = [piece.indices for piece in pieces]
    pieces.clear()
    data = drain(values)
    indices = drain(columns, index_type)
    return sparse.csr_matrix((data, indices, row_starts.astype(index_type)), shape)


class Matrix:
    """A dense array, a CSR matrix, or anything on disk that gives a range of rows cheaply."""

    lazy = False

    def __init__(self, data: Any, entries: int | None = None) -> None:
        """Wrap the data. `entries` overrides the number of stored values in a block."""
        kind = kind_of(data)
        self.data = data
        self.shape: tuple[int, int] = (int(data.shape[0]), int(data.shape[1]))
        self.dtype = working_dtype(data.dtype)
        self.in_memory = kind in {"dense", "sparse"}
        blocks_are_views = kind == "dense" and data.dtype == np.float64
        default_entries = sizes.VIEW_ENTRIES if blocks_are_views else sizes.BLOCK_ENTRIES
        self._entries = entries or default_entries

    def _spans(self) -> list[slice]:
        """Return the rows of each block."""
        n_rows = self.shape[0]
        row_size = n_stored(self.data) / max(n_rows, 1)
        n_blocks = len(spans(n_rows, row_size, self._entries))
        if n_blocks > 1:  # round up, so that no worker idles
            n_blocks = ceil(n_blocks / MOST_WORKERS) * MOST_WORKERS
        return even_spans(n_rows, n_blocks)

    def blocks(self) -> Iterator[tuple[slice, Block]]:
        for rows in self._spans():
            yield rows, as_block(row_range(self.data, rows), self.dtype)

    def _map_and_join(self, function: Callable[[slice, Block], Any], label: str) -> Any:
        """Call a function on each block, and join the results in row order."""

        def with_row_count(rows: slice, block: Block) -> tuple[int, Any]:
            return block.shape[0], function(rows, block)

        results = map_on_threads(with_row_count, self.blocks(), alone=len(self._spans()) == 1)
        total = None
        with progress_bar(label, self.shape[0]) as bar, closing(results):
            for n_rows, result in results:
                total = join(total, result)
                bar.update(n_rows)
        return total

    def run(self, *jobs: Job, label: str) -> tuple[Any, ...]:
        """Make one pass, and return each job's result. `label` names it in the progress bar."""
        return self._map_and_join(partial(run_jobs, jobs), label)

    def run_one(self, job: Job, label: str) -> Any:
        """Make one pass for a single job, and return its result."""
        (result,) = self.run(job, label=label)
        return result

    def fill(self, job: Job, n_columns: int, label: str) -> Any:
        """Return a dense matrix with these rows, written by ``kernel(block, out, *rows)``."""
        out = np.empty((self.shape[0], n_columns), self.dtype)

        def write(rows: slice, block: Block) -> None:
            job.kernel(block, out[rows], *job.cut(rows))

        self._map_and_join(write, label)
        return out

    def fill_sparse(self, job: Job, label: str) -> Any:
        """Return a CSR matrix of this shape, whose blocks are ``kernel(block, *rows)``."""

        def as_list(rows: slice, block: Block) -> list[sparse.csr_matrix]:
            return [job.kernel(block, *job.cut(rows))]

        return _stack_and_free(self._map_and_join(as_list, label), self.shape)

    def is_better_summed_by_group(self, n_groups: int) -> bool:
        """Tell whether the sums outgrow the cache, so that adding rows in stored order is slow."""
        is_sparse = self.in_memory and kind_of(self.data) == "sparse"
        return is_sparse and n_groups * self.shape[1] > sizes.CACHE_ENTRIES

    def sum_by_group(self, membership: sparse.csr_array) -> np.ndarray:
        """Return groups × columns, visiting the rows of a sparse matrix in order of group."""
        group, rows = membership.T.tocsr().nonzero()
        sums = np.zeros((membership.shape[1], self.shape[1]))
        if not len(rows):
            return sums

        def add_up(part: slice) -> tuple[int, np.ndarray]:
            return group[part.start], sums_of_members(self.data, rows[part], group[part])

        row_size = n_stored(self.data) / self.shape[0]
        parts = spans(len(rows), row_size, sizes.CACHE_ENTRIES)
        for first, part_sums in map_on_threads(add_up, zip(parts), alone=len(parts) == 1):
            sums[first : first + len(part_sums)] += part_sums
        return sums

    def rows(self, rows: np.ndarray) -> Block:
        """Bring some rows into memory. Sparse rows stay sparse."""
        if self.in_memory:
            if len(rows) == self.shape[0]:
                return as_block(self.data, self.dtype)
            return as_block(self.data[rows], self.dtype)
        run_starts = np.flatnonzero(np.diff(rows) > 1) + 1
        runs = np.split(rows, run_starts)
        if len(runs) > MOST_DIRECT_READS or len(rows) >= DIRECT_ROWS_LIMIT:
            return self._rows_by_pass(rows)
        return stack([as_block(self.data[_first_to_last(run)], self.dtype) for run in runs])

    def _rows_by_pass(
        self, rows: np.ndarray, columns: np.ndarray | None = None, label: str = "Reading rows"
    ) -> Block:
        return stack(self.run_one(take_rows(self.shape[0], rows, columns), label))

    def scattered(self, rows: np.ndarray, columns: np.ndarray) -> Block:
        """Read some rows from only the blocks that hold them."""
        parts = []
        for block_rows in self._spans():
            start, stop = np.searchsorted(rows, [block_rows.start, block_rows.stop])
            wanted = rows[start:stop]
            if len(wanted):
                block = as_block(row_range(self.data, _first_to_last(wanted)), self.dtype)
                parts.append(block[wanted - wanted[0]][:, columns])
        return stack(parts)

    def select(self, rows: np.ndarray, genes: np.ndarray) -> Block:
        """Bring some rows of a mask of columns into memory."""

        def read() -> tuple[np.ndarray, Block]:
            return rows, self._read(rows, genes)

        held_rows, held_values = reused(self, ("rows", genes.tobytes()), read)
        if held_rows is rows:
            return held_values
        # A later step's sample often lies within an earlier one's, which saves a pass.
        if np.isin(rows, held_rows).all():
            return held_values[np.searchsorted(held_rows, rows)]
        return self._read(rows, genes)

    def _read(self, rows: np.ndarray, genes: np.ndarray) -> Block:
        narrow, columns = self.narrowed(genes)
        if columns is None:
            return narrow.rows(rows)
        return narrow._rows_by_pass(rows, columns)

    def narrowed(self, genes: np.ndarray) -> tuple["Matrix", np.ndarray | None]:
        """Return a matrix for passes over a mask of columns.

        Also returns the columns that are still to be cut from its blocks, or None. They are cut
        out once and for all only in memory, and if the copy is at most half as wide.
        """
        if genes.all():
            return self, None
        columns = np.flatnonzero(genes)
        if not self.in_memory or len(columns) > len(genes) / 2:
            return self, columns

        def cut_out() -> Matrix:
            all_rows = np.arange(self.shape[0])
            return Matrix(self._rows_by_pass(all_rows, columns, "Reading genes"))

        return reused(self, genes.tobytes(), cut_out), None

    def subset(self, rows: np.ndarray) -> "Matrix":
        """Return some rows, to be streamed in double precision."""
        subset = copy(self) if len(rows) == self.shape[0] else Matrix(self.rows(rows))
        subset.dtype = np.dtype(np.float64)
        return subset

    def transposed(self, rows: np.ndarray) -> "Matrix":
        """Return some rows, to be streamed by columns."""
        if not self.in_memory:
            exceeds_a_block = n_stored(self.data) * len(rows) > sizes.BLOCK_ENTRIES * self.shape[0]
            if exceeds_a_block:
                return TransposedFile(self, rows)
        return Matrix.by_columns(self.rows(rows))

    @staticmethod
    def by_columns(block: Block) -> "Matrix":
        """Return the transpose of a block in memory."""
        data = by_rows(block.T)
        # Its blocks are made dense, so each gets the stored values of one dense chunk.
        dense_size = data.shape[0] * data.shape[1]
        stored_in_chunk = sizes.CHUNK_ENTRIES * n_stored(data) // dense_size
        return Matrix(data, max(1, stored_in_chunk))


def _first_to_last(rows: np.ndarray) -> slice:
    return slice(int(rows[0]), int(rows[-1]) + 1)


class TransposedFile(Matrix):
    """Some rows of a matrix on disk, streamed by columns without being held."""

    def __init__(self, source: Matrix, rows: np.ndarray) -> None:
        self._source = source
        self._rows = rows
        self.shape = (source.shape[1], len(rows))
        self.dtype = source.dtype
        self.in_memory = False

    def _spans(self) -> list[slice]:
        """Return the source's columns in each strip."""
        if kind_of(self._source.data) == "array on disk":
            # Columns can be read directly, so strips may be small: each is copied a few times.
            return spans(self.shape[0], self._source.shape[0], sizes.CHUNK_ENTRIES // 4)
        return even_spans(self.shape[0], N_STRIPS)

    def _strip(self, columns: slice) -> Block:
        source = self._source
        if kind_of(source.data) in {"array on disk", "columns on disk"}:
            return as_block(source.data[:, columns], self.dtype)[self._rows]
        job = take_rows(source.shape[0], self._rows, np.arange(columns.start, columns.stop))
        parts = []
        for rows, block in source.blocks():
            parts += job.kernel(block, *job.cut(rows))
        return stack(parts)

    def blocks(self) -> Iterator[tuple[slice, Block]]:
        for strip in self._spans():
            for rows, block in Matrix.by_columns(self._strip(strip)).blocks():
                yield shifted(rows, strip.start), block


class ColumnMajorFile(Matrix):
    """A CSC matrix on disk, where any range of rows costs a read of the whole file."""

    def _strip(self, rows: slice) -> sparse.csr_array:
        column_size = n_stored(self.data) / self.shape[1]
        reads = spans(self.shape[1], column_size, sizes.BLOCK_ENTRIES)
        # The pieces get no name, so that they are freed before the conversion makes its copy.
        strip = sparse.hstack([self.data[:, columns][rows] for columns in reads], format="csc")
        return strip.tocsr()

    def blocks(self) -> Iterator[tuple[slice, Block]]:
        row_size = n_stored(self.data) / self.shape[0]
        for strip in spans(self.shape[0], row_size, sizes.STRIP_ENTRIES):
            for rows, block in Matrix(self._strip(strip)).blocks():
                yield shifted(rows, strip.start), block

    def rows(self, rows: np.ndarray) -> Block:
        return self._rows_by_pass(rows)
