"""The stored format of chosen controls. Only this module knows its keys."""

from typing import Any

import numpy as np
from anndata import AnnData

from ..arguments.plain import read_key
from .fits import FORMAT_VERSION, is_entry, plain_params, refuse_newer, refuse_to_overwrite
from .transaction import transaction

SCORES = ("score", "unwanted", "biological")


def check_controls_key(adata: AnnData, key: object) -> str:
    """Check that controls under this key would replace nothing but earlier ones."""
    key = read_key(key)
    refuse_newer(adata.uns.get(key), key)
    if not is_entry(adata.uns.get(key), "n_chosen"):
        refuse_to_overwrite(adata, key, [("uns", key), ("var", key), *(("var", f"{key}_{name}") for name in SCORES)])
    return key


def write_controls(
    adata: AnnData, key: str, chosen: np.ndarray, scores: dict[str, np.ndarray], params: dict[str, Any]
) -> None:
    """Replace whatever the key held."""
    with transaction(adata):
        adata.var[key] = chosen
        for name in SCORES:
            if name in scores:
                adata.var[f"{key}_{name}"] = scores[name]
            elif f"{key}_{name}" in adata.var.columns:
                del adata.var[f"{key}_{name}"]
        adata.uns[key] = {"format_version": FORMAT_VERSION, "params": params, "n_chosen": int(chosen.sum())}


def controls_params(adata: AnnData, key: str | None) -> dict[str, Any]:
    """Return the parameters that chose a column of controls, if we chose it."""
    entry = adata.uns.get(key)
    return plain_params(entry) if is_entry(entry, "n_chosen") else {}
