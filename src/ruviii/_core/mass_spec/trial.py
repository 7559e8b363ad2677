"""Pairs of runs that can judge a correction.

Twins are two runs of one specimen, and strangers are runs of different specimens in one batch. A
good correction brings twins together and leaves strangers apart. But twins can judge a step only
if they differ in what it removes: two injections back to back share their drift and their vial.

Pairs are pairs × 2, and hold rows.
"""

from dataclasses import dataclass

import numpy as np
from scipy.sparse.csgraph import connected_components

from .. import groups
from .runs import RunAnnotations

# Each fold costs a fit, and two thirds of the replicates give much the same factors as all.
N_FOLDS = 3
# The median of fewer gaps is noise.
FEWEST_PAIRS = 4
# The runs in pairs of twins that it takes to overrule a default, of which one odd one is no matter.
FEWEST_TO_OVERRULE = 12
# More pairs cost time, and leave the medians as they are.
MOST_PAIRS = 1500
# Twins nearer than this share of their batch have nearly the same drift.
FAR_APART = 0.2


@dataclass(frozen=True)
class Trial:
    fold: np.ndarray  # in which each run is hidden, or -1
    twins: np.ndarray  # both of a pair are in one fold
    strangers: np.ndarray
    repeats: np.ndarray  # twins that are not QCs, and were not run back to back
    sees_drift: bool  # whether the twins may overrule the removal of levels and drift

    @classmethod
    def of(cls, study: RunAnnotations, rng: np.random.Generator) -> "Trial":
        batch = study.batch
        specimen = study.specimen
        qc = study.qc
        position = study.runs.positions()
        neighbours = _pairs(np.where(qc, -1, batch), rng)
        strangers = neighbours[_differ(specimen, neighbours)]

        repeats = _pairs(np.where(qc, -1, specimen), rng)
        repeats = repeats[_differ(batch, repeats) | ~_are_near(position, repeats)]
        twins = repeats[_differ(batch, repeats)] if batch.any() else repeats
        if len(twins) >= FEWEST_PAIRS:
            sees_drift = (
                are_enough(twins)
                and _join_all_batches(batch, twins)
                and _are_near(position, twins).mean() < 0.5
            )
            return cls(
                _folds(np.where(qc, -1, specimen), rng), twins, strangers, repeats, bool(sees_drift)
            )

        # Other twins can judge only the factors.
        qc_couples = _consecutive_qcs(study)
        sets = np.where(qc_couples >= 0, groups.count(specimen) + qc_couples, specimen)
        sets[qc & (qc_couples < 0)] = -1
        return cls(_folds(sets, rng), _pairs(sets, rng), strangers, repeats, sees_drift=False)

    @property
    def is_possible(self) -> bool:
        return min(len(self.twins), len(self.strangers)) >= FEWEST_PAIRS


def are_enough(twins: np.ndarray) -> bool:
    """Tell whether these twins may overrule a default."""
    return len(np.unique(twins)) >= FEWEST_TO_OVERRULE


def differences(values: np.ndarray, pairs: np.ndarray) -> np.ndarray:
    return values[pairs[:, 0]] - values[pairs[:, 1]]


def _differ(codes: np.ndarray, pairs: np.ndarray) -> np.ndarray:
    return differences(codes, pairs) != 0


def _are_near(position: np.ndarray, pairs: np.ndarray) -> np.ndarray:
    """Flag the pairs at much the same place in their batches. One without a place is not."""
    return np.abs(differences(position, pairs)) < FAR_APART


def _join_all_batches(batch: np.ndarray, twins: np.ndarray) -> bool:
    joined = np.eye(groups.count(batch))
    joined[batch[twins[:, 0]], batch[twins[:, 1]]] = 1
    return connected_components(joined, directed=False, return_labels=False) == 1


def _pairs(codes: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Pair each run with the next three of its group, in random order."""
    order = np.lexsort((rng.random(len(codes)), codes))
    pairs = np.vstack([np.column_stack([order[:-step], order[step:]]) for step in (1, 2, 3)])
    first, second = codes[pairs].T
    pairs = pairs[(first == second) & (first >= 0)]
    return pairs[groups.sample_rows(len(pairs), MOST_PAIRS, rng)]


def _consecutive_qcs(study: RunAnnotations) -> np.ndarray:
    """Return codes that join each batch's QCs two by two, in the order of the runs.

    Levels and curves take a little of the samples' biology, and the QCs get it with the sign
    reversed. QCs that are far apart would reward a factor for that. Neighbours share it.
    """
    couples = np.full(len(study.qc), -1)
    for batch in study.runs.batches:
        rows = batch.rows[study.qc[batch.rows]]
        couples[rows] = groups.count(couples) + np.arange(len(rows)) // 2
    return groups.drop_small(couples, 2)


def _folds(sets: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Deal out the sets of twins whole."""
    sets = groups.drop_small(sets, 2)
    fold_of_set = rng.permutation(groups.count(sets)) % N_FOLDS
    return np.append(fold_of_set, -1)[sets]
