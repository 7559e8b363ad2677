"""From the libraries of one group of observations, such as a cell type, to its tested genes.

This chooses the model and the genes, makes the table that `procedure.py` tests, and puts the
results back among all genes. `Libraries.values` is libraries × genes.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from ..._messages import Argument, Cure, Fact, InputError
from .. import groups
from ..evidence.moderated_t import false_discovery_rates
from . import count_logs, models, procedure
from .annotations import Annotations, averaging_matrix, has_own_slopes, n_levels_within
from .contrasts import Contrast, as_columns
from .fitted_factors import FittedFactors
from .table import Table


@dataclass(frozen=True)
class Libraries:
    annotations: Annotations
    row: np.ndarray  # of the test, which each library goes into
    sizes: np.ndarray  # observations in each
    values: np.ndarray
    fitted: FittedFactors | None  # with a Ŵ for each library

    def take(self, chosen: np.ndarray) -> "Libraries":
        fitted = None if self.fitted is None else replace(self.fitted, w=self.fitted.w[chosen])
        return Libraries(
            self.annotations.take(chosen),
            groups.renumber(self.row[chosen]),
            self.sizes[chosen],
            self.values[chosen],
            fitted,
        )


@dataclass(frozen=True)
class Request:
    factor: str
    contrasts: list[Contrast]
    joint: bool
    is_counts: bool
    weigh_by_size: bool  # for means of cells
    most_hidden: int


@dataclass(frozen=True)
class Tested:
    """The results of one model."""

    contrasts: list[Contrast]
    columns: dict[str, np.ndarray]  # each is contrasts × all genes, or 1 × all genes if joint
    model: models.Model
    result: procedure.Result
    specimen: np.ndarray  # of each row of the model
    on_slopes: bool  # whether its rows are the specimens' own slopes
    n_without_a_say: (
        int  # specimens that hold one point or condition, where the test is within them
    )


def _mean_of_observed(
    averaging: sparse.csr_array, values: np.ndarray, power: int = 1
) -> np.ndarray:
    """Average rows without their gaps. With `power` 2, return the variance of such a mean."""
    shares = averaging @ (~np.isnan(values)).astype(float)
    totals = averaging.power(power) @ np.nan_to_num(values)
    return totals / np.where(shares > 0, shares, np.nan) ** power


def _genes_worth_testing(
    contrast: Contrast, rows: Annotations, sums: np.ndarray, is_counts: bool
) -> np.ndarray:
    """Flag the genes that the rows of a contrast have enough of."""
    involved = contrast.involves(rows)
    if not is_counts:
        return np.nan_to_num(sums).any(0)
    halves = contrast.sides(rows)[0]
    conditions = groups.combine(np.where(involved, rows.level, -1), rows.arm, halves.astype(int))
    totals = np.nansum(sums[involved], axis=1)
    return count_logs.has_enough_reads(sums[involved], totals, groups.sizes(conditions).min())


def _table(
    libraries: Libraries,
    averaging: sparse.csr_array,
    genes: np.ndarray,
    groupings: list[np.ndarray],
) -> Table:
    """Return the rows' logs, from counts."""
    logs = count_logs.as_logs(libraries.values[:, genes], groupings)
    values = _mean_of_observed(averaging, logs.values)
    counting = np.where(np.isnan(logs.values), np.nan, logs.counting_variance)
    counting = np.nan_to_num(_mean_of_observed(averaging, counting, power=2), nan=1)
    return Table(values, _mean_over_observed(values), counting)


class _Slopes:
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
        return Table(self.of_columns(table.values), table.means, counting, self.precision)


def _n_specimens_seen(specimen: np.ndarray, sums: np.ndarray, rows: np.ndarray) -> np.ndarray:
    seen = (np.nan_to_num(sums[rows]) != 0).astype(float)
    return ((groups.indicator(groups.renumber(specimen[rows])).T @ seen) > 0).sum(0)


def _columns_of_results(
    request: Request,
    rows: Annotations,
    sums: np.ndarray,
    worth_testing: np.ndarray,
    statistics: dict[str, np.ndarray],
) -> dict[str, np.ndarray]:
    """Put the tested genes' statistics among all genes, and add the FDR and the numbers seen."""
    tested = np.logical_or.reduce(worth_testing)
    shown = tested[None] if request.joint else worth_testing
    columns = {}
    for name, values in statistics.items():
        columns[name] = np.full(shown.shape, np.nan)
        columns[name][:, tested] = values
        columns[name][~shown] = np.nan
    columns["fdr"] = np.array([false_discovery_rates(row) for row in columns["pvalue"]])

    sides = [one.sides(rows) for one in request.contrasts]
    if request.joint:
        own_sides, baseline_sides = zip(*sides, strict=True)
        sides = [(np.logical_or.reduce(own_sides), np.logical_or.reduce(baseline_sides))]
    for position, name in enumerate(["n_seen", "n_seen_baseline"]):
        counts = [_n_specimens_seen(rows.specimen, sums, both[position]) for both in sides]
        columns[name] = np.array(counts)
    return columns


def _needs_a_model_each(request: Request, rows: Annotations) -> bool:
    """Tell whether some contrasts are within specimens and others between them.

    Their errors differ gene by gene, which a random effect with one correlation would blur.
    """
    if request.joint or len(request.contrasts) == 1:
        return False
    terms = models.with_specimens(as_columns(request.contrasts, rows), rows.specimen)
    return terms.subjects is not None and not terms.has_blocks


def _mean_over_observed(values: np.ndarray) -> np.ndarray:
    n_observed = (~np.isnan(values)).sum(0)
    return np.nansum(values, axis=0) / np.where(n_observed > 0, n_observed, np.nan)


def compare_libraries(request: Request, libraries: Libraries) -> list[Tested]:
    """Test every gene. All contrasts must be present among the libraries."""
    weights = np.nansum(libraries.values, axis=1) if request.is_counts else libraries.sizes
    averaging = averaging_matrix(libraries.row, weights)
    rows = libraries.annotations.merged(averaging)
    if _needs_a_model_each(request, rows):
        found = []
        for one in request.contrasts:
            own = libraries.take(np.flatnonzero(one.involves(libraries.annotations)))
            found += compare_libraries(replace(request, contrasts=[one]), own)
        return found

    slopes = _Slopes(rows) if has_own_slopes(rows) else None
    modelled = rows if slopes is None else slopes.rows
    if slopes is not None and len(np.unique(modelled.specimen)) == 1:
        raise InputError(
            "One specimen has one slope, which leaves nothing to measure its error with.",
            Cure("If each row is a specimen, give their names in ", Argument("sample"), "."),
        )
    columns = as_columns(request.contrasts, modelled, intercepts=slopes is None)
    base = models.with_specimens(columns, modelled.specimen)
    model = models.build(request.factor, base, modelled.covariates)

    if request.is_counts:
        sums = _mean_of_observed(averaging_matrix(libraries.row, 0 * weights + 1), libraries.values)
        sums *= groups.sizes(libraries.row)[:, None]
    else:
        sums = _mean_of_observed(averaging, libraries.values)
    worth_testing: np.ndarray = np.array(
        [_genes_worth_testing(one, rows, sums, request.is_counts) for one in request.contrasts]
    )
    genes = np.flatnonzero(worth_testing.any(0))
    if not len(genes):
        raise InputError(Fact("No gene has enough counts, or any value but zero, to be tested."))

    if request.is_counts:
        known = libraries.annotations
        held = [one for one in known.covariates if one.name in model.covariates]
        groupings = [one.values for one in held if one.is_grouping]
        if slopes is not None or model.terms.has_blocks:
            groupings.append(known.specimen)
        table = _table(libraries, averaging, genes, [groups.renumber(codes) for codes in groupings])
    else:
        sizes = np.bincount(libraries.row, libraries.sizes) if request.weigh_by_size else None
        table = Table(sums[:, genes], _mean_over_observed(sums[:, genes]), sizes=sizes)
    fitted = libraries.fitted
    if fitted is not None:
        fitted = replace(fitted.of_genes(genes), w=averaging @ fitted.w)
    if slopes is not None:
        table = slopes.of_table(table)
    if slopes is not None and fitted is not None:
        fitted = replace(fitted, w=slopes.of_columns(fitted.w), mean=0 * fitted.mean)

    result = procedure.run(
        table,
        model.terms,
        columns.contrasts,
        joint=request.joint,
        fitted=fitted,
        most_hidden=request.most_hidden,
    )
    statistics = {"mean": table.means, **result.statistics}
    results = _columns_of_results(request, rows, sums, worth_testing, statistics)
    n_without_a_say = len(np.unique(rows.specimen)) - len(np.unique(modelled.specimen))
    if model.terms.subjects is not None and model.terms.has_blocks:
        n_without_a_say += int((groups.sizes(model.terms.subjects) == 1).sum())
    tested = Tested(
        request.contrasts,
        results,
        model,
        result,
        modelled.specimen,
        on_slopes=slopes is not None,
        n_without_a_say=n_without_a_say,
    )
    return [tested]
