"""A grid's columns as numbers or as text."""

import re
from collections.abc import Collection, Iterable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..._blocks.sizes import spans
from ..._messages import Argument, Cure, warn
from .cells import MISSING, as_label, is_missing, is_number, mostly_numbers, to_number
from .decimals import Evidence, usual_mark
from .grid import Grid

# Parsed at once, so that the whole table is held only once. Larger parts outgrow the cache.
PART_ENTRIES = 10**6
FEWEST_PART_ROWS = 100  # since pandas spends time on each column of each part
ENOUGH_EXAMPLES = 1000  # of numbers that show their decimal mark
WHOLLY_SEEN_CELLS = 10**6  # up to this size, every cell is asked before the user is
GIVE_DECIMAL = Cure("Give ", Argument("decimal"), " as '.' or ','.")


@dataclass
class Values:
    """Columns are known by their places in the grid. Some are here both as numbers and as text."""

    grid: Grid
    matrix: np.ndarray  # columns × records, infinite where a cell is no number
    matrix_rows: dict[int, int]  # of each column that is mostly numbers
    texts: dict[int, np.ndarray]
    shown_mark: str | None  # the decimal mark, if it is certain

    def numbers(self, column: int) -> np.ndarray:
        return self.matrix[self.matrix_rows[column]]

    def load_texts(self, columns: list[int]) -> None:
        lacking = [column for column in columns if column not in self.texts]
        if lacking:
            self.texts |= self.grid.texts(lacking)

    def labels(self, column: int) -> list[str]:
        self.load_texts([column])
        return [as_label(text) for text in self.texts[column]]

    def is_numeric(self, column: int) -> bool:
        return column in self.matrix_rows

    def is_empty(self, column: int) -> bool:
        if not self.is_numeric(column) or not np.isnan(self.numbers(column)[0]):
            return False
        return bool(np.isnan(self.numbers(column)).all())

    def has_text(self, column: int) -> bool:
        if not self.is_numeric(column):
            return True
        return column in self.texts and bool(np.isinf(self.numbers(column)).any())

    def has_a_number(self, column: int) -> bool:
        if self.is_numeric(column):
            return not self.is_empty(column)
        return any(map(is_number, pd.unique(self.texts[column])[:1000]))

    def take(self, columns: list[int]) -> np.ndarray:
        """Return these columns × records, or refuse if one holds anything but numbers."""
        self.refuse_text(columns)
        rows = [self.matrix_rows[column] for column in columns]
        if rows == list(range(rows[0], rows[-1] + 1)):
            return self.matrix[rows[0] : rows[-1] + 1]  # without a copy
        return self.matrix[rows]

    def refuse_text(self, columns: list[int]) -> None:
        column = next(filter(self.has_text, columns), None)
        if column is None:
            return
        texts = self.texts[column]
        if self.is_numeric(column):
            row = int(np.isinf(self.numbers(column)).argmax())
        else:
            is_text = [not (is_missing(text) or is_number(text)) for text in texts]
            row = int(np.argmax(is_text))
        where = f"{texts[row]!r} in column {self.grid.header[column]!r}"
        line = self.grid.lines[row]
        if any(np.isfinite(to_number(texts[row], mark)) for mark in ".,"):
            cause = f"{where} has another decimal mark than the rest."
            raise self.grid.source.error(cause, line, Cure("Correct it."), GIVE_DECIMAL)
        raise self.grid.source.error(
            f"{where} is not a finite number.",
            line,
            Cure("Correct it or leave it empty, and delete any second row of headings."),
            Cure("If the column holds no values, name those that do in ", Argument("columns"), "."),
        )


def _evidence(columns: Iterable[Iterable[str]]) -> Evidence:
    evidence = Evidence()
    for cells in columns:
        evidence.add(cells)
        if sum(map(len, evidence.certain.values())) > ENOUGH_EXAMPLES:
            break
    return evidence


def _records_that_read_two_ways(grid: Grid) -> list[bytes]:
    """Return the records that may hold such a number as 3.671."""
    found: list[bytes] = []
    for mark in ".,":
        # A number that holds the separator is quoted.
        needed = b'"' if mark == grid.separator else mark.encode()
        ending = r' *"' if mark == grid.separator else r"(?!\w)"
        pattern = re.compile(rf"\{mark}\d\d\d{ending}".encode())
        found += [text for text in grid.records if needed in text and pattern.search(text)]
    return found


def _line_of(grid: Grid, example: str) -> int | None:
    lines = zip(grid.lines, grid.records, strict=True)
    return next((line for line, text in lines if example.encode() in text), None)


def _mark_to_try(grid: Grid, evidence: Evidence) -> str:
    """Judge a file in which no number shows its decimal mark."""
    usual = usual_mark(grid.separator)
    if evidence.rules_out(usual):
        example = next((text for text in evidence.two_way if usual not in text), None)
        example = example or evidence.two_way[0]
        cause = f"{example!r} may have decimals or thousands."
        raise grid.source.error(cause, _line_of(grid, example), GIVE_DECIMAL)
    if evidence.leaves_doubt():
        warn(
            f"{grid.source.path}: {evidence.two_way[0]!r} was read with decimals, but may have "
            "thousands.",
            GIVE_DECIMAL,
        )
    return usual


def _gather_evidence(grid: Grid, cells: list[list[str]], numeric: list[int]) -> Evidence:
    """Look for the decimal mark in a sample of the rows, and then wherever it could matter."""
    evidence = _evidence(cells[column] for column in numeric)
    if evidence.shown_mark() is not None:
        return evidence
    records = _records_that_read_two_ways(grid)
    if not records:
        return evidence
    if len(grid.records) * len(numeric) <= WHOLLY_SEEN_CELLS:
        return _evidence(map(pd.unique, grid.texts(numeric).values()))
    more = grid.sample(records)
    return _evidence(dict.fromkeys(cells[column] + more[column]) for column in numeric)


def _with_pandas(grid: Grid, numeric: list[int], as_text: list[int], mark: str) -> Values:
    """Read the plain numbers. Columns that pandas cannot read come back as text."""
    matrix = np.empty((len(numeric), len(grid.records)))
    texts = {column: np.empty(len(grid.records), object) for column in as_text}
    types = dict.fromkeys(as_text, object)
    unread: set[int] = set()
    # pandas cannot take the separator as a decimal mark, so it then reads whole numbers only.
    decimal = "." if mark == grid.separator else mark
    readable = "iuf" if decimal == mark else "iu"
    part_entries = max(PART_ENTRIES, FEWEST_PART_ROWS * len(grid.header))
    for rows in spans(len(grid.records), len(grid.header), part_entries):
        table = grid.frame(rows, dtype=types, na_values=MISSING, decimal=decimal)
        for column, cells in texts.items():
            cells[rows] = table[column].to_numpy(object)
        kinds = [dtype.kind for dtype in table.dtypes]
        places = [i for i, column in enumerate(numeric) if kinds[column] in readable]
        block = table[[numeric[i] for i in places]].to_numpy(float).T
        matrix[places, rows] = block
        unread.update(column for column in numeric if kinds[column] not in readable)
        unread.update(numeric[places[i]] for i in np.flatnonzero(np.isinf(block).any(axis=1)))
    # pandas takes the gene "NA" for a gap, so a column of text with any gap is read again.
    again = (unread - texts.keys()) | {j for j, cells in texts.items() if pd.isna(cells).any()}
    if again:
        texts |= grid.texts(sorted(again))
    return Values(grid, matrix, {column: i for i, column in enumerate(numeric)}, texts, None)


def read_values(grid: Grid, decimal: str | None, names: Collection[int] = ()) -> Values:
    """Read every column. Those that may hold `names` are kept as text too."""
    cells = grid.sample()
    columns = range(len(grid.header))
    numeric = [column for column in columns if mostly_numbers(cells[column])]
    shown = decimal or grid.source.decimal
    if shown is None and numeric:
        evidence = _gather_evidence(grid, cells, numeric)
        shown = evidence.shown_mark()
        mark = shown or _mark_to_try(grid, evidence)
    else:
        mark = shown or "."
    as_text = sorted({*names, *(set(columns) - set(numeric))})
    values = _with_pandas(grid, numeric, as_text, mark)
    values.shown_mark = shown

    late_evidence = Evidence()
    for column in [column for column in numeric if column in values.texts]:
        codes, distinct = pd.factorize(values.texts[column])
        numbers = np.array([to_number(text, mark) for text in distinct])[codes]
        values.numbers(column)[:] = numbers
        if shown is None and column not in names:
            late_evidence.add(distinct)
        if np.isinf(numbers).sum() > np.isfinite(numbers).sum() and not mostly_numbers(distinct):
            del values.matrix_rows[column]
    if late_evidence.shown_mark() not in {None, mark}:  # in a row that the sample missed
        return read_values(grid, late_evidence.shown_mark(), names)
    return values
