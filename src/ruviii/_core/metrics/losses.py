"""Measure how much an adjustment removed of what nobody called unwanted.

`named` is observations × columns: a constant, and every variable that the fit was told of.
`removed` has the same rows, and the same sums of squares and products as Ŵα̂.
"""

import numpy as np
import scipy  # its subpackages load on first use

from .. import linalg

# A variable is looked at if it explains this share of what was removed, beyond chance,
NOTABLE_SHARE = 0.02
# and if chance would do that this seldom. A study may have dozens of columns.
SELDOM = 1e-4
# Its effect is real if it explains this many times what chance would, and this share of the
# variance beyond that.
TIMES_CHANCE = 3.0
LEAST_SHARE = 0.02


def _beyond(named: np.ndarray, columns: np.ndarray) -> np.ndarray:
    return linalg.added_basis(named, columns)[0]


def compact(w: np.ndarray, alpha: np.ndarray) -> np.ndarray:
    """Return observations × k that stand for Ŵα̂."""
    return (w - w.mean(0)) @ np.linalg.qr(alpha.T).R.T


def _share_beyond_chance(
    values: np.ndarray, named: np.ndarray, axes: np.ndarray
) -> tuple[float, float]:
    """Return the share of the values' variance that some axes add to `named`, and its F ratio."""
    known = linalg.column_basis(named)
    left = ((values - known @ (known.T @ values)) ** 2).sum()
    along = ((axes.T @ values) ** 2).sum()
    freedom = len(values) - known.shape[1] - axes.shape[1]
    if freedom < 1 or not axes.size or not along:
        return 0.0, 0.0
    by_chance = max((left - along) / freedom * axes.shape[1], linalg.TINY)
    return (along - by_chance) / ((values - values.mean(0)) ** 2).sum(), along / by_chance


def is_in_removed(removed: np.ndarray, named: np.ndarray, columns: np.ndarray) -> bool:
    """Tell from the fit alone whether a variable can have lost much."""
    axes = _beyond(named, columns)
    share, f = _share_beyond_chance(removed, named, axes)
    if share <= NOTABLE_SHARE:
        return False
    # What was removed may be a single factor, so its F counts as that of one variable.
    freedom = len(removed) - linalg.column_basis(named).shape[1] - axes.shape[1]
    return bool(scipy.special.fdtrc(axes.shape[1], freedom, f) < SELDOM)


def share_kept(
    before: np.ndarray, after: np.ndarray, named: np.ndarray, columns: np.ndarray
) -> float:
    """Return what is left of a variable's effect beyond the named ones, or NaN if it had none."""
    axes = _beyond(named, columns)
    share, f = _share_beyond_chance(before, named, axes)
    if share < LEAST_SHARE or f < TIMES_CHANCE:
        return np.nan
    effect = axes.T @ before
    return float(((axes.T @ after) * effect).sum() / (effect**2).sum())


def unexplained(removed: np.ndarray, named: np.ndarray) -> float:
    """Return the sum of squares of what was removed beyond the named variables."""
    known = linalg.column_basis(named)
    return float(((removed - known @ (known.T @ removed)) ** 2).sum())
