"""The first pass over a matrix: check its values, and average its rows and groups of rows.

Every fit starts here. For a matrix of m observations × n genes, one pass gives each gene's mean,
shape (n,), which centres the controls, and its number of gaps. Given groups of rows it also gives
their means, groups × n. For pseudo-samples these are the paper's Y_pa = A_a Y_0. Every mean is over
the observed values. Infinite values are refused.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..._blocks import Block, Job, Matrix, RowSums
from ..._blocks.reuse import reused
from ..._blocks.sources import column_sums, group_sums, split_missing
from ..._messages import Argument, Cure, InputError
from .value_sample import Sampler, ValueSample


@dataclass(frozen=True)
class FirstPass:
    """What a first pass learns about a matrix."""

    mean: np.ndarray  # of each column's observed values, or 0 if it has none
    n_missing: np.ndarray  # in each column
    averages: np.ndarray  # groups × columns, NaN where a group has no observed value
    value_sample: ValueSample

    @property
    def complete(self) -> bool:
        return not self.n_missing.any()


class ColumnMeans(NamedTuple):
    mean: np.ndarray
    n_missing: np.ndarray


class _Tally(NamedTuple):
    """Sums for each column, and for each group × column. A pass adds up those of the blocks."""

    sums: np.ndarray
    n_missing: np.ndarray
    n_infinite: np.ndarray
    group_sums: RowSums
    group_n_missing: RowSums


def _tally_block(block: Block, groups: sparse.csr_array) -> _Tally:
    n_columns = block.shape[1]
    with np.errstate(invalid="ignore", over="ignore"):
        sums = column_sums(block)
    if np.isfinite(sums).all():  # then so is every value
        return _Tally(
            sums=sums,
            n_missing=np.zeros(n_columns),
            n_infinite=np.zeros(n_columns),
            group_sums=group_sums(block, groups),
            group_n_missing=RowSums.zeros((groups.shape[1], n_columns)),
        )
    block, gaps = split_missing(block)
    n_infinite = column_sums((abs(block) == np.inf).astype(np.float32))
    if n_infinite.any():
        block = gaps  # the pass ends in an error; keep its sums finite until then
    return _Tally(
        sums=column_sums(block),
        n_missing=column_sums(gaps),
        n_infinite=n_infinite,
        group_sums=group_sums(block, groups),
        group_n_missing=group_sums(gaps, groups),
    )


def _check_values(tally: _Tally, n_values: int) -> None:
    if tally.n_infinite.any():
        raise InputError(
            f"The matrix holds {int(tally.n_infinite.sum()):,} infinite values, in "
            f"{np.count_nonzero(tally.n_infinite):,} genes, as log(0) leaves.",
            Cure("Use log(x + 1), or set them to NaN if they were not measured."),
        )
    if tally.n_missing.sum() == n_values:
        raise InputError(
            "The matrix holds only NaN.",
            Cure("Check ", Argument("layer"), ", and how the data was read."),
        )


def make_first_pass(matrix: Matrix, groups: sparse.csr_array | None = None) -> FirstPass:
    """Make the first pass. `groups` is observations × groups, with 1 for a member."""
    n_rows, n_columns = matrix.shape
    if groups is None:
        groups = sparse.csr_array((n_rows, 0))
    sampler = Sampler(n_rows, n_columns)
    by_group = matrix.is_better_summed_by_group(groups.shape[1])
    in_this_pass = groups[:, :0] if by_group else groups
    tally, readings = matrix.run(Job(_tally_block, (in_this_pass,)), sampler.job, label="Averaging")
    _check_values(tally, n_rows * n_columns)
    if by_group and tally.n_missing.any():  # only a pass counts each group's gaps
        tally = matrix.run_one(Job(_tally_block, (groups,)), "Averaging")
        by_group = False

    n_observed = groups.sum(0)[:, None]
    if tally.n_missing.any():
        n_observed = n_observed - tally.group_n_missing.full()
    averages = matrix.sum_by_group(groups) if by_group else tally.group_sums.full()
    averages /= np.where(n_observed > 0, n_observed, np.nan)

    def means_of_this_pass() -> ColumnMeans:
        mean = tally.sums / np.maximum(n_rows - tally.n_missing, 1)
        return ColumnMeans(mean, tally.n_missing.astype(int))

    columns = reused(matrix, "means", means_of_this_pass)
    return FirstPass(columns.mean, columns.n_missing, averages, sampler.value_sample(readings))


def column_means(matrix: Matrix) -> ColumnMeans:
    """Return each column's mean and gaps, with no pass if a recipe's earlier step made one."""

    def make_a_pass() -> ColumnMeans:
        first_pass = make_first_pass(matrix)
        return ColumnMeans(first_pass.mean, first_pass.n_missing)

    return reused(matrix, "means", make_a_pass)
