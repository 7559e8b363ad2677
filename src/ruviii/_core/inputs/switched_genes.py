"""Genes that are on in some batches and off in others, as XIST is in women and in men.

A batch effect scales many genes a little. One gene that differs a hundredfold, with few others
doing the like, is its donors' biology. Where it is off, its few stray molecules are no evidence of
expression, so those batches are treated as if they had not measured it.

Rates are batches × genes: what a batch shows of a gene, over what like cells show in all batches.
"""

from typing import NamedTuple

import numpy as np

from .. import groups

# A gene is off in a batch that has under this share of the richest batch's rate. Stray molecules
# and the priors make a true hundredfold difference look smaller.
OFF = 1 / 20
# Another gene goes with it if its counts differ this many times between the same batches,
COMPANION_IN_COUNTS = 10.0
# or its mean logs, which differ less.
COMPANION_IN_LOGS = 4.0
# The sex chromosomes switch about a dozen genes. With more companions than this, the cause is a
# protocol or a stimulus, which is the very effect of the batch.
MOST_COMPANIONS = 30
# Added to a batch's total of logs and to what is expected of it. It is about one molecule's log.
PRIOR_TOTAL = 3.0
# A marker lies this many log units above its batch's mean in some state,
MARKER_GAP = 1.5
# in which this many cells count half.
FEW_CELLS = 10


class Switches(NamedTuple):
    is_off: np.ndarray  # batches × genes
    is_broad: np.ndarray  # of each gene: many others differ greatly between the same batches


def find(rates: np.ndarray, companion_ratio: float) -> Switches:
    """Tell the genes that are off by themselves from a broad effect. A rate of NaN is unknown."""
    logs = np.log(rates)
    highest = np.fmax.reduce(logs, axis=0)
    lowest = np.fmin.reduce(logs, axis=0)
    is_low = logs < (highest + lowest) / 2
    others = np.nan_to_num(logs[:, highest - lowest > np.log(companion_ratio)])

    is_broad = np.zeros(len(highest), bool)
    if others.shape[1] > MOST_COMPANIONS:
        split_of_gene = groups.combine(*is_low.astype(int))
        splits = is_low.T[groups.first_rows(split_of_gene)]
        n_low = splits.sum(1, keepdims=True)
        contrasts = np.where(splits, -1 / np.maximum(n_low, 1), 1 / (len(logs) - n_low))
        n_companions = np.array(
            [(np.abs(one @ others) > np.log(companion_ratio)).sum() for one in contrasts]
        )
        is_broad = n_companions[split_of_gene] > MOST_COMPANIONS
    return Switches((logs < highest + np.log(OFF)) & ~is_broad, is_broad)


def off_in_logs(
    means: np.ndarray, sizes: np.ndarray, state: np.ndarray, batch: np.ndarray, unknown: np.ndarray
) -> np.ndarray:
    """Flag batches × genes, from strata × genes of mean logs in which 0 is no molecule."""
    is_shared = groups.sizes(state)[state] > 1
    sum_by_batch = groups.indicator(batch).T * (sizes * is_shared)
    state_means = (groups.indicator(state).T * sizes) @ means
    state_means /= np.bincount(state, sizes)[:, None]
    totals = sum_by_batch @ means
    expected = (sum_by_batch @ groups.indicator(state)) @ state_means
    rates = (totals + PRIOR_TOTAL) / (expected + PRIOR_TOTAL)
    is_off = find(np.where(unknown, np.nan, rates), COMPANION_IN_LOGS).is_off

    # A kind that one batch has alone sheds its markers into the other cells there. They look
    # switched on, but the PCs need them to tell that kind.
    genes = np.flatnonzero(is_off.any(0))
    batch_means = totals[:, genes] / np.maximum(sum_by_batch.sum(1), 1)[:, None]
    gaps = (means[:, genes] - batch_means[batch]) * (sizes / (sizes + FEW_CELLS))[:, None]
    is_off[:, genes] &= ~(gaps > MARKER_GAP).any(0)
    return is_off
