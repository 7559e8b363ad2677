"""Write results to an AnnData all at once, or not at all."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from anndata import AnnData, ImplicitModificationWarning

from ..._report import InputError
from ..arguments.values import in_memory, require_anndata


def target(adata: AnnData, copy: bool) -> AnnData:
    """Return the object that results will go into, checking first that it can take them."""
    require_anndata(adata)
    if copy:
        return adata.to_memory(copy=True) if adata.isbacked else adata.copy()
    if adata.is_view and adata.isbacked:
        raise InputError("`adata` is a view of a backed file, which cannot hold results. Use `.to_memory()`.")
    return adata


def _entries(mapping: Any) -> dict[str, object]:
    return {key: mapping[key] for key in mapping if key is not None}


def _set_table(adata: AnnData, axis: str, table: Any) -> None:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ImplicitModificationWarning)
        warnings.filterwarnings("ignore", ".*names are not unique")  # the user has been told already
        setattr(adata, axis, table)


@contextmanager
def transaction(adata: AnnData) -> Iterator[None]:
    """Undo the block's writes if it ends in an error or an interrupt.

    The block must replace columns and entries, never change them in place.
    """
    if adata.is_view:
        # Any assignment makes a view its own object, so that its parent stays untouched.
        _set_table(adata, "obs", in_memory(adata.obs).copy())
    tables = {axis: getattr(adata, axis) for axis in ("obs", "var")}
    mappings = {slot: _entries(getattr(adata, slot)) for slot in ("obsm", "varm", "layers", "uns")}
    try:
        for axis, table in tables.items():
            _set_table(adata, axis, in_memory(table).copy(deep=False))
        yield
    except BaseException:
        for axis, table in tables.items():
            _set_table(adata, axis, table)
        for slot, before in mappings.items():
            mapping = getattr(adata, slot)
            now = _entries(mapping)
            for key in now.keys() - before.keys():
                del mapping[key]
            for key, value in before.items():
                if now.get(key) is not value:
                    mapping[key] = value
        raise
