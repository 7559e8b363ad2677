"""Samples that belong with another group.

Each sample gets a *score* along the difference between two groups, as learned without it: negative
on the first one's side, and positive on the second's. Those on the wrong side are relabelled on
trial. They are named only if the groups then lie far apart, and they lie well inside the other.
"""

from collections.abc import Iterator
from itertools import combinations

import numpy as np

from .. import groups, linalg
from .panel import MAD_TO_SD
from .prediction import Prediction, design_of

# Without a sample, its group must still have two.
SMALLEST_GROUP = 3
# A feature with this squared t has half its weight, so that a few clear ones can carry the score.
HALF_WEIGHT = 16.0
# In standard deviations of the scores. Cutting one normal group in two gives 2.7.
LEAST_GAP = 6.0
# A misplaced sample has covered this share of the way to the other group.
LEAST_WAY = 2 / 3
# If more of a group seem misplaced, the scores follow something else than the labels.
MOST_MISPLACED = 1 / 3


def _scores(
    logs: np.ndarray, codes: np.ndarray, others: list[np.ndarray], sound: np.ndarray
) -> Iterator[tuple[int, int, np.ndarray, np.ndarray]]:
    """Yield each pair of groups, their rows, and those rows' scores."""
    indicators = groups.indicator(codes).toarray()
    covariates = design_of([*others, codes // len(codes)], len(codes))  # the last marks no label
    design = np.hstack([indicators, covariates])
    prediction = Prediction.of(logs, design, sound)
    spanned = np.linalg.pinv(design[sound], linalg.NEGLIGIBLE_LENGTH) @ design[sound]
    is_judged = sound & np.isfinite(prediction.inflation)
    sizes = indicators[is_judged].sum(0)
    for first, second in combinations(np.flatnonzero(sizes >= SMALLEST_GROUP), 2):
        contrast = np.eye(design.shape[1])[second] - np.eye(design.shape[1])[first]
        if not np.allclose(contrast @ spanned, contrast, atol=1e-6):
            continue  # the batches alone set these two apart
        rows = np.flatnonzero(is_judged & np.isin(codes, [first, second]))
        errors = prediction.errors[rows]
        influence = prediction.influence @ contrast
        differences = contrast @ prediction.coefficients - influence[rows, None] * errors
        variances = prediction.variances(without=rows)
        squared_t = differences**2 / (variances * (influence**2).sum())
        weights = squared_t / (squared_t + HALF_WEIGHT) / variances * ~np.isnan(logs[rows])
        way = (weights * differences * errors).sum(1)
        way /= (weights * differences**2).sum(1) + linalg.TINY
        yield first, second, rows, way + np.where(codes[rows] == second, 0.5, -0.5)


def find(
    logs: np.ndarray, codes: np.ndarray, others: list[np.ndarray], sound: np.ndarray
) -> np.ndarray:
    """Return the group that each misplaced sample belongs with, and -1 for all the rest."""
    on_trial = codes.copy()
    furthest = np.zeros(len(codes))
    for first, second, rows, scores in _scores(logs, codes, others, sound):
        is_first = codes[rows] == first
        beyond_the_middle = np.where(is_first, scores, -scores)
        moves = beyond_the_middle > furthest[rows]
        on_trial[rows[moves]] = np.where(is_first, second, first)[moves]
        furthest[rows[moves]] = beyond_the_middle[moves]

    found = np.full(len(codes), -1)
    is_moved = on_trial != codes
    if not is_moved.any():
        return found
    share_moved = groups.means(is_moved[:, None].astype(float), codes)[:, 0]
    for first, second, rows, scores in _scores(logs, on_trial, others, sound):
        is_second = on_trial[rows] == second
        low, high = np.median(scores[~is_second]), np.median(scores[is_second])
        deviations = scores - np.where(is_second, high, low)
        # Of few samples, the median deviation alone is too often small by chance.
        spread = max(MAD_TO_SD * np.median(np.abs(deviations)), deviations.std(ddof=2))
        if high - low <= LEAST_GAP * spread or share_moved[[first, second]].max() > MOST_MISPLACED:
            continue
        way = np.where(is_second, scores - low, high - scores) / (high - low)
        came_from_the_other = codes[rows] == np.where(is_second, first, second)
        misplaced = rows[came_from_the_other & (way > LEAST_WAY)]
        found[misplaced] = on_trial[misplaced]
    return found
