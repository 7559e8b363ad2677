"""α̂ = U_k'R, where R holds each row's deviation from its replicate set and RR' = UDU'.

There is one class to a side of R. Neither forms R for the real observations.
"""

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from ..._blocks import Block, Job, Matrix, as_matrix, dense, dense_chunks, require_memory
from ..._blocks.sources import LessLowRank
from .. import groups, linalg
from ..design import Design
from ..survey import survey

WAY_OUT = "Use a smaller k, fewer genes, or pseudo-samples (`ruv.pp.prps`) in place of large replicate sets."


@dataclass(frozen=True)
class Spectrum:
    """The leading eigenvalues of RR', with α̂."""

    eigenvalues: np.ndarray
    alpha: np.ndarray  # factors × genes
    spread: np.ndarray  # each gene's sum of squares in R, or a multiple of it
    solver_error: np.ndarray | None = None  # from the truncated solver


class ByRows:
    """Decompose RR', streaming over genes.

    Each row is taken less the first row of its set. That loses nothing, shrinks the product,
    and removes any offset exactly. Centring within sets then gives RR'.
    """

    def __init__(self, matrix: Matrix, design: Design, pseudo: np.ndarray) -> None:
        self.sets = design.sets
        anchor = groups.first_rows(self.sets)[self.sets]
        self._rest = np.flatnonzero(anchor != np.arange(len(anchor)))
        self._differences = partial(_differences, rest=self._rest, anchor=anchor[self._rest])
        if len(design.real):
            self._genes, self._more = matrix.transposed(design.real), pseudo.T
        else:
            self._genes, self._more = (
                as_matrix(pseudo).transposed(np.arange(len(pseudo))),
                pseudo.T[:, :0],
            )

    def _centred(self, small: np.ndarray) -> np.ndarray:
        gram = np.zeros((len(self.sets), len(self.sets)))
        gram[np.ix_(self._rest, self._rest)] = small
        return centre_both_sides(gram, self.sets)

    @cached_property
    def whole(self) -> tuple[np.ndarray, np.ndarray]:
        """RR', and each gene's spread."""
        job = Job(partial(_row_gram, differences=self._differences), (self._more,))
        ((small, spread),) = self._genes.run(job, label="Comparing replicates")
        return self._centred(small), np.concatenate(spread)

    def grams(self, masks: np.ndarray) -> list[np.ndarray]:
        """Return RR' over the genes that each column of `masks` flags."""
        job = Job(partial(_masked_grams, differences=self._differences), (self._more, masks))
        return [self._centred(small) for small in self._genes.run(job, label="Cross-validating")[0]]

    def spectrum(self, k: int) -> Spectrum:
        gram, spread = self.whole
        eigenvalues, u = linalg.top_eigenpairs(gram, k)
        weights = groups.deviations(u, self.sets)[self._rest].T
        job = Job(
            partial(_combine_rows, differences=self._differences, weights=weights), (self._more,)
        )
        return Spectrum(
            eigenvalues, np.hstack(self._genes.run(job, label="Estimating α")[0]), spread
        )


def centre_both_sides(gram: np.ndarray, sets: np.ndarray) -> np.ndarray:
    return groups.deviations(np.ascontiguousarray(groups.deviations(gram, sets).T), sets)


def _differences(
    block: Block, more: np.ndarray, rest: np.ndarray, anchor: np.ndarray
) -> np.ndarray:
    rows = np.vstack([dense(block).T, more.T]) if more.shape[1] else dense(block).T
    out = rows[rest].astype(float, copy=False)
    out -= rows[anchor]
    return out


def _row_gram(
    block: Block, more: np.ndarray, differences: partial[np.ndarray]
) -> tuple[np.ndarray, list[np.ndarray]]:
    d = differences(block, more)
    return d @ d.T, [np.einsum("ij,ij->j", d, d)]


def _masked_grams(
    block: Block, more: np.ndarray, masks: np.ndarray, differences: partial[np.ndarray]
) -> tuple[np.ndarray, ...]:
    return tuple(
        _row_gram(block[genes], more[genes], differences)[0]
        for genes in map(np.flatnonzero, masks.T)
    )


def _combine_rows(
    block: Block, more: np.ndarray, differences: partial[np.ndarray], weights: np.ndarray
) -> list[np.ndarray]:
    return [weights @ differences(block, more)]


class ByGenes:
    """Decompose R'R = VDV', streaming over observations. Then α̂ = D^½ V'."""

    def __init__(self, matrix: Matrix, design: Design, pseudo: np.ndarray) -> None:
        self._matrix, n_real = matrix, len(design.real)
        self._sets = np.full(matrix.shape[0], -1)
        self._sets[design.real] = design.sets[:n_real]
        n_means = groups.count(self._sets) + 2 * len(pseudo)
        require_memory((n_means, matrix.shape[1]), 8, "The table of replicate means", WAY_OUT)
        self._means = survey(matrix, groups.indicator(self._sets)).averages if n_real else None
        self._pseudo = groups.deviations(pseudo, groups.renumber(design.sets[n_real:]))

    def _plus_real(self, total: np.ndarray, kernel: partial[np.ndarray]) -> np.ndarray:
        if self._means is None:
            return total
        job = Job(partial(kernel, means=self._means), (self._sets,))
        return total + self._matrix.run(job, label="Comparing replicates")[0]

    def _times(self, v: np.ndarray) -> np.ndarray:
        return self._plus_real(self._pseudo.T @ (self._pseudo @ v), partial(_scatter_times, v=v))

    def exact(self, k: int) -> Spectrum:
        gram = self._plus_real(self._pseudo.T @ self._pseudo, partial(_scatter))
        eigenvalues, v = linalg.top_eigenpairs(gram, k)
        return Spectrum(eigenvalues, (v * np.sqrt(eigenvalues)).T, gram.diagonal().copy())

    def truncated(self, k: int) -> Spectrum:
        eigenvalues, v, error = linalg.krylov_eigenpairs(
            self._times, self._matrix.shape[1], k, 1e-10
        )
        squares = np.einsum("ij,ij->j", self._pseudo, self._pseudo)
        spread = self._plus_real(squares, partial(_scatter, diagonal=True))
        return Spectrum(eigenvalues, (v * np.sqrt(eigenvalues)).T, spread, error)


def _scatter(
    block: Block, sets: np.ndarray, means: np.ndarray, diagonal: bool = False
) -> np.ndarray:
    total = np.zeros(block.shape[1] if diagonal else (block.shape[1], block.shape[1]))
    for rows, chunk in dense_chunks(block):
        member = sets[rows] >= 0
        r = chunk[member] - means[sets[rows][member]]
        total += np.einsum("ij,ij->j", r, r) if diagonal else r.T @ r
    return total


def _scatter_times(block: Block, sets: np.ndarray, means: np.ndarray, v: np.ndarray) -> np.ndarray:
    rows = np.flatnonzero(sets >= 0)
    used, local = np.unique(sets[rows], return_inverse=True)
    return (
        LessLowRank(block[rows], None, groups.indicator(local), means[used]).gram_times(v)
        if len(rows)
        else 0 * v
    )


def decompose(
    matrix: Matrix, design: Design, pseudo: np.ndarray, k: int
) -> tuple[Spectrum, ByRows | None]:
    """Find the top k factors on the smaller side of R, or by truncation where both sides are large."""
    n_rows, n_genes = len(design.sets), matrix.shape[1]
    side = min(n_rows, n_genes)
    if not linalg.wants_exact(side, k):
        return ByGenes(matrix, design, pseudo).truncated(k), None
    require_memory((4 * side, side), 8, "The decomposition's workspace", WAY_OUT)
    if n_genes < n_rows:
        return ByGenes(matrix, design, pseudo).exact(k), None
    by_rows = ByRows(matrix, design, pseudo)
    return by_rows.spectrum(k), by_rows
