"""Each observation's soft membership of the states, and from it Ŵ_i = Σ_s r_is d(s, batch of i)."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from ..._blocks import Block, Job, Matrix, sizes
from ..._blocks.jobs import drain
from ..._blocks.sources import LessLowRank
from .. import groups, linalg
from .rank import small_gram
from .units import Shifts, Units

N_AXES = 30
# The variance of a state, as a multiple of the true one. Wide states make neighbours move together.
SOFTNESS = 8.0


def state_axes(centres: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Return genes × the axes along which the states' centres differ most."""
    spread = (centres - counts @ centres / counts.sum()) * np.sqrt(counts)[:, None]
    squares, vectors = linalg.top_eigenpairs(small_gram(spread), N_AXES)
    vectors = vectors[:, : linalg.leading(squares > 1e-10 * squares[0])]
    axes = spread.T @ vectors if len(spread) <= spread.shape[1] else vectors
    return axes / np.linalg.norm(axes, axis=0)


def _project(
    block: Block, columns: np.ndarray | None, mean: np.ndarray, axes: np.ndarray
) -> list[np.ndarray]:
    ones = np.ones((block.shape[0], 1), block.dtype)
    return [
        LessLowRank(block, columns, ones, mean[None].astype(block.dtype)).times(
            axes.astype(block.dtype)
        )
    ]


def project(matrix: Matrix, genes: np.ndarray, mean: np.ndarray, axes: np.ndarray) -> np.ndarray:
    """Return (Y[:, genes] − mean) × axes, in one pass."""
    narrow, columns = matrix.narrowed(genes)
    job = Job(partial(_project, columns=columns, mean=mean[genes], axes=axes))
    return drain(narrow.run(job, label="Placing observations")[0])


def whitening(points: np.ndarray, strata: np.ndarray) -> np.ndarray:
    """Return the map under which observations scatter about their stratum with unit variance."""
    rows = np.flatnonzero(strata >= 0)
    spread = groups.deviations(points[rows], strata[rows])
    variances, axes = np.linalg.eigh(spread.T @ spread / len(rows))
    return axes / np.sqrt(np.maximum(variances, 1e-6 * variances.max(initial=0)) + 1e-12)


def weights(
    points: np.ndarray, centres: np.ndarray, counts: np.ndarray, softness: float = SOFTNESS
) -> np.ndarray:
    return linalg.softmax(
        np.log(counts + 1) - linalg.squared_distances(points, centres) / (2 * softness)
    )


def parts(units: Units) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
    """Yield each batch's rows in each condition, a few at a time, with the states that they may join."""
    study = units.study
    condition = study.condition[groups.first_rows(study.state)]
    for rows in groups.members(groups.combine(study.batch + 1, study.condition + 1)):
        allowed = np.flatnonzero(condition == study.condition[rows[0]])
        allowed = allowed if len(allowed) else np.arange(units.n_states)
        for span in sizes.spans(len(rows), 4 * len(allowed)):
            yield int(study.batch[rows[0]]), rows[span], allowed


def pooled(
    units: Units,
    points: np.ndarray,
    centres: np.ndarray,
    in_points: Shifts,
    shifts: Shifts,
    softness: float = SOFTNESS,
) -> np.ndarray:
    """Blend the `shifts` of each observation's batch. `in_points` are the same shifts among the `points`."""
    study, out = units.study, np.zeros((len(points), shifts.overall.shape[1]))
    whiten, typical = whitening(points, units.strata), units.of_states(units.quantities)
    strata = np.full((len(study.levels), units.n_states), -1)
    strata[units.batch, units.state[: units.n_strata]] = np.arange(units.n_strata)
    for batch, rows, allowed in parts(units):
        if batch < 0:
            continue
        own = strata[batch, allowed]
        present = (own >= 0)[:, None]
        expected = centres[allowed] + in_points.overall[batch] + present * in_points.peculiar[own]
        r = weights(
            points[rows] @ whiten, expected @ whiten, (own >= 0) * units.sizes[own], softness
        )
        part = r @ (shifts.overall[batch] + present * shifts.peculiar[own])
        for j, values in enumerate(study.quantities[rows].T):
            part += (r * np.nan_to_num(values[:, None] - typical[allowed, j])) @ shifts.slopes[
                allowed, j
            ]
        out[rows] = part
    return out
