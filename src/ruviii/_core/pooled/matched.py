"""Which states of a fit link batches, and so which observations were matched.

A state that one batch holds almost alone teaches nothing about that batch's effect, and its
observations stay apart from the other batches. They may be a kind that only this batch has, or one
that the batch changed too much to be recognised. Labels settle which.

Counts are batches × states. Codes and masks have one entry to an observation.
"""

import numpy as np

from .. import groups

# A state is lone if all other batches together are under this share as rich in it as the richest.
# It allows for strays from similar kinds. More would take unequal composition for no match.
LONE_SHARE = 0.25
# Where the others would give fewer observations than this anyway, their absence shows nothing.
LEAST_EXPECTED = 3


def _counts(batch: np.ndarray, state: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Count a mask of the observations in each batch and state."""
    counts = np.zeros((groups.count(batch), groups.count(state)))
    rows = rows & (batch >= 0) & (state >= 0)
    np.add.at(counts, (batch[rows], state[rows]), 1)
    return counts


def _lone_in_condition(counts: np.ndarray) -> np.ndarray:
    batch_sizes = counts.sum(1)
    if np.count_nonzero(batch_sizes) < 2:
        return np.ones(counts.shape[1], bool)
    frequencies = counts / np.maximum(batch_sizes, 1)[:, None]
    richest = frequencies.max(0)
    elsewhere = frequencies.sum(0) - richest
    richest_batch = frequencies.argmax(0)
    n_in_other_batches = batch_sizes.sum() - batch_sizes[richest_batch]
    is_scarce_elsewhere = elsewhere < LONE_SHARE * richest
    absence_shows = richest * n_in_other_batches >= LEAST_EXPECTED
    # A tiny or sorted batch is rich in whatever it holds, even if the others hold far more of it.
    holds_most = 2 * counts[richest_batch, np.arange(counts.shape[1])] > counts.sum(0)
    return is_scarce_elsewhere & absence_shows & holds_most


def linking_states(
    state: np.ndarray, batch: np.ndarray, condition: np.ndarray, labelled: np.ndarray
) -> np.ndarray:
    """Flag the states that several batches share. A label in two batches is proof of that."""
    if groups.count(batch) < 2:  # only quantities are removed, and nothing can be left apart
        return np.ones(groups.count(state), bool)
    counts = _counts(batch, state, np.ones(len(state), bool))
    links = np.count_nonzero(_counts(batch, state, labelled), axis=0) > 1
    for states in groups.members(groups.renumber(condition[groups.first_rows(state)])):
        links[states] |= ~_lone_in_condition(counts[:, states])
    return links


def kinds_left_apart(
    kind: np.ndarray, state: np.ndarray, batch: np.ndarray, condition: np.ndarray
) -> np.ndarray:
    """Flag the observations of each kind that is mostly in lone states, in some batch."""
    state = groups.combine(state, condition, np.minimum(batch, 0))
    links = linking_states(state, batch, condition, labelled=np.zeros(len(state), bool))
    is_lone = np.append(~links, False)[state]
    n_lone = _counts(batch, kind, is_lone)
    n_all = _counts(batch, kind, state >= 0)
    is_apart = ((2 * n_lone > n_all) & (n_lone >= LEAST_EXPECTED)).any(0)
    return np.append(is_apart, False)[kind]
