"""A few thousand single values of a matrix, which show its scale and serve as its fingerprint."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from .._blocks import Block, Job
from .._blocks.sources import one_entry_of_each_row, read_entries

PROBE_ROWS, PROBE_COLUMNS = 256, 64


@dataclass(frozen=True)
class Probes:
    """Single entries of a matrix, spread over its rows and columns."""

    rows: np.ndarray
    columns: np.ndarray
    values: np.ndarray
    row_columns: np.ndarray  # one further entry of every row, not zero if that can be helped
    row_values: np.ndarray

    @property
    def scale(self) -> dict[str, float]:
        return {}


def _entries(block: Block, slots: np.ndarray, draws: np.ndarray, columns: np.ndarray) -> tuple[list[np.ndarray], ...]:
    rows = np.flatnonzero(slots >= 0)
    values = read_entries(block, np.repeat(rows, columns.shape[1]), columns[slots[rows]].ravel())
    return [values], *([part] for part in one_entry_of_each_row(block, draws))


class Prober:
    """The job that reads the probes of a matrix of this shape, during another pass."""

    def __init__(self, m: int, n: int) -> None:
        self._rows = np.unique(np.linspace(0, m - 1, PROBE_ROWS).astype(int))
        slots = np.full(m, -1, np.int32)
        slots[self._rows] = np.arange(len(self._rows))
        self._columns = np.resize(np.random.default_rng(0).permutation(n), (len(self._rows), min(n, PROBE_COLUMNS)))
        self.job = Job(partial(_entries, columns=self._columns), (slots, np.arange(m) * 0.6180339887 % 1))

    def probes(self, values: tuple[list[np.ndarray], ...]) -> Probes:
        return Probes(
            np.repeat(self._rows, self._columns.shape[1]), self._columns.ravel(), *map(np.concatenate, values)
        )
