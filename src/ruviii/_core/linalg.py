"""Eigensolvers, and least squares where each problem has its own number of factors."""

from collections.abc import Callable
from contextlib import nullcontext

import numpy as np
from scipy import linalg

from .._blocks.threads import blas_threads

# A Gram matrix up to this side is decomposed exactly. Beyond it the truncated solver is cheaper.
EXACT_SIDE = 4096
KRYLOV_PASSES = 14
KRYLOV_SPARE = 30


def top_eigenpairs(gram: np.ndarray, k: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the k largest eigenvalues of a Gram matrix, and their vectors as columns."""
    side = len(gram)
    k = min(k, side)
    values = np.empty(0)
    if side > max(500, 4 * k):
        # scipy has its own BLAS threads, which on a short job only fight numpy's for the cores.
        with blas_threads(1) if side < 1500 else nullcontext():
            values, vectors = linalg.eigh(
                gram, subset_by_index=(side - k, side - 1), check_finite=False
            )
    if len(values) < k:  # LAPACK's subset driver can also come back short on tied eigenvalues
        values, vectors = np.linalg.eigh(gram)
    return np.maximum(values[: -k - 1 : -1], 0), np.ascontiguousarray(vectors[:, : -k - 1 : -1])


def wants_exact(side: int, k: int) -> bool:
    """Tell whether a whole Gram matrix costs less than a Krylov basis."""
    return side <= max(EXACT_SIDE, KRYLOV_PASSES * (k + KRYLOV_SPARE))


def krylov_eigenpairs(
    times: Callable[[np.ndarray], np.ndarray], side: int, k: int, tolerance: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Find the top eigenpairs of a Gram matrix known only by its products, with block Lanczos.

    Each product is one pass over the data. Also returns ‖Gv − λv‖ / λ for each pair.
    """
    width = k + KRYLOV_SPARE
    basis = np.empty((side, KRYLOV_PASSES * width), order="F")
    projected = np.zeros((basis.shape[1], basis.shape[1]))
    # A fixed start: the solver approximates one exact answer, so it needs no seed from the user.
    block = np.linalg.qr(np.random.default_rng(0).standard_normal((side, width)))[0]
    for stop in range(width, basis.shape[1] + 1, width):
        basis[:, stop - width : stop] = block
        known, image = basis[:, :stop], times(block)
        overlap = known.T @ image
        projected[:stop, stop - width : stop], projected[stop - width : stop, :stop] = (
            overlap,
            overlap.T,
        )
        values, vectors = top_eigenpairs(projected[:stop, :stop], k)
        image -= known @ overlap
        scale = np.maximum(values, max(values[0] * 1e-10, np.finfo(float).tiny))
        residuals = np.linalg.norm(image @ vectors[-width:], axis=0) / scale
        if residuals.max() < tolerance:
            break
        block = np.linalg.qr(image)[0]
        block = np.linalg.qr(block - known @ (known.T @ block))[0]
    return values, known @ vectors, residuals


def signs(rows: np.ndarray) -> np.ndarray:
    """Return the sign that makes the largest entry of each row positive."""
    return np.where(rows.max(1) >= -rows.min(1), 1.0, -1.0)


def leading(ok: np.ndarray) -> int:
    """Count the True values before the first False."""
    return int(np.argmin(np.append(ok, False)))


def solve_leading(grams: np.ndarray, right: np.ndarray, ranks: np.ndarray) -> np.ndarray:
    """Solve a stack of normal equations, each in its first `ranks` unknowns. The rest are 0."""
    used = np.arange(right.shape[1]) < ranks[:, None]
    scale = np.sqrt(np.maximum(np.einsum("ikk->ik", grams), 0))
    used &= scale > 1e-8 * scale.max(1, keepdims=True)
    weight = np.divide(1, scale, out=np.zeros_like(scale), where=used)
    # The tiny ridge only keeps singular systems finite.
    system = grams * weight[:, :, None] * weight[:, None, :] + 1e-11 * np.eye(right.shape[1])
    return np.linalg.solve(system, (right * weight)[..., None])[..., 0] * weight


def nested_norms(zz: np.ndarray, bb: np.ndarray) -> np.ndarray:
    """Return ‖Z[:, :k] B[:k]‖² for every k, from Z'Z and BB'."""
    return (zz * bb).cumsum(0).cumsum(1).diagonal().copy()


def leading_axes(
    values: np.ndarray, k: int, rng: np.random.Generator, rounds: int = 3
) -> tuple[np.ndarray, np.ndarray]:
    """Return about the top k squared singular values of a dense matrix, and its right singular vectors as columns."""
    width = min(k + 20, *values.shape)
    basis = values.T @ rng.standard_normal((len(values), width), values.dtype)
    for _ in range(rounds):
        basis = values.T @ (values @ orthonormal(basis, basis[:, :0]))
    basis = orthonormal(basis, basis[:, :0])
    scores = (values @ basis).astype(float)
    squares, turn = top_eigenpairs(scores.T @ scores, k)
    return squares, basis @ turn


def softmax(logits: np.ndarray) -> np.ndarray:
    """Turn each row into weights that sum to 1, in place."""
    logits -= logits.max(1, keepdims=True)
    # The floor keeps denormal numbers, which are slow, out of later products.
    np.exp(np.maximum(logits, -40, out=logits), out=logits)
    logits /= logits.sum(1, keepdims=True)
    return logits


def squared_distances(points: np.ndarray, centres: np.ndarray) -> np.ndarray:
    out = points @ (-2 * centres.T)
    out += np.einsum("ij,ij->i", points, points)[:, None]
    out += np.einsum("ij,ij->i", centres, centres)
    return out


def orthonormal(block: np.ndarray, known: np.ndarray) -> np.ndarray:
    """Return an orthonormal basis for what a block adds to the `known` one."""
    with blas_threads(1):  # a thin QR is slower on several
        for _ in range(2 if known.shape[1] else 1):
            block = np.linalg.qr(block - known @ (known.T @ block))[0]
    return block
