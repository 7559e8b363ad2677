"""Which state of a reference each new observation belongs to.

A new batch lies off the reference by an unknown shift. So two steps alternate: assign the points
softly to the nearest centres, and move the batch by how far its strata lie from those centres. The
assignment sharpens from round to round.

Points are observations × axes, and centres are states × axes.
"""

import numpy as np

from .. import groups, linalg
from ..matching.states import EMPTY, FULL_VOTE, PRIOR_SIZE, SHARPNESS, soft_clusters
from ..ruv3.estimator import States
from .membership import Placement
from .study import CellAnnotations, states_open_to

# Blurred at first, to bridge a large shift as coarse clusters do in a fit, and nearly hard at last.
SHARPNESS_BY_ROUND = np.geomspace(SHARPNESS / 2, 4 * SHARPNESS, 12)


def _assign_batch(points: np.ndarray, centres: np.ndarray) -> np.ndarray:
    shifted = points
    for sharpness in SHARPNESS_BY_ROUND:
        distances = linalg.squared_distances(shifted, centres)
        memberships = soft_clusters(distances, sharpness)
        counts = memberships.sum(0) + EMPTY
        gaps = memberships.T @ points / counts[:, None] - centres
        votes = np.minimum(counts, FULL_VOTE)
        overall = votes @ gaps / votes.sum()
        peculiar = (gaps - overall) * (votes / (votes + PRIOR_SIZE))[:, None]
        shifted = points - overall - memberships @ peculiar
    return distances.argmin(1)


def assign(
    study: CellAnnotations, rows: np.ndarray, placement: Placement, reference: States
) -> np.ndarray:
    """Return the reference's state for some rows, and -1 for all others."""
    assigned = np.full(len(study.batch), -1)
    for members in groups.members(groups.renumber(study.batch_and_condition[rows])):
        part = rows[members]
        states = states_open_to(study.condition[part[0]], reference.condition)
        points = placement.points[part].astype(float)
        assigned[part] = states[_assign_batch(points, placement.centres[states])]
    return assigned
