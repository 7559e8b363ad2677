"""Find the table among a file's lines: its separator, its header and its records."""

import csv
import io
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice, pairwise
from typing import Any

import pandas as pd

from .cells import is_number, tidy
from .files import Source

OLD_PANDAS = tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1)
HEAD = 60
SEPARATORS = "\t;,| "


@dataclass
class Grid:
    source: Source
    separator: str
    header: list[str]
    header_index: int
    records: list[bytes]
    indices: list[int]  # of each record's line

    def head(self) -> list[list[str]]:
        step = max(1, len(self.records) // HEAD)
        return [fields(record, self.separator) for record in self.records[::step]]

    def frame(self, rows: slice = slice(None), **options: Any) -> pd.DataFrame:
        """Parse some records, with the columns numbered."""
        records = self.records[rows]
        text = b"\n".join(records)
        # Before 3.1 pandas is exact to the last bit only on request, and three times slower.
        if OLD_PANDAS and len(self.records) * len(self.header) < 2e6:
            options["float_precision"] = "round_trip"
        try:
            table = pd.read_csv(
                io.BytesIO(text),
                sep=self.separator,
                header=None,
                names=range(len(self.header)),
                index_col=False,
                keep_default_na=False,
                skip_blank_lines=False,
                low_memory=False,
                **options,
            )
        except (ValueError, OverflowError) as error:
            raise self.source.error(
                f"it cannot be read as a table ({str(error).strip()})."
            ) from None
        if len(table) != len(records):
            raise self.source.error(
                "its quotation marks don't pair up, so its rows cannot be told apart."
            )
        return table


def fields(line: bytes, separator: str) -> list[str]:
    text = line.decode()
    if '"' not in text:
        return text.split(separator)
    try:
        return next(csv.reader([text], delimiter=separator), [])
    except csv.Error:
        return text.split(separator)


def _is_blank(line: bytes) -> bool:
    return not line.strip(b' \t,;|"') or line.startswith(b"```")


def _separator(lines: list[bytes]) -> str:
    def agreeing(separator: str) -> int:
        widths = Counter(len(fields(line, separator)) for line in lines)
        return max((count for width, count in widths.items() if width > 1), default=0)

    scores = {separator: agreeing(separator) for separator in SEPARATORS}
    # Labels often hold a space each, so spaces separate only where nothing else does.
    best = max(SEPARATORS[:-1], key=scores.__getitem__)
    return best if scores[best] > scores[" "] / 2 or not scores[" "] else " "


def _header_place(rows: list[list[str]], indices: list[int]) -> int:
    """Skip titles and comments: rows that are sparse, or that a blank line parts from a header."""
    filled = [sum(bool(cell.strip()) for cell in row) for row in rows]
    width = max(filled[len(rows) // 2 :])
    texts = [sum(bool(cell.strip()) and not is_number(cell) for cell in row) for row in rows]
    full = [
        i
        for i, count in enumerate(filled)
        if count >= width
        or count >= max(2, 0.6 * width)
        or count == 1 == width - 1 == len(rows[i]) - (not rows[i][0].strip())
    ]
    for place, after in pairwise(full):
        is_comment = rows[place][0].startswith("#") and texts[after] > filled[after] / 2
        parted = any(
            indices[i] + 1 < indices[i + 1] and texts[i + 1] == filled[i + 1] > filled[place]
            for i in range(place, min(place + 8, len(rows) - 1))
        )
        # R's header is one field short too, but the row under it is like all the others.
        short = not rows[place][0].strip() or len(rows[place]) < len(rows[after])
        heads_numbers = (
            after + 1 < len(rows) and filled[place] == 1 and texts[after + 1] < filled[after + 1]
        )
        narrower = filled[place] < filled[after] == texts[after] and (
            filled[place] < width - short or heads_numbers
        )
        if not (is_comment or parted or narrower):
            return place
    return full[-1] if full else 0


def _records(
    source: Source, start: int, stop: int, separator: str
) -> Iterator[tuple[int, bytes, int]]:
    """Yield each record's line, text and number of fields. A quoted field may span lines."""
    lines, mark, index = source.lines, separator.encode(), start
    while index < stop:
        line, used = lines[index], 1
        if not (_is_blank(line) or (line.startswith(b"#") and mark not in line)):
            count, last = line.count(mark) + 1, line.rfind(b'"')
            if last >= 0 and (
                line.count(b'"') > 2 or not line.startswith(b'"') or mark in line[:last] or not last
            ):
                reader = csv.reader(
                    (lines[i].decode() + "\n" for i in range(index, stop)), delimiter=separator
                )
                try:
                    row = next(reader)
                except csv.Error as error:
                    raise source.error(
                        f"a quotation mark is never closed ({error}).", index
                    ) from None
                count, used = len(row), reader.line_num
                line = b"\n".join(lines[index : index + used])
                if row[-1].endswith("\n") and index + used == stop:
                    raise source.error(
                        "a quotation mark is never closed. Is the file cut short?", index
                    )
            yield index, line, count
        index += used


def find_grid(
    source: Source, start: int = 0, stop: int | None = None, ragged: bool = False
) -> Grid:
    """With `ragged`, rows may lack their last fields, as in a sheet that was typed."""
    stop = len(source.lines) if stop is None else stop
    head = list(islice((i for i in range(start, stop) if not _is_blank(source.lines[i])), HEAD))
    if not head:
        raise source.error("it is empty.")
    first, separator = source.lines[head[0]], source.separator
    if len(first) == 5 and first.startswith(b"sep="):  # Excel's own hint
        separator, head = chr(first[4]), head[1:] or head
    separator = separator or _separator(
        [source.lines[i] for i in head if not source.lines[i].startswith(b"#")]
    )
    index = head[_header_place([fields(source.lines[i], separator) for i in head], head)]
    found = list(_records(source, index, stop, separator))
    if len(found) < 2:
        raise source.error("there are no rows of values under this line.", index)
    (index, line, _), *found = found
    header = [tidy(name) for name in fields(line, separator)]
    commonest = Counter(count for *_, count in found).most_common(1)[0][0]
    if commonest == len(header) + 1 and any(
        not record.rstrip().endswith(separator.encode()) and not record.endswith(separator.encode())
        for _, record, _ in found
    ):
        header.insert(0, "")  # R leaves out the name of its row names
    needed = max((i for i, name in enumerate(header, 1) if name), default=1)
    records = []
    for place, record, count in found:
        if count < needed and not ragged:
            raise source.error(
                f"it has {count} fields, and the header {needed}. Is the file cut short?", place
            )
        if count > len(header):
            record, *extra = record.rsplit(separator.encode(), count - len(header))
            if any(cell.strip(b' "') for cell in extra):
                raise source.error(
                    f"it has {count} fields, and the header {len(header)}. "
                    f"Quote any that holds {separator!r}.",
                    place,
                )
        records.append(record + separator.encode() * (len(header) - count))
    return Grid(source, separator, header, index, records, [place for place, *_ in found])
