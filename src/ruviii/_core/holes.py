"""Genes that a batch never measured, which an outer join fills with zeros."""

import numpy as np

from . import groups

# The sum of logs that the batch would have if it were like the others. Chance never makes that 0.
LEAST_EXPECTED = 30.0
# A protocol can miss faint genes, and a few can truly be off, as those of the Y chromosome are.
STRONG_MEAN, FEWEST_GENES, LEAST_SHARE = 0.5, 5, 0.02


def unmeasured(
    means: np.ndarray, sizes: np.ndarray, state: np.ndarray, batch: np.ndarray
) -> np.ndarray:
    """Flag batches × genes that are all zero where like observations of other batches show that they cannot be.

    Each row of `means` averages `sizes` observations of one state in one batch.
    """
    by_batch, by_state = groups.indicator(batch).T * sizes, groups.indicator(state).T * sizes
    totals = by_batch @ means
    zero = totals == 0
    if zero.sum(1).max() < FEWEST_GENES:
        return np.zeros_like(zero)
    counts = (by_batch @ groups.indicator(state)).toarray()
    expected = counts @ ((by_state @ means) / np.maximum(counts.T @ ~zero, 1))
    evident = expected >= LEAST_EXPECTED
    faintest = np.where(zero, np.inf, totals / np.maximum(counts.sum(1, keepdims=True), 1)).min(0)
    strong = evident & (faintest >= STRONG_MEAN) & (zero.mean(0) <= 0.5)
    # Biology that turns some genes off turns others nearly off. A join doesn't.
    nearly = (evident & ~zero & (totals < 0.05 * expected)).sum(1)
    joined = (zero & strong).sum(1) >= np.maximum(
        np.maximum(FEWEST_GENES, LEAST_SHARE * strong.sum(1)), nearly
    )
    return zero & evident & joined[:, None]


def describe(holes: np.ndarray) -> str:
    return (
        f"{holes.any(0).sum():,} genes are zero in every observation of a batch and well expressed in others, "
        "as an outer join leaves genes that were not measured."
    )
