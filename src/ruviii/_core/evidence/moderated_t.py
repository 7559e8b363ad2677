"""The moderated t test of Smyth (2004), for one coefficient, before and after adjustment."""

from functools import partial

import numpy as np
import scipy  # its subpackages load on first use, and `stats` is slow to load

from ..._blocks import Block, Job, Matrix, dense_chunks
from ..survey import survey


def _sums(
    block: Block, basis: np.ndarray, used: np.ndarray, w: np.ndarray, alpha: np.ndarray, mean: np.ndarray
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


def _observed_grams(block: Block, basis: np.ndarray, used: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    p = basis.shape[1]
    grams, counts = np.zeros((block.shape[1], p * p)), np.zeros(block.shape[1])
    for rows, chunk in dense_chunks(block):
        seen = (~np.isnan(chunk) & used[rows, None]).astype(float)
        grams += seen.T @ (basis[rows, :, None] * basis[rows, None, :]).reshape(-1, p * p)
        counts += seen.sum(0)
    return grams.reshape(-1, p, p), counts


def variance_prior(variances: np.ndarray, freedom: np.ndarray) -> tuple[float, float]:
    """Fit a scaled F distribution by the moments of the log variances. Return its freedom and scale."""
    if len(variances) < 2:
        return 0.0, float(variances.sum())
    variances = np.maximum(variances, 1e-5 * (np.median(variances) or 1))  # a zero has no logarithm
    logs = np.log(variances) - scipy.special.digamma(freedom / 2) + np.log(freedom / 2)
    excess = logs.var(ddof=1) - scipy.special.polygamma(1, freedom / 2).mean()
    if excess <= 1e-12:
        return np.inf, float(variances.mean())
    half = np.exp(scipy.optimize.brentq(lambda x: scipy.special.polygamma(1, np.exp(x)) - excess, -20, 40, xtol=1e-13))
    return 2 * half, float(np.exp(logs.mean() + scipy.special.digamma(half) - np.log(half)))


def moderate(effect: np.ndarray, scale: np.ndarray, rss: np.ndarray, freedom: np.ndarray) -> dict[str, np.ndarray]:
    free = freedom > 0
    prior_freedom, prior = variance_prior(rss[free] / freedom[free], freedom[free])
    with np.errstate(invalid="ignore", divide="ignore"):
        pooled = prior if np.isinf(prior_freedom) else (prior_freedom * prior + rss) / (prior_freedom + freedom)
        t = effect / np.sqrt(scale * pooled)
    pvalue = 2 * scipy.stats.t.sf(np.abs(t), np.minimum(freedom + prior_freedom, freedom.sum()))
    fdr, tested = np.full(len(t), np.nan), ~np.isnan(pvalue)
    fdr[tested] = scipy.stats.false_discovery_control(pvalue[tested])
    return {"effect": effect, "t": t, "pvalue": pvalue, "fdr": fdr}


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

    values, vectors = np.linalg.eigh(grams)
    kept = values > 1e-10
    inverse, along = np.where(kept, 1 / np.where(kept, values, 1), 0), contrast @ vectors
    estimable = (np.abs(along) * ~kept).max(1) < 1e-6 * np.abs(contrast).max()
    freedom = np.broadcast_to(counts - kept.sum(1), matrix.shape[1]).astype(float)
    results = []
    for product, square in zip(products, squares, strict=True):
        turned = (product.T[:, None, :] @ vectors)[:, 0]
        effect = np.where(estimable, (along * inverse * turned).sum(1), np.nan)
        rss = np.where(freedom > 0, np.maximum(square - (inverse * turned**2).sum(1), 0), 0)
        results.append(moderate(effect, (along**2 * inverse).sum(1), rss, freedom))
    return results
