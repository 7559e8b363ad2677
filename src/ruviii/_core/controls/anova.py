"""Each gene's variance, split between biology, unwanted variables and the rest, in one pass.

This is an analysis of variance with two terms. B, observations × groups, flags the biological
groups. U, observations × columns, holds an intercept and the unwanted variables. Each term is
credited with the sum of squares that it adds to the other, so what they share goes to neither. From
that we subtract what so many columns would explain of pure noise.

Of the centred matrix Y it needs only B'Y, U'Y and each gene's sum of squares. A missing value
counts as its gene's mean, and observations with no biological label are left out.
"""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..._blocks import Block, Job, Matrix, dense_chunks
from .. import groups, linalg
from ..inputs.first_pass import FirstPass

# A design's columns are often redundant. An eigenvalue of its Gram matrix below this share of the
# largest, or of 1, is the rounding that such a column leaves.
REDUNDANT_EIGENVALUE = 1e-9


@dataclass(frozen=True)
class Shares:
    """Shares of each gene's variance, less what chance gives. They can be slightly negative."""

    biological: np.ndarray
    unwanted: np.ndarray
    by_chance: float  # the standard error of a biological share that is truly 0
    usable: np.ndarray  # the genes that vary, and are mostly observed


class _Explained(NamedTuple):
    squares: np.ndarray  # the sum of squares that a design explains of each gene
    rank: int  # of the design


def _cross_products(
    block: Block, design: sparse.csr_array, mean: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return design'Y and each gene's sum of squares, over the rows that are in the design."""
    products = np.zeros((design.shape[1], len(mean)))
    squares = np.zeros(len(mean))
    row_sizes = np.diff(design.indptr)
    for rows, chunk in dense_chunks(block):
        labelled = np.flatnonzero(row_sizes[rows])
        centred = np.nan_to_num(chunk[labelled] - mean, copy=False)
        chunk_design = design[rows.start + labelled]
        columns = np.unique(chunk_design.indices)  # a chunk may meet few of many groups
        products[columns] += chunk_design.T.tocsr()[columns] @ centred
        squares += np.einsum("ij,ij->j", centred, centred)
    return products, squares


def _explained(gram: np.ndarray, products: np.ndarray) -> _Explained:
    """Regress every gene on a design X, given X'X and X'Y."""
    eigenvalues, vectors = np.linalg.eigh(gram)
    kept = eigenvalues > REDUNDANT_EIGENVALUE * eigenvalues.max(initial=1)
    to_orthonormal = vectors[:, kept] / np.sqrt(eigenvalues[kept])
    squares = ((to_orthonormal.T @ products) ** 2).sum(0)
    return _Explained(squares, int(kept.sum()))


def _unwanted_design(
    labelled: np.ndarray, factors: list[np.ndarray], quantities: list[np.ndarray]
) -> sparse.csr_array:
    """Return U: an intercept, each level of each factor, and each standardised quantity."""
    columns = [sparse.csr_array(labelled[:, None].astype(float))]
    for codes in factors:
        gap_as_level = codes + 1
        levels = groups.renumber(np.where(labelled, gap_as_level, -1))
        columns.append(groups.indicator(levels))
    for values in quantities:
        standardised = np.nan_to_num((values - np.nanmean(values)) / np.nanstd(values))
        columns.append(sparse.csr_array((standardised * labelled)[:, None]))
    return sparse.hstack(columns, format="csr")


def variance_shares(
    matrix: Matrix,
    first_pass: FirstPass,
    biology: np.ndarray,
    factors: list[np.ndarray],
    quantities: list[np.ndarray],
) -> Shares:
    """Split each gene's variance. `biology` and each of the unwanted `factors` are group codes.

    With no unwanted variables, all variation within a biological group is unwanted.
    """
    labelled = biology >= 0
    n_labelled = int(labelled.sum())
    group_sizes = groups.sizes(biology)
    n_groups = len(group_sizes)
    b = groups.indicator(biology)
    u = _unwanted_design(labelled, factors, quantities)
    design = sparse.hstack([b, u], format="csr")
    job = Job(partial(_cross_products, mean=first_pass.mean), (design,))
    products, squares = matrix.run_one(job, "Scoring genes")
    b_y = products[:n_groups]
    u_y = products[n_groups:]
    u_u = (u.T @ u).toarray()
    b_u = (b.T @ u).toarray()

    unwanted_alone = _explained(u_u, u_y)
    # B's columns are orthogonal, so they are swept out without a solve, however many there are.
    biology_alone = (b_y**2 / group_sizes[:, None]).sum(0)
    u_means = b_u.T / group_sizes  # of each column of U, in each group
    unwanted_added = _explained(u_u - u_means @ b_u, u_y - u_means @ b_y)
    both = biology_alone + unwanted_added.squares
    rank_of_both = n_groups + unwanted_added.rank
    noise_variance = np.maximum(squares - both, 0) / max(n_labelled - rank_of_both, 1)

    biology_rank = rank_of_both - unwanted_alone.rank
    biological = both - unwanted_alone.squares - biology_rank * noise_variance
    if factors or quantities:
        unwanted = unwanted_added.squares - unwanted_added.rank * noise_variance
    else:
        unwanted = noise_variance * n_labelled

    # Y was centred over all observations. The intercept centres it over the labelled ones.
    total = squares - u_y[0] ** 2 / n_labelled
    varies = total > n_labelled * (linalg.LEAST_RELATIVE_SD * first_pass.mean) ** 2
    mostly_observed = first_pass.n_missing <= len(biology) / 2
    usable = varies & mostly_observed
    total = np.where(usable, total, np.nan)
    # Of pure noise, r columns explain a χ² with r degrees of freedom, whose variance is 2r.
    by_chance = np.sqrt(2 * max(biology_rank, 1)) / n_labelled
    return Shares(biological / total, unwanted / total, by_chance, usable)
