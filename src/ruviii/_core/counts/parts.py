"""Which cells are adjusted together, and what they are moved onto.

An object holds the cells of a fit, or of a mapping onto one, or of both once they are joined. Each
is a *part*. Every cell is put into a state: the one that it was fitted in, or else the one whose
centre is nearest to its adjusted values.

Groupings are integer codes with one entry to a cell. Ŵ is cells × k, and α̂ is k × genes.
"""

from dataclasses import dataclass, replace
from enum import Enum, auto
from functools import partial
from itertools import pairwise

import numpy as np
import pandas as pd

from ..._blocks import Block, Job, Matrix
from ..._blocks.sources import LessLowRank, as_block
from .. import groups
from ..ruv3.estimator import CLOSED, States
from .strata import Cells, Strata

# Fitted cells can stand for the reference if they have the states of this share of the mapped ones.
# A subset may have lost them.
LEAST_COVERED = 0.9
# The Ŵ of a whole study averages to about zero. A mean of this share of its spread is what losing
# one of five equal batches leaves.
LARGEST_MEAN_W = 0.25


class Target(Enum):
    NOWHERE = auto()
    EACH_OTHER = auto()
    FITTED_CELLS = auto()
    CENTRES = auto()  # which is approximate, and so the last choice


@dataclass(frozen=True)
class Part:
    rows: np.ndarray
    nearest: np.ndarray  # each cell's nearest state, or -1 if it doesn't define the correction
    strata: Strata
    target: Target
    is_mapped: bool

    @classmethod
    def of(cls, rows: np.ndarray, cells: Cells, strata: Strata, target: Target) -> "Part":
        nearest = np.where(cells.defines, cells.state, -1)
        return cls(rows, nearest, strata, target, is_mapped=bool(cells.mapping.all()))


def fitted(parts: list[Part]) -> list[Part]:
    return [part for part in parts if not part.is_mapped]


def strata_of_parts(parts: list[Part]) -> list[slice]:
    """Return each part's rows in a table of the strata of all."""
    edges = np.cumsum([0, *(len(part.strata.sizes) for part in parts)]).tolist()
    return [slice(start, stop) for start, stop in pairwise(edges)]


def _nearest_in_block(
    block: Block,
    w: np.ndarray,
    condition: np.ndarray,
    *,
    alpha: np.ndarray,
    mean: np.ndarray,
    states: States,
) -> list[np.ndarray]:
    genes = np.flatnonzero(states.genes)
    centres = states.centres[:, genes] - mean[genes]
    left = np.column_stack([np.ones(len(w)), w])
    right = np.vstack([mean[genes], alpha[:, genes]])
    adjusted = LessLowRank(as_block(block[:, genes], float), None, left, right)
    closeness = adjusted.times(centres.T) - (centres**2).sum(1) / 2
    is_open = condition[:, None] == states.condition
    is_open[~is_open.any(1)] = states.condition != CLOSED  # its condition has no states
    return [np.where(is_open, closeness, -np.inf).argmax(1)]


def nearest_states(
    matrix: Matrix,
    w: np.ndarray,
    alpha: np.ndarray,
    mean: np.ndarray,
    states: States,
    condition: np.ndarray,
) -> np.ndarray:
    """Return the state of its own condition that each adjusted cell lies nearest to."""
    kernel = partial(_nearest_in_block, alpha=alpha, mean=mean, states=states)
    return np.concatenate(matrix.run_one(Job(kernel, (w, condition)), "Placing cells"))


def _complete_labels(labels: np.ndarray, nearest: np.ndarray) -> np.ndarray:
    """Give each cell without a label the commonest one among the cells nearest to its centre."""
    known = labels >= 0
    label_of_centre = groups.count(labels) + np.arange(groups.count(nearest))
    votes = pd.crosstab(nearest[known], labels[known])
    if not votes.empty:
        label_of_centre[votes.index] = votes.idxmax(axis=1)
    return groups.renumber(np.where(known, labels, label_of_centre[nearest]))


def _complete_batches(batch: np.ndarray, w: np.ndarray) -> np.ndarray:
    """Give each cell without a batch the one whose mean Ŵ is nearest to its own."""
    batch = groups.renumber(batch)
    unknown = batch < 0
    if unknown.all():
        return np.zeros_like(batch)
    centres = groups.means(w, batch)
    batch[unknown] = (w[unknown] @ centres.T - (centres**2).sum(1) / 2).argmax(1)
    return batch


def _unmoved(rows: np.ndarray, cells: Cells) -> Part:
    cells = replace(cells, batch=np.zeros_like(cells.batch), quantities=cells.quantities[:, :0])
    return Part.of(rows, cells, Strata.of(cells), Target.NOWHERE)


def _fitted(rows: np.ndarray, cells: Cells) -> Part:
    cells = replace(
        cells,
        batch=_complete_batches(cells.batch, cells.w),
        defines=cells.defines & (cells.batch >= 0) & (cells.condition >= 0),
        own_kind=np.zeros_like(cells.own_kind),  # the fit gave such cells states of their own
    )
    strata = Strata.of(replace(cells, state=_complete_labels(cells.label, cells.state)))
    # A subset may have lost the batches that its own were moved towards.
    is_balanced = np.linalg.norm(cells.w.mean(0)) < np.linalg.norm(cells.w.std(0))
    if strata.shared.any() and (is_balanced or groups.count(strata.batch) > 1):
        return Part.of(rows, cells, strata, Target.EACH_OTHER)
    return Part.of(rows, cells, Strata.of(cells), Target.CENTRES)


def _mapped(rows: np.ndarray, cells: Cells, fitted_states: np.ndarray) -> Part:
    batch = _complete_batches(cells.batch, cells.w)
    has_no_anchors = np.bincount(batch, cells.defines) == 0
    cells = replace(cells, batch=batch, defines=cells.defines | has_no_anchors[batch])
    is_covered = np.isin(cells.state, fitted_states)
    if is_covered.mean() < LEAST_COVERED:
        return Part.of(rows, cells, Strata.of(cells), Target.CENTRES)
    cells = replace(cells, own_kind=cells.own_kind | ~is_covered)
    return Part.of(rows, cells, Strata.of(cells), Target.FITTED_CELLS)


def is_lopsided(cells: Cells) -> bool:
    """Tell whether the joint mean of the fitted cells is far from that of the fit's batches."""
    w = cells.w[cells.mapping == 0]
    if not len(w):
        return False
    return bool(np.linalg.norm(w.mean(0)) > LARGEST_MEAN_W * np.linalg.norm(w.std(0)))


def split(cells: Cells, reference_states: np.ndarray | None = None) -> list[Part]:
    """Return parts that hold every cell once. Those of fitted cells come first.

    `reference_states` are those that have cells in a separate reference, if there is one.
    """
    is_moved = cells.w.any(axis=1)
    is_fitted = cells.mapping == 0
    parts = []
    for is_member, make in [
        (is_fitted & is_moved, _fitted),
        (is_fitted & ~is_moved, _unmoved),
        (~is_fitted & ~is_moved, _unmoved),
    ]:
        rows = np.flatnonzero(is_member)
        if len(rows):
            parts.append(make(rows, cells.only(rows)))
    if reference_states is None:
        reference_states = np.unique(np.concatenate([[-1], *(p.nearest for p in fitted(parts))]))
    for mapping in np.setdiff1d(cells.mapping[is_moved], 0):
        rows = np.flatnonzero(is_moved & (cells.mapping == mapping))
        parts.append(_mapped(rows, cells.only(rows), reference_states))
    return parts
