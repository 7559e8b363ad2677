"""Groups of observations, with their names.

The mathematics needs only a code for each observation, shape (m,), as in groups.py. Messages and
tables need the user's own word for each group. `Labels` keeps the two together, also when several
columns are crossed into one.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from . import groups


@dataclass(frozen=True)
class Labels:
    """Groups numbered in order of appearance, so that no result depends on their spelling."""

    codes: np.ndarray  # -1 where a label is missing
    names: list[str]

    @classmethod
    def of(cls, column: pd.Series) -> "Labels":
        codes, values = pd.factorize(column)
        return cls(codes.astype(np.int64), [str(value) for value in values])

    @classmethod
    def single(cls, n_obs: int) -> "Labels":
        """Put all observations into one group with no name."""
        return cls(np.zeros(n_obs, np.int64), [""])

    def cross(self, other: "Labels") -> "Labels":
        codes = groups.combine(self.codes, other.codes)
        return Labels(codes, _joined_names(codes, [self, other]))


def _joined_names(codes: np.ndarray, parts: list[Labels], keep_empty: bool = False) -> list[str]:
    """Name each group of a crossing by the labels that its first observation has."""
    joined = []
    for row in groups.first_rows(codes):
        names = [part.names[part.codes[row]] for part in parts if part.codes[row] >= 0]
        if not keep_empty:  # as the name of `Labels.single` is
            names = [name for name in names if name]
        joined.append(", ".join(names))
    return joined


def crossed(each: dict[str, Labels], n_obs: int) -> Labels:
    """Combine groupings. With none, all observations form one group."""
    labels = Labels.single(n_obs)
    for other in each.values():
        labels = labels.cross(other)
    return labels


def crossed_with_gaps(each: dict[str, Labels], n_obs: int) -> Labels:
    """Combine batch columns. An observation that lacks some of them still has the others."""
    if not each:
        return Labels.single(n_obs)
    codes = groups.combine_with_gaps(*(labels.codes for labels in each.values()))
    return Labels(codes, _joined_names(codes, list(each.values()), keep_empty=True))
