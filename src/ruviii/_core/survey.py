"""The first pass over a matrix: check its values, and average its rows and groups of rows."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from .._blocks import Block, Job, Matrix, RowSums
from .._blocks.reuse import reused
from .._blocks.sources import column_sums, group_sums, split_missing
from .._messages import Argument, Cure, InputError
from .probes import Prober, Probes


@dataclass(frozen=True)
class Survey:
    """What a first pass learns about a matrix."""

    mean: np.ndarray  # of each column's observed values, or 0 if it has none
    n_missing: np.ndarray
    averages: np.ndarray  # groups × columns, NaN where a group has no observed value
    probes: Probes

    @property
    def complete(self) -> bool:
        return not self.n_missing.any()


def _survey_block(block: Block, groups: sparse.csr_array) -> tuple[np.ndarray | RowSums, ...]:
    with np.errstate(invalid="ignore", over="ignore"):
        sums = column_sums(block)
    n_missing, n_infinite = np.zeros((2, block.shape[1]))
    group_gaps = RowSums((groups.shape[1], block.shape[1]), np.empty(0, int), np.empty(0))
    if not np.isfinite(sums).all():
        block, gaps = split_missing(block)
        n_infinite = column_sums((abs(block) == np.inf).astype(np.float32))
        n_missing, group_gaps = column_sums(gaps), group_sums(gaps, groups)
        if n_infinite.any():
            block = gaps  # the pass ends in an error; keep its sums finite until then
        sums = column_sums(block)
    return sums, n_missing, n_infinite, group_sums(block, groups), group_gaps


def survey(matrix: Matrix, groups: sparse.csr_array | None = None) -> Survey:
    """Make the first pass: check the values, and average all rows and each group of rows."""
    m, n = matrix.shape
    groups = sparse.csr_array((m, 0)) if groups is None else groups
    prober = Prober(m, n)
    (sums, n_missing, n_infinite, totals, gaps), values = matrix.run(
        Job(_survey_block, (groups,)), prober.job, label="Averaging"
    )
    if n_infinite.any():
        raise InputError(
            f"The matrix holds {int(n_infinite.sum()):,} infinite values, in "
            f"{np.count_nonzero(n_infinite):,} genes, as log(0) leaves.",
            Cure("Use log(x + 1), or set them to NaN if they were not measured."),
        )
    if n_missing.sum() == m * n:
        raise InputError(
            "The matrix holds only NaN.",
            Cure("Check ", Argument("layer"), ", and how the data was read."),
        )
    counts = groups.sum(0)[:, None] - (gaps.full() if n_missing.any() else 0)
    averages = totals.full()
    averages /= np.where(counts > 0, counts, np.nan)
    mean, n_missing = reused(
        matrix, "means", lambda: (sums / np.maximum(m - n_missing, 1), n_missing.astype(int))
    )
    return Survey(mean, n_missing, averages, prober.probes(values))


def column_means(matrix: Matrix) -> tuple[np.ndarray, np.ndarray]:
    """Return each column's mean and number of gaps, without a pass if an earlier step of the recipe made one."""

    def first_pass() -> tuple[np.ndarray, np.ndarray]:
        seen = survey(matrix)
        return seen.mean, seen.n_missing

    return reused(matrix, "means", first_pass)
