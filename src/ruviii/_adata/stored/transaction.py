"""Write results to an AnnData all at once, or not at all."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from copy import deepcopy
from typing import Any

from anndata import AnnData

from ..._blocks.sources import kind_of
from ..._messages import Cure, InputError
from ..arguments.values import in_memory, require_anndata
from .entries import in_memory_entry, is_lazy


def target(adata: AnnData, copy: bool) -> AnnData:
    """Return the object that results will go into, checking first that it can take them."""
    require_anndata(adata)
    if copy:
        return adata.to_memory(copy=True) if adata.isbacked else _copy(adata)
    if adata.is_view and adata.isbacked:
        raise InputError(
            "`adata` is a view of a backed file, which cannot hold results.",
            Cure("Use `.to_memory()`."),
        )
    return adata


def _copy(adata: AnnData) -> AnnData:
    """Copy an object. Matrices on disk are shared, since anndata cannot copy them and we never write to them."""
    matrices = {None: adata.X, **_entries(adata.layers)}
    stored = {
        name
        for name, data in matrices.items()
        if data is not None and kind_of(data).endswith("on disk")
    }
    if not stored:
        return adata.copy()
    matrices = {
        name: data if name in stored or data is None else data.copy()
        for name, data in matrices.items()
    }
    slots = {
        slot: deepcopy(_entries(getattr(adata, slot)))
        for slot in ("obsm", "varm", "obsp", "varp", "uns")
    }
    return AnnData(
        matrices.pop(None),
        adata.obs.copy(),
        adata.var.copy(),
        layers=matrices,
        raw=adata.raw,
        **slots,
    )


def _entries(mapping: Any) -> dict[Any, Any]:
    return {key: mapping[key] for key in mapping if key is not None}


@contextmanager
def transaction(adata: AnnData) -> Iterator[None]:
    """Undo the block's writes if it ends in an error or an interrupt.

    The block must replace columns and entries, never change them in place.
    """
    if adata.is_view:
        # Any assignment makes a view its own object, so that its parent stays untouched.
        adata.obs = in_memory(adata.obs).copy()
    tables = {axis: getattr(adata, axis) for axis in ("obs", "var")}
    mappings = {slot: _entries(getattr(adata, slot)) for slot in ("obsm", "varm", "layers", "uns")}
    try:
        for axis, table in tables.items():
            setattr(adata, axis, in_memory(table).copy(deep=False))
        for key, entry in mappings["uns"].items():
            if isinstance(entry, Mapping) and "format_version" in entry and is_lazy(entry):
                adata.uns[key] = in_memory_entry(entry)
        yield
    except BaseException:
        for axis, table in tables.items():
            setattr(adata, axis, table)
        for slot, before in mappings.items():
            mapping = getattr(adata, slot)
            now = _entries(mapping)
            for key in now.keys() - before.keys():
                del mapping[key]
            for key, value in before.items():
                if now.get(key) is not value:
                    mapping[key] = value
        raise
