"""Find the table among a file's lines: its separator, its header and its records."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from difflib import get_close_matches
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..._blocks.sizes import spans
from ..._messages import Argument, Cure, Fact, InputError, examples
from ..io.files import Source
from ..table import note
from ..words import bare
from .cells import as_label
from .headers import Row, header_line

HEAD_ROWS = 60  # searched for the header
HEAD_CELLS = 50_000  # examined one by one, where a sample of the rows must do
FEWEST_ROWS = 10  # in such a sample
SEPARATORS = "\t;,|"
# Before 3.1 pandas is exact to the last bit only on request, and then three times slower.
INEXACT_PANDAS = tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1)
MOST_EXACT_CELLS = 2 * 10**6
# A quotation mark that starts a field, which the line doesn't close.
OPEN_QUOTE = re.compile(rb'(^|[\t;,|])"[^"]*$')
CLOSING_QUOTE = re.compile(rb'[^"]*"([\t;,|]|$)')
# A line of nothing but separators, or a fence.
MAY_BE_BLANK = re.compile(rb'\n[ \t,;|"]*[\n`]')
PLAIN_BYTES = 2**24  # checked at once
COPY_AGAIN = Cure("If the file is cut short, copy it again.")
# Starts with a footnote's mark, or has as many words as a sentence.
FOOTNOTE = re.compile(r"[*†‡§]|(\S+\s+){3}\S")


@dataclass(frozen=True)
class Grid:
    source: Source
    separator: str
    header: list[str]
    header_line: int
    records: list[bytes]  # each with as many fields as the header
    lines: list[int]  # where each record starts

    def sample(self, records: list[bytes] | None = None) -> list[list[str]]:
        """Return the cells of each column, in a few rows from all over the table."""
        records = self.records if records is None else records
        n_rows = min(2 * HEAD_ROWS, max(FEWEST_ROWS, HEAD_CELLS // len(self.header)))
        step = -(-len(records) // n_rows)
        rows = [fields(record, self.separator) for record in records[::step]]
        if any(len(row) != len(self.header) for row in rows):
            raise self._unpaired_quotes()
        return [list(column) for column in zip(*rows, strict=True)]

    def frame(self, rows: slice = slice(None), **options: Any) -> pd.DataFrame:
        """Parse some records, with the columns numbered."""
        records = self.records[rows]
        if INEXACT_PANDAS and len(self.records) * len(self.header) < MOST_EXACT_CELLS:
            options["float_precision"] = "round_trip"
        try:
            table = pd.read_csv(
                io.BytesIO(b"\n".join(records)),
                sep=self.separator,
                header=None,
                names=range(len(self.header)),
                index_col=False,
                keep_default_na=False,
                skip_blank_lines=False,
                low_memory=False,  # or pandas warns of columns that mix numbers and text
                **options,
            )
        except (ValueError, OverflowError) as error:
            cause = f"it cannot be read as a table ({str(error).strip()})."
            raise self.source.error(cause, None, Cure("Save it again as CSV or TSV.")) from None
        if len(table) != len(records):
            raise self._unpaired_quotes()
        return table

    def texts(self, columns: list[int], rows: slice = slice(None)) -> dict[int, np.ndarray]:
        table = self.frame(rows, usecols=columns, dtype=object, na_filter=False)
        return {column: table[column].to_numpy() for column in columns}

    def column_named(self, name: str, argument: str) -> int:
        places = [place for place, heading in enumerate(self.header) if heading == name.strip()]
        if not places and bare(name):  # "Protein Group" is "Protein.Group" once R has saved it
            places = [j for j, heading in enumerate(self.header) if bare(heading) == bare(name)]
        if len(places) == 1:
            return places[0]
        where = f"{self.source.path}, line {self.header_line + 1}: "
        if places:
            found = f" is {name!r}, and several columns have that name."
            raise InputError(Fact(where, Argument(argument), found), Cure("Rename them."))
        choices = get_close_matches(name, self.header[:5000]) or self.header
        raise InputError(
            Fact(where, Argument(argument), f" names {name!r}, and there is no such column."),
            Cure(f"Choose from such as {examples(choices, 12)}."),
        )

    def _unpaired_quotes(self) -> InputError:
        odd = (line for line, r in zip(self.lines, self.records, strict=True) if r.count(b'"') % 2)
        cause = "its quotation marks don't pair up, so its rows cannot be told apart."
        return self.source.error(cause, next(odd, None), Cure("Delete the stray one."))


class _Record(NamedTuple):
    line: int
    text: bytes
    n_fields: int


def fields(line: bytes, separator: str) -> list[str]:
    text = line.decode()
    if '"' not in text:
        return text.split(separator)
    try:
        return next(csv.reader([text], delimiter=separator), [])
    except csv.Error:
        return text.split(separator)


def _is_blank(line: bytes) -> bool:
    return not line.lstrip(b' \t,;|"') or line.startswith(b"```")


def _separator(lines: list[bytes]) -> str:
    """Return the separator that cuts the most lines into equally many fields."""

    def n_agreeing(separator: str) -> int:
        widths = Counter(len(fields(line, separator)) for line in lines)
        return max((count for width, count in widths.items() if width > 1), default=0)

    best = max(SEPARATORS, key=n_agreeing)
    # Labels often hold a space each, so spaces separate only where nothing else does.
    by_spaces = n_agreeing(" ")
    return " " if by_spaces and n_agreeing(best) <= by_spaces / 2 else best


def _needs_parsing(line: bytes, separator: bytes) -> bool:
    """Return whether quotes may hide a separator or a line's end. R's quoted row names don't."""
    last = line.rfind(b'"')
    if last < 0:
        return False
    quotes_first_field = line.startswith(b'"') and line.count(b'"') == 2
    return not quotes_first_field or separator in line[:last]


def _records(source: Source, start: int, stop: int, separator: str) -> Iterator[_Record]:
    """Yield each record. A quoted field may span lines."""
    mark = separator.encode()
    next_line = start
    for line in range(start, stop):
        text = source.lines[line]
        is_comment = text.startswith(b"#") and mark not in text
        if line < next_line or is_comment or _is_blank(text):
            continue
        if not _needs_parsing(text, mark):
            yield _Record(line, text, text.count(mark) + 1)
            continue
        rest = (source.lines[number].decode() + "\n" for number in range(line, stop))
        reader = csv.reader(rest, delimiter=separator)
        try:
            row = next(reader)
        except csv.Error:
            row = None
        next_line = line + reader.line_num
        if row is None or (row[-1].endswith("\n") and next_line == stop):
            raise source.error("a quotation mark is never closed.", line, COPY_AGAIN)
        yield _Record(line, b"\n".join(source.lines[line:next_line]), len(row))


def _whole_rows(source: Source, start: int, stop: int) -> Iterator[tuple[int, bytes]]:
    """Yield the first line and the text of each filled row, before the separator is known."""
    line = start
    while line < stop:
        last = line
        first = source.lines[line]
        if first.count(b'"') % 2 and OPEN_QUOTE.search(first) and not first.startswith(b"#"):
            # Lines that close one field and open the next have an even number.
            later = range(line + 1, min(stop, line + HEAD_CELLS))
            last = next((i for i in later if source.lines[i].count(b'"') % 2), line)
            if not CLOSING_QUOTE.match(source.lines[last]):  # both were strays
                last = line
        text = b"\n".join(source.lines[line : last + 1])
        if not _is_blank(text):
            yield line, text
        line = last + 1


def _are_plain(lines: list[bytes], separator: str, width: int) -> bool:
    """Tell whether each line is one record of this width, without a look at each in Python."""
    mark = separator.encode()
    for rows in spans(len(lines), len(lines[0]) + 1, PLAIN_BYTES):
        text = b"\n".join([b"", *lines[rows], b""])
        if MAY_BE_BLANK.search(text):
            return False
        marks = text.translate(None, bytes(set(range(256)) - {*mark, *b'\n"'}))
        # Quotes around a field that holds no separator change nothing.
        if marks.replace(b'""', b"") != b"\n" + (mark * (width - 1) + b"\n") * len(lines[rows]):
            return False
    return True


def _without_footnotes(records: list[_Record], source: Source, separator: str) -> list[_Record]:
    """Leave out last rows of one cell each, if they follow an empty line or read as footnotes."""
    lone_cells: dict[int, str] = {}
    for place in range(len(records) - 1, 1, -1):
        filled = [cell.strip() for cell in fields(records[place].text, separator) if cell.strip()]
        if len(filled) != 1:
            break
        lone_cells[place] = filled[0]

    def follows_gap(place: int) -> bool:
        return _is_blank(source.lines[records[place].line - 1])

    for place in sorted(lone_cells):
        is_set_off = follows_gap(place) and not follows_gap(place - 1)
        may_be_cut_short = records[place].n_fields == 1
        if is_set_off or (FOOTNOTE.match(lone_cells[place]) and not may_be_cut_short):
            footnotes = [lone_cells[row] for row in range(place, len(records))]
            note(f"{source.path}: the text {examples(footnotes)} under the table is left out.")
            return records[:place]
    return records


def _lacks_corner(header: list[str], records: list[_Record], separator: str) -> bool:
    """R leaves out the name of its row names, so every record has one field more."""
    commonest = Counter(record.n_fields for record in records).most_common(1)[0][0]
    if commonest != len(header) + 1:
        return False
    return not all(record.text.rstrip(b" ").endswith(separator.encode()) for record in records)


def _fitted(record: _Record, width: int, fewest: int, source: Source, separator: str) -> bytes:
    """Return a record with as many fields as the header, if it differs only by empty ones."""
    counts = f"it has {record.n_fields} fields, and the header"
    if record.n_fields < fewest:
        raise source.error(f"{counts} {fewest}.", record.line, COPY_AGAIN)
    if record.n_fields <= width:
        return record.text + separator.encode() * (width - record.n_fields)
    text, *extra = record.text.rsplit(separator.encode(), record.n_fields - width)
    if any(cell.strip(b' "') for cell in extra):
        cure = Cure(f"Quote any that holds {separator!r}.")
        raise source.error(f"{counts} {width}.", record.line, cure)
    return text


def find_grid(
    source: Source, start: int = 0, stop: int | None = None, ragged: bool = False
) -> Grid:
    """With `ragged`, rows may lack their last fields, as in a sheet that was typed."""
    stop = len(source.lines) if stop is None else stop
    texts_of_head = dict(islice(_whole_rows(source, start, stop), HEAD_ROWS))
    head = list(texts_of_head)
    if not head:
        raise source.error("it is empty.", None, COPY_AGAIN)
    # Fewer rows are enough where they are long, and far quicker.
    n_fields = max(map(source.lines[head[-1]].count, SEPARATORS.encode())) + 1
    head = head[: max(2 * FEWEST_ROWS, HEAD_CELLS // n_fields)]

    separator = source.separator
    first = source.lines[head[0]]
    if len(first) == len("sep=;") and first.startswith(b"sep="):  # Excel's own hint
        separator = chr(first[-1])
        head = head[1:] or head
    if separator is None:
        lines = [texts_of_head[line] for line in head]
        separator = _separator([line for line in lines if not line.startswith(b"#")])

    top = header_line([Row.of(line, fields(texts_of_head[line], separator)) for line in head])
    # The middle of a long file is nearly always plain, and its ends then settle all else.
    middle = range(head[-1], stop - HEAD_ROWS)
    width = len(fields(texts_of_head[top], separator))
    if len(middle) > HEAD_ROWS and _are_plain(
        source.lines[top:stop][:-HEAD_ROWS], separator, width
    ):
        records = list(_records(source, top, middle.start, separator))
        n_above = len(records) - 1
        records += _records(source, middle.stop, stop, separator)
    else:
        middle = range(0)
        n_above = 0
        records = list(_records(source, top, stop, separator))
    if len(records) < 2:
        raise source.error("there are no rows of values under this line.", top, COPY_AGAIN)
    if not ragged:
        records = _without_footnotes(records, source, separator)
    heading = records.pop(0)
    header = [as_label(name) for name in fields(heading.text, separator)]
    if _lacks_corner(header, records, separator):
        header.insert(0, "")
    n_named = max((number for number, name in enumerate(header, 1) if name), default=1)
    fewest = 1 if ragged else n_named
    texts = [_fitted(record, len(header), fewest, source, separator) for record in records]
    starts = [record.line for record in records]
    texts[n_above:n_above] = source.lines[middle.start : middle.stop]
    starts[n_above:n_above] = middle
    return Grid(source, separator, header, heading.line, texts, starts)
