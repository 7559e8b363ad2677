"""What a test starts from: the values, what they are, and what any fit was told about them."""

from dataclasses import dataclass

import numpy as np
from anndata import AnnData

from ..._blocks import Matrix
from ..._messages import Argument, Cure, InputError, examples
from ..arguments.values import read_column, read_matrix, require_anndata
from ..roles import Roles, has_listed_controls, read_roles
from ..stored import inputs, reading
from ..stored.adjusted_counts import holds_adjusted_counts
from ..stored.entries import is_entry
from ..stored.inputs import Input
from ..stored.reading import StoredFit


class UnlessAbsent(str):
    """The default key, which unlike one that the user gives need not name a fit."""


@dataclass(frozen=True)
class Source:
    fit: StoredFit | None
    roles: Roles
    described: Input
    matrix: Matrix
    layer: str | None  # of the matrix; None is X
    # Why the matrix is no longer the fit's. Its counts can still be tested, but not its values.
    changed: InputError | None = None

    @property
    def is_bulk(self) -> bool:
        return self.described.recipe == inputs.BULK

    def library_sizes(self, adata: AnnData) -> np.ndarray | None:
        """Return the totals that the bulk recipe noted."""
        if self.fit is None or not self.is_bulk:
            return None
        name = f"{self.fit.key}_log2_library_size"
        if name not in adata.obs.columns:
            return None
        return np.exp2(read_column(adata, name).to_numpy(float))

    def listed_controls(self, adata: AnnData) -> np.ndarray | None:
        """Return the fit's controls, if the user named them and we didn't choose them."""
        if self.fit is None or not has_listed_controls(adata, self.fit):
            return None
        return self.fit.controls


def _has_a_trace_of_a_fit(adata: AnnData, key: str) -> bool:
    has_entry = key in adata.uns or any(is_entry(entry, "fit") for entry in adata.uns.values())
    return has_entry or f"{key}_W" in adata.obsm


def _refuse_adjusted_counts(adata: AnnData, key: str, *layers: str | None) -> None:
    """Refuse a fit whose own input was the adjusted counts of an earlier one."""
    for layer in layers:
        if layer is not None and holds_adjusted_counts(adata, layer):
            raise InputError(
                f"The fit {key!r} was made on {examples([layer])}, which holds adjusted counts. "
                "P-values come from the raw ones.",
                Cure("Name the fit of the raw counts in ", Argument("key"), "."),
            )


def read_source(adata: AnnData, key: str) -> Source:
    require_anndata(adata, "adata")
    if isinstance(key, UnlessAbsent) and not _has_a_trace_of_a_fit(adata, key):
        matrix = read_matrix(adata, None)
        described = inputs.classified(adata, None, inputs.some_rows(matrix))
        return Source(None, Roles(), described, matrix, None)

    key = str(key) if isinstance(key, UnlessAbsent) else key
    fit = reading.read_fit(adata, key)
    layer = fit.params.get("layer")
    changed = None
    try:
        matrix = reading.read_matrix_of(adata, fit)
    except InputError as error:
        if layer is not None and layer not in adata.layers:
            raise
        matrix = read_matrix(adata, layer)
        changed = error
    described = inputs.read_input(adata, key, matrix)
    _refuse_adjusted_counts(adata, key, layer, fit.params.get("counts_layer"))
    return Source(fit, read_roles(adata, fit), described, matrix, layer, changed)
