"""Each observation's soft membership of the states, and from it Ŵ_i = Σ_s p_is d(s, batch of i).

Observations are placed on the few axes along which the states' centres differ. There the strata of
a batch are taken as a Gaussian mixture with one covariance, and p_is is the posterior probability
of state s. Each observation then gets the blend of its batch's shifts d.

Points are observations × axes, memberships are observations × states, and Z is observations × k.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from ..._blocks import Block, Job, Matrix, sizes
from ..._blocks.jobs import drain
from ..._blocks.sources import LessLowRank
from ..._blocks.threads import map_on_threads
from .. import groups, linalg
from ..ruv3.estimator import States
from .design import PooledDesign
from .factors import ShiftFactors, numerical_rank, small_gram
from .shifts import Shifts
from .study import states_open_to

# As many as the PCs that cells are usually clustered on. Further ones hold little but noise.
N_AXES = 30
# The variance of a state, as a multiple of the true one. Wide states make neighbours move together.
SOFTNESS = 8.0
# A direction with less than this share of the largest variance is empty.
LEAST_VARIANCE = 1e-6
# So many arrays of observations × states are held at once.
COPIES_OF_MEMBERSHIPS = 4
# Fewer observations are blended too quickly for threads to pay.
THREADED_ROWS = 10_000


def state_axes(centres: np.ndarray, state_sizes: np.ndarray) -> np.ndarray:
    """Return genes × the axes along which the states' centres differ most."""
    grand_mean = state_sizes @ centres / state_sizes.sum()
    spread = (centres - grand_mean) * np.sqrt(state_sizes)[:, None]
    eigenvalues, axes = linalg.top_eigenpairs(small_gram(spread), N_AXES)
    axes = axes[:, : numerical_rank(eigenvalues)]
    if len(spread) <= spread.shape[1]:  # those were the left singular vectors
        axes = spread.T @ axes
    return axes / np.linalg.norm(axes, axis=0)


def _project_block(
    block: Block, columns: np.ndarray | None, mean: np.ndarray, axes: np.ndarray
) -> list[np.ndarray]:
    ones = np.ones((block.shape[0], 1), block.dtype)
    centred = LessLowRank(block, columns, ones, mean[None].astype(block.dtype))
    return [centred.times(axes.astype(block.dtype))]


def project(matrix: Matrix, genes: np.ndarray, mean: np.ndarray, axes: np.ndarray) -> np.ndarray:
    """Return (Y[:, genes] − mean) × axes, in one pass."""
    narrow, columns = matrix.narrowed(genes)
    job = Job(partial(_project_block, columns=columns, mean=mean[genes], axes=axes))
    return drain(narrow.run(job, label="Placing observations")[0])


@dataclass(frozen=True)
class Placement:
    """Observations and the states' centres, on the axes that separate the states."""

    genes: np.ndarray  # a mask
    axes: np.ndarray  # those genes × axes
    points: np.ndarray  # observations × axes, not adjusted
    centres: np.ndarray  # states × axes, adjusted

    @classmethod
    def of(cls, matrix: Matrix, states: States, mean: np.ndarray) -> "Placement":
        axes = state_axes(states.centres[:, states.genes], states.sizes)
        points = project(matrix, states.genes, mean, axes)
        return cls(states.genes, axes, points, (states.centres - mean)[:, states.genes] @ axes)

    def whitening(self, strata: np.ndarray) -> np.ndarray:
        """Return the map under which points scatter about their stratum with unit variance."""
        rows = np.flatnonzero(strata >= 0)
        spread = groups.deviations(self.points[rows], strata[rows])
        variances, axes = np.linalg.eigh(spread.T @ spread / len(rows))
        floor = LEAST_VARIANCE * variances.max(initial=0)
        return axes / np.sqrt(np.maximum(variances, floor) + 1e-12)


def _memberships(
    points: np.ndarray, centres: np.ndarray, counts: np.ndarray, softness: float
) -> np.ndarray:
    # A state that the batch seems to lack counts as one cell, so that a cell may still join it.
    log_prior = np.log(counts + 1)
    return linalg.softmax(log_prior - linalg.squared_distances(points, centres) / (2 * softness))


def _chunks(design: PooledDesign) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
    """Yield a batch, some of its rows in one condition, and the states that they may join."""
    study = design.study
    for rows in groups.members(study.batch_and_condition):
        states = states_open_to(study.condition[rows[0]], design.state_conditions)
        for chunk in sizes.spans(len(rows), COPIES_OF_MEMBERSHIPS * len(states)):
            yield int(study.batch[rows[0]]), rows[chunk], states


@dataclass(frozen=True)
class Blend:
    z: np.ndarray  # 0 where the batch is unknown
    likeliest_state: np.ndarray  # -1 where the batch is unknown


def blended_shifts(
    design: PooledDesign,
    placement: Placement,
    shifts: Shifts,
    factors: ShiftFactors,
    softness: float = SOFTNESS,
) -> Blend:
    """Give each observation its Z, from shifts in the factors' coordinates."""
    study = design.study
    on_axes = shifts.times(factors.to_genes()[:, placement.genes] @ placement.axes)
    whiten = placement.whitening(design.stratum)
    state_quantities = design.state_means(design.quantities)
    stratum_of = np.full((len(study.levels), design.n_states), -1)
    stratum_of[design.stratum_batch, design.stratum_state] = np.arange(design.n_strata)

    z = np.zeros((len(study.batch), factors.k))
    likeliest_state = np.full(len(z), -1)

    def blend_chunk(batch: int, rows: np.ndarray, states: np.ndarray) -> None:
        strata = stratum_of[batch, states]
        present = strata >= 0
        expected = placement.centres[states] + on_axes.overall[batch]
        expected[present] += on_axes.peculiar[strata[present]]
        counts = np.where(present, design.sizes[strata], 0)
        points = placement.points[rows] @ whiten
        memberships = _memberships(points, expected @ whiten, counts, softness)

        peculiar = np.where(present[:, None], shifts.peculiar[strata], 0)
        blend = memberships @ (shifts.overall[batch] + peculiar)
        for column, values in enumerate(study.quantities[rows].T):
            above_typical = np.nan_to_num(values[:, None] - state_quantities[states, column])
            blend += (memberships * above_typical) @ shifts.slopes[states, column]
        z[rows] = blend
        likeliest_state[rows] = states[memberships.argmax(1)]

    chunks = (chunk for chunk in _chunks(design) if chunk[0] >= 0)
    list(map_on_threads(blend_chunk, chunks, alone=len(z) < THREADED_ROWS))
    return Blend(z, likeliest_state)


def shifts_without_a_batch(
    design: PooledDesign,
    placement: Placement,
    shifts: Shifts,
    own_z: np.ndarray,
    state_z: np.ndarray,
) -> np.ndarray:
    """Return Z for the observations of unknown batch, from the Z of all values and of the centres.

    Each gets its own distance from its states, along the directions in which whole batches differ.
    """
    whiten = placement.whitening(design.stratum)
    distances = np.zeros_like(own_z)
    for batch, rows, states in _chunks(design):
        if batch < 0:
            points = placement.points[rows] @ whiten
            centres = placement.centres[states] @ whiten
            memberships = _memberships(points, centres, design.state_sizes[states], SOFTNESS)
            distances[rows] = own_z[rows] - memberships @ state_z[states]
    variances, directions = np.linalg.eigh(shifts.overall.T @ shifts.overall)
    directions = directions[:, variances > LEAST_VARIANCE * variances.max()]
    return distances[design.study.batch < 0] @ directions @ directions.T
