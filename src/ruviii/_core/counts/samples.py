"""Adjusted counts of samples: the adjusted logs, turned back into counts.

A fit's values are log(1 + unit × count). Subtracting Ŵα̂ and undoing the logarithm gives a count
that is not whole. It is rounded up or down at random, so that its mean is kept. Counts in bulk are
large, so this adds far less noise than thinning would. Each sample is scaled back to its own total,
since the size of a library is what tells a count model how precise it is.

A chunk is a few samples × genes, Ŵ is samples × k, and α̂ is k × genes.
"""

from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from ..._blocks import Block, Job, Matrix
from ..._blocks.rewrite import rewritten
from .. import groups
from ..inputs import unmeasured_genes
from . import draws
from .sums import refuse_impossible, sums_of_groups

# With this mean count in every other batch, a gene is absent from one neither by chance nor by an
# ordinary batch effect. Fainter ones often are, as the rare taxa of a microbiome show.
WELL_MEASURED = 30.0


def _unmeasured_genes(counts: Matrix, batch: np.ndarray) -> np.ndarray:
    """Return the mask of genes that some batch never measured, as an outer join leaves them."""
    means = sums_of_groups(counts, batch) / groups.sizes(batch)[:, None]
    is_zero = means == 0
    is_strong = np.where(is_zero, np.inf, means).min(0) >= WELL_MEASURED
    is_strong &= ~is_zero.all(0)
    needed = max(unmeasured_genes.FEWEST_GENES, unmeasured_genes.LEAST_SHARE * is_strong.sum())
    is_padded = (is_zero & is_strong).sum(1) >= needed
    # Chance could explain the zeros of a faint gene, but hardly in a batch that lacks others too.
    return is_zero[is_padded].any(0)


def _off_genes(counts: Matrix, biology: np.ndarray) -> np.ndarray:
    """Return groups × genes, true where a group has no count. The last row is for no group."""
    return np.vstack([sums_of_groups(counts, biology) == 0, np.zeros(counts.shape[1], bool)])


def _sums_and_numbers_seen(block: Block) -> np.ndarray:
    values = sparse.csr_array(block, dtype=float, copy=True)
    values.data[np.isnan(values.data)] = 0
    return np.array([values.sum(0), (values > 0).sum(0)])


def _usual_when_on(counts: Matrix) -> np.ndarray:
    """Return each gene's mean count in the samples that have any."""
    sums, n_seen = counts.run_one(Job(_sums_and_numbers_seen), "Reading counts")
    return sums / np.maximum(n_seen, 1)


def _move(
    chunk: np.ndarray,
    row_numbers: np.ndarray,
    w: np.ndarray,
    units: np.ndarray,
    memberships: np.ndarray,
    *,
    alpha: np.ndarray,
    off: list[np.ndarray],
    usual_when_on: np.ndarray,
    keeps_totals: bool,
    seed: int,
) -> np.ndarray:
    counts = chunk.astype(float)
    pseudo_counts = 1 / np.where(units > 0, units, np.inf)[:, None]
    removed = w @ alpha
    moved = counts + (counts + pseudo_counts) * np.expm1(-removed)
    np.maximum(moved, 0, out=moved)
    for table, codes in zip(off, memberships.T, strict=True):
        moved[table[codes] & (counts == 0)] = 0
    # A zero that neither chance nor the batch explains is a gene that is off. The samples that
    # have the gene may lie as far on the other side of the mean.
    expected = usual_when_on * np.exp(2 * np.minimum(removed, 0))
    moved[(counts == 0) & (expected >= WELL_MEASURED)] = 0
    if keeps_totals:
        totals = np.nansum(moved, axis=1)
        moved *= (np.nansum(counts, axis=1) / np.where(totals > 0, totals, 1))[:, None]
    moved += draws.as_uniform(draws.chances(seed, row_numbers[0], chunk.shape))
    return np.floor(moved)


def adjusted_counts(
    counts: Matrix,
    w: np.ndarray,
    alpha: np.ndarray,
    units: np.ndarray,
    biologies: list[np.ndarray],
    batches: list[np.ndarray],
    keeps_totals: bool,
    seed: int,
) -> Any:
    """Return the adjusted counts, for an α̂ in natural logs.

    `biologies` and `batches` are groupings of the samples. A gene without any count in one biology
    gets none there. A gene that a batch never measured is not adjusted: its α̂ holds that gap.
    `keeps_totals` is for whole libraries. The total of a few genes is itself moved by the batch.
    """
    n_samples = counts.shape[0]
    for batch in batches:
        alpha = np.where(_unmeasured_genes(counts, batch), 0, alpha)
    off = [_off_genes(counts, biology) for biology in biologies]
    memberships = np.array(biologies, int).reshape(len(biologies), n_samples).T
    kernel = partial(
        _move,
        alpha=alpha,
        off=off,
        usual_when_on=_usual_when_on(counts),
        keeps_totals=keeps_totals,
        seed=seed,
    )
    job = Job(kernel, (np.arange(n_samples), w, units, memberships))
    return rewritten(counts, job, "Adjusting counts")


def _check_block(block: Block) -> int:
    refuse_impossible(sparse.csr_array(block).data)
    return 0


def unchanged_counts(counts: Matrix) -> Any:
    """Return a copy, with estimates rounded to the nearest count."""
    counts.run_one(Job(_check_block), "Reading counts")
    return rewritten(counts, Job(np.rint), "Copying counts")
