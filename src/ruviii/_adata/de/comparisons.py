"""The arguments of `tl.compare` as annotated observations, and those as summed libraries."""

from dataclasses import dataclass

import numpy as np
from anndata import AnnData

from ..._blocks import require_memory
from ..._core import groups
from ..._core.de import sums
from ..._core.de.annotations import Annotations, Covariate, averaging_matrix, rows_of_the_test
from ..._core.de.fitted_factors import FittedFactors
from ..._core.de.libraries import Libraries
from ..._core.labels import Labels, crossed, crossed_with_gaps
from ..._messages import Argument, Cure, Fact, InputError, examples, warn
from ..arguments.labels import column_of
from ..arguments.plain import Columns
from ..arguments.terms import read_covariates
from ..arguments.values import read_column
from ..counts.finding import GIVE_RAW_COUNTS, Counts
from ..roles import Roles
from ..stored.adjusted_counts import holds_adjusted_counts
from ..stored.chosen_controls import candidates_of
from ..stored.reading import StoredFit
from .factors import Factor
from .measurements import Measurements, is_depth, known_depths
from .specimens import covariates_of_the_fit, read_specimens

# No study follows each of its donors over more time points than this.
MOST_POINTS_OF_A_DONOR = 20
# The sums, their gaps, and the logs with their variances and residuals are held at once.
COPIES_OF_THE_SUMS = 6


@dataclass(frozen=True)
class Observations:
    annotations: Annotations
    included: np.ndarray  # the positions of those that have all that the test needs
    groups: Labels
    specimen_names: list[str]
    named_by: list[str]  # the columns of the specimens


def read_observations(
    adata: AnnData,
    fit: StoredFit,
    roles: Roles,
    factor: Factor,
    arms: Labels,
    kinds: Labels,
    read: Measurements,
    *,
    sample: Columns,
    covariates: Columns,
    in_the_design: set[str],
    cells: bool,
) -> Observations:
    """Gather what the model needs. Columns `in_the_design` are no further covariates."""
    specimen, named_by = read_specimens(adata, sample, fit, roles, factor, cells)
    given = read_covariates(adata, covariates)
    terms = [Covariate(name, values, "given") for name, values in given.items()]
    for one in covariates_of_the_fit(adata, fit, roles, cells):
        # Depth is an offset. As a covariate it would take the effect where the arms differ in it.
        is_library_size = fit.is_bulk and one.name == f"{fit.key}_log2_library_size"
        is_quantity = not one.is_grouping and one.values.shape[1] == 1
        if is_library_size or (is_quantity and is_depth(one.values[:, 0], read)):
            continue
        # A factor that the fit removed as a batch stays a term, so that the test is refused.
        is_removed_factor = one.name == factor.name and one.name in roles.unwanted
        if is_removed_factor or one.name not in {*given, *named_by, *in_the_design}:
            terms.append(one)
    level = factor.levels.codes if factor.numbers is None else np.zeros(adata.n_obs, np.int64)
    annotations = Annotations(specimen, level, factor.numbers, arms.codes, terms)

    included = np.flatnonzero(annotations.is_complete & (kinds.codes >= 0))
    if not len(included):
        raise InputError(
            "No observation has a value in every column that the test needs.",
            Cure("Fill in the factor, the specimens, the groups and the covariates."),
        )
    annotations = annotations.take(included)
    if cells and factor.numbers is not None:
        n_points = groups.count(groups.combine(annotations.specimen, annotations.conditions()))
        if n_points > MOST_POINTS_OF_A_DONOR * len(np.unique(annotations.specimen)):
            raise InputError(
                Fact(column_of("factor", factor.name), " differs from cell to cell."),
                Cure("Give a property of the specimens, or bin it."),
            )

    if not named_by and factor.numbers is None:
        _warn_of_nested_biology(factor.name, annotations)

    labels = crossed(named_by, adata.n_obs)
    names = [""] * groups.count(specimen)
    for code, row in zip(
        np.unique(specimen[specimen >= 0]), groups.first_rows(specimen), strict=True
    ):
        has_label = named_by and labels.codes[row] >= 0
        names[code] = labels.names[labels.codes[row]] if has_label else str(adata.obs_names[row])
    return Observations(annotations, included, kinds, names, list(named_by))


def _warn_of_nested_biology(factor: str, rows: Annotations) -> None:
    """Name a column such as the cell line, which splits each level into groups of like rows."""
    for one in rows.covariates:
        if one.role != "biology" or not groups.is_function_of(rows.level, one.values):
            continue
        if len(np.unique(rows.level)) < len(np.unique(one.values)) < len(rows.level):
            warn(
                f"The levels of {one.name!r} each lie within one level of {factor!r}. Every row is "
                f"taken as independent, so what differs between them can pass for {factor!r}.",
                Cure(
                    "If they are the independent units, give that column as ",
                    Argument("sample"),
                    ".",
                ),
                Cure("If the rows are, give a column of their names as ", Argument("sample"), "."),
            )


def _check_extremes(found: sums.Sums, counts: Counts | None) -> None:
    if counts is not None and (found.lowest < 0 or np.isinf(found.highest)):
        what = "negative" if found.lowest < 0 else "infinite"
        raise InputError(
            f"The counts were read from {counts.where}, which holds {what} values.", GIVE_RAW_COUNTS
        )
    if np.isinf([found.lowest, found.highest]).any():
        raise InputError(
            "The fit's matrix holds infinite values.", Cure("Restore its values, or fit again.")
        )


def _fitted_factors(adata: AnnData, fit: StoredFit, w: np.ndarray) -> FittedFactors:
    controls = candidates_of(adata, fit.params.get("controls"), fit.controls)
    return FittedFactors(w, fit.alpha, fit.mean, controls, as_fitted=controls is fit.controls)


def sum_libraries(
    adata: AnnData,
    fit: StoredFit,
    roles: Roles,
    observations: Observations,
    read: Measurements,
    with_w: bool,
) -> tuple[Libraries, np.ndarray]:
    """Sum the counts, or average the other values. Also return each library's group."""
    annotations = observations.annotations
    included = observations.included
    columns = {name: Labels.of(read_column(adata, name)) for name in roles.unwanted}
    batch = crossed_with_gaps(columns, adata.n_obs).codes[included]
    group = observations.groups.codes[included]
    row = groups.combine(rows_of_the_test(annotations), group)
    groupings = [one.values for one in annotations.covariates if one.is_grouping]
    library = groups.combine(row, batch + 1, *groupings)
    shape = (COPIES_OF_THE_SUMS * groups.count(library), adata.n_vars)
    require_memory(shape, 8, "The table of specimens", "Test fewer genes or groups at a time.")

    of_observation = np.full(adata.n_obs, -1)
    of_observation[included] = library
    counts = read.counts
    if counts is None:
        found = sums.sum_libraries(read.matrix, of_observation, False, None)
    else:
        found = sums.sum_libraries(counts.matrix, of_observation, True, counts.logarithm)
    _check_extremes(found, counts)
    first = groups.first_rows(library)
    if fit.pooled:
        never_measured = np.flatnonzero(fit.status == "partial")
        sums.mark_unmeasured(found.values, groups.renumber(batch[first]), never_measured)

    averaging = averaging_matrix(library, np.ones(len(library)))
    libraries = Libraries(
        annotations.merged(averaging, keep_groupings=True),
        row[first],
        groups.sizes(library),
        found.values,
        _fitted_factors(adata, fit, averaging @ fit.w[included]) if with_w else None,
        known_depths(adata, fit, read, of_observation, found.values),
    )
    return libraries, group[first]


def w_is_of_use(adata: AnnData, fit: StoredFit, roles: Roles, observations: Observations) -> bool:
    """Tell whether the fit's Ŵ adds to the batches, without holding the test's own error.

    A pooled Ŵ only repeats the batch. Where each batch is one specimen, Ŵ is made of the very
    differences that measure the error.
    """
    if fit.pooled:
        return False
    for name in roles.unwanted:
        batch = Labels.of(read_column(adata, name)).codes[observations.included]
        if groups.is_function_of(observations.annotations.specimen, batch):
            return False
    return True


def refuse_adjusted_counts_as_input(fit: StoredFit, adata: AnnData) -> None:
    """Refuse a fit whose own input was the adjusted counts of an earlier one."""
    layer = str(fit.params.get("counts_layer") or fit.params.get("layer"))
    if holds_adjusted_counts(adata, layer):
        raise InputError(
            f"The fit {fit.key!r} was made on {examples([layer])}, which holds adjusted counts. "
            "P-values come from the raw ones.",
            Cure("Name the fit of the raw counts in ", Argument("key"), "."),
        )
