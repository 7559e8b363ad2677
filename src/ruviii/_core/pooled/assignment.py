"""Which state of a reference each new observation belongs to.

A new batch lies off the reference by an unknown shift. So two steps alternate: assign the points
softly to the nearest centres, and move the batch by how far its strata lie from those centres. The
assignment sharpens from round to round. As in a fit, a batch that only leans to some stages of a
continuum is not slid along it (`matching/leaning.py`).

Points are observations × axes, and centres are states × axes.
"""

import numpy as np

from .. import groups, linalg
from ..matching.states import FULL_VOTE, PRIOR_SIZE, SHARPNESS, Strata, soft_clusters
from ..ruv3.estimator import States
from .membership import Placement
from .study import CellAnnotations, states_open_to

# Blurred at first, to bridge a large shift as coarse clusters do in a fit, and nearly hard at last.
SHARPNESS_BY_ROUND = np.geomspace(SHARPNESS / 2, 4 * SHARPNESS, 12)


def _assign_batch(points: np.ndarray, centres: np.ndarray, state_sizes: np.ndarray) -> np.ndarray:
    middle = np.average(centres, 0, state_sizes)
    shifted = points
    for sharpness in SHARPNESS_BY_ROUND:
        distances = linalg.squared_distances(shifted, centres)
        memberships = soft_clusters(distances, sharpness)
        strata = Strata.of(points, memberships, [slice(None)])
        counts = strata.counts[0]
        gaps = strata.means[0] - centres
        votes = np.minimum(counts, FULL_VOTE)
        overall = votes @ gaps / votes.sum()
        peculiar = (gaps - overall) * (votes / (votes + PRIOR_SIZE))[:, None]
        lean = np.average(centres, 0, counts) - middle
        trusted = strata.trusted_part(overall[None], lean[None])
        shifted = points - (overall + memberships @ peculiar) @ trusted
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
        nearest = _assign_batch(points, placement.centres[states], reference.sizes[states])
        assigned[part] = states[nearest]
    return assigned
