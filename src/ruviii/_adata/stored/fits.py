"""The stored format of a fit. Only this module knows its keys."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from ..._blocks import Matrix
from ..._core.adjusted.pca import Components
from ..._core.fit.estimator import Fit
from ..._report import InputError
from ..arguments.plain import read_key, suggest
from ..arguments.values import in_memory, read_column, read_matrix, require_anndata
from . import fingerprint
from .transaction import transaction

FORMAT_VERSION = 1
STATUSES = ["full", "partial", "none"]


def is_entry(entry: object, field: str) -> bool:
    """Tell whether an entry of `uns` is ours, and of the kind that holds this field."""
    return isinstance(entry, Mapping) and "format_version" in entry and field in entry


def read_entry(adata: AnnData, key: str, field: str, argument: str, maker: str) -> Mapping[str, Any]:
    """Return our entry of `uns`, if this release can read it."""
    entry = adata.uns.get(key) if isinstance(key, str) else None
    refuse_newer(entry, key)
    if not is_entry(entry, field):
        others = [name for name, value in adata.uns.items() if is_entry(value, field)]
        hint = f" {suggest(key, others)}" if others else ""
        raise InputError(f"`{argument}`: `uns` has no result {key!r}. Run {maker} first.{hint}")
    return adata.uns[key]


def plain_params(entry: Mapping[str, Any]) -> dict[str, Any]:
    """Return an entry's parameters, with arrays of names as lists."""
    return {name: np.asarray(value).tolist() for name, value in entry["params"].items()}


def refuse_newer(entry: object, key: str) -> None:
    if isinstance(entry, Mapping) and (version := int(entry.get("format_version", 0))) > FORMAT_VERSION:
        raise InputError(
            f"`uns[{key!r}]` has format version {version}, which is newer than this release reads "
            f"({FORMAT_VERSION}). Upgrade ruviii."
        )


def refuse_to_overwrite(adata: AnnData, key: str, places: Iterable[tuple[str, str]]) -> None:
    if taken := [f"`{slot}[{name!r}]`" for slot, name in places if _holds(adata, slot, name)]:
        raise InputError(
            f"`key_added={key!r}` would overwrite {', '.join(taken)}, which this step did not write. "
            "Choose another key, or delete that first."
        )


def _holds(adata: AnnData, slot: str, name: str) -> bool:
    return name in (getattr(adata, slot).columns if slot in {"obs", "var"} else getattr(adata, slot))


def _places(key: str) -> list[tuple[str, str]]:
    return [
        ("obsm", f"{key}_W"),
        ("obsm", f"X_pca_{key}"),
        ("varm", f"{key}_alpha"),
        ("varm", f"PCs_{key}"),
        ("layers", key),
        *(("var", f"{key}_{name}") for name in ("control", "mean", "status")),
    ]


def check_fit_key(adata: AnnData, key: object, layer: str | None) -> str:
    """Check that a fit under this key would replace nothing but an earlier fit."""
    key = read_key(key)
    if key == layer:
        raise InputError(f"`key_added={key!r}` would overwrite the input layer {layer!r}. Choose another key.")
    refuse_newer(adata.uns.get(key), key)
    if not is_entry(adata.uns.get(key), "k_profile"):
        # `anndata.concat` drops `uns`, but the Ŵ that it keeps shows whose the rest is.
        leftovers = f"{key}_W" in adata.obsm
        refuse_to_overwrite(adata, key, [("uns", key), *([] if leftovers else _places(key))])
    return key


def check_log_counts(adata: AnnData, key: str, layer: str | None) -> tuple[str, str]:
    """Return the names of the bulk recipe's log layer and library size, if they are free or its own."""
    logs, size = f"{key}_log2", f"{key}_log2_library_size"
    if layer == logs:
        raise InputError(f"`key_added={key!r}` would overwrite the input layer {layer!r}. Give the raw counts.")
    if not (_holds(adata, "layers", logs) and _holds(adata, "obs", size)):
        refuse_to_overwrite(adata, key, [("layers", logs), ("obs", size)])
    return logs, size


def write_fit(adata: AnnData, key: str, fit: Fit, params: dict[str, Any], layer: Any = None) -> None:
    """Replace whatever the key held."""
    k = len(fit.alpha)
    status = np.select([fit.gene_ranks == k, fit.gene_ranks > 0], [0, 1], 2)
    entry = {
        "format_version": FORMAT_VERSION,
        "params": params,
        "k": k,
        "k_profile": pd.DataFrame(fit.profile),
        "n_controls": int(fit.controls.sum()),
        "control_triangle": fit.t,
        "complete": fit.complete,
        "fingerprint": fingerprint.make(fit.probes, fit.w, fit.alpha, fit.mean),
    }
    with transaction(adata):
        for slot, name in _places(key):
            if slot != "var" and _holds(adata, slot, name):
                del getattr(adata, slot)[name]
        adata.obsm[f"{key}_W"] = fit.w
        adata.varm[f"{key}_alpha"] = np.ascontiguousarray(fit.alpha.T)
        adata.var[f"{key}_control"] = fit.controls
        adata.var[f"{key}_mean"] = fit.mean
        adata.var[f"{key}_status"] = pd.Categorical.from_codes(status, STATUSES)
        if layer is not None:
            adata.layers[key] = layer
        adata.uns[key] = entry


def write_pca(adata: AnnData, key: str, components: Components, genes: np.ndarray) -> None:
    loadings = np.zeros((adata.n_vars, components.loadings.shape[1]))
    loadings[genes] = components.loadings
    summary = {"variance": components.variance, "variance_ratio": components.variance_ratio}
    with transaction(adata):
        adata.obsm[f"X_pca_{key}"] = components.scores
        adata.varm[f"PCs_{key}"] = loadings
        adata.uns[key] = {**adata.uns[key], "pca": summary}


@dataclass(frozen=True)
class StoredFit:
    key: str
    w: np.ndarray
    alpha: np.ndarray  # k × genes
    mean: np.ndarray
    controls: np.ndarray
    status: np.ndarray
    entry: Mapping[str, Any]

    @property
    def k(self) -> int:
        return len(self.alpha)

    @property
    def params(self) -> dict[str, Any]:
        return plain_params(self.entry)

    @property
    def profile(self) -> pd.DataFrame:
        return in_memory(self.entry["k_profile"])

    @property
    def gene_ranks(self) -> np.ndarray:
        """How many factors adjust each gene. Those left out have an α̂ of zero."""
        return np.where(self.status == "full", self.k, np.count_nonzero(self.alpha, axis=0))

    @property
    def t(self) -> np.ndarray:
        return np.asarray(self.entry["control_triangle"])

    @property
    def n_controls(self) -> int:
        """The number of controls in the fit, some of which a subset may lack."""
        return int(self.entry["n_controls"])

    @property
    def complete(self) -> bool:
        return bool(self.entry["complete"])


def read_fit(adata: AnnData, key: str, argument: str = "adata") -> StoredFit:
    require_anndata(adata, argument)
    entry = read_entry(adata, key, "k_profile", "key", f"`ruv.pp.ruviii` or `ruv.tl.fit` on `{argument}`")
    needed = [place for place in _places(key) if place[1].startswith(f"{key}_")]
    if lost := [f"`{slot}[{name!r}]`" for slot, name in needed if not _holds(adata, slot, name)]:
        raise InputError(f"The fit {key!r} has lost {', '.join(lost)}. Fit again.")
    w, alpha = np.asarray(adata.obsm[f"{key}_W"], float), np.asarray(adata.varm[f"{key}_alpha"], float).T
    controls, mean, status = (read_column(adata, f"{key}_{name}", "var") for name in ("control", "mean", "status"))
    if not (w.shape[1] == len(alpha) == int(entry["k"]) and np.isfinite(w).all() and np.isfinite(alpha).all()):
        raise InputError(
            f"The fit {key!r} doesn't cover all these observations and genes. Was other data joined to it? "
            "Fit again, or adjust the new data with `ruv.pp.apply`."
        )
    return StoredFit(key, w, alpha, mean.to_numpy(float), controls.to_numpy(bool), np.asarray(status), entry)


def read_fit_and_matrix(adata: AnnData, key: str) -> tuple[StoredFit, Matrix]:
    """Return a fit and the matrix that it was made on, having checked that they still belong together."""
    fit = read_fit(adata, key)
    layer = fit.params.get("layer")
    where = "`X`" if layer is None else f"layer {layer!r}"
    if layer is not None and layer not in adata.layers:
        raise InputError(f"The fit {key!r} was made on {where}, which is gone. Restore it, or fit again.")
    matrix = read_matrix(adata, layer)
    fingerprint.check(np.asarray(fit.entry["fingerprint"]), matrix, fit.w, fit.alpha, fit.mean, where, key)
    return fit, matrix
