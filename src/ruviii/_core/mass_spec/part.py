"""Learn from a part of the table, and carry the result back to the whole.

Everything is learned from the sound runs and the varying features alone, so the result for those is
what it would be without the others. Blanks and constant features stay as they were. A weak run gets
its own loading, the curve of its nearest neighbour, and no factors.

Values are runs × features.
"""

from dataclasses import dataclass, replace

import numpy as np

from ..._blocks import as_matrix
from .. import groups
from ..inputs.first_pass import make_first_pass
from ..ruv3 import estimator
from ..ruv3.design import Design
from . import screening
from .runs import RunAnnotations
from .smoother import Drift


@dataclass(frozen=True)
class Part:
    """The runs and features that a correction is learned from, and the weak runs beside them."""

    sound: np.ndarray
    weak: np.ndarray
    varying: np.ndarray

    @classmethod
    def of(cls, logs: np.ndarray, study: RunAnnotations, blank: np.ndarray) -> "Part":
        # A value that is filled in for every run would hide how weak or empty a run is.
        features = np.flatnonzero(screening.varying_features(logs[~blank]))
        weak = np.zeros(len(logs), bool)
        if len(features):
            some = features[:: len(features) // screening.PANEL_SIZE + 1]
            values = logs[np.ix_(~blank, some)]
            batch = groups.renumber(study.batch[~blank])
            weak[~blank] = screening.weak_runs(values, batch, study.qc[~blank])
        sound = ~blank & ~weak
        return cls(sound, weak, screening.varying_features(logs[sound]))

    def of_values(self, values: np.ndarray) -> np.ndarray:
        return values[np.ix_(self.sound, self.varying)]

    def all_loadings(self, logs: np.ndarray, of_sound: np.ndarray, batch: np.ndarray) -> np.ndarray:
        """Add each weak run's level, as seen from the sound runs of its batch. Blanks get NaN."""
        out = np.full(len(logs), np.nan)
        out[self.sound] = of_sound
        for code in np.unique(batch[self.weak]):
            sound = self.sound & (batch == code)
            weak = self.weak & (batch == code)
            centres = groups.observed_medians(logs[sound][:, self.varying] - out[sound, None])
            out[weak] = screening.median_levels(logs[weak][:, self.varying], centres)
        return out

    def less_loading(self, logs: np.ndarray, loadings: np.ndarray) -> np.ndarray:
        known = np.nan_to_num(loadings).astype(logs.dtype)
        return logs - np.outer(known, self.varying)

    def all_curves(self, of_sound: Drift, study: RunAnnotations) -> Drift:
        curves = np.zeros((len(self.sound), len(self.varying)), of_sound.curves.dtype)
        curves[np.ix_(self.sound, self.varying)] = of_sound.curves
        for row in np.flatnonzero(self.weak):
            others = np.flatnonzero(self.sound & (study.batch == study.batch[row]))
            if len(others):
                distances = np.abs(study.order[others] - study.order[row])
                curves[row] = curves[others[np.nan_to_num(distances, nan=np.inf).argmin()]]
        return Drift(curves, self.all_flags(of_sound.smoothed))

    def all_flags(self, of_varying: np.ndarray) -> np.ndarray:
        out = np.zeros(len(self.varying), bool)
        out[self.varying] = of_varying
        return out

    def fit_factors(
        self, values: np.ndarray, specimen: np.ndarray, controls: np.ndarray, k: int
    ) -> estimator.Fit:
        """Fit RUV-III, given the sound runs' specimens and the varying features' controls."""
        rng = np.random.default_rng(0)  # nothing is random at a given k
        matrix = as_matrix(values[self.sound])
        fit = estimator.fit(matrix, Design.build(specimen), self.all_flags(controls), k, k, rng)
        w = np.zeros((len(values), k))
        w[self.sound] = fit.w
        whole = make_first_pass(as_matrix(values))
        return replace(fit, w=w, value_sample=whole.value_sample, complete=whole.complete)
