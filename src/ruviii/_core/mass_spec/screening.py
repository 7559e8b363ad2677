"""Which runs and features may take part in a correction.

A run that is far weaker than its batch is a blank or a failed injection, and mostly noise. A
feature that is empty or constant says nothing. Values are runs × features.
"""

import numpy as np

from .. import groups

# In log2. Pipetting and dilution seldom make a sample eight times weaker, and blanks are weaker.
WEAK_LEVEL = 3.0
# It must also be this many times the scatter of a run's features about its level.
WEAK_SCATTERS = 3
# A run is weak too if it has under this share of the features that its batch's runs have.
WEAK_COVERAGE = 0.25
# The run to compare with is this far up in its batch, so a wash after every sample is still found.
SOUND_QUANTILE = 0.75
# The features that the loading and the choice are measured on. More would only cost time.
PANEL_SIZE = 1000


def varying_features(y: np.ndarray) -> np.ndarray:
    """Flag the features that have at least two different values."""
    return np.fmax.reduce(y, axis=0) > np.fmin.reduce(y, axis=0)


def choose_panel(y: np.ndarray, standards: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Flag the most completely observed features, among the standards and among the others."""
    order = np.lexsort((rng.random(y.shape[1]), np.isnan(y).sum(0)))
    panel = np.zeros(y.shape[1], bool)
    for kind in (standards, ~standards):
        panel[order[kind[order]][:PANEL_SIZE]] = True
    return panel


def median_levels(y: np.ndarray, centres: np.ndarray) -> np.ndarray:
    """Return each run's median distance from the features' centres, or NaN if it is empty."""
    return groups.observed_medians((y - centres).T)


def weak_runs(y: np.ndarray, batch: np.ndarray, qc: np.ndarray) -> np.ndarray:
    """Flag the runs that are far weaker than the samples of their batch, or nearly empty."""
    weak = np.zeros(len(y), bool)
    for members in groups.members(batch):
        n_observed = (~np.isnan(y[members])).sum(1)
        sound_count = n_observed[_sound_run(n_observed, qc[members])]
        weak[members] = n_observed < max(WEAK_COVERAGE * sound_count, 1)
        rows = members[~weak[members]]
        if len(rows):
            weak[rows] = _are_faint(y[rows], qc[rows])
    return weak


def _sound_run(strengths: np.ndarray, qc: np.ndarray) -> int:
    """Return the run to compare with. A pool may be far stronger than any sample, so it is none."""
    order = np.argsort(strengths)
    if not qc.all():
        order = order[~qc[order]]
    return order[int(np.ceil(SOUND_QUANTILE * (len(order) - 1)))]


def _are_faint(y: np.ndarray, qc: np.ndarray) -> np.ndarray:
    centres = groups.observed_medians(y)
    levels = median_levels(y, centres)
    sound_run = _sound_run(levels, qc)
    scatter = np.nanmedian(np.abs(y[sound_run] - centres - levels[sound_run]))
    return levels < levels[sound_run] - max(WEAK_LEVEL, WEAK_SCATTERS * scatter)
