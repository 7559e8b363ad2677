"""α̂ = U_k'R, from the paper's eigendecomposition P_M⊥YY'P_M⊥ = UDU'.

R = P_M⊥Y, rows × genes, holds each row's deviation from the mean of its replicate set. Its rows are
the replicated observations and then the pseudo-samples, whose values, pseudo-samples × genes, come
in as `pseudo`. U_k is rows × k, and α̂ is k × genes. The paper writes α̂ = U_k'Y, which is the same,
because the columns of U_k sum to 0 within each set.

RR' and R'R have the same leading eigenvalues, so the smaller is decomposed. There is a class for
each. Neither forms R for the real observations.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from ..._blocks import Block, Job, Matrix, as_matrix, dense, dense_chunks, require_memory
from ..._blocks.sources import LessLowRank
from .. import groups, linalg
from ..inputs.first_pass import make_first_pass
from .design import Design

WAY_OUT = (
    "Use a smaller k, fewer genes, or pseudo-samples (`ruv.pp.prps`) in place of large "
    "replicate sets."
)
# The truncated solver stops early only if its answer can pass for the exact one.
SOLVER_TOLERANCE = 1e-10


@dataclass(frozen=True)
class Spectrum:
    """The leading eigenvalues of RR', with α̂."""

    eigenvalues: np.ndarray
    alpha: np.ndarray  # factors × genes
    gene_squares: np.ndarray  # each gene's sum of squares within sets, or a multiple of it
    solver_error: np.ndarray | None = None  # for each factor, from the truncated solver
    by_rows: "ByRows | None" = None  # if RR' was formed, so that the cross-validation can reuse it


def decompose(matrix: Matrix, design: Design, pseudo: np.ndarray, k: int) -> Spectrum:
    """Find the top k factors on the smaller side of R, or by truncation where both are large."""
    n_rows = len(design.sets)
    n_genes = matrix.shape[1]
    side = min(n_rows, n_genes)
    if not linalg.wants_exact(side, k):
        return ByGenes(matrix, design, pseudo).truncated(k)
    # The Gram matrix, its eigenvectors and LAPACK's workspace make four of its size, in float64.
    require_memory((4 * side, side), 8, "The decomposition's workspace", WAY_OUT)
    if n_genes < n_rows:
        return ByGenes(matrix, design, pseudo).exact(k)
    return ByRows(matrix, design, pseudo).spectrum(k)


def centre_both_sides(gram: np.ndarray, sets: np.ndarray) -> np.ndarray:
    """Turn YY' into P_M⊥YY'P_M⊥."""
    centred_rows = groups.deviations(gram, sets)
    transposed = np.ascontiguousarray(centred_rows.T)
    del centred_rows  # a Gram matrix can be the largest array of a fit
    return groups.deviations(transposed, sets)


@dataclass(frozen=True)
class _Differences:
    """Kernels on the differences of rows from the first row of their set.

    Each takes a block of genes twice: genes × replicated observations, and genes × pseudo-samples.
    """

    later_rows: np.ndarray  # the rows that are not the first of their set
    first_rows: np.ndarray  # for each of those, the first of its set

    def of(self, block: Block, pseudo: np.ndarray) -> np.ndarray:
        """Return later rows × genes."""
        rows = dense(block).T
        if pseudo.shape[1]:
            rows = np.vstack([rows, pseudo.T])
        differences = rows[self.later_rows].astype(float, copy=False)
        differences -= rows[self.first_rows]
        return differences

    def gram_and_squares(
        self, block: Block, pseudo: np.ndarray
    ) -> tuple[np.ndarray, list[np.ndarray]]:
        differences = self.of(block, pseudo)
        gene_squares = np.einsum("ij,ij->j", differences, differences)
        return differences @ differences.T, [gene_squares]

    def masked_grams(
        self, block: Block, pseudo: np.ndarray, masks: np.ndarray
    ) -> tuple[np.ndarray, ...]:
        grams = []
        for mask in masks.T:
            genes = np.flatnonzero(mask)
            gram, _ = self.gram_and_squares(block[genes], pseudo[genes])
            grams.append(gram)
        return tuple(grams)

    def combined(self, block: Block, pseudo: np.ndarray, weights: np.ndarray) -> list[np.ndarray]:
        return [weights @ self.of(block, pseudo)]


class RowGram(NamedTuple):
    gram: np.ndarray  # RR'
    gene_squares: np.ndarray


class ByRows:
    """Decompose RR', streaming over genes.

    Each row is taken less the first row of its set. That loses nothing, shrinks the product,
    and removes any offset exactly. Centring within sets then gives RR'.
    """

    def __init__(self, matrix: Matrix, design: Design, pseudo: np.ndarray) -> None:
        self.sets = design.sets
        first_of_own_set = groups.first_rows(self.sets)[self.sets]
        later_rows = np.flatnonzero(first_of_own_set != np.arange(len(self.sets)))
        self._differences = _Differences(later_rows, first_of_own_set[later_rows])
        if len(design.real):
            self._transposed = matrix.transposed(design.real)
            self._pseudo = pseudo.T
        else:  # the pseudo-samples are all there is to stream
            self._transposed = as_matrix(pseudo).transposed(np.arange(len(pseudo)))
            self._pseudo = pseudo.T[:, :0]

    def _centred(self, gram_of_differences: np.ndarray) -> np.ndarray:
        """Put back the first rows, whose differences are 0, and centre within sets."""
        later_rows = self._differences.later_rows
        gram = np.zeros((len(self.sets), len(self.sets)))
        gram[np.ix_(later_rows, later_rows)] = gram_of_differences
        return centre_both_sides(gram, self.sets)

    @cached_property
    def all_genes(self) -> RowGram:
        job = Job(self._differences.gram_and_squares, (self._pseudo,))
        gram, gene_squares = self._transposed.run_one(job, "Comparing replicates")
        return RowGram(self._centred(gram), np.concatenate(gene_squares))

    def grams(self, masks: np.ndarray) -> list[np.ndarray]:
        """Return RR' over the genes that each column of `masks` flags."""
        job = Job(self._differences.masked_grams, (self._pseudo, masks))
        return [self._centred(gram) for gram in self._transposed.run_one(job, "Cross-validating")]

    def spectrum(self, k: int) -> Spectrum:
        eigenvalues, u = linalg.top_eigenpairs(self.all_genes.gram, k)
        # α̂ = U_k'R = (P_M⊥U_k)' × the differences, of which those of the first rows are 0.
        weights = groups.deviations(u, self.sets)[self._differences.later_rows].T
        job = Job(partial(self._differences.combined, weights=weights), (self._pseudo,))
        alpha = np.hstack(self._transposed.run_one(job, "Estimating α"))
        return Spectrum(eigenvalues, alpha, self.all_genes.gene_squares, by_rows=self)


class ByGenes:
    """Decompose R'R = VDV', streaming over observations. Then α̂ = D^½ V'."""

    def __init__(self, matrix: Matrix, design: Design, pseudo: np.ndarray) -> None:
        n_real = len(design.real)
        self._matrix = matrix
        self._sets = np.full(matrix.shape[0], -1)
        self._sets[design.real] = design.sets[:n_real]
        # A mean for each real set, and the pseudo-samples both before and after centring.
        n_held = groups.count(self._sets) + 2 * len(pseudo)
        require_memory((n_held, matrix.shape[1]), 8, "The table of replicate means", WAY_OUT)
        self._set_means = None
        if n_real:
            self._set_means = make_first_pass(matrix, groups.indicator(self._sets)).averages
        self._pseudo_r = groups.deviations(pseudo, groups.renumber(design.sets[n_real:]))

    def _plus_real(self, from_pseudo: np.ndarray, kernel: Callable[..., np.ndarray]) -> np.ndarray:
        """Complete a sum over the rows of R, by a pass over the real observations."""
        if self._set_means is None:
            return from_pseudo
        job = Job(partial(kernel, means=self._set_means), (self._sets,))
        return from_pseudo + self._matrix.run_one(job, "Comparing replicates")

    def _gram_times(self, v: np.ndarray) -> np.ndarray:
        from_pseudo = self._pseudo_r.T @ (self._pseudo_r @ v)
        return self._plus_real(from_pseudo, partial(_gene_gram_times, v=v))

    def exact(self, k: int) -> Spectrum:
        gram = self._plus_real(self._pseudo_r.T @ self._pseudo_r, _gene_gram)
        eigenvalues, v = linalg.top_eigenpairs(gram, k)
        alpha = (v * np.sqrt(eigenvalues)).T
        return Spectrum(eigenvalues, alpha, gram.diagonal().copy())

    def truncated(self, k: int) -> Spectrum:
        n_genes = self._matrix.shape[1]
        pairs = linalg.krylov_eigenpairs(self._gram_times, n_genes, k, SOLVER_TOLERANCE)
        from_pseudo = np.einsum("ij,ij->j", self._pseudo_r, self._pseudo_r)
        gene_squares = self._plus_real(from_pseudo, partial(_gene_gram, only_diagonal=True))
        alpha = (pairs.vectors * np.sqrt(pairs.values)).T
        return Spectrum(pairs.values, alpha, gene_squares, solver_error=pairs.residuals)


def _gene_gram(
    block: Block, sets: np.ndarray, means: np.ndarray, only_diagonal: bool = False
) -> np.ndarray:
    """Return a block's share of R'R."""
    n_genes = block.shape[1]
    total = np.zeros(n_genes if only_diagonal else (n_genes, n_genes))
    for rows, chunk in dense_chunks(block):
        chunk_sets = sets[rows]
        replicated = chunk_sets >= 0
        r = chunk[replicated] - means[chunk_sets[replicated]]
        if only_diagonal:
            total += np.einsum("ij,ij->j", r, r)
        else:
            total += r.T @ r
    return total


def _gene_gram_times(
    block: Block, sets: np.ndarray, means: np.ndarray, v: np.ndarray
) -> np.ndarray:
    """Return a block's share of R'Rv."""
    rows = np.flatnonzero(sets >= 0)
    if not len(rows):
        return np.zeros_like(v)
    present_sets, local_codes = np.unique(sets[rows], return_inverse=True)
    r = LessLowRank(block[rows], None, groups.indicator(local_codes), means[present_sets])
    return r.gram_times(v)
