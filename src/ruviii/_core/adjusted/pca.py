"""Principal components of Y − Ŵα̂, without forming it. Missing values count as their gene's mean."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from ..._blocks import Block, Job, Matrix, dense
from ..._blocks.jobs import drain
from ..._blocks.sources import split_missing
from .. import linalg
from ..groups import index_or_all
from ..survey import column_means
from . import quick
from .centred import Centred


@dataclass(frozen=True)
class Components:
    scores: np.ndarray  # observations × components
    loadings: np.ndarray  # chosen genes × components
    variance: np.ndarray
    variance_ratio: np.ndarray
    mean: np.ndarray  # of the chosen genes


def _gap_sums(block: Block, w: np.ndarray) -> np.ndarray:
    return split_missing(block)[1].T @ w


def adjusted_means(matrix: Matrix, w: np.ndarray, alpha: np.ndarray) -> np.ndarray:
    """Return each adjusted gene's mean over its observed values."""
    mean, n_missing = column_means(matrix)
    w_sums = np.broadcast_to(w.sum(0), alpha.T.shape)
    if n_missing.any():
        w_sums = w_sums - matrix.run(Job(_gap_sums, (w,)), label="Averaging")[0]
    return mean - (w_sums * alpha.T).sum(1) / np.maximum(len(w) - n_missing, 1)


def _gene_block(block: Block, genes: np.ndarray, slopes: np.ndarray, w: np.ndarray) -> np.ndarray:
    """Return the centred adjusted values of a block of the transposed matrix."""
    chosen = np.flatnonzero(genes)
    return np.nan_to_num(dense(block[chosen]) - slopes[chosen] @ w.T, copy=False)


def _row_gram(block: Block, genes: np.ndarray, slopes: np.ndarray, w: np.ndarray) -> np.ndarray:
    values = _gene_block(block, genes, slopes, w)
    return values.T @ values


def _loadings(
    block: Block, genes: np.ndarray, slopes: np.ndarray, w: np.ndarray, u: np.ndarray
) -> list[np.ndarray]:
    return [_gene_block(block, genes, slopes, w) @ u]


def principal_components(
    matrix: Matrix,
    w: np.ndarray,
    alpha: np.ndarray,
    genes: np.ndarray,
    n_comps: int,
    approximate: bool = False,
) -> Components:
    """Return the PCs over a mask of genes. With no factors in `w`, they are the PCs of Y.

    With `approximate`, large data gets the quick solver.
    """
    m, n = matrix.shape[0], int(genes.sum())
    mean = adjusted_means(matrix, w, alpha)
    exact = linalg.wants_exact(min(m, n), n_comps)
    if approximate and quick.is_worthwhile(m, n, n_comps):
        values, v, scores, total = quick.solve(
            matrix, w, alpha[:, genes], mean[genes], genes, n_comps
        )
    elif exact and m < n:
        turned, rows = matrix.transposed(np.arange(m)), (genes, np.column_stack([alpha.T, mean]))
        w = np.column_stack([w, np.ones(m)])  # the mean is one more factor
        (gram,) = turned.run(Job(partial(_row_gram, w=w), rows), label="PCA")
        total, (values, u) = np.trace(gram), linalg.top_eigenpairs(gram, n_comps)
        v = np.concatenate(
            turned.run(Job(partial(_loadings, w=w, u=u), rows), label="PCA loadings")[0]
        )
        v /= np.maximum(np.linalg.norm(v, axis=0), np.finfo(float).tiny)
        flip = linalg.signs(v.T)
        v, scores = v * flip, (u * np.sqrt(values) * flip).astype(matrix.dtype)
    else:
        centred = Centred(index_or_all(genes), mean[genes], alpha[:, genes])
        if exact:
            (gram,) = matrix.run(Job(centred.gram, (w,)), label="PCA")
            total = np.trace(gram)
            values, v = (
                part.astype(float)
                for part in linalg.top_eigenpairs(gram.astype(matrix.dtype), n_comps)
            )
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
    return Components(
        scores, v, values / max(m - 1, 1), values / max(total, np.finfo(float).tiny), mean[genes]
    )


def scores_on(
    matrix: Matrix,
    w: np.ndarray,
    alpha: np.ndarray,
    genes: np.ndarray,
    mean: np.ndarray,
    loadings: np.ndarray,
) -> np.ndarray:
    """Place adjusted observations on given axes, about a given mean of the chosen genes."""
    narrow, columns = matrix.narrowed(genes)
    job = Job(partial(Centred(columns, mean, alpha[:, genes]).scores, v=loadings), (w,))
    return drain(narrow.run(job, label="PCA scores")[0])
