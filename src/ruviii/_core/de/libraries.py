"""From the libraries of one group of observations, such as a cell type, to its tested genes.

This chooses the model and the genes, makes the table that `procedure.py` tests, and puts the
results back among all genes. `Libraries.values` is libraries × genes.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from ..._messages import Argument, Cure, Fact, InputError
from .. import groups
from . import count_logs, models, procedure
from .annotations import Annotations, Covariate, averaging_matrix, has_own_slopes, n_levels_within
from .contrasts import Contrast, as_columns
from .fitted_factors import FittedFactors
from .moderated_t import false_discovery_rates
from .regression import Terms, regress
from .slopes import Slopes
from .table import Table

# Batches cross the rows evenly if each one's share of a row varies by less than this.
EVEN_SHARES = 0.15


@dataclass(frozen=True)
class Libraries:
    annotations: Annotations
    row: np.ndarray  # of the test, which each library goes into
    sizes: np.ndarray  # observations in each
    values: np.ndarray
    fitted: FittedFactors | None  # with a Ŵ for each library
    depths: np.ndarray | None = None  # of counts, where the genes at hand cannot give them

    def take(self, chosen: np.ndarray) -> "Libraries":
        fitted = None if self.fitted is None else replace(self.fitted, w=self.fitted.w[chosen])
        return Libraries(
            self.annotations.take(chosen),
            groups.renumber(self.row[chosen]),
            self.sizes[chosen],
            self.values[chosen],
            fitted,
            None if self.depths is None else self.depths[chosen],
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
    contrast: Contrast, rows: Annotations, sums: np.ndarray, totals: np.ndarray | None
) -> np.ndarray:
    """Flag the genes that the rows of a contrast have enough of. Only counts have `totals`."""
    involved = contrast.involves(rows)
    if totals is None:
        return (sums != 0).sum(0) > 0
    halves = contrast.sides(rows)[0]
    conditions = groups.combine(np.where(involved, rows.level, -1), rows.arm, halves.astype(int))
    return count_logs.has_enough_reads(
        sums[involved], totals[involved], groups.sizes(conditions).min()
    )


def _crosses_every_row(batches: Covariate, shares: Covariate, row: np.ndarray) -> bool:
    """Tell whether all rows are spread alike over these batches, as multiplexed donors are.

    The batches' effects then show within the rows. As covariates between rows, the nearly equal
    shares would only use up the degrees of freedom.
    """
    if batches.role != "unwanted" or not batches.is_grouping or shares.values.shape[1] < 2:
        return False
    is_spread = (n_levels_within(batches.values, row) > 1).mean() > 0.5
    is_even = shares.values.std(0).max() < EVEN_SHARES
    return bool(is_spread and is_even and _within_rows([batches], row).is_estimable)


def _within_rows(batches: list[Covariate], row: np.ndarray) -> Terms:
    columns = [groups.indicator(groups.renumber(one.values)).toarray()[:, 1:] for one in batches]
    return Terms(np.hstack(columns), np.empty((len(row), 0)), subjects=row)


def _less_batches(
    values: np.ndarray, precision: np.ndarray, batches: list[Covariate], row: np.ndarray
) -> np.ndarray:
    """Take out of the libraries the effects that these batches have within rows."""
    for one in batches:
        terms = _within_rows([one], row)
        effects = np.nan_to_num(regress(values, precision, terms).effects)
        values = values - (terms.tested - terms.tested.mean(0)) @ effects
    return values


def _table_of_counts(
    libraries: Libraries,
    averaging: sparse.csr_array,
    genes: np.ndarray,
    groupings: list[np.ndarray],
    crossing: list[Covariate],
) -> Table:
    logs = count_logs.as_logs(libraries.values[:, genes], groupings, libraries.depths)
    values = _less_batches(logs.values, 1 / logs.counting_variance, crossing, libraries.row)
    values = _mean_of_observed(averaging, values)
    counting = np.where(np.isnan(logs.values), np.nan, logs.counting_variance)
    counting = np.nan_to_num(_mean_of_observed(averaging, counting, power=2), nan=1)
    has_known_depths = libraries.depths is not None
    return Table(values, _mean_over_observed(values), counting, has_known_depths=has_known_depths)


def _table_of_means(
    libraries: Libraries,
    averaging: sparse.csr_array,
    genes: np.ndarray,
    crossing: list[Covariate],
    weigh_by_size: bool,
) -> Table:
    precision = libraries.sizes[:, None].astype(float)
    values = _less_batches(libraries.values[:, genes], precision, crossing, libraries.row)
    values = _mean_of_observed(averaging, values)
    sizes = np.bincount(libraries.row, libraries.sizes) if weigh_by_size else None
    return Table(values, _mean_over_observed(values), sizes=sizes)


def _n_specimens_seen(specimen: np.ndarray, sums: np.ndarray, rows: np.ndarray) -> np.ndarray:
    seen = (sums[rows] != 0).astype(float)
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
    weights = libraries.sizes
    if request.is_counts:
        weights = (
            np.nansum(libraries.values, axis=1) if libraries.depths is None else libraries.depths
        )
    averaging = averaging_matrix(libraries.row, weights)
    rows = libraries.annotations.merged(averaging)
    if _needs_a_model_each(request, rows):
        found = []
        for one in request.contrasts:
            own = libraries.take(np.flatnonzero(one.involves(libraries.annotations)))
            found += compare_libraries(replace(request, contrasts=[one]), own)
        return found

    crossing = []
    if libraries.fitted is None:  # Ŵ was measured with the batches in the values
        pairs = zip(libraries.annotations.covariates, rows.covariates, strict=True)
        crossing = [one for one, shares in pairs if _crosses_every_row(one, shares, libraries.row)]
    crossing_names = [one.name for one in crossing]
    rows = replace(
        rows, covariates=[one for one in rows.covariates if one.name not in crossing_names]
    )

    slopes = Slopes(rows) if has_own_slopes(rows) else None
    modelled = rows if slopes is None else slopes.rows
    if slopes is not None and len(np.unique(modelled.specimen)) == 1:
        raise InputError(
            "One specimen has one slope, which leaves nothing to measure its error with.",
            Cure("If each row is a specimen, give their names in ", Argument("sample"), "."),
        )
    columns = as_columns(request.contrasts, modelled, intercepts=slopes is None)
    base = models.with_specimens(columns, modelled.specimen)
    model = models.build(request.factor, base, modelled.covariates)

    sums = groups.indicator(libraries.row).T @ np.nan_to_num(libraries.values)
    totals = averaging.astype(bool) @ weights if request.is_counts else None
    worth_testing: np.ndarray = np.array(
        [_genes_worth_testing(one, rows, sums, totals) for one in request.contrasts]
    )
    genes = np.flatnonzero(worth_testing.any(0))
    if not len(genes):
        raise InputError(Fact("No gene has enough counts, or any value but zero, to be tested."))

    if request.is_counts:
        known = libraries.annotations
        held = [one for one in known.covariates if one.name in model.covariates] + crossing
        groupings = [groups.renumber(one.values) for one in held if one.is_grouping]
        if slopes is not None or model.terms.has_blocks:
            groupings.append(groups.renumber(known.specimen))
        table = _table_of_counts(libraries, averaging, genes, groupings, crossing)
    else:
        table = _table_of_means(libraries, averaging, genes, crossing, request.weigh_by_size)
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
        replace(model, covariates=crossing_names + model.covariates),
        result,
        modelled.specimen,
        on_slopes=slopes is not None,
        n_without_a_say=n_without_a_say,
    )
    return [tested]
