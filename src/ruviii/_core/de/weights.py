"""How much each value counts: its precision, up to a factor for each gene.

A count's log has the variance of counting, which is known, plus a biological variance that follows
the gene's mean. Each row also has one weight that all genes share.

`values` is rows × genes, and `precision` is rows × genes or rows × 1, as in `regression.py`.
"""

from dataclasses import dataclass, replace

import numpy as np

from .. import groups
from ..linalg import column_basis
from .count_logs import USUAL_VARIANCE
from .regression import Terms, leverages, regress
from .table import FEWEST_GENES, Table
from .variances import moderate

# The weights change by under 1% after this many rounds.
QUALITY_ROUNDS = 4
# Weighing down the odd one of a few specimens makes the others look too alike, which gave false
# alarms in real nulls. So a row with this share of its condition's usual precision counts in full,
SOUND = 2 / 3
# and only one under this share gets just its own weight.
POOR = 1 / 4
# The median of fewer rows than this says nothing about one of them.
FEWEST_ALIKE = 3
# n₀ is tried from a quarter of the median size upwards, so that a specimen with few cells never
# counts as fully as one with many.
HALF_WEIGHT_SIZES = 4.0 ** np.arange(-1, 5)
# Nearer 1, a subject's level would be as good as free, and the equations near singular.
MOST_CORRELATION = 0.95
# A coefficient of variation of 3%, in squared log2 units. Even pipetting gives that much.
LEAST_BIOLOGICAL_VARIANCE = 0.002


def weights_by_quality(values: np.ndarray, precision: np.ndarray, terms: Terms) -> np.ndarray:
    """Weigh down the rows whose residuals are large in all genes, as limma's array weights do.

    None counts for more than the median row of all, or of its condition if that is higher. A row
    that seems better than the rest may only lie in the middle of some structure that genes share.
    """
    condition = np.unique(terms.tested.round(9), axis=0, return_inverse=True)[1].ravel()
    # A row without two others in its condition is held against all rows.
    alike = groups.members(groups.drop_small(condition, FEWEST_ALIKE))
    weights = np.ones((len(values), 1))
    for _ in range(QUALITY_ROUNDS):
        residuals = regress(values, precision * weights, terms).standardised_residuals()
        room = 1 - leverages(precision * weights, terms)
        mean_squares = (residuals**2).mean(1)
        has_residual = (room > 1e-6) & (mean_squares > 1e-6)
        weights[has_residual, 0] *= room[has_residual] / mean_squares[has_residual]
        weights /= np.median(weights)
        ceilings = np.ones_like(weights)
        for rows in alike:
            ceilings[rows] = max(1, np.median(weights[rows]))
        weights = np.minimum(weights, ceilings)
    usual = np.ones_like(weights)
    for rows in alike:
        usual[rows] = np.median(weights[rows])
    tolerated = np.interp(weights / usual, (0, POOR, SOUND), (0, POOR, 1))
    return np.maximum(weights, tolerated * usual)


def weights_by_size(values: np.ndarray, terms: Terms, sizes: np.ndarray) -> np.ndarray:
    """Return n / (n + n₀), the precision of a mean of n cells that also differs between specimens.

    n₀ maximises the restricted likelihood of the genes that have no gaps.
    """
    values = values[:, ~np.isnan(values).any(0)]
    if np.ptp(sizes) <= 1e-9 * sizes.max() or not values.size:
        return (sizes / sizes.mean())[:, None]
    columns = [terms.tested, terms.others]
    if terms.subjects is not None and terms.has_blocks:
        columns.append(groups.indicator(terms.subjects).toarray())
    basis = column_basis(np.hstack(columns))

    def cost(weights: np.ndarray) -> float:
        roots = np.sqrt(weights)[:, None]
        axes, triangle = np.linalg.qr(basis * roots)
        weighted = values * roots
        squares = ((weighted - axes @ (axes.T @ weighted)) ** 2).sum(0)
        of_genes = (len(values) - basis.shape[1]) * np.log(squares + 1e-12).mean()
        return of_genes + 2 * np.log(np.abs(triangle.diagonal())).sum() - np.log(weights).sum()

    candidates = [sizes / (sizes + half) for half in np.median(sizes) * HALF_WEIGHT_SIZES]
    return min(candidates, key=cost)[:, None]


def with_consensus_correlation(values: np.ndarray, precision: np.ndarray, terms: Terms) -> Terms:
    """Estimate the correlation between rows of one subject, where subjects are a random effect.

    It comes from the squares of the residuals and of their sums by subject, over all genes.
    """
    if terms.subjects is None or terms.has_blocks:
        return terms
    independent = replace(terms, subjects=None, correlation=None)
    residuals = regress(values, precision, independent).standardised_residuals()
    membership = groups.indicator(terms.subjects).toarray()
    basis = column_basis(np.hstack([terms.tested, terms.others]))
    overlaps = membership.T @ (membership - basis @ (basis.T @ membership))
    # What the two sums of squares should be, for each unit of variance within and between subjects.
    expected = [
        [len(values) - basis.shape[1], np.trace(overlaps)],
        [np.trace(overlaps), (overlaps**2).sum()],
    ]
    found = [(residuals**2).sum(), ((membership.T @ residuals) ** 2).sum()]
    within, between = np.linalg.lstsq(np.array(expected), np.array(found), rcond=None)[0]
    correlation = between / (within + between) if within + between > 0 else 0.0
    return replace(terms, correlation=float(np.clip(correlation, 0, MOST_CORRELATION)))


@dataclass(frozen=True)
class Weighting:
    """What gives each value its precision."""

    row_weights: np.ndarray  # rows × 1
    # For counts: increasing means of genes, and the biological variance at each.
    means: np.ndarray | None = None
    biological_variance: np.ndarray | None = None

    def precision(self, table: Table) -> np.ndarray:
        weights = self.row_weights if table.worth is None else self.row_weights * table.worth
        if table.counting_variance is None:
            return weights
        return weights / (table.counting_variance + self.biological(table))

    def biological(self, table: Table) -> np.ndarray:
        if self.means is None or self.biological_variance is None:
            return np.full(len(table.means), USUAL_VARIANCE / np.log(2) ** 2)
        return np.interp(table.means, self.means, self.biological_variance)


def first_weighting(sample: Table, terms: Terms) -> Weighting:
    equal = Weighting(np.ones((len(sample.values), 1)))
    if sample.counting_variance is None:
        if sample.sizes is None:
            return equal
        return Weighting(weights_by_size(sample.values, terms, sample.sizes))
    # The biological variance is what the trend shows beyond counting.
    precision = equal.precision(sample)
    trend = moderate(regress(sample.values, precision, terms), sample.means).trend
    assumed = 1 / equal.precision(replace(sample, worth=None)).mean(0)
    biological = equal.biological(sample) + (trend - 1) * assumed
    order = np.argsort(sample.means, kind="stable")
    biological = np.maximum(biological[order], LEAST_BIOLOGICAL_VARIANCE)
    return Weighting(equal.row_weights, sample.means[order], biological)


def with_quality(weighting: Weighting, sample: Table, terms: Terms) -> Weighting:
    if sample.counting_variance is None or len(sample.means) < FEWEST_GENES:
        return weighting
    unweighted = replace(weighting, row_weights=np.ones_like(weighting.row_weights))
    found = weights_by_quality(sample.values, unweighted.precision(sample), terms)
    found[len(found) - sample.n_bridges :] = 1  # their worth says it all
    return replace(weighting, row_weights=found)
