"""The stored format of a fit. Only this module, `inputs`, `mapped` and `reading` know its keys."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from ..._core.adjusted.pca import Components
from ..._core.inputs import scale
from ..._core.metrics import features
from ..._core.ruv3.estimator import Fit
from ..._messages import Cure, InputError
from ..arguments.plain import read_key
from ..arguments.values import read_column
from . import fingerprint, inputs, stamps
from .entries import (
    BLANKS_VERSION,
    PLAIN_VERSION,
    POOLED_VERSION,
    Place,
    claim,
    drop,
    holds,
    is_entry,
    overwrites_input_error,
    plain_params,
)
from .mapped import is_mapped_alpha
from .transaction import transaction

# How many of the k factors adjust a gene.
STATUSES = ["full", "partial", "none"]


def factor_places(key: str) -> list[Place]:
    """List what every fit has, outside `uns`."""
    return [
        ("obsm", f"{key}_W"),
        ("varm", f"{key}_alpha"),
        ("var", f"{key}_control"),
        ("var", f"{key}_mean"),
        ("var", f"{key}_status"),
    ]


def _optional_places(key: str) -> list[Place]:
    """List what only some fits have. A new fit must not inherit these."""
    return [
        ("obsm", f"X_pca_{key}"),
        ("varm", f"PCs_{key}"),
        ("varm", f"{key}_states"),
        ("varm", f"{key}_cohort"),
        ("var", f"{key}_matching"),
        ("var", f"{key}_switched"),
        *(("var", f"{key}_{measure}") for measure in features.MEASURES),
        ("layers", key),
    ]


def _recorded_places(adata: AnnData, key: str) -> list[Place]:
    """List what is ours only if the entry says so, since a user may well have chosen the name."""
    entry = adata.uns.get(key)
    fields = entry.keys() if isinstance(entry, Mapping) else ()
    places = []
    if "adjusted_counts" in fields:
        places.append(("layers", f"{key}_counts"))
    # Once a join has dropped the entry, flags beside our stamps are ours too.
    has_orphan_flags = not is_entry(entry, "fit") and _has_flags_and_stamps(adata, key)
    if "marks_matched" in fields or has_orphan_flags:
        places.append(("obs", f"{key}_matched"))
    return places


def _has_flags_and_stamps(adata: AnnData, key: str) -> bool:
    if not holds(adata, "obs", f"{key}_matched") or not _has_stamps(adata, key):
        return False
    return bool(read_column(adata, f"{key}_matched").dropna().isin([True, False]).all())


def _places(key: str) -> list[Place]:
    return [*factor_places(key), ("obs", f"{key}_stamp"), *_optional_places(key)]


def _has_stamps(adata: AnnData, key: str) -> bool:
    if not holds(adata, "obs", f"{key}_stamp"):
        return False
    column = read_column(adata, f"{key}_stamp")
    return column.dtype.kind in "if" and bool(column.min() >= stamps.SMALLEST_STAMP)


def _has_statuses(adata: AnnData, key: str) -> bool:
    if not holds(adata, "var", f"{key}_status"):
        return False
    column = read_column(adata, f"{key}_status", "var")
    return bool(column.dropna().isin(STATUSES).all())


def has_fit_marks(adata: AnnData, key: str) -> bool:
    """Tell whether this key has a fit, or what joining or aggregating has left of one."""
    if is_entry(adata.uns.get(key), "fit") or f"{key}_W" in adata.obsm:
        return True
    return _has_stamps(adata, key) or _has_statuses(adata, key)


def _owned(adata: AnnData, key: str) -> list[Place]:
    return [*_places(key), *_recorded_places(adata, key)] if has_fit_marks(adata, key) else []


def check_fit_key(adata: AnnData, key: object, layer: str | None, pooled: bool = False) -> str:
    """Check that a fit under this key would replace nothing but an earlier fit."""
    key = read_key(key)
    if key == layer or ("layers", layer) in _recorded_places(adata, key):
        raise overwrites_input_error(key, layer, "Choose another key.")
    places = _places(key)
    if pooled:
        places.append(("obs", f"{key}_matched"))
    return claim(adata, key, "fit", lambda _: places, lambda key: _owned(adata, key))


def aligned_key(key: str) -> str:
    """Name the second fit of a recipe, which matches the conditions too."""
    return f"{key}_aligned"


def has_aligned_fit(adata: AnnData, key: str) -> bool:
    entry = adata.uns.get(aligned_key(key))
    return is_entry(entry, "fit") and plain_params(entry).get("aligned_for") == key


def check_aligned_key(adata: AnnData, key: str, layer: str | None, pooled: bool) -> None:
    """Check that an aligned fit would replace nothing but an earlier one."""
    name = aligned_key(key)
    if is_entry(adata.uns.get(name), "fit") and not has_aligned_fit(adata, key):
        raise InputError(
            f"The aligned PCs would overwrite the fit {name!r}.",
            Cure("Choose another key, or delete that first."),
        )
    check_fit_key(adata, name, layer, pooled)


def _drop_extras(adata: AnnData, key: str) -> None:
    """Drop what a new fit must not inherit."""
    drop(adata, [*_optional_places(key), *_recorded_places(adata, key)])
    drop(adata, [("varm", name) for name in adata.varm if is_mapped_alpha(name, key)])
    if has_aligned_fit(adata, key):
        name = aligned_key(key)
        _drop_extras(adata, name)
        drop(adata, [*_places(name), ("uns", name)])


def _recipe_wrote(adata: AnnData, key: str, places: list[Place]) -> bool:
    """Tell whether an earlier run of a recipe filled these places."""
    # One of the names could be the user's by chance, but hardly several.
    if len(places) > 1 and all(holds(adata, *place) for place in places):
        return True
    entry = adata.uns.get(key)
    if not is_entry(entry, "fit"):
        return has_fit_marks(adata, key)
    fitted_layer = entry.get("params", {}).get("layer")
    return ("layers", fitted_layer) in places


def check_recipe_places(adata: AnnData, key: str, layer: str | None, places: list[Place]) -> None:
    """Check a recipe's own layers and columns, which belong to it once it has made its fit."""
    if ("layers", layer) in places:
        raise overwrites_input_error(key, layer, "Give the raw values.")
    owned = _owned(adata, key)
    if _recipe_wrote(adata, key, places):
        owned.extend(places)
    claim(adata, key, "fit", lambda _: places, lambda _: owned)


def _gene_statuses(fit: Fit) -> pd.Categorical:
    codes = np.full(len(fit.gene_ranks), STATUSES.index("partial"))
    codes[fit.gene_ranks == 0] = STATUSES.index("none")
    # This comes last, so that with k = 0 every gene has all its factors.
    codes[fit.gene_ranks == len(fit.alpha)] = STATUSES.index("full")
    return pd.Categorical.from_codes(codes, STATUSES)


def _version_with(params: Mapping[str, Any], version: int) -> int:
    """Raise an entry's format version as far as its parameters need."""
    return BLANKS_VERSION if "blank" in params else version


def write_fit(
    adata: AnnData,
    key: str,
    fit: Fit,
    params: dict[str, Any],
    layer: Any = None,
    conditions: Sequence[str] = (),
    fit_id: int | None = None,
) -> None:
    """Replace whatever the key held.

    `layer` holds the adjusted values, if they are to be stored. Observations that were adjusted
    with another object's α̂ take its `fit_id`.
    """
    k = len(fit.alpha)
    first_release_reads_it = fit.states is None and k > 0
    version = PLAIN_VERSION if first_release_reads_it else POOLED_VERSION
    fit_id = fit_id or stamps.identity(fit.alpha, fit.mean)
    rows = fit.value_sample.whole_rows
    described = inputs.classified(adata, params.get("layer"), rows, fit.states is not None)
    entry = {
        inputs.FIELD: inputs.as_field(described),
        "format_version": _version_with(params, version),
        "params": params,
        "id": fit_id,
        "k": k,
        "k_profile": pd.DataFrame(fit.profile),
        "n_controls": int(fit.controls.sum()),
        "control_triangle": fit.t,
        "complete": fit.complete,
        "fingerprint": fingerprint.make(fit.value_sample, fit.w, fit.alpha, fit.mean),
        "genes": np.unique(stamps.gene_hashes(fit.mean)).astype(np.int32),
        "scale": scale.describe(fit.value_sample, len(fit.mean)),
    }
    with transaction(adata):
        _drop_extras(adata, key)
        adata.obsm[f"{key}_W"] = fit.w
        adata.varm[f"{key}_alpha"] = np.ascontiguousarray(fit.alpha.T)
        adata.obs[f"{key}_stamp"] = stamps.make(fit_id, fit.value_sample, fit.mean)
        adata.var[f"{key}_control"] = fit.controls
        adata.var[f"{key}_mean"] = fit.mean
        adata.var[f"{key}_status"] = _gene_statuses(fit)
        if fit.states is not None:
            adata.varm[f"{key}_states"] = np.ascontiguousarray(fit.states.centres.T, np.float32)
            adata.var[f"{key}_matching"] = fit.states.genes
            entry["states"] = {
                "size": fit.states.sizes,
                "condition": fit.states.condition,
                "condition_names": np.array(conditions, object),
            }
        if fit.switched is not None:
            adata.var[f"{key}_switched"] = fit.switched
        if fit.matched is not None:
            adata.obs[f"{key}_matched"] = fit.matched
            entry["marks_matched"] = True
        if layer is not None:
            adata.layers[key] = layer
        adata.uns[key] = entry


def write_pca(
    adata: AnnData, key: str, components: Components, genes: np.ndarray, fit_mean: np.ndarray
) -> None:
    """Store the PCs of the adjusted values of the `genes` in a mask.

    The scores are (adjusted − `fit_mean`) @ loadings − centre. The centre is not zero where the
    adjusted mean differs from the fit's, as in a subset, and `pp.apply` needs it to place new data.
    """
    loadings = np.zeros((adata.n_vars, components.loadings.shape[1]))
    loadings[genes] = components.loadings
    summary = {
        "variance": components.variance,
        "variance_ratio": components.variance_ratio,
        "centre": (components.mean - fit_mean[genes]) @ components.loadings,
    }
    write_scores(adata, key, components.scores, loadings, summary)


def write_scores(
    adata: AnnData,
    key: str,
    scores: np.ndarray,
    loadings: np.ndarray,
    summary: dict[str, np.ndarray],
) -> None:
    """Store PCs as `reading.read_pca` returns them."""
    with transaction(adata):
        adata.obsm[f"X_pca_{key}"] = scores
        adata.varm[f"PCs_{key}"] = loadings
        adata.uns[key] = {**adata.uns[key], "pca": summary}


def write_feature_quality(adata: AnnData, key: str, measures: dict[str, np.ndarray]) -> None:
    for name, values in measures.items():
        adata.var[f"{key}_{name}"] = values


def note_params(adata: AnnData, key: str, params: dict[str, Any], **more: Any) -> None:
    """Add a recipe's parameters to those of its fit, and `more` to the entry."""
    entry = adata.uns[key]
    all_params = {**entry["params"], **params}
    version = _version_with(all_params, int(entry["format_version"]))
    adata.uns[key] = {**entry, "format_version": version, "params": all_params, **more}
