"""Intensities to logs."""

import numpy as np

from ..._messages import Argument, Cure, InputError, warn

LARGEST_LOG = 64.0


def checked_logs(values: np.ndarray, log: bool) -> np.ndarray:
    """Return log2 with NaN for zeros, or a copy of values that are logs already. Warn where the choice looks wrong."""
    some = values.ravel()[:: values.size // 100_000 * 2 + 1]
    some = some[np.isfinite(some) & (some != 0)]
    low, middle, high = np.quantile(some, [0.01, 0.5, 0.99]) if len(some) else (0, 0, 0)
    skewed = low > 0 and high - middle > 5 * (middle - low)
    if not log:
        if high > LARGEST_LOG or (skewed and high > 10 * middle):
            warn(
                f"The values reach {some.max():,.0f}, so they look like intensities, not logs.",
                Cure("Leave ", Argument("log"), " as True."),
            )
        return values.copy()
    if middle > 0 and high < LARGEST_LOG and not skewed:
        warn(
            f"The values reach only {some.max():.3g}, so they look like logs already.",
            Cure("If so, give ", Argument("log", False), "."),
        )
    if n_negative := int((values < 0).sum()):
        raise InputError(
            f"The matrix holds {n_negative:,} negative values, which have no logarithm.",
            Cure("If the values are logs already, give ", Argument("log", False), "."),
            Cure("Otherwise set those to NaN."),
        )
    return np.log2(values, out=np.full_like(values, np.nan), where=values > 0)
