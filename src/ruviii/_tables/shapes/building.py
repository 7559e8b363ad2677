"""Put together the values and the annotations of a wide table, once its columns are chosen."""

import re
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from ..._messages import Argument, Cure
from .. import words
from ..formats.layouts import Layout
from ..formats.tools import NCOUNTER
from ..parse.annotations import annotation, unused_name, whole_if_possible
from ..parse.values import Values
from ..sample_sheet.sheets import Match
from ..table import Table, labels
from . import rows


@dataclass
class Choice:
    """How a table is to be read."""

    index: int | None  # the column that names the rows
    columns: dict[int, str] = field(default_factory=dict)  # those of values, and their names
    in_rows: bool = False
    match: Match | None = None


@dataclass(frozen=True)
class Contents:
    layout: Layout
    values: Values


def build(contents: Contents, choice: Choice) -> Table:
    values = contents.values
    grid = values.grid
    matrix = values.take(list(choice.columns))  # columns × rows
    names = [""] * len(grid.records) if choice.index is None else values.labels(choice.index)
    in_sheet = set(choice.match.pairs) if choice.in_rows and choice.match else set()
    found = rows.sort_rows(names, matrix, values, not choice.in_rows, in_sheet)
    if not any(np.isfinite(column[found.kept]).any() for column in matrix):
        cause = "there are no values under this header."
        raise grid.source.error(cause, grid.header_line, Cure("Check the file."))
    kept = np.flatnonzero(found.kept)
    row_names = [names[row] for row in kept]
    column_names = list(choice.columns.values())
    if choice.in_rows:
        if "" in row_names:
            line = grid.lines[kept[row_names.index("")]]
            cure = Cure("Name it, or give the column of names as ", Argument("index"), ".")
            raise grid.source.error("it has values, and its sample has no name.", line, cure)
        column_names = rows.feature_names(column_names, grid.source.path)
    else:
        row_names = rows.feature_names(row_names, grid.source.path)

    names_are_made = row_names != [names[row] for row in kept]
    others = [j for j in range(len(grid.header)) if j not in choice.columns and j != choice.index]
    annotated = others if choice.index is None or not names_are_made else [choice.index, *others]
    about_rows = _about_rows(contents, annotated, choice, kept)
    heading = "" if choice.index is None else grid.header[choice.index].replace("/", "_")
    about_rows.index = labels(row_names, heading if heading not in {"", *about_rows} else None)
    about_columns = _about_columns(contents.layout, list(choice.columns), found.about_columns)
    about_columns.index = labels(column_names)

    if contents.layout.tool is NCOUNTER:
        classes = (
            about_rows[grid.header[grid.column_named("CodeClass", "columns")]]
            .astype(str)
            .str.lower()
        )
        for name in ("endogenous", "housekeeping"):
            about_rows[name] = classes.str.startswith(name)

    if len(kept) < len(names):
        matrix = matrix[:, kept]
    other_columns = [grid.header[column] for column in others if grid.header[column]]
    if choice.in_rows:
        matrix = np.ascontiguousarray(matrix.T)
        return Table(matrix, about_rows, about_columns, "rows", other_columns, found.left_out)
    matrix = np.ascontiguousarray(matrix)
    return Table(matrix, about_columns, about_rows, "columns", other_columns, found.left_out)


def _without_code(cells: list[str] | np.ndarray, code: int | None) -> list[str] | np.ndarray:
    if code is None:
        return cells
    return ["" if cell.strip() in {f"{code}", f"{code}.0"} else cell for cell in cells]


def _about_columns(
    layout: Layout, columns: list[int], from_rows: dict[str, np.ndarray]
) -> pd.DataFrame:
    table: dict[str, object] = {}
    for name, cells in layout.about_samples.items():
        texts = _without_code([cells.get(column, "") for column in columns], layout.missing_code)
        table[unused_name(name, table)] = annotation(texts, layout.grid.separator)
    return pd.DataFrame(table | from_rows, range(len(columns)))


def _of_single_samples(layout: Layout) -> set[int]:
    """Return the columns in which a known layout says something about one sample."""
    if layout.samples is None:
        return set()
    if layout.tool is None or layout.is_one_sample:
        return set(layout.samples)
    names = "|".join(map(re.escape, layout.samples.values()))
    ends_in_sample = re.compile(rf"[ .]({names})( \[%\]|\.{{4}})?$")
    return {j for j, name in enumerate(layout.grid.header) if ends_in_sample.search(name)}


def _about_rows(
    contents: Contents, columns: list[int], choice: Choice, kept: np.ndarray
) -> pd.DataFrame:
    layout = contents.layout
    values = contents.values
    grid = values.grid
    flags = {} if layout.tool is None else layout.tool.flags
    left_out = _of_single_samples(layout)
    if choice.in_rows:  # the plate "007" is a label
        values.load_texts(columns)
    table: dict[str, object] = {}
    for column in columns:
        name = grid.header[column]
        is_nameless = not name and (values.is_empty(column) or rows.counts_rows(column, values))
        if column in left_out or is_nameless:
            continue
        cells: object
        if words.bare(name) in flags:
            name = flags[words.bare(name)]
            cells = np.array(["+" in text for text in values.labels(column)])[kept]
        elif column in values.texts:
            cells = _from_text(column, contents, kept, is_index=column == choice.index)
        else:
            cells = whole_if_possible(values.numbers(column)[kept])
        table[unused_name(name, table)] = cells
    return pd.DataFrame(table, range(len(kept)))


def _from_text(column: int, contents: Contents, kept: np.ndarray, is_index: bool) -> object:
    values = contents.values
    texts = _without_code(values.texts[column][kept], contents.layout.missing_code)
    is_name = is_index or words.is_identifier(values.grid.header[column])
    return annotation(texts, values.grid.separator, is_name)
