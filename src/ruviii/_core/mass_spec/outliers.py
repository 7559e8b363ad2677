"""Keep failed injections from bending a curve, and let a lasting step bend it.

Residuals, runs × features, are clipped as in Huber's estimator, and the wildest are set to 0. They
are measured from the running median wherever that is itself far out, since a shift that lasts
several runs is drift.
"""

import numpy as np

from .. import groups
from .runs import Runs

# A normal distribution's standard deviation, over its median absolute deviation.
MAD_TO_SD = 1.4826
# In robust standard deviations. Clipping here costs about 4% of the precision of a normal mean.
CLIP = 1.5
# In robust standard deviations. Noise hardly ever reaches this far.
DROP = 4.0
# The runs of the running median. So three failed injections in a row are still outliers.
WINDOW = 7


def clipped_residuals(residuals: np.ndarray, runs: Runs) -> np.ndarray:
    """Clip the residuals, and set the wild and the missing ones to 0."""
    size = np.abs(residuals)
    overall = np.nan_to_num(groups.observed_medians(size))
    # Where most values tie, as at a detection limit, the median says nothing.
    overall = np.where(overall > 0, overall, np.nansum(size, axis=0) / len(size))

    out = np.zeros_like(residuals)
    for batch in runs.batches:
        spread = MAD_TO_SD * np.fmax(groups.observed_medians(size[batch.rows]), overall)
        limit = CLIP * spread
        in_batch = residuals[batch.rows]
        shifts = _lasting_shifts(in_batch, limit) if batch.has_curves else np.zeros_like(in_batch)
        rest = in_batch - shifts
        plausible = np.abs(rest) < DROP * spread
        out[batch.rows] = shifts + np.where(plausible, np.clip(rest, -limit, limit), 0)
    return out


def _count_in_windows(flags: np.ndarray) -> np.ndarray:
    n_windows = len(flags) - WINDOW + 1
    return np.add.reduce([flags[i : i + n_windows] for i in range(WINDOW)], dtype=np.int8)


def _lasting_shifts(values: np.ndarray, limit: np.ndarray) -> np.ndarray:
    """Return the running median where it is beyond `limit`, and 0 elsewhere."""
    half = WINDOW // 2
    # Counting finds the few windows that are worth sorting.
    n_observed = _count_in_windows(~np.isnan(values))
    n_beyond = np.maximum(_count_in_windows(values > limit), _count_in_windows(values < -limit))
    starts, features = np.nonzero((2 * n_beyond > n_observed) & (n_observed > half))
    windows = values[starts + np.arange(WINDOW)[:, None], features]

    shifts = np.zeros_like(values)
    shifts[starts + half, features] = groups.observed_medians(windows)
    shifts[:half] = shifts[half]
    shifts[-half:] = shifts[-half - 1]
    return shifts
