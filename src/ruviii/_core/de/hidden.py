"""Hidden factors: the directions in which the genes' residuals vary together.

`residuals` is rows × genes, each over its gene's standard deviation.
"""

from dataclasses import dataclass, replace

import numpy as np

from .. import linalg

# How far above the edge of pure noise an eigenvalue must lie, in Tracy-Widom units. Noise passes
# this in under one study in a thousand.
TRACY_WIDOM_MARGIN = 3.3
# Weights are never exact, which spreads the eigenvalues of noise by about this much more.
WEIGHTING_MARGIN = 1.03
# A factor with less than this share of the variance that is left adds little power. In large
# studies such factors are many, and took most of a narrow real effect with them.
LEAST_SHARE = 0.04
# The median over this many directions is known to about a tenth.
N_DIRECTIONS = 500


@dataclass(frozen=True)
class SharedFactors:
    """The directions in which the genes' residuals vary together."""

    scores: np.ndarray  # rows × factors, orthonormal
    squares: np.ndarray  # the sums of squares of the leading directions, factors or not
    total: float  # the sum of squares of all directions

    @property
    def count(self) -> int:
        return self.scores.shape[1]


def edge_of_noise(freedom: int, n_genes: int) -> float:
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
        if square <= max(mean_square * edge_of_noise(freedom - count, n_genes), 1e-9 * total):
            break
        left -= square
        count += 1
    return SharedFactors(scores[:, :count], squares, total)


def n_substantial(shared: SharedFactors) -> int:
    """Count the leading factors that hold enough of the variance to be worth taking out."""
    left = shared.total - np.cumsum(shared.squares) + shared.squares
    return linalg.leading(shared.squares >= LEAST_SHARE * left)


def shown_by_controls(
    shared: SharedFactors, residuals: np.ndarray, freedom: int, are_listed: bool = False
) -> SharedFactors:
    """Keep the factors that also stand out in the `residuals` of the genes that don't respond.

    Specimens that respond more and less strongly make a factor too, which is the effect itself.
    It lies in the responding genes alone, and removing it would remove the effect.
    """
    of_controls = shared_factors(residuals, freedom, len(shared.squares))
    if not (shared.count and of_controls.total):
        return replace(of_controls, scores=shared.scores[:, :0])
    along_factors = shared.scores.T @ residuals
    squares, turn = linalg.top_eigenpairs(along_factors @ along_factors.T, shared.count)
    noise = (of_controls.total - squares.sum()) / (freedom - shared.count)
    # The directions come from all genes, so the controls only have to confirm them.
    n_shown = linalg.leading(squares > noise * edge_of_noise(shared.count, residuals.shape[1]))
    if not are_listed:  # so many genes must also show the factors unaided
        n_shown = min(n_shown, of_controls.count)
    return replace(shared if are_listed else of_controls, scores=shared.scores @ turn[:, :n_shown])


def usual_excess(shared: SharedFactors, freedom: int, n_removed: int) -> float:
    """Return the variance that is usually left of the factors in a contrast of no effect.

    It is a share of the variance that the model expects.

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
    return float(max(np.median(held_out / mean_left) - 1, 0))


def own_shares(scores: np.ndarray, residuals: np.ndarray) -> np.ndarray:
    """Return how far the factors follow each gene because they were learned from it."""
    return (np.linalg.qr(residuals.T @ scores)[0] ** 2).sum(1)
