"""Which state of a reference each new observation belongs to, if any.

A new batch lies off the reference by an unknown shift. So two steps alternate: assign the points
softly to the nearest centres, and move the batch by how far its strata lie from those centres. The
assignment sharpens from round to round. A stratum that differs from its state as states differ from
each other is taken for another kind of cell, and left unmatched.

Points are observations × axes, and centres are states × axes.
"""

import numpy as np

from ..._messages import Argument, Cure, InputError, warn
from .. import groups, linalg
from ..fit.estimator import States
from ..prps.states import (
    EMPTY,
    FULL_VOTE,
    PRIOR_SIZE,
    SHARPNESS,
    of_another_kind,
    soft_clusters,
)
from .membership import Placement
from .study import Study, states_open_to

# Blurred at first, to bridge a large shift as coarse clusters do in a fit, and nearly hard at last.
SHARPNESS_BY_ROUND = np.geomspace(SHARPNESS / 2, 4 * SHARPNESS, 12)
# A few strata fail by chance. Above this share, the new data holds something that is really new.
MOST_UNMATCHED = 0.2


def _assign_batch(points: np.ndarray, centres: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Return the state of each point of one batch, or -1."""
    shifted = points
    for sharpness in SHARPNESS_BY_ROUND:
        distances = linalg.squared_distances(shifted, centres)
        r = soft_clusters(distances, sharpness)
        counts = r.sum(0) + EMPTY
        means = r.T @ points / counts[:, None]
        spread = points - r @ means
        scatter = spread.T @ spread / len(points)

        votes = np.minimum(counts, FULL_VOTE)
        for _ in range(2):  # with all strata, and again without those of another kind
            overall = votes @ (means - centres) / votes.sum()
            own = means - overall
            matched = ~of_another_kind(
                own[None], centres[None], counts[None], sizes[None], scatter
            )[0]
            votes = np.where(matched, np.minimum(counts, FULL_VOTE), 0) + EMPTY
        peculiar = (own - centres) * (votes / (votes + PRIOR_SIZE))[:, None]
        shifted = points - overall - r @ peculiar
    nearest = distances.argmin(1)
    return np.where(matched[nearest], nearest, -1)


def assign(study: Study, placement: Placement, reference: States) -> np.ndarray:
    """Return the reference's state for each anchor. Unmatched ones, and all others, get -1."""
    assigned = np.full(len(study.batch), -1)
    for members in study.rows_by_batch_and_condition():
        rows = members[study.anchors[members]]
        if not len(rows):
            continue
        states = states_open_to(study.condition[rows[0]], reference.condition)
        points = placement.points[rows].astype(float)
        chosen = _assign_batch(points, placement.centres[states], reference.sizes[states])
        assigned[rows] = np.where(chosen >= 0, states[chosen], -1)
    _check(assigned[study.anchors] >= 0, study.batch[study.anchors])
    return assigned


def _check(matched: np.ndarray, batch: np.ndarray) -> None:
    if not matched.any():
        raise InputError(
            "No observation resembles a state of the reference.",
            Cure("Check ", Argument("layer"), ", or fit both together."),
        )
    unmatched = 1 - matched.mean()
    if unmatched > MOST_UNMATCHED:
        warn(
            f"{unmatched:.0%} of the observations resemble no state of the reference, and "
            "get only their batch's overall shift.",
            Cure("Don't transfer labels to them."),
            Cure("Fit both together with `ruv.pp.recipe_single_cell`."),
        )
    fewest = groups.sizes(batch).min()
    if fewest < FULL_VOTE:
        warn(
            f"A new batch has only {fewest} observations to define its correction, so much of "
            "what is removed is their own noise and biology.",
            Cure("Map whole batches, or join the small ones."),
        )
