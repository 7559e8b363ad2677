"""The factor and the covariates of a test."""

import numpy as np
import pandas as pd
from anndata import AnnData

from ..._blocks import dense
from ..._core import groups
from ..._core.labels import Labels
from ..._messages import Argument, Cure, Fact, InputError, examples, warn
from .labels import categories, read_each, read_numbers
from .plain import Columns, as_list
from .values import column_names, in_memory, read_column


def one_name(adata: AnnData, name: object, argument: str) -> str:
    if len(names := column_names(adata, name, argument)) != 1:
        raise InputError(Fact(Argument(argument), f" is {name!r}."), Cure("Give one `obs` column."))
    return names[0]


def read_ordered_levels(adata: AnnData, name: str, argument: str, first: object = None) -> Labels:
    """Read a column as groups in the order that scanpy shows, but for the one that is to come `first`."""
    labels = read_each(adata, name, argument)[name]
    order = np.argsort(
        categories(read_column(adata, name))[0][groups.first_rows(labels.codes)]
    ).tolist()
    if first is not None:
        spellings = [str(first), *([str(float(first))] if isinstance(first, int) else [])]
        if not (matches := [text for text in spellings if text in labels.names]):
            raise InputError(
                Fact(Argument("baseline"), f" is {first!r}."),
                Cure(f"Choose from {examples(labels.names)}."),
            )
        order.sort(key=lambda code: labels.names[code] != matches[0])
    return Labels(
        np.append(np.argsort(order), -1)[labels.codes], [labels.names[code] for code in order]
    )


def _read_obsm(adata: AnnData, name: str) -> np.ndarray:
    values = adata.obsm[name]
    if hasattr(values, "columns"):
        table = in_memory(values)
        coded = pd.get_dummies(table, dtype=float).to_numpy(float, na_value=np.nan)
        return np.where(table.isna().any(axis=1).to_numpy()[:, None], np.nan, coded)
    try:
        return np.asarray(
            dense(values.compute() if hasattr(values, "compute") else values), float
        ).reshape(adata.n_obs, -1)
    except (TypeError, ValueError):
        raise InputError(
            Fact(Argument("covariates"), f": `obsm[{name!r}]` doesn't hold numbers."),
            Cure("Put labels in `obs`."),
        ) from None


def read_covariate(adata: AnnData, name: str) -> np.ndarray:
    """Return the codes of groups, or else observations × numbers."""
    if isinstance(name, str) and name in adata.obsm and name not in adata.obs.columns:
        return _read_obsm(adata, name)
    column = read_column(adata, column_names(adata, name, "covariates")[0])
    if column.dtype.kind not in "fiumM":
        return read_each(adata, name, "covariates", small_groups=True)[name].codes
    if column.dtype.kind in "iu" and 2 < column.nunique() <= min(10, len(column) // 3):
        warn(
            Fact(
                Argument("covariates"),
                f" column {name!r} holds {column.nunique()} whole numbers, and enters as a "
                "straight line.",
            ),
            Cure("If they are batches, convert it to a category."),
            Cure("If it is a quantity, convert it to float."),
        )
    values = read_numbers(adata, name, "covariates")[name]
    return (values - np.nanmean(values))[:, None]


def read_covariates(adata: AnnData, covariates: Columns) -> dict[str, np.ndarray]:
    names = as_list(covariates)
    if getattr(covariates, "ndim", 1) > 1 or (
        len(names) == adata.n_obs > 1 and not isinstance(names[0], str)
    ):
        raise InputError(
            Fact(Argument("covariates"), " holds values."),
            Cure("Put them in `adata.obs` or `adata.obsm`, and give that name."),
        )
    for name in names:
        if not (isinstance(name, str) and name in adata.obsm):
            column_names(adata, [name], "covariates")
    return {name: read_covariate(adata, name) for name in names}


def as_columns(term: np.ndarray) -> np.ndarray:
    return (
        term
        if term.ndim == 2
        else np.where(term[:, None] < 0, np.nan, groups.indicator(term).toarray())
    )
