"""Genes that are on in some batches and off in others, as XIST is in women and in men.

A batch effect scales many genes a little. One gene that differs a hundredfold, with few others
doing the like, is its donors' biology. Where it is off, its few stray molecules are no evidence of
expression, so those batches are treated as if they had not measured it.

Rates are batches × genes: what a batch shows of a gene, over what like cells show in all batches.
"""

import numpy as np

from .. import groups

# A gene is off in a batch that has under this share of the richest batch's rate. Stray molecules
# and the prior below make a true hundredfold difference look smaller.
OFF = 1 / 20
# Another gene goes with it if it differs this many times between the same batches.
COMPANION_RATIO = 4.0
# The sex chromosomes switch about a dozen genes. With more companions than this, the cause is a
# protocol or a stimulus, which is the very effect of the batch.
MOST_COMPANIONS = 30
# Added to a batch's total and to what is expected of it. It is about one molecule's log.
PRIOR_TOTAL = 3.0


def switched_off(rates: np.ndarray) -> np.ndarray:
    """Flag the batches in which each gene is off by itself. A rate of NaN is unknown."""
    logs = np.log(rates)
    highest = np.fmax.reduce(logs, axis=0)
    is_off = logs < highest + np.log(OFF)
    candidates = np.flatnonzero(is_off.any(0))
    varying = (logs < highest - np.log(COMPANION_RATIO)).any(0)

    splits, split_of_gene = np.unique(is_off[:, candidates].T, axis=0, return_inverse=True)
    others = np.nan_to_num(logs[:, varying])
    n_companions = np.zeros(len(splits), int)
    for number, off in enumerate(splits):
        differences = others[~off].mean(0) - others[off].mean(0)
        n_companions[number] = (np.abs(differences) > np.log(COMPANION_RATIO)).sum()
    is_off[:, candidates] &= n_companions[split_of_gene.ravel()] <= MOST_COMPANIONS
    return is_off


def rates_of_logs(
    means: np.ndarray, sizes: np.ndarray, state: np.ndarray, batch: np.ndarray
) -> np.ndarray:
    """Return the rates from strata × genes of mean logs, in which 0 is no molecule."""
    is_shared = groups.sizes(state)[state] > 1
    sum_by_batch = groups.indicator(batch).T * (sizes * is_shared)
    state_means = (groups.indicator(state).T * sizes) @ means
    state_means /= np.bincount(state, sizes)[:, None]
    totals = sum_by_batch @ means
    expected = (sum_by_batch @ groups.indicator(state)) @ state_means
    return (totals + PRIOR_TOTAL) / (expected + PRIOR_TOTAL)
