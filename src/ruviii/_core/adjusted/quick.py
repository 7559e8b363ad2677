"""Quick PCs of large data: exact ones of the most variable genes, refined by Davidson's method.

Let A be the centred adjusted matrix, observations × chosen genes. The loadings are the best k
directions within an orthonormal basis B, chosen genes × vectors: B times the top eigenvectors of
B'A'AB. Each pass multiplies A'A by the newest vectors of B. That shows what each loading still
lacks, and those corrections are the next vectors.

The later components are mostly noise, on which such passes converge slowly. But that noise lies in
the most variable genes, so starting there leaves about two passes to make. A component that lies
wholly in the other genes, as a rare type's may, would never be reached from there. So the start
also has the directions that a sketch of all the rows (sketch.py) shows among those genes.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from ..._blocks import Block, Job, Matrix
from ..._blocks.jobs import drain
from ..._messages import Cure, warn
from .. import linalg
from .centred import Centred, Decomposition, all_scores
from .sketch import gene_squares

# Up to this many observations, an exact solver is quick enough.
FEWEST_ROWS = 10_000
# The genes that are solved exactly. More give a better start, at a cost that grows as their square.
START_GENES = 350
# The sketch gets about as many sums as there usually are genes, so that its noise is of their size.
SKETCH_BANDS = 32
# Directions beyond k that are refined too, since they may overtake the last of the k.
SPARE = 6
# A direction among the other genes joins the start if it has this share of the kth's variance.
# The sketch gives it only roughly, and refining it will add to that.
LEAST_SHARE = 0.5
# A correction takes no gene for more variable than this share of the component, to stay finite.
MOST_GENE_SHARE = 0.8
# A few times what is usually needed. After these it warns.
MOST_PASSES = 12
# `_missing_share` must fall below this. It is half of the 0.1% that we promise, because that
# estimate can be a third too low.
TOLERANCE = 5e-4
# The share of the variance that may be promised by the directions that a pass leaves out.
UNCORRECTED = TOLERANCE / 2
# And their share of all that is promised. With more, the last passes would gain too little.
UNCORRECTED_PROMISE = 0.02
# A promised gain below this share of the variance is rounding: the components are exact already.
NEGLIGIBLE_GAIN = 1e-9
# The passes' scores are kept while they have at most this many entries, 0.5 GB in float32. That
# saves a last pass.
KEPT_ENTRIES = 2**27


def is_worthwhile(n_obs: int, n_genes: int, k: int) -> bool:
    # With fewer genes, the passes cost as much as the exact answer.
    start_is_cheap = n_genes >= 3 * START_GENES
    # The start may be twice as wide as the later passes.
    basis_fits = n_genes >= (MOST_PASSES + 1) * (k + SPARE)
    return n_obs > FEWEST_ROWS and start_is_cheap and basis_fits


def _axes_of_sketch(sketch: np.ndarray, k: int, least_squares: float) -> np.ndarray:
    """Return up to k directions, as columns, along which A has about `least_squares` or more."""
    # Noise looks like a direction in the sums that it was found in, so other sums measure it.
    finding = sketch[0::2]
    measuring = sketch[1::2]
    # Genes that vary together are sought on one scale, so that noisy genes don't hide quiet ones.
    squares = gene_squares(sketch)
    scale = np.sqrt(squares + squares.mean()).astype(sketch.dtype)
    _, axes = linalg.leading_axes(finding / scale, k, np.random.default_rng(0), rounds=1)
    axes = linalg.orthonormal(axes.astype(sketch.dtype) * scale[:, None])
    axis_squares = 2 * gene_squares(measuring @ axes)
    return axes[:, axis_squares >= least_squares]


def _start(
    matrix: Matrix, w: np.ndarray, centred: Centred, sketch: np.ndarray, top: np.ndarray, k: int
) -> np.ndarray:
    """Return the first vectors of the basis, given the mask of the most variable genes."""
    gram = matrix.run_one(Job(centred.only(top).gram, (w,)), "PCA")
    squares, top_axes = linalg.top_eigenpairs(gram, k + SPARE)
    other_axes = _axes_of_sketch(sketch[:, ~top], k, LEAST_SHARE * squares[k - 1])

    vectors = np.zeros((len(top), k + SPARE + other_axes.shape[1]))
    vectors[top, : k + SPARE] = top_axes
    vectors[~top, k + SPARE :] = other_axes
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
    corrections: np.ndarray  # chosen genes × vectors: what the directions seem to lack
    promised_gain: float  # what correcting all k would add to their squares, were genes independent


def _best_within(basis: np.ndarray, images: np.ndarray, diagonal: np.ndarray, k: int) -> _Estimate:
    """Find them from the basis B, its images A'AB, and roughly the diagonal of A'A."""
    projected = basis.T @ images
    projected = (projected + projected.T) / 2  # symmetric despite rounding
    squares, rotation = linalg.top_eigenpairs(projected, k + SPARE)
    residuals = images @ rotation - basis @ rotation * squares
    # The exact correction is (λ − A'A)⁻¹ times the residual. The diagonal stands in for A'A.
    gaps = squares - np.minimum(diagonal[:, None], MOST_GENE_SHARE * squares)
    least_gap = max(linalg.NEGLIGIBLE_EIGENVALUE * squares[0], linalg.TINY)
    corrections = residuals / np.maximum(gaps, least_gap)
    gains = np.einsum("ij,ij->j", residuals, corrections)

    # A pass costs in proportion to its vectors, so those that promise least are left as they are.
    by_gain = np.argsort(gains)
    spared_gain = min(UNCORRECTED * squares[:k].sum(), UNCORRECTED_PROMISE * gains.sum())
    n_left = np.searchsorted(gains[by_gain].cumsum(), spared_gain)
    worthwhile = by_gain[min(n_left, len(gains) - SPARE) :]
    return _Estimate(squares[:k], rotation[:, :k], corrections[:, worthwhile], gains[:k].sum())


def _missing_share(previous: _Estimate, current: _Estimate) -> float:
    """Estimate the variance that further passes would gain, as a share of what is held.

    What a pass gains shrinks as its promise does. So the gains to come are a geometric series.
    """
    ratio = current.promised_gain / previous.promised_gain
    if not ratio < 1:
        return np.inf
    gain = current.squares.sum() - previous.squares.sum()
    return max(gain * ratio, current.promised_gain) / (1 - ratio) / current.squares.sum()


def _has_converged(previous: _Estimate | None, current: _Estimate) -> bool:
    if current.promised_gain <= NEGLIGIBLE_GAIN * current.squares.sum():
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
    matrix: Matrix, w: np.ndarray, centred: Centred, sketch: np.ndarray, k: int
) -> Decomposition:
    """Return the top k components of A, given its sketch."""
    diagonal = gene_squares(sketch)
    n_top = max(START_GENES, 2 * (k + SPARE))
    top = np.zeros(len(diagonal), bool)
    top[np.argsort(-diagonal, kind="stable")[:n_top]] = True
    newest = _start(matrix, w, centred, sketch, top, k)
    # The start has taken the largest part out of the most variable genes.
    diagonal[top] = diagonal[~top].max()

    basis = newest[:, :0]
    images = newest[:, :0]
    kept_scores: list[list[np.ndarray]] = []
    previous = None
    for _ in range(MOST_PASSES):
        basis = np.hstack([basis, newest])
        keep_scores = len(w) * basis.shape[1] <= KEPT_ENTRIES
        if not keep_scores:
            kept_scores.clear()
        job = Job(partial(_multiply, centred=centred, v=newest, keep_scores=keep_scores), (w,))
        if previous is None:
            product, total_squares = matrix.run(job, Job(centred.squares, (w,)), label="PCA")
        else:
            product = matrix.run_one(job, "PCA")
        score_blocks, image = product
        if keep_scores:
            kept_scores.append(score_blocks)

        images = np.hstack([images, image])
        current = _best_within(basis, images, diagonal, k)
        if _has_converged(previous, current):
            break
        previous = current
        newest = linalg.orthonormal(current.corrections, basis)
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
        scores = all_scores(matrix, w, centred, loadings)
    return Decomposition(current.squares, loadings, scores, total_squares)
