"""The stored format of a reference: a fit's genes, without its observations.

Its rows are only landmarks: labels, and a few PCs, of a sample of the cells.
"""

from copy import deepcopy
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from ..._core.labels import Labels
from ..._core.mapping import labels as voting
from ..._core.mapping.states import stand_ins
from ..._messages import Argument, Cure, Fact, InputError, examples
from ..arguments.labels import read_each
from ..arguments.values import read_column
from . import inputs, reading
from .entries import REFERENCE_VERSION, holds, in_memory_entry
from .reading import StoredFit

# What mapping needs of an entry. The rest is about the observations, or holds their values.
KEPT_FIELDS = (
    "k_profile",
    "n_controls",
    "complete",
    "genes",
    "scale",
    "states",
    "pca",
    "plan",
    "cohort",
)
KEPT_COLUMNS = ("control", "mean", "status", "matching")


@dataclass(frozen=True)
class Landmarks:
    points: np.ndarray  # landmarks × PCs
    labels: Labels


def _voting_scores(adata: AnnData, fit: StoredFit) -> np.ndarray:
    key = fit.key
    pca = reading.read_pca(adata, fit)
    if not fit.pooled or pca is None or f"X_pca_{key}" not in adata.obsm:
        raise InputError(
            f"Labels are transferred on the PCs of a pooled fit of cells, and {key!r} has none.",
            Cure(
                "Fit with `ruv.pp.recipe_single_cell`, and name the labels in `ruv.get.reference`."
            ),
        )
    scores = np.asarray(adata.obsm[f"X_pca_{key}"])
    return scores[:, : voting.n_voting_pcs(scores.shape[1], int(pca[0].any(1).sum()))]


def read_landmarks(reference: AnnData, fit: StoredFit, label: str) -> Landmarks:
    """Return the same landmarks from a whole object as from its reference."""
    if fit.is_reference and label not in reference.obs.columns:
        raise InputError(
            Fact(
                Argument("label", label),
                f" is not in the reference, which has {examples(reference.obs.columns) or 'none'}.",
            ),
            Cure("Name it in `ruv.get.reference(labels=...)`."),
        )
    labels = read_each(reference, label, "label", small_groups=True)[label]
    rows = voting.landmarks(labels.codes)
    return Landmarks(_voting_scores(reference, fit)[rows], Labels(labels.codes[rows], labels.names))


def empty_reference(adata: AnnData, labels: list[str]) -> tuple[AnnData, np.ndarray]:
    """Return a reference with its landmarks' labels and no fit, and the rows that they were."""
    columns = read_each(adata, labels, "labels", small_groups=True)
    chosen = {name: voting.landmarks(each.codes) for name, each in columns.items()}
    rows = np.unique(np.concatenate([np.empty(0, int), *chosen.values()]))
    obs = pd.DataFrame(index=pd.Index(np.arange(len(rows)).astype(str), dtype=object))
    for name, each in columns.items():
        codes = np.where(np.isin(rows, chosen[name]), each.codes[rows], -1)
        obs[name] = pd.Categorical.from_codes(codes, pd.Index(each.names, dtype=object))
    var = pd.DataFrame(index=pd.Index(adata.var_names.to_numpy(object), dtype=object))
    return AnnData(obs=obs, var=var), rows


def copy_fit(
    adata: AnnData,
    fit: StoredFit,
    reference: AnnData,
    rows: np.ndarray,
    params: dict[str, Any],
    described: inputs.Input,
) -> None:
    """Copy what mapping needs. Of an atlas that has grown, that is its first reference."""
    key = fit.key
    k = fit.origin.k
    entry = in_memory_entry({name: fit.entry[name] for name in KEPT_FIELDS if name in fit.entry})
    entry |= {
        "format_version": REFERENCE_VERSION,
        "reference": True,
        "params": params,
        "k": k,
        "control_triangle": np.empty((0, 0)),
        "fingerprint": np.empty((0, 3)),
        inputs.FIELD: inputs.as_field(described),
    }
    if fit.origin.fit_id is not None:
        entry["id"] = fit.origin.fit_id
    reference.uns[key] = deepcopy(entry)
    reference.varm[f"{key}_alpha"] = np.ascontiguousarray(fit.alpha[:k].T)
    for name in (f"{key}_{column}" for column in KEPT_COLUMNS):
        if holds(adata, "var", name):
            reference.var[name] = read_column(adata, name, "var").array.copy()
    if f"{key}_cohort" in adata.varm:
        reference.varm[f"{key}_cohort"] = np.array(adata.varm[f"{key}_cohort"])
    if fit.pooled:
        states, _ = reading.read_states(adata, fit)
        centres = states.centres[stand_ins(states)]
        reference.varm[f"{key}_states"] = np.ascontiguousarray(centres.T, np.float32)
        if f"PCs_{key}" in adata.varm:
            reference.varm[f"PCs_{key}"] = np.array(adata.varm[f"PCs_{key}"], np.float32)
    if len(rows):
        reference.obsm[f"X_pca_{key}"] = _voting_scores(adata, fit)[rows]


def write_state_counts(reference: AnnData, key: str, means: np.ndarray) -> None:
    reference.varm[f"{key}_state_counts"] = np.ascontiguousarray(means.T)


def read_state_counts(reference: AnnData, key: str) -> np.ndarray:
    """Return states × genes of adjusted mean counts."""
    if f"{key}_state_counts" not in reference.varm:
        raise InputError(
            Fact(Argument("reference"), " was made from cells without their raw counts."),
            Cure("Make it again, with those in `layers['counts']`."),
            Cure("For a rougher result, leave ", Argument("reference"), " out."),
        )
    return np.asarray(reference.varm[f"{key}_state_counts"]).T
