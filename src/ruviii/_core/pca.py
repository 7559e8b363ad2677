"""Principal components of Y − Ŵα̂, without forming it. Missing values count as their gene's mean."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from .._blocks import Block, Job, Matrix, dense, dense_chunks
from .._blocks.jobs import drain
from . import linalg
from .passes import index_or_all, split_missing, survey

GRAM_ENTRIES = 2**23


@dataclass(frozen=True)
class Components:
    scores: np.ndarray  # observations × components
    loadings: np.ndarray  # chosen genes × components
    variance: np.ndarray
    variance_ratio: np.ndarray


@dataclass(frozen=True)
class _Centred:
    """The centred adjusted matrix, Y[:, columns] − mean − Ŵα̂, for one block of rows at a time."""

    columns: np.ndarray | None
    mean: np.ndarray
    alpha: np.ndarray
    complete: bool

    def chunks(self, block: Block, w: np.ndarray) -> Iterator[np.ndarray]:
        right = np.vstack([self.alpha, self.mean]).astype(block.dtype)
        left = np.column_stack([w, np.ones(len(w))]).astype(block.dtype)
        for rows, chunk in dense_chunks(block, self.columns, GRAM_ENTRIES):
            out = left[rows] @ right
            np.subtract(chunk, out, out=out)
            yield out if self.complete else np.nan_to_num(out, copy=False)

    def gram(self, block: Block, w: np.ndarray) -> np.ndarray:
        total = np.zeros((len(self.mean), len(self.mean)))
        for chunk in self.chunks(block, w):
            total += chunk.T @ chunk
        return total

    def squares(self, block: Block, w: np.ndarray) -> float:
        return sum(float(np.einsum("ij,ij->i", c, c).sum(dtype=float)) for c in self.chunks(block, w))

    def _stays_sparse(self, block: Block) -> bool:
        return self.complete and not isinstance(block, np.ndarray)

    def scores(self, block: Block, w: np.ndarray, v: np.ndarray) -> list[np.ndarray]:
        if not self._stays_sparse(block):
            return [chunk @ v.astype(block.dtype) for chunk in self.chunks(block, w)]
        y = block if self.columns is None else block[:, self.columns]
        return [(y @ v.astype(block.dtype) - self.mean @ v - w @ (self.alpha @ v)).astype(block.dtype)]

    def gram_times(self, block: Block, w: np.ndarray, v: np.ndarray) -> np.ndarray:
        if not self._stays_sparse(block):
            return sum((c.T @ (c @ v.astype(c.dtype)) for c in self.chunks(block, w)), np.zeros(v.shape))
        y = block if self.columns is None else block[:, self.columns]
        (s,) = replace(self, columns=None).scores(y, w, v)
        return y.T @ s - np.outer(self.mean, s.sum(0, dtype=float)) - self.alpha.T @ (w.T @ s)


def _gap_sums(block: Block, w: np.ndarray) -> np.ndarray:
    return split_missing(block)[1].T @ w


def adjusted_means(matrix: Matrix, w: np.ndarray, alpha: np.ndarray) -> tuple[np.ndarray, bool]:
    """Return each adjusted gene's mean over its observed values, and whether all were observed."""
    seen = survey(matrix)
    w_sums = np.broadcast_to(w.sum(0), alpha.T.shape)
    if not seen.complete:
        w_sums = w_sums - matrix.run(Job(_gap_sums, (w,)), label="Averaging")[0]
    return seen.mean - (w_sums * alpha.T).sum(1) / np.maximum(len(w) - seen.n_missing, 1), seen.complete


def _gene_block(block: Block, genes: np.ndarray, slopes: np.ndarray, w: np.ndarray) -> np.ndarray:
    """Return the centred adjusted values of a block of the transposed matrix."""
    chosen = np.flatnonzero(genes)
    return np.nan_to_num(dense(block[chosen]) - slopes[chosen] @ w.T, copy=False)


def _row_gram(block: Block, genes: np.ndarray, slopes: np.ndarray, w: np.ndarray) -> np.ndarray:
    values = _gene_block(block, genes, slopes, w)
    return values.T @ values


def _loadings(block: Block, genes: np.ndarray, slopes: np.ndarray, w: np.ndarray, u: np.ndarray) -> list[np.ndarray]:
    return [_gene_block(block, genes, slopes, w) @ u]


def principal_components(
    matrix: Matrix, w: np.ndarray, alpha: np.ndarray, genes: np.ndarray, n_comps: int
) -> Components:
    """Return the PCs over a mask of genes. With no factors in `w`, they are the PCs of Y."""
    m, n = matrix.shape[0], int(genes.sum())
    mean, complete = adjusted_means(matrix, w, alpha)
    exact = linalg.wants_exact(min(m, n), n_comps)
    if exact and m < n:
        turned, rows = matrix.transposed(np.arange(m)), (genes, np.column_stack([alpha.T, mean]))
        w = np.column_stack([w, np.ones(m)])  # the mean is one more factor
        (gram,) = turned.run(Job(partial(_row_gram, w=w), rows), label="PCA")
        total, (values, u) = np.trace(gram), linalg.top_eigenpairs(gram, n_comps)
        v = np.concatenate(turned.run(Job(partial(_loadings, w=w, u=u), rows), label="PCA loadings")[0])
        v /= np.maximum(np.linalg.norm(v, axis=0), np.finfo(float).tiny)
        flip = linalg.signs(v.T)
        v, scores = v * flip, (u * np.sqrt(values) * flip).astype(matrix.dtype)
    else:
        centred = _Centred(index_or_all(genes), mean[genes], alpha[:, genes], complete)
        if exact:
            (gram,) = matrix.run(Job(centred.gram, (w,)), label="PCA")
            total = np.trace(gram)
            values, v = (part.astype(float) for part in linalg.top_eigenpairs(gram.astype(matrix.dtype), n_comps))
        else:
            (total,) = matrix.run(Job(centred.squares, (w,)), label="PCA")
            values, v, _ = linalg.krylov_eigenpairs(
                lambda v: matrix.run(Job(partial(centred.gram_times, v=v), (w,)), label="PCA")[0],
                n,
                n_comps,
                tolerance=100 * float(np.finfo(matrix.dtype).eps) + 1e-10,
            )
        v *= linalg.signs(v.T)
        scores = drain(matrix.run(Job(partial(centred.scores, v=v), (w,)), label="PCA scores")[0])
    return Components(scores, v, values / max(m - 1, 1), values / max(total, np.finfo(float).tiny))
