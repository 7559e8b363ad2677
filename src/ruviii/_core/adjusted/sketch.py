"""A few rows that stand for all rows of A, the centred adjusted matrix.

A sample of the rows can miss a rare type. In a *sketch* no row is left out: each is given a random
sign, and added to a random one of a few sums. The products of different rows cancel on average, so
the sketch S, sums × chosen genes, has S'S = A'A in expectation, whatever the order of the rows.
"""

from functools import partial

import numpy as np
from scipy import sparse

from ..._blocks import Block, Job, Matrix, RowSums
from .. import linalg
from .centred import Centred

# Neighbouring rows share this many sums, so that a block adds to few of them. A type whose cells
# are all adjacent then has its variance estimated to within about a fifth.
SUMS_IN_BAND = 64


def _signed_sums(block: Block, w: np.ndarray, signs: sparse.csr_array, centred: Centred) -> RowSums:
    return centred.of(block, w).weighted_sums(signs)


def sketch_of(matrix: Matrix, w: np.ndarray, centred: Centred, n_bands: int) -> np.ndarray:
    """Return the sketch, in one pass. Each band is a run of rows with sums of its own."""
    n_obs = len(w)
    rows = np.arange(n_obs)
    # The seed is fixed, as there is one exact answer to approach.
    rng = np.random.default_rng(0)
    band = rows * n_bands // n_obs
    sums = band * SUMS_IN_BAND + rng.integers(SUMS_IN_BAND, size=n_obs)
    shape = (n_obs, n_bands * SUMS_IN_BAND)
    signs = sparse.csr_array((rng.choice([-1.0, 1.0], n_obs), (rows, sums)), shape)
    job = Job(partial(_signed_sums, centred=centred), (w, signs))
    return matrix.run_one(job, "PCA").full().astype(np.float32)


def gene_squares(sketch: np.ndarray) -> np.ndarray:
    """Estimate each gene's sum of squares in A."""
    return np.einsum("ij,ij->j", sketch, sketch, dtype=float)


def varies(sketch: np.ndarray, mean: np.ndarray, n_obs: int) -> np.ndarray:
    """Flag the genes that are neither empty nor constant."""
    return np.sqrt(gene_squares(sketch) / n_obs) > linalg.LEAST_RELATIVE_SD * np.abs(mean)
