"""A few thousand single values of a matrix, which show its scale and serve as its fingerprint.

A stored fit belongs to the values that it was made from, and RUV-III needs those to be logs.
Reading the whole matrix again to check either would be slow. So the first pass also picks up three
small samples, which depend only on the matrix and on no seed:

- a grid of entries, up to GRID_COLUMNS in each of GRID_ROWS evenly spaced rows;
- one entry of every row, so that a change to any observation can show;
- a few whole rows.
"""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from ..._blocks import Block, Job, dense
from ..._blocks.sources import one_entry_of_each_row, read_entries
from .. import groups
from .counts_in_logs import LARGEST_LOG

# The grid is stored with every fit, so it is small. At 16,384 entries, it still meets hundreds of
# values other than 0 where 95% are 0.
GRID_ROWS = 256
GRID_COLUMNS = 64
# The whole rows are held dense, so they have only about this many values...
WHOLE_ROW_ENTRIES = 2**17
# ...in enough rows to compare their totals, and no more than a typical value needs.
FEWEST_WHOLE_ROWS = 6
MOST_WHOLE_ROWS = 32
# Multiples of the golden ratio, less their whole parts, spread evenly over [0, 1) with no period.
GOLDEN_STEP = 0.6180339887


@dataclass(frozen=True)
class RowSummary:
    """What some whole rows show of how the values were normalised. Each array has one per row."""

    level: np.ndarray  # the mean
    unlogged_total: np.ndarray  # the total of expm1(values)
    zeros: np.ndarray  # as a share of the row
    negatives: np.ndarray  # as a share of the row

    @classmethod
    def of(cls, rows: np.ndarray) -> "RowSummary":
        finite = np.isfinite(rows)
        values = np.where(finite, rows, 0).astype(float)
        return cls(
            level=values.sum(1) / np.maximum(finite.sum(1), 1),
            unlogged_total=np.expm1(values.clip(None, LARGEST_LOG)).sum(1),
            zeros=(rows == 0).mean(1),
            negatives=(values < 0).mean(1),
        )


@dataclass(frozen=True)
class ValueSample:
    """Single entries of a matrix, spread over its rows and columns."""

    rows: np.ndarray  # the row, column and value of each entry of the grid
    columns: np.ndarray
    values: np.ndarray
    row_columns: np.ndarray  # one further entry of every row, not zero if that can be helped
    row_values: np.ndarray
    whole_rows: np.ndarray  # a few rows × all genes


class Readings(NamedTuple):
    """What a pass has read. Each list has pieces in row order, and a pass joins them."""

    grid_values: list[np.ndarray]
    row_columns: list[np.ndarray]
    row_values: list[np.ndarray]
    whole_rows: list[np.ndarray]


def _read_block(
    block: Block,
    place_in_grid: np.ndarray,
    draws: np.ndarray,
    grid_columns: np.ndarray,
    whole_row_every: int,
) -> Readings:
    rows = np.flatnonzero(place_in_grid >= 0)
    places = place_in_grid[rows]
    entry_rows = np.repeat(rows, grid_columns.shape[1])
    grid_values = read_entries(block, entry_rows, grid_columns[places].ravel())
    row_columns, row_values = one_entry_of_each_row(block, draws)
    whole_rows = block[rows[places % whole_row_every == 0]]
    return Readings(
        [grid_values], [row_columns], [row_values], [np.array(dense(whole_rows), float)]
    )


class Sampler:
    """The job that reads the sample of a matrix of this shape, during another pass."""

    def __init__(self, n_rows: int, n_columns: int) -> None:
        self._grid_rows = groups.evenly_spaced(n_rows, GRID_ROWS)
        height = len(self._grid_rows)
        place_in_grid = np.full(n_rows, -1, np.int32)
        place_in_grid[self._grid_rows] = np.arange(height)
        # The rows take turns through one shuffled list of the columns, to cover as many as can be.
        shuffled = np.random.default_rng(0).permutation(n_columns)
        self._grid_columns = np.resize(shuffled, (height, min(n_columns, GRID_COLUMNS)))

        n_whole = int(np.clip(WHOLE_ROW_ENTRIES // n_columns, FEWEST_WHOLE_ROWS, MOST_WHOLE_ROWS))
        kernel = partial(
            _read_block, grid_columns=self._grid_columns, whole_row_every=height // n_whole + 1
        )
        draws = (np.arange(n_rows) * GOLDEN_STEP) % 1
        self.job = Job(kernel, (place_in_grid, draws))

    def value_sample(self, readings: Readings) -> ValueSample:
        """Turn the job's result into the sample."""
        return ValueSample(
            rows=np.repeat(self._grid_rows, self._grid_columns.shape[1]),
            columns=self._grid_columns.ravel(),
            values=np.concatenate(readings.grid_values),
            row_columns=np.concatenate(readings.row_columns),
            row_values=np.concatenate(readings.row_values),
            whole_rows=np.vstack(readings.whole_rows),
        )
