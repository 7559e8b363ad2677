"""Which of a file's first rows is its header, under any titles, comments and export details."""

from dataclasses import dataclass
from itertools import pairwise

from .cells import is_missing, is_number

FULL_SHARE = 0.6  # of the table's width, below which a row is a title
NEAR_ROWS = 8  # how far under a row its rival is looked for


@dataclass(frozen=True)
class Row:
    line: int
    cells: list[str]
    n_filled: int
    n_texts: int

    @classmethod
    def of(cls, line: int, cells: list[str]) -> "Row":
        cells = [cell.strip() for cell in cells] or [""]
        filled = [cell for cell in cells if cell]
        return cls(line, cells, len(filled), sum(not is_number(cell) for cell in filled))

    @property
    def is_all_text(self) -> bool:
        return self.n_texts == self.n_filled

    @property
    def is_mostly_text(self) -> bool:
        return self.n_texts > self.n_filled / 2


def _columns_of_numbers(body: list[Row]) -> list[int]:
    found = []
    for place, column in enumerate(zip(*(row.cells for row in body[-5:]), strict=False)):
        known = [cell for cell in column if not is_missing(cell)]
        if known and all(map(is_number, known)):
            found.append(place)
    return found


def _is_full(row: Row, width: int, numeric: list[int]) -> bool:
    if row.n_filled >= min(width, max(2, FULL_SHARE * width)):
        return True
    if width == 2 and len(row.cells) == 1:  # R's header over one column
        return True
    if width == 2 and len(row.cells) == 2 and row.cells[1]:  # pandas' over one column
        return True
    # A header may name only the columns of numbers.
    reaches_all = bool(numeric) and 0 < numeric[-1] < len(row.cells)
    return reaches_all and all(row.cells[place] for place in numeric)


def _is_above_header(rows: list[Row], place: int, next_place: int, width: int) -> bool:
    """Judge a full row by the rows that follow it."""
    row = rows[place]
    following = rows[next_place]
    near = rows[place : place + NEAR_ROWS + 1]
    if row.cells[0].startswith("#") and following.is_mostly_text:
        return True
    for above, below in pairwise(near):
        after_blank_line = above.line + 1 < below.line
        if after_blank_line and below.is_all_text and below.n_filled > row.n_filled:
            return True
    if not row.cells[0] and _annotates_columns(row, near[1:], rows[-1]):
        return True
    if not following.is_all_text or following.n_filled <= row.n_filled:
        return False
    # R's header is one field short too, but the row under it is like all the others.
    lacks_corner = not row.cells[0] or len(row.cells) < len(following.cells)
    if row.n_filled < (width - 1 if lacks_corner else width):
        return True
    heads_numbers = next_place + 1 < len(rows) and not rows[next_place + 1].is_all_text
    return row.n_filled == 1 and heads_numbers


def _annotates_columns(row: Row, under: list[Row], last: Row) -> bool:
    """Rows of classes or batches may stand over the samples' part of a wider header."""
    if last.n_texts >= last.n_filled - 1:
        return False
    for other in under:
        if other.cells[0]:
            is_header = other.n_filled - other.n_texts < (last.n_filled - last.n_texts) / 2
            is_wider = other.n_filled > row.n_filled + 1 and other.n_filled >= last.n_filled
            return is_header and is_wider and not any(map(is_missing, other.cells[1:-1]))
    return False


def header_line(rows: list[Row]) -> int:
    body = rows[len(rows) // 2 :]
    width = max(row.n_filled for row in body)
    numeric = _columns_of_numbers(body)
    full = [place for place, row in enumerate(rows) if _is_full(row, width, numeric)]
    for place, next_place in pairwise(full):
        if not _is_above_header(rows, place, next_place, width):
            return rows[place].line
    return rows[full[-1]].line
