"""Sums over groups of rows, of which each block touches few."""

from dataclasses import dataclass

import numpy as np


@dataclass
class RowSums:
    """A block's share of a tall sum: the rows that it touches, or if `values` is flat, single entries to add."""

    shape: tuple[int, int]
    places: np.ndarray | None  # None once `values` is the whole sum
    values: np.ndarray

    def _add_to(self, total: np.ndarray) -> None:
        if self.places is None:
            total += self.values
        elif self.values.ndim == 1:
            np.add.at(total.reshape(-1), self.places, self.values)
        else:
            total[self.places] += self.values

    def full(self) -> np.ndarray:
        if self.places is not None:
            total = np.zeros(self.shape)
            self._add_to(total)
            self.places, self.values = None, total
        return self.values

    def __iadd__(self, other: "RowSums") -> "RowSums":
        if len(other.values):
            other._add_to(self.full())
        return self
