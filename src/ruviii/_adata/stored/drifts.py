"""The stored format of removed drift. Only this module knows its keys."""

from typing import Any

import numpy as np
from anndata import AnnData

from ..._messages import Argument, Cure, Fact, InputError
from .entries import PLAIN_VERSION, Place, claim, holds, is_entry, plain_params, read_entry
from .transaction import transaction


def _places(key: str) -> list[Place]:
    return [("layers", key), ("obs", f"{key}_mean_curve"), ("var", f"{key}_share")]


def check_drift_key(adata: AnnData, key: object, layer: str | None) -> str:
    if layer is not None and key == layer:
        raise InputError(
            Fact(Argument("key_added", key), f" would overwrite the input layer {layer!r}."),
            Cure("Choose another key."),
        )

    def owned(key: str) -> list[Place]:
        return _places(key) * (
            is_entry(adata.uns.get(key), "drift") or holds(adata, "obs", f"{key}_mean_curve")
        )

    return claim(adata, key, "drift", _places, owned)


def write_drift(
    adata: AnnData,
    key: str,
    values: np.ndarray,
    curves: np.ndarray,
    n_smoothed: int,
    params: dict[str, Any],
) -> None:
    seen = ~np.isnan(values)
    centred = np.nan_to_num(values - np.nansum(values, axis=0) / np.maximum(seen.sum(0), 1))
    share = np.einsum("ij,ij,ij->j", curves, curves, seen) / np.maximum(
        np.einsum("ij,ij->j", centred, centred), 1e-30
    )
    with transaction(adata):
        adata.layers[key] = values - curves
        adata.obs[f"{key}_mean_curve"] = curves.mean(1)
        adata.var[f"{key}_share"] = np.minimum(share, 1)
        adata.uns[key] = {
            "format_version": PLAIN_VERSION,
            "params": params,
            "n_smoothed": n_smoothed,
        }


def drift_params(adata: AnnData, key: str) -> dict[str, Any]:
    return plain_params(
        read_entry(adata, key, "drift", [], "key", "`ruv.pp.drift` or `ruv.pp.recipe_mass_spec`")
    )
