"""From α̂ to Ŵ = (Y_c − means) α̂_c' (α̂_c α̂_c')⁻¹, at every k at once.

With the QR decomposition α̂_c' = QT, Z = (Y_c − means) Q and B = T'⁻¹α̂, the estimate Ŵα̂ at any k
is Z[:, :k] B[:k], and Ŵ is Z[:, :k] T[:k, :k]'⁻¹.
"""

from functools import partial

import numpy as np

from ..._blocks import Block, Job, Matrix, dense_chunks, sizes
from ..._blocks.jobs import drain
from ..._blocks.sources import LessLowRank
from ..._blocks.threads import blas_threads
from ..._messages import warn
from .. import linalg
from ..groups import index_or_all


def control_basis(alpha: np.ndarray, controls: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return Q and T, for as many leading factors as the controls can tell apart."""
    with blas_threads(1):  # a thin QR is slower on several
        q, t = np.linalg.qr(alpha[:, controls].T)
    lengths = np.sqrt(np.einsum("ij,ij->i", alpha, alpha))[: len(t)]
    rank = linalg.leading(np.abs(t.diagonal()) > 1e-8 * lengths)
    return q[:, :rank], t[:rank, :rank]


def w_from_z(z: np.ndarray, t: np.ndarray, k: int, overwrite: bool = False) -> np.ndarray:
    """Return Ŵ. For an atlas it is the largest array held, so it may take the place of Z."""
    w, inverse = (
        z if overwrite and z.shape[1] == k else np.empty((len(z), k)),
        np.linalg.inv(t[:k, :k]),
    )
    for rows in sizes.spans(len(z), k):
        w[rows] = z[rows, :k] @ inverse.T
    return w


def w_at_smaller_k(w: np.ndarray, t: np.ndarray, k: int) -> np.ndarray:
    """Return the Ŵ that a fit with fewer factors would have given."""
    return w_from_z(w @ t.T, t, k)


def k_profile(zz: np.ndarray, t: np.ndarray, alpha: np.ndarray) -> np.ndarray:
    """Return ‖Ŵα̂‖²_F for every k."""
    inverse = np.linalg.inv(t)
    return linalg.nested_norms(zz, inverse.T @ (alpha @ alpha.T) @ inverse)


def _z_block(
    block: Block, columns: np.ndarray | None, mean: np.ndarray, q: np.ndarray, keep: int
) -> tuple[list[np.ndarray], np.ndarray]:
    z = LessLowRank(block, columns, np.ones((block.shape[0], 1)), mean[None]).times(q)
    return [z[:, :keep].copy()], z.T @ z


def project_controls(
    matrix: Matrix, controls: np.ndarray, mean: np.ndarray, q: np.ndarray, keep: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return the first `keep` columns of Z, and all of Z'Z, in one pass."""
    kernel = partial(_z_block, columns=index_or_all(controls), mean=mean[controls], q=q, keep=keep)
    ((z, zz),) = matrix.run(Job(kernel), label="Estimating W")
    return drain(z), zz


def _w_block(
    block: Block, columns: np.ndarray | None, mean: np.ndarray, q: np.ndarray, t: np.ndarray
) -> tuple[list[np.ndarray], list[np.ndarray]]:
    n_controls, k = q.shape
    z, ranks = np.empty((block.shape[0], k)), np.full(block.shape[0], k)
    for rows, chunk in dense_chunks(block, columns, entries=sizes.CHUNK_ENTRIES // k):
        seen = ~np.isnan(chunk)
        z[rows] = np.where(seen, chunk - mean, 0) @ q
        gappy = np.flatnonzero(~seen.all(1))
        n_seen, where = seen[gappy].sum(1), rows.start + gappy
        # Two controls to a factor, or the share that the complete rows have, if that is less.
        ranks[where] = np.minimum(k, np.maximum((n_seen + 1) // 2, k * n_seen // n_controls))
        z[where] = linalg.solve_leading((q.T * seen[gappy, None, :]) @ q, z[where], ranks[where])
    return [w_from_z(z, t, k)], [ranks]


def w_from_observed_controls(
    matrix: Matrix, controls: np.ndarray, mean: np.ndarray, alpha: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Regress each row's observed controls on α̂_c, alone. Also return each row's number of factors."""
    q, t = np.linalg.qr(alpha[:, controls].T)
    kernel = partial(_w_block, columns=index_or_all(controls), mean=mean[controls], q=q, t=t)
    w, ranks = map(np.concatenate, matrix.run(Job(kernel), label="Estimating W")[0])
    return w, ranks


def warn_of_short_rows(ranks: np.ndarray, k: int) -> None:
    if (short := ranks < k).any():
        warn(
            f"{short.sum():,} of {len(ranks):,} observations have too few observed controls for k={k}, "
            f"the first at position {short.argmax()}. They are adjusted with fewer factors, and "
            f"{np.count_nonzero(ranks == 0):,} of them, with no observed control, not at all."
        )
