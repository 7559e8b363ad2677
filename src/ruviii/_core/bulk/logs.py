"""Raw counts to the logs that are adjusted: log2(count / size factor + 1).

The matrix is samples × genes, and is read in passes. Totals and size factors have one value to a
sample. The test of a gene list takes its own logs, in `de/count_logs.py`.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import scipy  # its subpackages load on first use

from ..._blocks import Block, Job, Matrix, dense, dense_chunks, require_room
from ..._messages import Argument, Cure, InputError, warn
from .. import groups
from ..de.count_logs import USUAL_VARIANCE
from ..inputs import classify
from ..inputs.counts_in_logs import COUNT_TOLERANCE, differ, snap_to_whole
from ..inputs.first_pass import make_first_pass

# A ratio of fewer reads than this is mostly the noise of counting.
FEWEST_READS = 10
# A median of fewer ratios than this is noisier than the total.
FEWEST_RATIOS = 50
# So many give it to about 0.5%.
MOST_RATIOS = 5000
# Over this mean count, the bias of a log is under 0.004.
MOST_BIASED_COUNT = 200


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
            Cure("If they are logs, give ", Argument("log", False), "."),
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
            "CPM), not raw counts. They are logged and adjusted, but their precision is unknown.",
            Cure("Give raw counts if you can."),
        )
    elif classify.scale_of(sample) == classify.LOGS and (sample % 1 > 0).any():
        warn(
            "The values look like logs already, not raw counts, and will be logged again.",
            Cure("Name the counts in ", Argument("layer"), "."),
            Cure("If they are logs, give ", Argument("log", False), "."),
        )
    is_constant = (n_unlike == 0) & (first_row > 0)
    of_other_genes = totals - first_row[is_constant].sum(dtype=float)
    if of_other_genes.min() <= 0:
        return Depths(totals, np.zeros(len(first_row), bool))
    return Depths(of_other_genes, is_constant)


def _log(block: Block, out: np.ndarray, factors: np.ndarray) -> None:
    for rows, chunk in dense_chunks(block):
        np.log2(chunk / factors[rows, None].astype(out.dtype) + 1, out=out[rows])


def log_counts(matrix: Matrix, factors: np.ndarray) -> Any:
    """Return log2(counts / size factor + 1)."""
    require_room(matrix, 2 * matrix.shape[1])  # the adjusted layer follows
    return matrix.fill(Job(_log, (factors,)), matrix.shape[1], "Taking logs")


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


@dataclass(frozen=True)
class Scaling:
    """What a library with a size factor of 1 holds. Both have one value to a gene."""

    rates: np.ndarray  # its count, or 0 for a gene that has no say
    typical: np.ndarray  # its log count, or NaN for a gene that gives no ratio

    def size_factors(self, counts: np.ndarray) -> np.ndarray:
        """Return those of new libraries. A gene that they lack is NaN."""
        by_totals = np.nansum(counts[:, self.rates > 0], axis=1) / (~np.isnan(counts) @ self.rates)
        genes = ~np.isnan(self.typical)
        medians = _median_ratios(counts[:, genes], by_totals, self.typical[genes])
        return by_totals * np.exp(np.nan_to_num(medians))


def _median_ratios(counts: np.ndarray, factors: np.ndarray, typical: np.ndarray) -> np.ndarray:
    """Return each library's median log ratio to the typical one, or NaN if it has few ratios."""
    ratios = np.log(counts + 0.5) - np.log(factors)[:, None] - typical
    ratios[np.outer(factors, np.exp(typical)) < FEWEST_READS] = np.nan
    has_ratios = (~np.isnan(ratios)).sum(1) >= FEWEST_RATIOS
    medians = np.full(len(counts), np.nan)
    if has_ratios.any():
        medians[has_ratios] = groups.observed_medians(ratios[has_ratios].T)
    return medians


def size_factors(counts: np.ndarray, used: np.ndarray) -> tuple[np.ndarray, Scaling]:
    """Return the median ratios of Anders and Huber (2010), with a geometric mean of 1.

    Each library is judged by the `used` genes in which it should have enough reads, so a failed one
    changes nothing for the others. Where it has few such genes, its total stands in.
    """
    observed = np.where(used & ~np.isnan(counts), counts, 0)
    factors = observed.sum(1)
    factors /= np.exp(np.log(factors).mean())
    rates = observed.sum(0) / factors.sum()

    genes = np.flatnonzero((observed >= FEWEST_READS).mean(0) >= 0.5)
    # By level and not by position, so that the order of the table makes no difference.
    genes = genes[np.argsort(((1 / factors) @ observed)[genes])]
    genes = genes[:: len(genes) // MOST_RATIOS + 1]
    is_deep = factors >= np.median(factors) / 4
    logs = np.log(counts[:, genes][is_deep] + 0.5) - np.log(factors[is_deep])[:, None]
    levels = np.nansum(logs, axis=0) / np.maximum((~np.isnan(logs)).sum(0), 1)
    medians = _median_ratios(counts[:, genes], factors, levels)

    typical = np.full(len(used), np.nan)
    if np.isfinite(medians).mean() > 0.5:
        typical[genes] = levels + np.nanmean(medians)
        factors *= np.exp(np.nan_to_num(medians - np.nanmean(medians)))
    unit = np.exp(np.log(factors).mean())
    return factors / unit, Scaling(rates * unit, typical + np.log(unit))


def bias_of_logs(counts: np.ndarray, factors: np.ndarray) -> np.ndarray:
    """Return how far counting lowers each log on average, at its gene's mean and its own depth.

    It is larger in a shallow library, and must not be taken for the effect of that one's batch.
    """
    log_rates = np.log((np.nansum(counts, axis=0) + 0.5) / factors.sum())
    means = np.geomspace(1e-3, MOST_BIASED_COUNT, 60)
    possible = np.arange(2 * MOST_BIASED_COUNT)
    chances = scipy.stats.poisson.pmf(possible, means[:, None])
    expected = chances @ np.log2(possible[:, None] / factors + 1)
    biases = expected - np.log2(means[:, None] / factors + 1)
    order = np.argsort(log_rates)  # interpolation is far faster in order
    found = np.empty(counts.shape)
    for row, factor in enumerate(factors):
        own = np.interp(log_rates[order], np.log(means / factor), biases[:, row], right=0)
        found[row, order] = own
    return found


def precisions(counts: np.ndarray, factors: np.ndarray) -> np.ndarray:
    """Return the precision of each library's logs, in the typical gene that has reads."""
    rates = np.nansum(counts, axis=0) / factors.sum()
    typical = np.median(rates[rates >= 1]) if (rates >= 1).any() else 1
    return 1 / (USUAL_VARIANCE + 1 / (typical * factors))
