"""Bring batches together in an embedding, using mutually nearest groups.

Nothing here changes the user's data. It only decides which observations count as alike.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial.distance import cdist

from .. import groups
from .neighbourhoods import local_groups

N_GROUPINGS = 3  # of each batch, so that no result hangs on one k-means
N_PARTNERS = 10  # batches that each is compared with, so that the cost is linear in batches
SWEEPS, STEPS = 3, 3
DISCOUNT = 2.0  # how strongly the metric shrinks the directions in which batches differ
RIVAL = 1.5  # a pair this much longer than its group's best is with the wrong kind
SHARE_OF_AXIS, PAIR_SPREADS = 0.2, 2.0


def moves_towards(
    axes: np.ndarray, steps: np.ndarray, scatter: np.ndarray, spreads: float
) -> np.ndarray:
    """Tell whether each step covers a good share of one of its axes, and more than noise would.

    `axes` is steps × groups × dimensions: the ways from the step's start to other groups.
    """
    along = np.einsum("sgd,sd->sg", axes, steps)
    noise = ((axes @ scatter) * axes).sum(-1)
    return ((along > SHARE_OF_AXIS * (axes**2).sum(-1)) & (along**2 > spreads**2 * noise)).any(1)


@dataclass(frozen=True)
class Pairs:
    """The mutually nearest groups of one batch and its partners."""

    partner: np.ndarray  # the other batch
    grouping: np.ndarray
    source: np.ndarray  # the centre of this batch's group
    step: np.ndarray  # from there to the partner's group
    length: np.ndarray
    best: np.ndarray  # the distance from this group to its nearest in any partner
    cost: float  # how badly all groups, paired or not, are matched, from 0 to 1

    def only(self, keep: np.ndarray) -> "Pairs":
        return replace(
            self, **{name: value[keep] for name, value in vars(self).items() if name != "cost"}
        )

    @property
    def weights(self) -> np.ndarray:
        """Weights that all but ignore a pair which disagrees with the rest."""
        if not len(self.length):
            return self.length
        weights = 1 / (1 + (self.length / max(np.median(self.length), 1e-12)) ** 2) ** 2
        return weights / weights.sum()


class Alignment:
    """A shift for each batch, and a metric that discounts the directions in which batches differ."""

    def __init__(self, points: np.ndarray, batch: np.ndarray, rng: np.random.Generator) -> None:
        self._points, self._batch, self._rng = points, batch, rng
        self._find_centres()
        n_batches, n_axes = len(self._centres), points.shape[1]
        others = [np.delete(np.arange(n_batches), b) for b in range(n_batches)]
        self._partners = [rng.permutation(batches)[:N_PARTNERS] for batches in others]
        self._means = groups.means(points, batch)
        self._shift, self._metric = np.zeros_like(self._means), np.eye(n_axes)
        for sweep in range(SWEEPS):
            self._learn_metric(
                [self._place(b, restart=sweep < SWEEPS - 1) for b in range(n_batches)]
            )

    def _find_centres(self) -> None:
        """Set batches × groupings × groups × axes of centres, padded with NaN, and the scatter about them."""
        found, scatter = [], np.zeros((self._points.shape[1],) * 2)
        for rows in groups.members(self._batch):
            for _ in range(N_GROUPINGS):
                codes = local_groups(self._points[rows], self._rng)
                centres, sizes = groups.means(self._points[rows], codes), groups.sizes(codes)
                found.append(centres[sizes >= min(3, sizes.max())])
                spread = self._points[rows] - centres[codes]
                scatter += spread.T @ spread
        padded = np.full((len(found), max(map(len, found)), len(scatter)), np.nan)
        for slot, centres in zip(padded, found, strict=True):
            slot[: len(centres)] = centres
        self._centres = padded.reshape(-1, N_GROUPINGS, *padded.shape[1:])
        self._scatter = scatter / (N_GROUPINGS * len(self._points)) + 1e-12 * np.eye(len(scatter))

    @property
    def scatter(self) -> np.ndarray:
        """The covariance of observations about their group's centre, in the metric."""
        return self._metric.T @ self._scatter @ self._metric

    @property
    def radius(self) -> float:
        """The typical distance of an observation from its group's centre."""
        return float(np.sqrt(np.trace(self.scatter)))

    def _pairs(self, b: int, shift: np.ndarray) -> Pairs:
        partners = self._partners[b]
        ours, theirs = (
            self._centres[b] - shift,
            self._centres[partners] - self._shift[partners, None, None],
        )
        a, z = ours @ self._metric, theirs @ self._metric
        squares = (
            (a**2).sum(-1)[..., None] + (z**2).sum(-1)[..., None, :] - 2 * a @ z.swapaxes(-1, -2)
        )
        distance = np.sqrt(np.maximum(np.where(np.isnan(squares), np.inf, squares), 0))
        forward, backward = distance.min(-1), distance.min(-2)
        nearest = distance.argmin(-1)
        mutual = np.take_along_axis(distance.argmin(-2), nearest, -1) == np.arange(
            nearest.shape[-1]
        )
        partner, grouping, group = np.nonzero(mutual & np.isfinite(forward))
        source = ours[grouping, group]
        every = np.append(forward, backward)
        return Pairs(
            partners[partner],
            grouping,
            source,
            theirs[partner, grouping, nearest[partner, grouping, group]] - source,
            forward[partner, grouping, group],
            forward.min(0)[grouping, group],
            float(np.minimum(every[np.isfinite(every)] / self.radius, 1).mean()),
        )

    def _leaves_its_kind(
        self, start: np.ndarray, step: np.ndarray, others: np.ndarray
    ) -> np.ndarray:
        """Tell whether each step goes far along an axis that separates groups inside its own batch."""
        axes = (others - start[:, None]) @ self._metric
        return moves_towards(axes, step @ self._metric, self.scatter, PAIR_SPREADS)

    def _trusted(self, b: int, pairs: Pairs) -> Pairs:
        """Drop the pairs that seem to join two kinds, each absent from the other's batch."""
        ours = self._centres[b, pairs.grouping] - self._shift[b]
        theirs = self._centres[pairs.partner, pairs.grouping] - self._shift[pairs.partner, None]
        # A batch effect peculiar to one kind shows on one side. A difference of kind shows on both.
        biological = self._leaves_its_kind(pairs.source, pairs.step, ours)
        biological &= self._leaves_its_kind(pairs.source + pairs.step, -pairs.step, theirs)
        return pairs.only(~biological & (pairs.length <= RIVAL * pairs.best))

    def _settle(self, b: int, shift: np.ndarray) -> tuple[np.ndarray, Pairs]:
        for _ in range(STEPS):
            pairs = self._pairs(b, shift)
            shift = shift - pairs.weights @ pairs.step
        return shift, pairs

    def _place(self, b: int, restart: bool) -> Pairs:
        """Shift one batch onto its partners.

        Centring suits batches of like composition, and no shift suits the others, so both are tried.
        """
        partners = self._partners[b]
        unshifted = self._shift[partners].mean(0)
        starts = [
            self._shift[b],
            unshifted,
            unshifted + self._means[b] - self._means[partners].mean(0),
        ]
        tried = [self._settle(b, start) for start in starts[: None if restart else 1]]
        self._shift[b] = min(tried, key=lambda result: result[1].cost)[0]
        pairs = self._trusted(b, self._pairs(b, self._shift[b]))
        self._shift[b] -= pairs.weights @ pairs.step
        return self._trusted(b, self._pairs(b, self._shift[b]))

    def _learn_metric(self, every: list[Pairs]) -> None:
        shifts = self._shift - self._shift.mean(0)
        between = 2 * shifts.T @ shifts / (len(shifts) - 1)
        left_over = sum((pairs.step.T * pairs.weights) @ pairs.step for pairs in every) / len(every)
        variances, axes = np.linalg.eigh(between + left_over)
        self._metric = axes / np.sqrt(
            1 + DISCOUNT * np.maximum(variances, 0) / np.trace(self._scatter)
        )

    def aligned(self) -> np.ndarray:
        """Shift each observation with its batch, and then along the trusted pairs that are near it."""
        out = (self._points - self._shift[self._batch]) @ self._metric
        for b, (rows, partners) in enumerate(
            zip(groups.members(self._batch), self._partners, strict=True)
        ):
            pairs = self._trusted(b, self._pairs(b, self._shift[b]))
            if not len(pairs.step):
                continue
            squares = cdist(out[rows], pairs.source @ self._metric, "sqeuclidean")
            weights = np.exp((squares.min(1, keepdims=True) - squares) / self.radius**2)
            steps = weights @ (pairs.step @ self._metric) / weights.sum(1, keepdims=True)
            out[rows] += steps * len(partners) / (len(partners) + 1)  # the partners move too
        return out
