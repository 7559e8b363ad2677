"""The stored format of removed drift and loading. Only this module knows its keys."""

from typing import Any

import numpy as np
from anndata import AnnData

from ..._core.mass_spec.smoother import Drift
from .entries import (
    PLAIN_VERSION,
    Place,
    claim,
    drop,
    holds,
    is_entry,
    overwrites_input_error,
    plain_params,
    read_entry,
)
from .transaction import transaction


def _places(key: str) -> list[Place]:
    return [("layers", key), ("obs", f"{key}_mean_curve"), ("var", f"{key}_share")]


def check_drift_key(adata: AnnData, key: object, layer: str | None) -> str:
    if layer is not None and key == layer:
        raise overwrites_input_error(key, layer, "Choose another key.")

    def owned(key: str) -> list[Place]:
        has_entry = is_entry(adata.uns.get(key), "drift")
        has_mark = holds(adata, "obs", f"{key}_mean_curve")
        return _places(key) if has_entry or has_mark else []

    return claim(adata, key, "drift", _places, owned)


def _loading_places(key: str) -> list[Place]:
    return [("layers", f"{key}_normalised"), ("obs", f"{key}_loading")]


def check_loading_places(adata: AnnData, key: str, drift_key: str, layer: str | None) -> None:
    """Check that a recipe's loading would replace nothing but what it wrote before."""
    if ("layers", layer) in _loading_places(key):
        raise overwrites_input_error(key, layer, "Give the raw values.")
    entry = adata.uns.get(drift_key)
    if is_entry(entry, "drift") and "params" in entry:
        wrote_them = "loading" in entry["params"]
    else:
        wrote_them = holds(adata, "obs", f"{drift_key}_mean_curve")
    owned = [("uns", key)]  # the fit's own check answers for that
    if wrote_them:
        owned.extend(_loading_places(key))
    claim(adata, key, "fit", _loading_places, lambda _: owned)


def write_loading(
    adata: AnnData, key: str, levels: np.ndarray, normalised: np.ndarray | None
) -> None:
    """Store each run's loading, and the values without it if it is removed."""
    with transaction(adata):
        drop(adata, [("layers", f"{key}_normalised")])
        adata.obs[f"{key}_loading"] = levels
        if normalised is not None:
            adata.layers[f"{key}_normalised"] = normalised


def _share_of_variance(values: np.ndarray, curves: np.ndarray) -> np.ndarray:
    observed = ~np.isnan(values)
    means = np.nansum(values, axis=0) / np.maximum(observed.sum(0), 1)
    centred = np.where(observed, values - means, 0)
    removed = np.einsum("ij,ij,ij->j", curves, curves, observed)
    total = np.einsum("ij,ij->j", centred, centred)
    return np.minimum(removed / np.maximum(total, 1e-30), 1)


def write_drift(
    adata: AnnData,
    key: str,
    values: np.ndarray,
    drift: Drift,
    params: dict[str, Any],
    sound: np.ndarray | slice = slice(None),
) -> None:
    """Store the drift. Its share of the variance is that among the `sound` runs."""
    with transaction(adata):
        adata.layers[key] = values - drift.curves
        adata.obs[f"{key}_mean_curve"] = drift.curves.mean(1)
        adata.var[f"{key}_share"] = _share_of_variance(values[sound], drift.curves[sound])
        adata.uns[key] = {
            "format_version": PLAIN_VERSION,
            "params": params,
            "n_smoothed": int(drift.smoothed.sum()),
        }


def drift_params(adata: AnnData, key: str) -> dict[str, Any]:
    makers = "`ruv.pp.drift` or `ruv.pp.recipe_mass_spec`"
    return plain_params(read_entry(adata, key, "drift", [], "key", makers))
