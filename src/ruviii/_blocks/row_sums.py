"""Sums over groups of rows, of which each block touches few."""

from dataclasses import dataclass

import numpy as np


@dataclass
class RowSums:
    """A block's share of a tall sum, holding only the rows that the block touches."""

    n_rows: int
    rows: np.ndarray
    values: np.ndarray

    def full(self) -> np.ndarray:
        if len(self.rows) < self.n_rows:
            values = np.zeros((self.n_rows, self.values.shape[1]))
            values[self.rows] = self.values
            self.rows, self.values = np.arange(self.n_rows), values
        return self.values

    def __iadd__(self, other: "RowSums") -> "RowSums":
        if len(other.rows) == self.n_rows:
            self.full()[...] += other.values
        elif len(other.rows):
            self.full()[other.rows] += other.values
        return self
