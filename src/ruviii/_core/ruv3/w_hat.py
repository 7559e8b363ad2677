"""From α̂ to the paper's Ŵ = P_1⊥Y_c α̂_c' (α̂_c α̂_c')⁻¹, at every k at once.

Each observation's row of Ŵ (observations × k) is the regression of its centred controls, a row of
P_1⊥Y_c (observations × controls), on the controls' columns of α̂ (k × genes).

Take the QR decomposition α̂_c' = QT, where Q is controls × k and T is a k × k upper triangle. Let
Z = P_1⊥Y_c Q and B = T'⁻¹α̂. Since T is a triangle, leaving out the last factors changes none of
the earlier columns of Z or rows of B. So at any smaller k,

    Ŵ = Z[:, :k] T[:k, :k]'⁻¹    and    Ŵα̂ = Z[:, :k] B[:k].
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from ..._blocks import Block, Job, Matrix, dense_chunks, sizes
from ..._blocks.jobs import drain
from ..._blocks.sources import LessLowRank
from ..._blocks.threads import blas_threads
from ..._messages import warn
from .. import linalg
from ..groups import index_or_all


class ControlBasis(NamedTuple):
    q: np.ndarray  # controls × k
    t: np.ndarray  # k × k


def control_basis(alpha: np.ndarray, controls: np.ndarray) -> ControlBasis:
    """Return Q and T, for as many leading factors as the controls can tell apart."""
    with blas_threads(1):  # a thin QR is slower on several
        q, t = np.linalg.qr(alpha[:, controls].T)
    whole_lengths = np.sqrt(np.einsum("ij,ij->i", alpha, alpha))[: len(t)]
    new_in_controls = np.abs(t.diagonal())  # the length that each factor adds to the earlier ones
    rank = linalg.leading(new_in_controls > linalg.NEGLIGIBLE_LENGTH * whole_lengths)
    return ControlBasis(q[:, :rank], t[:rank, :rank])


class Projection(NamedTuple):
    z: np.ndarray  # observations × the leading columns of Z
    zz: np.ndarray  # Z'Z, over all columns


def _z_block(
    block: Block, columns: np.ndarray | None, mean: np.ndarray, q: np.ndarray, n_kept: int
) -> tuple[list[np.ndarray], np.ndarray]:
    ones = np.ones((block.shape[0], 1))
    centred_controls = LessLowRank(block, columns, ones, mean[None])
    z = centred_controls.times(q)
    return [z[:, :n_kept].copy()], z.T @ z


def project_controls(
    matrix: Matrix, controls: np.ndarray, mean: np.ndarray, q: np.ndarray, n_kept: int
) -> Projection:
    """Return the first `n_kept` columns of Z, and all of Z'Z, in one pass."""
    columns = index_or_all(controls)
    kernel = partial(_z_block, columns=columns, mean=mean[controls], q=q, n_kept=n_kept)
    z_parts, zz = matrix.run_one(Job(kernel), "Estimating W")
    return Projection(drain(z_parts), zz)


def w_from_z(z: np.ndarray, t: np.ndarray, k: int, overwrite: bool = False) -> np.ndarray:
    """Return Ŵ. For an atlas it is the largest array held, so it may take the place of Z."""
    in_place = overwrite and z.shape[1] == k
    w = z if in_place else np.empty((len(z), k))
    t_inverse = np.linalg.inv(t[:k, :k])
    for rows in sizes.spans(len(z), k):
        w[rows] = z[rows, :k] @ t_inverse.T
    return w


def w_at_smaller_k(w: np.ndarray, t: np.ndarray, k: int) -> np.ndarray:
    """Return the Ŵ that a fit with fewer factors would have given."""
    z = w @ t.T
    return w_from_z(z, t, k)


def k_profile(zz: np.ndarray, t: np.ndarray, alpha: np.ndarray) -> np.ndarray:
    """Return ‖Ŵα̂‖²_F for every k. The paper's k̂ maximises it."""
    t_inverse = np.linalg.inv(t)
    bb = t_inverse.T @ (alpha @ alpha.T) @ t_inverse
    return linalg.nested_norms(zz, bb)


class GappyW(NamedTuple):
    w: np.ndarray  # observations × k
    row_ranks: np.ndarray  # the number of factors that each observation's controls support


def _supported_ranks(n_observed: np.ndarray, n_controls: int, k: int) -> np.ndarray:
    """Give a factor two observed controls, or as many as in a complete row, if that is fewer."""
    at_two_each = (n_observed + 1) // 2
    in_proportion = k * n_observed // n_controls
    return np.minimum(k, np.maximum(at_two_each, in_proportion))


def _observed_grams(observed: np.ndarray, q: np.ndarray) -> np.ndarray:
    """Return rows × k × k: each row's Q'Q, over the controls that it has."""
    n_controls, k = q.shape
    first, second = np.triu_indices(k)
    triangles = np.zeros((len(observed), len(first)))
    for controls in sizes.spans(n_controls, len(first), sizes.CACHE_ENTRIES):
        products = q[controls][:, first] * q[controls][:, second]
        triangles += observed[:, controls].astype(float) @ products
    grams = np.empty((len(observed), k, k))
    grams[:, first, second] = triangles
    grams[:, second, first] = triangles
    return grams


def _gappy_w_block(
    block: Block, columns: np.ndarray | None, mean: np.ndarray, q: np.ndarray, t: np.ndarray
) -> tuple[list[np.ndarray], list[np.ndarray]]:
    n_controls, k = q.shape
    z = np.empty((block.shape[0], k))
    ranks = np.full(block.shape[0], k)
    # Each row with gaps gets its own k × k equations, which may be larger than the row.
    entries = max(sizes.CHUNK_ENTRIES * n_controls // (n_controls + 4 * k**2), 1)
    for rows, chunk in dense_chunks(block, columns, entries=entries):
        observed = ~np.isnan(chunk)
        z[rows] = np.where(observed, chunk - mean, 0) @ q
        # Over only some controls Q'Q is not the identity, so such rows solve their own equations.
        has_gaps = ~observed.all(1)
        gappy_rows = rows.start + np.flatnonzero(has_gaps)
        observed = observed[has_gaps]
        ranks[gappy_rows] = _supported_ranks(observed.sum(1), n_controls, k)
        grams = _observed_grams(observed, q)
        z[gappy_rows] = linalg.solve_leading(grams, z[gappy_rows], ranks[gappy_rows])
    return [w_from_z(z, t, k)], [ranks]


def w_from_observed_controls(
    matrix: Matrix, controls: np.ndarray, mean: np.ndarray, alpha: np.ndarray
) -> GappyW:
    """Regress each observation on α̂_c, over just the controls that it has."""
    q, t = np.linalg.qr(alpha[:, controls].T)
    kernel = partial(_gappy_w_block, columns=index_or_all(controls), mean=mean[controls], q=q, t=t)
    w_parts, rank_parts = matrix.run_one(Job(kernel), "Estimating W")
    return GappyW(np.concatenate(w_parts), np.concatenate(rank_parts))


def warn_of_short_rows(ranks: np.ndarray, k: int) -> None:
    short = ranks < k
    if short.any():
        warn(
            f"{short.sum():,} of {len(ranks):,} observations have too few observed controls for "
            f"k={k}, the first at position {short.argmax()}. They are adjusted with fewer factors, "
            f"and {np.count_nonzero(ranks == 0):,} of them, with no observed control, not at all."
        )


def untested_profile(w: np.ndarray, t: np.ndarray, alpha: np.ndarray) -> dict[str, np.ndarray]:
    """Return the table over k for factors that were put together, and so never held out."""
    z = w @ t.T
    return {
        "k": np.arange(1, len(alpha) + 1),
        "norm": k_profile(z.T @ z, t, alpha),
        "eigenvalue": (alpha**2).sum(1),
        "heldout_error": np.full(len(alpha), np.nan),
    }
