"""What is asked of each gene, as weights on the conditions.

A condition is a level of the factor in one arm, where the arms are the levels of the interaction.
Its position is arm × (number of levels) + level. A quantity has a single level, whose coefficient
in each arm is the slope.
"""

from dataclasses import dataclass

import numpy as np
import scipy  # its subpackages load on first use

from ..linalg import column_basis
from .annotations import Annotations


@dataclass(frozen=True)
class Contrast:
    name: str
    weights: np.ndarray  # arms × levels

    def involves(self, rows: Annotations) -> np.ndarray:
        return self.weights[rows.arm, rows.level] != 0

    def is_present(self, rows: Annotations) -> bool:
        """Tell whether these rows hold every condition that has a weight."""
        present = np.zeros(self.weights.shape, bool)
        present[rows.arm, rows.level] = True
        return bool(present[self.weights != 0].all())

    def sides(self, rows: Annotations) -> tuple[np.ndarray, np.ndarray]:
        """Flag the rows on the contrast's own side, and those on the baseline's."""
        if len(self.weights) > 1:
            is_baseline = rows.arm == 0
        elif rows.number is not None:
            is_baseline = rows.number <= rows.number.mean()
        else:
            is_baseline = self.weights[0, rows.level] < 0
        return self.involves(rows) & ~is_baseline, self.involves(rows) & is_baseline


def across_arms(name: str, on_levels: np.ndarray, arms: list[str]) -> list[Contrast]:
    """Return how a contrast of levels differs between each further arm and the first."""
    if len(arms) == 1:
        return [Contrast(name, on_levels[None])]
    found = []
    for arm in range(1, len(arms)):
        weights = np.zeros((len(arms), len(on_levels)))
        weights[arm] = on_levels
        weights[0] = -on_levels
        found.append(Contrast(f"({name}) in {arms[arm]} - in {arms[0]}", weights))
    return found


@dataclass(frozen=True)
class Columns:
    """The conditions as columns of a model, split into what the contrasts ask and the rest."""

    tested: np.ndarray  # rows × independent contrasts
    others: np.ndarray
    contrasts: np.ndarray  # contrasts × tested columns


def as_columns(contrasts: list[Contrast], rows: Annotations, intercepts: bool = True) -> Columns:
    """Turn the coefficients of the conditions into ones that are the contrasts themselves."""
    n_arms, n_levels = contrasts[0].weights.shape
    conditions = np.eye(n_arms * n_levels)[rows.arm * n_levels + rows.level]
    weights = np.array([one.weights.ravel() for one in contrasts])
    asked = column_basis(weights.T)
    design = conditions if rows.number is None else conditions * rows.number[:, None]
    others = design @ scipy.linalg.null_space(asked.T)
    others[np.abs(others) < 1e-12 * np.abs(design).max()] = 0  # rounding is no column
    if rows.number is not None and intercepts:
        others = np.hstack([others, conditions])
    return Columns(design @ asked, others, weights @ asked)
