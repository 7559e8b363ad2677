"""The inputs of a pooled model: a study to fit, a stored model, and a new study to map onto it."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from ..._core import groups
from ..._core.labels import Labels, crossed
from ..._core.mapping.states import for_mapping
from ..._core.pooled.genes import GeneRoles
from ..._core.pooled.model import PooledModel
from ..._core.pooled.study import CellAnnotations, ModelColumns
from ..._messages import Argument, Cure, Fact, InputError, examples, muted, warn
from ..arguments.genes import read_flags
from ..arguments.labels import read_each, read_numbers
from ..arguments.plain import Columns, as_list
from ..arguments.values import read_column
from ..roles import anchors_column
from ..stored import reading
from ..stored.pseudo_samples import prps_params, read_prps, read_state_labels


@dataclass(frozen=True)
class StudyToFit:
    study: CellAnnotations
    kinds: np.ndarray  # each observation's group of like cells, or -1
    labelled: np.ndarray  # the mask of those whose kind the user gave
    columns: ModelColumns
    unwanted: list[str]
    biology: list[str]

    @property
    def params(self) -> dict[str, Any]:
        """What the fit records of its columns."""
        return {
            "pool": 1,
            "unwanted": self.unwanted,
            "continuous": self.columns.continuous,
            "within": self.columns.within,
            "biology": self.biology,
            "anchors": self.columns.anchors,
        }


def _only_key(replicates: Columns, prps: Columns) -> str:
    keys = list(dict.fromkeys(as_list(prps)))
    if as_list(replicates) or len(keys) != 1:
        takes = Fact(" takes one key in ", Argument("prps"), ", and no ", Argument("replicates"))
        raise InputError(
            Fact(Argument("pool", True), takes, "."),
            Cure("Name every unwanted variable in one call of `ruv.pp.prps`."),
            Cure("A sample that was run in every batch goes in `ruv.pp.prps(anchors=...)`."),
            Cure("Other replicates go in `ruv.pp.prps(biology=...)`."),
        )
    return keys[0]


def _joined_sets(sets: list[np.ndarray]) -> np.ndarray:
    """Join the sets that different batch columns made of the same observations."""
    if len(sets) == 1:
        return sets[0]
    membership = sparse.hstack([groups.indicator(codes) for codes in sets], format="csr")
    _, component = connected_components(membership.T @ membership, directed=False)
    joined = np.full(membership.shape[0], -1)
    rows, columns = membership.nonzero()
    joined[rows] = component[columns]
    return joined


def read_study(adata: AnnData, replicates: Columns, prps: Columns) -> StudyToFit:
    """Read the study that one call of `pp.prps` described."""
    key = _only_key(replicates, prps)
    pseudo_samples = read_prps(adata, key)
    params = prps_params(adata, key)
    unwanted = params.get("unwanted", [])
    continuous = params.get("continuous", [])
    within = params.get("within", [])
    lost = [name for name in [*unwanted, *continuous, *within] if name not in adata.obs.columns]
    if lost:
        raise InputError(
            Fact(Argument("prps", key), f" was made from {examples(lost)}, which `obs` has lost."),
            Cure("Restore that."),
        )
    with muted():  # `pp.prps` has warned
        batches = [Labels.of(read_column(adata, name)).codes for name in unwanted]
        quantities = read_numbers(adata, continuous, "continuous")
        condition = crossed(read_each(adata, within, "within"), adata.n_obs)

    kinds = read_state_labels(adata, key)
    if kinds is None:  # the pseudo-samples were not made for pooling
        variables = unwanted or continuous[:1]
        kinds = _joined_sets([pseudo_samples[name].sets.codes for name in variables])
    # `pp.prps` gave a kind to anchors alone, so their column need not be read again.
    anchors = (kinds >= 0) & (condition.codes >= 0)
    study = CellAnnotations.of(batches, list(quantities.values()), condition.codes, anchors)
    columns = ModelColumns(within, continuous, params.get("anchors"), condition.names)
    biology = params.get("biology", [])
    return StudyToFit(study, kinds, _labelled(adata, biology), columns, unwanted, biology)


def _labelled(adata: AnnData, biology: list[str]) -> np.ndarray:
    if not biology or any(name not in adata.obs.columns for name in biology):
        return np.zeros(adata.n_obs, bool)
    return np.all([read_column(adata, name).notna() for name in biology], axis=0)


def read_model(reference: AnnData, fit: reading.StoredFit) -> PooledModel:
    states, conditions = reading.read_states(reference, fit)
    states = for_mapping(states)
    params = fit.params
    anchors = anchors_column(reference, fit)
    columns = ModelColumns(
        params.get("within", []), params.get("continuous", []), anchors, conditions
    )
    alpha = fit.alpha[: fit.origin.k]
    return PooledModel(alpha, fit.mean, states, GeneRoles.of(fit.controls, states.genes), columns)


def read_new_study(
    adata: AnnData, batches: dict[str, Labels], columns: ModelColumns
) -> CellAnnotations:
    """Read new observations from the columns that a model was fitted with."""
    batch_columns = [labels.codes for labels in batches.values()]
    if batches and groups.combine_with_gaps(*batch_columns).min() < 0:
        raise InputError(
            Fact(Argument("batch"), f" ({examples(batches)}) is missing for some observations."),
            Cure("Fill it in, or drop them."),
        )
    condition = _new_conditions(adata, columns)
    quantities = _new_quantities(adata, columns)
    study = CellAnnotations.of(batch_columns, quantities, condition, np.ones(adata.n_obs, bool))
    if columns.anchors is None:
        return study
    return replace(study, anchors=_new_anchors(adata, columns.anchors, study.batch))


def _new_conditions(adata: AnnData, columns: ModelColumns) -> np.ndarray:
    """Return each observation's condition by the model's codes, or -1."""
    if not columns.within:
        return np.zeros(adata.n_obs, np.int64)
    condition = np.full(adata.n_obs, -1)
    if all(name in adata.obs.columns for name in columns.within):
        given = crossed(read_each(adata, columns.within, "within"), adata.n_obs)
        code_of_name = pd.Index(columns.conditions).get_indexer_for(given.names)
        condition = np.append(code_of_name, -1)[given.codes]
    n_unknown = np.count_nonzero(condition < 0)
    if n_unknown:
        warn(
            f"{n_unknown:,} observations have none of the reference's conditions in "
            f"{examples(columns.within)} ({examples(columns.conditions)}), so their condition's "
            "effect may be removed with the batch.",
            Cure("Give that column the reference's labels, or fit both together."),
        )
    return condition


def _new_quantities(adata: AnnData, columns: ModelColumns) -> list[np.ndarray]:
    lacking = [name for name in columns.continuous if name not in adata.obs.columns]
    if lacking:
        warn(
            f"The reference was adjusted for {examples(lacking)}, which `obs` lacks, so that "
            "effect stays.",
            Cure("Add the column."),
        )
    present = [name for name in columns.continuous if name not in lacking]
    # The effect of one that is constant here is part of the batch's own shift.
    varying = [name for name in present if read_column(adata, name).nunique() != 1]
    return list(read_numbers(adata, varying, "continuous").values())


def _new_anchors(adata: AnnData, column: str, batch: np.ndarray) -> np.ndarray:
    """Return the anchors. In a batch that has none, every observation stands in for them."""
    anchors = np.zeros(adata.n_obs, bool)
    if column in adata.obs.columns:
        anchors = read_flags(adata, column, "anchors", may_be_empty=True)
    has_none = np.bincount(batch, anchors) == 0
    if has_none.any():
        warn(
            f"The reference was fitted on the anchors in {column!r}, but {has_none.sum()} of "
            f"{len(has_none)} new batches have none. There all observations define the "
            "correction, so what sets their samples apart is removed with the batch.",
            Cure(f"Mark the anchor sample of each batch in `obs[{column!r}]`."),
        )
    return anchors | has_none[batch]
