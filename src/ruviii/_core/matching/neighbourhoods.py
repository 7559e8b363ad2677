"""Clusters of like observations, by k-means.

Points are observations × axes, and the result is a code for each observation.
"""

import numpy as np
from scipy import sparse

from ..._blocks.threads import turn_at_the_limits
from .. import groups

# The mean of a local group of this size is five times as steady as one observation.
GROUP_SIZE = 25
# Even a small batch needs as many groups as it may have types,
FEWEST_GROUPS = 8
# as long as each group gets this many observations.
SMALLEST_GROUP = 6
# The cost of pairing groups grows with the square of their number.
MOST_GROUPS = 30


def k_means(points: np.ndarray, k: int, rng: np.random.Generator, tries: int = 1) -> np.ndarray:
    from sklearn.cluster import KMeans  # slow to import

    if k <= 1:
        return np.zeros(len(points), np.int64)
    seed = int(rng.integers(2**31))
    # Copies of a point cannot be told apart. Counting them on one axis first is much cheaper.
    if len(np.unique(points[:, 0])) < k:
        k = min(k, len(np.unique(points, axis=0)))
    model = KMeans(k, n_init=tries, random_state=seed)
    with turn_at_the_limits():
        return groups.renumber(model.fit_predict(points))


def _seeds(points: np.ndarray, k: int, rng: np.random.Generator) -> np.ndarray:
    """Return up to k distinct points that are spread over all, by greedy k-means++."""
    n_candidates = 2 + int(np.log(k))
    lengths = np.einsum("ij,ij->i", points, points)
    by_columns = np.ascontiguousarray(points.T)
    candidates = rng.integers(len(points), size=1)
    nearest = np.full(len(points), np.inf, points.dtype)  # squared distances to the seeds
    seeds = []
    for _ in range(k):
        distances = lengths[candidates, None] - 2 * points[candidates] @ by_columns + lengths
        distances = distances.clip(0, nearest)
        best = distances.sum(1).argmin()
        seeds.append(candidates[best])
        nearest = distances[best]
        # A point is drawn in proportion to its squared distance from the seeds so far.
        cumulative = nearest.cumsum(dtype=float)
        candidates = np.searchsorted(cumulative, rng.random(n_candidates) * cumulative[-1])
    return np.unique(points[seeds], axis=0)


def rough_centres(points: np.ndarray, k: int, rng: np.random.Generator, steps: int) -> np.ndarray:
    """Return up to k centres after a few steps of k-means.

    On a few thousand points, scikit-learn spends longer checking and converting them than this.
    """
    centres = _seeds(points, k, rng)
    ones = np.ones(len(points), points.dtype)
    with_ones = np.column_stack([points, ones])
    previous = None
    for _ in range(steps):
        # The nearest centre has the largest p·c − ‖c‖²/2.
        half_lengths = np.einsum("ij,ij->i", centres, centres) / 2
        nearest = (with_ones @ np.vstack([centres.T, -half_lengths])).argmax(1)
        if previous is not None and np.array_equal(nearest, previous):
            break
        previous = nearest
        members = sparse.csc_array((ones, nearest, np.arange(len(points) + 1)))
        sums = members @ with_ones  # the last column counts the points
        sums = sums[sums[:, -1] > 0]
        centres = sums[:, :-1] / sums[:, -1:]
    return centres


def local_groups(points: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Group the observations of one batch, finely enough that few groups mix two kinds."""
    fewest = min(FEWEST_GROUPS, len(points) // SMALLEST_GROUP)
    return k_means(points, int(np.clip(len(points) // GROUP_SIZE, fewest, MOST_GROUPS)), rng)
