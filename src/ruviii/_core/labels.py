"""Groups of observations, with their names."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from . import groups


@dataclass(frozen=True)
class Labels:
    """Groups numbered in order of appearance, so that no result depends on how they are spelled."""

    codes: np.ndarray  # -1 where a label is missing
    names: list[str]

    @classmethod
    def of(cls, column: pd.Series) -> "Labels":
        codes, values = pd.factorize(column)
        return cls(codes.astype(np.int64), [str(value) for value in values])

    @classmethod
    def single(cls, n_obs: int) -> "Labels":
        return cls(np.zeros(n_obs, np.int64), [""])

    def cross(self, other: "Labels") -> "Labels":
        codes = groups.combine(self.codes, other.codes)
        pairs = (
            (self.names[self.codes[i]], other.names[other.codes[i]])
            for i in groups.first_rows(codes)
        )
        return Labels(codes, [", ".join(filter(None, pair)) for pair in pairs])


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
    first = groups.first_rows(codes)
    return Labels(
        codes,
        [
            ", ".join(one.names[one.codes[i]] for one in each.values() if one.codes[i] >= 0)
            for i in first
        ],
    )
