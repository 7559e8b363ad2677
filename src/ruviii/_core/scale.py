"""Tell whether values are on the log scale."""

import numpy as np

from .._report import warn
from .probes import Probes


def looks_like_counts(values: np.ndarray) -> bool:
    """Tell from a sample of values whether they lack a logarithm."""
    values = values[~np.isnan(values)]
    positive = values[values > 0]
    if not len(positive) or values.min() < 0:
        return False
    if (positive == np.round(positive)).all():
        return bool(positive.max() > 30 or len(positive) < 0.9 * len(values))
    return bool(positive.max() > max(100, 5 * np.median(positive)))


def warn_of_counts(probes: Probes) -> None:
    if looks_like_counts(probes.values):
        warn(
            f"The values look like raw counts, not logs: a sample of them runs up to "
            f"{np.nanmax(probes.values):,.0f}, with none negative. RUV-III needs the log scale. "
            "Use `sc.pp.log1p` or `ruv.pp.recipe_bulk`, or name the log values in `layer`."
        )
