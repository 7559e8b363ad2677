"""What a fit knew of its study, for the report and the command, which may not import `_adata`."""

from dataclasses import dataclass

import numpy as np
from anndata import AnnData

from .._adata.arguments.labels import read_each
from .._adata.roles import Roles, read_qcs, read_roles
from .._adata.stored import inputs, reading


@dataclass(frozen=True)
class Setting:
    fit: reading.StoredFit
    roles: Roles
    are_cells: bool
    is_qc: np.ndarray

    @classmethod
    def of(cls, adata: AnnData, key: str) -> "Setting":
        fit, matrix = reading.read_fit_and_matrix(adata, key)
        roles = read_roles(adata, fit)
        are_cells = inputs.read_input(adata, key, matrix).are_cells
        return cls(fit, roles, are_cells, read_qcs(adata, roles))


def require_groups(adata: AnnData, columns: list[str], argument: str) -> None:
    """Refuse now the columns that could not be assessed as biology later."""
    read_each(adata, columns, argument)
