"""From the deviations of pseudo-samples to the unwanted shift of any state in any batch.

The deviations are regressed, weighted by size, on an effect for each level of each batch column and
a slope for each quantity. What that leaves is peculiar to a stratum, or to a state's slope. It is
added back, shrunk by n / (n + prior size), so that a small stratum mostly follows its batch.

The deviations are pseudo-samples × columns. The model is linear, so the columns may be genes or any
combinations of them.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from .. import groups, linalg
from ..matching.states import PRIOR_SIZE
from .design import PooledDesign

# A penalty on each cell's shift, too small to bias it. Where the design leaves a choice, the least
# shifts win, so linked batches keep their joint mean.
TIE_BREAK = 1e-6


@dataclass(frozen=True)
class Shifts:
    """The unwanted part of an observation, given its state, batch and quantities."""

    overall: np.ndarray  # batches × columns
    peculiar: np.ndarray  # strata × columns
    slopes: np.ndarray  # states × quantities × columns

    def times(self, right: np.ndarray) -> "Shifts":
        return Shifts(self.overall @ right, self.peculiar @ right, self.slopes @ right)


def _predictors(design: PooledDesign, quantities: np.ndarray) -> sparse.csr_array:
    """Return pseudo-samples × (levels, then quantities). Batches cancel in the halves."""
    effects = design.study.main_effects
    of_halves = sparse.csr_array((len(design.sets) - design.n_strata, effects.shape[1]))
    levels = sparse.vstack([effects[design.stratum_batch], of_halves], format="csr")
    return sparse.hstack([levels, sparse.csr_array(quantities)], format="csr")


def fit_shifts(design: PooledDesign, deviations: np.ndarray, *, centres_known: bool) -> Shifts:
    """Fit the shifts to deviations from the states' centres.

    A reference's centres are known. A study's own are estimated together with the shifts.
    """
    effects = design.study.main_effects
    n_levels = effects.shape[1]
    quantities = design.deviations(design.quantities)
    n_quantities = quantities.shape[1]

    predictors = _predictors(design, quantities)
    weighted = predictors.T * design.sizes
    normal = (weighted @ predictors).toarray()
    if not centres_known:  # each set has an intercept, which is eliminated
        set_totals = weighted @ groups.indicator(design.sets)
        set_sizes = np.bincount(design.sets, design.sizes)
        normal -= ((set_totals / set_sizes) @ set_totals.T).toarray()
    n_shifted = np.append(effects.T @ groups.sizes(design.study.batch), np.ones(n_quantities))
    normal += np.diag(TIE_BREAK * n_shifted + linalg.RIDGE)
    coefficients = np.linalg.solve(normal, weighted @ deviations)
    fitted = predictors @ coefficients
    if not centres_known:
        fitted = design.deviations(fitted)
    residuals = deviations - fitted

    slopes = np.repeat(coefficients[None, n_levels:], design.n_states, axis=0)
    for state in np.unique(design.sample_state[design.n_strata :]):
        samples = np.flatnonzero(design.sample_state == state)
        halves = samples[samples >= design.n_strata]
        weighted_halves = quantities[halves].T * design.sizes[halves]
        penalised = weighted_halves @ quantities[halves] + PRIOR_SIZE * np.eye(n_quantities)
        own_slopes = np.linalg.solve(penalised, weighted_halves @ residuals[halves])
        slopes[state] += own_slopes
        residuals[samples] -= quantities[samples] @ own_slopes

    shrinkage = design.sizes / (design.sizes + PRIOR_SIZE)
    peculiar = (residuals * shrinkage[:, None])[: design.n_strata]
    return Shifts(effects @ coefficients[:n_levels], peculiar, slopes)
