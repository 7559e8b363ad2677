"""Counts in the command: raw cells are normalised first, and adjusted counts are written."""

from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import anndata as ad
import h5py
import numpy as np
from scipy import sparse

from .. import pp
from .._core.inputs import classify
from .._core.inputs.counts_in_logs import are_whole
from .._core.inputs.normalise import N_VARIABLE, TOTAL, normalise, variable_genes
from .._messages import Argument, InputError, message_of, progress_bar

LOGS = "ruviii_log1p"
ADJUSTED = "ruviii_counts"
# So many cells are looked at, from each of the start, the middle and the end.
CELLS_TO_JUDGE = 30
# Cells × genes that are read at a time.
READ_ENTRIES = 2**24
# Estimates of counts have at least this share of zeros, and the intensities of cytometry fewer.
FEWEST_ZEROS = 0.2


def _values(adata: ad.AnnData, layer: str | None) -> Any:
    return adata.X if layer is None else adata.layers[layer]


def _rows(matrix: Any, start: int, n_rows: int) -> sparse.csr_matrix:
    stop = min(start + n_rows, matrix.shape[0])
    rows = sparse.csr_matrix(matrix[start:stop], dtype=np.float32)
    rows.sum_duplicates()
    return rows


def _are_raw(matrix: Any) -> bool:
    last = max(matrix.shape[0] - CELLS_TO_JUDGE, 0)
    pieces = [_rows(matrix, start, CELLS_TO_JUDGE) for start in (0, last // 2, last)]
    rows = sparse.vstack(pieces).toarray()
    are_intensities = not are_whole(rows) and (rows == 0).mean() < FEWEST_ZEROS
    return classify.scale_of(rows) != classify.LOGS and not are_intensities


def _write_logs(matrix: Any, file: h5py.File) -> np.ndarray:
    """Normalise and log a piece at a time, and return the mask of variable genes."""
    n_cells, n_genes = matrix.shape
    sums = np.zeros(n_genes)
    squares = np.zeros(n_genes)
    step = max(1, READ_ENTRIES // n_genes)
    with progress_bar("Normalising", n_cells) as bar:
        for start in range(0, n_cells, step):
            rows, own_sums, own_squares = normalise(_rows(matrix, start, step))
            sums += own_sums
            squares += own_squares
            if start:
                ad.io.sparse_dataset(file[LOGS]).append(rows)
            else:  # the whole may have more entries than 32 bits can count
                ad.io.write_elem(file, LOGS, rows, dataset_kwargs={"indptr_dtype": np.int64})
            bar.update(rows.shape[0])
    return variable_genes(sums / n_cells, squares / n_cells)


@contextmanager
def logs_of_raw_cells(arguments: Namespace, adata: ad.AnnData, folder: Path) -> Iterator[Any]:
    """If the cells are raw counts, give them a layer of logs on disk, and yield its HDF5 group."""
    matrix = _values(adata, arguments.layer)
    if arguments.command != "cells" or not _are_raw(matrix):
        yield None
        return
    if getattr(matrix, "format", None) == "csc":  # each piece would cost a read of the whole file
        matrix = matrix.to_memory().tocsr()
    with h5py.File(folder / "logs.h5", "w") as file:
        variable = _write_logs(matrix, file)
        adata.layers[LOGS] = ad.io.sparse_dataset(file[LOGS])
        print(
            f"These are raw counts. Each cell is scaled to {TOTAL:,.0f} and logged, "
            f"in the layer {LOGS!r}."
        )
        if "highly_variable" not in adata.var and adata.n_vars > N_VARIABLE:
            adata.var["highly_variable"] = variable
            print(f"No genes were marked as highly variable, so {variable.sum():,} now are.")
        yield file[LOGS]


def _set_values(adata: ad.AnnData, layer: str | None, values: Any) -> None:
    if layer is None:
        adata.X = None  # or the values would be written into the file
        adata.X = values
    else:
        adata.layers[layer] = values


def _read_lazily(adata: ad.AnnData, layer: str | None) -> None:
    """Have dask read sparse counts on disk, so that the adjusted ones are never held either."""
    values = _values(adata, layer)
    if find_spec("dask") and hasattr(values, "group") and values.format == "csr":
        chunks = (min(max(1, READ_ENTRIES // adata.n_vars), adata.n_obs), adata.n_vars)
        _set_values(adata, layer, ad.experimental.read_elem_lazy(values.group, chunks=chunks))


def adjust(
    arguments: Namespace, adata: ad.AnnData, store: Any, reference: ad.AnnData | None, are_raw: bool
) -> None:
    """Add the adjusted counts, or say why there are none."""
    layer = arguments.counts
    if getattr(arguments, "log", None) is False and layer is None:
        return  # the input was logs
    if layer is None and are_raw:
        layer = arguments.layer
    elif layer is None and arguments.command == "cells":
        if "counts" not in adata.layers:
            print(
                "There are no adjusted counts, for want of raw ones. Name their layer in --counts."
            )
            return
        layer = "counts"
    if _has_own_layer(store):
        print(f"There are no adjusted counts, since the input has its own layer {ADJUSTED!r}.")
        return
    if arguments.command == "cells":
        _read_lazily(adata, layer)
    try:
        pp.adjust_counts(
            adata, counts=layer, reference=reference, rng=vars(arguments).get("rng") or 0
        )
    except InputError as error:
        were_asked_for = arguments.counts is not None and arguments.compare is None
        if were_asked_for:
            raise
        print(f"There are no adjusted counts. {message_of(error).fact.text(Argument.as_words)}")


def _has_own_layer(store: Any) -> bool:
    has_layer = store is not None and f"layers/{ADJUSTED}" in store
    return has_layer and "uns/ruviii/adjusted_counts" not in store
