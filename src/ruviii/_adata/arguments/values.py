"""The matrix and the tables of an AnnData, whether it is in memory, backed or lazy."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from ..._blocks import Matrix, as_matrix
from ..._blocks.reuse import reused
from ..._messages import Argument, Cure, Fact, InputError
from .plain import as_list, suggest


def require_anndata(adata: object, argument: str = "adata") -> None:
    if type(adata).__name__ == "MuData":
        raise InputError(
            Fact(Argument(argument), " is a MuData, not an AnnData."),
            Cure("Give one modality, such as `mdata['rna']`."),
        )
    if not isinstance(adata, AnnData):
        raise InputError(
            Fact(Argument(argument), f" is a {type(adata).__name__}, not an AnnData."),
            Cure("Wrap a table of observations × genes with `anndata.AnnData(table)`."),
        )
    # One from `get.reference` has no rows, unless it has labels.
    if not adata.n_vars or (not adata.n_obs and argument != "reference"):
        shape = f"{adata.n_obs} observations × {adata.n_vars} genes"
        raise InputError(
            Fact(Argument(argument), f" is empty: {shape}."),
            Cure("Check your filters."),
        )


def layer_names(adata: AnnData) -> list[str]:
    return [name for name in adata.layers if name is not None]  # None is X, from anndata 0.13


class _BackedView:
    """The `X` of a view of a file, a few rows at a time. The view's own `X` reads all of it."""

    def __init__(self, view: AnnData) -> None:
        # anndata refuses to index a backed view again, and has no public way to its parent.
        parent = view._adata_ref
        self._rows = np.arange(parent.n_obs)[view._oidx]
        self._columns = np.arange(parent.n_vars)[view._vidx]
        self._file = as_matrix(parent.X)
        self.shape = view.shape
        self.dtype = self._file.dtype

    def __getitem__(self, rows: slice) -> Any:
        # A file gives its rows only in increasing order.
        increasing, view_order = np.unique(self._rows[rows], return_inverse=True)
        return self._file.scattered(increasing, self._columns)[view_order]


def read_matrix(adata: AnnData, layer: str | None) -> Matrix:
    require_anndata(adata)
    if layer is not None and layer not in layer_names(adata):
        raise InputError(
            Fact(Argument("layer"), f": there is no layer {layer!r}."),
            Cure(suggest(layer, layer_names(adata))),
        )
    return reused(adata, ("matrix", layer), lambda: _open(adata, layer))


def _open(adata: AnnData, layer: str | None) -> Matrix:
    if layer is None and adata.isbacked and adata.is_view:
        return as_matrix(_BackedView(adata))
    data = adata.X if layer is None else adata.layers[layer]
    if data is None:
        raise InputError(
            Fact("`adata.X` is None, so name a ", Argument("layer"), "."),
            Cure(suggest("", layer_names(adata))),
        )
    if isinstance(data, pd.DataFrame):
        data = data.to_numpy()
    if np.dtype(data.dtype).kind not in "fiub":
        raise InputError(
            f"The matrix has dtype {data.dtype}.",
            Cure("Convert it to real numbers, with NaN for missing values."),
        )
    return as_matrix(data)


def in_memory(table: Any) -> pd.DataFrame:
    """Return a table as a DataFrame, also where `read_lazy` left it on disk."""
    return table if isinstance(table, pd.DataFrame) else table.to_memory()


def column_names(adata: AnnData, columns: Any, argument: str, axis: str = "obs") -> list[str]:
    """Check that one name or several are columns, and list them without repeats."""
    known = list(getattr(adata, axis).columns)
    names = as_list(columns)
    if isinstance(columns, pd.DataFrame) or not all(isinstance(name, Hashable) for name in names):
        raise InputError(
            Fact(Argument(argument), " holds a table or nested lists."),
            Cure(f"Give names of columns of `adata.{axis}`."),
        )
    axis_length = adata.n_vars if axis == "var" else adata.n_obs
    one_for_each_row = len(names) > 1 and len(names) == axis_length
    if one_for_each_row and not any(name in known for name in names):
        raise InputError(
            Fact(Argument(argument), " holds values."),
            Cure(f"Put them in `adata.{axis}`, and give that column's name."),
        )
    for name in names:
        if name not in known:
            raise InputError(
                Fact(Argument(argument), f": there is no column {name!r} in `{axis}`."),
                Cure(suggest(name, known)),
            )
        if known.count(name) > 1:
            raise InputError(
                Fact(Argument(argument), f": several columns of `{axis}` are named {name!r}."),
                Cure("Rename one."),
            )
    return list(dict.fromkeys(names))


def read_column(adata: AnnData, name: str, axis: str = "obs") -> pd.Series:
    table = getattr(adata, axis)
    if isinstance(table, pd.DataFrame):
        return table[name]
    return in_memory(table[[name]])[name]  # only this column is read from disk
