"""The centred adjusted matrix, A = Y − mean − Ŵα̂, one block of rows at a time.

A is observations × chosen genes. The mean is one more factor, of which every observation has 1, so
A is Y less a product of rank k + 1. A PCA needs only A'A, or products with a few vectors v, chosen
genes × vectors. Each is a sum over blocks of rows, or a stack of them.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from ..._blocks import Block, Job, Matrix
from ..._blocks.jobs import drain
from ..._blocks.sources import LessLowRank


@dataclass(frozen=True)
class Decomposition:
    """The leading principal components of A, as each solver returns them."""

    squares: np.ndarray  # each component's sum of squares
    loadings: np.ndarray  # chosen genes × components
    scores: np.ndarray  # observations × components
    total_squares: float  # of all of A


@dataclass(frozen=True)
class Centred:
    """Kernels on A. Each takes a block of Y, and the same rows of Ŵ."""

    columns: np.ndarray | None  # the chosen genes among a block's columns, or None for all
    mean: np.ndarray  # of the chosen genes, adjusted
    alpha: np.ndarray  # k × chosen genes

    def only(self, genes: np.ndarray) -> "Centred":
        """Return the kernels for a mask of the chosen genes."""
        if genes.all():
            return self
        columns = np.flatnonzero(genes) if self.columns is None else self.columns[genes]
        return Centred(columns, self.mean[genes], self.alpha[:, genes])

    def of(self, block: Block, w: np.ndarray) -> LessLowRank:
        """Return these rows of A."""
        left = np.column_stack([w, np.ones(len(w))]).astype(block.dtype)
        right = np.vstack([self.alpha, self.mean]).astype(block.dtype)
        return LessLowRank(block, self.columns, left, right)

    def gram(self, block: Block, w: np.ndarray) -> np.ndarray:
        """Return their share of A'A."""
        total = np.zeros((len(self.mean), len(self.mean)))
        for chunk in self.of(block, w).chunks():
            total += chunk.T @ chunk
        return total

    def squares(self, block: Block, w: np.ndarray) -> float:
        """Return their sum of squares."""
        return self.of(block, w).squares()

    def scores(self, block: Block, w: np.ndarray, v: np.ndarray) -> list[np.ndarray]:
        """Return their rows of Av."""
        return [self.of(block, w).times(v.astype(block.dtype))]

    def gram_times(self, block: Block, w: np.ndarray, v: np.ndarray) -> np.ndarray:
        """Return their share of A'Av."""
        return self.of(block, w).gram_times(v.astype(block.dtype))


def all_scores(matrix: Matrix, w: np.ndarray, centred: Centred, v: np.ndarray) -> np.ndarray:
    """Return Av, in one pass."""
    job = Job(partial(centred.scores, v=v), (w,))
    return drain(matrix.run_one(job, "PCA scores"))
