"""One pass over the raw counts, for all that the model of cells needs.

The sums are strata × genes. They are taken in double precision, which is exact for whole counts and
for estimates on a fine grid, so they don't depend on the blocks. A missing count adds nothing.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ..._blocks import Block, Job, Matrix, RowSums, require_memory
from ..._blocks.sources import column_sums, group_sums, split_missing
from ..._messages import Argument, Cure, InputError
from .. import groups

# The sums, two tables for the draws and their working copies, in bytes for a stratum and gene.
BYTES_TO_AN_ENTRY = 32
# A gene's dispersion is shrunk to the typical one, as if that had been seen in so many pairs of
# molecules from one cell. Faint genes have hardly any such pair.
PRIOR_PAIRS = 10.0
# The least is as good as Poisson. Beyond the largest, a few cells would get all that is added.
DISPERSION_LIMITS = (0.005, 10.0)
# Estimates are summed in so many steps to a count. It is a power of two, which keeps sums exact.
STEPS_TO_A_COUNT = 1024


@dataclass(frozen=True)
class Sums:
    stratum: np.ndarray  # of each cell
    of_strata: np.ndarray  # strata × genes
    relative_depth: np.ndarray  # each cell's total, over the mean of its stratum
    dispersion: np.ndarray  # of each gene within strata: variance = mean + dispersion × mean²


def refuse_impossible(values: np.ndarray) -> None:
    if np.fmin.reduce(values, None, initial=0) < 0 or np.isinf(values).any():
        raise InputError(
            "Some counts are negative or infinite.",
            Cure("Name the layer of raw counts in ", Argument("counts"), "."),
        )


def _sum_groups(block: Block, membership: sparse.csr_array) -> RowSums:
    return group_sums(split_missing(block)[0], membership)


def sums_of_groups(matrix: Matrix, codes: np.ndarray) -> np.ndarray:
    """Return groups × genes."""
    return matrix.run_one(Job(_sum_groups, (groups.indicator(codes),)), "Summing").full()


def _sum_block(
    block: Block, membership: sparse.csr_array
) -> tuple[RowSums, list[np.ndarray], np.ndarray]:
    counts = sparse.csr_array(block)
    if not counts.has_canonical_format:
        counts = counts.copy()
        counts.sum_duplicates()
    refuse_impossible(counts.data)
    values = np.multiply(counts.data, STEPS_TO_A_COUNT, dtype=float)
    np.rint(values, out=values)
    values /= STEPS_TO_A_COUNT
    values[np.isnan(values)] = 0
    counts.data = values
    sums = group_sums(counts, membership)
    totals = counts @ np.ones(counts.shape[1])
    # The ordered pairs of molecules, on average if an estimate is rounded at random.
    whole = np.floor(values)
    counts.data = whole * (2 * values - whole - 1)
    return sums, [totals], column_sums(counts)


def _dispersions(
    pairs: np.ndarray, sums: np.ndarray, stratum: np.ndarray, relative_depth: np.ndarray
) -> np.ndarray:
    """Compare the pairs of molecules that share a cell with what Poisson counts would give."""
    chance_of_sharing = np.bincount(stratum, relative_depth**2) / groups.sizes(stratum) ** 2
    expected = np.einsum("s,sg,sg->g", chance_of_sharing, sums, sums) - chance_of_sharing @ sums
    informative = expected > PRIOR_PAIRS
    typical = np.median(pairs[informative] / expected[informative]) if informative.any() else 1.0
    excess = (pairs + PRIOR_PAIRS * typical) / (expected + PRIOR_PAIRS)
    return np.clip(excess - 1, *DISPERSION_LIMITS)


def sum_counts(counts: Matrix, stratum: np.ndarray) -> Sums:
    shape = (groups.count(stratum), counts.shape[1])
    way_out = "Use fewer genes, or fit with coarser batches or labels."
    require_memory(shape, BYTES_TO_AN_ENTRY, "The table of strata", way_out)
    job = Job(_sum_block, (groups.indicator(stratum),))
    row_sums, totals, pairs = counts.run_one(job, "Summing counts")
    sums = row_sums.full()
    mean_totals = sums.sum(1) / groups.sizes(stratum)
    relative_depth = np.concatenate(totals) / np.where(mean_totals > 0, mean_totals, 1)[stratum]
    return Sums(stratum, sums, relative_depth, _dispersions(pairs, sums, stratum, relative_depth))
