"""Blank runs keep their rows, but are no evidence on a fit."""

from anndata import AnnData

from .._adata.arguments.genes import read_flags
from .._adata.roles import read_roles
from .._adata.stored import reading
from .._messages import Cure, InputError


def without_blanks(adata: AnnData, key: str) -> AnnData:
    """Return a view without the runs that the fit took as blanks, or `adata` if it has none."""
    column = read_roles(adata, reading.read_fit(adata, key)).blank
    if column is None:
        return adata
    is_blank = read_flags(adata, column, "blank", may_be_empty=True)
    if not is_blank.any():
        return adata
    if is_blank.all():
        raise InputError(
            f"Column {column!r} marks all these runs as blanks, so there is nothing to measure.",
            Cure("Give data that holds samples."),
        )
    if adata.isbacked:  # anndata cannot take a view of a view of a file
        adata = adata.to_memory()
    return adata[~is_blank]
