"""Groups of like observations across batches, for an unpooled fit and for choosing controls.

There, one wrong match makes a biological direction unwanted for every observation. So the batches
are aligned (`alignment.py`) and clustered together finely, and a batch stays out of any cluster in
which it doesn't overlap the others.

Points are observations × axes, and the scatter is their covariance about their local group.
"""

import numpy as np

from .. import groups
from .alignment import Alignment, moves_towards
from .neighbourhoods import k_means, local_groups

# A cluster of this size gives a few batches a pseudo-sample of the default size each.
JOINT_SIZE = 60
# Even a small study needs more clusters than it has types.
FEWEST_JOINT = 10
# Further clusters add cost, and show no new direction of the batch effect.
MOST_JOINT = 50
# These clusters are final, so k-means gets the best of several starts.
K_MEANS_TRIES = 3
# A batch this many standard deviations from the rest of its cluster no longer overlaps it.
GAP = 3.0
# Towards another cluster a gap is likely to be biology, so much less is allowed.
GAP_TO_OTHER_CLUSTER = 1.2


def _overlaps(
    points: np.ndarray, cluster: np.ndarray, strata: np.ndarray, scatter: np.ndarray
) -> np.ndarray:
    """Tell for each observation whether its batch lies among the other batches of its cluster."""
    stratum_cluster = cluster[groups.first_rows(strata)]
    centres = groups.means(points, cluster)
    own = groups.means(points, strata)
    n_own = groups.sizes(strata)
    n_all = groups.sizes(cluster)[stratum_cluster]
    n_rest = np.maximum(n_all - n_own, 1)
    rest = (centres[stratum_cluster] * n_all[:, None] - own * n_own[:, None]) / n_rest[:, None]

    gap = own - rest
    squared_gap = (gap**2).sum(1)
    by_chance = np.trace(scatter) * (1 / n_own + 1 / n_rest)
    # Both sides are multiplied by the squared gap, which may be zero.
    near = (squared_gap - by_chance) * squared_gap <= GAP**2 * ((gap @ scatter) * gap).sum(1)

    ways = centres - rest[:, None]
    ways[np.arange(len(own)), stratum_cluster] = np.nan  # its own cluster is no other
    return (near & ~moves_towards(ways, gap, scatter, GAP_TO_OTHER_CLUSTER))[strata]


def match(
    points: np.ndarray, batch: np.ndarray, min_size: int, rng: np.random.Generator
) -> np.ndarray:
    """Return each observation's group."""
    if groups.count(batch) == 1:
        return local_groups(points, rng)
    alignment = Alignment(points, batch, rng)
    aligned = alignment.aligned()
    wanted = int(np.clip(len(points) // JOINT_SIZE, FEWEST_JOINT, MOST_JOINT))
    # Clusters are uneven, so the mean stratum is given twice the least size.
    fillable = int(groups.sizes(batch).mean()) // (2 * min_size)
    cluster = k_means(aligned, min(wanted, fillable), rng, tries=K_MEANS_TRIES)
    strata = groups.combine(cluster, batch)
    overlaps = _overlaps(aligned, cluster, strata, alignment.scatter)
    # A stratum that fails becomes a group of one batch, which links nothing.
    return groups.renumber(np.where(overlaps, cluster, len(cluster) + strata))
