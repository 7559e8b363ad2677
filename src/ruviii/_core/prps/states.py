"""States for a pooled fit where there are no labels: cluster, shift each batch onto the others, and repeat.

The clusters start coarse, so that a large batch effect is bridged, and end fine, so that few hold two kinds.
Nothing here changes the user's data. It only decides which observations count as alike.
"""

import numpy as np
import scipy  # its subpackages load on first use

from ..._blocks import Matrix, dense
from ..._blocks.sources import LessLowRank, column_variances
from .. import groups, linalg
from ..survey import survey
from .neighbourhoods import N_COMPONENTS, k_means, remove_quantities_and_noise

STATE_SIZE, FIRST_STATES, FEWEST_STATES, MOST_STATES = 40, 4, 20, 64
COARSE_ROUNDS, FINE_ROUNDS, STEPS = 7, 4, 15
SHARPNESS = 4.0  # of the soft clusters, against the mean squared distance to the nearest centre
DISCOUNT = 8.0  # how strongly the metric shrinks the directions in which whole batches differ
PRIOR_SIZE = 5  # a stratum of this size is trusted halfway
FULL_VOTE = (
    10  # a stratum of this size has a full say in its batch's shift, and no more however large
)
SHARE_OF_AXIS, SPREADS = 0.3, 2.0
# Limits on the work, which don't bind on small data.
MOST_GENES, AXES_ROWS, CLUSTER_ROWS, MOST_STRATA = 4000, 6000, 3000, 2000


def embed(
    matrix: Matrix,
    rows: np.ndarray,
    genes: np.ndarray,
    batch: np.ndarray,
    quantities: list[np.ndarray],
    rng: np.random.Generator,
) -> np.ndarray:
    """Place some rows on the axes along which they vary inside their batches. Most of a batch effect lies off those."""
    values, membership = matrix.select(rows, genes), groups.indicator(batch)
    seen = survey(Matrix(values), membership)
    usable = np.arange(values.shape[1])
    if len(usable) > MOST_GENES:
        usable = np.sort(np.argsort(-column_variances(values), kind="stable")[: MOST_GENES // 2])
        values = values[:, usable]
    means = np.where(np.isnan(seen.averages), seen.mean, seen.averages)[:, usable].astype(
        values.dtype
    )
    some = groups.sample_rows(len(rows), AXES_ROWS, rng)
    inside = dense(values[some])
    inside -= means[batch[some]]
    n_comps = max(1, min(N_COMPONENTS, len(usable), len(some) - len(means)))
    variance, axes = linalg.leading_axes(
        inside if seen.complete else np.nan_to_num(inside), n_comps, rng
    )
    scores = LessLowRank(values, None, membership.astype(values.dtype), means).times(
        axes.astype(values.dtype)
    )
    return remove_quantities_and_noise(
        scores + (means @ axes)[batch], scores, variance, batch, quantities
    ).astype(np.float32)


def _leans(
    start: np.ndarray, gap: np.ndarray, counts: np.ndarray, scatter: np.ndarray
) -> np.ndarray:
    """Tell whether each gap covers a good share of the way to another state, and more than noise would.

    `start` and `gap` are batches × states × axes.
    """

    def squared_lengths(gram: np.ndarray) -> np.ndarray:
        diagonal = np.einsum("bss->bs", gram)
        return diagonal[:, :, None] + diagonal[:, None] - 2 * gram

    others = start.swapaxes(1, 2)
    along = gap @ others
    along = along - np.einsum("bss->bs", along)[:, :, None]
    far = along > SHARE_OF_AXIS * squared_lengths(start @ others)
    return (
        far
        & (along**2 > SPREADS**2 * squared_lengths(start @ scatter @ others))
        & (counts[:, None] >= 3)
    ).any(2)


def of_another_kind(
    own: np.ndarray, rest: np.ndarray, n_own: np.ndarray, n_rest: np.ndarray, scatter: np.ndarray
) -> np.ndarray:
    """Flag the strata that differ from the rest of their state as states differ from each other.

    A batch effect peculiar to one kind may look so from one side. A difference of kind does from both.
    """
    return (
        _leans(rest, own - rest, n_rest, scatter)
        & _leans(own, rest - own, n_own, scatter)
        & (n_rest > 1)
    )


def _additive(means: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return each batch's shift, where a stratum is its state's centre plus that. The least shifts win a tie."""
    share = weights / (weights.sum(1, keepdims=True) * (1 + 1e-6))
    weighted = weights[..., None] * means
    normal = np.diag(weights.sum(0)) - weights.T @ share
    centres = np.linalg.solve(normal, weighted.sum(0) - share.T @ weighted.sum(1))
    return (share[..., None] * (means - centres)).sum(1)


def _shifts(
    means: np.ndarray, counts: np.ndarray, scatter: np.ndarray, metric: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return each batch's shift, each stratum's, and which strata belong with their state."""
    trusted, n_rest = np.ones(counts.shape, bool), counts.sum(0) - counts + 1e-6
    for _ in range(3):
        votes = np.minimum(counts, FULL_VOTE) * trusted + 1e-6
        overall = _additive(means, votes)
        own = (means - overall[:, None]) @ metric
        weighted = counts[..., None] * own
        rest = (weighted.sum(0) - weighted) / n_rest[..., None]
        before, trusted = (
            trusted,
            ~of_another_kind(own, rest, counts, n_rest, metric.T @ scatter @ metric),
        )
        if (trusted == before).all():
            break
    shifted = means - overall[:, None]
    centres = (votes[..., None] * shifted).sum(0) / votes.sum(0)[:, None]
    peculiar = (shifted - centres) * (votes / (votes + PRIOR_SIZE))[..., None]
    return overall, overall[:, None] + peculiar, trusted


def _distances(points: np.ndarray, n_states: int, rng: np.random.Generator) -> np.ndarray:
    some = points[groups.sample_rows(len(points), CLUSTER_ROWS, rng)]
    return linalg.squared_distances(
        points,
        groups.means(some, k_means(some, n_states, rng, most_steps=STEPS)).astype(points.dtype),
    )


def _alike_already(points: np.ndarray, states: np.ndarray, batch: np.ndarray) -> bool:
    """Tell whether the batches share most states, and differ inside them no more than by chance."""
    strata = groups.combine(states, batch)
    shared = np.bincount(states[groups.first_rows(strata)])[states] > 1
    left, total = (groups.deviations(points, codes) for codes in (strata, states))
    n_between, n_within = (
        groups.count(strata) - groups.count(states),
        len(points) - groups.count(strata),
    )
    if shared.mean() < 0.9 or not n_within:
        return False
    whiten = np.linalg.pinv(left.T @ left / n_within, hermitian=True)
    excess = float((((total - left) @ whiten) * (total - left)).sum())
    return bool(scipy.special.chdtrc(n_between * points.shape[1], excess) > 1e-3)


def match(points: np.ndarray, batch: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Return each observation's state. A stratum that doesn't belong with its state becomes one of its own."""
    members, n_axes = groups.members(batch), points.shape[1]
    most = min(len(points) // STATE_SIZE, MOST_STATES, MOST_STRATA // len(members))
    most = max(1, min(max(most, FEWEST_STATES), len(points) // (3 * len(members))))
    states = groups.renumber(_distances(points, most, rng).argmin(1))
    # Shifting batches that agree would sort their observations by batch, and so invent a difference.
    if len(members) == 1 or _alike_already(points, states, batch):
        return states

    # The batches start where they are. Centring them would take a difference in composition for a shift.
    aligned, metric = points.copy(), np.eye(n_axes)
    coarse = np.geomspace(min(FIRST_STATES, most), most, COARSE_ROUNDS, endpoint=False)
    schedule = [*coarse, *[most] * FINE_ROUNDS]
    for step, n_states in enumerate(schedule, 1):
        squares = _distances(aligned @ metric.astype(np.float32), round(n_states), rng)
        states = squares.argmin(1)
        if step < len(schedule):
            weights = linalg.softmax(
                squares * np.float32(-SHARPNESS / max(squares.min(1).mean(), 1e-12))
            )
        else:
            weights = np.eye(squares.shape[1], dtype=np.float32)[states]
        counts = np.array([weights[rows].sum(0) for rows in members], float) + 1e-6
        means = np.array([weights[rows].T @ points[rows] for rows in members]) / counts[..., None]
        spread = np.vstack(
            [
                points[r] - weights[r] @ m.astype(np.float32)
                for r, m in zip(members, means, strict=True)
            ]
        )
        scatter = (spread.T @ spread).astype(float) / len(points) + 1e-12 * np.eye(n_axes)
        overall, shifts, trusted = _shifts(means, counts, scatter, metric)
        for rows, shift in zip(members, shifts.astype(np.float32), strict=True):
            aligned[rows] = points[rows] - weights[rows] @ shift
        variances, axes = np.linalg.eigh(
            (overall.T * (counts * trusted).sum(1)) @ overall / len(points)
        )
        metric = axes / np.sqrt(1 + DISCOUNT * np.maximum(variances, 0) / np.trace(scatter))
    return groups.combine(states, np.where(trusted[batch, states], 0, batch + 1))
