"""The arguments of `tl.compare` as annotated observations, and those as summed libraries."""

from dataclasses import dataclass

import numpy as np
from anndata import AnnData

from .._blocks import Matrix, require_memory
from .._core import groups
from .._core.labels import Labels, crossed, crossed_with_gaps
from .._core.testing import sums
from .._core.testing.annotations import Annotations, Covariate, averaging_matrix, rows_of_the_test
from .._core.testing.fitted_factors import FittedFactors
from .._core.testing.libraries import Libraries
from .._messages import Argument, Cure, Fact, InputError, examples
from .arguments.labels import column_of
from .arguments.plain import Columns
from .arguments.terms import read_covariates
from .arguments.values import read_column
from .counts import GIVE_RAW_COUNTS, Counts
from .factors import Factor
from .roles import Roles
from .specimens import covariates_of_the_fit, read_specimens
from .stored.chosen_controls import candidates_of, controls_params
from .stored.reading import StoredFit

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

    labels = crossed(named_by, adata.n_obs)
    names = [""] * groups.count(specimen)
    for code, row in zip(
        np.unique(specimen[specimen >= 0]), groups.first_rows(specimen), strict=True
    ):
        has_label = named_by and labels.codes[row] >= 0
        names[code] = labels.names[labels.codes[row]] if has_label else str(adata.obs_names[row])
    return Observations(annotations, included, kinds, names, list(named_by))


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
    source: Matrix | Counts,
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
    counts = source if isinstance(source, Counts) else None
    if isinstance(source, Counts):
        found = sums.sum_libraries(source.matrix, of_observation, True, source.logarithm)
    else:
        found = sums.sum_libraries(source, of_observation, False, None)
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
    )
    return libraries, group[first]


def has_listed_controls(adata: AnnData, fit: StoredFit) -> bool:
    """Tell whether the user named a few genes as controls, where we didn't choose them."""
    chosen = controls_params(adata, fit.params.get("controls"))
    is_listed = not chosen or bool(chosen.get("listed"))
    return is_listed and 0 < fit.controls.mean() < 0.5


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
    if layer.endswith("_counts") and f"{layer.removesuffix('_counts')}_W" in adata.obsm:
        raise InputError(
            f"The fit {fit.key!r} was made on {examples([layer])}, which holds adjusted counts. "
            "P-values come from the raw ones.",
            Cure("Name the fit of the raw counts in ", Argument("key"), "."),
        )
