"""The groups that a stored fit worked with, read again for the adjustment of counts."""

from collections.abc import Iterable

import numpy as np
import pandas as pd
from anndata import AnnData

from ..._blocks import Matrix
from ..._core import groups
from ..._core.counts.parts import nearest_states
from ..._core.counts.strata import Cells
from ..._core.labels import Labels, crossed
from ..._messages import Cure, InputError, examples, muted
from ..arguments.genes import read_flags
from ..arguments.labels import read_each
from ..arguments.values import read_column
from ..roles import anchors_column, read_roles
from ..stored import reading, stamps
from ..stored.entries import holds
from ..stored.pseudo_samples import prps_keys, read_state_labels
from ..stored.reading import StoredFit


def _codes(adata: AnnData, names: Iterable[str]) -> list[np.ndarray]:
    return [Labels.of(read_column(adata, name)).codes for name in names]


def _with_groups(groupings: list[np.ndarray]) -> list[np.ndarray]:
    return [groups.renumber(codes) for codes in groupings if groups.count(codes)]


def read_biologies(adata: AnnData, fit: StoredFit) -> list[np.ndarray]:
    """Return the groupings of an unpooled fit within which the biology is the same."""
    roles = read_roles(adata, fit)
    groupings = _codes(adata, roles.biology)
    if roles.replicates:
        groupings.append(groups.combine(*_codes(adata, roles.replicates)))
    return _with_groups(groupings)


def read_batches(adata: AnnData, fit: StoredFit) -> list[np.ndarray]:
    return _with_groups(_codes(adata, read_roles(adata, fit).unwanted))


def _mappings(fit: StoredFit) -> np.ndarray:
    """Return for each cell the identity of the mapping that adjusted it, or 0 if it was fitted."""
    identities = [int(name) for name in fit.entry.get("mapped", {})]
    if identities and fit.stamps is not None:
        owners = stamps.owners(fit.stamps)
        return np.where(np.isin(owners, identities), owners, 0)
    # A join merges the parameters, and only a fit's own name its pseudo-samples.
    is_mapping = "applied" in fit.params and "prps" not in fit.params
    return np.full(len(fit.w), int(is_mapping))


def _refuse_lost_columns(adata: AnnData, fit: StoredFit, names: list[str]) -> None:
    lost = [name for name in names if name not in adata.obs.columns]
    if lost:
        raise InputError(
            f"The fit {fit.key!r} was made with {examples(lost)}, which `obs` has lost.",
            Cure("Restore that, or fit again."),
        )


def _conditions(adata: AnnData, within: list[str], names: list[str]) -> np.ndarray:
    """Return each cell's condition by the codes of the fit's states. Others get further codes."""
    if not within or not all(name in adata.obs.columns for name in within):
        return np.full(adata.n_obs, -1 if within else 0)
    with muted():  # the fit has warned
        given = crossed(read_each(adata, within, "within"), adata.n_obs)
    codes = pd.Index(names).get_indexer_for(given.names)
    codes = np.where(codes < 0, len(names) + np.arange(len(codes)), codes)
    return np.append(codes, -1)[given.codes]


def _anchors(adata: AnnData, column: str | None) -> np.ndarray:
    if column is None or column not in adata.obs.columns:
        return np.ones(adata.n_obs, bool)
    with muted():
        return read_flags(adata, column, "anchors", may_be_empty=True)


def _state_labels(adata: AnnData, prps: list[str], condition: np.ndarray) -> np.ndarray:
    """Return the states that `pp.prps` gave. In a large study, only a sample of cells has one."""
    labels = read_state_labels(adata, prps[0]) if prps else None
    if labels is None:
        return np.full(adata.n_obs, -1)
    return groups.combine(labels, condition + 1)


def read_cells(adata: AnnData, fit: StoredFit, matrix: Matrix) -> Cells:
    """Return what a pooled fit knew of each cell. `matrix` holds the fit's values."""
    params = fit.params
    unwanted = params.get("unwanted", [])
    within = params.get("within", [])
    continuous = params.get("continuous", [])
    prps = [key for key in params.get("prps", []) if key in prps_keys(adata)]
    anchor_column = anchors_column(adata, fit)
    mapping = _mappings(fit)
    needed = list(unwanted)
    if not mapping.all():  # `pp.apply` does without the others, and has warned
        needed += [*within, *continuous, *([anchor_column] if anchor_column else [])]
    _refuse_lost_columns(adata, fit, needed)

    states, condition_names = reading.read_states(adata, fit)
    condition = _conditions(adata, within, condition_names)
    batch = groups.combine_with_gaps(*_codes(adata, unwanted) or [np.zeros(adata.n_obs, int)])
    anchors = _anchors(adata, anchor_column)
    quantities = np.empty((adata.n_obs, 0))
    for name in continuous:
        if name in adata.obs.columns:
            values = read_column(adata, name).to_numpy(float, na_value=np.nan)
            quantities = np.column_stack([quantities, values])
    unmatched = np.zeros(adata.n_obs, bool)
    if holds(adata, "obs", f"{fit.key}_matched"):
        unmatched = read_column(adata, f"{fit.key}_matched").eq(False).to_numpy(bool)

    return Cells(
        state=nearest_states(matrix, fit.w, fit.alpha, fit.mean, states, condition),
        label=_state_labels(adata, prps, condition),
        mapping=mapping,
        batch=batch,
        condition=condition,
        quantities=quantities,
        defines=anchors,
        own_kind=unmatched,
        w=fit.w * np.linalg.norm(fit.alpha, axis=1),
    )
