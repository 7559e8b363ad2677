"""The streamed sums and products that the rest of the core is built from."""

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import sparse

from .._blocks import Block, Job, Matrix, RowSums, dense_chunks
from .._report import InputError, warn

PROBE_ROWS, PROBE_COLUMNS = 256, 64


@dataclass(frozen=True)
class Probes:
    """Single entries of a matrix, spread over its rows and columns."""

    rows: np.ndarray
    columns: np.ndarray
    values: np.ndarray


@dataclass(frozen=True)
class Survey:
    """What a first pass learns about a matrix."""

    mean: np.ndarray  # of each column's observed values, or 0 if it has none
    n_missing: np.ndarray
    averages: np.ndarray  # groups × columns, NaN where a group has no observed value
    probes: Probes

    @property
    def complete(self) -> bool:
        return not self.n_missing.any()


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
    return np.ones(block.shape[0]) @ block


def group_sums(block: Block, membership: sparse.csr_array) -> RowSums:
    """Sum each group's rows. `membership` is rows × groups, with 1 for a member."""
    members = membership.T.tocsr()
    touched = np.flatnonzero(np.diff(members.indptr))
    members = members[touched]
    if not sparse.issparse(block):
        return RowSums(membership.shape[1], touched, members @ block)
    # A group's rows laid end to end are one row with duplicate entries, which `toarray` adds up.
    # That is several times faster than a product of sparse matrices.
    rows = block[members.indices]
    joined = (rows.data.astype(float), rows.indices, rows.indptr[members.indptr])
    return RowSums(membership.shape[1], touched, sparse.csr_array(joined, (len(touched), block.shape[1])).toarray())


def _survey_block(block: Block, groups: sparse.csr_array) -> tuple[np.ndarray | RowSums, ...]:
    with np.errstate(invalid="ignore", over="ignore"):
        sums = column_sums(block)
    n_missing, n_infinite = np.zeros((2, block.shape[1]))
    group_gaps = RowSums(groups.shape[1], np.empty(0, int), np.empty((0, block.shape[1])))
    if not np.isfinite(sums).all():
        block, gaps = split_missing(block)
        n_infinite = column_sums((abs(block) == np.inf).astype(np.float32))
        n_missing, group_gaps = column_sums(gaps), group_sums(gaps, groups)
        if n_infinite.any():
            block = gaps  # the pass ends in an error; keep its sums finite until then
        sums = column_sums(block)
    return sums, n_missing, n_infinite, group_sums(block, groups), group_gaps


def _entries(block: Block, slots: np.ndarray, columns: np.ndarray) -> list[np.ndarray]:
    rows = np.flatnonzero(slots >= 0)
    return [read_entries(block, np.repeat(rows, columns.shape[1]), columns[slots[rows]].ravel())]


def read_entries(block: Block, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    if not len(rows):
        return np.empty(0)
    if sparse.issparse(block):
        used, rows = np.unique(rows, return_inverse=True)
        block = block[used]
    return np.asarray(block[rows, columns], dtype=float).ravel()


def survey(matrix: Matrix, groups: sparse.csr_array | None = None) -> Survey:
    """Make the first pass: check the values, and average all rows and each group of rows."""
    m, n = matrix.shape
    groups = sparse.csr_array((m, 0)) if groups is None else groups
    rows = np.unique(np.linspace(0, m - 1, PROBE_ROWS).astype(int))
    slots = np.full(m, -1, np.int32)
    slots[rows] = np.arange(len(rows))
    columns = np.resize(np.random.default_rng(0).permutation(n), (len(rows), min(n, PROBE_COLUMNS)))
    (sums, n_missing, n_infinite, totals, gaps), values = matrix.run(
        Job(_survey_block, (groups,)), Job(partial(_entries, columns=columns), (slots,)), label="Averaging"
    )
    if n_infinite.any():
        raise InputError(
            f"The matrix holds {int(n_infinite.sum()):,} infinite values, in {np.count_nonzero(n_infinite):,} "
            "genes, as log(0) leaves. Use log(x + 1), or set them to NaN if they were not measured."
        )
    if n_missing.sum() == m * n:
        raise InputError("The matrix holds only NaN. Check `layer`, and how the data was read.")
    counts = groups.sum(0)[:, None] - (gaps.full() if n_missing.any() else 0)
    averages = totals.full()
    averages /= np.where(counts > 0, counts, np.nan)
    probes = Probes(np.repeat(rows, columns.shape[1]), columns.ravel(), np.concatenate(values))
    return Survey(sums / np.maximum(m - n_missing, 1), n_missing.astype(int), averages, probes)


def looks_like_counts(values: np.ndarray) -> bool:
    """Tell from a sample of values whether they lack a logarithm."""
    values = values[~np.isnan(values)]
    positive = values[values > 0]
    if not len(positive) or values.min() < 0:
        return False
    if (positive == np.round(positive)).all():
        return bool(positive.max() > 30 or len(positive) < 0.9 * len(values))
    return bool(positive.max() > max(100, 5 * np.median(positive)))


def warn_of_counts(probes: Probes) -> None:
    if looks_like_counts(probes.values):
        warn(
            f"The values look like raw counts, not logs: a sample of them runs up to "
            f"{np.nanmax(probes.values):,.0f}, with none negative. RUV-III needs the log scale. "
            "Use `sc.pp.log1p` or `ruv.pp.recipe_bulk`, or name the log values in `layer`."
        )


def centred_product(block: Block, columns: np.ndarray | None, mean: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Return (block[:, columns] − mean) × right, counting NaN as the mean."""
    if sparse.issparse(block):
        part = block if columns is None else block[:, columns]
        out = part @ right - mean @ right
        if not np.isnan(out).any():
            return out
    out = np.empty((block.shape[0], right.shape[1]))
    for rows, chunk in dense_chunks(block, columns):
        centred = chunk - mean
        out[rows] = centred @ right
        if np.isnan(out[rows]).any():
            out[rows] = np.nan_to_num(centred) @ right
    return out


def index_or_all(mask: np.ndarray) -> np.ndarray | None:
    """Turn a mask into indices, or None if it selects everything, which saves a copy."""
    return None if mask.all() else np.flatnonzero(mask)
