"""Measures of an adjustment, on a sample that fits in memory. All of them skip missing values."""

from dataclasses import dataclass

import numpy as np

from ..._blocks import Matrix, dense
from .. import groups
from ..adjusted.pca import Components, principal_components

MOST_ENTRIES = 2 * 10**7
FEWEST_RLE_GENES = 100


@dataclass(frozen=True)
class Sample:
    """Some observations of a matrix, with their part of a fit."""

    rows: np.ndarray
    matrix: Matrix
    w: np.ndarray
    alpha: np.ndarray
    original: Matrix  # before any correction, where a step came before the fit

    @classmethod
    def of(
        cls, matrix: Matrix, w: np.ndarray, alpha: np.ndarray, rows: np.ndarray, original: Matrix
    ) -> "Sample":
        drawn = Matrix(matrix.rows(rows))
        return cls(
            rows,
            drawn,
            w[rows],
            alpha,
            drawn if original is matrix else Matrix(original.rows(rows)),
        )

    def genes(self, rng: np.random.Generator, among: np.ndarray | None = None) -> np.ndarray:
        """Return the positions of all genes, or of as many as can be held dense."""
        pool = np.arange(self.matrix.shape[1]) if among is None else np.flatnonzero(among)
        return pool[groups.sample_rows(len(pool), MOST_ENTRIES // len(self.rows), rng)]

    def values(self, genes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return these genes before and after."""
        before, fitted = (
            dense(matrix.data[:, genes]).astype(float) for matrix in (self.original, self.matrix)
        )
        return before, fitted - self.w @ self.alpha[:, genes]

    def components(self, genes: np.ndarray, n_comps: int) -> tuple[Components, Components]:
        """Return the PCs of a mask of genes, before and after."""
        before = principal_components(self.original, self.w[:, :0], self.alpha[:0], genes, n_comps)
        return before, principal_components(self.matrix, self.w, self.alpha, genes, n_comps)


def sums_of_squares(
    values: np.ndarray, variable: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return each column's explained and total sum of squares, and the share that chance would explain.

    An integer `variable` holds group codes. A float one is a quantity, fitted by a straight line.
    """
    is_groups = variable.dtype.kind == "i"
    known = variable >= 0 if is_groups else ~np.isnan(variable)
    values, variable, one = values[known], variable[known], np.zeros(known.sum(), int)
    centred, freedom = groups.observed_deviations(values, one)
    total = (centred**2).sum(0)
    if is_groups:
        within, left = groups.observed_deviations(values, groups.renumber(variable))
        return total - (within**2).sum(0), total, 1 - left / np.maximum(freedom, 1)
    x = groups.observed_deviations(np.where(np.isnan(values), np.nan, variable[:, None]), one)[0]
    return (
        (x * centred).sum(0) ** 2 / np.maximum((x**2).sum(0), 1e-300),
        total,
        1 / np.maximum(freedom, 1),
    )


def variance_explained(values: np.ndarray, variable: np.ndarray) -> float:
    """Return the share of all columns' variance that a variable explains."""
    explained, total, _ = sums_of_squares(values, variable)
    return float(np.clip(explained.sum() / max(total.sum(), 1e-300), 0, 1))


def adjusted_r_squared(
    values: np.ndarray, variable: np.ndarray, pooled: bool = False
) -> np.ndarray:
    """Return the adjusted R² of each column, or of all together."""
    explained, total, chance = sums_of_squares(values, variable)
    above, room = explained - chance * total, (1 - chance) * total
    if pooled:
        above, room = above.sum(keepdims=True), room.sum(keepdims=True)
    return np.clip(np.divide(above, room, out=np.zeros_like(room), where=room > 0), 0, 1)


def silhouette(points: np.ndarray, codes: np.ndarray) -> float:
    from sklearn.metrics import silhouette_score  # slow to import

    known = codes >= 0
    defined = 1 < len(np.unique(codes[known])) < known.sum()
    return float(silhouette_score(points[known], codes[known])) if defined else np.nan


def replicate_sd(values: np.ndarray, sets: np.ndarray) -> float:
    """Return the pooled standard deviation within replicate sets."""
    deviations, freedom = groups.observed_deviations(values, sets)
    return float(np.sqrt((deviations**2).sum() / max(freedom.sum(), 1)))


def rle_genes(values: np.ndarray) -> np.ndarray:
    """Return the genes detected in most observations. A mostly zero gene has no useful median."""
    detected = (np.nan_to_num(values) != 0).mean(0)
    count = max(int((detected >= 0.5).sum()), min(FEWEST_RLE_GENES, int((detected > 0).sum())), 1)
    return np.sort(np.argsort(-detected, kind="stable")[:count])


def _quantiles(values: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """Return each row's quantiles. numpy's version for NaN loops over rows in Python."""
    ordered = np.sort(values, axis=1)
    places = np.maximum((~np.isnan(values)).sum(1, keepdims=True) - 1, 0) * shares
    low, high = (np.take_along_axis(ordered, f(places).astype(int), 1) for f in (np.floor, np.ceil))
    return low + (high - low) * (places % 1)


def rle_quantiles(values: np.ndarray) -> np.ndarray:
    """Return each row's 5, 25, 50, 75 and 95% points of relative log expression."""
    medians = _quantiles(np.ascontiguousarray(values.T), np.array([0.5]))
    return _quantiles(values - medians.T, np.array([0.05, 0.25, 0.5, 0.75, 0.95]))


def qc_measures(values: np.ndarray, qc: np.ndarray) -> tuple[float, float]:
    """Return the median over features of the QCs' relative SD, and of their SD over the samples', as intensities."""
    intensities, spreads = np.exp2(values - np.nan_to_num(groups.observed_medians(values))), []
    for rows in (qc, ~qc):
        deviations, freedom = groups.observed_deviations(
            intensities[rows], np.zeros(rows.sum(), int)
        )
        spreads.append(np.sqrt((deviations**2).sum(0) / np.where(freedom > 0, freedom, np.nan)))
    means = np.nansum(intensities[qc], axis=0) / np.maximum((~np.isnan(values[qc])).sum(0), 1)
    ratios = np.column_stack(
        [spreads[0] / np.where(below > 0, below, np.nan) for below in (means, spreads[1])]
    )
    rsd, d_ratio = groups.observed_medians(ratios)
    return float(rsd), float(d_ratio)
