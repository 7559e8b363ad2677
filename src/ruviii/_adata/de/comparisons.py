"""The arguments of `tl.compare` as annotated observations, and those as summed libraries."""

from dataclasses import dataclass, replace

import numpy as np
from anndata import AnnData

from ..._blocks import require_memory
from ..._core import groups
from ..._core.de import sums
from ..._core.de.annotations import Annotations, Covariate, averaging_matrix, rows_of_the_test
from ..._core.de.fitted_factors import FittedFactors, shown_by_replicates
from ..._core.de.libraries import Libraries
from ..._core.labels import Labels, crossed, crossed_with_gaps
from ..._messages import Argument, Cure, Fact, InputError, examples, warn
from ..arguments.labels import column_of
from ..arguments.plain import Columns, as_list
from ..arguments.terms import read_covariates
from ..arguments.values import read_column
from ..counts.finding import GIVE_RAW_COUNTS, Counts
from ..stored.chosen_controls import candidates_of
from .factors import Factor
from .measurements import Measurements, is_depth, known_depths
from .source import Source
from .specimens import Specimens, covariates_of_the_fit, read_real_replicates, read_specimens

# No study follows each of its donors over more time points than this.
MOST_POINTS_OF_A_DONOR = 20
# The sums, their gaps, and the logs with their variances and residuals are held at once.
COPIES_OF_THE_SUMS = 6


@dataclass(frozen=True)
class Observations:
    """Every array is of all observations."""

    annotations: Annotations
    included: np.ndarray  # the positions of those that have all that the test needs
    material: np.ndarray  # the specimen, or the pool of a QC
    groups: Labels
    specimen_names: list[str]
    named_by: list[str]  # the columns of the specimens


def _check_lost_columns(source: Source, may_have_replaced_them: bool) -> None:
    if not source.roles.lost:
        return
    fact = (
        f"The fit removed {examples(source.roles.lost)}, which `obs` no longer has. "
        "Left out of the test, that gives false discoveries."
    )
    restore = Cure("Restore the column under that name.")
    if not may_have_replaced_them:
        raise InputError(
            fact, restore, Cure("Or give its new name in ", Argument("covariates"), ".")
        )
    warn(fact, restore)


def _covariates(
    adata: AnnData,
    source: Source,
    factor: Factor,
    read: Measurements,
    specimens: Specimens,
    covariates: Columns,
    in_the_design: set[str],
) -> list[Covariate]:
    given = read_covariates(adata, covariates)
    terms = [Covariate(name, values, "given") for name, values in given.items()]
    size_column = f"{source.fit.key}_log2_library_size" if source.fit else None
    for one in covariates_of_the_fit(adata, source, specimens.codes):
        # Depth is an offset. As a covariate it would take the effect where the arms differ in it.
        is_library_size = source.is_bulk and one.name == size_column
        is_quantity = one.role == "unwanted" and not one.is_grouping and one.values.shape[1] == 1
        if is_library_size or (is_quantity and is_depth(one.values[:, 0], read)):
            continue
        # A factor that the fit removed as a batch stays a term, so that the test is refused.
        is_removed_factor = one.name == factor.name and one.name in source.roles.unwanted
        if is_removed_factor or one.name not in {*given, *specimens.named_by, *in_the_design}:
            terms.append(one)
    return terms


def read_observations(
    adata: AnnData,
    source: Source,
    factor: Factor,
    arms: Labels,
    kinds: Labels,
    read: Measurements,
    *,
    sample: Columns,
    covariates: Columns,
    in_the_design: set[str],
) -> Observations:
    """Gather what the model needs. Columns `in_the_design` are no further covariates."""
    cells = source.described.are_cells
    specimens = read_specimens(adata, sample, source, factor)
    specimen, named_by = specimens.codes, specimens.named_by
    terms = _covariates(adata, source, factor, read, specimens, covariates, in_the_design)
    _check_lost_columns(source, bool(as_list(covariates) or as_list(sample)))
    level = factor.levels.codes if factor.numbers is None else np.zeros(adata.n_obs, np.int64)
    annotations = of_all = Annotations(specimen, level, factor.numbers, arms.codes, terms)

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
    return Observations(of_all, included, specimens.material, kinds, names, list(named_by))


def _warn_of_nested_biology(factor: str, rows: Annotations) -> None:
    """Name a column such as the cell line, which splits each level into groups of like rows."""
    for one in rows.covariates:
        is_grouping = one.role == "biology" and one.is_grouping
        if not is_grouping or not groups.is_function_of(rows.level, one.values):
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
            "The tested matrix holds infinite values.", Cure("Set them to NaN, or restore them.")
        )


def _is_in_several(place: np.ndarray, material: np.ndarray) -> np.ndarray:
    """Flag the observations whose material is in more than one place."""
    pairs = groups.first_rows(groups.combine(material, place))
    n_places = np.bincount(material[pairs], minlength=groups.count(material))
    return np.append(n_places > 1, False)[material]


def _materials(observations: Observations, row: np.ndarray, batch: np.ndarray) -> np.ndarray:
    """Return a code that technical repeats share, or -1 for an observation that is of no use.

    One that the test leaves out, such as a QC, is of use if it is repeated in another batch.
    """
    known = observations.annotations
    described = [known.level + 1, known.arm + 1, observations.groups.codes]
    if known.number is not None:
        described.append(np.unique(known.number, return_inverse=True)[1])
    material = groups.combine(np.where(row < 0, observations.material, -1), *described)
    for one in known.covariates:
        if one.is_grouping:
            # Its batch may be unknown. That mustn't pass for another batch.
            material = groups.combine(material, (one.values < 0).astype(int))
    places = [batch, *(one.values + 1 for one in known.covariates if one.is_grouping)]
    is_repeated = _is_in_several(groups.combine(*places), material)
    return np.where(is_repeated, material + groups.count(row), row)


def sum_libraries(
    adata: AnnData,
    source: Source,
    observations: Observations,
    read: Measurements,
    fitted: FittedFactors | None,
) -> tuple[Libraries, np.ndarray]:
    """Sum the counts, or average the other values. Also return each library's group."""
    fit = source.fit
    included = observations.included
    group = observations.groups.codes
    row = np.full(adata.n_obs, -1)
    row[included] = rows_of_the_test(observations.annotations.take(included))
    row = groups.combine(row, group)

    columns = {name: Labels.of(read_column(adata, name)) for name in source.roles.unwanted}
    batch = crossed_with_gaps(columns, adata.n_obs).codes + 1
    material = _materials(observations, row, batch)
    covariates = observations.annotations.covariates
    apart = [batch, *(one.values + 1 for one in covariates if one.is_grouping)]
    if not source.described.are_cells:  # the runs of a bridge show how well repeats agree
        is_bridge = _is_in_several(groups.combine(*apart), material)
        apart.append(np.where(is_bridge, np.arange(adata.n_obs) + 1, 0))
    library = groups.combine(material, *apart)
    shape = (COPIES_OF_THE_SUMS * groups.count(library), adata.n_vars)
    require_memory(shape, 8, "The table of specimens", "Test fewer genes or groups at a time.")

    counts = read.counts
    if counts is None:
        found = sums.sum_libraries(read.matrix, library, False, None)
    else:
        found = sums.sum_libraries(counts.matrix, library, True, counts.logarithm)
    _check_extremes(found, counts)
    first = groups.first_rows(library)
    if fit is not None and fit.pooled:
        never_measured = np.flatnonzero(fit.status == "partial")
        sums.mark_unmeasured(found.values, groups.renumber(batch[first]), never_measured)

    averaging = averaging_matrix(library, np.ones(len(library)))
    libraries = Libraries(
        observations.annotations.merged(averaging, keep_groupings=True),
        row[first],
        material[first],
        groups.sizes(library),
        found.values,
        None if fitted is None else replace(fitted, w=averaging @ fitted.w),
        known_depths(adata, source, read, library, found.values),
    )
    return libraries, group[first]


def read_fitted_factors(
    adata: AnnData, source: Source, factor: Factor, observations: Observations
) -> FittedFactors | None:
    """Return the fit's Ŵ, if something vouches for it and it doesn't hold the test's own error.

    Only real replicates or listed controls show a factor to be unwanted. A pooled Ŵ only repeats
    the batch. Where each batch is one specimen, Ŵ is made of the very differences that measure the
    error. Where the factor's levels stood in for replicates, it has the directions that flatter it.
    """
    fit = source.fit
    if fit is None or fit.pooled or not fit.k or factor.name in source.roles.replicates:
        return None
    specimen = observations.annotations.specimen[observations.included]
    for name in source.roles.unwanted:
        batch = Labels.of(read_column(adata, name)).codes[observations.included]
        if groups.is_function_of(specimen, batch):
            return None
    if source.listed_controls(adata) is not None:
        vouched_for = np.eye(fit.k)
    elif (replicates := read_real_replicates(adata, source, factor)) is not None:
        vouched_for = shown_by_replicates(fit.w, replicates)
    else:
        return None
    controls = candidates_of(adata, fit.params.get("controls"), fit.controls)
    as_fitted = controls is fit.controls
    return FittedFactors(fit.w, fit.alpha, fit.mean, controls, as_fitted, vouched_for)
