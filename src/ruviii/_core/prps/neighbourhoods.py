"""Clusters of like observations, by k-means.

Points are observations × axes, and the result is a code for each observation.
"""

import numpy as np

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


def k_means(
    points: np.ndarray, k: int, rng: np.random.Generator, tries: int = 1, most_steps: int = 300
) -> np.ndarray:
    from sklearn.cluster import KMeans  # slow to import

    if k <= 1:
        return np.zeros(len(points), np.int64)
    seed = int(rng.integers(2**31))
    # Copies of a point cannot be told apart. Counting them on one axis first is much cheaper.
    if len(np.unique(points[:, 0])) < k:
        k = min(k, len(np.unique(points, axis=0)))
    model = KMeans(k, n_init=tries, max_iter=most_steps, random_state=seed)
    with turn_at_the_limits():
        return groups.renumber(model.fit_predict(points))


def local_groups(points: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Group the observations of one batch, finely enough that few groups mix two kinds."""
    fewest = min(FEWEST_GROUPS, len(points) // SMALLEST_GROUP)
    return k_means(points, int(np.clip(len(points) // GROUP_SIZE, fewest, MOST_GROUPS)), rng)
