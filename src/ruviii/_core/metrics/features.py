"""The quality of each feature of a mass spectrometry study. Values are log2, runs × features."""

import numpy as np

from .. import groups
from .measures import relative_sds

MEASURES = ("share_gaps", "qc_rsd_before", "qc_rsd_after", "blank_ratio")


def quality(
    before: np.ndarray, after: np.ndarray, is_qc: np.ndarray, is_blank: np.ndarray
) -> dict[str, np.ndarray]:
    """Return those of the measures that the study has runs for."""
    is_sample = ~is_qc & ~is_blank
    samples = before[is_sample if is_sample.any() else ~is_blank]
    found = {"share_gaps": np.isnan(samples).mean(0)}
    if is_qc.sum() > 1:
        found["qc_rsd_before"] = relative_sds(before[is_qc])
        found["qc_rsd_after"] = relative_sds(after[is_qc])
    if is_blank.any():
        # A gap in a blank is none of the feature, so one that no blank has is infinitely above.
        blanks = np.exp2(before[is_blank].astype(float) - groups.observed_medians(samples))
        means = np.nansum(blanks, axis=0) / is_blank.sum()
        ratios = np.divide(1, means, out=np.full(len(means), np.inf), where=means > 0)
        found["blank_ratio"] = np.where(found["share_gaps"] < 1, ratios, np.nan)
    return found
