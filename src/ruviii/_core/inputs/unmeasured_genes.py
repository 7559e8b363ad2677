"""Genes that a batch never measured, which an outer join fills with zeros.

From like observations in other batches we know roughly what a batch's total for a gene should be. A
total of exactly zero where much is expected is suspect. One such gene may be biology, so a batch is
taken as padded only if many well-expressed genes share that fate.

The input is strata × genes of means, and the result is batches × genes of flags.
"""

import numpy as np

from .. import groups

# The sum of logs that the batch would have if it were like the others. Chance never makes that 0.
LEAST_EXPECTED = 30.0
# A protocol can miss faint genes. One with this mean log in every batch that has it is not faint.
STRONG_MEAN = 0.5
# A few strong genes can truly be off, as those of the Y chromosome are. So it takes this many,
FEWEST_GENES = 5
# and this share of the strong genes.
LEAST_SHARE = 0.02
# A gene under this share of its expected total is nearly off. No batch effect is that large.
NEARLY_OFF = 0.05


def unmeasured(
    means: np.ndarray,
    sizes: np.ndarray,
    state: np.ndarray,
    batch: np.ndarray,
    has_witness: bool = False,
) -> np.ndarray:
    """Flag the genes that each batch never measured.

    Each row of `means` averages `sizes` observations of one state in one batch. With
    `has_witness`, one batch is a reference, which shows what to expect even if all others are zero.
    """
    sum_by_batch = groups.indicator(batch).T * sizes
    totals = sum_by_batch @ means
    zero = totals == 0
    if zero.sum(1).max() < FEWEST_GENES:
        return np.zeros_like(zero)

    counts = (sum_by_batch @ groups.indicator(state)).toarray()  # batches × states
    state_totals = (groups.indicator(state).T * sizes) @ means
    mean_where_measured = state_totals / np.maximum(counts.T @ ~zero, 1)
    expected = counts @ mean_where_measured
    much_expected = expected >= LEAST_EXPECTED

    batch_means = totals / np.maximum(counts.sum(1, keepdims=True), 1)
    faintest = np.where(zero, np.inf, batch_means).min(0)
    in_most_batches = has_witness | (2 * zero.sum(0) <= len(zero))
    strong = much_expected & (faintest >= STRONG_MEAN) & in_most_batches
    needed = np.maximum(FEWEST_GENES, LEAST_SHARE * strong.sum(1))
    # Biology that turns some genes off turns others nearly off. A join doesn't.
    n_nearly_off = (much_expected & ~zero & (totals < NEARLY_OFF * expected)).sum(1)
    padded = (zero & strong).sum(1) >= np.maximum(needed, n_nearly_off)
    return zero & much_expected & padded[:, None]


def describe(holes: np.ndarray) -> str:
    return (
        f"{holes.any(0).sum():,} genes are zero in every observation of a batch and well "
        "expressed in others, as an outer join leaves genes that were not measured."
    )
