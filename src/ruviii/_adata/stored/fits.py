"""The stored format of a fit. Only this module and `reading` know its keys."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from ..._core import scale
from ..._core.adjusted.pca import Components
from ..._core.fit.estimator import Fit
from ..._messages import Argument, Cure, Fact, InputError
from ..arguments.values import read_column
from . import fingerprint, stamps
from .entries import NEWEST_VERSION, PLAIN_VERSION, Place, claim, drop, holds, is_entry
from .transaction import transaction

STATUSES = ["full", "partial", "none"]


def factor_places(key: str) -> list[Place]:
    """List what every fit has, outside `uns`."""
    return [
        ("obsm", f"{key}_W"),
        ("varm", f"{key}_alpha"),
        *(("var", f"{key}_{n}") for n in ("control", "mean", "status")),
    ]


def _places(key: str) -> list[Place]:
    return [
        *factor_places(key),
        ("obs", f"{key}_stamp"),
        ("obsm", f"X_pca_{key}"),
        ("varm", f"PCs_{key}"),
        ("varm", f"{key}_states"),
        ("var", f"{key}_matching"),
        ("layers", key),
    ]


def has_fit_marks(adata: AnnData, key: str) -> bool:
    """Tell whether a fit was made under this key, even if joining or aggregating has left only a part of it."""
    if is_entry(adata.uns.get(key), "fit") or f"{key}_W" in adata.obsm:
        return True
    if holds(adata, "obs", f"{key}_stamp"):
        column = read_column(adata, f"{key}_stamp")
        if column.dtype.kind in "if" and column.min() >= 2 ** (2 * stamps.BITS):
            return True
    status = (
        read_column(adata, f"{key}_status", "var").dropna()
        if holds(adata, "var", f"{key}_status")
        else None
    )
    return status is not None and bool(status.isin(STATUSES).all())


def check_fit_key(adata: AnnData, key: object, layer: str | None) -> str:
    """Check that a fit under this key would replace nothing but an earlier fit."""
    if layer is not None and key == layer:
        raise InputError(
            Fact(Argument("key_added", key), f" would overwrite the input layer {layer!r}."),
            Cure("Choose another key."),
        )
    return claim(adata, key, "fit", _places, lambda key: _places(key) * has_fit_marks(adata, key))


def check_recipe_places(adata: AnnData, key: str, layer: str | None, places: list[Place]) -> None:
    """Check a recipe's own layers and columns, which belong to it once it has made its fit."""
    if ("layers", layer) in places:
        raise InputError(
            Fact(Argument("key_added", key), f" would overwrite the input layer {layer!r}."),
            Cure("Give the raw values."),
        )
    entry = adata.uns.get(key)
    made_on = entry.get("params", {}).get("layer") if is_entry(entry, "fit") else ...
    ours = (made_on is ... and has_fit_marks(adata, key)) or ("layers", made_on) in places
    ours = ours or (len(places) > 1 and all(holds(adata, *place) for place in places))
    claim(
        adata,
        key,
        "fit",
        lambda _: places,
        lambda _: places * ours + _places(key) * has_fit_marks(adata, key),
    )


def write_fit(
    adata: AnnData,
    key: str,
    fit: Fit,
    params: dict[str, Any],
    layer: Any = None,
    conditions: Sequence[str] = (),
    fit_id: int | None = None,
) -> None:
    """Replace whatever the key held. Observations adjusted with another object's α̂ take its `fit_id`."""
    k = len(fit.alpha)
    status = np.select([fit.gene_ranks == k, fit.gene_ranks != 0], [0, 1], 2)
    fit_id = fit_id or stamps.identity(fit.alpha, fit.mean)
    entry = {
        "format_version": PLAIN_VERSION if fit.states is None and k else NEWEST_VERSION,
        "params": params,
        "id": fit_id,
        "k": k,
        "k_profile": pd.DataFrame(fit.profile),
        "n_controls": int(fit.controls.sum()),
        "control_triangle": fit.t,
        "complete": fit.complete,
        "fingerprint": fingerprint.make(fit.probes, fit.w, fit.alpha, fit.mean),
        "genes": np.unique(stamps.gene_hashes(fit.mean)).astype(np.int32),
        "scale": scale.describe(fit.probes, len(fit.mean)),
    }
    with transaction(adata):
        drop(
            adata,
            [
                place
                for place in _places(key)
                if place not in factor_places(key) and place[0] != "obs"
            ],
        )
        drop(adata, [("varm", name) for name in adata.varm if is_mapped_alpha(name, key)])
        adata.obsm[f"{key}_W"] = fit.w
        adata.varm[f"{key}_alpha"] = np.ascontiguousarray(fit.alpha.T)
        adata.obs[f"{key}_stamp"] = stamps.make(fit_id, fit.probes, fit.mean)
        adata.var[f"{key}_control"] = fit.controls
        adata.var[f"{key}_mean"] = fit.mean
        adata.var[f"{key}_status"] = pd.Categorical.from_codes(status, STATUSES)
        if fit.states is not None:
            adata.varm[f"{key}_states"] = np.ascontiguousarray(fit.states.centres.T, np.float32)
            adata.var[f"{key}_matching"] = fit.states.genes
            entry["states"] = {
                "size": fit.states.sizes,
                "condition": fit.states.condition,
                "condition_names": np.array(conditions, object),
            }
        if layer is not None:
            adata.layers[key] = layer
        adata.uns[key] = entry


def is_mapped_alpha(name: str, key: str) -> bool:
    return name.startswith(f"{key}_alpha_mapped_") and name.rpartition("_")[2].isdigit()


def write_mapped(adata: AnnData, key: str, reference_id: int, reference_k: int) -> None:
    """Keep a mapping's further factors under names of their own, where they survive a join with the reference."""
    entry = adata.uns[key]
    w, marks = adata.obsm[f"{key}_W"], adata.obs[f"{key}_stamp"].to_numpy()
    part = {
        "reference": reference_id,
        "k": reference_k,
        "rows": row_keys(marks, w[:, :reference_k]),
        "w": w[:, reference_k:],
    }
    adata.varm[f"{key}_alpha_mapped_{entry['id']}"] = adata.varm[f"{key}_alpha"][:, reference_k:]
    adata.uns[key] = {**entry, "mapped": {str(entry["id"]): part}}


def row_keys(marks: np.ndarray, w: np.ndarray) -> np.ndarray:
    return marks ^ np.ascontiguousarray(w[:, 0]).view(np.int64) if w.shape[1] else marks


def write_pca(
    adata: AnnData, key: str, components: Components, genes: np.ndarray, fit_mean: np.ndarray
) -> None:
    loadings = np.zeros((adata.n_vars, components.loadings.shape[1]))
    loadings[genes] = components.loadings
    summary = {
        "variance": components.variance,
        "variance_ratio": components.variance_ratio,
        "centre": (components.mean - fit_mean[genes]) @ components.loadings,
    }
    with transaction(adata):
        adata.obsm[f"X_pca_{key}"] = components.scores
        adata.varm[f"PCs_{key}"] = loadings
        adata.uns[key] = {**adata.uns[key], "pca": summary}


def note_params(adata: AnnData, key: str, params: dict[str, Any], **more: Any) -> None:
    """Record what a recipe was told, beside what its fit was."""
    adata.uns[key] = {**adata.uns[key], "params": {**adata.uns[key]["params"], **params}, **more}
