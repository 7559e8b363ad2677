"""The one place that tells array types apart: what holds a matrix, and whether a block is sparse.

Every operation that is done one way on a dense block and another way on a sparse one is here.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Literal, TypeAlias

import numpy as np
from anndata.abc import CSCDataset, CSRDataset
from numpy.typing import DTypeLike
from scipy import sparse

from . import sizes
from .row_sums import RowSums

# Always float32 or float64. A dense block may be the user's own memory: never write to it.
Block: TypeAlias = np.ndarray | sparse.csr_array
Kind: TypeAlias = Literal[
    "dense", "sparse", "dask", "array on disk", "rows on disk", "columns on disk"
]
# The columns of a dense row that are tried for a value other than 0. All would cost a full read.
COLUMNS_TRIED = 16


def kind_of(data: Any) -> Kind:
    if hasattr(data, "__dask_graph__"):
        return "dask"
    if sparse.issparse(data):
        return "sparse"
    if isinstance(data, np.ndarray):
        return "dense"
    if isinstance(data, CSCDataset):
        return "columns on disk"
    return "array on disk" if hasattr(data, "chunks") else "rows on disk"


def by_rows(data: Any) -> Any:
    """Return a matrix in memory as a plain array or as CSR. Anything else stays as it is."""
    if sparse.issparse(data):
        return sparse.csr_array(data)
    if isinstance(data, np.ndarray) and not np.ma.isMaskedArray(data):
        return np.asarray(data)
    return data


def n_stored(data: Any) -> int:
    if sparse.issparse(data):
        return int(data.nnz)
    if isinstance(data, CSRDataset | CSCDataset):
        return int(data.group["data"].shape[0])
    return int(data.shape[0]) * int(data.shape[1])


def as_block(data: Any, dtype: DTypeLike) -> Block:
    """Convert values in memory, without a copy if possible. Masked values become NaN."""
    if sparse.issparse(data):
        data = data.astype(dtype, copy=False)
        return data if isinstance(data, sparse.csr_array) else sparse.csr_array(data)
    if np.ma.isMaskedArray(data):
        return np.ma.filled(data.astype(dtype), np.nan)
    return np.asarray(data, dtype=dtype)


def in_one_form(values: Block) -> Block:
    """Give the same values the same bits, however they were stored, so that sums round alike."""
    values = as_block(values, np.float32)
    n_nonzero = np.count_nonzero(values.data if sparse.issparse(values) else values)
    if n_nonzero > values.shape[0] * values.shape[1] / 2:  # then dense products are quicker
        return np.ascontiguousarray(dense(values))
    entries = sparse.csr_array(values)
    if not entries.has_canonical_format or n_nonzero < entries.nnz:
        entries = entries.copy()
        entries.sum_duplicates()
        entries.eliminate_zeros()
    return entries


def row_range(data: Any, rows: slice) -> Any:
    """Return ``data[rows]``, but without the copies that scipy and anndata make of CSR rows."""
    if isinstance(data, CSRDataset):
        return _csr_rows_on_disk(data, rows)
    if sparse.issparse(data) and data.format == "csr":
        return _csr_rows_in_memory(data, rows)
    return data[rows]


def _csr_rows_on_disk(data: CSRDataset, rows: slice) -> sparse.csr_array:
    indptr = data.group["indptr"][rows.start : rows.stop + 1]
    stored = slice(int(indptr[0]), int(indptr[-1]))
    values = data.group["data"][stored]
    indices = data.group["indices"][stored]
    indptr = (indptr - indptr[0]).astype(np.int32)
    return sparse.csr_array((values, indices, indptr), (len(indptr) - 1, data.shape[1]))


def _csr_rows_in_memory(data: sparse.csr_array, rows: slice) -> sparse.csr_array:
    indptr = data.indptr[rows.start : rows.stop + 1]
    stored = slice(int(indptr[0]), int(indptr[-1]))
    # scipy's constructor would copy the arrays, so they are put into an empty matrix.
    view = sparse.csr_array((len(indptr) - 1, data.shape[1]), dtype=data.dtype)
    view.data = data.data[stored]
    view.indices = data.indices[stored]
    view.indptr = indptr - indptr[0]
    if not data.has_canonical_format:
        return view.copy()  # scipy may sort such indices in place, and they are the user's
    view.has_canonical_format = True
    return view


def dense(block: Any) -> np.ndarray:
    return block.toarray() if sparse.issparse(block) else block


def dense_chunks(
    block: Block, columns: np.ndarray | None = None, entries: int | None = None
) -> Iterator[tuple[slice, np.ndarray]]:
    """Yield a block, or some of its columns, as small dense runs of rows."""
    width = block.shape[1] if columns is None else len(columns)
    if columns is not None and sparse.issparse(block):
        block = block[:, columns]
        columns = None
    for rows in sizes.spans(block.shape[0], width, entries):
        chunk = dense(row_range(block, rows))
        if columns is not None:
            chunk = chunk.take(columns, axis=1)
        yield rows, chunk


def stack(parts: Sequence[Any]) -> Any:
    """Put dense or sparse pieces one below another."""
    if len(parts) == 1:
        return parts[0]
    if any(map(sparse.issparse, parts)):
        return sparse.vstack(_all_sparse(parts), format="csr")
    return np.concatenate(parts)


def side_by_side(parts: Sequence[Any], dtype: np.dtype) -> Block:
    blocks = [as_block(part, dtype) for part in parts]
    if len(blocks) == 1:
        return blocks[0]
    if any(map(sparse.issparse, blocks)):
        return as_block(sparse.hstack(_all_sparse(blocks)), dtype)
    return np.hstack(blocks)


def _all_sparse(parts: Sequence[Any]) -> list[sparse.csr_array]:
    # Joining a dense study to a sparse one leaves chunks of both kinds.
    return [part if sparse.issparse(part) else sparse.csr_array(part) for part in parts]


def split_missing(block: Block) -> tuple[Block, Block]:
    """Return the block with 0 for NaN, and a block with 1 where NaN was."""
    if isinstance(block, np.ndarray):
        gaps = np.isnan(block)
        return np.where(gaps, 0, block), gaps.astype(block.dtype)
    filled = block.copy()
    missing = block.copy()
    filled.data, missing.data = split_missing(block.data)
    return filled, missing


def _add_up_runs(
    values: np.ndarray, columns: np.ndarray, edges: np.ndarray, n_columns: int
) -> np.ndarray:
    """Sum stored values by column, in double precision, within each run between two `edges`."""
    # A run is one row with duplicate entries, which `toarray` adds up. That is several times faster
    # than `bincount` or a product of sparse matrices.
    runs = sparse.csr_array((len(edges) - 1, n_columns))
    runs.data = values.astype(float, copy=False)
    runs.indices = columns
    runs.indptr = edges.astype(columns.dtype, copy=False)
    return runs.toarray()


def column_sums(block: Block) -> np.ndarray:
    """Sum each column in double precision, without a double-precision copy of the block."""
    if isinstance(block, np.ndarray):
        if block.dtype == np.float64:
            return np.ones(len(block)) @ block  # unlike `sum`, this goes through BLAS
        return block.sum(0, dtype=np.float64)
    total = np.zeros(block.shape[1])
    for part in sizes.spans(block.nnz, 1, sizes.CACHE_ENTRIES):
        one_run = np.array([0, part.stop - part.start])
        total += _add_up_runs(block.data[part], block.indices[part], one_run, len(total))[0]
    return total


def column_squares(block: Block) -> np.ndarray:
    """Sum the squares of each column's observed values, in double precision."""
    total = np.zeros(block.shape[1])
    row_size = n_stored(block) / max(block.shape[0], 1)
    for rows in sizes.spans(block.shape[0], row_size, sizes.CACHE_ENTRIES):
        part = row_range(block, rows).astype(float)
        if sparse.issparse(part):
            part.sum_duplicates()
        values = part.data if sparse.issparse(part) else part
        values[np.isnan(values)] = 0
        values *= values
        total += column_sums(part)
    return total


def group_sums(block: Block, membership: sparse.csr_array) -> RowSums:
    """Sum each group's rows. `membership` is rows × groups, with 1 for a member."""
    n_columns = block.shape[1]
    shape = (membership.shape[1], n_columns)
    members = membership.T.tocsr()
    present = np.flatnonzero(np.diff(members.indptr))  # the groups with a row in this block
    members = members[present]
    if not sparse.issparse(block):
        return RowSums(shape, present, members @ block)

    rows = block[members.indices]  # group by group
    values = rows.data.astype(float)
    group_edges = rows.indptr[members.indptr]  # where each group's values start and end
    if len(values) < len(present) * n_columns:  # single entries take less room than dense sums
        places = np.repeat(present * n_columns, np.diff(group_edges)) + rows.indices
        return RowSums(shape, places, values)
    return RowSums(shape, present, _add_up_runs(values, rows.indices, group_edges, n_columns))


def sums_of_members(matrix: sparse.csr_array, rows: np.ndarray, group: np.ndarray) -> np.ndarray:
    """Sum some rows by `group`, which is sorted. Returns a row for each from its first to last."""
    members = matrix[rows]
    first_members = np.searchsorted(group, np.arange(group[0], group[-1] + 2))
    group_edges = members.indptr[first_members]
    return _add_up_runs(members.data, members.indices, group_edges, matrix.shape[1])


def read_entries(block: Block, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Return the value at each (row, column) pair."""
    if not len(rows):
        return np.empty(0)
    if sparse.issparse(block):
        used, rows = np.unique(rows, return_inverse=True)
        block = block[used]
    return np.asarray(block[rows, columns], dtype=float).ravel()


def one_entry_of_each_row(block: Block, draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return a column of each row and its value, avoiding zeros and NaN.

    `draws` holds a number in [0, 1) for each row, which says how far along it to look.
    """
    rows = np.arange(block.shape[0])
    if isinstance(block, np.ndarray):
        positions = (draws[:, None] + np.arange(COLUMNS_TRIED) / COLUMNS_TRIED) % 1
        tried = (positions * block.shape[1]).astype(int)
        found = np.nan_to_num(block[rows[:, None], tried])
        first = (found != 0).argmax(1)
        return tried[rows, first], found[rows, first].astype(float)

    if not block.nnz:
        return np.zeros(len(rows), int), np.zeros(len(rows))
    row_sizes = np.diff(block.indptr)
    places = block.indptr[:-1] + (draws * row_sizes).astype(int)
    places = np.minimum(places, block.nnz - 1)  # empty rows at the end point past the last value
    columns = block.indices[places].astype(int)
    if not block.has_canonical_format:  # entries that are stored twice add up
        return columns, np.asarray(block[rows, columns], float)
    values = block.data[places] * (row_sizes > 0)
    return columns, np.asarray(values, float)


@dataclass(frozen=True)
class LessLowRank:
    """A = block[:, columns] − left × right, with 0 where the block has NaN.

    A is dense. But for a sparse block without NaN, its products are found without forming it.
    """

    block: Block
    columns: np.ndarray | None  # None for all
    left: np.ndarray | sparse.csr_array  # rows × rank
    right: np.ndarray  # rank × chosen columns

    def chunks(self) -> Iterator[np.ndarray]:
        """Yield A as small dense runs of rows."""
        is_outer_product = len(self.right) == 1 and not sparse.issparse(self.left)
        for rows, chunk in dense_chunks(self.block, self.columns):
            left = self.left[rows]
            out = left * self.right if is_outer_product else left @ self.right
            np.subtract(chunk, out, out=out)
            if np.isnan(out.sum()):
                np.nan_to_num(out, copy=False)
            yield out

    def _sparse_values(self) -> sparse.csr_array | None:
        """Return block[:, columns] if it is sparse and has no NaN."""
        if not sparse.issparse(self.block) or np.isnan(np.sum(self.block.data)):
            return None
        return self.block if self.columns is None else self.block[:, self.columns]

    def times(self, v: np.ndarray) -> np.ndarray:
        """Return Av."""
        y = self._sparse_values()
        if y is None:
            return stack([chunk @ v for chunk in self.chunks()])
        return y @ v - self.left @ (self.right @ v)

    def squares(self) -> float:
        """Return the sum of A's squared entries."""
        y = self._sparse_values()
        if y is None or not y.has_canonical_format or sparse.issparse(self.left):
            row_squares = (np.einsum("ij,ij->i", chunk, chunk) for chunk in self.chunks())
            return sum(float(part.sum(dtype=float)) for part in row_squares)
        # ‖Y − LR‖² = ‖Y‖² − 2⟨Y, LR⟩ + ‖LR‖²
        left = self.left.astype(float)
        right = self.right.astype(float)
        y_squares = np.square(y.data).sum(dtype=float)
        cross = np.vdot(left, y @ self.right.T)
        low_rank_squares = np.vdot(left.T @ left, right @ right.T)
        return float(y_squares - 2 * cross + low_rank_squares)

    def weighted_sums(self, weights: sparse.csr_array) -> RowSums:
        """Return weights'A, for weights of rows × sums."""
        shape = (weights.shape[1], self.right.shape[1])
        present = np.unique(weights.indices)
        by_sum = weights[:, present].T.tocsr()
        y = self._sparse_values()
        if y is None:
            sums = np.zeros((len(present), shape[1]))
            start = 0
            for chunk in self.chunks():
                sums += by_sum[:, start : start + len(chunk)].astype(chunk.dtype) @ chunk
                start += len(chunk)
            return RowSums(shape, present, sums)
        rows = y[by_sum.indices]
        values = rows.data * np.repeat(by_sum.data, np.diff(rows.indptr))
        sums = _add_up_runs(values, rows.indices, rows.indptr[by_sum.indptr], shape[1])
        sums -= (by_sum @ self.left) @ self.right
        return RowSums(shape, present, sums)

    def gram_times(self, v: np.ndarray) -> np.ndarray:
        """Return A'Av."""
        return self.there_and_back(v)[1]

    def there_and_back(self, v: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return Av and A'Av."""
        y = self._sparse_values()
        if y is None:
            parts = []
            back = np.zeros(v.shape)
            for chunk in self.chunks():
                scores = chunk @ v
                parts.append(scores)
                back += chunk.T @ scores
            return stack(parts), back
        scores = y @ v - self.left @ (self.right @ v)
        back = y.T @ scores - self.right.T @ (self.left.T @ scores)
        return scores, np.asarray(back, float)
