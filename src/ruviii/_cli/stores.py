"""An h5ad file or a zarr store, with its matrices left on disk."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import anndata as ad
import h5py
import zarr

from .._messages import Argument, Cure, InputError, examples

# The parts of an AnnData that are copied from disk to disk, and those that are held in memory.
LARGE_PARTS = ("X", "layers", "raw", "obsp", "varp")
SMALL_PARTS = ("obs", "var", "obsm", "varm", "uns")
GROUPS_OF_ARRAYS = {"dict", "raw", "csr_matrix", "csc_matrix"}
COPY_ENTRIES = 2**23  # at a time, which is 64 MB of doubles


def is_store(path: Path) -> bool:
    if path.is_dir() or path.suffix.lower() in {".h5ad", ".zarr"}:
        return True
    return path.is_file() and h5py.is_hdf5(path)


def _matrix(element: Any, streamed: bool) -> Any:
    if not streamed:
        return ad.io.read_elem(element)
    is_dense = hasattr(element, "shape")
    return element if is_dense else ad.io.sparse_dataset(element)


@contextmanager
def _blaming(path: Path) -> Iterator[None]:
    try:
        yield
    except Exception as error:  # a damaged store can fail anywhere in h5py, zarr or anndata
        raise InputError(f"{path}: it is cut short, or is not AnnData ({error}).") from None


@contextmanager
def opened(path: Path, layer: str | None, streamed: bool) -> Iterator[tuple[ad.AnnData, Any]]:
    """Yield an object that holds the one matrix that is needed, and the open store."""
    if not path.exists():
        raise InputError(f"{path}: there is no such file.")
    with ExitStack() as stack:
        store: Any
        with _blaming(path):
            if path.is_dir():
                store = zarr.open_group(path, mode="r")
            else:
                store = stack.enter_context(h5py.File(path, "r"))
            parts = {name: ad.io.read_elem(store[name]) for name in SMALL_PARTS if name in store}
            adata = ad.AnnData(**parts)
            layers = list(store["layers"]) if "layers" in store else []
        has_matrix = "X" in store if layer is None else layer in layers
        if not has_matrix:
            wanted = "X" if layer is None else f"layer {layer!r}"
            raise InputError(
                f"{path}: it has no {wanted}. Its layers are {examples(layers, 12) or 'none'}.",
                Cure("Choose the values with ", Argument("layer"), "."),
            )
        with _blaming(path):
            if layer is None:
                adata.X = _matrix(store["X"], streamed)
            else:
                adata.layers[layer] = _matrix(store["layers"][layer], streamed)
        yield adata, store


def _is_array_of_numbers(element: Any) -> bool:
    if not hasattr(element, "dtype"):
        return False
    return element.dtype.kind in "fiub" and len(element.shape) > 0


def _copy(element: Any, group: h5py.Group, name: str) -> None:
    if _is_array_of_numbers(element):
        copy = group.create_dataset(name, element.shape, element.dtype)
        row_length = max(element.shape[1:], default=1)
        step = max(1, COPY_ENTRIES // max(row_length, 1))
        for start in range(0, element.shape[0], step):
            copy[start : start + step] = element[start : start + step]
        copy.attrs.update(element.attrs)
    elif element.attrs.get("encoding-type") in GROUPS_OF_ARRAYS:
        copy = group.require_group(name)
        for child in element:
            if child not in copy:
                _copy(element[child], copy, child)
        copy.attrs.update(element.attrs)
    else:
        ad.io.write_elem(group, name, ad.io.read_elem(element))


def write(adata: ad.AnnData, store: Any, path: Path) -> None:
    """Write the results, and copy the store's own matrices beside them, a piece at a time."""
    layers = {name: adata.layers[name] for name in adata.layers if str(name).startswith("ruviii")}
    parts = {name: getattr(adata, name) for name in SMALL_PARTS}
    ad.AnnData(**parts, layers=layers).write_h5ad(path)
    with h5py.File(path, "r+") as file:
        for name in LARGE_PARTS:
            if name not in store or store[name].attrs.get("encoding-type") == "null":
                continue
            if name in file and name != "layers":  # an empty one, which anndata wrote
                del file[name]
            _copy(store[name], file, name)
        if "ruviii" not in layers and "ruviii" in file["layers"]:  # it was an earlier fit's
            del file["layers"]["ruviii"]
