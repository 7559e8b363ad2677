"""Sums over groups of rows, of which each block touches few."""

from dataclasses import dataclass

import numpy as np


@dataclass
class RowSums:
    """A block's share of a tall sum, which spares each block a copy of the whole.

    It takes one of three forms:

    - `values` holds whole rows, and `places` their numbers;
    - `values` is flat, and `places` indexes the flattened sum, perhaps with repeats;
    - `values` is the whole sum, and `places` is None.
    """

    shape: tuple[int, int]
    places: np.ndarray | None
    values: np.ndarray

    @classmethod
    def zeros(cls, shape: tuple[int, int]) -> "RowSums":
        return cls(shape, np.empty(0, int), np.empty(0))

    def _add_to(self, total: np.ndarray) -> None:
        if self.places is None:
            total += self.values
        elif self.values.ndim == 1:
            np.add.at(total.reshape(-1), self.places, self.values)
        else:
            total[self.places] += self.values

    def full(self) -> np.ndarray:
        """Return the sum as a dense array, and keep it in that form."""
        if self.places is not None:
            total = np.zeros(self.shape)
            self._add_to(total)
            self.places = None
            self.values = total
        return self.values

    def __iadd__(self, other: "RowSums") -> "RowSums":
        if len(other.values):
            other._add_to(self.full())
        return self
