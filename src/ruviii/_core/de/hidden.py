"""Hidden factors, learned from the residuals and measured through genes that don't respond.

This is RUV-4 (Gagnon-Bartsch, Jacob and Speed 2013), with the controls found from the data. The
residuals show how each gene loads on a factor, but not how far the factor differs between the
conditions. In a negative control, the effect is nothing but that difference times the loading. So
a regression of effects on loadings measures it. An error in the size factors is one more factor,
on which every gene loads alike.

`residuals` is rows × genes. `effects` and `errors` have one value to a gene, and `loadings` is
genes × factors.
"""

from dataclasses import dataclass, replace

import numpy as np
import scipy  # its subpackages load on first use

from .. import linalg
from .regression import Regression
from .table import FEWEST_GENES, LEARNING_GENES

# The mode of fewer effects than this is no better than the mean that the size factors took.
FEWEST_GENES_FOR_A_SHIFT = 10
# How far above the edge of pure noise an eigenvalue must lie, in Tracy-Widom units. Noise passes
# this in under one study in a thousand.
TRACY_WIDOM_MARGIN = 3.3
# Weights are never exact, which spreads the eigenvalues of noise by about this much more.
WEIGHTING_MARGIN = 1.03
# A gene counts as a control with weight exp(−½ (t / width)²). The shift of all genes has a narrow
# kernel, which finds their mode even where a third of them move one way.
SHIFT_WIDTH = 0.7
LOADING_WIDTH = 1.0
# The fit stops when no gene moves by this many standard errors.
SETTLED = 1e-3
MOST_STEPS = 100
# The worst one in a hundred of this many directions is known to about a tenth.
N_DIRECTIONS = 500
HIGH_QUANTILE = 0.99
# A factor follows the conditions if chance would part them so far less often than this.
SELDOM = 0.002


@dataclass(frozen=True)
class SharedFactors:
    """The directions in which the genes' residuals vary together."""

    scores: np.ndarray  # rows × factors, orthonormal
    squares: np.ndarray  # the sums of squares of the leading directions, factors or not
    total: float  # the sum of squares of all directions
    any_stood_out: bool = False  # among all genes, even if the controls then show none

    @property
    def count(self) -> int:
        return self.scores.shape[1]


def _edge_of_noise(freedom: int, n_genes: int) -> float:
    """Return the largest eigenvalue that independent genes give, over their mean eigenvalue.

    It is what permuting each gene's residuals would show, in closed form (Johnstone 2001).
    """
    root_sum = np.sqrt(freedom) + np.sqrt(n_genes)
    spread = root_sum * (freedom**-0.5 + n_genes**-0.5) ** (1 / 3)
    return WEIGHTING_MARGIN * (root_sum**2 + TRACY_WIDOM_MARGIN * spread) / n_genes


def shared_factors(residuals: np.ndarray, freedom: int, most: int) -> SharedFactors:
    """Find up to `most` factors that stand out from noise, in standardised residuals."""
    n_rows, n_genes = residuals.shape
    most = min(most, freedom - 1, n_genes - 1)
    if most < 1:
        return SharedFactors(np.empty((n_rows, 0)), np.empty(0), 0.0)
    if n_rows <= n_genes:
        squares, scores = linalg.top_eigenpairs(residuals @ residuals.T, most)
    else:
        squares, loadings = linalg.top_eigenpairs(residuals.T @ residuals, most)
        scores = np.linalg.qr(residuals @ loadings)[0]

    total = float(np.einsum("ij,ij->", residuals, residuals))
    left = total
    count = 0
    for square in squares:
        mean_square = left / (freedom - count)
        if square <= max(mean_square * _edge_of_noise(freedom - count, n_genes), 1e-9 * total):
            break
        left -= square
        count += 1
    return SharedFactors(scores[:, :count], squares, total, any_stood_out=count > 0)


def shown_by_controls(shared: SharedFactors, residuals: np.ndarray, freedom: int) -> SharedFactors:
    """Keep the factors that also stand out in the `residuals` of the genes that don't respond.

    Specimens that respond more and less strongly make a factor too, which is the effect itself.
    It lies in the responding genes alone, and removing it would remove the effect.
    """
    of_controls = shared_factors(residuals, freedom, len(shared.squares))
    of_controls = replace(of_controls, any_stood_out=shared.any_stood_out)
    if not (shared.count and of_controls.count):
        return replace(of_controls, scores=shared.scores[:, :0])
    along_factors = shared.scores.T @ residuals
    squares, turn = linalg.top_eigenpairs(along_factors @ along_factors.T, shared.count)
    noise = (of_controls.total - squares.sum()) / (freedom - shared.count)
    # The directions come from all genes, so the controls only have to confirm them.
    n_shown = linalg.leading(squares > noise * _edge_of_noise(shared.count, residuals.shape[1]))
    return replace(of_controls, scores=shared.scores @ turn[:, : min(n_shown, of_controls.count)])


@dataclass(frozen=True)
class Excess:
    """Variance that shared factors add to a contrast by chance, as a share of what is modelled."""

    usual: float
    largest: float  # in all but one study of a hundred


def excess_by_chance(shared: SharedFactors, freedom: int, n_removed: int) -> Excess:
    """Return how much variance the shared factors can add to a contrast of no effect.

    Such a contrast is one more direction among the residuals. So random directions of the
    residuals are held out in turn, and `n_removed` factors are learned from the rest and taken out
    of them. Only the sizes of the factors are needed for that.
    """
    n_removed = min(n_removed, freedom - 2)
    n_leading = len(shared.squares)
    n_small = freedom - n_leading
    # The small directions are taken as equal, so that one axis can stand for all of them.
    squares = np.append(shared.squares, (shared.total - shared.squares.sum()) / n_small)
    rng = np.random.default_rng(0)  # there is one exact answer to approach
    shares = rng.chisquare(np.append(np.ones(n_leading), n_small), (N_DIRECTIONS, n_leading + 1))
    directions = np.sqrt(shares / shares.sum(1, keepdims=True))

    held_out = directions**2 @ squares
    left = shared.total - held_out
    if n_removed > 0:
        projections = np.eye(len(squares)) - directions[:, :, None] * directions[:, None]
        learned, axes = np.linalg.eigh((projections * squares) @ projections)
        learned = learned[:, -n_removed:]
        overlaps = np.einsum("di,dik->dk", directions * squares, axes[:, :, -n_removed:])
        held_out -= (overlaps**2 / learned).sum(1)
        left -= learned.sum(1)
    mean_left = np.maximum(left, 1e-9 * shared.total) / (freedom - 1 - max(n_removed, 0))
    usual, largest = np.quantile(np.maximum(held_out / mean_left - 1, 0), [0.5, HIGH_QUANTILE])
    return Excess(float(usual), float(largest))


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


def _common_shift(effects: np.ndarray, errors: np.ndarray) -> float:
    """Return the effect that the unchanged genes share, which is an error of the size factors."""
    start = float(np.median(effects))
    ones = np.ones((len(effects), 1))
    return start + float(_fit_to_controls(effects - start, ones, SHIFT_WIDTH * errors, errors)[0])


def _differences_in_factors(
    effects: np.ndarray,
    loadings: np.ndarray,
    plain_errors: np.ndarray,
    errors: np.ndarray,
    shift: bool,
) -> np.ndarray:
    """Return how far each factor differs between the conditions.

    Whether a gene responds is judged by its `plain_errors`, from the model without the factors.
    A gene with a large loading then still counts as a control, and it is those that measure best.
    """
    differences = np.zeros(loadings.shape[1])
    for _ in range(2):  # the shift and the factors are measured in turn, as each disturbs the other
        left = effects - loadings @ differences
        if shift:
            left -= _common_shift(left, plain_errors)
        differences += _fit_to_controls(left, loadings, LOADING_WIDTH * plain_errors, errors)
    return differences


def _usable_genes(fit: Regression, contrast: int, errors: np.ndarray) -> np.ndarray:
    """Return a sample of the genes that have this contrast, an error and all their loadings."""
    known = np.isfinite(fit.effects[contrast] + errors)
    genes = np.flatnonzero(known)
    return genes[:: len(genes) // LEARNING_GENES + 1]


def follow_a_contrast(fit: Regression, variances: np.ndarray, n_contrasts: int) -> bool:
    """Tell whether the factors differ between the conditions by more than chance.

    `fit` has the contrasts, and then a loading for each factor. Here every gene has its say, since
    the genes that respond are the ones in question.
    """
    loadings = fit.effects[n_contrasts:].T
    n_factors = loadings.shape[1]
    for i in range(n_contrasts if n_factors else 0):
        errors = np.sqrt(fit.unscaled[:, i, i] * variances)
        genes = _usable_genes(fit, i, errors + loadings.sum(1))
        if len(genes) < FEWEST_GENES:
            continue
        columns = np.column_stack([loadings[genes], np.ones(len(genes))]) / errors[genes, None]
        slopes = np.linalg.lstsq(columns, fit.effects[i, genes] / errors[genes], rcond=None)[0]
        added = fit.unscaled[genes, n_contrasts:, n_contrasts:] @ slopes[:-1] @ slopes[:-1]
        separation = np.median(added / fit.unscaled[genes, i, i])
        # Hotelling's test of the factors between the conditions.
        freedom = np.median(fit.freedom[genes]) + 1
        chance = scipy.special.fdtrc(n_factors, freedom, separation * freedom / n_factors)
        if chance * n_contrasts < SELDOM:
            return True
    return False


def take_out(
    fit: Regression, variances: np.ndarray, plain_errors: np.ndarray, shift: bool
) -> Regression:
    """Take the hidden factors out of each contrast, and with `shift` what all genes share.

    `fit` has the contrasts, and then a loading for each factor. The result has the contrasts alone,
    as a model with the measured factors as covariates would give them, standard errors included.
    """
    n_contrasts = len(plain_errors)
    loadings = fit.effects[n_contrasts:].T
    effects = fit.effects[:n_contrasts].copy()
    combinations = np.eye(n_contrasts, len(fit.effects))
    for i in range(n_contrasts):
        errors = np.sqrt(fit.unscaled[:, i, i] * variances)
        genes = _usable_genes(fit, i, errors + plain_errors[i] + loadings.sum(1))
        if len(genes) < FEWEST_GENES_FOR_A_SHIFT:
            continue
        if loadings.shape[1]:
            differences = _differences_in_factors(
                effects[i, genes], loadings[genes], plain_errors[i, genes], errors[genes], shift
            )
            effects[i] -= np.nan_to_num(loadings) @ differences
            combinations[i, n_contrasts:] = -differences
        if shift:
            effects[i] -= _common_shift(effects[i, genes], plain_errors[i, genes])
    unscaled = combinations @ np.nan_to_num(fit.unscaled) @ combinations.T
    unscaled[np.isnan(effects).T] = np.nan
    return replace(fit, effects=effects, unscaled=unscaled)
