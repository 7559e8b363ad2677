"""Long tables, which have one row for each sample and feature."""

import re
from pathlib import Path
from typing import TypeAlias

import numpy as np
import pandas as pd

from ..._messages import Argument, Cure, examples, warn
from .. import words
from ..io.files import MOST_BYTES, open_source
from ..parse.annotations import annotation, unused_name, whole_if_possible
from ..parse.cells import as_label
from ..parse.grid import find_grid
from ..parse.values import Values, read_values
from ..table import Options, Table, labels, note
from .rows import warn_of_dates

NAMES_VALUES = re.compile(r".*(value|npx|expression|conc(entration)?|amount|signal)")
NAMES_FEATURES = re.compile(r".*(assay|analyte|protein|gene|peptide|precursor|molecule).*")
# In a long table, the pairs of sample and feature fill at least this share of all that could be.
LEAST_FILL = 0.2
LEAST_CROSSING = 1.5  # samples for each feature, on average, and features for each sample
FEW_COLUMNS = 3  # of numbers, any of which may be numbering the samples
MOST_ENTRIES = MOST_BYTES // 2  # a file of the largest size could hold no more as a wide table
Key: TypeAlias = tuple[np.ndarray, list[str]]  # a code for each row, and the labels


def _codes(cells: np.ndarray) -> Key:
    """Return a code for each cell, and the labels in the order in which they first appear."""
    raw_codes, distinct = pd.factorize(cells)
    codes, names = pd.factorize(np.array([as_label(text) for text in distinct], object))
    return codes[raw_codes], list(names)


def _n_pairs(one: np.ndarray, other: np.ndarray) -> int:
    return len(pd.unique(one * (other.max() + 1) + other))


def _are_crossed(one: np.ndarray, other: np.ndarray) -> bool:
    sizes = [one.max() + 1, other.max() + 1]
    n_pairs = _n_pairs(one, other)
    return bool(n_pairs >= max(LEAST_CROSSING * max(sizes), LEAST_FILL * sizes[0] * sizes[1]))


def _has_a_series(values: Values) -> bool:
    """Return whether some columns of numbers are named as a wide table's are: s1, s2."""
    names = [values.grid.header[column] for column in values.matrix_rows]
    shapes = [words.shape_of(name) for name in names if not words.quantity_of(name)]
    n_files = sum(bool(words.FILE_ENDING.search(name)) for name in names)
    return len(set(shapes)) < len(shapes) - 1 or n_files > 1


def _likely_value(values: Values, keys: list[int]) -> int | None:
    def merit(column: int) -> tuple[bool, int]:
        name = values.grid.header[column]
        is_named = bool(words.quantity_of(name) or NAMES_VALUES.fullmatch(words.bare(name)))
        is_named &= not words.is_statistic(name)
        return is_named, len(pd.unique(values.numbers(column)))

    return max((j for j in values.matrix_rows if j not in keys), key=merit, default=None)


def _likely_columns(values: Values) -> tuple[int, int, int] | None:
    """Return the sample, the feature and the value, if the table is a long one."""
    header = values.grid.header
    n_rows = len(values.grid.records)
    named = [j for j, name in enumerate(header) if words.NAMES_SAMPLES.fullmatch(words.bare(name))]
    codes = {}
    for column, texts in values.texts.items():
        if not values.is_numeric(column) or words.is_identifier(header[column]):
            codes[column] = pd.factorize(texts)[0]
    few_numbers = values.matrix_rows if len(values.matrix_rows) <= FEW_COLUMNS else ()
    wholes = [j for j in few_numbers if (values.numbers(j) == values.numbers(j).round()).all()]
    for column in sorted({*named, *wholes} - codes.keys()):
        codes[column] = pd.factorize(values.numbers(column), use_na_sentinel=False)[0]
    repeating = [column for column in codes if codes[column].max() + 1 < n_rows]
    named = [column for column in named if column in repeating]
    has_row_names = any(not values.is_numeric(j) and j not in repeating for j in codes)
    if has_row_names and not named:
        return None

    merits = {}  # of each pair of a sample's column and a feature's
    for sample in named or sorted(repeating, key=lambda column: codes[column].max()):
        for feature in repeating:
            if feature == sample or not _are_crossed(codes[sample], codes[feature]):
                continue
            n_pairs = _n_pairs(codes[sample], codes[feature])
            if n_pairs < n_rows and (has_row_names or not named):
                continue
            name = header[feature]
            is_named = words.is_identifier(name) or bool(NAMES_FEATURES.fullmatch(name.lower()))
            if has_row_names and not is_named:
                continue
            merits[sample, feature] = (n_pairs, is_named)
    if not merits:
        return None
    sample, feature = max(merits, key=merits.__getitem__)
    value = _likely_value(values, [sample, feature])
    return None if value is None else (sample, feature, value)


def refuse_if_long(values: Values) -> None:
    likely = None if _has_a_series(values) else _likely_columns(values)
    if likely is None:
        return
    grid = values.grid
    names = tuple(grid.header[column] for column in likely)
    raise grid.source.error(
        "it looks like a long table, with a row for each sample and feature.",
        grid.header_line,
        Cure("Name the columns of the sample, the feature and the value, which may be"),
        Cure(Argument("long", names), "."),
        Cure("If it is a wide one, name its columns of values in ", Argument("columns"), "."),
    )


def _refuse_conflicts(
    values: Values, columns: list[int], entries: np.ndarray, rows: np.ndarray
) -> None:
    """Refuse two rows that give one entry of the matrix different values."""
    numbers = values.numbers(columns[2])[rows]
    codes = pd.factorize(entries)[0]
    first = np.unique(codes, return_index=True)[1][codes]
    differing = np.flatnonzero(numbers != numbers[first])
    if not len(differing):
        return
    row = rows[differing[0]]
    earlier = rows[first[differing[0]]]
    grid = values.grid
    sample, feature = (values.texts[column][row] for column in columns[:2])
    raise grid.source.error(
        f"{feature!r} in {sample!r} has the value {numbers[differing[0]]:.10g} here, and "
        f"{numbers[first[differing[0]]]:.10g} on line {grid.lines[earlier] + 1}.",
        grid.lines[row],
        Cure("In ", Argument("long"), ", name a value that belongs to the whole feature,"),
        Cure("or columns that tell these rows apart."),
    )


def _constant_within(
    codes: np.ndarray, rows: np.ndarray, columns: list[int], values: Values
) -> dict[int, object]:
    """Return the columns that have one value for each code, and those values."""
    found: dict[int, object] = {}
    if not columns:
        return found
    firsts = np.unique(codes, return_index=True)[1]
    for column in columns:
        is_text = column in values.texts
        cells = (values.texts[column] if is_text else values.numbers(column))[rows]
        own_codes = pd.factorize(cells)[0]
        if not (own_codes == own_codes[firsts][codes]).all():
            continue
        if is_text:
            is_name = words.is_identifier(values.grid.header[column])
            found[column] = annotation(cells[firsts], values.grid.separator, is_name)
        else:
            found[column] = whole_if_possible(cells[firsts])
    return found


def _frame(columns: dict[int, object], header: list[str], index: pd.Index) -> pd.DataFrame:
    named: dict[str, object] = {}
    for column, cells in columns.items():
        named[unused_name(header[column], named)] = cells
    return pd.DataFrame(named, index)


def _of_rows(key: Key, rows: np.ndarray) -> Key:
    codes, kept = pd.factorize(key[0][rows])
    return codes, [key[1][code] for code in kept]


def _named_rows(
    values: Values, columns: list[int], keys: list[Key], numbers: np.ndarray
) -> np.ndarray:
    """Return the rows that name both their sample and their feature."""
    grid = values.grid
    is_blank = {}
    for column, (codes, names) in zip(columns, keys, strict=False):
        is_blank[column] = np.array([not name for name in names])[codes]
    last_names = {words.bare(values.texts[column][-1]) for column in columns[:2]}
    if "" in last_names and not last_names.isdisjoint(words.TOTALS):
        note(f"{grid.source.path}: the last row, a total, is left out.")
        numbers = np.append(numbers[:-1], np.nan)
    no_sample = np.flatnonzero(is_blank[columns[0]] & ~np.isnan(numbers))
    if len(no_sample):
        cause = f"it has a value, and no sample in column {grid.header[columns[0]]!r}."
        raise grid.source.error(cause, grid.lines[no_sample[0]], Cure("Fill it in."))
    no_feature = np.flatnonzero(is_blank[columns[1]] & ~np.isnan(numbers))
    if len(no_feature):
        warn(
            f"{grid.source.path}: the lines {examples(grid.lines[row] + 1 for row in no_feature)} "
            f"have no name in column {grid.header[columns[1]]!r}, and are left out.",
            Cure("To keep them, name another column of features in ", Argument("long"), "."),
        )
    return np.flatnonzero(~is_blank[columns[0]] & ~is_blank[columns[1]])


def read_long(path: Path, long: tuple[str, ...], options: Options) -> Table:
    grid = find_grid(open_source(path, options.encoding, options.sheet))
    columns = [grid.column_named(name, "long") for name in long]
    identifiers = [j for j, name in enumerate(grid.header) if words.is_identifier(name)]
    values = read_values(grid, options.decimal, {*columns[:2], *identifiers} - {columns[2]})
    numbers = values.take([columns[2]])[0]
    keys = [_codes(values.texts[column]) for column in columns[:2]]
    rows = _named_rows(values, columns, keys, numbers)
    has_value = ~np.isnan(numbers[rows])
    if not has_value.any():
        cause = f"there are no values in column {long[2]!r}."
        raise grid.source.error(cause, grid.header_line, Cure("Check ", Argument("long"), "."))

    sample_codes, samples = _of_rows(keys[0], rows)
    feature_codes, features = _of_rows(keys[1], rows)
    if len(samples) * len(features) > MOST_ENTRIES:
        cause = f"{len(samples):,} samples of {len(features):,} features are too many."
        raise grid.source.error(cause, None, Cure("Check ", Argument("long"), "."))
    entries = (sample_codes * len(features) + feature_codes)[has_value]
    matrix = np.full((len(samples), len(features)), np.nan)
    matrix.put(entries, numbers[rows[has_value]])
    if (matrix.take(entries) != numbers[rows[has_value]]).any():
        _refuse_conflicts(values, columns, entries, rows[has_value])
    warn_of_dates(features, path)

    others = [j for j, name in enumerate(grid.header) if name and j not in columns]
    about_samples = _constant_within(sample_codes, rows, others, values)
    remaining = [column for column in others if column not in about_samples]
    about_features = _constant_within(feature_codes, rows, remaining, values)
    return Table(
        matrix,
        _frame(about_samples, grid.header, labels(samples)),
        _frame(
            about_features,
            grid.header,
            labels(features, grid.header[columns[1]].replace("/", "_") or None),
        ),
        other_columns=[grid.header[column] for column in others],
    )
