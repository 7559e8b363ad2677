"""Raw counts to the logs that are adjusted: log2(count / size factor + 1).

The matrix is samples × genes, and is read in passes. Totals and size factors have one value to a
sample. The test of a gene list takes its own logs, in `de/count_logs.py`.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ..._blocks import Block, Job, Matrix, dense, dense_chunks, require_room
from ..._messages import Argument, Cure, InputError, warn
from ..inputs import classify
from ..inputs.counts_in_logs import COUNT_TOLERANCE, differ, snap_to_whole
from ..inputs.first_pass import make_first_pass

# A median of fewer ratios than this is noisier than the total.
FEWEST_DETECTED = 50


@dataclass(frozen=True)
class Depths:
    """Each sample's total. A gene with one count in all samples shows no depth, and is left out."""

    totals: np.ndarray
    constant_genes: np.ndarray


def _totals(block: Block, first_row: np.ndarray) -> tuple[list[np.ndarray], int, np.ndarray]:
    """Return the rows' totals, the negative values, and each gene's values unlike its first."""
    totals = []
    n_negative = 0
    n_unlike = np.zeros(block.shape[1], int)
    for _, chunk in dense_chunks(block):
        totals.append(np.nansum(chunk, axis=1, dtype=float))
        n_negative += int((chunk < 0).sum())
        n_unlike += (chunk != first_row).sum(0)
    return totals, n_negative, n_unlike


def library_sizes(matrix: Matrix, where: str) -> Depths:
    """Return each observation's total, having checked that the values are counts."""
    sample = make_first_pass(matrix).value_sample.whole_rows
    first_row = dense(matrix.rows(np.arange(1)))[0]
    job = Job(partial(_totals, first_row=first_row))
    parts, n_negative, n_unlike = matrix.run_one(job, label="Counting")
    totals = np.concatenate(parts)
    if n_negative:
        raise InputError(
            f"There are {n_negative:,} negative values in {where}, so it is not raw counts.",
            Cure("Check ", Argument("layer"), "."),
        )
    empty = totals == 0
    if empty.any():
        raise InputError(
            f"{empty.sum():,} observations have no counts, the first at position {empty.argmax()}.",
            Cure("Drop them."),
        )
    if len(totals) > 1 and not differ(totals):
        warn(
            f"Every observation sums to {totals[0]:,.0f}, so the values are normalised (TPM or "
            "CPM), not raw counts. They are logged and adjusted, but library size cannot be "
            "learned.",
            Cure("Give raw counts if you can."),
        )
    elif classify.scale_of(sample) == classify.LOGS and (sample % 1 > 0).any():
        warn(
            "The values look like logs already, not raw counts, and will be logged again.",
            Cure("Name the counts in ", Argument("layer"), "."),
            Cure("On logs, use `ruv.pp.prps` and `ruv.pp.ruviii`."),
        )
    is_constant = (n_unlike == 0) & (first_row > 0)
    of_other_genes = totals - first_row[is_constant].sum(dtype=float)
    if of_other_genes.min() <= 0:
        return Depths(totals, np.zeros(len(first_row), bool))
    return Depths(of_other_genes, is_constant)


def _log(block: Block, out: np.ndarray, factors: np.ndarray) -> None:
    for rows, chunk in dense_chunks(block):
        np.log2(chunk / factors[rows, None].astype(out.dtype) + 1, out=out[rows])


def log_counts(matrix: Matrix, factors: np.ndarray | None = None) -> Any:
    """Return log2(counts / size factor + 1)."""
    n_samples, n_genes = matrix.shape
    require_room(matrix, 2 * n_genes)  # the adjusted layer follows
    if factors is None:
        factors = np.ones(n_samples)
    return matrix.fill(Job(_log, (factors,)), n_genes, "Taking logs")


def _unlog(block: Block, out: np.ndarray, totals: np.ndarray) -> None:
    for rows, chunk in dense_chunks(block):
        counts = np.expm1(chunk * np.log(2))
        was_scaled = (np.abs(counts - np.rint(counts)) > COUNT_TOLERANCE * counts).any(1)
        sums = np.nansum(counts, axis=1)
        counts[was_scaled] *= (totals[rows][was_scaled] / sums[was_scaled])[:, None]
        out[rows] = snap_to_whole(counts)


def undo_log_counts(matrix: Matrix, totals: np.ndarray) -> Any:
    """Return the counts behind the logs. The totals stand in for the size factors."""
    return matrix.fill(Job(_unlog, (totals,)), matrix.shape[1], "Undoing logs")


def _log_sums(block: Block) -> np.ndarray:
    with np.errstate(divide="ignore"):
        sums = [np.log(chunk, dtype=float).sum(0) for _, chunk in dense_chunks(block)]
    return np.sum(sums, axis=0)


def _median_ratios(block: Block, genes: np.ndarray, typical: np.ndarray) -> list[np.ndarray]:
    return [np.median(np.log(chunk) - typical, axis=1) for _, chunk in dense_chunks(block, genes)]


def size_factors(matrix: Matrix, depths: Depths) -> np.ndarray:
    """Return the median ratios of Anders and Huber (2010).

    Where few genes are always detected, relative totals stand in. Libraries of over a million are
    scaled down to that, as in log CPM, which calms the genes with few counts.
    """
    typical = matrix.run(Job(_log_sums), label="Counting")[0] / matrix.shape[0]
    always_detected = np.flatnonzero(np.isfinite(typical) & ~depths.constant_genes)
    logs = np.log(depths.totals)
    if len(always_detected) >= FEWEST_DETECTED:
        kernel = partial(_median_ratios, genes=always_detected, typical=typical[always_detected])
        logs = np.concatenate(matrix.run(Job(kernel), label="Counting")[0])
    millions = np.exp(np.log(depths.totals).mean()) / 1e6
    return np.exp(logs - logs.mean()) * max(1, millions)
