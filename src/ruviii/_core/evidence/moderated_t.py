"""The moderated t test of Smyth (2004), and its streamed form for values before and after adjustment."""

from functools import partial

import numpy as np
import scipy  # its subpackages load on first use, and `stats` is slow to load

from ..._blocks import Block, Job, Matrix, dense_chunks
from ..survey import survey


def _sums(
    block: Block,
    basis: np.ndarray,
    used: np.ndarray,
    w: np.ndarray,
    alpha: np.ndarray,
    mean: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    products, squares = np.zeros((2, basis.shape[1], len(mean))), np.zeros((2, len(mean)))
    for rows, chunk in dense_chunks(block):
        keep = used[rows]
        before = chunk[keep] - mean
        for side, values in enumerate((before, before - w[rows][keep] @ alpha)):
            values = np.nan_to_num(values)
            products[side] += basis[rows][keep].T @ values
            squares[side] += np.einsum("ij,ij->j", values, values)
    return products, squares


def _observed_grams(
    block: Block, basis: np.ndarray, used: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    p = basis.shape[1]
    grams, counts = np.zeros((block.shape[1], p * p)), np.zeros(block.shape[1])
    for rows, chunk in dense_chunks(block):
        seen = (~np.isnan(chunk) & used[rows, None]).astype(float)
        grams += seen.T @ (basis[rows, :, None] * basis[rows, None, :]).reshape(-1, p * p)
        counts += seen.sum(0)
    return grams.reshape(-1, p, p), counts


def _natural_spline(x: np.ndarray, known: np.ndarray) -> np.ndarray:
    """Return a basis of natural cubic splines, with knots at the quantiles of the `known` values as in limma-trend."""
    n = known.sum()
    knots = np.unique(
        np.quantile(
            x[known],
            np.linspace(0, 1, min(1 + (n >= 3) + (n >= 6) + (n >= 30), len(np.unique(x[known])))),
        )
    )
    if len(knots) < 2:
        return np.ones((len(x), 1))
    spline, inside = (
        scipy.interpolate.CubicSpline(knots, np.eye(len(knots)), bc_type="natural"),
        np.clip(x, knots[0], knots[-1]),
    )
    return spline(inside) + spline(inside, 1) * (x - inside)[:, None]


def variance_prior(
    rss: np.ndarray, freedom: np.ndarray, mean: np.ndarray | None
) -> tuple[float, np.ndarray | float]:
    """Fit a scaled F distribution by the moments of the log variances. Return its freedom and scale.

    Given the genes' means, the scale follows a smooth trend in them.
    """
    free = freedom > 0
    variances, half = rss[free] / freedom[free], freedom[free] / 2
    if len(variances) < 2:
        return 0.0, float(variances.sum())
    variances = np.maximum(variances, 1e-5 * (np.median(variances) or 1))  # a zero has no logarithm
    logs = np.log(variances) - scipy.special.digamma(half) + np.log(half)
    basis = np.ones((len(rss), 1)) if mean is None else _natural_spline(np.nan_to_num(mean), free)
    trend = basis @ np.linalg.lstsq(basis[free], logs, rcond=None)[0]
    excess = ((logs - trend[free]) ** 2).sum() / (
        len(logs) - basis.shape[1]
    ) - scipy.special.polygamma(1, half).mean()
    if excess <= 1e-12:
        return np.inf, float(variances.mean()) if basis.shape[1] == 1 else np.exp(trend)
    prior = np.exp(
        scipy.optimize.brentq(
            lambda x: scipy.special.polygamma(1, np.exp(x)) - excess, -20, 40, xtol=1e-13
        )
    )
    return 2 * prior, np.exp(trend + scipy.special.digamma(prior) - np.log(prior))


def moderate(
    effect: np.ndarray,
    scale: np.ndarray,
    rss: np.ndarray,
    freedom: np.ndarray,
    mean: np.ndarray | None = None,
) -> dict[str, np.ndarray]:
    """Test effects whose variance is `scale` times their gene's. Both may have a row for each contrast."""
    prior_freedom, prior = variance_prior(rss, freedom, mean)
    with np.errstate(invalid="ignore", divide="ignore"):
        pooled = (
            prior
            if np.isinf(prior_freedom)
            else (prior_freedom * prior + rss) / (prior_freedom + freedom)
        )
        se = np.where(np.isnan(effect), np.nan, np.sqrt(scale * pooled))
        t = effect / se
    pvalue = 2 * scipy.special.stdtr(np.minimum(freedom + prior_freedom, freedom.sum()), -np.abs(t))
    fdr = np.full(pvalue.shape, np.nan)
    for out, row in zip(np.atleast_2d(fdr), np.atleast_2d(pvalue), strict=True):
        out[~np.isnan(row)] = scipy.stats.false_discovery_control(row[~np.isnan(row)])
    return {"effect": effect, "se": se, "t": t, "pvalue": pvalue, "fdr": fdr}


def solve(
    grams: np.ndarray,
    products: np.ndarray,
    squares: np.ndarray,
    counts: np.ndarray,
    contrasts: np.ndarray,
) -> tuple[np.ndarray, ...]:
    """Return the arguments of `moderate`, from each gene's normal equations on an orthonormal basis.

    One Gram matrix may serve all genes. Where a gene's observed values cannot give a contrast, its effect is NaN.
    """
    values, vectors = np.linalg.eigh(grams)
    kept = values > 1e-10
    inverse, along = np.where(kept, 1 / np.where(kept, values, 1), 0)[:, None], contrasts @ vectors
    estimable = (np.abs(along) * ~kept[:, None]).max(2) < 1e-6 * np.abs(contrasts).max(1)
    turned = (
        (products.T @ vectors[0])[:, None] if len(grams) == 1 else products.T[:, None] @ vectors
    )
    effect = np.where(estimable, (along * inverse * turned).sum(2), np.nan)
    freedom = np.broadcast_to(counts - kept.sum(1), len(squares)).astype(float)
    rss = np.where(freedom > 0, np.maximum(squares - (inverse * turned**2).sum((1, 2)), 0), 0)
    return effect.T, np.broadcast_to((along**2 * inverse).sum(2), effect.shape).T, rss, freedom


def moderated_t(
    matrix: Matrix, w: np.ndarray, alpha: np.ndarray, basis: np.ndarray, contrast: np.ndarray
) -> list[dict[str, np.ndarray]]:
    """Test a contrast of the coefficients on an orthonormal basis, whose unused rows are 0.

    Each gene is fitted on its observed values. Where those cannot give the contrast, the result is NaN.
    """
    seen, used = survey(matrix), basis.any(1)
    jobs = [Job(partial(_sums, alpha=alpha, mean=seen.mean), (basis, used, w))]
    jobs += [] if seen.complete else [Job(_observed_grams, (basis, used))]
    (products, squares), *gaps = matrix.run(*jobs, label="Testing")
    grams, counts = gaps[0] if gaps else (np.eye(len(contrast))[None], used.sum())
    results = (
        moderate(*solve(grams, *sums, counts, contrast[None]))
        for sums in zip(products, squares, strict=True)
    )
    return [
        {name: result[name][0] for name in ("effect", "t", "pvalue", "fdr")} for result in results
    ]
