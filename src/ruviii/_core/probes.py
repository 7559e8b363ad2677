"""A few thousand single values of a matrix, which show its scale and serve as its fingerprint."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from .._blocks import Block, Job, dense_chunks
from .._blocks.sources import one_entry_of_each_row, read_entries

PROBE_ROWS, PROBE_COLUMNS, WHOLE_ROWS = 256, 64, 32


@dataclass(frozen=True)
class Probes:
    """Single entries of a matrix, spread over its rows and columns."""

    rows: np.ndarray
    columns: np.ndarray
    values: np.ndarray
    row_columns: np.ndarray  # one further entry of every row, not zero if that can be helped
    row_values: np.ndarray
    summary: "RowSummary"


@dataclass(frozen=True)
class RowSummary:
    """What some whole rows show of how the values were normalised."""

    level: np.ndarray  # the mean
    total: np.ndarray  # of the values, and of their expm1
    unlogged_total: np.ndarray
    zeros: np.ndarray  # shares of the row
    negatives: np.ndarray
    multiples: (
        np.ndarray
    )  # whether the values are whole multiples of the least, as scaled counts are

    @classmethod
    def of(cls, parts: list[np.ndarray]) -> "RowSummary":
        return cls(*np.concatenate(parts).T)


def summarise(rows: Block) -> list[np.ndarray]:
    parts = []
    for _, chunk in dense_chunks(rows, entries=2**17) if rows.shape[0] else ():
        seen, values = (
            np.maximum(np.isfinite(chunk).sum(1), 1),
            np.where(np.isfinite(chunk), chunk, 0).astype(float),
        )
        steps = values / np.where(values > 0, values, np.inf).min(1, keepdims=True)
        multiples = (np.abs(steps - steps.round()) <= 1e-4 * steps).all(1) & (steps.max(1) > 2.5)
        totals = values.sum(1), np.expm1(values.clip(None, 100)).sum(1)
        parts.append(
            np.column_stack(
                [totals[0] / seen, *totals, (chunk == 0).mean(1), (values < 0).mean(1), multiples]
            )
        )
    return parts


def _entries(
    block: Block, slots: np.ndarray, draws: np.ndarray, columns: np.ndarray, every: int
) -> tuple[list[np.ndarray], ...]:
    rows = np.flatnonzero(slots >= 0)
    values = read_entries(block, np.repeat(rows, columns.shape[1]), columns[slots[rows]].ravel())
    return (
        [values],
        *([part] for part in one_entry_of_each_row(block, draws)),
        summarise(block[rows[slots[rows] % every == 0]]),
    )


class Prober:
    """The job that reads the probes of a matrix of this shape, during another pass."""

    def __init__(self, m: int, n: int) -> None:
        self._rows = np.unique(np.linspace(0, m - 1, PROBE_ROWS).astype(int))
        slots = np.full(m, -1, np.int32)
        slots[self._rows] = np.arange(len(self._rows))
        self._columns = np.resize(
            np.random.default_rng(0).permutation(n), (len(self._rows), min(n, PROBE_COLUMNS))
        )
        self.job = Job(
            partial(
                _entries,
                columns=self._columns,
                every=len(self._rows) // int(np.clip(2**17 // n, 6, WHOLE_ROWS)) + 1,
            ),
            (slots, np.arange(m) * 0.6180339887 % 1),
        )

    def probes(self, values: tuple[list[np.ndarray], ...]) -> Probes:
        found, row_columns, row_values = map(np.concatenate, values[:-1])
        rows = np.repeat(self._rows, self._columns.shape[1])
        return Probes(
            rows, self._columns.ravel(), found, row_columns, row_values, RowSummary.of(values[-1])
        )
