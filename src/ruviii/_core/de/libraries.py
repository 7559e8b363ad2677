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
from .annotations import Annotations, averaging_matrix, has_own_slopes
from .bridged_models import Bridged, choose_model
from .contrasts import Contrast, as_columns
from .fitted_factors import FittedFactors
from .moderated_t import false_discovery_rates
from .slopes import Slopes
from .table import Table


@dataclass(frozen=True)
class Libraries:
    annotations: Annotations
    row: np.ndarray  # of the test, which each library goes into; -1 for a reference material
    material: np.ndarray  # a code that technical repeats share
    sizes: np.ndarray  # observations in each
    values: np.ndarray
    fitted: FittedFactors | None  # with a Ŵ for each library
    depths: np.ndarray | None = None  # of counts, where the genes at hand cannot give them

    def take(self, chosen: np.ndarray) -> "Libraries":
        fitted = None if self.fitted is None else replace(self.fitted, w=self.fitted.w[chosen])
        return Libraries(
            self.annotations.take(chosen),
            groups.renumber(self.row[chosen]),
            self.material[chosen],
            self.sizes[chosen],
            self.values[chosen],
            fitted,
            None if self.depths is None else self.depths[chosen],
        )

    def of_specimens(self) -> "Libraries":
        is_specimen = self.row >= 0
        return self if is_specimen.all() else self.take(np.flatnonzero(is_specimen))


@dataclass(frozen=True)
class Request:
    factor: str
    contrasts: list[Contrast]
    is_counts: bool
    weigh_by_size: bool  # for means of cells
    options: procedure.Options  # whose `controls` mask all genes


@dataclass(frozen=True)
class Tested:
    """The results of one model."""

    contrasts: list[Contrast]
    columns: dict[str, np.ndarray]  # each is contrasts × all genes, or 1 × all genes if joint
    model: models.Model
    result: procedure.Result
    rows: Annotations  # of the model, less those of bridges
    on_slopes: bool  # whether its rows are the specimens' own slopes
    n_without_a_say: int  # specimens with one condition, where the test is within specimens
    n_bridging: int  # the materials whose repeats measured the batches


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


def _measured_from_controls(request: Request, libraries: Libraries) -> Libraries:
    """Let the genes that are known not to respond set each library's level."""
    if request.options.controls is None:
        return libraries
    of_controls = libraries.values[:, request.options.controls]
    is_seen = np.nan_to_num(of_controls) != 0
    if not is_seen.any(1).all():
        raise InputError(
            Fact(Argument("controls"), " has no gene with a value in some of the specimens."),
            Cure("List more genes, or leave those specimens out."),
        )
    of_controls = of_controls[:, is_seen.any(0)]
    if request.is_counts:
        return replace(libraries, depths=count_logs.size_factors(of_controls))
    return replace(libraries, values=libraries.values - groups.row_levels(of_controls)[:, None])


def _weights(request: Request, libraries: Libraries) -> np.ndarray:
    """Return how much each library counts in its row."""
    if not request.is_counts:
        return libraries.sizes.astype(float)
    return np.nansum(libraries.values, axis=1) if libraries.depths is None else libraries.depths


def _groupings(libraries: Libraries, model: models.Model, is_paired: bool) -> list[np.ndarray]:
    """Return the groupings by which a count is expected to differ, less the tested one."""
    known = libraries.annotations
    held = [one for one in known.covariates if one.name in model.covariates]
    found = [one.values for one in held if one.is_grouping]
    is_reference = libraries.row < 0
    if is_paired:
        found.append(np.where(is_reference, -1, known.specimen))
    if is_reference.any():
        found.append(np.where(is_reference, libraries.material, -1))
    return [groups.renumber(codes + 1) for codes in found]


def _table(
    request: Request,
    libraries: Libraries,
    genes: np.ndarray,
    groupings: list[np.ndarray],
    bridged: Bridged | None,
) -> tuple[Table, FittedFactors | None]:
    """Average the libraries' logs, and their Ŵ, to the rows of the test."""
    averaging = averaging_matrix(libraries.row, _weights(request, libraries))
    values = libraries.values[:, genes]
    counting = of_libraries = None
    if request.is_counts:
        logs = count_logs.as_logs(values, groupings, libraries.depths)
        values = logs.values
        of_libraries = logs.counting_variance
        counting = np.where(np.isnan(values), np.nan, logs.counting_variance)
        counting = np.nan_to_num(_mean_of_observed(averaging, counting, power=2), nan=1)
    sizes = None
    if request.weigh_by_size and not request.is_counts:
        sizes = averaging.astype(bool) @ libraries.sizes
    of_rows = _mean_of_observed(averaging, values)
    table = Table(of_rows, _mean_over_observed(of_rows), counting, sizes)
    if bridged is not None:
        table = bridged.extend_table(table, values, of_libraries)

    if libraries.fitted is None:
        return table, None
    w = averaging @ libraries.fitted.w
    if bridged is not None:
        w = np.vstack([w, bridged.bridges.as_rows(libraries.fitted.w) + w.mean(0)])
    return table, replace(libraries.fitted.of_genes(genes), w=w)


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
    shown = tested[None] if request.options.joint else worth_testing
    columns = {}
    for name, values in statistics.items():
        columns[name] = np.full(shown.shape, np.nan)
        columns[name][:, tested] = values
        columns[name][~shown] = np.nan
    columns["fdr"] = np.array([false_discovery_rates(row) for row in columns["pvalue"]])

    sides = [one.sides(rows) for one in request.contrasts]
    if request.options.joint:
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
    if request.options.joint or len(request.contrasts) == 1:
        return False
    terms = models.with_specimens(as_columns(request.contrasts, rows), rows.specimen)
    return terms.subjects is not None and not terms.has_blocks


def _mean_over_observed(values: np.ndarray) -> np.ndarray:
    n_observed = (~np.isnan(values)).sum(0)
    return np.nansum(values, axis=0) / np.where(n_observed > 0, n_observed, np.nan)


def compare_libraries(request: Request, libraries: Libraries) -> list[Tested]:
    """Test every gene. All contrasts must be present among the libraries."""
    own = libraries.of_specimens()
    rows = own.annotations.merged(averaging_matrix(own.row, _weights(request, own)))
    if not _needs_a_model_each(request, rows):
        return [_compare_in_one_model(request, _measured_from_controls(request, libraries))]
    found = []
    for one in request.contrasts:
        is_needed = one.involves(libraries.annotations) | (libraries.row < 0)
        needed = libraries.take(np.flatnonzero(is_needed))
        found += compare_libraries(replace(request, contrasts=[one]), needed)
    return found


def _compare_in_one_model(request: Request, libraries: Libraries) -> Tested:
    own = libraries.of_specimens()
    averaging = averaging_matrix(own.row, _weights(request, own))
    rows = own.annotations.merged(averaging)
    slopes = Slopes(rows) if has_own_slopes(rows) else None
    modelled = rows if slopes is None else slopes.rows
    if slopes is not None and len(np.unique(modelled.specimen)) == 1:
        raise InputError(
            "One specimen has one slope, which leaves nothing to measure its error with.",
            Cure("If each row is a specimen, give their names in ", Argument("sample"), "."),
        )

    columns = as_columns(request.contrasts, modelled, intercepts=slopes is None)
    base = models.with_specimens(columns, modelled.specimen)
    units = models.names_of_units(own.annotations.covariates, own.annotations.specimen)
    bridged = None
    if slopes is None:
        weights = _weights(request, libraries)
        terms_of_each = [one for one in libraries.annotations.covariates if one.name not in units]
        bridged = Bridged.of(base, terms_of_each, libraries.row, libraries.material, weights)
    model, bridged = choose_model(request.factor, base, modelled.covariates, units, bridged)

    sums = groups.indicator(own.row).T @ np.nan_to_num(own.values)
    totals = averaging.astype(bool) @ _weights(request, own) if request.is_counts else None
    worth_testing: np.ndarray = np.array(
        [_genes_worth_testing(one, rows, sums, totals) for one in request.contrasts]
    )
    genes = np.flatnonzero(worth_testing.any(0))
    if not len(genes):
        raise InputError(Fact("No gene has enough counts, or any value but zero, to be tested."))

    used = own if bridged is None else libraries
    groupings = _groupings(used, model, is_paired=slopes is not None or base.has_blocks)
    table, fitted = _table(request, used, genes, groupings, bridged)
    if slopes is not None:
        table = slopes.of_table(table)
    if slopes is not None and fitted is not None:
        fitted = replace(fitted, w=slopes.of_columns(fitted.w), mean=0 * fitted.mean)

    terms = model.terms
    if bridged is None:
        held = [one for one in modelled.covariates if one.name in model.covariates]
        terms = models.with_batches_swept(terms, held)
    controls = request.options.controls
    options = replace(
        request.options,
        shift=request.is_counts and libraries.depths is None,
        controls=None if controls is None else controls[genes],
    )
    result = procedure.run(table, terms, columns.contrasts, options, fitted)

    statistics = {"mean": table.means, **result.statistics}
    n_without_a_say = len(np.unique(rows.specimen)) - len(np.unique(modelled.specimen))
    if base.subjects is not None and base.has_blocks:
        n_without_a_say += int((groups.sizes(base.subjects) == 1).sum())
    return Tested(
        request.contrasts,
        _columns_of_results(request, rows, sums, worth_testing, statistics),
        model,
        result,
        modelled,
        on_slopes=slopes is not None,
        n_without_a_say=n_without_a_say,
        n_bridging=0 if bridged is None else groups.count(bridged.bridges.set),
    )
