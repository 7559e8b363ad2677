"""Each gene's variance, split between biology, unwanted variables and the rest, in one pass."""

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import sparse

from ..._blocks import Block, Job, Matrix, dense_chunks
from .. import groups
from ..survey import Survey


@dataclass(frozen=True)
class Shares:
    """Shares of each gene's variance, less what chance would give. They can be slightly negative."""

    biological: np.ndarray
    unwanted: np.ndarray
    by_chance: float  # the standard error of a biological share that is truly 0
    usable: np.ndarray  # the genes that vary, and are mostly observed


def _cross_products(
    block: Block, design: sparse.csr_array, mean: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    products, squares = np.zeros((design.shape[1], len(mean))), np.zeros(len(mean))
    for rows, chunk in dense_chunks(block):
        used = np.flatnonzero(np.diff(design.indptr[rows.start : rows.stop + 1]))
        centred, part = np.nan_to_num(chunk[used] - mean, copy=False), design[rows.start + used]
        touched = np.unique(part.indices)
        products[touched] += part.T.tocsr()[touched] @ centred
        squares += np.einsum("ij,ij->j", centred, centred)
    return products, squares


def _explained(gram: np.ndarray, products: np.ndarray) -> tuple[np.ndarray, int]:
    """Return each gene's sum of squares that a design explains, and the design's rank."""
    values, vectors = np.linalg.eigh(gram)
    kept = values > 1e-9 * values.max(initial=1)
    return (((vectors[:, kept] / np.sqrt(values[kept])).T @ products) ** 2).sum(0), int(kept.sum())


def variance_shares(
    matrix: Matrix,
    seen: Survey,
    biology: np.ndarray,
    factors: list[np.ndarray],
    quantities: list[np.ndarray],
) -> Shares:
    """Credit biology with what it adds to the unwanted variables, and those with what they add to it.

    With no unwanted variables, all variation within a biology is unwanted.
    """
    used = biology >= 0
    kinds = groups.indicator(biology)
    columns = [
        groups.indicator(groups.combine(np.where(used, 0, -1), codes + 1)) for codes in factors
    ]
    for values in quantities:
        columns.append(
            sparse.csr_array(
                (np.nan_to_num((values - np.nanmean(values)) / np.nanstd(values)) * used)[:, None]
            )
        )
    known = sparse.hstack([sparse.csr_array(used[:, None] * 1.0), *columns], format="csr")
    job = Job(
        partial(_cross_products, mean=seen.mean), (sparse.hstack([kinds, known], format="csr"),)
    )
    ((products, squares),) = matrix.run(job, label="Scoring genes")

    # Biology's groups are orthogonal, so they are swept out without a solve, however many there are.
    sizes, on_kinds, on_known = (
        groups.sizes(biology),
        products[: kinds.shape[1]],
        products[kinds.shape[1] :],
    )
    gram, overlap = (known.T @ known).toarray(), (kinds.T @ known).toarray()
    known_alone, known_rank = _explained(gram, on_known)
    known_added, added_rank = _explained(
        gram - (overlap.T / sizes) @ overlap, on_known - (overlap.T / sizes) @ on_kinds
    )
    both = (on_kinds**2 / sizes[:, None]).sum(0) + known_added
    n_used, biology_rank = int(used.sum()), len(sizes) + added_rank - known_rank
    noise = np.maximum(squares - both, 0) / max(n_used - len(sizes) - added_rank, 1)
    total = squares - on_known[0] ** 2 / n_used
    usable = (total > n_used * (1e-7 * seen.mean) ** 2) & (seen.n_missing <= len(used) / 2)
    total = np.where(usable, total, np.nan)
    unwanted = known_added - added_rank * noise if columns else noise * n_used
    biological = both - known_alone - biology_rank * noise
    return Shares(
        biological / total, unwanted / total, np.sqrt(2 * max(biology_rank, 1)) / n_used, usable
    )
