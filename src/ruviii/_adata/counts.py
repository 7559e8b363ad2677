"""Find the raw counts behind a fit, or check the layer that the user names."""

from dataclasses import dataclass

import numpy as np
from anndata import AnnData

from .._blocks import Matrix, as_matrix, dense
from .._core import counts_in_logs, groups
from .._core.bulk.logs import undo_log_counts
from .._core.counts_in_logs import Logarithm
from .._messages import Argument, Cure, Fact, InputError, Phrase
from .arguments.plain import suggest
from .arguments.values import layer_names, read_column, read_matrix
from .stored.adjusted_counts import holds_adjusted_counts
from .stored.reading import StoredFit

# Whole rows are compared. Each may cost a chunk's read from disk, and a few settle the matter.
N_ROWS = 16
GIVE_RAW_COUNTS = Cure("Name the layer of raw counts in ", Argument("counts"), ".")


@dataclass(frozen=True)
class Counts:
    matrix: Matrix
    layer: str | None  # None is X
    logarithm: Logarithm | None = None  # to undo, where the matrix holds logs

    @property
    def where(self) -> str:
        return "`X`" if self.layer is None else f"layer {self.layer!r}"


def sampled_rows(matrix: Matrix) -> np.ndarray:
    return groups.evenly_spaced(matrix.shape[0], N_ROWS)


def some_rows(matrix: Matrix) -> np.ndarray:
    """Return a few rows from all over the matrix, dense."""
    return np.asarray(dense(matrix.rows(sampled_rows(matrix))), float)


def is_bulk_recipe(fit: StoredFit) -> bool:
    return fit.params.get("layer") == f"{fit.key}_log2" and not fit.is_mass_spec


def _belong(counts: np.ndarray, values: np.ndarray, may_be_scaled: bool) -> bool:
    if counts_in_logs.rise_together(counts, values):
        return True
    # Plain logs show their counts exactly, so no looser match will do for them.
    is_plain = counts_in_logs.find_logarithm(values, None) is not None
    return may_be_scaled and not is_plain and counts_in_logs.vary_together(counts, values)


def _fault(
    counts: np.ndarray, values: np.ndarray, normalised_is_fine: bool, may_be_scaled: bool = False
) -> str | None:
    """Say why some rows are not the raw counts behind the same rows of a fit's values."""
    if (counts < 0).any():
        return "holds negative values, so it is not raw counts"
    if not _belong(counts, values, may_be_scaled):
        return "doesn't hold the counts behind the fit: they don't rise with its values"
    if counts_in_logs.are_whole(counts) or normalised_is_fine:
        return None
    if np.allclose(counts, values, rtol=1e-4, equal_nan=True):
        return "holds the fit's logs, not raw counts"
    if counts_in_logs.have_equal_totals(counts) or counts_in_logs.are_scaled_counts(counts):
        return "holds normalised values, not raw counts"
    if counts_in_logs.find_logarithm(counts, None) is not None:
        return "holds logs, not raw counts"
    return None  # estimates, as salmon's are


def _is_what_was_logged(counts: np.ndarray, logs: np.ndarray) -> bool:
    """Tell whether these logs are log2(1 + counts × a factor for each row)."""
    unlogged = np.exp2(logs) - 1
    factors = np.nansum(unlogged, axis=1) / np.maximum(np.nansum(counts, axis=1), 1e-300)
    return np.allclose(counts * factors[:, None], unlogged, 1e-3, 1e-6, equal_nan=True)


def _named(
    adata: AnnData, fit: StoredFit, matrix: Matrix, layer: object, may_be_scaled: bool
) -> Counts:
    subject = Phrase(Argument("counts"), f": layer {layer!r} ")
    if not isinstance(layer, str):
        raise InputError(
            Fact(Argument("counts"), f" is a {type(layer).__name__}, not a name."),
            Cure("Put the counts in `adata.layers`, and give that layer's name."),
        )
    if layer not in layer_names(adata):
        raise InputError(Fact(subject, f"doesn't exist. {suggest(layer, layer_names(adata))}"))
    if holds_adjusted_counts(adata, layer):
        raise InputError(
            Fact(subject, "holds adjusted counts. Their noise is no longer the study's."),
            GIVE_RAW_COUNTS,
        )
    if np.dtype(getattr(adata.layers[layer], "dtype", float)).kind not in "fiu":
        raise InputError(Fact(subject, "doesn't hold numbers."), GIVE_RAW_COUNTS)
    counts = read_matrix(adata, layer)
    was_read = fit.params.get("counts_layer") == layer
    may_be_scaled = may_be_scaled and not is_bulk_recipe(fit)
    fault = _fault(some_rows(counts), some_rows(matrix), was_read, may_be_scaled)
    if fault:
        raise InputError(Fact(subject, f"{fault}."), GIVE_RAW_COUNTS)
    return Counts(counts, layer)


def _readable(adata: AnnData, layer: str | None) -> Matrix | None:
    try:
        return read_matrix(adata, layer)
    except InputError:
        return None


def _of_bulk_recipe(adata: AnnData, fit: StoredFit, matrix: Matrix) -> Counts | None:
    """Return the matrix that the recipe read, if it is still as it was."""
    logs = some_rows(matrix)
    # Releases up to 0.2 didn't record the layer, and users move their counts before they normalise.
    for layer in dict.fromkeys([fit.params.get("counts_layer"), "counts", None]):
        if (counts := _readable(adata, layer)) is None:
            continue
        rows = some_rows(counts)
        if _is_what_was_logged(rows, logs) and not _fault(rows, logs, normalised_is_fine=False):
            return Counts(counts, layer)
    return None


def find_counts(
    adata: AnnData, fit: StoredFit, matrix: Matrix, layer: str | None, may_be_scaled: bool = False
) -> Counts | None:
    """Return the counts that `layer` names, or by default those that agree with the fit's values.

    `matrix` holds those values. A named layer that is not their raw counts is an error. With
    `may_be_scaled`, the values need only follow the counts, as scaled ones and residuals do.
    """
    if layer is not None:
        return _named(adata, fit, matrix, layer, may_be_scaled)
    if is_bulk_recipe(fit):
        return _of_bulk_recipe(adata, fit, matrix)
    values = some_rows(matrix)
    counts = _readable(adata, "counts")
    if counts is not None and not _fault(some_rows(counts), values, False, may_be_scaled):
        return Counts(counts, "counts")
    return None


def counts_from_logs(adata: AnnData, fit: StoredFit, matrix: Matrix) -> Counts | None:
    """Return the fit's own values and how to undo their logarithm, if they came from counts."""
    layer = fit.params.get("layer")
    values = some_rows(matrix)
    size_column = f"{fit.key}_log2_library_size"
    if is_bulk_recipe(fit) and size_column in adata.obs.columns:
        totals = np.exp2(read_column(adata, size_column).to_numpy(float))
        return Counts(as_matrix(undo_log_counts(matrix, totals)), layer)
    if is_bulk_recipe(fit):
        return Counts(matrix, layer, Logarithm(2.0, whole=False))
    if counts_in_logs.are_whole(values) and not (values < 0).any():
        return Counts(matrix, layer)  # they were never logged
    noted = adata.uns.get("log1p")
    noted_base = float(noted.get("base") or np.e) if hasattr(noted, "get") else None
    if layer is None and "std" in adata.var.columns:
        noted_base = None  # `sc.pp.scale` has changed the values since
    logarithm = counts_in_logs.find_logarithm(values, noted_base)
    return None if logarithm is None else Counts(matrix, layer, logarithm)
