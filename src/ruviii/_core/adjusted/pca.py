"""Principal components of Y − Ŵα̂, without forming it.

Let A be the centred adjusted matrix, m observations × n chosen genes, in which a missing value
counts as its gene's mean. The loadings V, n × components, are the leading eigenvectors of A'A, and
the scores are AV, m × components. The shape decides the solver:

- m is small, and less than n: decompose AA' exactly.
- n is small: decompose A'A exactly.
- Both are large: block Lanczos on A'A.
- m is large, and an approximation will do: quick.py.

Each component's sign makes its largest loading positive.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from ..._blocks import Block, Job, Matrix, dense
from ..._blocks.sources import split_missing
from .. import linalg
from ..groups import index_or_all
from ..inputs.first_pass import column_means
from . import quick
from .centred import Centred, Decomposition, all_scores
from .sketch import sketch_of, varies

# Lanczos stops at a relative residual of this many roundings of the data's type, which is about as
# low as its products allow. In double precision it stops earlier, where nobody could tell.
ROUNDINGS_TOLERATED = 100
LEAST_TOLERANCE = 1e-10


@dataclass(frozen=True)
class Components:
    scores: np.ndarray  # observations × components
    loadings: np.ndarray  # chosen genes × components
    variance: np.ndarray
    variance_ratio: np.ndarray
    mean: np.ndarray  # of the chosen genes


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
    n_obs = matrix.shape[0]
    mean = adjusted_means(matrix, w, alpha)

    def is_quick(genes: np.ndarray) -> bool:
        return approximate and quick.is_worthwhile(n_obs, int(genes.sum()), n_comps)

    def is_exact(genes: np.ndarray) -> bool:
        side = min(n_obs, int(genes.sum()))
        return linalg.wants_exact(side, n_comps) and not is_quick(genes)

    used = genes.copy()
    if not is_exact(genes):
        # An approximation would depend on the number of genes, so constant ones are left out.
        narrow, columns = matrix.narrowed(genes)
        centred = Centred(columns, mean[genes], alpha[:, genes])
        sketch = sketch_of(narrow, w, centred, quick.SKETCH_BANDS if is_quick(genes) else 1)
        varying = varies(sketch, centred.mean, n_obs)
        if np.count_nonzero(varying) >= n_comps:
            used[genes] = varying

    if is_quick(used):
        found = quick.solve(narrow, w, centred.only(used[genes]), sketch[:, used[genes]], n_comps)
    elif is_exact(used) and n_obs < used.sum():
        found = _exact_by_rows(matrix, w, alpha, mean, used, n_comps)
    else:
        solve = _exact_by_genes if is_exact(used) else _lanczos
        found = solve(matrix, w, Centred(index_or_all(used), mean[used], alpha[:, used]), n_comps)
    loadings = np.zeros((int(genes.sum()), found.loadings.shape[1]))
    loadings[used[genes]] = found.loadings
    return Components(
        scores=found.scores,
        loadings=loadings,
        variance=found.squares / max(n_obs - 1, 1),
        variance_ratio=found.squares / max(found.total_squares, linalg.TINY),
        mean=mean[genes],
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
    return all_scores(narrow, w, Centred(columns, mean, alpha[:, genes]), loadings)


def _w_sums_in_gaps(block: Block, w: np.ndarray) -> np.ndarray:
    _, gaps = split_missing(block)
    return gaps.T @ w


def adjusted_means(matrix: Matrix, w: np.ndarray, alpha: np.ndarray) -> np.ndarray:
    """Return each adjusted gene's mean over its observed values."""
    mean, n_missing = column_means(matrix)
    # Genes × k: the sum of Ŵ over the observations that have the gene.
    w_sums = np.broadcast_to(w.sum(0), alpha.T.shape)
    if n_missing.any():
        w_sums = w_sums - matrix.run_one(Job(_w_sums_in_gaps, (w,)), "Averaging")
    removed = (w_sums * alpha.T).sum(1)
    n_observed = np.maximum(len(w) - n_missing, 1)
    return mean - removed / n_observed


def _transposed_block(
    block: Block, genes: np.ndarray, slopes: np.ndarray, w: np.ndarray
) -> np.ndarray:
    """Turn a block of Y', and the same rows of α̂', into the rows of A' for its chosen genes."""
    chosen = np.flatnonzero(genes)
    return np.nan_to_num(dense(block[chosen]) - slopes[chosen] @ w.T, copy=False)


def _row_gram(block: Block, genes: np.ndarray, slopes: np.ndarray, w: np.ndarray) -> np.ndarray:
    values = _transposed_block(block, genes, slopes, w)
    return values.T @ values


def _unscaled_loadings(
    block: Block, genes: np.ndarray, slopes: np.ndarray, w: np.ndarray, u: np.ndarray
) -> list[np.ndarray]:
    return [_transposed_block(block, genes, slopes, w) @ u]


def _exact_by_rows(
    matrix: Matrix, w: np.ndarray, alpha: np.ndarray, mean: np.ndarray, genes: np.ndarray, k: int
) -> Decomposition:
    """Decompose AA' = UDU', streaming over genes. The scores are UD^½, and V is A'U, rescaled."""
    n_obs = matrix.shape[0]
    transposed = matrix.transposed(np.arange(n_obs))
    # The mean is one more factor.
    w = np.column_stack([w, np.ones(n_obs)])
    slopes = np.column_stack([alpha.T, mean])
    gram = transposed.run_one(Job(partial(_row_gram, w=w), (genes, slopes)), "PCA")
    squares, u = linalg.top_eigenpairs(gram, k)

    job = Job(partial(_unscaled_loadings, w=w, u=u), (genes, slopes))
    loadings = np.concatenate(transposed.run_one(job, "PCA loadings"))
    loadings /= np.maximum(np.linalg.norm(loadings, axis=0), linalg.TINY)
    signs = linalg.signs(loadings.T)
    loadings *= signs
    scores = (u * np.sqrt(squares) * signs).astype(matrix.dtype)
    return Decomposition(squares, loadings, scores, np.trace(gram))


def _exact_by_genes(matrix: Matrix, w: np.ndarray, centred: Centred, k: int) -> Decomposition:
    """Decompose A'A, streaming over observations."""
    gram = matrix.run_one(Job(centred.gram, (w,)), "PCA")
    # Its products were made in the data's precision, so a solver in a higher one would gain little.
    squares, loadings = linalg.top_eigenpairs(gram.astype(matrix.dtype), k)
    loadings = loadings.astype(float)
    loadings *= linalg.signs(loadings.T)
    scores = all_scores(matrix, w, centred, loadings)
    return Decomposition(squares.astype(float), loadings, scores, np.trace(gram))


def _lanczos(matrix: Matrix, w: np.ndarray, centred: Centred, k: int) -> Decomposition:
    """Find the top of A'A from its products with a few vectors, each of which costs a pass."""

    def gram_times(v: np.ndarray) -> np.ndarray:
        return matrix.run_one(Job(partial(centred.gram_times, v=v), (w,)), "PCA")

    total_squares = matrix.run_one(Job(centred.squares, (w,)), "PCA")
    tolerance = ROUNDINGS_TOLERATED * float(np.finfo(matrix.dtype).eps) + LEAST_TOLERANCE
    pairs = linalg.krylov_eigenpairs(gram_times, len(centred.mean), k, tolerance)
    loadings = pairs.vectors
    loadings *= linalg.signs(loadings.T)
    scores = all_scores(matrix, w, centred, loadings)
    return Decomposition(pairs.values, loadings, scores, total_squares)
