"""The unwanted factors of a pooled model: α̂ = U_k'R, with U the left singular vectors of R.

R is pseudo-samples × genes, and α̂ is k × genes. As in `ruv3/w_hat.py`, α̂_c' = QT on the controls.
The shifts are fitted in the coordinates Z = Y_c Q, whose first columns serve every smaller k.
"""

from dataclasses import dataclass

import numpy as np
import scipy  # its subpackages load on first use

from .. import linalg
from ..ruv3 import w_hat

# LAPACK works on blocks of up to so many columns, if it is given the room.
LAPACK_BLOCK = 64


def small_gram(values: np.ndarray) -> np.ndarray:
    """Return the smaller of the two Gram matrices, which have the same nonzero eigenvalues."""
    n_rows, n_columns = values.shape
    return values @ values.T if n_rows <= n_columns else values.T @ values


def numerical_rank(eigenvalues: np.ndarray) -> int:
    return linalg.leading(eigenvalues > linalg.NEGLIGIBLE_EIGENVALUE * eigenvalues[0])


def _eigenpairs(gram: np.ndarray, n_vectors: int) -> tuple[np.ndarray, np.ndarray]:
    """Return all eigenvalues, from the largest, and the leading eigenvectors as columns.

    These are the steps of `eigh`. Both results come from one reduction to a tridiagonal matrix.
    """
    side = len(gram)
    if side <= max(linalg.FULL_SOLVER_SIDE, 4 * n_vectors):  # many vectors are cheaper all at once
        values, vectors = np.linalg.eigh(gram)
        return np.maximum(values[::-1], 0), vectors[:, ::-1][:, :n_vectors].copy()
    lapack = scipy.linalg.lapack
    workspace = LAPACK_BLOCK * side
    reflectors, diagonal, beside, scales, _ = lapack.dsytrd(gram, lower=True, lwork=workspace)
    values = scipy.linalg.eigvalsh_tridiagonal(diagonal, beside, lapack_driver="sterf")
    wanted = (max(side - n_vectors, 0), side - 1)
    _, vectors = scipy.linalg.eigh_tridiagonal(diagonal, beside, select="i", select_range=wanted)
    vectors = vectors[:, ::-1].copy()
    # Undo the reflections, which left the first row alone.
    vectors[1:] = lapack.dormqr("L", "N", reflectors[1:, :-1], scales, vectors[1:], workspace)[0]
    return np.maximum(values[::-1], 0), vectors


@dataclass(frozen=True)
class LeadingFactors:
    alpha: np.ndarray  # the leading factors × genes
    singular_values: np.ndarray  # all of them, from the largest


def leading_factors(r: np.ndarray, genes: np.ndarray, most: int) -> LeadingFactors:
    """Return up to `most` rows of α̂ for all genes, with U taken from a mask of them."""
    marked = r if genes.all() else r[:, genes]
    gram = small_gram(marked)
    with linalg.threads_for(len(gram)):
        eigenvalues, vectors = _eigenpairs(gram, most)
    k = min(most, numerical_rank(eigenvalues))
    u = vectors[:, :k]
    if len(u) != len(r):  # those were the right singular vectors
        u = marked @ (u / np.sqrt(eigenvalues[:k]))
    alpha = u.T @ r
    return LeadingFactors(alpha * linalg.signs(alpha)[:, None], np.sqrt(eigenvalues))


@dataclass(frozen=True)
class ShiftFactors:
    alpha: np.ndarray  # k × genes
    controls: np.ndarray
    q: np.ndarray  # controls × k
    t: np.ndarray  # k × k

    @classmethod
    def of(cls, alpha: np.ndarray, controls: np.ndarray) -> "ShiftFactors":
        """Keep as many leading factors as the controls can tell apart."""
        q, t = w_hat.control_basis(alpha, controls)
        return cls(alpha[: len(t)], controls, q, t)

    @property
    def k(self) -> int:
        return len(self.t)

    def first(self, k: int) -> "ShiftFactors":
        return ShiftFactors(self.alpha[:k], self.controls, self.q[:, :k], self.t[:k, :k])

    def coordinates(self, values: np.ndarray) -> np.ndarray:
        """Turn rows × genes into rows × k: their Z."""
        # Padding Q with zeros is cheaper than cutting the controls out of the values.
        padded = np.zeros((len(self.controls), self.k))
        padded[self.controls] = self.q
        return values @ padded

    def to_genes(self) -> np.ndarray:
        """Return the k × genes matrix that turns Z into Ŵα̂."""
        return np.linalg.inv(self.t.T) @ self.alpha  # `solve` is slow for many genes

    def profile(self, zz: np.ndarray) -> dict[str, np.ndarray]:
        """Return the k-profile from Z'Z, with the columns that only a fit can fill left blank."""
        profile = {"k": np.arange(1, self.k + 1), "norm": w_hat.k_profile(zz, self.t, self.alpha)}
        for name in ("eigenvalue", "heldout_error", "shuffled_eigenvalue"):
            profile[name] = np.full(self.k, np.nan)
        return profile
