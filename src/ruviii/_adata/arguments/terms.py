"""Levels and covariates, as the tests take them."""

from numbers import Real

import numpy as np
import pandas as pd
from anndata import AnnData

from ..._blocks import dense
from ..._core import groups
from ..._core.labels import Labels
from ..._messages import Argument, Cure, Fact, InputError, examples, warn
from .labels import categories, column_of, read_each, read_numbers
from .plain import Columns, as_list
from .values import column_names, in_memory, read_column

# Whole numbers may be the codes of groups if there are at most this many, each in this many rows.
MOST_CODES = 10
ROWS_TO_A_CODE = 3


def one_name(adata: AnnData, name: object, argument: str) -> str:
    names = column_names(adata, name, argument)
    if len(names) != 1:
        raise InputError(Fact(Argument(argument), f" is {name!r}."), Cure("Give one `obs` column."))
    return names[0]


def find_level(level: object, names: list[str]) -> int | None:
    """Return the position of a level among the names. A whole number may be named as a float."""
    spellings = [str(level)]
    if isinstance(level, Real) and float(level).is_integer():
        spellings += [str(float(level)), str(int(float(level)))]
    return next((names.index(text) for text in spellings if text in names), None)


def read_ordered_levels(adata: AnnData, name: str, argument: str, first: object = None) -> Labels:
    """Read a column as groups in the order that scanpy shows, but with one of them `first`."""
    labels = read_each(adata, name, argument)[name]
    shown_at = categories(read_column(adata, name))[0][groups.first_rows(labels.codes)]
    order = np.argsort(shown_at).tolist()
    if first is not None:
        position = find_level(first, labels.names)
        if position is None:
            raise InputError(
                Fact(Argument("baseline"), f" is {first!r}."),
                Cure(f"Choose from {examples(labels.names)}."),
            )
        order.remove(position)
        order.insert(0, position)
    new_codes = np.append(np.argsort(order), -1)
    return Labels(new_codes[labels.codes], [labels.names[code] for code in order])


def may_be_codes(column: pd.Series) -> bool:
    """Tell whether whole numbers may stand for groups. Two values give the same test either way."""
    most = min(MOST_CODES, len(column) // ROWS_TO_A_CODE)
    return column.dtype.kind in "iu" and 2 < column.nunique() <= most


def _read_obsm(adata: AnnData, name: str) -> np.ndarray:
    values = adata.obsm[name]
    if hasattr(values, "columns"):
        table = in_memory(values)
        coded = pd.get_dummies(table, dtype=float).to_numpy(float, na_value=np.nan)
        has_gap = table.isna().any(axis=1).to_numpy()
        return np.where(has_gap[:, None], np.nan, coded)
    if hasattr(values, "compute"):
        values = values.compute()
    try:
        return np.asarray(dense(values), float).reshape(adata.n_obs, -1)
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
    if may_be_codes(column):
        warn(
            Fact(
                column_of("covariates", name),
                f" holds {column.nunique()} whole numbers, and enters as a straight line.",
            ),
            Cure("If they are batches, convert it to a category."),
            Cure("If it is a quantity, convert it to float."),
        )
    values = read_numbers(adata, name, "covariates")[name]
    return (values - np.nanmean(values))[:, None]


def read_covariates(adata: AnnData, covariates: Columns) -> dict[str, np.ndarray]:
    names = as_list(covariates)
    is_table = getattr(covariates, "ndim", 1) > 1
    is_column = len(names) == adata.n_obs > 1 and not isinstance(names[0], str)
    if is_table or is_column:
        raise InputError(
            Fact(Argument("covariates"), " holds values."),
            Cure("Put them in `adata.obs` or `adata.obsm`, and give that name."),
        )
    for name in names:
        if not (isinstance(name, str) and name in adata.obsm):
            column_names(adata, [name], "covariates")
    return {name: read_covariate(adata, name) for name in names}


def as_columns(term: np.ndarray) -> np.ndarray:
    """Return a covariate as numbers, with NaN where a group is unknown."""
    if term.ndim == 2:
        return term
    return np.where(term[:, None] < 0, np.nan, groups.indicator(term).toarray())
