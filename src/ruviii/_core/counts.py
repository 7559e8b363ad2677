"""Raw counts to logs."""

from functools import partial
from typing import Any

import numpy as np

from .._blocks import Block, Job, Matrix, dense_chunks, require_room
from .._messages import Argument, Cure, InputError, warn
from .scale import looks_like_counts
from .survey import survey

FEWEST_DETECTED = 50


def _totals(block: Block) -> tuple[list[np.ndarray], int]:
    chunks = (
        (np.nansum(chunk, axis=1, dtype=float), (chunk < 0).sum())
        for _, chunk in dense_chunks(block)
    )
    totals, negatives = zip(*chunks, strict=True)
    return list(totals), int(sum(negatives))


def differ(totals: np.ndarray) -> bool:
    """Tell library sizes from the rounding error in totals that were made equal."""
    return bool(np.ptp(totals) > 1e-3 * totals.mean())


def library_sizes(matrix: Matrix) -> np.ndarray:
    """Return each observation's total, having checked that the values are counts."""
    sample = survey(matrix).probes.values
    ((parts, n_negative),) = matrix.run(Job(_totals), label="Counting")
    totals = np.concatenate(parts)
    if n_negative:
        raise InputError(
            f"The matrix holds {n_negative:,} negative values, so it is not raw counts.",
            Cure("Check ", Argument("layer"), "."),
        )
    if (empty := totals == 0).any():
        raise InputError(
            f"{empty.sum():,} observations have no counts, the first at position {empty.argmax()}.",
            Cure("Drop them."),
        )
    if len(totals) > 1 and not differ(totals):
        warn(
            f"Every observation sums to {totals[0]:,.0f}, so the values are normalised "
            "(TPM or CPM), not raw counts. They are logged and adjusted, but library "
            "size cannot be learned.",
            Cure("Give raw counts if you can."),
        )
    elif not looks_like_counts(sample) and (sample % 1 > 0).any():
        warn(
            "The values look like logs already, not raw counts, and will be logged again.",
            Cure(
                "Name the counts in ",
                Argument("layer"),
                ", or use `ruv.pp.prps` and `ruv.pp.ruviii` on logs.",
            ),
        )
    return totals


def _log(block: Block, out: np.ndarray, factors: np.ndarray) -> None:
    for rows, chunk in dense_chunks(block):
        np.log2(chunk / factors[rows, None].astype(out.dtype) + 1, out=out[rows])


def log_counts(matrix: Matrix, factors: np.ndarray | None = None) -> Any:
    """Return log2(counts / size factor + 1)."""
    require_room(matrix, 2 * matrix.shape[1])  # the adjusted layer follows
    return matrix.fill(
        Job(_log, (np.ones(matrix.shape[0]) if factors is None else factors,)),
        matrix.shape[1],
        "Taking logs",
    )


def _log_sums(block: Block) -> np.ndarray:
    with np.errstate(divide="ignore"):
        return np.sum(
            [np.log(chunk, dtype=float).sum(0) for _, chunk in dense_chunks(block)], axis=0
        )


def _median_ratios(block: Block, genes: np.ndarray, typical: np.ndarray) -> list[np.ndarray]:
    return [np.median(np.log(chunk) - typical, axis=1) for _, chunk in dense_chunks(block, genes)]


def size_factors(matrix: Matrix, totals: np.ndarray) -> np.ndarray:
    """Return the median ratios of Anders and Huber (2010), or relative totals where few genes are always detected.

    Libraries of over a million are scaled down to that, as in log CPM, which calms the genes with few counts.
    """
    typical = matrix.run(Job(_log_sums), label="Counting")[0] / matrix.shape[0]
    genes, logs = np.flatnonzero(np.isfinite(typical)), np.log(totals)
    if len(genes) >= FEWEST_DETECTED:
        job = Job(partial(_median_ratios, genes=genes, typical=typical[genes]))
        logs = np.concatenate(matrix.run(job, label="Counting")[0])
    return np.exp(logs - logs.mean()) * max(1, np.exp(np.log(totals).mean()) / 1e6)
