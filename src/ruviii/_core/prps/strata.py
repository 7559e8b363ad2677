"""Pseudo-replicates of pseudo-samples (the paper's section 4), as codes for each observation.

A stratum holds the observations of one biology in one level of an unwanted variable. It is split at
random into pseudo-samples, and those of one biology form a set. A level's effect can be learned
only if a chain of sets links it to the other levels.

Every array has one entry to an observation, with -1 for "in no group".
"""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from .. import groups

# A continuous variable's outer thirds give the most precise slope that two means can.
PARTS = 3


def _split(strata: np.ndarray, size: int | None, most: int, rng: np.random.Generator) -> np.ndarray:
    """Split each stratum at random into pseudo-samples of `size` or more, about `most` in all."""
    counts = groups.sizes(strata)
    if size is None or not len(counts):
        return strata
    pieces = np.maximum(counts // size, 1)
    if pieces.sum() > most:
        spare = max(most - len(counts), 0)
        pieces = 1 + (pieces - 1) * spare // max((pieces - 1).sum(), 1)
    return groups.combine(strata, groups.shuffled_ranks(strata, rng) % pieces[strata])


def linking_strata(biology: np.ndarray, levels: np.ndarray, min_size: int) -> np.ndarray:
    """Return the strata that are large enough, and whose biology has another."""
    strata = groups.drop_small(groups.combine(biology, levels), min_size)
    stratum_biology = biology[groups.first_rows(strata)]
    has_partner = groups.sizes(stratum_biology)[stratum_biology] > 1
    return groups.renumber(np.where(np.append(has_partner, False)[strata], strata, -1))


def across_levels(
    biology: np.ndarray,
    levels: np.ndarray,
    size: int | None,
    min_size: int,
    most: int,
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray]:
    """Return pseudo-samples and sets for a categorical variable: one set for each biology."""
    samples = _split(linking_strata(biology, levels, min_size), size, most, rng)
    return samples, groups.renumber(np.where(samples >= 0, biology, -1))


def ends_of_strata(
    biology: np.ndarray,
    batch: np.ndarray,
    values: np.ndarray,
    min_size: int,
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray]:
    """Return strata for a quantity, and each observation's end: 0 low, 1 high, or -1 neither.

    A stratum lies within one batch where the numbers allow. The rest of its biology is pooled.
    """
    biology = np.where(np.isnan(values), -1, biology)
    own_batch = groups.drop_small(groups.combine(biology, batch), PARTS * min_size)
    strata = groups.combine(biology, own_batch + 1)
    ends = np.full(len(values), -1)
    for rows in groups.members(strata):
        rows = rows[np.lexsort((rng.random(len(rows)), values[rows]))]
        count = max(min_size, len(rows) // PARTS)
        if 2 * count <= len(rows) and values[rows[0]] < values[rows[-1]]:
            ends[rows[:count]] = 0
            ends[rows[-count:]] = 1
    return strata, ends


def _outside_the_largest(incidence: sparse.csr_array) -> np.ndarray:
    component = connected_components(incidence @ incidence.T, directed=False)[1]
    counts = np.bincount(component)
    if counts.max() == 1 and len(component) > 1:  # no two levels are linked
        return np.ones(len(component), bool)
    return component != counts.argmax()


def unlinked_levels(
    membership: sparse.csr_array, levels: np.ndarray, condition: np.ndarray | None = None
) -> np.ndarray:
    """Return the levels that no chain of sets joins to the largest linked group of levels.

    No set may cross a condition, so a level need be linked only to those that share one with it.
    """
    incidence = (groups.indicator(levels).T @ membership).tocsr()
    family = np.zeros(incidence.shape[0], int)
    if condition is not None:
        shared = groups.indicator(levels).T @ groups.indicator(condition)
        family = connected_components(shared @ shared.T, directed=False)[1]
    unlinked = [own[_outside_the_largest(incidence[own])] for own in groups.members(family)]
    return np.sort(np.concatenate(unlinked))
