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
FEWEST_GENES_FOR_A_SHIFT = 5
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


def _combined(estimate: Estimate, differences: np.ndarray) -> Estimate:
    """Return the contrasts as a model with the measured factors as covariates would give them.

    `estimate` has the contrasts, and then a loading for each factor. `differences` is contrasts ×
    factors.
    """
    n_contrasts = len(differences)
    combinations = np.hstack([np.eye(n_contrasts), -differences])
    effects = estimate.effects[:n_contrasts] - differences @ estimate.effects[n_contrasts:]
    covariances = combinations @ np.nan_to_num(estimate.covariances) @ combinations.T
    covariances[np.isnan(estimate.errors[:n_contrasts] + effects).T] = np.nan
    return Estimate(effects, covariances, estimate.freedom[:n_contrasts])


def less_factors(
    estimate: Estimate, plain_errors: np.ndarray, genes: np.ndarray, shift: bool, is_broad: bool
) -> Estimate:
    """Take the hidden factors out of each contrast, as the genes that respond least show them."""
    n_contrasts = len(plain_errors)
    loadings = estimate.effects[n_contrasts:].T
    errors = estimate.errors
    differences = np.zeros((n_contrasts, loadings.shape[1]))
    for i in range(n_contrasts):
        is_known = np.isfinite(errors[i] + plain_errors[i] + loadings.sum(1))
        used = genes[is_known[genes]]
        if len(used):
            differences[i] = _differences_in_factors(
                estimate.effects[i, used],
                loadings[used],
                plain_errors[i, used],
                errors[i, used],
                shift,
                is_broad,
            )
    return _combined(estimate, differences)


def less_factors_of_controls(
    estimate: Estimate, n_contrasts: int, controls: np.ndarray
) -> Estimate:
    """Take the hidden factors out as listed controls measure them. A few do so only roughly."""
    loadings = estimate.effects[n_contrasts:].T
    errors = estimate.errors
    controls = controls[np.isfinite(errors[:, controls]).all(0)]
    differences = np.zeros((n_contrasts, loadings.shape[1]))
    doubts = np.zeros((len(loadings), n_contrasts, n_contrasts))
    for i in range(n_contrasts):
        weights = errors[i, controls] ** -2.0
        weighted = loadings[controls].T * weights
        gram = weighted @ loadings[controls]
        # The loadings' own noise would pass for information, and draw the differences towards zero.
        noise = np.tensordot(weights, estimate.covariances[controls, n_contrasts:, n_contrasts:], 1)
        is_clear = np.linalg.eigvalsh(gram - 2 * noise)[0] > 0
        inverse = np.linalg.pinv(gram - noise if is_clear else gram)
        differences[i] = inverse @ weighted @ estimate.effects[i, controls]
        scatter = np.mean(_combined(estimate, differences).errors[i, controls] ** 2 * weights)
        doubts[:, i, i] = scatter * ((loadings @ inverse @ gram) * (loadings @ inverse)).sum(1)
    combined = _combined(estimate, differences)
    return replace(combined, covariances=combined.covariances + doubts)
