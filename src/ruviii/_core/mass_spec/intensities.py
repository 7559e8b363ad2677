"""Intensities to log2, with a warning where the values don't look as the user said they are.

Intensities are positive and have a long upper tail, and logs are small and roughly symmetric.
Both the input and the result are runs × features.
"""

import numpy as np

from ..._messages import Argument, Cure, InputError, warn
from ..inputs.counts_in_logs import LARGEST_LOG

# So many values give the quantiles closely enough.
N_SAMPLED = 100_000
# Intensities reach this many times as far above their median as below it. Logs reach about as far.
SKEW = 5
# The top of a table of intensities is at least this many times its median.
RANGE = 10


def checked_logs(values: np.ndarray, log: bool) -> np.ndarray:
    """Return log2 with NaN for zeros, or with `log` False a copy of the values."""
    _warn_of_scale(values, log)
    if not log:
        return values.copy()
    n_negative = int((values < 0).sum())
    if n_negative:
        raise InputError(
            f"The matrix holds {n_negative:,} negative values, which have no logarithm.",
            Cure("If the values are logs already, give ", Argument("log", False), "."),
            Cure("Otherwise set those to NaN."),
        )
    return np.log2(values, out=np.full_like(values, np.nan), where=values > 0)


def _warn_of_scale(values: np.ndarray, log: bool) -> None:
    step = values.size // N_SAMPLED * 2 + 1  # odd, to fall on other features in each run
    sample = values.ravel()[::step]
    sample = sample[np.isfinite(sample) & (sample != 0)]
    if not len(sample):
        return
    low, median, high = np.quantile(sample, [0.01, 0.5, 0.99])
    skewed = low > 0 and high - median > SKEW * (median - low)
    like_logs = median > 0 and high < LARGEST_LOG and not skewed
    like_intensities = high > LARGEST_LOG or (skewed and high > RANGE * median)
    if log and like_logs:
        warn(
            f"The values reach only {sample.max():.3g}, so they look like logs already.",
            Cure("If so, give ", Argument("log", False), "."),
        )
    if not log and like_intensities:
        warn(
            f"The values reach {sample.max():,.0f}, so they look like intensities, not logs.",
            Cure("Leave ", Argument("log"), " as True."),
        )
