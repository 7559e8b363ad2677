"""Scores on a reference's PCs, for observations that lack some of the genes behind them.

Leaving genes out of the sum shrinks every score. But genes vary together, so those present predict
the rest. Take the reference as probabilistic PCA: its covariance is L(Λ − σ²)L' + σ²I, for loadings
L (genes × PCs), variances Λ and noise σ². With G = L'L over the genes present, and s the sum over
them, the best linear prediction of the full scores is

    s + (I − G)(G + σ²(Λ − σ²)⁻¹)⁻¹ s.

With all genes G = I, and nothing is added.
"""

import numpy as np

from .. import linalg


def completion(loadings: np.ndarray, variance: np.ndarray, ratio: np.ndarray) -> np.ndarray:
    """Return the PCs × PCs matrix that turns rows of partial scores into full ones.

    `loadings` are those of the genes present. `ratio` is each PC's share of the total variance.
    """
    n_present, n_comps = loadings.shape
    identity = np.eye(n_comps)
    if not variance[0]:
        return identity
    gram = loadings.T @ loadings
    # The reference itself may have lost genes since, so their number is told from what is left.
    n_genes = n_present * n_comps / np.trace(gram)
    beyond_the_pcs = variance[0] / ratio[0] - variance.sum()
    floor = linalg.NEGLIGIBLE_EIGENVALUE * variance[0]  # for a PC that is no larger than the noise
    noise = max(beyond_the_pcs / max(n_genes - n_comps, 1), floor)
    signal = np.maximum(variance - noise, floor)
    return identity + np.linalg.solve(gram + np.diag(noise / signal), identity - gram)
