"""What is known of each row, and how rows are merged on the way to a test.

The observations are first summed into *libraries*: those of one specimen that agree in everything
categorical, batch included. The libraries of a specimen in one condition then make one row of the
test. Counts of different batches are so never added up before the logarithm, which would bend the
batches' effects.
"""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from scipy import sparse

from .. import groups


@dataclass(frozen=True)
class Covariate:
    name: str
    values: np.ndarray  # the codes of groups, or else rows × numbers
    role: Literal["given", "unwanted", "biology"]  # the last two are the fit's

    @property
    def is_grouping(self) -> bool:
        return self.values.ndim == 1


@dataclass(frozen=True)
class Annotations:
    """Each array has one entry to a row. Codes of -1 and NaN are unknown."""

    specimen: np.ndarray
    level: np.ndarray  # of the factor; all 0 for a slope
    number: np.ndarray | None  # the factor, for a slope
    arm: np.ndarray  # the level of the interaction; all 0 without one
    covariates: list[Covariate]

    def take(self, rows: np.ndarray) -> "Annotations":
        return Annotations(
            self.specimen[rows],
            self.level[rows],
            None if self.number is None else self.number[rows],
            self.arm[rows],
            [replace(one, values=one.values[rows]) for one in self.covariates],
        )

    def merged(self, averaging: sparse.csr_array, keep_groupings: bool = False) -> "Annotations":
        """Merge rows by weights, which are merged rows × rows.

        A grouping becomes the share of each of its levels, unless it is to be kept as codes.
        """
        first = self.take(averaging.indices[averaging.indptr[:-1]])
        covariates = []
        for one, of_first in zip(self.covariates, first.covariates, strict=True):
            if not one.is_grouping:
                covariates.append(replace(one, values=averaging @ one.values))
            elif keep_groupings:
                covariates.append(of_first)
            else:
                shares = averaging @ groups.indicator(groups.renumber(one.values))
                covariates.append(replace(one, values=shares.toarray()))
        number = None if self.number is None else averaging @ self.number
        return replace(first, number=number, covariates=covariates)

    @property
    def is_complete(self) -> np.ndarray:
        complete = (self.specimen >= 0) & (self.level >= 0) & (self.arm >= 0)
        if self.number is not None:
            complete &= ~np.isnan(self.number)
        for one in self.covariates:
            complete &= one.values >= 0 if one.is_grouping else np.isfinite(one.values).all(1)
        return complete

    def conditions(self) -> np.ndarray:
        """Return a code for each combination of the factor and the interaction."""
        if self.number is None:
            return groups.combine(self.level, self.arm)
        return groups.combine(np.unique(self.number, return_inverse=True)[1], self.arm)


def averaging_matrix(codes: np.ndarray, weights: np.ndarray) -> sparse.csr_array:
    """Return groups × rows of weights that sum to 1 in each group."""
    rows = np.flatnonzero(codes >= 0)
    shares = weights[rows] / np.bincount(codes[rows], weights[rows])[codes[rows]]
    return sparse.csr_array((shares, (codes[rows], rows)), (groups.count(codes), len(codes)))


def n_levels_within(codes: np.ndarray, specimen: np.ndarray) -> np.ndarray:
    """Count, for each specimen, the levels that its rows have."""
    return np.bincount(specimen[groups.first_rows(groups.combine(specimen, codes))])


def has_own_slopes(rows: Annotations) -> bool:
    """Tell whether most specimens are followed over a quantity, and some at over two points.

    Specimens differ in their slopes, so their points are then not independent, even beyond a level.
    """
    if rows.number is None:
        return False
    series = groups.combine(rows.specimen, rows.arm)
    n_points = n_levels_within(rows.conditions(), series)
    return bool(n_points.max() > 2 and (n_points > 1).mean() >= 0.5)


def rows_of_the_test(rows: Annotations) -> np.ndarray:
    """Return a code for each specimen in each of its conditions."""
    series = groups.combine(rows.specimen, rows.arm)
    conditions = rows.conditions()
    if rows.number is not None and not has_own_slopes(rows):
        # A few specimens that are followed over many points count once each, at their mean.
        is_long = n_levels_within(conditions, series)[series] > 2
        conditions = np.where(is_long, 0, conditions)
    codes = groups.combine(series, conditions)

    # A covariate such as the visit may be what tells the conditions apart, in the specimens that
    # have several. The visits of the other specimens are then their comparison, and stay apart too.
    specimen = groups.renumber(rows.specimen)
    is_paired = n_levels_within(codes, specimen)[specimen] > 1
    for one in rows.covariates:
        if one.is_grouping and one.role != "unwanted" and is_paired.any():
            visit = one.values[is_paired]
            condition = codes[is_paired]
            within_specimen = groups.combine(specimen[is_paired], visit)
            if groups.is_function_of(visit, condition) and groups.is_function_of(
                condition, within_specimen
            ):
                codes = groups.combine(codes, one.values)
    return codes
