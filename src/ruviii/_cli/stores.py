"""An h5ad file or a zarr store, with its matrices left on disk."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import anndata as ad
import h5py
import zarr

from .._messages import Argument, Cure, InputError, examples
from .._tables.io.files import TEN_X_CURE
from .._tables.shapes.folder_files import is_zarr
from .counts import ADJUSTED, LOGS

# The parts of an AnnData that are copied from disk to disk, and those that are held in memory.
LARGE_PARTS = ("X", "layers", "raw", "obsp", "varp")
SMALL_PARTS = ("obs", "var", "obsm", "varm", "uns")
GROUPS_OF_ARRAYS = {"dict", "raw", "csr_matrix", "csc_matrix"}
QUICK_GZIP = {"compression": "gzip", "compression_opts": 1}
COPY_ENTRIES = 2**23  # at a time, which is 64 MB of doubles


def is_store(path: Path) -> bool:
    if path.suffix.lower() in {".h5ad", ".zarr"}:
        return True
    return is_zarr(path) if path.is_dir() else path.is_file() and h5py.is_hdf5(path)


def _refuse_other_formats(store: Any, path: Path) -> None:
    if "mod" in store:
        modalities = list(store["mod"])
        raise InputError(
            f"{path}: it is a MuData, with the modalities {examples(modalities, 12)}.",
            Cure("Save one as h5ad, with `mudata.read(path).mod[name].write_h5ad(...)`."),
        )
    if "obs" in store:
        return
    groups = [group for group in map(store.get, store) if hasattr(group, "keys")]
    if any("barcodes" in group and "indptr" in group for group in groups):
        raise InputError(f"{path}: it is a sparse matrix from 10x Genomics.", TEN_X_CURE)


def _matrix(element: Any, streamed: bool) -> Any:
    if not streamed:
        return ad.io.read_elem(element)
    is_dense = hasattr(element, "shape")
    return element if is_dense else ad.io.sparse_dataset(element)


@contextmanager
def blaming(path: Path) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except MemoryError:
        raise InputError(
            f"{path}: it is too large for the memory that is free.",
            Cure("Use a larger machine, or for cells `ruviii cells`, which streams the matrix."),
        ) from None
    except Exception as error:  # a damaged store can fail anywhere in h5py, zarr or anndata
        raise InputError(f"{path}: it is cut short, or is not AnnData ({error}).") from None


@contextmanager
def opened(
    path: Path, layer: str | None, counts: str | None, streamed: bool
) -> Iterator[tuple[ad.AnnData, Any]]:
    """Yield an object with the values, and the layer `counts` if it exists, and the open store."""
    if not path.exists():
        raise InputError(f"{path}: there is no such file.")
    with ExitStack() as stack:
        store: Any
        with blaming(path):
            if path.is_dir():
                store = zarr.open_group(path, mode="r")
            else:
                store = stack.enter_context(h5py.File(path, "r"))
            _refuse_other_formats(store, path)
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
        with blaming(path):
            if layer is None:
                adata.X = _matrix(store["X"], streamed)
            else:
                adata.layers[layer] = _matrix(store["layers"][layer], streamed)
            if counts in layers and counts != layer:
                adata.layers[counts] = _matrix(store["layers"][counts], streamed)
        yield adata, store


def _is_array_of_numbers(element: Any) -> bool:
    if not hasattr(element, "dtype"):
        return False
    return element.dtype.kind in "fiub" and len(element.shape) > 0


def _compression(element: Any) -> dict[str, Any]:
    """Return how h5py can compress as this array is. gzip stands in for the methods it lacks."""
    if not hasattr(element, "shape"):  # a sparse matrix
        return _compression(element["data"]) if "data" in element else {}
    if isinstance(element, h5py.Dataset):
        if element.compression in {"gzip", "lzf"}:
            method = element.compression
            return {"compression": method, "compression_opts": element.compression_opts}
        is_compressed = element.id.get_storage_size() < element.nbytes
    elif hasattr(element, "compressors"):
        is_compressed = bool(element.compressors)
    else:  # zarr 2
        is_compressed = element.compressor is not None
    return QUICK_GZIP if is_compressed else {}


def _copy(element: Any, group: h5py.Group, name: str) -> None:
    if isinstance(element, h5py.Dataset) and element.chunks:
        group.copy(element, name)  # as it is stored, without unpacking it
    elif _is_array_of_numbers(element):
        compression = _compression(element) if element.size else {}
        copy = group.create_dataset(name, element.shape, element.dtype, **compression)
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


def write(adata: ad.AnnData, store: Any, layer: str | None, path: Path, logs: Any = None) -> None:
    """Write the results, and copy the store's own matrices beside them, a piece at a time.

    `logs` is the HDF5 group of a layer that was made on disk.
    """
    layers = {name: adata.layers[name] for name in adata.layers if str(name).startswith("ruviii")}
    if logs is not None:
        del layers[LOGS]
    parts = {name: getattr(adata, name) for name in SMALL_PARTS}
    matrix = store["X"] if layer is None else store["layers"][layer]
    ad.AnnData(**parts, layers=layers).write_h5ad(path, **_compression(matrix))
    with h5py.File(path, "r+") as file:
        if logs is not None:
            _copy(logs, file["layers"], LOGS)
        for name in LARGE_PARTS:
            if name not in store or store[name].attrs.get("encoding-type") == "null":
                continue
            if name in file and name != "layers":  # an empty one, which anndata wrote
                del file[name]
            _copy(store[name], file, name)
        if "ruviii" not in layers and "ruviii" in file["layers"]:  # it was an earlier fit's
            del file["layers"]["ruviii"]
        has_stale_counts = "uns/ruviii/adjusted_counts" in store and ADJUSTED not in layers
        if has_stale_counts and ADJUSTED in file["layers"]:
            del file["layers"][ADJUSTED]
