"""Subjects that are followed over a quantity, such as time, as one slope each.

Subjects differ in their slopes, so the error of the mean slope must come from those differences.
A series is one subject in one arm. Its rows × genes become one row of slopes.
"""

from dataclasses import replace

import numpy as np

from .. import groups
from .annotations import Annotations, n_levels_within
from .table import Table


class Slopes:
    """Each specimen's own slope on the factor, in each arm. The slopes are then the rows."""

    def __init__(self, rows: Annotations) -> None:
        assert rows.number is not None
        series = groups.combine(rows.specimen, rows.arm)
        has_slope = n_levels_within(rows.conditions(), series)[series] > 1
        self.series = groups.renumber(np.where(has_slope, series, -1))
        self.membership = groups.indicator(self.series).T.tocsr()
        centred = groups.deviations(rows.number[:, None], series)[:, 0]
        # In these units a slope varies about as much as a value does, whatever the factor's units.
        self.unit = np.sqrt(np.median(self.membership @ centred**2))
        self.x = centred / self.unit
        self.precision = self.membership @ self.x**2
        first = rows.take(groups.first_rows(self.series))
        covariates = [replace(one, values=self.of_columns(one.values)) for one in rows.covariates]
        self.rows = replace(first, number=np.full(len(first.arm), self.unit), covariates=covariates)

    def _weights(self, values: np.ndarray) -> np.ndarray:
        """Return rows × genes of weights that give each series' slope from its observed values."""
        observed = ~np.isnan(values) & (self.series >= 0)[:, None]
        x = np.where(observed, self.x[:, None], np.nan)
        centred = groups.observed_deviations(x, np.maximum(self.series, 0))[0]
        squares = self.membership @ centred**2
        return centred / np.where(squares > 1e-12, squares, np.nan)[self.series]

    def of_columns(self, values: np.ndarray) -> np.ndarray:
        slopes = self.membership @ (self._weights(values) * np.nan_to_num(values))
        is_rounding = np.abs(slopes) < 1e-12 * np.fmax.reduce(np.abs(values))
        return np.where(is_rounding, 0, slopes)

    def of_table(self, table: Table) -> Table:
        counting = table.counting_variance
        if counting is not None:
            counting = self.membership @ (self._weights(table.values) ** 2 * counting)
            counting = np.nan_to_num(counting, nan=1)
        # A gap shortens a subject's series, and its slope then counts for less.
        squares = self.membership @ self._weights(table.values) ** 2
        worth = np.nan_to_num(1 / squares / self.precision[:, None], nan=1)
        return replace(
            table,
            worth=worth if np.isnan(table.values).any() else None,
            values=self.of_columns(table.values),
            counting_variance=counting,
            sizes=self.precision,
        )
