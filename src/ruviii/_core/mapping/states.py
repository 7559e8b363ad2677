"""The states that a reference shows to others."""

from dataclasses import replace

import numpy as np

from .. import linalg
from ..matching.states import SMALLEST_STRATUM
from ..ruv3.estimator import CLOSED, States


def stand_ins(states: States) -> np.ndarray:
    """Return for each state itself, or if it is tiny the nearest other one of its condition.

    The centre of one or two cells is their own values, which is noise to map onto, and not ours to
    share. The numbering stays, since stored mappings rely on it.
    """
    chosen = np.arange(len(states.sizes))
    is_large = states.sizes >= SMALLEST_STRATUM
    centres = states.centres[:, states.genes]
    for state in np.flatnonzero(~is_large):
        others = np.flatnonzero(is_large & (states.condition == states.condition[state]))
        if len(others):
            distances = linalg.squared_distances(centres[[state]], centres[others])
            chosen[state] = others[distances.argmin()]
    return chosen


def for_mapping(states: States) -> States:
    """Return the states with each tiny one hidden behind its stand-in, and closed to new cells."""
    chosen = stand_ins(states)
    condition = np.where(chosen == np.arange(len(chosen)), states.condition, CLOSED)
    return replace(states, centres=states.centres[chosen], condition=condition)
