"""The stored format of chosen controls. Only this module knows its keys."""

from typing import Any

import numpy as np
from anndata import AnnData

from ..arguments.values import read_column
from .entries import PLAIN_VERSION, Place, claim, holds, is_entry, plain_params
from .fits import has_fit_marks
from .transaction import transaction

SCORES = ("score", "unwanted", "biological")
# A recipe names its controls with this, and then the key of its fit.
RECIPE_PREFIX = "negative_control_"


def _score_places(key: str) -> list[Place]:
    return [("var", f"{key}_{name}") for name in SCORES]


def _places(key: str) -> list[Place]:
    return [("var", key), *_score_places(key)]


def _owned(adata: AnnData, key: str) -> list[Place]:
    has_entry = is_entry(adata.uns.get(key), "controls")
    has_scores = all(holds(adata, *place) for place in _score_places(key))
    fit_key = key.removeprefix(RECIPE_PREFIX)
    from_recipe = key.startswith(RECIPE_PREFIX) and has_fit_marks(adata, fit_key)
    if has_entry or has_scores or from_recipe:
        return _places(key)
    return []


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
    """Return all scored genes if the controls were chosen by biology, and else the controls.

    The genes that seem not to follow the biology are those in which noise hides the unwanted
    difference between its groups. So controls that were chosen that way understate it.
    """
    params = controls_params(adata, key)
    chosen_by_biology = params.get("biology") and not params.get("listed")
    if chosen_by_biology and holds(adata, "var", f"{key}_score"):
        return read_column(adata, f"{key}_score", "var").notna().to_numpy()
    return controls
