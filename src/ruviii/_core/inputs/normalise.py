"""Normalise the raw counts of cells, and choose their variable genes, as Scanpy's tutorials do.

`counts` is some cells × all genes, so that a large file can be taken a piece at a time.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

# Scanpy's tutorials normalise to this total, and mark this many genes from this many bins of means.
TOTAL = 1e4
N_VARIABLE = 2000
N_BINS = 20


class Normalised(NamedTuple):
    logs: sparse.csr_matrix
    sums: np.ndarray  # of each gene's normalised counts, before the logarithm
    squares: np.ndarray


def normalise(counts: sparse.csr_matrix) -> Normalised:
    """Scale each cell to one total, and take log1p."""
    n_cells, n_genes = counts.shape
    cell = np.repeat(np.arange(n_cells), np.diff(counts.indptr))
    totals = np.bincount(cell, np.nan_to_num(counts.data), n_cells)
    scaled = counts.data * (TOTAL / np.where(totals > 0, totals, 1))[cell]
    logs = np.log1p(scaled).astype(np.float32)
    return Normalised(
        logs=sparse.csr_matrix((logs, counts.indices, counts.indptr), counts.shape),
        sums=np.bincount(counts.indices, np.nan_to_num(scaled), n_genes),
        squares=np.bincount(counts.indices, np.nan_to_num(scaled) ** 2, n_genes),
    )


def variable_genes(means: np.ndarray, mean_squares: np.ndarray) -> np.ndarray:
    """Mark the genes whose variance over mean stands out most among those of a like mean."""
    expressed = np.flatnonzero((means > 0) & (mean_squares > means**2))
    dispersions = pd.Series(np.log(mean_squares[expressed] / means[expressed] - means[expressed]))
    bins = dispersions.groupby(pd.cut(np.log1p(means[expressed]), N_BINS, labels=False))
    # A gene that is alone in its bin is among the most expressed, and counts as variable.
    scores = ((dispersions - bins.transform("mean")) / bins.transform("std")).fillna(1)
    marked = np.zeros(len(means), bool)
    marked[expressed[scores.nlargest(N_VARIABLE).index]] = True
    return marked
