"""An h5ad file or a zarr store, with its matrices left on disk."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import anndata as ad
import h5py
import zarr

from .._messages import InputError

LARGE = ("X", "layers", "raw", "obsp", "varp")
SMALL = ("obs", "var", "obsm", "varm", "uns")
COPY_ENTRIES = 2**23


def is_store(path: Path) -> bool:
    return (
        path.is_dir()
        or path.suffix.lower() in {".h5ad", ".zarr"}
        or (path.is_file() and h5py.is_hdf5(path))
    )


def _matrix(element: Any, streamed: bool) -> Any:
    if not streamed:
        return ad.io.read_elem(element)
    return element if hasattr(element, "shape") else ad.io.sparse_dataset(element)


@contextmanager
def opened(path: Path, layer: str | None, streamed: bool) -> Iterator[tuple[ad.AnnData, Any]]:
    """Yield an object that holds the one matrix that is needed, and the store's root."""
    if not path.exists():
        raise InputError(f"{path}: there is no such file.")
    with ExitStack() as stack:
        try:
            root: Any = (
                zarr.open_group(path, mode="r")
                if path.is_dir()
                else stack.enter_context(h5py.File(path, "r"))
            )
            adata = ad.AnnData(
                **{name: ad.io.read_elem(root[name]) for name in SMALL if name in root}
            )
            layers = list(root["layers"]) if "layers" in root else []
            if layer is None and "X" in root:
                adata.X = _matrix(root["X"], streamed)
            elif layer in layers:
                adata.layers[layer] = _matrix(root["layers"][layer], streamed)
        except Exception as error:  # a damaged store can fail anywhere in h5py, zarr or anndata
            raise InputError(f"{path}: it is cut short, or is not AnnData ({error}).") from None
        if layer not in layers and (layer is not None or "X" not in root):
            raise InputError(
                f"{path}: it has no {'X' if layer is None else f'layer {layer!r}'}. Its layers are {layers}."
            )
        yield adata, root


def _copy(element: Any, group: h5py.Group, name: str) -> None:
    if getattr(getattr(element, "dtype", None), "kind", "") in tuple("fiub") and element.shape:
        copy = group.create_dataset(name, element.shape, element.dtype)
        step = max(1, COPY_ENTRIES // max(element.shape[1:], default=1))
        for start in range(0, element.shape[0], step):
            copy[start : start + step] = element[start : start + step]
    elif element.attrs.get("encoding-type") in {"dict", "raw", "csr_matrix", "csc_matrix"}:
        copy = group.require_group(name)
        for child in element:
            if child not in copy:
                _copy(element[child], copy, child)
    else:
        ad.io.write_elem(group, name, ad.io.read_elem(element))
        return
    copy.attrs.update(element.attrs)


def write(adata: ad.AnnData, root: Any, path: Path) -> None:
    """Write the results, and copy the store's own matrices beside them, a piece at a time."""
    layers = {name: adata.layers[name] for name in adata.layers if str(name).startswith("ruviii")}
    ad.AnnData(**{name: getattr(adata, name) for name in SMALL}, layers=layers).write_h5ad(path)
    with h5py.File(path, "r+") as file:
        for name in LARGE:
            if name in root and root[name].attrs.get("encoding-type") != "null":
                if name in file and name != "layers":
                    del file[name]
                _copy(root[name], file, name)
        if "ruviii" not in layers and "ruviii" in file["layers"]:  # it was an earlier fit's
            del file["layers"]["ruviii"]
