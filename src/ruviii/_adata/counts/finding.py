"""Find the raw counts behind a fit, or check the layer that the user names."""

from dataclasses import dataclass

import numpy as np
from anndata import AnnData

from ..._blocks import Matrix, as_matrix
from ..._core.bulk.logs import undo_log_counts
from ..._core.counts import units
from ..._core.inputs import classify, counts_in_logs
from ..._core.inputs.counts_in_logs import Logarithm
from ..._messages import Argument, Cure, Fact, InputError, Phrase
from ..arguments.plain import suggest
from ..arguments.values import layer_names, read_matrix
from ..stored.adjusted_counts import holds_adjusted_counts
from ..stored.inputs import BULK, Input, some_rows

GIVE_RAW_COUNTS = Cure("Name the layer of raw counts in ", Argument("counts"), ".")


@dataclass(frozen=True)
class Counts:
    matrix: Matrix
    layer: str | None  # None is X
    logarithm: Logarithm | None = None  # to undo, where the matrix holds logs
    are_recovered: bool = False  # from the logs in that layer

    @property
    def where(self) -> str:
        return "`X`" if self.layer is None else f"layer {self.layer!r}"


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


def _named(
    adata: AnnData, described: Input, matrix: Matrix, layer: object, may_be_scaled: bool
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
    is_bulk = described.recipe == BULK
    was_read = is_bulk and described.counts_layer == layer
    may_be_scaled = may_be_scaled and not is_bulk
    fault = _fault(some_rows(counts), some_rows(matrix), was_read, may_be_scaled)
    if fault:
        raise InputError(Fact(subject, f"{fault}."), GIVE_RAW_COUNTS)
    return Counts(counts, layer)


def _readable(adata: AnnData, layer: str | None) -> Matrix | None:
    try:
        return read_matrix(adata, layer)
    except InputError:
        return None


def find_counts(
    adata: AnnData, described: Input, matrix: Matrix, layer: str | None, may_be_scaled: bool = False
) -> Counts | None:
    """Return the counts that `layer` names, or by default those that agree with the fit's values.

    `matrix` holds those values. A named layer that is not their raw counts is an error. With
    `may_be_scaled`, the values need only follow the counts, as scaled ones and residuals do.
    """
    if layer is not None:
        return _named(adata, described, matrix, layer, may_be_scaled)
    values = some_rows(matrix)
    recorded = described.counts_layer
    # Users move their counts before they normalise, and may add them after the fit.
    for candidate in dict.fromkeys([recorded, "counts", None, *layer_names(adata)]):
        if candidate is not None and holds_adjusted_counts(adata, candidate):
            continue
        if (counts := _readable(adata, candidate)) is None:
            continue
        rows = some_rows(counts)
        # Only the usual name is enough to vouch for counts whose logs the values are not exactly.
        is_vouched_for = candidate == "counts" and described.recipe != BULK
        is_source = is_vouched_for or units.find_base(rows, values) is not None
        if is_source and not _fault(rows, values, False, may_be_scaled):
            return Counts(counts, candidate)
    return None


def counts_from_logs(
    described: Input, matrix: Matrix, layer: str | None, totals: np.ndarray | None
) -> Counts | None:
    """Return some values and how to undo their logarithm, if they came from counts.

    `totals` are the library sizes that the bulk recipe noted.
    """
    if described.recipe == BULK and totals is not None:
        return Counts(as_matrix(undo_log_counts(matrix, totals)), layer, are_recovered=True)
    if described.recipe == BULK:
        return Counts(matrix, layer, Logarithm(2.0, whole=False), are_recovered=True)
    if described.scale == classify.COUNTS:
        return Counts(matrix, layer)  # they were never logged
    logarithm = counts_in_logs.find_logarithm(some_rows(matrix), described.log_base)
    return None if logarithm is None else Counts(matrix, layer, logarithm, are_recovered=True)
