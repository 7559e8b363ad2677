"""The independent specimens of a test, and the covariates that the fit knows of."""

from contextlib import suppress

import numpy as np
from anndata import AnnData
from numpy.polynomial import legendre

from ..._core import groups
from ..._core.de.annotations import Covariate
from ..._core.labels import Labels, crossed
from ..._messages import Argument, Cure, InputError, examples
from ..arguments.genes import read_flags
from ..arguments.labels import read_each, read_numbers
from ..arguments.plain import Columns, as_list
from ..arguments.runs import read_order
from ..arguments.values import read_column
from ..roles import Roles
from ..stored.entries import is_entry, plain_params
from ..stored.reading import StoredFit
from .factors import Factor

# A quantity with more distinct values than this is measured on each specimen, and is no grouping.
MOST_LEVELS = 10
# A cubic in each batch took false discoveries after drift from 0.09 to 0.05. Small batches get
# fewer, so that the curves take at most a twelfth of the degrees of freedom.
MOST_CURVES = 3
RUNS_TO_A_CURVE = 12


def _can_be_specimens(codes: np.ndarray, factor: Factor) -> bool:
    """Tell real replicates from groups that stood in for them, such as the factor's own levels."""
    n_rows = groups.count(groups.combine(codes, factor.levels.codes))
    n_levels = groups.count(factor.levels.codes)
    if factor.numbers is None:
        return n_rows > n_levels
    return n_rows > 2 and (n_rows > n_levels or groups.count(codes) > MOST_LEVELS)


def _default_columns(adata: AnnData, fit: StoredFit, roles: Roles, cells: bool) -> list[str]:
    if cells:
        raise InputError(
            "The rows look like cells, which are not independent, and testing them gives false "
            "discoveries.",
            Cure("Give ", Argument("sample"), ", the `obs` column of the donors or specimens."),
            Cure("If each row is one, give a column of their names."),
        )
    lost = [name for name in fit.params.get("replicates", []) if name not in adata.obs.columns]
    if lost:
        raise InputError(
            f"The fit's replicates, {examples(lost)}, are gone from `obs`.",
            Cure("Give ", Argument("sample"), "."),
        )
    kept = {*fit.params.get("biology", []), *fit.params.get("within", [])}
    are_stand_ins = set(roles.replicates) <= kept
    return [] if are_stand_ins else roles.replicates


def read_specimens(
    adata: AnnData, sample: Columns, fit: StoredFit, roles: Roles, factor: Factor, cells: bool
) -> tuple[np.ndarray, dict[str, Labels]]:
    """Return each observation's specimen or -1, and the columns that name the specimens."""
    given = as_list(sample)
    names = given or _default_columns(adata, fit, roles, cells)
    columns = read_each(adata, names, "sample", small_groups=True)
    codes = crossed(columns, adata.n_obs).codes if columns else np.full(adata.n_obs, -1)
    # Among cells, one without a label belongs to some specimen. Any other such row is its own.
    if not cells:
        own = np.arange(adata.n_obs) + groups.count(codes)
        codes = groups.renumber(np.where(codes < 0, own, codes))
    if columns and not given and not _can_be_specimens(codes, factor):
        codes = np.arange(adata.n_obs)
        columns = {}
    for argument, name in (("qc", roles.qc), ("blank", roles.blank)):
        if name is not None:  # neither a pool nor a blank is a specimen
            codes = np.where(read_flags(adata, name, argument, may_be_empty=True), -1, codes)
    return codes, columns


def _with_gaps_as_a_level(adata: AnnData, name: str) -> np.ndarray:
    return groups.renumber(Labels.of(read_column(adata, name)).codes + 1)


def _removed_curves(adata: AnnData, fit: StoredFit, roles: Roles) -> np.ndarray | None:
    """Return each batch's slowest curves along the run order, if drift was taken out of the values.

    The drift was estimated from the very runs that are tested, and its errors lie along these.
    """
    entry = adata.uns.get(fit.params.get("layer"))
    if not is_entry(entry, "drift") or not entry.get("n_smoothed"):
        return None
    params = plain_params(entry)
    batch_columns = params.get("unwanted", [])
    if not all(name in adata.obs.columns for name in [params.get("order"), *batch_columns]):
        return None
    with suppress(InputError):  # a subset may have one time left
        order = read_order(adata, params["order"])
        batches = {name: Labels.of(read_column(adata, name)) for name in batch_columns}
        batch = np.where(np.isnan(order), -1, crossed(batches, adata.n_obs).codes)
        if roles.blank is not None:  # blanks took no part in the curves
            batch[read_flags(adata, roles.blank, "blank", may_be_empty=True)] = -1
        return _polynomials(order, groups.renumber(batch))
    return None


def _polynomials(order: np.ndarray, batch: np.ndarray) -> np.ndarray:
    """Return runs × curves: Legendre polynomials of each batch's order, from the slope upwards."""
    columns = [np.empty((len(order), 0))]
    for rows in groups.members(batch):
        ranks = np.unique(order[rows], return_inverse=True)[1]
        degree = min(MOST_CURVES, (ranks.max() + 1) // RUNS_TO_A_CURVE)
        if degree:
            curves = np.zeros((len(order), degree))
            curves[rows] = legendre.legvander(2 * ranks / ranks.max() - 1, degree)[:, 1:]
            columns.append(curves)
    return np.hstack(columns)


def covariates_of_the_fit(
    adata: AnnData, fit: StoredFit, roles: Roles, cells: bool
) -> list[Covariate]:
    """Read the fit's unwanted columns and its biology. A gap in one costs no specimen."""
    found = [
        Covariate(name, _with_gaps_as_a_level(adata, name), "unwanted") for name in roles.unwanted
    ]
    for name in roles.continuous:
        if read_column(adata, name).nunique() > 1:
            values = read_numbers(adata, name, "continuous")[name]
            centred = np.nan_to_num(values - np.nanmean(values))
            found.append(Covariate(name, centred[:, None], "unwanted"))
    curves = _removed_curves(adata, fit, roles)
    if curves is not None and curves.shape[1]:
        found.append(Covariate("drift", curves, "unwanted"))
    # The biology of cells is their types, which describe no specimen.
    for name in roles.within if cells else roles.biology:
        found.append(Covariate(name, _with_gaps_as_a_level(adata, name), "biology"))
    return found
