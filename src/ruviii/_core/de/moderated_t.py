"""The moderated t test of Smyth (2004), as limma's `eBayes` makes it.

Each gene's variance is taken as drawn from a scaled inverse χ² prior, which is fitted to all genes.
The test uses the posterior variance, and gains the prior's degrees of freedom. `moderated_t`
streams such a test over a matrix of observations × genes, before and after an adjustment. Sums of
squares, degrees of freedom and results have one value to a gene.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np
import scipy  # its subpackages load on first use, and `stats` is slow to load

from ..._blocks import Block, Job, Matrix, dense_chunks
from .. import linalg
from ..inputs.first_pass import make_first_pass

# As in limma: the trend's spline gains a knot at each of these numbers of genes,
GENES_FOR_A_KNOT = (3, 6, 30)
# and a variance of zero, which has no logarithm, is raised to this share of the median.
LEAST_VARIANCE = 1e-5
# A contrast that has more than this share along a lost direction cannot be estimated.
MOST_ALONG_LOST_AXES = 1e-6


def _natural_spline(x: np.ndarray, known: np.ndarray) -> np.ndarray:
    """Return a basis of natural cubic splines, with knots at quantiles of the `known` values."""
    n_knots = 1 + sum(known.sum() >= least for least in GENES_FOR_A_KNOT)
    n_knots = min(n_knots, len(np.unique(x[known])))
    knots = np.unique(np.quantile(x[known], np.linspace(0, 1, n_knots)))
    if len(knots) < 2:
        return np.ones((len(x), 1))
    spline = scipy.interpolate.CubicSpline(knots, np.eye(len(knots)), bc_type="natural")
    inside = np.clip(x, knots[0], knots[-1])
    return spline(inside) + spline(inside, 1) * (x - inside)[:, None]


def _inverse_trigamma(value: float) -> float:
    def miss(log_x: float) -> float:
        return scipy.special.polygamma(1, np.exp(log_x)) - value

    return float(np.exp(scipy.optimize.brentq(miss, -20, 40, xtol=1e-13)))


def variance_prior(
    squares: np.ndarray, freedom: np.ndarray, mean: np.ndarray | None
) -> tuple[float, np.ndarray | float]:
    """Fit the prior by the moments of the log variances. Return its freedom and its scale.

    Given the genes' means, the scale follows a smooth trend in them.
    """
    free = freedom > 0
    variances = squares[free] / freedom[free]
    half_freedom = freedom[free] / 2
    if len(variances) < 2:
        return 0.0, float(variances.sum())
    variances = np.maximum(variances, LEAST_VARIANCE * (np.median(variances) or 1))
    logs = np.log(variances) - scipy.special.digamma(half_freedom) + np.log(half_freedom)
    if mean is None:
        basis = np.ones((len(squares), 1))
    else:
        basis = _natural_spline(np.nan_to_num(mean), free)
    trend = basis @ np.linalg.lstsq(basis[free], logs, rcond=None)[0]

    scatter = ((logs - trend[free]) ** 2).sum() / (len(logs) - basis.shape[1])
    distinct, n_genes = np.unique(half_freedom, return_counts=True)  # the trigamma is slow
    beyond_sampling = scatter - np.average(scipy.special.polygamma(1, distinct), weights=n_genes)
    if beyond_sampling <= 1e-12:  # the genes have one variance, as far as can be told
        has_trend = basis.shape[1] > 1
        return np.inf, np.exp(trend) if has_trend else float(variances.mean())
    half_prior = _inverse_trigamma(beyond_sampling)
    return 2 * half_prior, np.exp(trend + scipy.special.digamma(half_prior) - np.log(half_prior))


def false_discovery_rates(pvalues: np.ndarray) -> np.ndarray:
    """Return Benjamini and Hochberg's, among the genes that were tested."""
    tested = ~np.isnan(pvalues)
    rates = np.full(len(pvalues), np.nan)
    rates[tested] = scipy.stats.false_discovery_control(pvalues[tested])
    return rates


def moderate(
    effect: np.ndarray, unscaled: np.ndarray, squares: np.ndarray, freedom: np.ndarray
) -> dict[str, np.ndarray]:
    """Test effects whose variance is `unscaled` times their gene's."""
    prior_freedom, prior = variance_prior(squares, freedom, None)
    with np.errstate(invalid="ignore", divide="ignore"):
        posterior = prior
        if np.isfinite(prior_freedom):
            posterior = (prior_freedom * prior + squares) / (prior_freedom + freedom)
        t = effect / np.sqrt(unscaled * posterior)
    total_freedom = np.minimum(freedom + prior_freedom, freedom.sum())
    pvalue = 2 * scipy.special.stdtr(total_freedom, -np.abs(t))
    return {"effect": effect, "t": t, "pvalue": pvalue, "fdr": false_discovery_rates(pvalue)}


def _products_and_squares(
    block: Block,
    basis: np.ndarray,
    used: np.ndarray,
    w: np.ndarray,
    alpha: np.ndarray,
    mean: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Return basis' × values and each gene's sum of squares, first before and then after."""
    products = np.zeros((2, basis.shape[1], len(mean)))
    squares = np.zeros((2, len(mean)))
    for rows, chunk in dense_chunks(block):
        keep = used[rows]
        before = chunk[keep] - mean
        after = before - w[rows][keep] @ alpha
        for side, values in enumerate(map(np.nan_to_num, (before, after))):
            products[side] += basis[rows][keep].T @ values
            squares[side] += np.einsum("ij,ij->j", values, values)
    return products, squares


def _observed_grams(
    block: Block, basis: np.ndarray, used: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    n_columns = basis.shape[1]
    grams = np.zeros((block.shape[1], n_columns**2))
    n_observed = np.zeros(block.shape[1])
    for rows, chunk in dense_chunks(block):
        observed = (~np.isnan(chunk) & used[rows, None]).astype(float)
        outer = basis[rows, :, None] * basis[rows, None, :]
        grams += observed.T @ outer.reshape(-1, n_columns**2)
        n_observed += observed.sum(0)
    return grams.reshape(-1, n_columns, n_columns), n_observed


@dataclass(frozen=True)
class _NormalEquations:
    """Those of every gene, on an orthonormal basis. Without gaps, one Gram matrix serves all."""

    grams: np.ndarray  # genes, or 1, × columns × columns
    n_observed: np.ndarray

    def test(
        self, products: np.ndarray, squares: np.ndarray, contrast: np.ndarray
    ) -> dict[str, np.ndarray]:
        information, axes = np.linalg.eigh(self.grams)
        kept = information > linalg.NEGLIGIBLE_EIGENVALUE
        reciprocals = 1 / np.where(kept, information, np.inf)
        contrast_on_axes = contrast @ axes
        along_lost_axes = (np.abs(contrast_on_axes) * ~kept).max(1)
        estimable = along_lost_axes < MOST_ALONG_LOST_AXES * np.abs(contrast).max()
        products_on_axes = (products.T[:, None] @ axes)[:, 0]

        effect = (contrast_on_axes * reciprocals * products_on_axes).sum(1)
        unscaled = (contrast_on_axes**2 * reciprocals).sum(1)
        freedom = np.broadcast_to(self.n_observed - kept.sum(1), len(squares)).astype(float)
        explained = (reciprocals * products_on_axes**2).sum(1)
        left = np.where(freedom > 0, np.maximum(squares - explained, 0), 0)
        return moderate(np.where(estimable, effect, np.nan), unscaled, left, freedom)


def moderated_t(
    matrix: Matrix, w: np.ndarray, alpha: np.ndarray, basis: np.ndarray, contrast: np.ndarray
) -> list[dict[str, np.ndarray]]:
    """Test a contrast of the coefficients on an orthonormal basis, whose unused rows are 0.

    Each gene is fitted on its observed values. Where those cannot give the contrast, it gets NaN.
    """
    first_pass = make_first_pass(matrix)
    used = basis.any(1)
    kernel = partial(_products_and_squares, alpha=alpha, mean=first_pass.mean)
    jobs = [Job(kernel, (basis, used, w))]
    if not first_pass.complete:
        jobs.append(Job(_observed_grams, (basis, used)))
    results = matrix.run(*jobs, label="Testing")
    products, squares = results[0]
    if first_pass.complete:
        equations = _NormalEquations(np.eye(len(contrast))[None], used.sum(keepdims=True))
    else:
        equations = _NormalEquations(*results[1])
    return [equations.test(*sums, contrast) for sums in zip(products, squares, strict=True)]
