"""Columns of `obs` as groups or as numbers, with the checks that untidy sample sheets need."""

from collections import defaultdict

import numpy as np
import pandas as pd
from anndata import AnnData
from natsort import natsorted

from ..._core import groups
from ..._core.labels import Labels, crossed
from ..._core.prps.strata import linking_strata
from ..._messages import Argument, Cure, Fact, InputError, Phrase, TooFewError, examples, warn
from .plain import Columns
from .values import column_names, read_column

PLACEHOLDERS = {"", "na", "n/a", "#n/a", "<na>", "nan", "nat", "null"}


def column_of(argument: str, name: str) -> Phrase:
    """Name, for a message, a column that an argument gave."""
    return Phrase(Argument(argument), f" column {name!r}")


def _warn_of_untidy(names: list[str], where: Phrase, makes_sets: bool) -> None:
    spellings = defaultdict(list)
    for name in names:
        spellings[name.strip().casefold()].append(name)
    # "none" is a fair name for a treatment, but not for a sample or a cell type.
    doubtful = PLACEHOLDERS | {"none", "unknown", "unassigned"} if makes_sets else PLACEHOLDERS
    if blanks := [name for plain in spellings if plain in doubtful for name in spellings[plain]]:
        warn(
            Fact(
                where,
                f" has the label {examples(blanks)}, which looks like a missing value. It is "
                "used as a label, so it may join unrelated samples.",
            ),
            Cure("If it means missing, replace it with None."),
        )
    if twins := [name for variants in spellings.values() if len(variants) > 1 for name in variants]:
        warn(
            Fact(
                where,
                " has labels that differ only in case, surrounding spaces or type: "
                f"{examples(twins, 8)}. They are kept apart.",
            ),
            Cure("If they are the same, make them alike."),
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


def _refuse_non_groups(
    column: pd.Series, labels: Labels, where: Phrase, small_groups: bool
) -> None:
    counts = groups.sizes(labels.codes)
    found = f"{len(counts):,} distinct values in {counts.sum():,} observations, such as {examples(labels.names[:3])}"
    if not len(counts):
        raise InputError(
            Fact(where, " has no labels: every value is missing."),
            Cure("Fill it in, or leave it out."),
        )
    if _looks_continuous(column, counts, small_groups):
        raise InputError(
            Fact(where, f" looks continuous: {found}."),
            Cure(
                "Give unwanted quantities in ",
                Argument("continuous"),
                ", or bin them with `pandas.qcut`.",
            ),
            Cure("If these are labels, convert them to text."),
        )
    if not small_groups and len(counts) > 3 and (counts == 1).sum() > 0.9 * counts.sum():
        raise InputError(
            Fact(where, f" looks like barcodes or identifiers: {found}."),
            Cure(
                "Give a column that groups observations, or give a quantity such as run order in ",
                Argument("continuous"),
                ".",
            ),
        )


def read_each(
    adata: AnnData, columns: Columns, argument: str, small_groups: bool = False
) -> dict[str, Labels]:
    """Read each column as groups, whatever its dtype. With `small_groups`, most may hold one observation."""
    each = {}
    for name in column_names(adata, columns, argument):
        column, where = read_column(adata, name), column_of(argument, name)
        each[name] = Labels.of(column)
        _refuse_non_groups(column, each[name], where, small_groups)
        _warn_of_untidy(each[name].names, where, makes_sets=argument in {"replicates", "biology"})
    return each


def read_numbers(adata: AnnData, columns: Columns, argument: str) -> dict[str, np.ndarray]:
    """Read each column as floats, with NaN where it is missing."""
    each = {}
    for name in column_names(adata, columns, argument):
        column, where = read_column(adata, name), column_of(argument, name)
        if column.dtype.kind in "mM":
            column = (column - column.min()).dt.total_seconds()
        values = pd.to_numeric(column.astype(object), errors="coerce").to_numpy(
            float, na_value=np.nan
        )
        if (text := np.isnan(values) & column.notna().to_numpy()).any():
            raise InputError(
                Fact(where, f" holds text, such as {examples(column[text].unique()[:3])}."),
                Cure(
                    "Give numbers, with NaN for gaps, or give categories in ",
                    Argument("unwanted"),
                    ".",
                ),
            )
        if np.isinf(values).any():
            raise InputError(
                Fact(where, f" holds {np.isinf(values).sum()} infinite values."),
                Cure("Set them to NaN."),
            )
        if len(np.unique(values[~np.isnan(values)])) < 2:
            raise InputError(
                Fact(where, " has fewer than two distinct values."), Cure("Leave it out.")
            )
        each[name] = values
    return each


def is_quantity(column: pd.Series) -> bool:
    """Tell whether a column with no stated role is a quantity. A few whole numbers are batches."""
    if isinstance(column.dtype, pd.CategoricalDtype) or column.dtype.kind not in "fiu":
        return False
    values = column.dropna().unique().astype(float)
    return len(values) > 20 or not (values == np.round(values)).all()


def refuse_two_roles(
    factors: dict[str, Labels], quantities: dict[str, np.ndarray], kept: dict[str, Labels]
) -> None:
    if twice := factors.keys() & quantities.keys():
        raise InputError(
            Fact(
                f"{examples(twice)} is in both ",
                Argument("unwanted"),
                " and ",
                Argument("continuous"),
                ".",
            ),
            Cure("Choose one."),
        )
    if twice := {*factors, *quantities} & kept.keys():
        raise InputError(
            Fact(
                f"{examples(twice)} is named both as unwanted and in ",
                Argument("biology"),
                " or ",
                Argument("within"),
                ", so the two are wholly confounded.",
            ),
            Cure("Choose one role for it."),
        )


def refuse_confounded(
    name: str, levels: Labels, kept: dict[str, Labels], min_size: int = 1
) -> None:
    """Refuse an unwanted variable whose levels share no biology."""
    if len(levels.names) < 2:
        raise InputError(
            Fact(
                Argument("unwanted"), f" column {name!r} has the single level {levels.names[0]!r}."
            ),
            Cure("Leave it out."),
        )
    kinds = crossed(kept, len(levels.codes)).codes
    if (linking_strata(kinds, levels.codes, 1) < 0).all():
        raise InputError(
            Fact(
                Argument("unwanted"),
                f" column {name!r} is wholly confounded with the biology ({examples(kept)}): "
                "no biology occurs in two of its levels, so nothing can tell the two apart.",
            ),
            Cure("Use coarser columns for the biology, or add samples that bridge the levels."),
        )
    if (linking_strata(kinds, levels.codes, min_size) < 0).all():
        raise TooFewError(
            Fact(
                Argument("unwanted"),
                f" column {name!r} gives no set: no biology has ",
                Argument("min_size", min_size),
                " observations in each of two levels.",
            ),
            Cure("Use coarser ", Argument("biology"), "."),
            Cure("A lower ", Argument("min_size"), " may help."),
        )


def categories(column: pd.Series) -> tuple[np.ndarray, list[str]]:
    """Return codes and names in the order that anndata saves and scanpy shows: the categories', or else natural."""
    values = pd.Categorical(column)
    if (
        not isinstance(column.dtype, pd.CategoricalDtype)
        and pd.api.types.infer_dtype(column) == "string"
    ):
        values = values.reorder_categories(natsorted(values.categories))
    return values.codes.astype(np.int64), [str(name) for name in values.categories]
