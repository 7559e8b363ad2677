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
from .plain import VALUES_SHOWN, Columns
from .values import column_names, read_column

PLACEHOLDERS = {"", "na", "n/a", "#n/a", "<na>", "nan", "nat", "null"}
# These are fair names for a batch, but not for a sample or a cell type.
PLACEHOLDERS_IN_SETS = PLACEHOLDERS | {"none", "unknown", "unassigned"}
# A treatment is often called so. A gap that was turned into text has a capital: "None".
NO_TREATMENT = "none"
# Four pairs of spellings.
SPELLINGS_SHOWN = 8

# The next limits are rules of thumb, which decide how a column is read and never enter a fit.
# So few distinct numbers may well be batches, doses or days.
MOST_NUMERIC_LEVELS = 20
# Whole numbers often label plates or donors, so it takes more of them to suggest a count.
MOST_WHOLE_NUMBER_LEVELS = 50
# A count, such as depth, has many values that occur once. Labels of plates have hardly any.
SINGLETON_SHARE_OF_COUNTS = 0.3
# Fractions that label replicates nearly all repeat. Measured ones don't.
SINGLETON_SHARE_OF_MEASUREMENTS = 0.2
# Barcodes leave nearly every observation alone. The slack is for a few that repeat after a join.
SINGLETON_SHARE_OF_BARCODES = 0.9
# With fewer labels than this, lone observations are just a tiny study.
FEWEST_BARCODES = 4


def column_of(argument: str, name: str) -> Phrase:
    """Name, for a message, a column that an argument gave."""
    return Phrase(Argument(argument), f" column {name!r}")


def _warn_of_untidy(names: list[str], where: Phrase, argument: str) -> None:
    spellings = defaultdict(list)
    for name in names:
        spellings[name.strip().casefold()].append(name)

    makes_sets = argument in {"replicates", "biology"}
    placeholders = PLACEHOLDERS_IN_SETS if makes_sets else PLACEHOLDERS
    seemingly_missing = []
    near_duplicates = []
    for plain_name, variants in spellings.items():
        is_treatment = argument == "biology" and variants == [NO_TREATMENT]
        if plain_name in placeholders and not is_treatment:
            seemingly_missing.extend(variants)
        if len(variants) > 1:
            near_duplicates.extend(variants)

    if seemingly_missing:
        warn(
            Fact(
                where,
                f" has the label {examples(seemingly_missing)}, which looks like a missing value. "
                "It is used as a label, so it may join unrelated samples.",
            ),
            Cure("If it means missing, replace it with None."),
        )
    if near_duplicates:
        warn(
            Fact(
                where,
                " has labels that differ only in case, surrounding spaces or type: "
                f"{examples(near_duplicates, SPELLINGS_SHOWN)}. They are kept apart.",
            ),
            Cure("If they are the same, make them alike."),
        )


def _are_whole(values: np.ndarray) -> bool:
    return bool((values == np.round(values)).all())


def _looks_continuous(column: pd.Series, counts: np.ndarray, small_groups: bool) -> bool:
    """Tell whether a column of labels, with groups of these sizes, is really a quantity."""
    values = np.asarray(column.dropna().unique())
    if len(values) <= MOST_NUMERIC_LEVELS:
        return False
    if pd.api.types.infer_dtype(values) not in {"floating", "integer", "mixed-integer-float"}:
        return False
    values = np.sort(values.astype(float))
    if not np.isfinite(values).all():
        return False
    steps = np.diff(values)
    if np.allclose(steps, steps[0]):  # numbered in turn
        return False

    singleton_share = (counts == 1).mean()
    if small_groups:  # whole numbers may then be the numbers of samples, however many
        return not _are_whole(values) and singleton_share > SINGLETON_SHARE_OF_MEASUREMENTS
    if not _are_whole(values):
        return True
    return len(values) > MOST_WHOLE_NUMBER_LEVELS and singleton_share > SINGLETON_SHARE_OF_COUNTS


def _looks_like_barcodes(counts: np.ndarray) -> bool:
    if len(counts) < FEWEST_BARCODES:
        return False
    return (counts == 1).sum() > SINGLETON_SHARE_OF_BARCODES * counts.sum()


def _refuse_non_groups(
    column: pd.Series, labels: Labels, where: Phrase, small_groups: bool
) -> None:
    counts = groups.sizes(labels.codes)
    found = (
        f"{len(counts):,} distinct values in {counts.sum():,} observations, "
        f"such as {examples(labels.names[:VALUES_SHOWN])}"
    )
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
    if not small_groups and _looks_like_barcodes(counts):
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
    """Read each column as groups, whatever its dtype.

    With `small_groups`, most groups may hold one observation.
    """
    each = {}
    for name in column_names(adata, columns, argument):
        column = read_column(adata, name)
        where = column_of(argument, name)
        labels = Labels.of(column)
        _refuse_non_groups(column, labels, where, small_groups)
        _warn_of_untidy(labels.names, where, argument)
        each[name] = labels
    return each


def _as_numbers(column: pd.Series, where: Phrase) -> np.ndarray:
    if column.dtype.kind in "mM":  # dates and durations
        column = (column - column.min()).dt.total_seconds()
    numbers = pd.to_numeric(column.astype(object), errors="coerce")
    values = numbers.to_numpy(float, na_value=np.nan)
    is_text = np.isnan(values) & column.notna().to_numpy()
    if is_text.any():
        found = examples(column[is_text].unique()[:VALUES_SHOWN])
        raise InputError(
            Fact(where, f" holds text, such as {found}."),
            Cure(
                "Give numbers, with NaN for gaps, or give categories in ", Argument("unwanted"), "."
            ),
        )
    if np.isinf(values).any():
        raise InputError(
            Fact(where, f" holds {np.isinf(values).sum()} infinite values."),
            Cure("Set them to NaN."),
        )
    if len(np.unique(values[~np.isnan(values)])) < 2:
        raise InputError(Fact(where, " has fewer than two distinct values."), Cure("Leave it out."))
    return values


def read_numbers(adata: AnnData, columns: Columns, argument: str) -> dict[str, np.ndarray]:
    """Read each column as floats, with NaN where it is missing."""
    return {
        name: _as_numbers(read_column(adata, name), column_of(argument, name))
        for name in column_names(adata, columns, argument)
    }


def is_quantity(column: pd.Series) -> bool:
    """Tell whether a column with no stated role is a quantity. A few whole numbers are batches."""
    if isinstance(column.dtype, pd.CategoricalDtype) or column.dtype.kind not in "fiu":
        return False
    values = column.dropna().unique().astype(float)
    return len(values) > MOST_NUMERIC_LEVELS or not _are_whole(values)


def refuse_two_roles(
    factors: dict[str, Labels], quantities: dict[str, np.ndarray], kept: dict[str, Labels]
) -> None:
    """Refuse a column that has two of these roles. `kept` is the biology to keep."""
    twice = factors.keys() & quantities.keys()
    if twice:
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
    twice = {*factors, *quantities} & kept.keys()
    if twice:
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
    where = column_of("unwanted", name)
    if len(levels.names) < 2:
        raise InputError(
            Fact(where, f" has the single level {levels.names[0]!r}."), Cure("Leave it out.")
        )
    biology = crossed(kept, len(levels.codes)).codes
    if (linking_strata(biology, levels.codes, 1) < 0).all():
        raise InputError(
            Fact(
                where,
                f" is wholly confounded with the biology ({examples(kept)}): "
                "no biology occurs in two of its levels, so nothing can tell the two apart.",
            ),
            Cure("Use coarser columns for the biology, or add samples that bridge the levels."),
        )
    if (linking_strata(biology, levels.codes, min_size) < 0).all():
        raise TooFewError(
            Fact(
                where,
                " gives no set: no biology has ",
                Argument("min_size", min_size),
                " observations in each of two levels.",
            ),
            Cure("Use coarser ", Argument("biology"), "."),
            Cure("A lower ", Argument("min_size"), " may help."),
        )


def categories(column: pd.Series) -> tuple[np.ndarray, list[str]]:
    """Return codes and names, in the order that anndata saves and scanpy shows.

    A categorical column keeps its order. Text is sorted naturally, with "day2" before "day10".
    """
    values = pd.Categorical(column)
    is_categorical = isinstance(column.dtype, pd.CategoricalDtype)
    if not is_categorical and pd.api.types.infer_dtype(column) == "string":
        values = values.reorder_categories(natsorted(values.categories))
    return values.codes.astype(np.int64), [str(name) for name in values.categories]
