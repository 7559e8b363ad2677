"""The effects of the batches and quantities that the user names, and nothing else.

A linear model takes for a batch's effect whatever fell unevenly over the batches, and that is
mostly biology which nobody named. It also takes the noise. So:

1. Take each gene's contrasts between the batches, within the named biology (linear_model.py).
2. Find the factors that stand out in the residuals, and how far each differs between the batches.
3. As far as chance explains that difference, take the factor out of the contrasts.
4. Shrink each gene's contrasts by their signal to noise. That is α̂.
5. A factor that is mostly between the batches is theirs. Its part along α̂ goes from each sample.

`docs/method.md` has the equations. Contrasts are q × genes, and loadings are factors × genes.
"""

from dataclasses import dataclass

import numpy as np
import scipy  # its subpackages load on first use

from .. import linalg
from ..de import hidden
from .linear_model import LinearModel

# Each factor is measured through the genes, and fainter ones move a batch's mean little.
MOST_FACTORS = 30
GENES_TO_A_FACTOR = 10
# A factor differs between the batches by chance unless its p-value is under this.
SELDOM = 0.05
# A gene's effect is expected to be in proportion to its noise, up to this multiple of the median's.
# Beyond that the noise is biology, as in a sex gene, and says nothing of the batch.
MOST_NOISE = 4.0
# The expected effects are taken as this much larger, since users would rather see no batch at all.
BOLDNESS = 3.0
# A gene whose own p-value is far under this has an effect, however small the others' are.
OWN_PVALUE = 1e-4
# A factor is partly the batches' where they explain the first share of its variance, and wholly
# from the second. Groups that are split 85 to 15 over two batches give the first.
GRADED = (0.5, 0.75)


@dataclass(frozen=True)
class Named:
    """The factors come in order of their signal to noise."""

    w: np.ndarray  # samples × q
    alpha: np.ndarray  # q × genes
    n_shown: int  # how many stand out from noise
    n_graded: int  # the factors of the residuals that were taken for the batches'


@dataclass(frozen=True)
class _Factors:
    scores: np.ndarray  # samples × factors, with unit variance
    loadings: np.ndarray
    noise: np.ndarray  # each gene's variance beyond them
    noise_freedom: float
    differences: np.ndarray  # q × factors; by chance each is standard normal


def _residual_factors(model: LinearModel) -> _Factors:
    squares = np.einsum("ij,ij->j", model.residuals, model.residuals)
    genes = model.learning[squares[model.learning] > 0]
    # Half of the degrees of freedom stay, to measure the noise.
    most = min(MOST_FACTORS, model.freedom // 2, len(genes) // GENES_TO_A_FACTOR)
    standardised = model.residuals[:, genes] / np.sqrt(squares[genes])
    axes = hidden.shared_factors(standardised, model.freedom, most).scores
    along_axes = axes.T @ model.residuals
    noise, noise_freedom = model.variances(
        np.maximum(squares - (along_axes**2).sum(0), 0), axes.shape[1]
    )
    loadings = along_axes / np.sqrt(model.freedom)
    deviations = np.sqrt(model.variances(squares)[0][genes])
    differences = np.linalg.lstsq(
        (loadings[:, genes] / deviations).T, (model.contrasts[:, genes] / deviations).T, rcond=None
    )[0].T
    return _Factors(axes * np.sqrt(model.freedom), loadings, noise, noise_freedom, differences)


def _shares_by_chance(differences: np.ndarray, freedom: int) -> np.ndarray:
    """Return how much of each factor's difference is left to the biology. It falls smoothly."""
    f = (differences**2).mean(0)
    limit = scipy.special.fdtri(len(differences), freedom, 1 - SELDOM)
    return (limit / np.maximum(f, limit)) ** 2


def _shrunk(
    contrasts: np.ndarray, noise: np.ndarray, freedom: float, genes: np.ndarray
) -> tuple[np.ndarray, np.ndarray, int]:
    """Return the contrasts' principal axes, α̂ on them, and how many stand out from noise."""
    n_contrasts = len(contrasts)
    # A t statistic is wider than a z. Under 3 degrees of freedom it has no variance at all.
    t_variance = max(freedom, 3) / (max(freedom, 3) - 2)
    standardised = contrasts[:, genes] / np.sqrt(noise[genes] * t_variance)
    mean_squares, axes = np.linalg.eigh(standardised @ standardised.T / len(genes))
    mean_squares, axes = mean_squares[::-1], axes[:, ::-1]
    on_axes = axes.T @ contrasts
    edge = hidden.edge_of_noise(n_contrasts, len(genes))
    signals = np.maximum(mean_squares, edge) - 1

    expected = BOLDNESS * np.outer(signals, np.minimum(noise, MOST_NOISE * np.median(noise[genes])))
    own_f = (contrasts**2).mean(0) / noise
    limit = scipy.special.fdtri(n_contrasts, freedom, 1 - OWN_PVALUE)
    by_own_test = 1 - (limit / np.maximum(own_f, limit)) ** 2
    alpha = on_axes * np.maximum(expected / (expected + noise), by_own_test)
    signs = linalg.signs(alpha)
    return axes * signs, alpha * signs[:, None], linalg.leading(mean_squares > edge)


def fit(model: LinearModel) -> Named:
    n_contrasts = len(model.contrasts)
    if not n_contrasts or model.freedom < 1:
        # With nothing to measure the noise by, the contrasts are all there is.
        return Named(model.design, model.contrasts, n_contrasts, 0)
    factors = _residual_factors(model)
    by_chance = _shares_by_chance(factors.differences, model.freedom)
    contrasts = model.contrasts - (factors.differences * by_chance) @ factors.loadings
    noise = factors.noise / np.maximum(model.shares_observed, linalg.TINY)
    genes = model.learning
    axes, alpha, n_shown = _shrunk(contrasts, noise, factors.noise_freedom, genes)
    w = model.design @ axes

    between = (factors.differences**2).sum(0)
    graded = np.interp(between / (between + len(w)), GRADED, (0, 1)) * (1 - by_chance)
    deviations = np.sqrt(noise[genes])
    along_alpha = np.linalg.lstsq(
        (alpha[:n_shown, genes] / deviations).T,
        (factors.loadings[:, genes] / deviations).T,
        rcond=None,
    )[0]
    w[:, :n_shown] += (factors.scores / model.roots[:, None] * graded) @ along_alpha.T
    return Named(w, alpha, n_shown, int((graded > 0).sum()))
