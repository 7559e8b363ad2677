"""The stored format of chosen controls. Only this module knows its keys."""

from typing import Any

import numpy as np
from anndata import AnnData

from ..arguments.values import read_column
from .entries import PLAIN_VERSION, Place, claim, holds, is_entry, plain_params
from .fits import has_fit_marks
from .transaction import transaction

SCORES = ("score", "unwanted", "biological")


def _places(key: str) -> list[Place]:
    return [("var", key), *(("var", f"{key}_{name}") for name in SCORES)]


def _owned(adata: AnnData, key: str) -> list[Place]:
    scored = all(holds(adata, *place) for place in _places(key)[1:])
    of_recipe = key.startswith("negative_control_") and has_fit_marks(
        adata, key.removeprefix("negative_control_")
    )
    return _places(key) * (is_entry(adata.uns.get(key), "controls") or scored or of_recipe)


def check_controls_key(adata: AnnData, key: object) -> str:
    """Check that controls under this key would replace nothing but earlier ones."""
    return claim(adata, key, "controls", _places, lambda key: _owned(adata, key))


def write_controls(
    adata: AnnData,
    key: str,
    chosen: np.ndarray,
    scores: dict[str, np.ndarray],
    params: dict[str, Any],
) -> None:
    """Replace whatever the key held."""
    with transaction(adata):
        adata.var[key] = chosen
        for name in SCORES:
            if name in scores:
                adata.var[f"{key}_{name}"] = scores[name]
            elif f"{key}_{name}" in adata.var.columns:
                del adata.var[f"{key}_{name}"]
        adata.uns[key] = {
            "format_version": PLAIN_VERSION,
            "params": params,
            "n_chosen": int(chosen.sum()),
        }


def controls_params(adata: AnnData, key: str | None) -> dict[str, Any]:
    """Return the parameters that chose a column of controls, if we chose it."""
    entry = adata.uns.get(key)
    return plain_params(entry) if is_entry(entry, "controls") else {}


def candidates_of(adata: AnnData, key: str | None, controls: np.ndarray) -> np.ndarray:
    """Return all genes if the controls were picked from all for not following some biology, and else the controls.

    Genes that were picked so are those in which noise hides the unwanted difference between its groups.
    """
    params = controls_params(adata, key)
    picked = (
        params.get("biology") and not params.get("listed") and holds(adata, "var", f"{key}_score")
    )
    return read_column(adata, f"{key}_score", "var").notna().to_numpy() if picked else controls
