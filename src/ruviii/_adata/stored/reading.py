"""Read a stored fit, having checked that it is whole and belongs to these observations and values."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from ..._blocks import Matrix
from ..._core.fit.estimator import States
from ..._messages import Argument, Cure, Fact, InputError
from ..arguments.values import in_memory, read_column, read_matrix, require_anndata
from . import fingerprint, stamps
from .entries import holds, is_entry, plain_params, read_entry
from .fits import factor_places, row_keys

NEEDED = ("k", "k_profile", "n_controls", "control_triangle", "complete", "fingerprint")
CURE = "Fit again on the whole, or adjust the new data with `ruv.pp.apply` before joining it."


@dataclass(frozen=True)
class StoredFit:
    key: str
    w: np.ndarray
    alpha: np.ndarray  # k × genes
    mean: np.ndarray
    controls: np.ndarray
    status: np.ndarray
    entry: Mapping[str, Any]
    stamps: np.ndarray | None  # the first release wrote none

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

    @property
    def pooled(self) -> bool:
        return "states" in self.entry

    def comparable(self, genes: np.ndarray) -> np.ndarray:
        """Leave out of a mask the genes that some batch never measured, which would set that batch apart."""
        whole = genes & (self.status != "partial")
        return whole if self.pooled and whole.any() else genes


def _read_stamps(adata: AnnData, key: str, entry: Mapping[str, Any]) -> np.ndarray | None:
    if "id" not in entry:
        if (
            holds(adata, "obs", f"{key}_stamp")
            and (read_column(adata, f"{key}_stamp") >= 2**48).any()
        ):
            raise _foreign(key)
        return None
    if not holds(adata, "obs", f"{key}_stamp"):  # users tidy `obs`, and the fingerprint remains
        return None
    column = read_column(adata, f"{key}_stamp")
    if column.isna().any():
        raise _uncovered(key)
    return column.to_numpy(np.int64) if column.dtype.kind == "i" else None


def _uncovered(key: str) -> InputError:
    return InputError(
        f"The fit {key!r} doesn't cover all these observations and genes. Was other data joined to it? {CURE}"
    )


def _foreign(key: str) -> InputError:
    return InputError(
        f"The fit {key!r} doesn't belong to all these observations: some were joined from another fit. {CURE}"
    )


def _with_mapped(
    adata: AnnData,
    key: str,
    entry: Mapping[str, Any],
    marks: np.ndarray,
    w: np.ndarray,
    alpha: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Return Ŵ and α̂ of a pooled reference joined with observations that were mapped onto it."""
    owners, parts = (
        stamps.owners(marks),
        {int(name): part for name, part in entry.get("mapped", {}).items()},
    )
    references = {
        (int(part["reference"]), int(part["k"]))
        for part in parts.values()
        if {"reference", "k"} <= part.keys()
    }
    if len(references) != 1:
        raise _foreign(key)
    ((reference, k),) = references
    if (
        not {*np.unique(owners).tolist(), int(entry["id"])} <= {reference, *parts}
        or min(w.shape[1], len(alpha)) < k
    ):
        raise _foreign(key)
    ws, alphas = [w[:, :k]], [alpha[:k]]
    for owner in sorted({*np.unique(owners).tolist()} - {reference}):
        rows, name = np.flatnonzero(owners == owner), f"{key}_alpha_mapped_{owner}"
        if name not in adata.varm or not {"rows", "w"} <= parts[owner].keys():
            raise _foreign(key)
        known = pd.DataFrame(np.asarray(parts[owner]["w"]), np.asarray(parts[owner]["rows"]))
        known = known[~known.reset_index().duplicated().to_numpy()]
        known = known[~known.index.duplicated(keep=False)]
        ws.append(np.zeros((len(w), known.shape[1])))
        ws[-1][rows] = known.reindex(row_keys(marks[rows], w[rows, :k]))
        alphas.append(np.asarray(adata.varm[name], float).T)
    return np.hstack(ws), np.vstack(alphas)


def read_fit(adata: AnnData, key: str, argument: str = "adata") -> StoredFit:
    require_anndata(adata, argument)
    entry = read_entry(
        adata, key, "fit", NEEDED, "key", f"`ruv.pp.ruviii` or `ruv.tl.fit` on `{argument}`"
    )
    if lost := [
        f"`{slot}[{name!r}]`" for slot, name in factor_places(key) if not holds(adata, slot, name)
    ]:
        raise InputError(
            f"The fit {key!r} has lost {', '.join(lost)}, as joining objects can do.",
            Cure("Fit again."),
        )
    w, alpha = (
        np.asarray(adata.obsm[f"{key}_W"], float),
        np.asarray(adata.varm[f"{key}_alpha"], float).T,
    )
    controls, mean, status = (
        read_column(adata, f"{key}_{name}", "var") for name in ("control", "mean", "status")
    )
    marks = _read_stamps(adata, key, entry)
    mixed = marks is not None and (stamps.owners(marks) != int(entry["id"])).any()
    if marks is not None and (mixed or ("mapped" in entry and w.shape[1] != len(alpha))):
        w, alpha = _with_mapped(adata, key, entry, marks, w, alpha)
        # Smaller k has no meaning here, where each part has its own factors.
        entry = {**entry, "k": len(alpha), "control_triangle": np.empty((0, 0))}
    whole = (
        w.shape[1] == len(alpha) == int(entry["k"])
        and mean.notna().all()
        and controls.notna().all()
    )
    if not (whole and np.isfinite(w.sum()) and np.isfinite(alpha).all()):
        raise _uncovered(key)
    adjusted = mean.to_numpy(float)[alpha.any(0)]
    if (
        "genes" in entry
        and not np.isin(stamps.gene_hashes(adjusted), np.asarray(entry["genes"])).all()
    ):
        raise InputError(
            f"The fit {key!r} doesn't belong to all these genes: some were joined from "
            "another fit.",
            Cure("Fit again."),
        )
    return StoredFit(
        key,
        w,
        alpha,
        mean.to_numpy(float),
        controls.to_numpy(bool),
        np.asarray(status),
        entry,
        marks,
    )


def read_fit_and_matrix(adata: AnnData, key: str) -> tuple[StoredFit, Matrix]:
    """Return a fit and the matrix that it was made on, having checked that they still belong together."""
    fit = read_fit(adata, key)
    layer = fit.params.get("layer")
    where = "`X`" if layer is None else f"layer {layer!r}"
    if layer is not None and layer not in adata.layers:
        raise InputError(
            f"The fit {key!r} was made on {where}, which is gone.",
            Cure("Restore it, or fit again."),
        )
    matrix = read_matrix(adata, layer)
    changed, checked = fingerprint.count_changed(
        np.asarray(fit.entry["fingerprint"]), matrix, fit.w, fit.alpha, fit.mean
    )
    if not changed and fit.stamps is not None:
        changed, checked = stamps.count_changed(fit.stamps, matrix, fit.mean)
        changed *= changed > checked // 50  # a dropped gene's hash can be another's too
    if changed:
        raise InputError(
            Fact(
                f"The fit {key!r} no longer belongs to {where}: {changed:,} of {checked:,} checked values have changed. Was it scaled, "
                "renormalised or replaced?"
            ),
            Cure("Restore the values or fit again."),
            Cure("To transform X later, fit on a copy kept in a ", Argument("layer"), "."),
        )
    return fit, matrix


def read_states(adata: AnnData, fit: StoredFit) -> tuple[States, list[str]]:
    """Return the states of a pooled fit, and the names of their conditions."""
    stored, key = fit.entry["states"], fit.key
    if (
        f"{key}_states" not in adata.varm
        or not holds(adata, "var", f"{key}_matching")
        or len(stored) < 3
    ):
        raise InputError(
            f"The fit {key!r} has lost its states, as joining objects can do.", Cure("Fit again.")
        )
    centres, genes = (
        np.asarray(adata.varm[f"{key}_states"], float).T,
        read_column(adata, f"{key}_matching", "var"),
    )
    states = States(
        centres, np.asarray(stored["size"]), np.asarray(stored["condition"]), genes.to_numpy(bool)
    )
    return states, np.asarray(stored["condition_names"]).tolist()


def read_pca(adata: AnnData, fit: StoredFit) -> tuple[np.ndarray, dict[str, np.ndarray]] | None:
    """Return the loadings and summary of a fit's PCs, if it has them."""
    summary = {name: np.asarray(value) for name, value in fit.entry.get("pca", {}).items()}
    if f"PCs_{fit.key}" not in adata.varm or "centre" not in summary:
        return None
    return np.asarray(adata.varm[f"PCs_{fit.key}"], float), summary


def read_original(adata: AnnData, fit: StoredFit, matrix: Matrix) -> Matrix:
    """Return the values before any correction. They are the fit's own, unless drift was removed first."""
    layer = fit.params.get("layer")
    entry = adata.uns.get(layer)
    if "before" not in fit.params and not is_entry(entry, "drift"):
        return matrix
    before = fit.params["before"] if "before" in fit.params else plain_params(entry).get("layer")
    if before is not None and before not in adata.layers:
        raise InputError(
            f"The fit {fit.key!r} started from layer {before!r}, which is gone.",
            Cure("Restore it, or fit again."),
        )
    return matrix if before == layer else read_matrix(adata, before)
