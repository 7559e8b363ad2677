"""The stored format of adjusted counts: a layer, and a field in the fit's entry that claims it."""

from typing import Any

from anndata import AnnData

from ..._messages import Cure, InputError
from .entries import holds
from .transaction import transaction

FIELD = "adjusted_counts"


def layer_name(key: str) -> str:
    return f"{key}_counts"


def holds_adjusted_counts(adata: AnnData, layer: str) -> bool:
    """Tell by its name, beside a fit's Ŵ. That still works once a join has dropped `uns`."""
    key = layer.removesuffix("_counts")
    return layer == layer_name(key) and f"{key}_W" in adata.obsm


def check_counts_layer(adata: AnnData, key: str) -> None:
    """Check that the layer would replace nothing but this fit's earlier adjusted counts.

    Counts bear no mark of ours, and the name is one that a user may well choose. So only the field
    makes the layer ours.
    """
    name = layer_name(key)
    if holds(adata, "layers", name) and FIELD not in adata.uns[key]:
        raise InputError(
            f"`layers[{name!r}]` would be overwritten, and the fit {key!r} did not write it. "
            "It is your own, or was left from an earlier fit when objects were joined.",
            Cure("Rename that layer, or delete it."),
        )


def write_counts(adata: AnnData, key: str, values: Any, params: dict[str, Any]) -> None:
    with transaction(adata):
        adata.layers[layer_name(key)] = values
        adata.uns[key] = {**adata.uns[key], FIELD: params}
