"""How far each sample lies from what its group and batch predict.

The distance is the mean square of its standardised errors. Samples also differ along factors that
nobody named, and someone must be at the end of each. So what is usual along those doesn't count.
"""

from dataclasses import dataclass

import numpy as np
import scipy  # its subpackages load on first use

from .. import linalg
from .panel import FAR, MAD_TO_SD, Panel, robust_z, typical_of_group
from .prediction import Prediction

# Besides being far by its z, an outlier has this many times the typical squared distance. Where all
# samples are much alike, a z alone would flag differences that do no harm.
LEAST_RATIO = 2.0
# In a second look, the samples over this ratio are left out of the model, so that they hide
# neither themselves nor each other,
SUSPECT_RATIO = 1.5
# up to this share of all.
MOST_SUSPECTS = 0.2
# One factor is allowed for to so many samples, up to the most.
SAMPLES_TO_A_FACTOR = 8
MOST_FACTORS = 5
# A score on a factor is usual up to what normal ones exceed in this share of studies.
RARE = 0.01


@dataclass(frozen=True)
class Distances:
    """NaN where nothing predicts the sample."""

    ratios: np.ndarray  # to the typical one of its group
    z: np.ndarray  # of their logs

    @property
    def is_outlier(self) -> np.ndarray:
        return (self.ratios > LEAST_RATIO) & (self.z > FAR)

    @property
    def is_too_close(self) -> np.ndarray:
        return (self.ratios < 1 / LEAST_RATIO) & (self.z < -FAR)


def _without_usual_scores(errors: np.ndarray, trusted: np.ndarray) -> np.ndarray:
    n_factors = min(MOST_FACTORS, min(int(trusted.sum()), errors.shape[1]) // SAMPLES_TO_A_FACTOR)
    if not n_factors:
        return errors
    # Every sample has an equal say, or an outlier's own direction would pass for a factor.
    lengths = np.linalg.norm(errors, axis=1, keepdims=True) + linalg.NEGLIGIBLE_LENGTH
    _, axes = linalg.leading_axes((errors / lengths)[trusted], n_factors, np.random.default_rng(0))
    scores = errors @ axes
    usual = -scipy.special.ndtri(RARE / (2 * scores.size))
    limits = usual * MAD_TO_SD * np.median(np.abs(scores[trusted]), axis=0)
    return errors - scores.clip(-limits, limits) @ axes.T


def _distances(
    panel: Panel, design: np.ndarray, group: np.ndarray, trusted: np.ndarray, sound: np.ndarray
) -> Distances:
    prediction = Prediction.of(panel.logs, design, trusted)
    # A shallow library is noisier, and that is not held against it.
    variances = prediction.variances(without=np.arange(len(design)))
    usual_counting = panel.counting_variance[trusted].mean(0)
    variances = variances + np.maximum(panel.counting_variance - usual_counting, 0)
    errors = prediction.errors / np.sqrt(variances * prediction.inflation[:, None])
    errors = _without_usual_scores(errors * sound[:, None], trusted)
    is_seen = ~np.isnan(panel.logs)
    squares = (errors**2 * is_seen).sum(1) / np.maximum(is_seen.sum(1), 1)
    is_judged = sound & np.isfinite(prediction.inflation) & (squares > linalg.NEGLIGIBLE_LENGTH)
    logs = np.log(np.where(is_judged, squares, np.nan))
    deviations = logs - typical_of_group(logs, group)
    return Distances(np.exp(deviations), robust_z(deviations))


def find(panel: Panel, design: np.ndarray, group: np.ndarray, sound: np.ndarray) -> Distances:
    """Judge the `sound` samples. Each `group` may have its own spread."""
    first = _distances(panel, design, group, sound, sound)
    worst_first = np.argsort(-np.nan_to_num(first.ratios), kind="stable")
    suspects = worst_first[: int(MOST_SUSPECTS * sound.sum())]
    suspects = suspects[first.ratios[suspects] > SUSPECT_RATIO]
    if not len(suspects):
        return first
    trusted = sound & ~np.isin(np.arange(len(sound)), suspects)
    second = _distances(panel, design, group, trusted, sound)
    # Two suspects may have been all that predicted each other.
    is_lost = np.isnan(second.ratios)
    return Distances(
        np.where(is_lost, first.ratios, second.ratios), np.where(is_lost, first.z, second.z)
    )
