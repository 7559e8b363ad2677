"""Read a stored fit, having checked that it is whole and belongs to this data."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from ..._blocks import Matrix
from ..._core.ruv3.estimator import States
from ..._messages import Argument, Cure, InputError
from ..arguments.values import in_memory, read_column, read_matrix, require_anndata
from . import fingerprint, inputs, mapped, stamps
from .entries import holds, is_entry, plain_params, quote_places, read_entry
from .fits import factor_places

# What every release has written, so an entry that lacks one is not whole.
FIT_FIELDS = ("k", "k_profile", "n_controls", "control_triangle", "complete", "fingerprint")
STATE_FIELDS = {"size", "condition", "condition_names"}
# A dropped gene's hash can be another's too, so one stamp in this many may seem to have changed.
STAMPS_PER_FALSE_ALARM = 50
AFTER_A_JOIN = Cure(
    "Fit again on the whole, or adjust the new data with `ruv.pp.apply` before joining it."
)


@dataclass(frozen=True)
class StoredFit:
    """A fit, for the observations and genes that the object has now."""

    key: str
    recipe: str
    w: np.ndarray  # observations × k
    alpha: np.ndarray  # k × genes
    mean: np.ndarray  # of each gene, as are the next two
    controls: np.ndarray
    status: np.ndarray
    entry: Mapping[str, Any]
    stamps: np.ndarray | None  # the first release wrote none
    switched: np.ndarray  # of each gene: some batches have it switched off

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
        """The triangular factor of the controls' α̂, which gives Ŵ at a smaller k."""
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

    @property
    def is_reference(self) -> bool:
        """Whether it came from `get.reference`, and so has no observations."""
        return "reference" in self.entry

    @property
    def is_mass_spec(self) -> bool:
        return self.recipe == inputs.MASS_SPEC

    @property
    def is_bulk(self) -> bool:
        return self.recipe == inputs.BULK

    @property
    def n_named(self) -> int:
        """How many of the leading factors come from named variables, and not through controls."""
        return int(self.entry.get("plan", {}).get("n_named", 0))

    @property
    def origin(self) -> mapped.Origin:
        """The fit that new data is mapped onto: this one, less the factors of earlier mappings."""
        return mapped.origin_of(self.entry)

    def comparable(self, genes: np.ndarray) -> np.ndarray:
        """Leave out of a mask the genes that set a batch apart, since it lacks them."""
        measured = genes & (self.status != "partial") & ~self.switched
        return measured if self.pooled and measured.any() else genes


def _uncovered_error(key: str) -> InputError:
    return InputError(
        f"The fit {key!r} doesn't cover all these observations and genes. "
        "Was other data joined to it?",
        AFTER_A_JOIN,
    )


def _foreign_rows_error(key: str) -> InputError:
    return InputError(
        f"The fit {key!r} doesn't belong to all these observations: "
        "some were joined from another fit.",
        AFTER_A_JOIN,
    )


def _read_stamps(adata: AnnData, key: str, entry: Mapping[str, Any]) -> np.ndarray | None:
    if not holds(adata, "obs", f"{key}_stamp"):  # users tidy `obs`, and the fingerprint remains
        return None
    column = read_column(adata, f"{key}_stamp")
    if "id" not in entry:
        # The first release wrote no stamps, so any that are here came with another fit.
        if (column >= stamps.SMALLEST_STAMP).any():
            raise _foreign_rows_error(key)
        return None
    if column.isna().any():
        raise _uncovered_error(key)
    if column.dtype.kind != "i":  # as floats, they have lost their last bits
        return None
    return column.to_numpy(np.int64)


def _refuse_lost_places(adata: AnnData, key: str, has_rows: bool) -> None:
    places = [place for place in factor_places(key) if has_rows or place[0] != "obsm"]
    lost = [place for place in places if not holds(adata, *place)]
    if lost:
        raise InputError(
            f"The fit {key!r} has lost {quote_places(lost)}, as joining objects can do.",
            Cure("Fit again."),
        )


def _was_joined(
    entry: Mapping[str, Any], row_stamps: np.ndarray, w: np.ndarray, alpha: np.ndarray
) -> bool:
    """Tell whether the object was ever joined with observations of another fit or mapping."""
    if (stamps.owners(row_stamps) != int(entry["id"])).any():
        return True
    # The others may have been dropped since, but the join has changed the width of Ŵ.
    return "mapped" in entry and w.shape[1] != len(alpha)


def _refuse_foreign_genes(fit: StoredFit) -> None:
    if "genes" not in fit.entry:  # the first release wrote none
        return
    is_adjusted = fit.alpha.any(axis=0)
    hashes = stamps.gene_hashes(fit.mean[is_adjusted])
    if not np.isin(hashes, np.asarray(fit.entry["genes"])).all():
        raise InputError(
            f"The fit {fit.key!r} doesn't belong to all these genes: "
            "some were joined from another fit.",
            Cure("Fit again."),
        )


def read_fit(adata: AnnData, key: str, argument: str = "adata") -> StoredFit:
    """Return a fit, without a look at the matrix. `argument` names the object in messages."""
    require_anndata(adata, argument)
    maker = f"`ruv.pp.ruviii` or `ruv.tl.fit` on `{argument}`"
    entry = read_entry(adata, key, "fit", FIT_FIELDS, argument="key", maker=maker)
    if "reference" in entry and argument != "reference":
        raise InputError(
            f"`{argument}` is a reference from `ruv.get.reference`, and holds no values.",
            Cure("Give it as the ", Argument("reference"), " of `ruv.pp.apply`."),
        )
    _refuse_lost_places(adata, key, has_rows="reference" not in entry)
    w = np.asarray(adata.obsm.get(f"{key}_W", np.empty((0, int(entry["k"])))), float)
    alpha = np.asarray(adata.varm[f"{key}_alpha"], float).T
    controls = read_column(adata, f"{key}_control", "var")
    mean = read_column(adata, f"{key}_mean", "var")
    status = read_column(adata, f"{key}_status", "var").astype(object)

    row_stamps = _read_stamps(adata, key, entry)
    if row_stamps is not None and _was_joined(entry, row_stamps, w, alpha):
        factors = mapped.joined_factors(adata, key, entry, row_stamps, w, alpha)
        if factors is None:
            raise _foreign_rows_error(key)
        w, alpha = factors
        status = status.mask(mapped.gaps_of(entry, row_stamps, mean), "partial")
        # Smaller k has no meaning here, where each part has its own factors.
        entry = {**entry, "k": len(alpha), "control_triangle": np.empty((0, 0))}

    # An outer join fills with NaN whatever one side lacked.
    shapes_agree = w.shape[1] == len(alpha) == int(entry["k"])
    covers_rows = np.isfinite(w.sum())
    covers_genes = mean.notna().all() and controls.notna().all() and np.isfinite(alpha).all()
    if not (shapes_agree and covers_rows and covers_genes):
        raise _uncovered_error(key)

    switched = np.zeros(adata.n_vars, bool)
    if holds(adata, "var", f"{key}_switched"):
        switched = read_column(adata, f"{key}_switched", "var").isin([True]).to_numpy()
    fit = StoredFit(
        key=key,
        recipe=inputs.recipe_of(adata, key, entry),
        w=w,
        alpha=alpha,
        mean=mean.to_numpy(float),
        controls=controls.to_numpy(bool),
        status=np.asarray(status),
        entry=entry,
        stamps=row_stamps,
        switched=switched,
    )
    _refuse_foreign_genes(fit)
    return fit


def _count_changed(fit: StoredFit, matrix: Matrix) -> tuple[int, int]:
    """Return how many values have changed since the fit, and how many were checked."""
    stored = np.asarray(fit.entry["fingerprint"])
    changed, checked = fingerprint.count_changed(stored, matrix, fit.w, fit.alpha, fit.mean)
    if changed or fit.stamps is None:
        return changed, checked
    # A small subset may hold no row of the fingerprint, but every row has a stamp.
    changed, checked = stamps.count_changed(fit.stamps, matrix, fit.mean)
    if changed <= checked // STAMPS_PER_FALSE_ALARM:
        return 0, checked
    return changed, checked


def read_fit_and_matrix(adata: AnnData, key: str) -> tuple[StoredFit, Matrix]:
    """Return a fit and the matrix that it was made on, if they still belong together."""
    fit = read_fit(adata, key)
    return fit, read_matrix_of(adata, fit)


def read_matrix_of(adata: AnnData, fit: StoredFit) -> Matrix:
    key = fit.key
    layer = fit.params.get("layer")
    where = "`X`" if layer is None else f"layer {layer!r}"
    if layer is not None and layer not in adata.layers:
        raise InputError(
            f"The fit {key!r} was made on {where}, which is gone.",
            Cure("Restore it, or fit again."),
        )
    matrix = read_matrix(adata, layer)
    changed, checked = _count_changed(fit, matrix)
    if changed:
        raise InputError(
            f"The fit {key!r} no longer belongs to {where}: "
            f"{changed:,} of {checked:,} checked values have changed. "
            "Was it scaled, renormalised or replaced?",
            Cure("Restore the values or fit again."),
            Cure("To transform X later, fit on a copy kept in a ", Argument("layer"), "."),
        )
    return matrix


def read_states(adata: AnnData, fit: StoredFit) -> tuple[States, list[str]]:
    """Return the states of a pooled fit, and the names of their conditions."""
    key = fit.key
    stored = fit.entry["states"]
    has_places = f"{key}_states" in adata.varm and holds(adata, "var", f"{key}_matching")
    if not (has_places and stored.keys() >= STATE_FIELDS):
        raise InputError(
            f"The fit {key!r} has lost its states, as joining objects can do.", Cure("Fit again.")
        )
    states = States(
        centres=np.asarray(adata.varm[f"{key}_states"], float).T,
        sizes=np.asarray(stored["size"]),
        condition=np.asarray(stored["condition"]),
        genes=read_column(adata, f"{key}_matching", "var").to_numpy(bool),
    )
    return states, np.asarray(stored["condition_names"]).tolist()


def read_matched(adata: AnnData, fit: StoredFit) -> np.ndarray | None:
    """Return which observations were matched, if the fit says so for all of them."""
    name = f"{fit.key}_matched"
    if "marks_matched" not in fit.entry or not holds(adata, "obs", name):
        return None
    column = read_column(adata, name)
    return None if column.isna().any() else column.to_numpy(bool)


def read_pca(adata: AnnData, fit: StoredFit) -> tuple[np.ndarray, dict[str, np.ndarray]] | None:
    """Return the loadings and summary of a fit's PCs, if it has them."""
    summary = {name: np.asarray(value) for name, value in fit.entry.get("pca", {}).items()}
    if f"PCs_{fit.key}" not in adata.varm or "centre" not in summary:
        return None
    return np.asarray(adata.varm[f"PCs_{fit.key}"], float), summary


def read_original(adata: AnnData, fit: StoredFit, matrix: Matrix) -> Matrix:
    """Return the values before any correction: the fit's own, unless drift was removed first."""
    layer = fit.params.get("layer")
    layer_entry = adata.uns.get(layer)
    if fit.is_mass_spec:
        before = fit.params["before"]
    elif is_entry(layer_entry, "drift"):
        before = plain_params(layer_entry).get("layer")
    else:
        return matrix
    if before is not None and before not in adata.layers:
        raise InputError(
            f"The fit {fit.key!r} started from layer {before!r}, which is gone.",
            Cure("Restore it, or fit again."),
        )
    return matrix if before == layer else read_matrix(adata, before)
