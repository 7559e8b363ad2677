"""Each feature's level and smooth trend in each batch.

For one feature, a run is its batch's level + a curve along the run order + its groups' levels +
noise. The curve is a Gaussian process (see `runs`), so its estimate is a ridge regression on the
batch's basis. Its strength, the drift's variance over the noise's, is chosen by marginal likelihood
for each feature and batch. Least squares and a median polish give the start, and a few rounds of
clipping the residuals and fitting again make the fit robust.

Values, masks and curves are runs × features. Strengths are batches × features.
"""

from dataclasses import dataclass

import numpy as np

from ..._blocks import sizes
from ..._blocks.threads import map_on_threads
from .. import groups
from ..linalg import RIDGE, TINY
from .outliers import clipped_residuals
from .runs import FEWEST_RUNS, Batch, Runs

# From no drift to one that swamps the noise. The likelihood is too flat for a finer grid to matter.
STRENGTHS = np.append(0, 3.0 ** np.arange(-4, 6))
# The weight of a feature's other batches in the choice of its strength in this one.
WEIGHT_OF_OTHER_BATCHES = 0.3
# Of clipping and fitting. Each costs as much time as the first, and later ones change little.
ROUNDS = 3
# This slight pull on each batch's level settles a confounded design in favour of the groups.
LEVEL_PENALTY = 1e-7
# Stands in for a curve's prior variance of 0, whose penalty would be infinite.
NO_VARIANCE = 1e-12
# The arrays of a feature's runs that are held at once: values, mask, curves and residuals.
ARRAYS_HELD = 4


@dataclass(frozen=True)
class Drift:
    curves: np.ndarray  # runs × features, with the batches' levels
    smoothed: np.ndarray  # the features that got more than levels


def fit_drift(y: np.ndarray, runs: Runs) -> Drift:
    columns = [groups.indicator(codes).toarray() for codes in runs.groupings]
    if columns:
        # The baseline needs a level too, or batches that hold nothing else would have to take it.
        columns.append(np.ones((len(y), 1)))
    design = np.hstack([np.empty((len(y), 0)), *columns])
    n_groups = design.shape[1]
    n_terms = max(batch.basis.shape[1] for batch in runs.batches) + n_groups
    n_slopes = n_terms * n_groups * len(runs.batches)
    entries_per_feature = max(ARRAYS_HELD * len(y), n_terms**2, n_slopes)
    parts = sizes.spans(y.shape[1], entries_per_feature)

    curves = np.empty(y.shape, y.dtype)
    smoothed = np.empty(y.shape[1], bool)
    tasks = ((y[:, part], runs, design) for part in parts)
    results = map_on_threads(_fit_features, tasks, alone=len(parts) == 1)
    for part, result in zip(parts, results, strict=True):
        curves[:, part] = result.curves
        smoothed[part] = result.smoothed
    return Drift(curves, smoothed)


def _fit_features(y: np.ndarray, runs: Runs, design: np.ndarray) -> Drift:
    y = (y - np.nan_to_num(groups.observed_medians(y))).astype(float)
    observed = (~np.isnan(y)).astype(float)
    curves, group_levels = _median_polish(y, _rough_group_levels(y, observed, runs, design), runs)
    for _ in range(ROUNDS):
        cleaned = curves + clipped_residuals(y - curves - group_levels, runs)
        strengths = _choose_strengths(cleaned, observed, runs)
        curves, group_levels = _solve(cleaned + group_levels, observed, runs, design, strengths)
    # Each feature keeps its mean.
    curves -= (curves * observed).sum(0) / np.maximum(observed.sum(0), 1)
    return Drift(curves, strengths.max(0) > 0)


def _rough_group_levels(
    y: np.ndarray, observed: np.ndarray, runs: Runs, design: np.ndarray
) -> np.ndarray:
    """Return the groups' levels by least squares, beside the batches' levels and no curves.

    A batch's median follows its majority, so from medians alone a minority would pass for outliers.
    """
    if not runs.groupings:
        return np.zeros_like(y)
    no_curves = np.zeros((len(runs.batches), y.shape[1]))
    _, group_levels = _solve(np.nan_to_num(y), observed, runs, design, no_curves)
    return group_levels


def _median_polish(y: np.ndarray, start: np.ndarray, runs: Runs) -> tuple[np.ndarray, np.ndarray]:
    """Return the part of y that is the batches' medians, and the groups', from their `start`."""
    batch_levels = np.zeros_like(y)
    group_levels = start.copy()

    def median_residuals(rows: np.ndarray) -> np.ndarray:
        residuals = y[rows] - batch_levels[rows] - group_levels[rows]
        return np.nan_to_num(groups.observed_medians(residuals))

    n_sweeps = 2 if runs.groupings else 1
    for _ in range(n_sweeps):
        for batch in runs.batches:
            batch_levels[batch.rows] += median_residuals(batch.rows)
        for codes in runs.groupings:
            for rows in groups.members(codes):
                group_levels[rows] += median_residuals(rows)
    return batch_levels, group_levels


def _log_likelihoods(batch: Batch, values: np.ndarray, observed: np.ndarray) -> np.ndarray:
    """Return strengths × features, relative to no drift, with the noise's variance profiled out.

    Gaps are taken to thin the runs evenly, which is near enough to choose by.
    """
    n_observed = observed.sum(0)
    share_observed = np.maximum(n_observed, 1) / len(observed)
    means = (values * observed).sum(0) / np.maximum(n_observed, 1)
    centred = (values - means) * observed
    total = (centred**2).sum(0)
    along_curves = (batch.basis[:, 1:].T @ centred) ** 2 / share_observed
    # With gaps the curves are no longer orthogonal, and could seem to explain more than all.
    along_curves *= total / np.maximum(np.maximum(along_curves.sum(0), total), TINY)

    out = np.zeros((len(STRENGTHS), len(n_observed)))
    for i, strength in enumerate(STRENGTHS):
        signal = strength * batch.variances[:, None] * share_observed
        unexplained = total - (along_curves * signal / (1 + signal)).sum(0)
        out[i] = -0.5 * ((n_observed - 1) * np.log(unexplained + TINY) + np.log1p(signal).sum(0))
    informative = (n_observed >= FEWEST_RUNS) & (total > 0)
    return np.where(informative, out - out[0], 0)


def _choose_strengths(values: np.ndarray, observed: np.ndarray, runs: Runs) -> np.ndarray:
    likelihoods = [
        _log_likelihoods(batch, values[batch.rows], observed[batch.rows]) for batch in runs.batches
    ]
    total = np.sum(likelihoods, axis=0)
    strengths = np.zeros((len(runs.batches), values.shape[1]))
    for i, (batch, likelihood) in enumerate(zip(runs.batches, likelihoods, strict=True)):
        if batch.has_curves:
            best = (likelihood + WEIGHT_OF_OTHER_BATCHES * (total - likelihood)).argmax(0)
            enough = observed[batch.rows].sum(0) >= FEWEST_RUNS
            strengths[i, enough] = STRENGTHS[best[enough]]
    return strengths


def _grams(columns: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return features × columns × columns, from weights that are features × runs."""
    n_runs, n_columns = columns.shape
    products = (columns[:, :, None] * columns[:, None]).reshape(n_runs, -1)
    return (weights @ products).reshape(len(weights), n_columns, n_columns)


def _solve(
    values: np.ndarray, weights: np.ndarray, runs: Runs, design: np.ndarray, strengths: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the curves and the groups' levels, fitted together by penalised least squares.

    Only the groups' levels join the batches. So each batch's coefficients are eliminated first,
    which leaves a small system in the levels (the Schur complement).
    """
    n_features = values.shape[1]
    n_groups = design.shape[1]
    normal = np.zeros((n_features, n_groups, n_groups))
    right = (design.T @ (values * weights)).T
    eliminated = []
    for batch, strength in zip(runs.batches, strengths, strict=True):
        batch_weights = weights[batch.rows].T
        present = np.flatnonzero(design[batch.rows].any(0))
        gram = _grams(np.hstack([batch.basis, design[np.ix_(batch.rows, present)]]), batch_weights)
        m = batch.basis.shape[1]
        curve_penalty = 1 / np.maximum(np.outer(strength, batch.variances), NO_VARIANCE)
        gram[:, 0, 0] += LEVEL_PENALTY
        gram[:, np.arange(1, m), np.arange(1, m)] += curve_penalty

        # Regress the values (column 0) and the groups' indicators (the rest) on the basis.
        projected = (values[batch.rows].T * batch_weights) @ batch.basis
        sides = np.concatenate([projected[..., None], gram[:, :m, m:]], axis=2)
        slopes = np.linalg.solve(gram[:, :m, :m], sides)
        explained = gram[:, m:, :m] @ slopes
        normal[:, present[:, None], present] += gram[:, m:, m:] - explained[..., 1:]
        right[:, present] -= explained[..., 0]
        eliminated.append((present, slopes))

    # The ridge gives 0 to a group in which a feature was never observed.
    levels = np.linalg.solve(normal + RIDGE * np.eye(n_groups), right[..., None])
    curves = np.zeros_like(values)
    for batch, (present, slopes) in zip(runs.batches, eliminated, strict=True):
        coefficients = slopes[..., :1] - slopes[..., 1:] @ levels[:, present]
        curves[batch.rows] = batch.basis @ coefficients[..., 0].T
    return curves, design @ levels[..., 0].T
