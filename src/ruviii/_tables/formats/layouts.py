"""Recognise what a file is, and so where its header is and which columns are its samples."""

import re
from dataclasses import dataclass, field, replace
from itertools import pairwise

from ..._messages import Argument, Cure, warn
from ..io.files import Source
from ..parse.cells import is_missing, is_number, mostly_numbers
from ..parse.grid import Grid, find_grid
from ..words import describes_features, is_identifier
from . import gct_geo, instruments
from .tools import TOOLS, UNASSIGNED_READS, Tool, sample_of_file


@dataclass(frozen=True)
class Layout:
    grid: Grid
    tool: Tool | None = None
    samples: dict[int, str] | None = None  # by column, where the layout fixes them
    about_samples: dict[str, dict[int, str]] = field(default_factory=dict)
    missing_code: int | None = None
    is_one_sample: bool = False
    index: int | None = None  # where the layout fixes it
    samples_in: str = "columns"  # with "rows", `samples` and `about_samples` are of features


def _with_header(grid: Grid, header: list[str]) -> Grid:
    """Return the grid with what was taken for its header as its first record."""
    first = grid.source.lines[grid.header_line]
    records = [first, *grid.records]
    return replace(grid, header=header, records=records, lines=[grid.header_line, *grid.lines])


def _counts_up(cells: list[str]) -> bool:
    if not all(map(str.isdecimal, cells)):
        return False
    return all(int(after) == int(before) + 1 for before, after in pairwise(cells))


def _with_a_header(grid: Grid, names_are_given: bool) -> Grid:
    """Tell a first row of values, as HTSeq and STAR write, from sample names that are numbers."""
    corner, *cells = grid.header
    if not corner or is_identifier(corner) or not any(map(is_number, cells)):
        return grid
    sample = grid.sample()
    numeric = [
        column
        for column in range(1, len(grid.header))
        if mostly_numbers(sample[column]) and not all(map(is_missing, sample[column]))
    ]
    over_numbers = [grid.header[column] for column in numeric]
    if not numeric or not all(is_number(cell) or is_missing(cell) for cell in over_numbers):
        return grid

    for tool in TOOLS:
        fits = corner == tool.first_cell and len(grid.header) == len(tool.header)
        if fits and len(set(cells)) == 1:  # they differ where three samples were pasted together
            return _with_header(grid, list(tool.header))
    ends_as_htseq = grid.records[-1].lstrip(b'"').startswith(b"__")
    if ends_as_htseq:  # an attribute may be a number, but these rows have none
        last = grid.sample(grid.records[-1:])
        numeric = [column for column in numeric if last[column][0].strip()] or numeric
        return _with_header(grid, _made_header(grid, numeric))
    if any(map(describes_features, grid.header)):
        return grid
    if len(numeric) == 1:
        return _with_header(grid, _made_header(grid, numeric))

    if not UNASSIGNED_READS.fullmatch(corner) and (names_are_given or _counts_up(over_numbers)):
        return grid
    cause = "it holds numbers where the names of the columns should be."
    cures = [
        Cure("Add a header. If these are the names, call the first column 'id',"),
        Cure("or give ", Argument("samples"), "."),
    ]
    if len(numeric) == len(cells):
        raise grid.source.error(cause, grid.header_line, *cures)
    warn(f"{grid.source.path}, line {grid.header_line + 1}: {cause}", *cures)
    return grid


def _made_header(grid: Grid, numeric: list[int]) -> list[str]:
    stem = grid.source.path.name.removesuffix(".gz").rsplit(".", 1)[0]
    header = ["", *["name"] * (len(grid.header) - 1)]
    for number, column in enumerate(numeric, 1):
        header[column] = stem if len(numeric) == 1 else f"{stem}_{number}"
    return header


def _as_written_by(tool: Tool, grid: Grid) -> Layout | None:
    for text in tool.values:
        pattern = re.compile(text, re.IGNORECASE)
        matches = dict(enumerate(map(pattern.fullmatch, grid.header)))
        if not any(matches.values()):
            continue
        if pattern.groups:
            return Layout(grid, tool, {j: match[1] for j, match in matches.items() if match})
        name = sample_of_file(grid.source.path).partition(".")[0] or grid.source.path.name
        samples = {column: name for column, match in matches.items() if match}
        return Layout(grid, tool, samples, is_one_sample=True)
    return None


def recognise(source: Source, names_are_given: bool) -> Layout:
    frame = gct_geo.unwrap(source) or instruments.unwrap(source)
    if frame is not None:
        return Layout(
            frame.grid,
            frame.tool,
            frame.columns,
            frame.about_columns,
            frame.missing_code,
            is_one_sample=frame.tool is not None,
            index=frame.index,
            samples_in=frame.samples_in,
        )
    grid = _with_a_header(find_grid(source), names_are_given)
    for tool in TOOLS:
        layout = _as_written_by(tool, grid) if tool.wrote(grid.header) else None
        if layout is not None:
            return layout
    return Layout(grid)
