"""Bring batches together in an embedding, using mutually nearest groups.

Each batch is cut into small groups. Two groups of different batches that are each other's nearest
are a pair, and a batch is shifted by a robust mean of its pairs' differences. A pair is dropped if
its difference runs along an axis that separates groups inside both batches, since that is biology.
Nothing here changes the user's data. It only decides which observations count as alike.

Points are observations × axes. Centres are batches × groupings × groups × axes, padded with NaN.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial.distance import cdist

from .. import groups
from .neighbourhoods import local_groups
from .states import LEAST_DEVIATIONS

# Each batch is grouped this often, so that no result hangs on one k-means.
N_GROUPINGS = 3
# A group of fewer observations has no centre worth pairing.
SMALLEST_PAIRED = 3
# Each batch is compared with so many others, so that the cost is linear in batches.
N_PARTNERS = 10
# A batch's partners move too, so all are placed this often.
SWEEPS = 3
# A shift changes the pairs, so each placing takes this many steps.
STEPS = 3
# A direction in which batches differ by a group's whole variance is shrunk by √(1 + this).
DISCOUNT = 2.0
# A step points to another group if it covers this share of the way there.
SHARE_OF_WAY = 0.2


def moves_towards(
    ways: np.ndarray, steps: np.ndarray, scatter: np.ndarray, deviations: float
) -> np.ndarray:
    """Tell whether each step covers a good share of one of its ways, and more than noise would.

    `ways` is steps × groups × axes: from the step's start to other groups.
    """
    along = np.einsum("sgd,sd->sg", ways, steps)
    far = along > SHARE_OF_WAY * (ways**2).sum(-1)
    beyond_noise = along**2 > deviations**2 * ((ways @ scatter) * ways).sum(-1)
    return (far & beyond_noise).any(1)


def _distances(ours: np.ndarray, theirs: np.ndarray) -> np.ndarray:
    """Return partners × groupings × our groups × their groups. Padding is infinitely far."""
    squares = (ours**2).sum(-1)[..., None] + (theirs**2).sum(-1)[..., None, :]
    squares -= 2 * ours @ theirs.swapaxes(-1, -2)
    return np.sqrt(np.maximum(np.where(np.isnan(squares), np.inf, squares), 0))


@dataclass(frozen=True)
class Pairs:
    """The mutually nearest groups of one batch and its partners."""

    partner: np.ndarray  # the other batch
    grouping: np.ndarray
    start: np.ndarray  # the centre of this batch's group
    step: np.ndarray  # from there to the partner's group
    length: np.ndarray
    cost: float  # how badly all groups, paired or not, are matched, from 0 to 1

    def only(self, keep: np.ndarray) -> "Pairs":
        kept = {name: value[keep] for name, value in vars(self).items() if name != "cost"}
        return replace(self, **kept)

    @property
    def weights(self) -> np.ndarray:
        """Weights that all but ignore a pair which is much longer than the rest."""
        if not len(self.length):
            return self.length
        relative = self.length / max(np.median(self.length), 1e-12)
        weights = 1 / (1 + relative**2) ** 2
        return weights / weights.sum()


class Alignment:
    """A shift for each batch, and a metric that discounts the directions of those shifts."""

    def __init__(self, points: np.ndarray, batch: np.ndarray, rng: np.random.Generator) -> None:
        self._points = points
        self._batch = batch
        self._find_centres(rng)
        batches = np.arange(groups.count(batch))
        self._partners = [rng.permutation(np.delete(batches, own))[:N_PARTNERS] for own in batches]
        self._means = groups.means(points, batch)
        self._shift = np.zeros_like(self._means)
        self._metric = np.eye(points.shape[1])
        for sweep in range(SWEEPS):
            restart = sweep < SWEEPS - 1
            self._learn_metric([self._place(int(own), restart) for own in batches])

    def _find_centres(self, rng: np.random.Generator) -> None:
        """Set the centres of each batch's groups, and the scatter about them."""
        n_points, n_axes = self._points.shape
        each = []
        scatter = np.zeros((n_axes, n_axes))
        for rows in groups.members(self._batch):
            points = self._points[rows]
            for _ in range(N_GROUPINGS):
                codes = local_groups(points, rng)
                centres = groups.means(points, codes)
                sizes = groups.sizes(codes)
                each.append(centres[sizes >= min(SMALLEST_PAIRED, sizes.max())])
                spread = points - centres[codes]
                scatter += spread.T @ spread
        padded = np.full((len(each), max(map(len, each)), n_axes), np.nan)
        for slot, centres in zip(padded, each, strict=True):
            slot[: len(centres)] = centres
        self._centres = padded.reshape(-1, N_GROUPINGS, *padded.shape[1:])
        self._scatter = scatter / (N_GROUPINGS * n_points) + 1e-12 * np.eye(n_axes)

    @property
    def scatter(self) -> np.ndarray:
        """The covariance of observations about their group's centre, in the metric."""
        return self._metric.T @ self._scatter @ self._metric

    @property
    def radius(self) -> float:
        """The typical distance of an observation from its group's centre."""
        return float(np.sqrt(np.trace(self.scatter)))

    def _pairs(self, batch: int, shift: np.ndarray) -> Pairs:
        partners = self._partners[batch]
        ours = self._centres[batch] - shift
        theirs = self._centres[partners] - self._shift[partners, None, None]
        distance = _distances(ours @ self._metric, theirs @ self._metric)
        to_nearest = distance.min(-1)
        nearest = distance.argmin(-1)
        and_back = np.take_along_axis(distance.argmin(-2), nearest, -1)
        mutual = (and_back == np.arange(nearest.shape[-1])) & np.isfinite(to_nearest)
        partner, grouping, group = np.nonzero(mutual)
        start = ours[grouping, group]
        both_ways = np.append(to_nearest, distance.min(-2))
        both_ways = both_ways[np.isfinite(both_ways)]
        return Pairs(
            partner=partners[partner],
            grouping=grouping,
            start=start,
            step=theirs[partner, grouping, nearest[mutual]] - start,
            length=to_nearest[mutual],
            cost=float(np.minimum(both_ways / self.radius, 1).mean()),
        )

    def _leaves_its_kind(
        self, start: np.ndarray, step: np.ndarray, others: np.ndarray
    ) -> np.ndarray:
        """Tell whether each step goes far towards another group of its own batch."""
        ways = (others - start[:, None]) @ self._metric
        return moves_towards(ways, step @ self._metric, self.scatter, LEAST_DEVIATIONS)

    def _trusted_pairs(self, batch: int) -> Pairs:
        """Return the pairs, less those that seem to join two kinds."""
        pairs = self._pairs(batch, self._shift[batch])
        ours = self._centres[batch, pairs.grouping] - self._shift[batch]
        theirs = self._centres[pairs.partner, pairs.grouping] - self._shift[pairs.partner, None]
        # A batch effect peculiar to one kind shows on one side. Another kind shows on both.
        biological = self._leaves_its_kind(pairs.start, pairs.step, ours)
        biological &= self._leaves_its_kind(pairs.start + pairs.step, -pairs.step, theirs)
        return pairs.only(~biological)

    def _settle(self, batch: int, shift: np.ndarray) -> tuple[float, np.ndarray]:
        """Follow the pairs from one start. Return the cost, and the shift that is reached."""
        for _ in range(STEPS):
            pairs = self._pairs(batch, shift)
            shift = shift - pairs.weights @ pairs.step
        return pairs.cost, shift

    def _place(self, batch: int, restart: bool) -> Pairs:
        """Shift one batch onto its partners."""
        starts = [self._shift[batch]]
        if restart:
            # Centring suits batches of like composition, and no shift suits the others.
            partners = self._partners[batch]
            unshifted = self._shift[partners].mean(0)
            centred = unshifted + self._means[batch] - self._means[partners].mean(0)
            starts += [unshifted, centred]
        costs, shifts = zip(*(self._settle(batch, start) for start in starts), strict=True)
        self._shift[batch] = shifts[np.argmin(costs)]
        pairs = self._trusted_pairs(batch)
        self._shift[batch] -= pairs.weights @ pairs.step
        return self._trusted_pairs(batch)

    def _learn_metric(self, of_batches: list[Pairs]) -> None:
        shifts = self._shift - self._shift.mean(0)
        # The covariance of a difference between two batches, and of what their shifts leave.
        between = 2 * shifts.T @ shifts / (len(shifts) - 1)
        left_over = np.mean([(one.step.T * one.weights) @ one.step for one in of_batches], axis=0)
        variances, axes = np.linalg.eigh(between + left_over)
        relative = np.maximum(variances, 0) / np.trace(self._scatter)
        self._metric = axes / np.sqrt(1 + DISCOUNT * relative)

    def aligned(self) -> np.ndarray:
        """Shift each observation with its batch, and then along the trusted pairs near it."""
        out = (self._points - self._shift[self._batch]) @ self._metric
        for batch, rows in enumerate(groups.members(self._batch)):
            pairs = self._trusted_pairs(batch)
            if not len(pairs.step):
                continue
            squares = cdist(out[rows], pairs.start @ self._metric, "sqeuclidean")
            weights = np.exp((squares.min(1, keepdims=True) - squares) / self.radius**2)
            steps = weights @ (pairs.step @ self._metric) / weights.sum(1, keepdims=True)
            n_partners = len(self._partners[batch])
            out[rows] += steps * n_partners / (n_partners + 1)  # the partners move too
        return out
