"""The independent specimens of a test, and the covariates that the fit knows of."""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import pandas as pd
from anndata import AnnData
from numpy.polynomial import legendre

from ..._core import groups
from ..._core.de.annotations import Covariate
from ..._core.inputs import classify
from ..._core.labels import Labels, crossed
from ..._messages import Argument, Cure, InputError, examples, warn
from ..arguments.genes import read_flags
from ..arguments.labels import read_each, read_numbers
from ..arguments.plain import Columns, as_list
from ..arguments.runs import read_order
from ..arguments.values import read_column
from ..roles import Roles, crossed_codes, read_qcs
from ..stored.entries import is_entry, plain_params
from ..stored.inputs import some_rows
from ..stored.reading import StoredFit
from .factors import Factor
from .source import Source

# A quantity with more distinct values than this is measured on each specimen, and is no grouping.
MOST_LEVELS = 10
# A cubic in each batch took false discoveries after drift from 0.09 to 0.05. Small batches get
# fewer, so that the curves take at most a twelfth of the degrees of freedom.
MOST_CURVES = 3
RUNS_TO_A_CURVE = 12
# Fewer sparse rows than this are samples, as those of a microbiome are.
FEWEST_CELLS = 100
NAME_THE_SPECIMENS = (
    Cure("Give ", Argument("sample"), ", the `obs` column of the donors or specimens."),
    Cure("If each row is one, give a column of their names."),
)


def _can_be_specimens(codes: np.ndarray, factor: Factor) -> bool:
    """Tell real replicates from groups that stood in for them, such as the factor's own levels."""
    n_rows = groups.count(groups.combine(codes, factor.levels.codes))
    n_levels = groups.count(factor.levels.codes)
    if factor.numbers is None:
        return n_rows > n_levels
    return n_rows > 2 and (n_rows > n_levels or groups.count(codes) > MOST_LEVELS)


def _real_replicates(source: Source) -> list[str]:
    """Return the fit's columns of replicates, unless biological groups stood in for them."""
    params = {} if source.fit is None else source.fit.params
    kept = {*params.get("biology", []), *params.get("within", [])}
    return [] if set(params.get("replicates", [])) <= kept else source.roles.replicates


def _default_columns(source: Source) -> list[str]:
    if source.described.are_cells:
        raise InputError(
            "The rows look like cells, which are not independent, and testing them gives false "
            "discoveries.",
            *NAME_THE_SPECIMENS,
        )
    named = [] if source.fit is None else source.fit.params.get("replicates", [])
    if named and not source.roles.replicates:
        raise InputError(
            f"The fit's replicates, {examples(named)}, are gone from `obs`.",
            Cure("Give ", Argument("sample"), "."),
        )
    may_be_cells = source.matrix.shape[0] >= FEWEST_CELLS and not source.is_bulk
    if may_be_cells and not named and classify.are_mostly_zeros(some_rows(source.matrix)):
        warn(
            "Most values are zero, as those of cells are. Every row is taken as independent, "
            "which for cells gives false discoveries.",
            *NAME_THE_SPECIMENS,
        )
    return _real_replicates(source)


def read_real_replicates(adata: AnnData, source: Source, factor: Factor) -> np.ndarray | None:
    """Return the fit's sets of replicates, if there are any that can be specimens."""
    codes = groups.with_singles(crossed_codes(adata, _real_replicates(source)))
    return codes if groups.freedom(codes) > 0 and _can_be_specimens(codes, factor) else None


@dataclass(frozen=True)
class Specimens:
    codes: np.ndarray  # -1 where an observation is of none
    named_by: dict[str, Labels]
    material: np.ndarray  # the same, with codes for QCs too


def read_specimens(adata: AnnData, sample: Columns, source: Source, factor: Factor) -> Specimens:
    given = as_list(sample)
    names = given or _default_columns(source)
    columns = read_each(adata, names, "sample", small_groups=True)
    codes = crossed(columns, adata.n_obs).codes if columns else np.full(adata.n_obs, -1)
    # Among cells, one without a label belongs to some specimen. Any other such row is its own.
    if not source.described.are_cells:
        codes = groups.with_singles(codes)
    if columns and not given and not _can_be_specimens(codes, factor):
        codes = np.arange(adata.n_obs)
        columns = {}

    # Neither a pool nor a blank is a specimen. The fit knew which QCs are of one pool.
    is_qc = read_qcs(adata, source.roles)
    pool = crossed_codes(adata, _real_replicates(source)) + 1
    material = np.where(is_qc, groups.count(codes) + pool, codes)
    if source.roles.blank is not None:
        material[read_flags(adata, source.roles.blank, "blank", may_be_empty=True)] = -1
    return Specimens(np.where(is_qc, -1, material), columns, material)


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


def covariates_of_the_fit(adata: AnnData, source: Source, specimen: np.ndarray) -> list[Covariate]:
    """Read the fit's unwanted columns and its biology. A gap in one costs no specimen."""
    if source.fit is None:
        return []
    roles = source.roles
    cells = source.described.are_cells
    found = [
        Covariate(name, _with_gaps_as_a_level(adata, name), "unwanted") for name in roles.unwanted
    ]
    for name in roles.continuous:
        column = read_column(adata, name)
        # The mean of a score that differs from cell to cell is an outcome, which a drug may move.
        is_of_cells = cells and not groups.is_function_of(pd.factorize(column)[0], specimen)
        if column.nunique() > 1 and not is_of_cells:
            values = read_numbers(adata, name, "continuous")[name]
            centred = np.nan_to_num(values - np.nanmean(values))
            found.append(Covariate(name, centred[:, None], "unwanted"))
    for name, values in read_numbers(adata, roles.quantities, "biology").items():
        centred = np.nan_to_num(values - np.nanmean(values))
        found.append(Covariate(name, centred[:, None], "biology"))
    curves = _removed_curves(adata, source.fit, roles)
    if curves is not None and curves.shape[1]:
        found.append(Covariate("drift", curves, "unwanted"))
    # The biology of cells is their types, which describe no specimen.
    for name in roles.within if cells else roles.biology:
        found.append(Covariate(name, _with_gaps_as_a_level(adata, name), "biology"))
    return found
