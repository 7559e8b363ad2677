"""Groups of like observations across batches: cluster, shift each batch onto the rest, and repeat.

The clusters start coarse, so that a large batch effect is bridged, and end fine, so that few hold
two kinds of cell. After each round, each stratum (a cluster in one batch) is shifted onto its
cluster, unless it looks like another kind of cell, or its batch only leans to other cells
(`leaning.py`). Distances then discount the directions in which whole batches differ. Nothing here
changes the user's data: it only decides who counts as alike.

Points are observations × axes. Counts are batches × states, and means are batches × states × axes.
"""

from dataclasses import dataclass

import numpy as np
import scipy  # its subpackages load on first use

from .. import groups, linalg
from .leaning import trusted_part
from .neighbourhoods import rough_centres

# The cells of a state. Smaller states part close types, and larger ones give steadier shifts.
STATE_SIZE = 40
# Even a small study needs more states than it has types.
FEWEST_STATES = 20
# The cost of the guard grows with the square of the states.
MOST_STATES = 64
# A fit decomposes a matrix with a row for each stratum.
MOST_STRATA = 2000
# Fewer cells than this have no mean worth comparing.
SMALLEST_STRATUM = 3
# So few clusters that each must hold several batches.
FIRST_STATES = 4
# In these rounds the clusters grow by about half each time, so that no match is lost on the way.
COARSE_ROUNDS = 7
# In these the shifts settle, at the full number of clusters.
FINE_ROUNDS = 4
# k-means runs in every round, so it need not converge, nor see every cell.
K_MEANS_STEPS = 15
K_MEANS_ROWS = 3000
# A centre that is further than the nearest by the typical squared distance gets exp(−this) as much.
SHARPNESS = 4.0
# A direction in which batches differ by a cluster's whole variance is shrunk by √(1 + this).
DISCOUNT = 8.0
# A stratum of this size is trusted halfway, against its batch's overall shift. Less mixes the
# batches further, but moves cells by their stratum's noise, which changes their neighbours.
PRIOR_SIZE = 2
# A stratum of this size has a full say in its batch's shift. With more, common types would decide.
FULL_VOTE = 10
# A gap points to another state if it covers this share of the way there,
SHARE_OF_WAY = 0.3
# and this many standard deviations of single cells. Lower bars protect more types, and mix less.
LEAST_DEVIATIONS = 2.0
# Judging the strata changes the shifts, and so the judgement. It has nearly always settled by then.
GUARD_ROUNDS = 3
# Batches are left unshifted if this share of the cells are in states of several batches,
LEAST_SHARED = 0.9
# and a test of their differences gives more than this. It is low, as a false alarm is costly.
ALIKE_P_VALUE = 1e-3
# The weight of an empty stratum, which keeps divisions finite.
EMPTY = 1e-6


def soft_clusters(squared_distances: np.ndarray, sharpness: float) -> np.ndarray:
    """Turn points × centres of squared distances into weights that sum to 1 for each point."""
    typical = max(squared_distances.min(1).mean(), 1e-12)
    return linalg.softmax(squared_distances * squared_distances.dtype.type(-sharpness / typical))


def _squared_lengths(gram: np.ndarray) -> np.ndarray:
    """Turn a stack of Gram matrices into the squared distances between their points."""
    diagonal = np.einsum("bss->bs", gram)
    return diagonal[:, :, None] + diagonal[:, None] - 2 * gram


def _points_to_another_state(
    start: np.ndarray, gap: np.ndarray, counts: np.ndarray, scatter: np.ndarray
) -> np.ndarray:
    """Tell whether each gap covers a good share of the way from its start to another start."""
    others = start.swapaxes(1, 2)
    # Batches × states × other states: each gap times the way to the other state.
    along = gap @ others
    along = along - np.einsum("bss->bs", along)[:, :, None]
    far = along > SHARE_OF_WAY * _squared_lengths(start @ others)
    beyond_noise = along**2 > LEAST_DEVIATIONS**2 * _squared_lengths(start @ scatter @ others)
    return (far & beyond_noise & (counts[:, None] >= SMALLEST_STRATUM)).any(2)


def of_another_kind(
    own: np.ndarray, rest: np.ndarray, n_own: np.ndarray, n_rest: np.ndarray, scatter: np.ndarray
) -> np.ndarray:
    """Flag the strata that differ from the rest of their state as states differ from each other.

    A batch effect peculiar to one kind may look so from one side. Another kind does from both.
    """
    from_the_rest = _points_to_another_state(rest, own - rest, n_rest, scatter)
    from_its_batch = _points_to_another_state(own, rest - own, n_own, scatter)
    return from_the_rest & from_its_batch & (n_rest > 1)


@dataclass(frozen=True)
class Strata:
    counts: np.ndarray
    means: np.ndarray
    scatter: np.ndarray  # axes × axes: the covariance of points about their stratum

    @classmethod
    def of(cls, points: np.ndarray, weights: np.ndarray, batches: list[slice]) -> "Strata":
        """Summarise points from their weights in each state, and the rows of each batch."""
        counts = np.array([weights[rows].sum(0) for rows in batches], float) + EMPTY
        means = np.array([weights[rows].T @ points[rows] for rows in batches]) / counts[..., None]
        spread = np.vstack(
            [
                points[rows] - weights[rows] @ own.astype(points.dtype)
                for rows, own in zip(batches, means, strict=True)
            ]
        )
        scatter = (spread.T @ spread).astype(float) / len(points)
        return cls(counts, means, scatter + 1e-12 * np.eye(len(scatter)))

    def trusted_part(self, shifts: np.ndarray, leans: np.ndarray) -> np.ndarray:
        """Return the map that takes a shift to the part that the batches' leans don't explain."""
        batch_sizes = self.counts.sum(1)
        batch_means = (self.counts[..., None] * self.means).sum(1) / batch_sizes[:, None]
        spread = (self.means - batch_means[:, None]) * np.sqrt(self.counts)[..., None]
        spread = spread.reshape(self.counts.size, -1)
        in_batches = self.scatter + spread.T @ spread / batch_sizes.sum()
        return trusted_part(
            shifts, leans, batch_sizes, in_batches=in_batches, in_strata=self.scatter
        )


@dataclass(frozen=True)
class Moves:
    of_batches: np.ndarray  # batches × axes
    of_strata: np.ndarray  # batches × states × axes, with their batch's
    matched: np.ndarray  # batches × states: whether the stratum belongs with its state


def _batch_effects(means: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Fit stratum = state + batch by weighted least squares. The least effects win a tie."""
    share = weights / (weights.sum(1, keepdims=True) * (1 + EMPTY))
    weighted = weights[..., None] * means
    normal = np.diag(weights.sum(0)) - weights.T @ share
    centres = np.linalg.solve(normal, weighted.sum(0) - share.T @ weighted.sum(1))
    return (share[..., None] * (means - centres)).sum(1)


def _moves(strata: Strata, metric: np.ndarray) -> Moves:
    counts = strata.counts
    n_rest = counts.sum(0) - counts + EMPTY
    scatter = metric.T @ strata.scatter @ metric
    matched = np.ones(counts.shape, bool)
    for _ in range(GUARD_ROUNDS):
        votes = np.where(matched, np.minimum(counts, FULL_VOTE), 0) + EMPTY
        overall = _batch_effects(strata.means, votes)
        shifted = strata.means - overall[:, None]
        own = shifted @ metric
        totals = counts[..., None] * own
        rest = (totals.sum(0) - totals) / n_rest[..., None]
        before = matched
        matched = ~of_another_kind(own, rest, counts, n_rest, scatter)
        if (matched == before).all():
            break
    centres = (votes[..., None] * shifted).sum(0) / votes.sum(0)[:, None]
    peculiar = (shifted - centres) * (votes / (votes + PRIOR_SIZE))[..., None]

    batch_sizes = counts.sum(1)
    leans = counts @ centres / batch_sizes[:, None]
    trusted = strata.trusted_part(
        overall - np.average(overall, 0, batch_sizes), leans - np.average(leans, 0, batch_sizes)
    )
    return Moves(overall @ trusted, (overall[:, None] + peculiar) @ trusted, matched)


def _discounting(strata: Strata, moves: Moves, n_points: int) -> np.ndarray:
    """Return a map of the axes that shrinks the directions in which whole batches differ."""
    n_matched = (strata.counts * moves.matched).sum(1)
    between = (moves.of_batches.T * n_matched) @ moves.of_batches / n_points
    variances, axes = np.linalg.eigh(between)
    return axes / np.sqrt(1 + DISCOUNT * np.maximum(variances, 0) / np.trace(strata.scatter))


def _cluster(points: np.ndarray, n_states: int, rng: np.random.Generator) -> np.ndarray:
    """Return points × clusters of squared distances."""
    some = points[groups.sample_rows(len(points), K_MEANS_ROWS, rng)]
    return linalg.squared_distances(points, rough_centres(some, n_states, rng, K_MEANS_STEPS))


def _batch_p_value(points: np.ndarray, states: np.ndarray, strata: np.ndarray) -> float:
    """Test whether the strata of each state differ more than random parts of it would.

    States differ in size and in spread, so each gives its own mean and variance under the null.
    """
    deviations = groups.deviations(points, states)
    variances, axes = np.linalg.eigh(deviations.T @ deviations)
    used = variances > linalg.NEGLIGIBLE_EIGENVALUE * variances.max()
    whitened = deviations @ (axes[:, used] / np.sqrt(variances[used]))
    between = groups.sizes(strata) @ (groups.means(whitened, strata) ** 2).sum(1)

    null_mean = 0.0
    null_variance = 0.0
    n_strata = np.bincount(states[groups.first_rows(strata)])
    for rows, own_strata in zip(groups.members(states), n_strata, strict=True):
        # By chance, the strata take a random q of the d dimensions in which the points scatter.
        q = own_strata - 1
        d = len(rows) - 1
        scatter = whitened[rows].T @ whitened[rows]
        null_mean += np.trace(scatter) * q / max(d, 1)
        if q < d and d > 1:
            unevenness = d * (scatter**2).sum() - np.trace(scatter) ** 2
            null_variance += 2 * q * (d - q) * unevenness / (d**2 * (d + 2) * (d - 1))
    if null_variance <= 0:
        return 0.0  # nothing can be told
    return float(scipy.special.ndtr((null_mean - between) / np.sqrt(null_variance)))


def _alike_already(points: np.ndarray, states: np.ndarray, batch: np.ndarray) -> bool:
    """Tell whether the batches share most states, and differ inside them only by chance."""
    strata = groups.combine(states, batch)
    batches_in_state = np.bincount(states[groups.first_rows(strata)])
    if (batches_in_state[states] > 1).mean() < LEAST_SHARED:
        return False
    return _batch_p_value(points, states, strata) > ALIKE_P_VALUE


def _n_states(n_points: int, n_batches: int) -> int:
    wanted = min(n_points // STATE_SIZE, MOST_STATES, MOST_STRATA // n_batches)
    fillable = n_points // (SMALLEST_STRATUM * n_batches)
    return max(1, min(max(wanted, FEWEST_STATES), fillable))


def match(points: np.ndarray, batch: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Return each point's state. A stratum that doesn't belong with its state becomes a new one."""
    by_batch = np.argsort(batch, kind="stable")
    states = np.empty(len(batch), np.int64)
    states[by_batch] = _match_sorted(points[by_batch], batch[by_batch], rng)
    return groups.renumber(states)


def _match_sorted(points: np.ndarray, batch: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Match points that are in order of batch, so that no round has to copy a batch's rows."""
    batches = [slice(rows[0], rows[-1] + 1) for rows in groups.members(batch)]
    most = _n_states(len(points), len(batches))
    states = groups.renumber(_cluster(points, most, rng).argmin(1))
    # Shifting batches that agree would sort their points by batch, and so invent a difference.
    if len(batches) == 1 or _alike_already(points, states, batch):
        return states

    # The batches start where they are. Centring would take unequal composition for a shift.
    aligned = points.copy()
    metric = np.eye(points.shape[1])
    coarse = np.geomspace(min(FIRST_STATES, most), most, COARSE_ROUNDS, endpoint=False)
    for n_states in np.append(coarse, np.full(FINE_ROUNDS - 1, most)):
        distances = _cluster(aligned @ metric.astype(points.dtype), round(n_states), rng)
        weights = soft_clusters(distances, SHARPNESS)
        strata = Strata.of(points, weights, batches)
        moves = _moves(strata, metric)
        for rows, shifts in zip(batches, moves.of_strata.astype(points.dtype), strict=True):
            aligned[rows] = points[rows] - weights[rows] @ shifts
        metric = _discounting(strata, moves, len(points))

    # The last round's clusters are hard.
    distances = _cluster(aligned @ metric.astype(points.dtype), most, rng)
    states = distances.argmin(1)
    weights = np.eye(distances.shape[1], dtype=points.dtype)[states]
    matched = _moves(Strata.of(points, weights, batches), metric).matched
    return groups.combine(states, np.where(matched[batch, states], 0, batch + 1))
