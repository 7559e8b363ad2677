"""Negative controls for a study without internal standards.

They are the features in which a one-way analysis of variance on the biological groups explains
the least. The values are runs × features.
"""

import numpy as np

from .. import groups, linalg

# Few studies move more features than this, and the rest are plenty to measure Ŵ by.
SHARE_RESPONDING = 0.2


def least_biological(y: np.ndarray, biology: np.ndarray) -> np.ndarray:
    """Flag the features that respond least to these groups. Runs with the code -1 are left out."""
    labelled = biology >= 0
    values = y[labelled]
    codes = groups.renumber(biology[labelled])
    within = _sum_of_squares(values, codes)
    total = _sum_of_squares(values, np.zeros_like(codes))
    unexplained = within / np.maximum(total, linalg.TINY)
    return unexplained >= np.quantile(unexplained, SHARE_RESPONDING)


def _sum_of_squares(values: np.ndarray, codes: np.ndarray) -> np.ndarray:
    deviations, _ = groups.observed_deviations(values, codes)
    return (deviations**2).sum(0)
