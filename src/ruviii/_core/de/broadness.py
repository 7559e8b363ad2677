"""Do the conditions differ in the typical gene by more than chance? A rotation test.

With no effect, a contrast is one more direction among the residuals, like any other. So its median
z² over the genes is compared with that of random directions (Langsrud 2005). Every gene is turned
alike, so whatever the genes share is in the comparison too.
"""

import numpy as np

from .. import linalg
from .regression import Regression

# A p-value of 0.1 is then known to ±0.015, which moves a blend by a twentieth.
N_ROTATIONS = 400


def _coordinates(residuals: np.ndarray, freedom: int) -> np.ndarray:
    """Return axes × genes of the residuals, on axes that don't depend on the order of the rows."""
    n_axes = min(freedom, residuals.shape[1])
    if len(residuals) <= residuals.shape[1]:
        coordinates = linalg.top_eigenpairs(residuals @ residuals.T, n_axes)[1].T @ residuals
    else:
        squares, loadings = linalg.top_eigenpairs(residuals.T @ residuals, n_axes)
        coordinates = (loadings * np.sqrt(squares.clip(0))).T
    return coordinates * np.where((coordinates**3).sum(1) < 0, -1, 1)[:, None]


def pvalues(fit: Regression, genes: np.ndarray, freedom: int) -> np.ndarray:
    """Return one p-value for each contrast of a fit, judged by some genes."""
    genes = genes[fit.squares[genes] > 0]
    deviations = np.sqrt(fit.squares[genes] / fit.freedom[genes])
    residuals = _coordinates(fit.residuals[:, genes] / deviations, freedom)
    rng = np.random.default_rng(0)  # there is one exact answer to approach
    directions = rng.normal(size=(N_ROTATIONS, 1 + freedom))
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    along_residuals = directions[:, 1 : 1 + len(residuals)] @ residuals

    found = []
    for z in fit.effects[:, genes] / np.sqrt(fit.unscaled_variances[:, genes]) / deviations:
        known = np.isfinite(z)
        if not known.any():
            found.append(0.0)
            continue
        totals = z[known] ** 2 + freedom
        rotated = directions[:, :1] * z[known] + along_residuals[:, known]
        by_chance = np.median(rotated**2 / totals, axis=1)
        found.append((by_chance >= np.median(z[known] ** 2 / totals)).mean())
    return np.array(found)
