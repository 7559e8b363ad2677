"""Quick PCs of large data: exact ones of the most variable genes, refined over all by block Krylov passes.

The later components are mostly noise, on which Krylov passes converge slowly. But that noise lies in the
most variable genes, so starting there leaves about two passes to make.
"""

from functools import partial

import numpy as np

from ..._blocks import Block, Job, Matrix
from ..._blocks.jobs import drain
from ..._messages import Cure, warn
from .. import linalg
from .centred import Centred

FEWEST_ROWS, START_GENES, SPARE, MOST_PASSES = 10_000, 700, 7, 8
N_RUNS, RUN_ROWS, START_ROWS = 16, 128, 350_000
# The share of the exact components' variance that may be missing, by the estimate below.
TOLERANCE = 1e-3
KEPT_ENTRIES = 2**27  # of scores from the passes, which save a further one


def is_worthwhile(m: int, n: int, k: int) -> bool:
    return m > FEWEST_ROWS and n >= max(1.5 * START_GENES, MOST_PASSES * (k + 2 * SPARE))


def _gram_of_some(block: Block, w: np.ndarray, used: np.ndarray, centred: Centred) -> np.ndarray:
    rows = np.flatnonzero(used)
    if not len(rows):
        return np.zeros((len(centred.mean),) * 2)
    return centred.gram(block, w) if used.all() else centred.gram(block[rows], w[rows])


def _start(
    matrix: Matrix, w: np.ndarray, alpha: np.ndarray, mean: np.ndarray, genes: np.ndarray, k: int
) -> np.ndarray:
    starts = np.linspace(0, len(w) - RUN_ROWS, N_RUNS).astype(int)
    rows = np.unique(starts[:, None] + np.arange(RUN_ROWS))  # in runs, which a file gives cheaply
    narrow, columns = matrix.narrowed(genes)
    glimpse = np.vstack(list(Centred(columns, mean, alpha).of(narrow.rows(rows), w[rows]).chunks()))
    order = np.argsort(-np.einsum("ij,ij->j", glimpse, glimpse), kind="stable")
    top, rest = (np.sort(part) for part in np.split(order, [max(START_GENES, 2 * k)]))
    centred = Centred(top if columns is None else columns[top], mean[top], alpha[:, top])
    block = np.zeros((len(mean), k + 2 * SPARE))
    used = np.arange(len(w)) % -(-len(w) // START_ROWS) == 0
    (gram,) = narrow.run(Job(partial(_gram_of_some, centred=centred), (w, used)), label="PCA")
    block[top, SPARE:] = linalg.top_eigenpairs(gram, k + SPARE)[1]
    # A component may lie wholly in the other genes. The seed is fixed, as there is one exact answer to approach.
    block[rest, :SPARE] = linalg.leading_axes(
        glimpse[:, rest], SPARE, np.random.default_rng(0), rounds=2
    )[1]
    return linalg.orthonormal(block, block[:, :0])


def _step(
    block: Block, w: np.ndarray, centred: Centred, v: np.ndarray, keep: bool
) -> tuple[list[np.ndarray], np.ndarray]:
    scores, image = centred.of(block, w).there_and_back(v.astype(block.dtype))
    return [scores] * keep, image


def solve(
    matrix: Matrix, w: np.ndarray, alpha: np.ndarray, mean: np.ndarray, genes: np.ndarray, k: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray, float]:
    """Return the sums of squares, loadings and scores of the top k components, and the total sum of squares."""
    block, width = _start(matrix, w, alpha, mean, genes, k), k + 2 * SPARE
    narrow, columns = matrix.narrowed(genes)
    centred = Centred(columns, mean, alpha)
    basis, images = block[:, :0], block[:, :0]
    kept: list[list[np.ndarray]] = []
    held, residual, missing, total = 0.0, np.inf, np.inf, 0.0
    for step in range(MOST_PASSES):
        keep = (step + 1) * len(w) * width <= KEPT_ENTRIES
        kept *= keep
        jobs = [
            Job(partial(_step, centred=centred, v=block, keep=keep), (w,)),
            Job(centred.squares, (w,)),
        ]
        (scores, image), *squares = narrow.run(*jobs[: 1 if step else 2], label="PCA")
        total, basis, images = (
            total + sum(squares),
            np.hstack([basis, block]),
            np.hstack([images, image]),
        )
        kept += [scores] * keep
        values, turn = linalg.top_eigenpairs((basis.T @ images + images.T @ basis) / 2, k)
        errors = images @ turn - basis @ turn * values
        # What a pass gains shrinks as its residuals do. The gains still to come are summed as a geometric series.
        gain, ratio = (
            values.sum() - held,
            (now := float((errors**2 / np.maximum(values, 1e-300)).sum())) / residual,
        )
        missing = gain * ratio / (1 - ratio) / values.sum() if step and ratio < 1 else np.inf
        if missing < TOLERANCE or now <= 1e-9 * values.sum():
            break
        held, residual = values.sum(), now
        block = linalg.orthonormal(image, basis)
    else:
        warn(
            "The quick solver has not converged, so the later PCs are approximate.",
            Cure("Run `ruv.tl.pca(exact=True)`."),
        )
    turn *= linalg.signs((basis @ turn).T)
    if keep:
        right, parts = turn.astype(kept[0][0].dtype), []
        while kept[0]:  # the passes cut their blocks alike
            parts.append(np.hstack([blocks.pop() for blocks in kept]) @ right)
        parts.reverse()
        scores = drain(parts)
    else:
        scores = drain(
            narrow.run(Job(partial(centred.scores, v=basis @ turn), (w,)), label="PCA scores")[0]
        )
    return values, basis @ turn, scores, total
