"""Integration, judged both ways among nearest neighbours: batches should mix, and each keep its structure."""

import numpy as np

from ..._blocks.threads import turn_at_the_limits
from .. import groups, linalg

N_NEIGHBOURS, SMALLEST_BATCH = 15, 30


def nearest(points: np.ndarray) -> np.ndarray:
    from sklearn.neighbors import NearestNeighbors  # slow to import

    with turn_at_the_limits():
        return (
            NearestNeighbors(n_neighbors=N_NEIGHBOURS).fit(points).kneighbors(return_distance=False)
        )


def measurable(batch: np.ndarray) -> bool:
    return groups.count(batch) > 1 and groups.sizes(batch).max() >= SMALLEST_BATCH


def mixing(points: np.ndarray, batch: np.ndarray, kinds: np.ndarray) -> float:
    """Return the share of neighbours from other batches, over what perfect mixing within each kind would give."""
    known = batch >= 0
    batch, kinds = batch[known], groups.renumber(kinds[known] + 1)
    strata = groups.combine(kinds, batch)
    ideal = 1 - (groups.sizes(strata)[strata] - 1) / np.maximum(groups.sizes(kinds)[kinds] - 1, 1)
    foreign = (batch[nearest(points[known])] != batch[:, None]).mean(1)
    return float(min(1, foreign[ideal > 0].sum() / ideal.sum())) if ideal.any() else np.nan


def kept(values: np.ndarray, sides: list[np.ndarray], batch: np.ndarray) -> list[float]:
    """Return the share of neighbours in each batch's own PCs of `values` that each embedding keeps."""
    shares = []
    for rows in groups.members(groups.drop_small(batch, SMALLEST_BATCH)):
        centred = groups.observed_deviations(values[rows], np.zeros(len(rows), int))[0]
        squares, vectors = linalg.top_eigenpairs(centred @ centred.T, sides[0].shape[1])
        own = nearest(vectors * np.sqrt(squares))
        shares.append(
            [(nearest(side[rows])[:, :, None] == own[:, None]).any(2).mean(1) for side in sides]
        )
    return np.hstack(shares).mean(1).tolist()
