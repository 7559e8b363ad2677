"""What a pooled model is told of the observations, whether it is fitted to them or maps them.

Each observation has a batch, a condition whose effect is kept, and perhaps unwanted quantities. A
*state* is a kind of cell within one condition, and a *stratum* is a state in one batch. Groups are
integer codes with one entry to an observation. -1 and NaN mean unknown.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from .. import groups
from ..ruv3.estimator import CLOSED


@dataclass(frozen=True)
class ModelColumns:
    """The columns that a model was fitted with, and so looks for in new observations."""

    within: list[str]
    continuous: list[str]
    anchors: str | None
    conditions: list[str]  # the name of each condition's code


@dataclass(frozen=True)
class CellAnnotations:
    batch: np.ndarray  # the combination of all batch columns
    levels: np.ndarray  # batches × batch columns
    quantities: np.ndarray  # observations × quantities, standardised
    condition: np.ndarray
    anchors: np.ndarray  # the mask of those that define the correction; all others only get it

    @classmethod
    def of(
        cls,
        batch_columns: list[np.ndarray],
        quantities: list[np.ndarray],
        condition: np.ndarray,
        anchors: np.ndarray,
    ) -> "CellAnnotations":
        n_obs = len(condition)
        batch_columns = batch_columns or [np.zeros(n_obs, np.int64)]
        batch = groups.combine_with_gaps(*batch_columns)
        levels = np.column_stack(batch_columns)[groups.first_rows(batch)]
        standardised = np.empty((n_obs, len(quantities)))
        for column, values in enumerate(quantities):
            standardised[:, column] = (values - np.nanmean(values)) / np.nanstd(values)
        return cls(batch, levels, standardised, condition, anchors)

    def only(self, rows: np.ndarray) -> "CellAnnotations":
        return replace(
            self,
            batch=self.batch[rows],
            quantities=self.quantities[rows],
            condition=self.condition[rows],
            anchors=self.anchors[rows],
        )

    def states_from(self, kinds: np.ndarray) -> np.ndarray:
        """Split kinds of cell by condition. Only anchors of a known batch join a state."""
        joins = self.anchors & (self.batch >= 0)
        return groups.combine(np.where(joins, kinds, -1), self.condition + 1)

    @cached_property
    def batch_and_condition(self) -> np.ndarray:
        """A code for each batch in each condition. Unknown is a level of both."""
        return groups.combine(self.batch + 1, self.condition + 1)

    @cached_property
    def parts(self) -> np.ndarray:
        """The same, with the anchors apart: they may be few, and differ from the other samples."""
        return groups.combine(self.batch_and_condition, self.anchors.astype(int))

    @property
    def main_effects(self) -> sparse.csr_array:
        """Batches × the levels of every batch column."""
        return sparse.hstack([groups.indicator(codes) for codes in self.levels.T], format="csr")


def states_open_to(condition: int, state_conditions: np.ndarray) -> np.ndarray:
    """Return the states that a cell may join: those of its condition, or all if that has none."""
    own = np.flatnonzero(state_conditions == condition)
    return own if len(own) else np.flatnonzero(state_conditions != CLOSED)
