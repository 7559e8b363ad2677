"""Which new observations are of a kind that a reference lacks.

Each new batch is clustered on its own, so that a new kind gets clusters of its own. A cluster's
mean is then fitted by the batch's shift plus a blend of the reference's centres. What is left, less
sampling noise, is *unexplained*. A batch effect leaves some in every cluster, and most in those far
from the middle of the batch. So it is taken as a share of the cluster's squared distance from that
middle, plus the variance between the reference's states. A new kind leaves more than is typical.

Cluster means are clusters × genes, and centres are states × genes.
"""

from dataclasses import dataclass, replace

import numpy as np
import scipy  # its subpackages load on first use

from ..._blocks import Block, Matrix, dense
from ..._blocks.sources import split_missing
from .. import groups, linalg
from ..matching import embedding
from ..matching.neighbourhoods import local_groups
from ..matching.states import FULL_VOTE
from ..ruv3.estimator import States
from .membership import project, state_axes
from .study import CellAnnotations, states_open_to

# The weights of a blend need only sum to about 1, since protocols stretch the gaps between kinds.
PULL_TO_ONE = 0.5
# The batch's shift is a geometric median, which has settled after so many rounds.
SHIFT_ROUNDS = 5
# k-means gathers observations with like noise, so a mean errs by this many times a random group's.
# Without that, three times as many cells of known types were flagged. The centres' noise gets no
# allowance, or a state of a few strays would explain any cluster.
CLUSTERING_NOISE = 1.5
# Less than this share of the variance between the reference's states is nothing to explain.
LEAST_UNEXPLAINED = 0.02
# Clusters within this share of it count as one kind.
ONE_KIND = 0.25
# Batch effects seldom leave a larger typical share. Above it, most of the batch is new.
MOST_TYPICAL = 0.2
# A cluster is new if its unexplained share is this many times the typical one,
TIMES_TYPICAL = 1.25
# and this much more. Both were chosen by leaving types out of real references. Lower bars find
# closer types, and give more known ones only their batch's overall shift. A single bar, without the
# floor above, flagged six times as many known cells of the pancreas from another technology.
ABOVE_TYPICAL = 0.04
# It must also lie this many standard deviations of single observations away. With few genes,
# clusters of pure noise lie up to two from their true centre.
LEAST_DEVIATIONS = 2.5


@dataclass(frozen=True)
class Clusters:
    """The clusters of one part of a new study."""

    values: Block  # observations × genes
    codes: np.ndarray
    means: np.ndarray  # clusters × genes
    sizes: np.ndarray
    variances: np.ndarray  # of the observations about each mean, summed over genes

    @classmethod
    def of(cls, values: Block, codes: np.ndarray) -> "Clusters":
        sizes = groups.sizes(codes)
        membership = groups.indicator(codes).T
        means = dense(membership @ values) / sizes[:, None]
        row_squares = np.asarray((values * values).sum(1), float).ravel()
        scatter = np.maximum(membership @ row_squares - sizes * (means**2).sum(1), 0)
        # One more observation of the typical variance gives a cluster of one a variance too.
        typical = scatter.sum() / max(len(codes) - len(sizes), 1)
        return cls(values, codes, means, sizes, (scatter + typical) / sizes)

    @property
    def noise(self) -> np.ndarray:
        """The expected squared error of each mean."""
        return self.variances / self.sizes

    def slope_axes(self, quantities: np.ndarray) -> np.ndarray:
        """Return genes × orthonormal axes, along which some quantities move the observations."""
        within, _ = groups.observed_deviations(quantities, self.codes)
        slopes = self.values.T @ within[:, within.any(0)]
        return np.linalg.qr(slopes).Q

    def variances_along(self, directions: np.ndarray) -> np.ndarray:
        """Return the variance within clusters along each row of `directions`."""
        lengths = np.maximum(np.linalg.norm(directions, axis=1), linalg.TINY)
        scores = self.values @ (directions.T / lengths).astype(self.values.dtype)
        squares = (groups.deviations(scores, self.codes) ** 2).sum(0)
        return squares / max(len(self.codes) - len(self.sizes), 1)


def _blends(targets: np.ndarray, gram: np.ndarray, spread: float) -> np.ndarray:
    """Return clusters × states of weights ≥ 0, from each cluster's products with the centres."""
    pull = PULL_TO_ONE**2 * spread
    # A little ridge, since centred states are linearly dependent.
    root = np.linalg.cholesky(gram + pull + 1e-9 * spread * np.eye(len(gram)))
    rotated = np.linalg.solve(root, (targets + pull).T).T
    return np.array([scipy.optimize.nnls(root.T, row, maxiter=10_000)[0] for row in rotated])


def _votes(clusters: Clusters, spread: float) -> np.ndarray:
    """Give each kind up to one vote on the batch's shift, however many clusters it fills."""
    noise = clusters.noise
    apart = linalg.squared_distances(clusters.means, clusters.means) - noise[:, None] - noise
    alike = np.exp(-np.maximum(apart, 0) / (ONE_KIND * spread))
    votes = np.minimum(clusters.sizes, FULL_VOTE)
    return votes / (alike @ votes + FULL_VOTE)


@dataclass(frozen=True)
class Novelty:
    """Two masks, of clusters or of observations."""

    is_new: np.ndarray  # of a kind that the reference lacks
    is_only_kind: np.ndarray  # far from the reference, with no other kind to show the batch's shift


def new_clusters(clusters: Clusters, centres: np.ndarray, state_sizes: np.ndarray) -> Novelty:
    """Flag the clusters that no blend of the states explains."""
    origin = state_sizes @ centres / state_sizes.sum()
    centres = centres - origin
    means = clusters.means - origin
    gram = centres @ centres.T
    between_states = state_sizes @ gram.diagonal() / state_sizes.sum()
    # A reference of one state has no spread, but its observations have.
    least_spread = np.median(clusters.variances) / FULL_VOTE
    spread = max(between_states, least_spread)
    if not spread:
        return Novelty(np.zeros(len(means), bool), np.zeros(len(means), bool))

    votes = _votes(clusters, spread)
    # Starting from no shift, the smaller one wins where the kinds disagree.
    shift = np.zeros(means.shape[1])
    for _ in range(SHIFT_ROUNDS):
        blends = _blends((means - shift) @ centres.T, gram, spread)
        residuals = means - blends @ centres
        leftovers = residuals - shift
        unexplained = (leftovers**2).sum(1) - CLUSTERING_NOISE * clusters.noise
        unexplained = np.maximum(unexplained, LEAST_UNEXPLAINED * spread)
        # With its noise, or the median would settle on the noisiest cluster.
        weights = votes / np.sqrt(unexplained + clusters.noise)
        shift = weights @ residuals / weights.sum()

    middle = weights @ means / weights.sum()
    contrast = np.maximum(((means - middle) ** 2).sum(1) - clusters.noise, 0)
    share = unexplained / (contrast + spread)
    typical = min(np.median(np.repeat(share, clusters.sizes)), MOST_TYPICAL)
    is_new = share > TIMES_TYPICAL * typical + ABOVE_TYPICAL
    scatter = clusters.variances_along(leftovers[is_new])
    is_new[is_new] = unexplained[is_new] > LEAST_DEVIATIONS**2 * scatter

    # Beside a reference of one kind, such as a cell line, a batch of one kind is to be expected.
    reference_has_kinds = between_states > least_spread
    has_one_kind = np.average(contrast, weights=clusters.sizes) < ONE_KIND * spread
    is_far = shift @ shift > ONE_KIND * spread
    return Novelty(is_new, np.full(len(means), reference_has_kinds and has_one_kind and is_far))


def _nearest_is_new(
    matrix: Matrix,
    genes: np.ndarray,
    parts: list[np.ndarray],
    clusters: list[Clusters],
    is_new: list[np.ndarray],
) -> np.ndarray:
    """Give every observation the flag of the nearest cluster in its part, in one pass."""
    deviations = np.vstack([own.means - own.means.mean(0) for own in clusters])
    axes = state_axes(deviations, np.ones(len(deviations)))
    origin = np.zeros(len(genes))
    origin[genes] = clusters[0].means.mean(0)
    points = project(matrix, genes, origin, axes)
    flags = np.zeros(matrix.shape[0], bool)
    for rows, own, own_is_new in zip(parts, clusters, is_new, strict=True):
        centres = (own.means - origin[genes]) @ axes
        flags[rows] = own_is_new[linalg.squared_distances(points[rows], centres).argmin(1)]
    return flags


def find_new(
    matrix: Matrix,
    study: CellAnnotations,
    sample: np.ndarray,
    reference: States,
    rng: np.random.Generator,
) -> Novelty:
    """Flag the observations of kinds that the reference lacks, judging by a sample of rows."""
    genes = reference.genes
    part = study.parts
    quantities = list(study.quantities[sample].T)
    points = embedding.quick_points(matrix, sample, genes, part[sample], quantities, rng)
    values = matrix.select(sample, genes)
    centres = reference.centres[:, genes]

    parts = []
    found = []
    flags = []
    is_only_kind = np.zeros(matrix.shape[0], bool)
    for rows, sampled in zip(groups.members(part), groups.members(part[sample]), strict=True):
        observed, _ = split_missing(values[sampled])
        clusters = Clusters.of(observed, local_groups(points[sampled], rng))
        states = states_open_to(study.condition[rows[0]], reference.condition)
        # A gene that this batch never shows may be one that it never measured.
        shown = clusters.means.any(0)
        own_centres = centres[states] * shown
        # An unwanted quantity makes no new kind.
        axes = clusters.slope_axes(study.quantities[sample[sampled]])
        novelty = new_clusters(
            replace(clusters, means=clusters.means - clusters.means @ axes @ axes.T),
            own_centres - own_centres @ axes @ axes.T,
            reference.sizes[states],
        )
        is_only_kind[rows] = novelty.is_only_kind.all()
        if novelty.is_new.any():
            parts.append(rows)
            found.append(clusters)
            flags.append(novelty.is_new)
    if not parts:
        return Novelty(np.zeros(matrix.shape[0], bool), is_only_kind)
    return Novelty(_nearest_is_new(matrix, genes, parts, found, flags), is_only_kind)
