"""The further factors of observations that were mapped onto a pooled reference.

A mapping has the reference's k factors, and then some of its own. A join keeps one Ŵ and one α̂
for all, so each mapping also stores its own factors under its identity, where a join spares them.
Every mapping builds on the first reference, even if others were joined to that since.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from . import stamps


@dataclass(frozen=True)
class Origin:
    """The fit that mappings build on."""

    fit_id: int | None  # the first release wrote none
    k: int


def _origins(entry: Mapping[str, Any]) -> set[Origin]:
    return {
        Origin(int(mapping["reference"]), int(mapping["k"]))
        for mapping in entry.get("mapped", {}).values()
        if {"reference", "k"} <= mapping.keys()
    }


def origin_of(entry: Mapping[str, Any]) -> Origin:
    """Return the reference of an entry's mappings, or else its own fit."""
    origins = _origins(entry)
    if len(origins) == 1:
        return origins.pop()
    return Origin(int(entry["id"]) if "id" in entry else None, int(entry["k"]))


def gaps_of(entry: Mapping[str, Any], row_stamps: np.ndarray, mean: pd.Series) -> np.ndarray:
    """Flag the genes that some mapped batch among these observations never measured."""
    present = set(np.unique(stamps.owners(row_stamps)).tolist())
    gaps = np.zeros(len(mean), bool)
    for fit_id, mapping in entry["mapped"].items():
        if int(fit_id) in present and "gaps" in mapping:
            has_the_mean = np.isin(mean.to_numpy(float), np.asarray(mapping["gaps"]))
            gaps |= has_the_mean & ~mean.index.isin(list(mapping.get("not_gaps", [])))
    return gaps


def _alpha_name(key: str, fit_id: int) -> str:
    return f"{key}_alpha_mapped_{fit_id}"


def is_mapped_alpha(name: str, key: str) -> bool:
    return name.startswith(f"{key}_alpha_mapped_") and name.rpartition("_")[2].isdigit()


def _row_keys(row_stamps: np.ndarray, reference_w: np.ndarray) -> np.ndarray:
    """Return an integer that finds each observation again. Stamps alone repeat in sparse data."""
    if not reference_w.shape[1]:
        return row_stamps
    first_factor_bits = np.ascontiguousarray(reference_w[:, 0]).view(np.int64)
    return row_stamps ^ first_factor_bits


def write_mapped(adata: AnnData, key: str, origin: Origin) -> None:
    """Store a copy of the factors that follow the reference's."""
    entry = adata.uns[key]
    w = adata.obsm[f"{key}_W"]
    row_stamps = stamps.made_distinct(adata.obs[f"{key}_stamp"].to_numpy())
    mapping = {
        "reference": origin.fit_id,
        "k": origin.k,
        "rows": _row_keys(row_stamps, w[:, : origin.k]),
        "w": w[:, origin.k :],
    }
    has_gaps = (adata.var[f"{key}_status"] == "partial").to_numpy()
    if has_gaps.any():  # a join keeps the reference's statuses, and its means find the genes again
        means = adata.var[f"{key}_mean"].to_numpy()
        mapping["gaps"] = means[has_gaps]
        shares_a_mean = np.isin(means, mapping["gaps"]) & ~has_gaps
        if shares_a_mean.any():
            mapping["not_gaps"] = adata.var_names.to_numpy(object)[shares_a_mean]
    adata.obs[f"{key}_stamp"] = row_stamps
    adata.varm[_alpha_name(key, entry["id"])] = adata.varm[f"{key}_alpha"][:, origin.k :]
    adata.uns[key] = {**entry, "mapped": {str(entry["id"]): mapping}}


def _further_w(mapping: Mapping[str, Any], row_keys: np.ndarray) -> np.ndarray:
    """Look up rows of a mapping's own Ŵ. A key that is absent or ambiguous gets NaN."""
    table = pd.DataFrame(np.asarray(mapping["w"]), index=np.asarray(mapping["rows"]))
    # Copies of one observation agree, so they are not ambiguous.
    is_copy = table.reset_index().duplicated().to_numpy()
    table = table[~is_copy]
    table = table[~table.index.duplicated(keep=False)]
    return table.reindex(row_keys).to_numpy()


def joined_factors(
    adata: AnnData,
    key: str,
    entry: Mapping[str, Any],
    row_stamps: np.ndarray,
    w: np.ndarray,
    alpha: np.ndarray,
) -> tuple[np.ndarray, np.ndarray] | None:
    """Return Ŵ and α̂ of a reference joined with its mappings, or None for any other mixture.

    The reference's factors come first. Each mapping's follow, with a Ŵ of zero in all other rows.
    """
    mappings = {int(fit_id): mapping for fit_id, mapping in entry.get("mapped", {}).items()}
    if len(_origins(entry)) != 1:
        return None
    origin = origin_of(entry)
    k = origin.k
    if w.shape[1] < k or len(alpha) < k:
        return None

    owners = stamps.owners(row_stamps)
    present_ids = set(np.unique(owners).tolist())
    known_ids = {origin.fit_id, *mappings}
    if int(entry["id"]) not in known_ids or not present_ids <= known_ids:
        return None

    w_blocks = [w[:, :k]]
    alpha_blocks = [alpha[:k]]
    for fit_id in sorted(present_ids - {origin.fit_id}):
        alpha_name = _alpha_name(key, fit_id)
        if alpha_name not in adata.varm or not {"rows", "w"} <= mappings[fit_id].keys():
            return None
        rows = np.flatnonzero(owners == fit_id)
        further_w = _further_w(mappings[fit_id], _row_keys(row_stamps[rows], w[rows, :k]))
        block = np.zeros((len(w), further_w.shape[1]))
        block[rows] = further_w
        w_blocks.append(block)
        alpha_blocks.append(np.asarray(adata.varm[alpha_name], float).T)
    return np.hstack(w_blocks), np.vstack(alpha_blocks)
