"""Get counts back from logs, and tell whether some counts are those behind some logs.

Scanpy divides each cell's counts by a size factor and takes log1p. Undoing the logarithm gives
whole multiples of the cell's least value, which stands for one count. Everything here judges from
a few whole rows, as dense observations × genes.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ..._blocks import Block
from .. import linalg

# The bases that people use, the commonest first.
BASES = (np.e, 2.0, 10.0)
# Logs in single precision give their counts back to about one part in a million.
COUNT_TOLERANCE = 1e-4
# Totals that were made equal agree within this share, even after rounding. Others never do.
EQUAL_TOTALS_TOLERANCE = 1e-3
# A few cells have no gene with a single count, so not every row need show whole multiples.
LEAST_SHARE_OF_ROWS = 0.8
# Log intensities have next to no zeros, and logged counts of cells have mostly zeros.
FEWEST_ZEROS = 0.2
# A larger value is no logarithm: the highest intensities that instruments report are about 2^40.
LARGEST_LOG = 50.0
# Scaled values and residuals follow their counts far closer than this, and other rows' not at all.
LEAST_CORRELATION = 0.6


@dataclass(frozen=True)
class Logarithm:
    """How values came from counts: as log(1 + count × a factor for each row), to this base."""

    base: float
    whole: bool  # whether the rows show their counts exactly

    def undo(self, block: Block) -> tuple[sparse.csr_array, np.ndarray]:
        """Return the counts if `whole` and else the normalised counts, and each row's one count."""
        values = sparse.csr_array(block, copy=True)
        values.sum_duplicates()
        values.eliminate_zeros()
        values.data = np.expm1(values.data * values.dtype.type(np.log(self.base)))
        n_stored = np.diff(values.indptr)
        units = np.full(len(n_stored), np.nan)
        if values.nnz:
            units[n_stored > 0] = np.fmin.reduceat(values.data, values.indptr[:-1][n_stored > 0])
        if self.whole:
            values.data /= np.repeat(units.astype(values.dtype), n_stored)
            snap_to_whole(values.data)
        return values, units


def snap_to_whole(values: np.ndarray) -> np.ndarray:
    """Round, in place, the values that only rounding error keeps from being whole."""
    nearest = np.rint(values)
    np.copyto(values, nearest, where=np.abs(values - nearest) < COUNT_TOLERANCE * nearest)
    return values


def are_whole(values: np.ndarray) -> bool:
    values = np.nan_to_num(values)
    return bool((np.abs(values - np.rint(values)) <= 1e-6 * np.abs(values)).all())


def are_scaled_counts(rows: np.ndarray) -> bool:
    """Tell whether most rows hold whole multiples of their least value."""
    rows = np.nan_to_num(rows)
    least = np.where(rows > 0, rows, np.inf).min(1, keepdims=True)
    steps = rows / least
    # Any large number is near a whole one, relative to its size.
    whole = np.abs(steps - np.rint(steps)) <= np.minimum(COUNT_TOLERANCE * steps, 0.1)
    # Logged counts can be multiples too: log1p(3) is twice log1p(1). So ask for a third step.
    informative = steps.max(1).round() >= 3
    return bool(informative.any() and whole[informative].all(1).mean() >= LEAST_SHARE_OF_ROWS)


def differ(totals: np.ndarray) -> bool:
    """Tell depths of sequencing from the rounding error in totals that were made equal."""
    return bool(np.ptp(totals) > EQUAL_TOTALS_TOLERANCE * totals.mean())


def were_made_equal(totals: np.ndarray) -> bool:
    totals = totals[totals > 0]
    return len(totals) > 2 and not differ(totals)  # two may agree by chance


def have_equal_totals(rows: np.ndarray) -> bool:
    return were_made_equal(np.nansum(rows, axis=1))


def find_logarithm(rows: np.ndarray, noted_base: float | None) -> Logarithm | None:
    """Tell how these values came from counts, if they did. `noted_base` is what Scanpy recorded."""
    if (rows < 0).any() or np.nanmax(rows, initial=0) > LARGEST_LOG:
        return None
    bases = BASES if noted_base is None else (noted_base, *BASES)
    for base in bases:
        if are_scaled_counts(np.expm1(rows * np.log(base))):
            return Logarithm(base, whole=True)
    for base in bases:
        if have_equal_totals(np.expm1(rows * np.log(base))):
            return Logarithm(base, whole=False)
    if noted_base is not None and (rows == 0).mean() >= FEWEST_ZEROS:
        return Logarithm(noted_base, whole=False)
    return None


def rise_together(counts: np.ndarray, values: np.ndarray) -> bool:
    """Tell whether, in every row, a larger count has a larger value, as any log of it would."""
    for row_counts, row_values in zip(counts, values, strict=True):
        known = ~np.isnan(row_counts) & ~np.isnan(row_values)
        order = np.lexsort((row_values[known], row_counts[known]))
        sorted_counts = row_counts[known][order]
        sorted_values = row_values[known][order]
        steps = np.diff(sorted_values)
        rounding = COUNT_TOLERANCE * (1 + np.abs(sorted_values[1:]))
        tied = np.diff(sorted_counts) == 0
        if (steps < -rounding).any() or (steps[tied] > rounding[tied]).any():
            return False
    return True


def vary_together(counts: np.ndarray, values: np.ndarray) -> bool:
    """Tell whether each gene's values follow its normalised counts, as they do after scaling."""
    totals = np.maximum(np.nansum(counts, axis=1, keepdims=True), linalg.TINY)
    logs = np.log1p(np.nan_to_num(counts) / totals * np.median(totals))
    both = [side - side.mean(0) for side in (logs, np.nan_to_num(values))]
    lengths = np.linalg.norm(both[0], axis=0) * np.linalg.norm(both[1], axis=0)
    varies = lengths > COUNT_TOLERANCE
    correlations = (both[0] * both[1]).sum(0)[varies] / lengths[varies]
    return bool(varies.any() and correlations.mean() > LEAST_CORRELATION)
