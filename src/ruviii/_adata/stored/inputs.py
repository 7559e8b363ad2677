"""What a fit was made from: its recipe, its kind of rows, its scale, and where its counts are.

The fit knows these, so it stores them, and later steps ask `read_input` and never guess again.
"""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from anndata import AnnData

from ..._blocks import Matrix, dense
from ..._core import groups
from ..._core.inputs import classify
from ..._messages import InputError
from ..arguments.plain import storable
from ..arguments.values import read_matrix
from .entries import plain_params
from .pseudo_samples import prps_keys, prps_params

FIELD = "input"
# The recipes.
BULK = "bulk"
BULK_LOGS = "bulk_logs"
SINGLE_CELL = "single_cell"
MASS_SPEC = "mass_spec"
NO_RECIPE = "none"
# Whole rows are looked at. Each may cost a chunk's read from disk, and a few settle the matter.
N_ROWS = 16


@dataclass(frozen=True)
class Input:
    recipe: str
    are_cells: bool
    scale: str  # of the values that were fitted, as `classify` names it
    log_base: float | None = None  # where it is known
    counts_layer: str | None = None  # where counts are looked for first; None is `X`


def sampled_rows(matrix: Matrix) -> np.ndarray:
    return groups.evenly_spaced(matrix.shape[0], N_ROWS)


def some_rows(matrix: Matrix) -> np.ndarray:
    """Return a few rows from all over the matrix, dense."""
    return np.asarray(dense(matrix.rows(sampled_rows(matrix))), float)


def _noted_base(adata: AnnData, layer: str | None) -> float | None:
    """Return the base that `sc.pp.log1p` noted, which a join would drop."""
    noted = adata.uns.get("log1p")
    was_scaled_since = layer is None and "std" in adata.var.columns
    if not hasattr(noted, "get") or was_scaled_since:
        return None
    return float(noted.get("base") or np.e)


def classified(
    adata: AnnData, layer: str | None, rows: np.ndarray, are_cells: bool = False
) -> Input:
    """Describe values that came through no recipe, from some of their whole `rows`."""
    scale = classify.scale_of(rows)
    counts_layer = "counts" if "counts" in adata.layers else None
    is_scaled = (rows < 0).any()  # which leaves each gene's zeros as its least value
    share_of_zeros = np.mean(rows == (np.fmin.reduce(rows) if is_scaled and len(rows) > 4 else 0))
    if counts_layer and is_scaled:
        with suppress(InputError):
            share_of_zeros = np.mean(some_rows(read_matrix(adata, counts_layer)) == 0)
    return Input(
        recipe=NO_RECIPE,
        are_cells=are_cells or classify.are_cells(share_of_zeros, adata.n_obs),
        scale=scale,
        log_base=_noted_base(adata, layer),
        counts_layer=layer if scale == classify.COUNTS else counts_layer,
    )


def of_samples(recipe: str, counts_layer: str | None = None) -> Input:
    """Describe the log2 values that a recipe made."""
    return Input(recipe, False, classify.LOGS, 2.0, counts_layer)


def as_field(described: Input) -> dict[str, Any]:
    field = storable(
        recipe=described.recipe,
        rows="cells" if described.are_cells else "samples",
        scale=described.scale,
        counts_layer=described.counts_layer,
    )
    return field if described.log_base is None else {**field, "log_base": described.log_base}


def _stored_input(entry: Mapping[str, Any]) -> Input | None:
    """Return what a fit recorded. Releases up to 0.3 recorded nothing."""
    field = entry.get(FIELD, {})
    if not {"recipe", "rows", "scale"} <= field.keys():
        return None
    return Input(
        recipe=str(field["recipe"]),
        are_cells=str(field["rows"]) == "cells",
        scale=str(field["scale"]),
        log_base=float(field["log_base"]) if "log_base" in field else None,
        counts_layer=str(field["counts_layer"]) if "counts_layer" in field else None,
    )


def recipe_of(adata: AnnData, key: str, entry: Mapping[str, Any]) -> str:
    """Return a fit's recipe. That of an older file shows in the names that it gave."""
    stored = _stored_input(entry)
    if stored is not None:
        return stored.recipe
    params = plain_params(entry)
    if "before" in params:
        return MASS_SPEC
    if params.get("layer") == f"{key}_log2":
        return BULK
    own_prps = f"prps_{key}"
    has_own_prps = own_prps in params.get("prps", []) and own_prps in prps_keys(adata)
    if has_own_prps and prps_params(adata, own_prps).get("match_unlabelled"):
        return SINGLE_CELL
    return NO_RECIPE


def read_input(adata: AnnData, key: str, matrix: Matrix) -> Input:
    """Return what a fit was made from. Its `matrix` is read only for an older file."""
    entry = adata.uns[key]
    stored = _stored_input(entry)
    if stored is not None:
        return stored
    params = plain_params(entry)
    recipe = recipe_of(adata, key, entry)
    if recipe in {BULK, MASS_SPEC}:
        return of_samples(recipe, params.get("counts_layer"))
    were_cells = _were_cells(adata, key, entry)
    found = classified(adata, params.get("layer"), some_rows(matrix), were_cells)
    return replace(found, recipe=recipe)


def _were_cells(adata: AnnData, key: str, entry: Mapping[str, Any]) -> bool:
    """Tell whether a fit was made on cells, however few of them are left, without its matrix."""
    stored = _stored_input(entry)
    if stored is not None:
        return stored.are_cells
    recipe = recipe_of(adata, key, entry)
    if recipe != NO_RECIPE or "states" in entry:
        return recipe not in {BULK, MASS_SPEC}
    fingerprint = np.asarray(entry.get("fingerprint", np.empty((0, 3))))
    n_fitted = max(adata.n_obs, len(np.unique(fingerprint[:, 0])))
    return classify.are_cells(float(entry.get("scale", {}).get("zeros", 0)), n_fitted)


def of_a_mapping(adata: AnnData, reference: AnnData, key: str, matrix: Matrix) -> Input:
    """Describe mapped data. They are of their reference's kind, however few they are."""
    own = read_input(adata, key, matrix)
    entry = reference.uns[key]
    if recipe_of(reference, key, entry) == BULK:
        return of_samples(BULK, own.counts_layer)
    return replace(own, are_cells=own.are_cells or _were_cells(reference, key, entry))


def note_input(adata: AnnData, key: str, described: Input) -> None:
    adata.uns[key] = {**adata.uns[key], FIELD: as_field(described)}


def note_bulk(adata: AnnData, key: str, fitted: Matrix, layer: str | None, log: bool) -> None:
    """Note that the bulk recipe read counts from this layer, or else logs."""
    described = of_samples(BULK, layer)
    if not log:
        described = replace(read_input(adata, key, fitted), recipe=BULK_LOGS, are_cells=False)
    note_input(adata, key, described)
