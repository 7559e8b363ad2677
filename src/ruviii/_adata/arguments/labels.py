"""Columns of `obs` as groups or as numbers, with the checks that untidy sample sheets need."""

from collections import defaultdict

import numpy as np
import pandas as pd
from anndata import AnnData
from natsort import natsorted

from ..._core import groups
from ..._core.labels import Labels, crossed
from ..._core.prps.strata import linking_strata
from ..._messages import InputError, TooFewError, examples, warn
from .plain import Columns
from .values import column_names, read_column

PLACEHOLDERS = {"", "na", "n/a", "#n/a", "<na>", "nan", "nat", "null"}


def _warn_of_untidy(names: list[str], where: str, makes_sets: bool) -> None:
    spellings = defaultdict(list)
    for name in names:
        spellings[name.strip().casefold()].append(name)
    # "none" is a fair name for a treatment, but not for a sample or a cell type.
    doubtful = PLACEHOLDERS | {"none", "unknown", "unassigned"} if makes_sets else PLACEHOLDERS
    if blanks := [name for plain in spellings if plain in doubtful for name in spellings[plain]]:
        warn(
            f"{where} has the label {examples(blanks)}, which looks like a missing value. It is used as a "
            "label, so it may join unrelated samples. If it means missing, replace it with None."
        )
    if twins := [name for variants in spellings.values() if len(variants) > 1 for name in variants]:
        warn(
            f"{where} has labels that differ only in case, surrounding spaces or type: {examples(twins, 8)}. "
            "They are kept apart. If they are the same, make them alike."
        )


def _looks_continuous(column: pd.Series, counts: np.ndarray, small_groups: bool) -> bool:
    values = np.asarray(column.dropna().unique())
    if len(values) <= 20 or pd.api.types.infer_dtype(values) not in {
        "floating",
        "integer",
        "mixed-integer-float",
    }:
        return False
    values = np.sort(values.astype(float))
    steps, lonely = np.diff(values), (counts == 1).mean()
    if np.allclose(steps, steps[0]) or not np.isfinite(values).all():  # numbered in turn
        return False
    if (values == np.round(values)).all():
        return not small_groups and len(values) > 50 and lonely > 0.3
    return not small_groups or lonely > 0.2


def _refuse_non_groups(column: pd.Series, labels: Labels, where: str, small_groups: bool) -> None:
    counts = groups.sizes(labels.codes)
    found = f"{len(counts):,} distinct values in {counts.sum():,} observations, such as {examples(labels.names[:3])}"
    if not len(counts):
        raise InputError(f"{where} has no labels: every value is missing. Fill it in, or leave it out.")
    if _looks_continuous(column, counts, small_groups):
        raise InputError(
            f"{where} looks continuous: {found}. Give unwanted quantities in `continuous`, "
            "or bin them with `pandas.qcut`. If these are labels, convert them to text."
        )
    if not small_groups and len(counts) > 3 and (counts == 1).sum() > 0.9 * counts.sum():
        raise InputError(
            f"{where} looks like barcodes or identifiers: {found}. Give a column that groups observations, "
            "or give a quantity such as run order in `continuous`."
        )


def read_each(adata: AnnData, columns: Columns, argument: str, small_groups: bool = False) -> dict[str, Labels]:
    """Read each column as groups, whatever its dtype. With `small_groups`, most may hold one observation."""
    each = {}
    for name in column_names(adata, columns, argument):
        column, where = read_column(adata, name), f"`{argument}` column {name!r}"
        each[name] = Labels.of(column)
        _refuse_non_groups(column, each[name], where, small_groups)
        _warn_of_untidy(each[name].names, where, makes_sets=argument in {"replicates", "biology"})
    return each


def read_numbers(adata: AnnData, columns: Columns, argument: str) -> dict[str, np.ndarray]:
    """Read each column as floats, with NaN where it is missing."""
    each = {}
    for name in column_names(adata, columns, argument):
        column, where = read_column(adata, name), f"`{argument}` column {name!r}"
        if column.dtype.kind in "mM":
            column = (column - column.min()).dt.total_seconds()
        values = pd.to_numeric(column.astype(object), errors="coerce").to_numpy(float, na_value=np.nan)
        if (text := np.isnan(values) & column.notna().to_numpy()).any():
            raise InputError(
                f"{where} holds text, such as {examples(column[text].unique()[:3])}. "
                "Give numbers, with NaN for gaps, or give categories in `unwanted`."
            )
        if np.isinf(values).any():
            raise InputError(f"{where} holds {np.isinf(values).sum()} infinite values. Set them to NaN.")
        if len(np.unique(values[~np.isnan(values)])) < 2:
            raise InputError(f"{where} has fewer than two distinct values. Leave it out.")
        each[name] = values
    return each


def is_quantity(column: pd.Series) -> bool:
    """Tell whether a column with no stated role is a quantity. A few whole numbers are batches."""
    if isinstance(column.dtype, pd.CategoricalDtype) or column.dtype.kind not in "fiu":
        return False
    values = column.dropna().unique().astype(float)
    return len(values) > 20 or not (values == np.round(values)).all()


def refuse_two_roles(factors: dict[str, Labels], quantities: dict[str, np.ndarray], kept: dict[str, Labels]) -> None:
    if twice := factors.keys() & quantities.keys():
        raise InputError(f"{examples(twice)} is in both `unwanted` and `continuous`. Choose one.")
    if twice := {*factors, *quantities} & kept.keys():
        raise InputError(
            f"{examples(twice)} is named both as unwanted and in `biology` or `within`, so the two are wholly "
            "confounded. Choose one role for it."
        )


def refuse_confounded(name: str, levels: Labels, kept: dict[str, Labels], min_size: int = 1) -> None:
    """Refuse an unwanted variable whose levels share no biology."""
    if len(levels.names) < 2:
        raise InputError(f"`unwanted` column {name!r} has the single level {levels.names[0]!r}. Leave it out.")
    kinds = crossed(kept, len(levels.codes)).codes
    if (linking_strata(kinds, levels.codes, 1) < 0).all():
        raise InputError(
            f"`unwanted` column {name!r} is wholly confounded with the biology ({examples(kept)}): no biology "
            "occurs in two of its levels, so nothing can tell the two apart. Use coarser columns for the "
            "biology, or add samples that bridge the levels."
        )
    if (linking_strata(kinds, levels.codes, min_size) < 0).all():
        raise TooFewError(
            f"`unwanted` column {name!r} gives no set: no biology has `min_size={min_size}` observations in "
            "each of two levels. Use coarser `biology`. A lower `min_size` may help."
        )


def categories(column: pd.Series) -> tuple[np.ndarray, list[str]]:
    """Return codes and names in the order that anndata saves and scanpy shows: the categories', or else natural."""
    values = pd.Categorical(column)
    if not isinstance(column.dtype, pd.CategoricalDtype) and pd.api.types.infer_dtype(column) == "string":
        values = values.reorder_categories(natsorted(values.categories))
    return values.codes.astype(np.int64), [str(name) for name in values.categories]
