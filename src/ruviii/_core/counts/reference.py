"""The mean counts of a reference's states, which mapped cells are moved onto.

If the reference's cells are at hand, their adjusted means are averaged. If not, only the centres
are known: the mean logs of each state.

A mean of log(1 + unit × count) gives the mean count, once the dispersion and the unit are
known. The unit is what one count is worth after normalising, so it stands for the depth. Only one
depth makes a state's mean counts add up to the total that all cells were normalised to.

The formula for the mean log is approximate. So it is applied to the new cells too, whose mean
counts are known, and each gene's error there is taken out.

Mean logs are natural logs. They and the mean counts are states or strata × genes.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ..._blocks import Matrix
from ..._messages import Cure, InputError
from .. import groups
from ..inputs.counts_in_logs import differ
from .effects import PRIOR_COUNTS_OF_STRATUM, Observed
from .parts import Part
from .rates import Rates, Reference

# The mean log is nearly linear or nearly logarithmic in the mean count, so these steps are ample.
N_STEPS = 6
# The reference is taken to be between this many times shallower and deeper than the new cells,
LARGEST_DEPTH_RATIO = 16.0
# and that range is halved so often, which leaves 1%.
N_HALVINGS = 8
# Stands in for a mean or a depth of 0, where a logarithm or a quotient needs one.
LEAST = 1e-9


@dataclass(frozen=True)
class Centres:
    """A fit's states, and how its values came from counts."""

    values: np.ndarray  # states × genes
    known: np.ndarray  # the mask of genes that they cover
    logs: Matrix  # the fit's values
    log_of_base: float
    units: np.ndarray  # of each cell


def mean_counts(mean_logs: np.ndarray, units: np.ndarray, dispersion: np.ndarray) -> np.ndarray:
    """Return the means of the negative binomials that have these mean logs.

    The zeros add nothing to a mean log. The other values are taken as log-normal.
    """
    units = units[:, None]
    wanted = np.maximum(mean_logs, LEAST)
    mean = np.maximum(wanted / np.log1p(units), np.expm1(wanted) / units)
    for _ in range(N_STEPS):
        log_of_zeros = -np.log1p(dispersion * mean) / dispersion
        detected = -np.expm1(log_of_zeros)
        typical = units * mean / detected
        second_moment = units**2 * mean * (1 + (1 + dispersion) * mean) / detected
        spread = np.log1p((second_moment - typical**2) / (1 + typical) ** 2)
        logs = np.log1p(typical) - spread / 2
        # Newton's step on the log of the mean, with the spread held fixed.
        gain = (1 - detected) * mean / (1 + dispersion * mean)
        slope = gain * logs + (detected - gain) * typical / (1 + typical)
        mean *= np.exp(np.clip((wanted - detected * logs) / slope, -2, 2))
    return np.where(mean_logs > 0, mean, 0)


def _depth_ratio(
    centres: np.ndarray,
    units: np.ndarray,
    dispersion: np.ndarray,
    weights: np.ndarray,
    own_total: float,
) -> float:
    """Find the reference's depth over ours, at which its normalised total is ours."""
    low = -np.log(LARGEST_DEPTH_RATIO)
    high = np.log(LARGEST_DEPTH_RATIO)
    for _ in range(N_HALVINGS):
        middle = (low + high) / 2
        ratio = np.exp(middle)
        total = np.vdot(weights, mean_counts(centres, units / ratio, dispersion)) / ratio
        if total > own_total:
            low = middle
        else:
            high = middle
    return float(np.exp((low + high) / 2))


def means_of_states(parts: list[Part], rates: list[Rates], comparable: np.ndarray) -> np.ndarray:
    """Average, for each state, the means that the fitted cells of these parts get.

    A gene that is not `comparable` is averaged over the batches that measured it.
    """
    n_states = max(groups.count(part.nearest) for part in parts)
    gaps = np.flatnonzero(~comparable)
    sums = np.zeros((n_states, len(comparable)))
    sizes = np.zeros(n_states)
    sizes_at_gaps = np.zeros((n_states, len(gaps)))
    for part, own in zip(parts, rates, strict=True):
        strata = part.strata
        members = np.zeros((n_states, len(strata.sizes)))
        defines = part.nearest >= 0
        np.add.at(members, (part.nearest[defines], strata.of_cell[defines]), 1)
        means = (own.mean * own.factor).astype(float)
        sums += sparse.csr_array(members) @ means
        sizes += members.sum(1)
        measured = groups.indicator(strata.batch).T @ means[:, gaps] > 0
        sizes_at_gaps += members @ measured[strata.batch]
    at_gaps = sums[:, gaps] / np.maximum(sizes_at_gaps, 1)
    sums /= np.maximum(sizes, 1)[:, None]
    sums[:, gaps] = at_gaps
    return sums


def from_means(means: np.ndarray, comparable: np.ndarray) -> Reference:
    depths = np.maximum(means @ comparable.astype(float), LEAST)
    return Reference(means / depths[:, None], depths, known=means.sum(0) > 0)


def from_centres(
    fit: Centres,
    observed: Observed,
    log_sums: np.ndarray,
    cell_units: np.ndarray,
    dispersion: np.ndarray,
) -> Reference:
    """Work the reference out from a fit's centres. The other arguments describe the new cells."""
    strata = observed.strata
    centres = fit.values * fit.log_of_base
    state = np.where(strata.defines, strata.state, -1)
    present = np.unique(state[state >= 0])
    if not len(present):
        raise InputError(
            "None of these cells defined the correction: they are no anchors, or are unmatched.",
            Cure("Adjust the counts of all the cells, and take the subset afterwards."),
        )
    by_state = groups.indicator(np.where(state >= 0, np.searchsorted(present, state), -1))
    by_state = by_state.T.tocsr()
    sizes = by_state @ strata.sizes
    own_counts = by_state @ observed.sums
    depths = np.maximum(by_state @ observed.exposure / sizes, LEAST)
    has_unit = cell_units > 0
    inverse_units = np.divide(1, cell_units, out=np.zeros_like(cell_units), where=has_unit)
    units = sizes / np.maximum(by_state @ np.bincount(strata.of_cell, inverse_units), LEAST)

    implied = sizes @ mean_counts(by_state @ log_sums / sizes[:, None], units, dispersion)
    error = (own_counts.sum(0) + PRIOR_COUNTS_OF_STRATUM) / (implied + PRIOR_COUNTS_OF_STRATUM)

    ratio = 1.0
    were_normalised = differ(cell_units[has_unit])
    compared = fit.known & (own_counts.sum(0) > 0)
    if were_normalised:
        genes = np.flatnonzero(compared)
        weights = np.outer(sizes, error[genes])
        ratio = _depth_ratio(
            centres[np.ix_(present, genes)],
            units,
            dispersion[genes],
            weights,
            own_counts[:, genes].sum(),
        )
    counts = error * mean_counts(centres[present], units / ratio, dispersion)
    # Cells of any other state get only their batch's effect, so those rows are never used.
    all_depths = np.ones(len(centres))
    all_depths[present] = depths * ratio
    shares = np.zeros_like(centres)
    shares[present] = counts / all_depths[present, None]
    return Reference(shares, all_depths, fit.known)
