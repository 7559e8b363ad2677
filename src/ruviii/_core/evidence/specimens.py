"""A test of specimens' unadjusted values, with known covariates and the unwanted factors in the model."""

from dataclasses import dataclass

import numpy as np
import scipy  # its subpackages load on first use

from ..._blocks import sizes
from .. import linalg
from .moderated_t import moderate, solve

SPECIMENS_TO_A_FACTOR = 4
# Controls that respond at this false discovery rate stop measuring Ŵ, as long as this share of them remains.
LEAK_FDR, FEWEST_CONTROLS, ROUNDS = 0.05, 0.25, 4


@dataclass(frozen=True)
class Factors:
    """A fit, averaged to the specimens."""

    w: np.ndarray
    alpha: np.ndarray
    mean: np.ndarray
    controls: np.ndarray
    as_fitted: bool  # whether `w` was measured through these controls


def column_basis(columns: np.ndarray) -> np.ndarray:
    """Return an orthonormal basis of the columns."""
    u, s, _ = np.linalg.svd(
        columns / np.maximum(np.linalg.norm(columns, axis=0), 1e-300), full_matrices=False
    )
    return u[:, s > 1e-9]


def rank(*columns: np.ndarray) -> int:
    return column_basis(np.hstack(columns)).shape[1]


def _fit(
    y: np.ndarray, others: np.ndarray, factor: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, ...]:
    root = np.sqrt(weights)[:, None]
    known = column_basis(others * root)
    added, triangle = np.linalg.qr(factor * root - known @ (known.T @ (factor * root)))
    basis = np.hstack([known, added])
    contrasts = np.hstack([np.zeros((len(triangle), known.shape[1])), np.linalg.inv(triangle)])
    parts, p = [], basis.shape[1]
    gappy = np.isnan(y).any()
    for genes in sizes.spans(y.shape[1], len(y) * (p if gappy else 1)):
        seen, values = ~np.isnan(y[:, genes]), np.nan_to_num(y[:, genes]) * root
        grams = np.eye(p)[None] if seen.all() else (basis.T * seen.T[:, None]) @ basis
        parts.append(
            solve(
                grams,
                basis.T @ values,
                np.einsum("ij,ij->j", values, values),
                seen.sum(0),
                contrasts,
            )
        )
    return tuple(np.concatenate(each, axis=-1) for each in zip(*parts, strict=True))


def weights_by_size(y: np.ndarray, design: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Return n / (n + n₀), the precision of a mean of n cells. n₀ maximises the restricted likelihood of all genes."""
    y = y[:, ~np.isnan(y).any(0)]
    y, basis, best = y[:, :: y.shape[1] // 2000 + 1], column_basis(design), []
    if (counts == counts[0]).all() or not y.size:
        return counts / counts.mean()
    # n₀ is at least the median count, so that a specimen with few cells never counts as fully as one with many.
    tries = [counts / (counts + n) for n in np.median(counts) * 4.0 ** np.arange(-1, 5)]
    for weights in tries:
        q, r = np.linalg.qr(basis * np.sqrt(weights)[:, None])
        values = y * np.sqrt(weights)[:, None]
        rss = ((values - q @ (q.T @ values)) ** 2).sum(0)
        cost = (len(y) - basis.shape[1]) * np.log(rss + 1e-12).mean() + 2 * np.log(
            np.abs(r.diagonal())
        ).sum()
        best.append(cost - np.log(weights).sum())
    return tries[int(np.argmin(best))]


def _measure(y: np.ndarray, factors: Factors, controls: np.ndarray) -> np.ndarray:
    """Return Ŵ through some of the controls. A missing value counts as what the fit expects."""
    alpha = factors.alpha[:, controls]
    left = np.nan_to_num(y[:, controls] - factors.mean[controls] - factors.w @ alpha)
    return factors.w + left @ np.linalg.pinv(alpha)


def relearned(y: np.ndarray, design: np.ndarray, controls: np.ndarray) -> Factors:
    """Learn α̂ from all that the design leaves unexplained.

    A fit that took the factor's levels as replicates kept just the directions that are largest within them.
    Those flatter the error. Keeping all leaves the choice to `_leading`, which doesn't know the levels.
    """
    mean, basis = np.nansum(y, axis=0) / np.maximum((~np.isnan(y)).sum(0), 1), column_basis(design)
    centred = np.nan_to_num(y - mean)
    left = centred - basis @ (basis.T @ centred)
    squares, u = linalg.top_eigenpairs(
        left @ left.T, max(1, min(len(y) - basis.shape[1], controls.sum() // 10))
    )
    alpha = u[:, squares > 1e-10 * squares[0]].T @ left
    return Factors(np.zeros((len(y), len(alpha))), alpha, mean, controls, False)


def _leading(w: np.ndarray, alpha: np.ndarray, others: np.ndarray, most: int) -> np.ndarray:
    """Return the directions in which Ŵα̂ varies most, beyond what the known covariates explain."""
    known, size = column_basis(others), w @ np.linalg.qr(alpha.T).R.T
    u, s, _ = np.linalg.svd(size - known @ (known.T @ size), full_matrices=False)
    return u[:, : min(most, linalg.leading(s > 1e-6 * np.linalg.norm(size)))]


def _responding(pvalues: np.ndarray) -> np.ndarray:
    least = np.minimum(np.nan_to_num(pvalues, nan=1).min(0) * len(pvalues), 1)
    return (scipy.stats.false_discovery_control(least) < LEAK_FDR) & (
        least < np.quantile(least, 1 - FEWEST_CONTROLS)
    )


def compare(
    y: np.ndarray,
    others: np.ndarray,
    factor: np.ndarray,
    weights: np.ndarray,
    factors: Factors | None,
    n_specimens: int,
) -> tuple[dict[str, np.ndarray], int]:
    """Test each column of `factor`. Return contrasts × genes of each statistic, and the number of factors used."""
    seen = ~np.isnan(y)
    mean = np.nansum(y, axis=0) / np.where(seen.any(0), seen.sum(0), np.nan)
    # A gene that was never detected says nothing, and thousands of them would distort the prior.
    tested = np.nan_to_num(y).any(0)
    centred = y[:, tested] - mean[tested]

    def test(w: np.ndarray) -> dict[str, np.ndarray]:
        effect, scale, rss, left = _fit(centred, np.hstack([others, w]), factor, weights)
        found = moderate(effect, scale, rss, left, mean[tested])
        whole = {name: np.full((factor.shape[1], len(mean)), np.nan) for name in found}
        for name, values in found.items():
            whole[name][:, tested] = values
        return {"mean": np.broadcast_to(mean, (factor.shape[1], len(mean))), **whole}

    freedom = len(y) - rank(others, factor)
    most = min(n_specimens // SPECIMENS_TO_A_FACTOR, freedom // 2)
    if factors is None or not (most and len(factors.alpha) and factors.controls.any()):
        return test(others[:, :0]), 0
    # A Ŵ that is full of a strong effect hides it, so the first look at the controls is taken without one.
    result, controls, used = test(others[:, :0]), np.empty(0, bool), others[:, :0]
    for _ in range(ROUNDS):
        remaining = factors.controls.copy()
        remaining[factors.controls] = ~_responding(result["pvalue"][:, factors.controls])
        if remaining.sum() < 2 * len(factors.alpha):
            remaining = controls if len(controls) else factors.controls
        if np.array_equal(remaining, controls):
            break
        controls, whole = (
            remaining,
            factors.as_fitted and np.array_equal(remaining, factors.controls),
        )
        used = _leading(
            factors.w if whole else _measure(y, factors, controls), factors.alpha, others, most
        )
        while rank(others, used, factor) < rank(others, used) + factor.shape[1]:
            used = used[:, :-1]
        result = test(used)
    return result, used.shape[1]
