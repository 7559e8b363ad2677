"""A few thousand single values of a matrix, which show its scale and serve as its fingerprint.

A stored fit belongs to the values that it was made from, and RUV-III needs those to be logs.
Reading the whole matrix again to check either would be slow. So the first pass also picks up three
small samples, which depend only on the matrix and on no seed:

- a grid of entries, up to PROBE_COLUMNS in each of PROBE_ROWS evenly spaced rows;
- one entry of every row, so that a change to any observation can show;
- a summary of a few whole rows.

Every array here is flat, with an item for each entry or for each summarised row.
"""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from .._blocks import Block, Job, dense_chunks, sizes
from .._blocks.sources import one_entry_of_each_row, read_entries
from . import groups
from .counts_in_logs import COUNT_TOLERANCE

# The grid is stored with every fit, so it is small. At 16,384 entries, it still meets hundreds of
# values other than 0 where 95% are 0.
PROBE_ROWS = 256
PROBE_COLUMNS = 64
# Summarising takes an exponential of every value, so only about this many are summarised...
SUMMARISED_ENTRIES = 2**17
# ...from enough rows to compare their totals, and no more than a typical value needs.
FEWEST_WHOLE_ROWS = 6
MOST_WHOLE_ROWS = 32
# Multiples of the golden ratio, less their whole parts, spread evenly over [0, 1) with no period.
GOLDEN_STEP = 0.6180339887
# No instrument reports a value above 2 to this power. Capping logs here keeps exponentials finite.
LARGEST_LOG = 64


@dataclass(frozen=True)
class RowSummary:
    """What some whole rows show of how the values were normalised. Each array has one per row."""

    level: np.ndarray  # the mean
    total: np.ndarray
    unlogged_total: np.ndarray  # the total of expm1(values)
    zeros: np.ndarray  # as a share of the row
    negatives: np.ndarray  # as a share of the row
    multiples: np.ndarray  # 1 if the values are whole multiples of the least, as scaled counts are

    @classmethod
    def of(cls, rows: Block) -> "RowSummary":
        return cls.from_tables(_summary_tables(rows))

    @classmethod
    def from_tables(cls, tables: list[np.ndarray]) -> "RowSummary":
        return cls(*np.concatenate(tables).T)


@dataclass(frozen=True)
class Probes:
    """Single entries of a matrix, spread over its rows and columns."""

    rows: np.ndarray  # the row, column and value of each entry of the grid
    columns: np.ndarray
    values: np.ndarray
    row_columns: np.ndarray  # one further entry of every row, not zero if that can be helped
    row_values: np.ndarray
    summary: RowSummary


def _are_multiples_of_least(values: np.ndarray) -> np.ndarray:
    least = np.where(values > 0, values, np.inf).min(1, keepdims=True)
    ratios = values / least
    are_whole = np.abs(ratios - ratios.round()) <= COUNT_TOLERANCE * ratios
    # Logged counts can be multiples too: log1p(3) is twice log1p(1). So ask for a third step.
    reach_three = ratios.max(1).round() >= 3
    return are_whole.all(1) & reach_three


def _summary_tables(rows: Block) -> list[np.ndarray]:
    """Return a table for each chunk of rows, with a column for each field of `RowSummary`."""
    if not rows.shape[0]:
        return []
    tables = []
    for _, chunk in dense_chunks(rows, entries=sizes.CAST_ENTRIES):
        finite = np.isfinite(chunk)
        values = np.where(finite, chunk, 0).astype(float)
        total = values.sum(1)
        level = total / np.maximum(finite.sum(1), 1)
        unlogged_total = np.expm1(values.clip(None, LARGEST_LOG)).sum(1)
        zeros = (chunk == 0).mean(1)
        negatives = (values < 0).mean(1)
        multiples = _are_multiples_of_least(values)
        tables.append(np.column_stack([level, total, unlogged_total, zeros, negatives, multiples]))
    return tables


class Readings(NamedTuple):
    """What the probes read. Each list has pieces in row order, and a pass joins them."""

    grid_values: list[np.ndarray]
    row_columns: list[np.ndarray]
    row_values: list[np.ndarray]
    summary_tables: list[np.ndarray]


def _read_block(
    block: Block,
    place_in_grid: np.ndarray,
    draws: np.ndarray,
    grid_columns: np.ndarray,
    summarise_every: int,
) -> Readings:
    rows = np.flatnonzero(place_in_grid >= 0)
    places = place_in_grid[rows]
    entry_rows = np.repeat(rows, grid_columns.shape[1])
    grid_values = read_entries(block, entry_rows, grid_columns[places].ravel())
    row_columns, row_values = one_entry_of_each_row(block, draws)
    whole_rows = block[rows[places % summarise_every == 0]]
    return Readings([grid_values], [row_columns], [row_values], _summary_tables(whole_rows))


class Prober:
    """The job that reads the probes of a matrix of this shape, during another pass."""

    def __init__(self, n_rows: int, n_columns: int) -> None:
        self._grid_rows = groups.evenly_spaced(n_rows, PROBE_ROWS)
        height = len(self._grid_rows)
        place_in_grid = np.full(n_rows, -1, np.int32)
        place_in_grid[self._grid_rows] = np.arange(height)
        # The rows take turns through one shuffled list of the columns, to cover as many as can be.
        shuffled = np.random.default_rng(0).permutation(n_columns)
        self._grid_columns = np.resize(shuffled, (height, min(n_columns, PROBE_COLUMNS)))

        n_whole = int(np.clip(SUMMARISED_ENTRIES // n_columns, FEWEST_WHOLE_ROWS, MOST_WHOLE_ROWS))
        kernel = partial(
            _read_block, grid_columns=self._grid_columns, summarise_every=height // n_whole + 1
        )
        draws = (np.arange(n_rows) * GOLDEN_STEP) % 1
        self.job = Job(kernel, (place_in_grid, draws))

    def probes(self, readings: Readings) -> Probes:
        """Turn the job's result into probes."""
        return Probes(
            rows=np.repeat(self._grid_rows, self._grid_columns.shape[1]),
            columns=self._grid_columns.ravel(),
            values=np.concatenate(readings.grid_values),
            row_columns=np.concatenate(readings.row_columns),
            row_values=np.concatenate(readings.row_values),
            summary=RowSummary.from_tables(readings.summary_tables),
        )
