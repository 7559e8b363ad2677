"""Raw counts to logs."""

from typing import Any

import numpy as np

from .._blocks import Block, Job, Matrix, dense_chunks, require_room
from .._report import InputError, warn
from .scale import looks_like_counts
from .survey import survey


def _totals(block: Block) -> tuple[list[np.ndarray], int]:
    chunks = ((np.nansum(chunk, axis=1, dtype=float), (chunk < 0).sum()) for _, chunk in dense_chunks(block))
    totals, negatives = zip(*chunks, strict=True)
    return list(totals), int(sum(negatives))


def library_sizes(matrix: Matrix) -> np.ndarray:
    """Return each observation's total, having checked that the values are counts."""
    sample = survey(matrix).probes.values
    ((parts, n_negative),) = matrix.run(Job(_totals), label="Counting")
    totals = np.concatenate(parts)
    if n_negative:
        raise InputError(f"The matrix holds {n_negative:,} negative values, so it is not raw counts. Check `layer`.")
    if (empty := totals == 0).any():
        raise InputError(
            f"{empty.sum():,} observations have no counts, the first at position {empty.argmax()}. Drop them."
        )
    if not looks_like_counts(sample) and (sample % 1 > 0).any():
        warn(
            "The values look like logs already, not raw counts, and will be logged again. "
            "Name the counts in `layer`, or use `ruv.pp.prps` and `ruv.pp.ruviii` on logs."
        )
    return totals


def _log(block: Block, out: np.ndarray) -> None:
    for rows, chunk in dense_chunks(block):
        np.log2(chunk + 1, out=out[rows])


def log_counts(matrix: Matrix) -> Any:
    """Return log2(counts + 1)."""
    require_room(matrix, 2 * matrix.shape[1])  # the adjusted layer follows
    return matrix.fill(Job(_log), matrix.shape[1], "Taking logs")
