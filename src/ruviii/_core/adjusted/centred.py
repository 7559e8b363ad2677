"""The centred adjusted matrix, one block of rows at a time."""

from dataclasses import dataclass

import numpy as np

from ..._blocks import Block
from ..._blocks.sources import LessLowRank


@dataclass(frozen=True)
class Centred:
    """The centred adjusted matrix, Y[:, columns] − mean − Ŵα̂, for one block of rows at a time."""

    columns: np.ndarray | None
    mean: np.ndarray
    alpha: np.ndarray

    def of(self, block: Block, w: np.ndarray) -> LessLowRank:
        left, right = np.column_stack([w, np.ones(len(w))]), np.vstack([self.alpha, self.mean])
        return LessLowRank(block, self.columns, left.astype(block.dtype), right.astype(block.dtype))

    def gram(self, block: Block, w: np.ndarray) -> np.ndarray:
        total = np.zeros((len(self.mean), len(self.mean)))
        for chunk in self.of(block, w).chunks():
            total += chunk.T @ chunk
        return total

    def squares(self, block: Block, w: np.ndarray) -> float:
        return self.of(block, w).squares()

    def scores(self, block: Block, w: np.ndarray, v: np.ndarray) -> list[np.ndarray]:
        return [self.of(block, w).times(v.astype(block.dtype))]

    def gram_times(self, block: Block, w: np.ndarray, v: np.ndarray) -> np.ndarray:
        return self.of(block, w).gram_times(v.astype(block.dtype))
