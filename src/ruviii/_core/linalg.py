"""Eigensolvers, and least squares where each problem has its own number of factors.

Both α̂ and the principal components come from the leading eigenvectors of a *Gram matrix*, A'A or
AA', whose *side* is its number of rows. A small one is formed and decomposed exactly. A large one
is known only by its products with a few vectors, and gets a Krylov solver. Eigenvalues come largest
first, shape (k,), and eigenvectors are columns, side × k.
"""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from .._blocks.threads import blas_threads

# A Gram matrix up to this side is decomposed exactly. Beyond it the truncated solver is cheaper.
EXACT_SIDE = 4096
# Up to this side, finding all eigenvectors is quick enough that asking for a few gains nothing.
FULL_SOLVER_SIDE = 500
# Below this side the job is short, and BLAS's threads spend it waiting for each other.
THREADED_SIDE = 1500
# The most products of the Krylov solver. Each reads the data once, and widens the basis it holds.
KRYLOV_PASSES = 14
# Vectors carried beyond the k that are wanted. Convergence then depends on the gap to the
# (k + spare)th eigenvalue, which is wider than that to the next one.
KRYLOV_SPARE = 30
# The same for `leading_axes`, which needs less accuracy.
SKETCH_SPARE = 20
# Forming and decomposing a Gram matrix leaves errors of a multiple of 1e-16 times its largest
# eigenvalue. One below this share of the largest is too near them to divide by.
NEGLIGIBLE_EIGENVALUE = 1e-10
# A vector below this share of another's length is lost when their squares are added: √1e-16.
NEGLIGIBLE_LENGTH = 1e-8
# Added to a unit diagonal, only to keep singular systems finite.
RIDGE = 1e-11
# e^−40 is a weight of nothing. Lower ones lead to denormal numbers, which slow later products.
LOWEST_LOGIT = -40
# A gene whose standard deviation is below this share of its mean differs only by the rounding of
# single precision, and counts as constant.
LEAST_RELATIVE_SD = 1e-6
# Stands in for 0 as a divisor.
TINY = 1e-300


def threads_for(side: int) -> AbstractContextManager[None]:
    """Give the decomposition of a small matrix one thread."""
    return blas_threads(1) if side < THREADED_SIDE else nullcontext()


def top_eigenpairs(gram: np.ndarray, k: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the k largest eigenvalues of a Gram matrix, and their vectors as columns."""
    side = len(gram)
    k = min(k, side)
    values = np.empty(0)
    wants_few = k < side / 4  # for more, the solver of a subset loses its advantage
    with threads_for(side):
        if side > FULL_SOLVER_SIDE and wants_few:
            largest = (side - k, side - 1)
            values, vectors = linalg.eigh(gram, subset_by_index=largest, check_finite=False)
        if len(values) < k:  # LAPACK's subset driver can also come back short on tied eigenvalues
            values, vectors = np.linalg.eigh(gram)
    values = values[::-1][:k]
    vectors = vectors[:, ::-1][:, :k]
    return np.maximum(values, 0), np.ascontiguousarray(vectors)


def wants_exact(side: int, k: int) -> bool:
    """Tell whether a whole Gram matrix costs less than a Krylov basis."""
    return side <= max(EXACT_SIDE, KRYLOV_PASSES * (k + KRYLOV_SPARE))


@dataclass(frozen=True)
class KrylovEigenpairs:
    values: np.ndarray  # (k,)
    vectors: np.ndarray  # side × k
    residuals: np.ndarray  # ‖Gv − λv‖ / λ for each pair


def krylov_eigenpairs(
    times: Callable[[np.ndarray], np.ndarray], side: int, k: int, tolerance: float
) -> KrylovEigenpairs:
    """Find the top eigenpairs of a Gram matrix G known only by its products, with block Lanczos.

    Each product is one pass over the data, and adds vectors to an orthonormal basis B. The
    eigenpairs of the small B'GB then approximate those of G.
    """
    width = k + KRYLOV_SPARE
    full_width = KRYLOV_PASSES * width
    storage = np.empty((side, full_width), order="F")
    projected = np.zeros((full_width, full_width))  # B'GB
    # A fixed start: the solver approximates one exact answer, so it needs no seed from the user.
    newest = np.linalg.qr(np.random.default_rng(0).standard_normal((side, width))).Q
    for start in range(0, full_width, width):
        stop = start + width
        storage[:, start:stop] = newest
        basis = storage[:, :stop]
        image = times(newest)
        overlap = basis.T @ image
        projected[:stop, start:stop] = overlap
        projected[start:stop, :stop] = overlap.T
        values, rotation = top_eigenpairs(projected[:stop, :stop], k)

        # Only the newest vectors are taken out of the basis by G, so they make the whole residual.
        image -= basis @ overlap
        least_value = max(values[0] * NEGLIGIBLE_EIGENVALUE, TINY)
        residuals = np.linalg.norm(image @ rotation[-width:], axis=0)
        residuals /= np.maximum(values, least_value)
        if residuals.max() < tolerance:
            break
        newest = np.linalg.qr(image).Q
        newest = np.linalg.qr(newest - basis @ (basis.T @ newest)).Q  # again, against rounding
    return KrylovEigenpairs(values, basis @ rotation, residuals)


def leading_axes(
    values: np.ndarray, k: int, rng: np.random.Generator, rounds: int = 3
) -> tuple[np.ndarray, np.ndarray]:
    """Approximate the top k of a dense matrix's SVD, by rounds of power iteration.

    Returns the squared singular values, and the right singular vectors as columns.
    """
    width = min(k + SKETCH_SPARE, *values.shape)
    basis = values.T @ rng.standard_normal((len(values), width), values.dtype)
    for _ in range(rounds):
        basis = values.T @ (values @ orthonormal(basis))
    basis = orthonormal(basis)
    scores = (values @ basis).astype(float)
    squares, rotation = top_eigenpairs(scores.T @ scores, k)
    return squares, basis @ rotation


def orthonormal(vectors: np.ndarray, basis: np.ndarray | None = None) -> np.ndarray:
    """Return an orthonormal basis for some columns, or for what they add to a given `basis`."""
    with blas_threads(1):  # a thin QR is slower on several
        if basis is None or not basis.shape[1]:
            return np.linalg.qr(vectors).Q
        for _ in range(2):  # the second round removes what rounding left of the basis
            vectors = np.linalg.qr(vectors - basis @ (basis.T @ vectors)).Q
    return vectors


def signs(rows: np.ndarray) -> np.ndarray:
    """Return the sign that makes the largest entry of each row positive."""
    return np.where(rows.max(1) >= -rows.min(1), 1.0, -1.0)


def leading(ok: np.ndarray) -> int:
    """Count the True values before the first False."""
    return int(np.argmin(np.append(ok, False)))


def solve_leading(grams: np.ndarray, right: np.ndarray, ranks: np.ndarray) -> np.ndarray:
    """Solve a stack of normal equations, each in its first `ranks` unknowns. The rest are 0.

    `grams` is problems × k × k. `right` and the result are problems × k.
    """
    k = right.shape[1]
    lengths = np.sqrt(np.maximum(np.einsum("ikk->ik", grams), 0))  # of the predictors
    used = np.arange(k) < ranks[:, None]
    used &= lengths > NEGLIGIBLE_LENGTH * lengths.max(1, keepdims=True)
    # Scale each system to a unit diagonal. An unknown that is not used gets a weight of 0.
    weights = np.divide(1, lengths, out=np.zeros_like(lengths), where=used)
    systems = grams * weights[:, :, None] * weights[:, None, :] + RIDGE * np.eye(k)
    solutions = np.linalg.solve(systems, (right * weights)[..., None])
    return solutions[..., 0] * weights


def nested_norms(zz: np.ndarray, bb: np.ndarray) -> np.ndarray:
    """Return ‖Z[:, :k] B[:k]‖² for every k, from Z'Z and BB'.

    Each is the sum over the top left k × k corner of their product, entry by entry.
    """
    corner_sums = (zz * bb).cumsum(0).cumsum(1)
    return corner_sums.diagonal().copy()


def softmax(logits: np.ndarray) -> np.ndarray:
    """Turn each row into weights that sum to 1, in place."""
    logits -= logits.max(1, keepdims=True)
    np.maximum(logits, LOWEST_LOGIT, out=logits)
    weights = np.exp(logits, out=logits)
    weights /= weights.sum(1, keepdims=True)
    return weights


def squared_distances(points: np.ndarray, centres: np.ndarray) -> np.ndarray:
    """Return points × centres, as ‖p‖² − 2p·c + ‖c‖².

    It is stored by columns, which makes a minimum or a sum over each short row much quicker.
    """
    out = (-2 * centres) @ points.T
    out += np.einsum("ij,ij->i", points, points)
    out += np.einsum("ij,ij->i", centres, centres)[:, None]
    return out.T


def column_basis(columns: np.ndarray) -> np.ndarray:
    """Return an orthonormal basis of the columns, whatever their units."""
    lengths = np.linalg.norm(columns, axis=0)
    scaled = columns / np.where(lengths > 0, lengths, 1)
    axes, singular_values, _ = np.linalg.svd(scaled, full_matrices=False)
    return axes[:, singular_values > 1e-9]  # less is rounding


def added_basis(given: np.ndarray, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return an orthonormal basis of what `columns` add to `given`, and the map to it."""
    known = column_basis(given)
    lengths = np.linalg.norm(columns, axis=0)
    scales = 1 / np.where(lengths > 0, lengths, np.inf)
    added = (columns - known @ (known.T @ columns)) * scales
    basis, singular_values, axes = np.linalg.svd(added, full_matrices=False)
    is_real = singular_values > 1e-8  # less is rounding
    return basis[:, is_real], scales[:, None] * axes[is_real].T / singular_values[is_real]
