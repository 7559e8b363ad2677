"""Measures of an adjustment, on a sample that fits in memory.

Each is taken before and after adjustment: the share of variance that a variable explains (R², by
one-way ANOVA or a straight line), the silhouette of groups, the spread within replicate sets,
relative log expression (RLE), and the precision of pooled QCs. All skip missing values.

`values` is observations × genes, on a log scale, with NaN where missing. `points` is observations ×
PCs. A `variable` has one entry for each observation: integer group codes with -1 where missing, or
floats with NaN.
"""

from dataclasses import dataclass
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from ..._blocks import Matrix, dense
from .. import groups, linalg
from ..adjusted.pca import Components, principal_components

T = TypeVar("T")

# The values that a sample holds dense at once: 160 MB a copy.
MOST_ENTRIES = 2 * 10**7
# An observation's quartiles are too noisy over fewer genes.
FEWEST_RLE_GENES = 100
# A gene that is zero in over half the observations has a median of zero, which centres nothing.
LEAST_DETECTED = 0.5


class BeforeAfter(NamedTuple, Generic[T]):
    """The same thing, before and after adjustment."""

    before: T
    after: T


@dataclass(frozen=True)
class Sample:
    """Some observations of a matrix, with their part of a fit."""

    rows: np.ndarray  # their positions in the whole
    matrix: Matrix  # rows × genes, as the fit read them
    w: np.ndarray  # rows × k
    alpha: np.ndarray  # k × genes
    original: Matrix  # before any correction, where a step came before the fit

    @classmethod
    def of(
        cls, matrix: Matrix, w: np.ndarray, alpha: np.ndarray, rows: np.ndarray, original: Matrix
    ) -> "Sample":
        drawn = Matrix(matrix.rows(rows))
        drawn_original = drawn if original is matrix else Matrix(original.rows(rows))
        return cls(rows, drawn, w[rows], alpha, drawn_original)

    def genes(self, rng: np.random.Generator, among: np.ndarray | None = None) -> np.ndarray:
        """Return the positions of all genes in a mask, or of as many as can be held dense."""
        candidates = np.arange(self.matrix.shape[1]) if among is None else np.flatnonzero(among)
        most_genes = MOST_ENTRIES // len(self.rows)
        return candidates[groups.sample_rows(len(candidates), most_genes, rng)]

    def values(self, genes: np.ndarray) -> BeforeAfter[np.ndarray]:
        """Return the values of the genes at these positions."""
        before = dense(self.original.data[:, genes]).astype(float)
        unadjusted = dense(self.matrix.data[:, genes]).astype(float)
        return BeforeAfter(before, unadjusted - self.w @ self.alpha[:, genes])

    def components(self, genes: np.ndarray, n_comps: int) -> BeforeAfter[Components]:
        """Return the PCs of a mask of genes."""
        # A fit with no factors leaves the values as they are.
        before = principal_components(self.original, self.w[:, :0], self.alpha[:0], genes, n_comps)
        after = principal_components(self.matrix, self.w, self.alpha, genes, n_comps)
        return BeforeAfter(before, after)


@dataclass(frozen=True)
class SumsOfSquares:
    """The regression of each column on a variable. Each array has one entry for each column."""

    explained: np.ndarray
    total: np.ndarray
    chance_share: np.ndarray  # the R² that is expected of a variable with no effect

    @property
    def explained_over_chance(self) -> np.ndarray:
        return self.explained - self.chance_share * self.total

    @property
    def total_over_chance(self) -> np.ndarray:
        return (1 - self.chance_share) * self.total


def holds_groups(variable: np.ndarray) -> bool:
    """Tell group codes from a quantity."""
    return variable.dtype.kind == "i"


def centre_columns(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return deviations from the columns' observed means, 0 where missing, and their freedom."""
    one_group = np.zeros(len(values), int)
    return groups.observed_deviations(values, one_group)


def _sums_of_squares_of_groups(values: np.ndarray, codes: np.ndarray) -> SumsOfSquares:
    centred, total_freedom = centre_columns(values)
    total = (centred**2).sum(axis=0)
    residuals, residual_freedom = groups.observed_deviations(values, groups.renumber(codes))
    explained = total - (residuals**2).sum(axis=0)
    chance_share = 1 - residual_freedom / np.maximum(total_freedom, 1)
    return SumsOfSquares(explained, total, chance_share)


def _sums_of_squares_of_line(values: np.ndarray, quantity: np.ndarray) -> SumsOfSquares:
    centred, total_freedom = centre_columns(values)
    total = (centred**2).sum(axis=0)
    # Each column has its own observed rows, and so its own mean of the quantity.
    x, _ = centre_columns(np.where(np.isnan(values), np.nan, quantity[:, None]))
    cross_products = (x * centred).sum(axis=0)
    explained = cross_products**2 / np.maximum((x**2).sum(axis=0), linalg.TINY)
    chance_share = 1 / np.maximum(total_freedom, 1)
    return SumsOfSquares(explained, total, chance_share)


def sums_of_squares(values: np.ndarray, variable: np.ndarray) -> SumsOfSquares:
    """Fit each column by the groups' means, or by a straight line in a quantity."""
    if holds_groups(variable):
        known = variable >= 0
        return _sums_of_squares_of_groups(values[known], variable[known])
    known = ~np.isnan(variable)
    return _sums_of_squares_of_line(values[known], variable[known])


def _share(part: np.ndarray, whole: np.ndarray) -> np.ndarray:
    """Return part / whole between 0 and 1, or 0 where there is no whole."""
    ratio = np.divide(part, whole, out=np.zeros_like(whole), where=whole > 0)
    return np.clip(ratio, 0, 1)


def variance_explained(values: np.ndarray, variable: np.ndarray) -> float:
    """Return the share of all columns' variance that a variable explains."""
    sums = sums_of_squares(values, variable)
    return float(_share(sums.explained.sum(), sums.total.sum()))


def adjusted_r_squared(values: np.ndarray, variable: np.ndarray) -> np.ndarray:
    """Return the adjusted R² of each column."""
    sums = sums_of_squares(values, variable)
    return _share(sums.explained_over_chance, sums.total_over_chance)


def pooled_adjusted_r_squared(values: np.ndarray, variable: np.ndarray) -> float:
    """Return the adjusted R² of all columns together."""
    sums = sums_of_squares(values, variable)
    return float(_share(sums.explained_over_chance.sum(), sums.total_over_chance.sum()))


def silhouette(points: np.ndarray, codes: np.ndarray) -> float:
    """Return the mean silhouette width, or NaN for one group or for groups of one."""
    from sklearn.metrics import silhouette_score  # slow to import

    known = codes >= 0
    n_groups = len(np.unique(codes[known]))
    if not 1 < n_groups < known.sum():
        return np.nan
    return float(silhouette_score(points[known], codes[known]))


def replicate_sd(values: np.ndarray, sets: np.ndarray) -> float:
    """Return the pooled standard deviation within replicate sets."""
    deviations, freedom = groups.observed_deviations(values, sets)
    variance = (deviations**2).sum() / max(freedom.sum(), 1)
    return float(np.sqrt(variance))


def rle_genes(values: np.ndarray) -> np.ndarray:
    """Return the genes detected in most observations, or if those are few, the most detected."""
    detection_rates = (np.nan_to_num(values) != 0).mean(axis=0)
    n_mostly_detected = int((detection_rates >= LEAST_DETECTED).sum())
    n_ever_detected = int((detection_rates > 0).sum())
    n_genes = max(n_mostly_detected, min(FEWEST_RLE_GENES, n_ever_detected), 1)
    most_detected_first = np.argsort(-detection_rates, kind="stable")
    return np.sort(most_detected_first[:n_genes])


def _row_quantiles(values: np.ndarray, probabilities: list[float]) -> np.ndarray:
    """Return rows × quantiles. numpy's version for NaN loops over rows in Python."""
    ordered = np.sort(values, axis=1)  # NaN sorts last
    n_observed = (~np.isnan(values)).sum(axis=1, keepdims=True)
    positions = np.maximum(n_observed - 1, 0) * np.array(probabilities)
    below = np.take_along_axis(ordered, np.floor(positions).astype(int), axis=1)
    above = np.take_along_axis(ordered, np.ceil(positions).astype(int), axis=1)
    return below + (above - below) * (positions % 1)


@dataclass(frozen=True)
class RleBoxes:
    """A box plot of each observation's relative log expression. The whiskers are at 5% and 95%."""

    low_whisker: np.ndarray
    low_quartile: np.ndarray
    median: np.ndarray
    high_quartile: np.ndarray
    high_whisker: np.ndarray

    @property
    def interquartile_range(self) -> np.ndarray:
        return self.high_quartile - self.low_quartile


def rle_boxes(values: np.ndarray) -> RleBoxes:
    """Subtract each gene's median, and summarise what is left of each observation."""
    relative = values - groups.observed_medians(values)
    quantiles = _row_quantiles(relative, [0.05, 0.25, 0.5, 0.75, 0.95])
    return RleBoxes(*quantiles.T)


@dataclass(frozen=True)
class QcPrecision:
    """Medians over features, on the scale of intensities."""

    rsd: float  # the QCs' SD over their mean
    d_ratio: float  # the QCs' SD over that of the samples


def _column_sds(values: np.ndarray) -> np.ndarray:
    deviations, freedom = centre_columns(values)
    return np.sqrt(_ratio_or_nan((deviations**2).sum(axis=0), freedom))


def _ratio_or_nan(numerator: np.ndarray, denominator: np.ndarray) -> np.ndarray:
    return numerator / np.where(denominator > 0, denominator, np.nan)


def _observed_median(values: np.ndarray) -> float:
    return float(groups.observed_medians(values[:, None])[0])


def _intensities(logs: np.ndarray) -> np.ndarray:
    # A feature's level cancels in every ratio. Removing it keeps the powers from overflowing.
    return np.exp2(logs.astype(float) - np.nan_to_num(groups.observed_medians(logs)))


def relative_sds(logs: np.ndarray) -> np.ndarray:
    """Return each feature's SD over its mean, from log2 values, if two runs have it."""
    intensities = _intensities(logs)
    means = np.nansum(intensities, axis=0) / np.maximum((~np.isnan(logs)).sum(axis=0), 1)
    return _ratio_or_nan(_column_sds(intensities), means)


def qc_precision(values: np.ndarray, qc: np.ndarray) -> QcPrecision:
    """Measure how closely the flagged runs agree, taking the values as log2."""
    intensities = _intensities(values)
    d_ratios = _ratio_or_nan(_column_sds(intensities[qc]), _column_sds(intensities[~qc]))
    return QcPrecision(
        rsd=_observed_median(relative_sds(values[qc])), d_ratio=_observed_median(d_ratios)
    )
