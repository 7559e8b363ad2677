"""Sum the observations of each library, in one pass over the matrix.

The result is libraries × genes, which is small beside the matrix of cells that it comes from.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import sparse

from ..._blocks import Block, Job, Matrix, RowSums
from ..._blocks.sources import group_sums, split_missing
from .. import groups
from ..inputs.counts_in_logs import Logarithm


@dataclass(frozen=True)
class Sums:
    values: np.ndarray  # counts, or else means; NaN where no observation has a value
    lowest: float  # of all single values
    highest: float


def _sum_block(
    block: Block, membership: sparse.csr_array, logarithm: Logarithm | None
) -> tuple[RowSums, RowSums, list[np.ndarray], list[tuple[float, float]]]:
    extremes = (block.min(), block.max())
    gaps = RowSums((membership.shape[1], block.shape[1]), np.empty(0, int), np.empty(0))
    if np.isnan(extremes[0]):
        block, missing = split_missing(block)
        gaps = group_sums(missing, membership)
        extremes = (block.min(), block.max())
    units = np.empty(0)
    if logarithm is not None:
        block, units = logarithm.undo(block)
    return group_sums(block, membership), gaps, [units], [extremes]


def sum_libraries(
    matrix: Matrix, library: np.ndarray, as_counts: bool, logarithm: Logarithm | None
) -> Sums:
    """Return each library's summed counts, or the mean of its other values."""
    job = Job(partial(_sum_block, logarithm=logarithm), (groups.indicator(library),))
    ((sums, gaps, units, extremes),) = matrix.run(job, label="Summing specimens")
    sizes = groups.sizes(library)[:, None]
    n_observed = sizes - gaps.full()
    values = sums.full() / np.where(n_observed > 0, n_observed, np.nan)
    if as_counts:
        values *= sizes
    if logarithm is not None and not logarithm.whole:
        # The cells' least values tell roughly what one count became, and so how deep they were.
        units = np.concatenate(units)
        for row, members in zip(values, groups.members(library), strict=True):
            if not np.isnan(units[members]).all():
                row /= np.nanmean(units[members])
    return Sums(values, float(np.min(extremes)), float(np.max(extremes)))


def _unlogged_totals(block: Block, base: float) -> list[np.ndarray]:
    unlogged = Logarithm(base, whole=False).undo(split_missing(block)[0])[0]
    return [unlogged.sum(1)]


def mean_of_unlogged(matrix: Matrix, library: np.ndarray, base: float) -> np.ndarray:
    """Return the mean, over each library's observations, of their totals with log1p undone."""
    (totals,) = matrix.run(Job(partial(_unlogged_totals, base=base)), label="Summing specimens")
    return groups.means(np.concatenate(totals)[:, None], library)[:, 0]


def mark_unmeasured(values: np.ndarray, batch: np.ndarray, genes: np.ndarray) -> None:
    """Set these genes to NaN in the batches where they are all zero, as an outer join leaves."""
    for rows in groups.members(batch):
        is_zero = ~np.nan_to_num(values[np.ix_(rows, genes)]).any(0)
        values[np.ix_(rows, genes[is_zero])] = np.nan
