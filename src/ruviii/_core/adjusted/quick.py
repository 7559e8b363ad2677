"""Quick PCs of large data: exact ones of the most variable genes, refined by block Krylov passes.

The later components are mostly noise, on which Krylov passes converge slowly. But that noise lies
in the most variable genes, so starting there leaves about two passes to make.

Let A be the centred adjusted matrix, observations × chosen genes. Each pass multiplies A'A by the
newest vectors of an orthonormal basis B, chosen genes × vectors, and the product supplies the next
ones. The loadings are the best k directions within B: B times the top eigenvectors of B'A'AB.
"""

from dataclasses import dataclass
from functools import partial
from math import ceil

import numpy as np

from ..._blocks import Block, Job, Matrix
from ..._blocks.jobs import drain
from ..._messages import Cure, warn
from .. import linalg
from .centred import Centred, Decomposition, all_scores

# Up to this many observations, an exact solver is quick enough.
FEWEST_ROWS = 10_000
# The genes that are solved exactly. More give a better start, at a cost that grows as their square.
START_GENES = 700
# The start uses every second row, or third, and so on, to stay within this many.
START_ROWS = 350_000
# To rank the genes, this many runs of this many rows are read. A file gives runs cheaply, and the
# runs are spread out because rows are often sorted.
N_RUNS = 16
RUN_ROWS = 128
# The start has this many vectors beyond k from those genes, and as many again from the others.
SPARE = 7
# A few times what is usually needed. After these it warns.
MOST_PASSES = 8
# The share of the exact components' variance that may be missing, by `_missing_share`.
TOLERANCE = 1e-3
# A residual below this share of the variance is rounding: the components are exact already.
NEGLIGIBLE_RESIDUAL = 1e-9
# The passes' scores are kept while they have at most this many entries, 0.5 GB in float32. That
# saves a last pass.
KEPT_ENTRIES = 2**27


def _width(k: int) -> int:
    """Return the number of vectors that each pass adds."""
    return k + 2 * SPARE


def is_worthwhile(n_obs: int, n_genes: int, k: int) -> bool:
    # With under half as many genes again, the start costs nearly as much as the exact answer.
    start_is_cheap = n_genes >= 1.5 * START_GENES
    basis_fits = n_genes >= MOST_PASSES * _width(k)
    return n_obs > FEWEST_ROWS and start_is_cheap and basis_fits


def _gram_of_some(block: Block, w: np.ndarray, used: np.ndarray, centred: Centred) -> np.ndarray:
    rows = np.flatnonzero(used)
    if not len(rows):
        return np.zeros((len(centred.mean), len(centred.mean)))
    if used.all():
        return centred.gram(block, w)
    return centred.gram(block[rows], w[rows])


def _sample_of_rows(matrix: Matrix, w: np.ndarray, centred: Centred) -> np.ndarray:
    """Return a few runs of A's rows, dense."""
    run_starts = np.linspace(0, len(w) - RUN_ROWS, N_RUNS).astype(int)
    rows = np.unique(run_starts[:, None] + np.arange(RUN_ROWS))
    return np.vstack(list(centred.of(matrix.rows(rows), w[rows]).chunks()))


def _start(matrix: Matrix, w: np.ndarray, centred: Centred, k: int) -> np.ndarray:
    """Return the first vectors of the basis."""
    sample = _sample_of_rows(matrix, w, centred)
    most_variable_first = np.argsort(-np.einsum("ij,ij->j", sample, sample), kind="stable")
    n_top = max(START_GENES, 2 * k)
    top = np.sort(most_variable_first[:n_top])
    others = np.sort(most_variable_first[n_top:])

    top_columns = top if centred.columns is None else centred.columns[top]
    centred_top = Centred(top_columns, centred.mean[top], centred.alpha[:, top])
    stride = ceil(len(w) / START_ROWS)
    used_rows = np.arange(len(w)) % stride == 0
    gram = matrix.run_one(Job(partial(_gram_of_some, centred=centred_top), (w, used_rows)), "PCA")
    _, top_axes = linalg.top_eigenpairs(gram, k + SPARE)
    # A component may lie wholly in the other genes. The seed is fixed, as there is one exact answer
    # to approach.
    _, other_axes = linalg.leading_axes(
        sample[:, others], SPARE, np.random.default_rng(0), rounds=2
    )

    vectors = np.zeros((len(centred.mean), _width(k)))
    vectors[top, SPARE:] = top_axes
    vectors[others, :SPARE] = other_axes
    return linalg.orthonormal(vectors)


def _multiply(
    block: Block, w: np.ndarray, centred: Centred, v: np.ndarray, keep_scores: bool
) -> tuple[list[np.ndarray], np.ndarray]:
    """Return a block's rows of Av, if they are to be kept, and its share of A'Av."""
    scores, image = centred.of(block, w).there_and_back(v.astype(block.dtype))
    if not keep_scores:
        return [], image
    return [scores], image


@dataclass(frozen=True)
class _Estimate:
    """The best k directions within a basis."""

    squares: np.ndarray  # the sum of squares along each
    rotation: np.ndarray  # basis vectors × k
    residual: float  # the sum of ‖A'Av − λv‖² / λ


def _best_within(basis: np.ndarray, images: np.ndarray, k: int) -> _Estimate:
    """Find them from the basis B and its images, A'AB."""
    projected = (basis.T @ images + images.T @ basis) / 2  # symmetric despite rounding
    squares, rotation = linalg.top_eigenpairs(projected, k)
    errors = images @ rotation - basis @ rotation * squares
    residual = (errors**2 / np.maximum(squares, linalg.TINY)).sum()
    return _Estimate(squares, rotation, float(residual))


def _missing_share(previous: _Estimate, current: _Estimate) -> float:
    """Estimate the variance that further passes would gain, as a share of what is held.

    What a pass gains shrinks as its residuals do. So the gains to come are a geometric series.
    """
    ratio = current.residual / previous.residual
    if not ratio < 1:
        return np.inf
    gain = current.squares.sum() - previous.squares.sum()
    return gain * ratio / (1 - ratio) / current.squares.sum()


def _has_converged(previous: _Estimate | None, current: _Estimate) -> bool:
    if current.residual <= NEGLIGIBLE_RESIDUAL * current.squares.sum():
        return True
    return previous is not None and _missing_share(previous, current) < TOLERANCE


def _rotate_kept_scores(kept: list[list[np.ndarray]], rotation: np.ndarray) -> np.ndarray:
    """Return AB × rotation from each pass's blocks of AB, freeing them as they are used."""
    rotation = rotation.astype(kept[0][0].dtype)
    parts = []
    while kept[0]:  # the passes cut their blocks alike
        parts.append(np.hstack([blocks.pop() for blocks in kept]) @ rotation)
    parts.reverse()
    return drain(parts)


def solve(
    matrix: Matrix, w: np.ndarray, alpha: np.ndarray, mean: np.ndarray, genes: np.ndarray, k: int
) -> Decomposition:
    """Return the top k components over a mask of genes. `alpha` and `mean` have only those."""
    narrow, columns = matrix.narrowed(genes)
    centred = Centred(columns, mean, alpha)
    newest = _start(narrow, w, centred, k)
    basis = newest[:, :0]
    images = newest[:, :0]
    kept_scores: list[list[np.ndarray]] = []
    previous = None
    for n_passes in range(1, MOST_PASSES + 1):
        keep_scores = n_passes * len(w) * _width(k) <= KEPT_ENTRIES
        if not keep_scores:
            kept_scores.clear()
        job = Job(partial(_multiply, centred=centred, v=newest, keep_scores=keep_scores), (w,))
        if n_passes == 1:
            product, total_squares = narrow.run(job, Job(centred.squares, (w,)), label="PCA")
        else:
            product = narrow.run_one(job, "PCA")
        score_blocks, image = product
        if keep_scores:
            kept_scores.append(score_blocks)

        basis = np.hstack([basis, newest])
        images = np.hstack([images, image])
        current = _best_within(basis, images, k)
        if _has_converged(previous, current):
            break
        previous = current
        newest = linalg.orthonormal(image, basis)
    else:
        warn(
            "The quick solver has not converged, so the later PCs are approximate.",
            Cure("Run `ruv.tl.pca(exact=True)`."),
        )

    rotation = current.rotation * linalg.signs((basis @ current.rotation).T)
    loadings = basis @ rotation
    if kept_scores:
        scores = _rotate_kept_scores(kept_scores, rotation)
    else:
        scores = all_scores(narrow, w, centred, loadings)
    return Decomposition(current.squares, loadings, scores, total_squares)
