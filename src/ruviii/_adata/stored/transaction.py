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
    """Copy an object, but share its matrices on disk, which anndata cannot copy."""
    matrices = {None: adata.X, **_contents(adata.layers)}
    if not any(_is_on_disk(data) for data in matrices.values()):
        return adata.copy()
    for name, data in matrices.items():
        if data is not None and not _is_on_disk(data):
            matrices[name] = data.copy()
    x = matrices.pop(None)
    slots = {}
    for slot in ("obsm", "varm", "obsp", "varp", "uns"):
        slots[slot] = deepcopy(_contents(getattr(adata, slot)))
    return AnnData(x, adata.obs.copy(), adata.var.copy(), layers=matrices, raw=adata.raw, **slots)


def _is_on_disk(data: Any) -> bool:
    return data is not None and kind_of(data).endswith("on disk")


def _contents(mapping: Any) -> dict[Any, Any]:
    return {key: mapping[key] for key in mapping if key is not None}  # None is X, from anndata 0.13


def _restore(mapping: Any, before: dict[Any, Any]) -> None:
    current = _contents(mapping)
    for key in current.keys() - before.keys():
        del mapping[key]
    for key, value in before.items():
        if current.get(key) is not value:
            mapping[key] = value


@contextmanager
def transaction(adata: AnnData) -> Iterator[None]:
    """Undo the block's writes if it ends in an error or an interrupt.

    The block must replace columns and entries, never change them in place.
    """
    if adata.is_view:
        # Any assignment makes a view its own object, so that its parent stays untouched.
        adata.obs = in_memory(adata.obs).copy()
    tables = {axis: getattr(adata, axis) for axis in ("obs", "var")}
    mappings = {slot: _contents(getattr(adata, slot)) for slot in ("obsm", "varm", "layers", "uns")}
    try:
        for axis, table in tables.items():
            setattr(adata, axis, in_memory(table).copy(deep=False))
        # anndata cannot write our entries again in the form that `read_lazy` gives them.
        for key, entry in mappings["uns"].items():
            if isinstance(entry, Mapping) and "format_version" in entry and is_lazy(entry):
                adata.uns[key] = in_memory_entry(entry)
        yield
    except BaseException:
        for axis, table in tables.items():
            setattr(adata, axis, table)
        for slot, before in mappings.items():
            _restore(getattr(adata, slot), before)
        raise
