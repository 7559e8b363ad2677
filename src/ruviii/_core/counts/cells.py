"""Move the counts of cells from the mean that they have to the one that they should have.

A count is taken as Poisson around the cell's own expression, which is gamma around the mean of its
stratum. To lower the mean by a factor, each molecule is kept with that probability. To raise it,
further molecules are drawn from the cell's own expression, given what was seen of it. Both give
exactly the negative binomial of the new mean and the same dispersion, zeros included, as if the
cell had been sequenced less or more deeply for that gene.

A chunk is a few cells × genes. The rates are strata × genes.
"""

from functools import partial
from typing import Any

import numpy as np

from ..._blocks import Job, Matrix
from ..._blocks.rewrite import rewritten
from . import draws, rates, reference
from .effects import Observed
from .parts import Part, Target, fitted, strata_of_parts
from .rates import Rates
from .reference import Centres
from .sums import Sums, sum_counts, sums_of_groups

# A factor of exactly 0 would make the binomial's formulas divide by zero.
LEAST_FACTOR = 1e-6


def _whole(chunk: np.ndarray, first_row: int, seed: int) -> np.ndarray:
    """Round estimates at random. To the nearest count, a gene of small shares would vanish."""
    counts = np.floor(chunk)
    if (counts < chunk).any():
        chances = draws.chances(seed + 1, first_row, chunk.shape)
        counts += draws.as_uniform(chances) < chunk - counts
    return counts


def _move(
    chunk: np.ndarray,
    row_numbers: np.ndarray,
    stratum: np.ndarray,
    relative_depth: np.ndarray,
    *,
    mean: np.ndarray,
    change: np.ndarray,
    shapes: np.ndarray,
    seed: int,
) -> np.ndarray:
    counts = _whole(chunk, row_numbers[0], seed)
    chances = draws.chances(seed, row_numbers[0], chunk.shape)
    means = mean[stratum]
    means *= relative_depth[:, None]
    changes = change[stratum]

    # A count changes with a probability below its mean change, which is below this bound. That
    # settles most entries cheaply. It fails for a missing count, which so stays missing.
    bound = np.add(counts, means, dtype=np.float32)
    bound *= np.abs(changes)
    bound *= np.float32(draws.N_CHANCES)
    places = np.flatnonzero(chances.astype(np.float32) < bound)

    seen = counts.take(places).astype(float)
    changes = changes.take(places).astype(float)
    means = means.take(places)
    n_genes = chunk.shape[1]
    shape = shapes.take(places - places // n_genes * n_genes)  # several times faster than %
    adds = changes > 0
    size = np.where(adds, shape + seen, -seen)
    odds = np.where(adds, changes * means / (shape + means), changes)
    moved = draws.quantiles(draws.as_uniform(chances.ravel().take(places)), size, odds)
    counts.put(places, np.where(adds, seen + moved, np.maximum(seen - moved, 0)))
    return counts


def _rates_of_parts(
    parts: list[Part],
    sums: Sums,
    comparable: np.ndarray,
    centres: Centres | None,
    reference_means: np.ndarray | None,
) -> list[Rates]:
    """Return each part's rates. Those of fitted cells come first."""
    exposure = sums.of_strata @ comparable.astype(float)
    if centres is not None:
        log_sums = sums_of_groups(centres.logs, sums.stratum) * centres.log_of_base
    all_rates: list[Rates] = []
    for part, own in zip(parts, strata_of_parts(parts), strict=True):
        observed = Observed(part.strata, sums.of_strata[own], exposure[own])
        if part.target is Target.NOWHERE:
            found = rates.unchanged(observed)
        elif part.target is Target.EACH_OTHER:
            found = rates.among_batches(observed)
        elif part.target is Target.FITTED_CELLS:
            if reference_means is None:
                own_parts = fitted(parts)
                own_rates = all_rates[: len(own_parts)]
                reference_means = reference.means_of_states(own_parts, own_rates, comparable)
            known = reference.from_means(reference_means, comparable)
            found = rates.onto_reference(observed, known)
        else:
            assert centres is not None
            units = centres.units[part.rows]
            known = reference.from_centres(centres, observed, log_sums[own], units, sums.dispersion)
            found = rates.onto_reference(observed, known)
        all_rates.append(found)
    return all_rates


def _sum_parts(counts: Matrix, parts: list[Part]) -> Sums:
    stratum = np.empty(counts.shape[0], np.int64)
    for part, own in zip(parts, strata_of_parts(parts), strict=True):
        stratum[part.rows] = own.start + part.strata.of_cell
    return sum_counts(counts, stratum)


def means_of_reference(
    counts: Matrix, parts: list[Part], comparable: np.ndarray, centres: Centres | None
) -> np.ndarray:
    """Return states × genes: the mean counts that the fitted cells have once they are adjusted."""
    found = _rates_of_parts(parts, _sum_parts(counts, parts), comparable, centres, None)
    own_parts = fitted(parts)
    return reference.means_of_states(own_parts, found[: len(own_parts)], comparable)


def adjusted_counts(
    counts: Matrix,
    parts: list[Part],
    comparable: np.ndarray,
    centres: Centres | None,
    reference_means: np.ndarray | None,
    seed: int,
) -> Any:
    """Return the adjusted counts of the cells of all parts.

    `comparable` is the mask of genes that every batch measured, on which depths are compared.
    `centres` are needed only if some part is moved onto them. Mapped cells are moved onto
    `reference_means`, or without them onto the fitted cells among the parts.
    """
    sums = _sum_parts(counts, parts)
    found = _rates_of_parts(parts, sums, comparable, centres, reference_means)
    change = np.concatenate([np.maximum(each.factor, LEAST_FACTOR) - 1 for each in found])
    mean = np.concatenate([each.mean for each in found])
    mean[change <= 0] = 0  # thinning needs none
    kernel = partial(_move, mean=mean, change=change, shapes=1 / sums.dispersion, seed=seed)
    rows = (np.arange(counts.shape[0]), sums.stratum, sums.relative_depth.astype(np.float32))
    del found, sums  # the result needs the room
    return rewritten(counts, Job(kernel, rows), "Adjusting counts")
