"""The one place that judges what a matrix holds, where nobody has said.

It looks at a few whole rows, as dense observations × genes. A fit stores the answers, so that later
steps agree with it and with each other.
"""

import numpy as np

from .counts_in_logs import LARGEST_LOG, are_scaled_counts, are_whole, have_equal_totals

# The scales.
COUNTS = "counts"  # whole numbers, or estimates of them as salmon's are
NORMALISED = "normalised"  # counts that were scaled to their depth, with no logarithm
LOGS = "logs"  # and anything else that can be added and subtracted

# Whole numbers with a larger share of zeros than this are counts, however small.
MOST_ZEROS_OF_ROUNDED_LOGS = 0.1
# Values without a logarithm have a long tail: they reach this many times their median.
LONG_TAIL = 5
# Most of a cell's counts are zero.
FEWEST_ZEROS_OF_CELLS = 0.5
# Up to so many rows may be samples however sparse they are, as those of a microbiome are.
MOST_SPARSE_SAMPLES = 200


def scale_of(rows: np.ndarray) -> str:
    """Return COUNTS, NORMALISED or LOGS."""
    rows = np.where(np.isfinite(rows), rows, np.nan)
    values = rows[~np.isnan(rows)]
    positive = values[values > 0]
    if not len(positive) or values.min() < 0:
        return LOGS
    is_large = positive.max() > LARGEST_LOG
    share_of_zeros = 1 - len(positive) / len(values)
    if are_whole(positive):
        return COUNTS if is_large or share_of_zeros > MOST_ZEROS_OF_ROUNDED_LOGS else LOGS
    has_long_tail = is_large and positive.max() > LONG_TAIL * np.median(positive)
    if are_scaled_counts(rows) or (has_long_tail and have_equal_totals(rows)):
        return NORMALISED
    return COUNTS if has_long_tail else LOGS


def are_mostly_zeros(rows: np.ndarray) -> bool:
    return bool((rows == 0).mean() > FEWEST_ZEROS_OF_CELLS)


def are_cells(share_of_zeros: float, n_observations: int) -> bool:
    """Tell cells from samples."""
    return bool(n_observations > MOST_SPARSE_SAMPLES and share_of_zeros > FEWEST_ZEROS_OF_CELLS)
