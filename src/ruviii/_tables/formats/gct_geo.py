"""Formats that wrap their table in lines about its samples: GCT, and GEO's series matrix."""

import re
from dataclasses import replace

from ..io.files import Source
from ..parse.cells import as_label
from ..parse.grid import COPY_AGAIN, fields, find_grid
from .frames import Frame

GCT_MISSING = -666  # what the Connectivity Map's tools write for a missing annotation
GEO_HEAD_LINES = 2000  # searched for the start of the table


def _gct(source: Source) -> Frame:
    sizes = [int(size) for line in source.lines[1:2] for size in re.findall(rb"\d+", line)]
    if len(sizes) not in {2, 4}:
        raise source.error("a GCT file gives its numbers of rows and columns here.", 1, COPY_AGAIN)
    n_rows = sizes[0]
    n_samples = sizes[1]
    n_notes = sizes[3] if len(sizes) == 4 else 0
    grid = find_grid(source, 2)
    stop = len(grid.header) if grid.header[-1] else len(grid.header) - 1
    columns = range(stop - n_samples, stop)
    if len(grid.records) != n_rows + n_notes or columns.start < 1 or not n_rows or not n_samples:
        found = f"{len(grid.records) - n_notes:,} rows and {stop - 1:,} columns follow"
        cause = f"it promises {n_rows:,} rows of {n_samples:,} samples, and {found}."
        raise source.error(cause, 1, COPY_AGAIN)
    about_samples = {}
    for record in grid.records[:n_notes]:
        row = dict(enumerate(fields(record, grid.separator)))
        about_samples[as_label(row[0])] = {column: row.get(column, "") for column in columns}
    grid = replace(grid, records=grid.records[n_notes:], lines=grid.lines[n_notes:])
    samples = {column: grid.header[column] for column in columns}
    return Frame(grid, samples, about_samples, GCT_MISSING)


def _geo_annotation(heading: str, cell: str) -> tuple[str, str]:
    """Return a cell's name and value. One row can hold a different characteristic in each cell."""
    name, colon, value = cell.partition(": ")
    if not colon or "characteristics" not in heading:
        return heading.removeprefix("!Sample_"), cell
    return (f"{name}_ch2" if heading.endswith("_ch2") else name), value


def _geo(source: Source, begin: int) -> Frame:
    ends = (i for i, line in enumerate(source.lines) if b"!series_matrix_table_end" in line[:30])
    end = next(ends, None)
    if end is None:
        raise source.error("the series matrix has no end mark.", len(source.lines) - 1, COPY_AGAIN)
    grid = find_grid(source, begin + 1, end)
    about_samples: dict[str, dict[int, str]] = {}
    for line in source.lines[:begin]:
        heading, *cells = fields(line, grid.separator) or [""]
        if not heading.startswith("!Sample_") or len(cells) != len(grid.header) - 1:
            continue
        for column, cell in enumerate(cells, 1):
            name, value = _geo_annotation(heading, cell)
            if value:
                known = about_samples.setdefault(name, {})
                known[column] = f"{known[column]}; {value}" if column in known else value
    return Frame(grid, dict(enumerate(grid.header[1:], 1)), about_samples)


def unwrap(source: Source) -> Frame | None:
    first = source.lines[0] if source.lines else b""
    if re.match(rb'"?#1\.[23]\b', first):
        return _gct(source)
    for number, line in enumerate(source.lines[:GEO_HEAD_LINES]):
        if b"!series_matrix_table_begin" in line[:30]:
            return _geo(source, number)
    if first.startswith(b"!Series_"):
        cause = "the series matrix ends before its table."
        raise source.error(cause, len(source.lines) - 1, COPY_AGAIN)
    return None
