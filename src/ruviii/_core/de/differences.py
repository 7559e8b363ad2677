"""How far unwanted factors differ between the conditions, by the genes that don't respond.

This is RUV-4 (Gagnon-Bartsch, Jacob and Speed 2013). The residuals show how each gene loads on a
factor, but not how far the factor differs between the conditions. In a negative control, the effect
is nothing but that difference times the loading. So a regression of effects on loadings measures
it. An error in the size factors is one more factor, on which every gene loads alike.

`effects` and `errors` have one value to a gene, and `loadings` is genes × factors.
"""

from dataclasses import replace

import numpy as np

from .estimates import Estimate

# The mode of fewer effects than this is no better than the mean that the size factors took.
FEWEST_GENES_FOR_A_SHIFT = 10
# A gene counts as a control with weight exp(−½ (t / width)²). The shift of all genes has a narrow
# kernel, which finds their mode even where a third of them move one way.
SHIFT_WIDTH = 0.7
LOADING_WIDTH = 1.0
# The fit stops when no gene moves by this many standard errors.
SETTLED = 1e-3
MOST_STEPS = 100


def _fit_to_controls(
    effects: np.ndarray, columns: np.ndarray, reach: np.ndarray, errors: np.ndarray
) -> np.ndarray:
    """Regress effects on columns, from zero, through the genes that lie within about `reach`."""
    slopes = np.zeros(columns.shape[1])
    for _ in range(MOST_STEPS):
        left = effects - columns @ slopes
        weighted = columns.T * (np.exp(-0.5 * (left / reach) ** 2) / errors**2)
        step = np.linalg.lstsq(weighted @ columns, weighted @ left, rcond=None)[0]
        slopes += step
        if np.abs(columns @ step / errors).max() < SETTLED:
            break
    return slopes


def common_shift(effects: np.ndarray, errors: np.ndarray) -> float:
    """Return the effect that the unchanged genes share, which is an error of the size factors."""
    known = np.isfinite(effects + errors)
    if known.sum() < FEWEST_GENES_FOR_A_SHIFT:
        return 0.0
    effects = effects[known]
    errors = errors[known]
    start = float(np.median(effects))
    ones = np.ones((len(effects), 1))
    return start + float(_fit_to_controls(effects - start, ones, SHIFT_WIDTH * errors, errors)[0])


def less_shift(estimate: Estimate, errors: np.ndarray, genes: np.ndarray) -> Estimate:
    """Measure each contrast's effects from the mode of these genes."""
    pairs = zip(estimate.effects[:, genes], errors[:, genes], strict=True)
    shifts = np.array([common_shift(effects, own_errors) for effects, own_errors in pairs])
    return replace(estimate, effects=estimate.effects - shifts[:, None])


def _differences_in_factors(
    effects: np.ndarray,
    loadings: np.ndarray,
    plain_errors: np.ndarray,
    errors: np.ndarray,
    shift: bool,
    is_broad: bool,
) -> np.ndarray:
    """Return how far each factor differs between the conditions.

    Whether a gene responds is judged by its `plain_errors`, from the model without the factors.
    A gene with a large loading then still counts as a control, and it is those that measure best.
    """
    differences = np.zeros(loadings.shape[1])
    if is_broad:  # too few genes lie near zero to start from there
        scaled = loadings / errors[:, None]
        differences = np.linalg.lstsq(scaled, effects / errors, rcond=None)[0]
    for _ in range(2):  # the shift and the factors are measured in turn, as each disturbs the other
        left = effects - loadings @ differences
        if shift:
            left -= common_shift(left, plain_errors)
        differences += _fit_to_controls(left, loadings, LOADING_WIDTH * plain_errors, errors)
    return differences


def less_factors(
    estimate: Estimate, plain_errors: np.ndarray, genes: np.ndarray, shift: bool, is_broad: bool
) -> Estimate:
    """Take the hidden factors out of each contrast, as measured through these genes.

    `estimate` has the contrasts, and then a loading for each factor. The result has the contrasts
    alone, as a model with the measured factors as covariates would give them, errors included.
    """
    n_contrasts = len(plain_errors)
    loadings = estimate.effects[n_contrasts:].T
    errors = estimate.errors
    combinations = np.eye(n_contrasts, len(estimate.effects))
    for i in range(n_contrasts):
        is_known = np.isfinite(errors[i] + plain_errors[i] + loadings.sum(1))
        used = genes[is_known[genes]]
        if len(used):
            combinations[i, n_contrasts:] = -_differences_in_factors(
                estimate.effects[i, used],
                loadings[used],
                plain_errors[i, used],
                errors[i, used],
                shift,
                is_broad,
            )
    effects = estimate.effects[:n_contrasts] + combinations[:, n_contrasts:] @ loadings.T
    covariances = combinations @ np.nan_to_num(estimate.covariances) @ combinations.T
    covariances[np.isnan(errors[:n_contrasts] + effects).T] = np.nan
    return Estimate(effects, covariances, estimate.freedom[:n_contrasts])
