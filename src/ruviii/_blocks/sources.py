"""The one place that tells array types apart: what holds a matrix, and whether a block is sparse."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Literal, TypeAlias

import numpy as np
from anndata.abc import CSCDataset, CSRDataset
from numpy.typing import DTypeLike
from scipy import sparse

from .row_sums import RowSums
from .sizes import spans

# Always float32 or float64. A dense block may be the user's own memory: never write to it.
Block: TypeAlias = np.ndarray | sparse.csr_array
SUM_ENTRIES = 2**17  # cast to double precision at once, within the cache
CSR_PARTS = ("data", "indices", "indptr")
Kind: TypeAlias = Literal[
    "dense", "sparse", "dask", "array on disk", "rows on disk", "columns on disk"
]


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
    return (
        np.asarray(data) if isinstance(data, np.ndarray) and not np.ma.isMaskedArray(data) else data
    )


def n_stored(data: Any) -> int:
    if sparse.issparse(data):
        return int(data.nnz)
    if isinstance(data, CSRDataset | CSCDataset):
        return int(data.group["data"].shape[0])
    return int(data.shape[0]) * int(data.shape[1])


def as_block(data: Any, dtype: DTypeLike) -> Block:
    if sparse.issparse(data):
        data = data.astype(dtype, copy=False)
        return data if isinstance(data, sparse.csr_array) else sparse.csr_array(data)
    if np.ma.isMaskedArray(data):
        return np.ma.filled(data.astype(dtype), np.nan)
    return np.asarray(data, dtype=dtype)


def row_range(data: Any, rows: slice) -> Any:
    on_disk = isinstance(data, CSRDataset)
    if not (on_disk or (sparse.issparse(data) and data.format == "csr")):
        return data[rows]
    values, indices, indptr = (
        data.group[name] if on_disk else getattr(data, name) for name in CSR_PARTS
    )
    indptr = indptr[rows.start : rows.stop + 1]
    stored, out = (
        slice(int(indptr[0]), int(indptr[-1])),
        sparse.csr_array((len(indptr) - 1, data.shape[1]), dtype=data.dtype),
    )
    # scipy's slicing and its constructor both copy. Only untidy indices need that: scipy may sort them in place.
    out.data, out.indices, out.indptr = values[stored], indices[stored], indptr - indptr[0]
    if on_disk:
        return sparse.csr_array((out.data, out.indices, out.indptr.astype(np.int32)), out.shape)
    if not data.has_canonical_format:
        return out.copy()
    out.has_canonical_format = True
    return out


def dense(block: Any) -> np.ndarray:
    return block.toarray() if sparse.issparse(block) else block


def dense_chunks(
    block: Block, columns: np.ndarray | None = None, entries: int | None = None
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
    return (
        sparse.vstack(_all_sparse(parts), format="csr")
        if any(map(sparse.issparse, parts))
        else np.concatenate(parts)
    )


def side_by_side(parts: Sequence[Any], dtype: np.dtype) -> Block:
    if len(parts) == 1:
        return as_block(parts[0], dtype)
    parts = [as_block(part, dtype) for part in parts]
    return as_block(
        sparse.hstack(_all_sparse(parts)) if any(map(sparse.issparse, parts)) else np.hstack(parts),
        dtype,
    )


def _all_sparse(parts: Sequence[Any]) -> list[sparse.csr_array]:
    # Joining a dense study to a sparse one leaves chunks of both kinds.
    return [part if sparse.issparse(part) else sparse.csr_array(part) for part in parts]


def split_missing(block: Block) -> tuple[Block, Block]:
    """Return the block with 0 for NaN, and a block with 1 where NaN was."""
    if isinstance(block, np.ndarray):
        gaps = np.isnan(block)
        return np.where(gaps, 0, block), gaps.astype(block.dtype)
    filled, missing = block.copy(), block.copy()
    filled.data, missing.data = split_missing(block.data)
    return filled, missing


def column_sums(block: Block) -> np.ndarray:
    if isinstance(block, np.ndarray) and block.dtype != np.float64:
        return block.sum(0, dtype=np.float64)
    if isinstance(block, np.ndarray):
        return np.ones(len(block)) @ block
    total = np.zeros(block.shape[1])
    for part in spans(block.nnz, 1, SUM_ENTRIES):
        total += np.bincount(block.indices[part], block.data[part], len(total))
    return total


def group_sums(block: Block, membership: sparse.csr_array) -> RowSums:
    """Sum each group's rows. `membership` is rows × groups, with 1 for a member."""
    members, shape = membership.T.tocsr(), (membership.shape[1], block.shape[1])
    touched = np.flatnonzero(np.diff(members.indptr))
    members = members[touched]
    if not sparse.issparse(block):
        return RowSums(shape, touched, members @ block)
    rows = block[members.indices]
    values, edges = rows.data.astype(float), rows.indptr[members.indptr]
    if len(values) < len(touched) * shape[1]:
        return RowSums(shape, np.repeat(touched * shape[1], np.diff(edges)) + rows.indices, values)
    # A group's rows laid end to end are one row with duplicate entries, which `toarray` adds up.
    # That is several times faster than a product of sparse matrices.
    return RowSums(
        shape,
        touched,
        sparse.csr_array((values, rows.indices, edges), (len(touched), shape[1])).toarray(),
    )


def read_entries(block: Block, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    if not len(rows):
        return np.empty(0)
    if sparse.issparse(block):
        used, rows = np.unique(rows, return_inverse=True)
        block = block[used]
    return np.asarray(block[rows, columns], dtype=float).ravel()


@dataclass(frozen=True)
class LessLowRank:
    """block[:, columns] − left × right, with 0 where the block has NaN. A sparse block stays sparse if it can."""

    block: Block
    columns: np.ndarray | None
    left: np.ndarray | sparse.csr_array
    right: np.ndarray

    def chunks(self) -> Iterator[np.ndarray]:
        for rows, chunk in dense_chunks(self.block, self.columns):
            left = self.left[rows]
            out = (
                left * self.right
                if len(self.right) == 1 and not sparse.issparse(left)
                else left @ self.right
            )
            np.subtract(chunk, out, out=out)
            yield np.nan_to_num(out, copy=False) if np.isnan(out.sum()) else out

    def _sparse(self) -> sparse.csr_array | None:
        if not sparse.issparse(self.block) or np.isnan(np.sum(self.block.data)):
            return None
        return self.block if self.columns is None else self.block[:, self.columns]

    def times(self, v: np.ndarray) -> np.ndarray:
        if (y := self._sparse()) is None:
            return stack([chunk @ v for chunk in self.chunks()])
        return y @ v - self.left @ (self.right @ v)

    def squares(self) -> float:
        if (
            (y := self._sparse()) is None
            or not y.has_canonical_format
            or sparse.issparse(self.left)
        ):
            return sum(
                float(np.einsum("ij,ij->i", chunk, chunk).sum(dtype=float))
                for chunk in self.chunks()
            )
        left, right = self.left.astype(float), self.right.astype(float)
        cross = np.vdot(left, y @ self.right.T)
        return float(
            np.square(y.data).sum(dtype=float) - 2 * cross + np.vdot(left.T @ left, right @ right.T)
        )

    def gram_times(self, v: np.ndarray) -> np.ndarray:
        return self.there_and_back(v)[1]

    def there_and_back(self, v: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return Av and A'Av."""
        if (y := self._sparse()) is None:
            parts, back = [], np.zeros(v.shape)
            for chunk in self.chunks():
                parts.append(chunk @ v)
                back += chunk.T @ parts[-1]
            return stack(parts), back
        scores = y @ v - self.left @ (self.right @ v)
        return scores, np.asarray(y.T @ scores - self.right.T @ (self.left.T @ scores), float)


def column_variances(block: Block) -> np.ndarray:
    block = split_missing(block)[0]
    return column_sums(block * block) / block.shape[0] - (column_sums(block) / block.shape[0]) ** 2


def one_entry_of_each_row(block: Block, draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return a column of each row and its value, picked by numbers in [0, 1). Zeros and NaN are avoided."""
    rows = np.arange(block.shape[0])
    if not isinstance(block, np.ndarray):
        if not block.nnz:
            return np.zeros(len(rows), int), np.zeros(len(rows))
        counts = np.diff(block.indptr)
        places = np.minimum(block.indptr[:-1] + (draws * counts).astype(int), block.nnz - 1)
        columns = block.indices[places].astype(int)
        # Entries that are stored twice add up.
        values = (
            block.data[places] * (counts > 0)
            if block.has_canonical_format
            else block[rows, columns]
        )
        return columns, np.asarray(values, float)
    tries = ((draws[:, None] + np.arange(16) / 16) % 1 * block.shape[1]).astype(int)
    found = np.nan_to_num(block[rows[:, None], tries])
    first = (found != 0).argmax(1)
    return tries[rows, first], found[rows, first].astype(float)
