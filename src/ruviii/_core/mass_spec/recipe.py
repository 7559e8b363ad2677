"""The mass spectrometry recipe on arrays: loading, then levels and drift, then RUV-III's factors.

The loading and the choice of steps are learned on a panel of well-observed features, and the drift
is then fitted to all. Values are sound runs × varying features (see `part`).
"""

from dataclasses import dataclass
from enum import Enum, auto

import numpy as np

from .. import groups
from . import choice, levels, loading, screening
from .controls import least_biological
from .runs import RunAnnotations
from .smoother import Drift, fit_drift
from .trial import Trial


class Ground(Enum):
    """What decided whether the loading is removed."""

    ASKED = auto()
    REPEATS = auto()
    STANDARDS = auto()
    PANEL = auto()
    FACTORS = auto()


@dataclass(frozen=True)
class Loading:
    levels: np.ndarray  # for each run, whether or not it is removed
    is_removed: bool
    ground: Ground
    gap_between_groups: float  # 0 unless it clearly follows the biology


@dataclass(frozen=True)
class Correction:
    loading: Loading
    drift: Drift  # of the values less their loading, if that is removed
    controls: np.ndarray
    trial: Trial
    steps: choice.Steps
    gaps_follow_groups: bool  # through a loading that was removed

    def loading_features(self, y: np.ndarray) -> np.ndarray:
        """Flag the features on which a new run's loading is to be measured, if it is removed."""
        has_enough = self.controls.sum() >= loading.FEWEST_STANDARDS
        candidates = np.flatnonzero(self.controls if has_enough else np.ones_like(self.controls))
        flags = np.zeros(y.shape[1], bool)
        flags[candidates[loading.clear_of_the_limit(y[:, candidates])]] = self.loading.is_removed
        return flags


def learn(
    y: np.ndarray,
    study: RunAnnotations,
    standards: np.ndarray | None,
    remove_loading: bool | None,
    k: int | None,
    rng: np.random.Generator,
) -> Correction:
    """Learn from sound runs and varying features. An option that is None is left to the data."""
    trial = Trial.of(study, rng)
    is_standard = np.zeros(y.shape[1], bool) if standards is None else standards
    panel = screening.choose_panel(y, is_standard, rng)

    run_levels = _learn_loading(
        y[:, panel].astype(float), study, trial, is_standard[panel], remove_loading, k
    )
    gaps_follow_groups = False
    if run_levels.is_removed and run_levels.gap_between_groups:
        samples = ~study.qc
        gaps_follow_groups = loading.light_runs_lose_values(
            y[samples], run_levels.levels[samples], groups.renumber(study.batch[samples])
        )
    if run_levels.is_removed:
        y = y - run_levels.levels[:, None].astype(y.dtype)
    drift = fit_drift(y, study.runs)
    levelled = y - drift.curves

    biology = study.crossed_biology()
    if standards is not None:
        controls = standards
    elif groups.count(biology) > 1:
        controls = least_biological(levelled, biology)
    else:
        controls = np.ones(y.shape[1], bool)

    group = groups.renumber(np.where(study.qc, 0, biology + 2))
    tried = choice.features_to_try(panel, controls, len(y), rng)

    def shifts(values: np.ndarray, specimen: np.ndarray) -> np.ndarray:
        units = levels.Units.of(specimen, study.batch, study.qc)
        return levels.level_shifts(values, group, units)[study.batch]

    def level(specimen: np.ndarray) -> np.ndarray:
        return levelled[:, tried] - shifts(levelled[:, tried], specimen)

    ks = choice.candidate_ks(controls.sum(), standards is not None) if k is None else np.array([k])
    steps = choice.choose(
        y[:, tried].astype(float), level, study.specimen, trial, controls[tried], ks
    )
    drift.curves[:] += shifts(levelled, study.specimen)
    return Correction(run_levels, drift, controls, trial, steps, gaps_follow_groups)


def _learn_loading(
    y: np.ndarray,
    study: RunAnnotations,
    trial: Trial,
    is_standard: np.ndarray,
    remove: bool | None,
    k: int | None,
) -> Loading:
    curves = fit_drift(y, study.runs).curves
    levelled = y - curves
    biology = study.crossed_biology()
    n_standards = int(is_standard.sum())
    is_large_panel = y.shape[1] >= loading.FEWEST_FEATURES
    has_standards = 0 < n_standards < y.shape[1]
    if remove is None and n_standards < loading.FEWEST_STANDARDS and is_large_panel:
        has_standards = False
    measured_on = levelled[:, is_standard] if has_standards else levelled
    beside_curves = loading.measure_loading(measured_on, biology, ~study.qc)

    verdict = choice.is_loading_technical(levelled, beside_curves, study, trial)
    if remove is not None:
        ground = Ground.ASKED
    elif k and k == n_standards:  # without their loading, they would show one factor too few
        ground = Ground.FACTORS
        remove = False
    elif verdict is not None:
        ground = Ground.REPEATS
        remove = verdict
    elif has_standards:
        ground = Ground.STANDARDS
        remove = n_standards >= loading.FEWEST_STANDARDS
    else:
        ground = Ground.PANEL
        remove = is_large_panel

    # The curves took the part of the loading that is smooth, so it is what they have in common.
    whole = beside_curves + curves.mean(1)
    gap = loading.gap_between_groups(measured_on, beside_curves, biology, study.specimen)
    return Loading(whole - whole.mean(), remove, ground, gap)
