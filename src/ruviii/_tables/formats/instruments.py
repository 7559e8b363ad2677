"""The exports of three instruments' programs: nCounter's RCC, MS-DIAL's and Olink's wide tables."""

import re
from collections import Counter
from dataclasses import replace

from ..io.files import Source
from ..parse.cells import as_label
from ..parse.grid import COPY_AGAIN, fields, find_grid
from ..words import bare
from .frames import Frame
from .tools import NCOUNTER, sample_of_file

HEAD_LINES = 12  # searched for the marks of a format
# The section and the field of an RCC file, and its name in `obs`.
RCC_FIELDS = {
    ("Sample_Attributes", "ID"): "id",
    ("Sample_Attributes", "Date"): "date",
    ("Lane_Attributes", "CartridgeID"): "cartridge",
    ("Lane_Attributes", "ID"): "lane",
    ("Lane_Attributes", "FovCount"): "fov_count",
    ("Lane_Attributes", "FovCounted"): "fov_counted",
    ("Lane_Attributes", "BindingDensity"): "binding_density",
}
MSDIAL_ROWS = {"class": "class", "filetype": "type", "injectionorder": "order", "batchid": "batch"}
OLINK_ROWS = {"panel": "panel", "uniprotid": "uniprot", "olinkid": "olink_id"}
# Under the samples. There may be one for each plate.
OLINK_FOOTER = re.compile(
    r"(max|plate\w*)?lod(plate\w*)?|missingdatafreq|normalization|[lu]loq|assaywarning"
)


def _first_cell(line: bytes) -> str:
    return bare(re.split(rb"[\t;,]", line[:200])[0].decode(errors="ignore"))


def _joined(cells: list[str], separator: str) -> bytes:
    return separator.join('"' + cell.replace('"', '""') + '"' for cell in cells).encode()


def _rcc(source: Source) -> Frame:
    tags = {}
    for number, line in enumerate(source.lines):
        if tag := re.match(rb'"?<(/?\w+)>', line):
            tags[tag[1].decode()] = number
    if not {"Code_Summary", "/Code_Summary"} <= tags.keys():
        raise source.error("the RCC file ends before its counts do.", None, COPY_AGAIN)
    grid = find_grid(source, tags["Code_Summary"] + 1, tags["/Code_Summary"])
    column = grid.column_named("Count", "columns")
    about = {}
    for (section, field), name in RCC_FIELDS.items():
        for line in source.lines[tags.get(section, 0) : tags.get(f"/{section}", 0)]:
            key, *cells = fields(line, grid.separator) or [""]
            if key == field and cells:
                about[name] = {column: cells[0]}
    index = grid.column_named("Name", "index")
    return Frame(grid, {column: sample_of_file(source.path)}, about, index=index, tool=NCOUNTER)


def _msdial(source: Source, header_line: int) -> Frame | None:
    grid = find_grid(source, header_line)
    about = {}
    for line in source.lines[:header_line]:
        cells = [(j, cell) for j, cell in enumerate(fields(line, grid.separator)) if cell.strip()]
        if cells and bare(cells[0][1]) in MSDIAL_ROWS:
            about[MSDIAL_ROWS[bare(cells[0][1])]] = dict(cells[1:])
    if "type" not in about:
        return None
    # The averages and deviations of the classes follow the runs, and have no type of file.
    runs = {j: grid.header[j] for j, kind in about["type"].items() if kind.strip() != "NA"}
    summaries = about["type"].keys() - runs.keys()
    header = [
        f"{about.get('batch', {}).get(j, 'Summary')} of {name}" if j in summaries else name
        for j, name in enumerate(grid.header)
    ]
    return Frame(replace(grid, header=header), runs, about, index=0)


def _olink(source: Source, marks: dict[str, int]) -> Frame:
    separator = find_grid(source, marks["assay"], ragged=True).separator
    rows = {
        mark: [as_label(cell) for cell in fields(source.lines[marks[mark]], separator)]
        for mark in ("assay", *OLINK_ROWS)
        if mark in marks
    }
    assays = {j: rows["assay"][j] for j, code in enumerate(rows["olinkid"]) if j and code}
    about = {name: dict(enumerate(rows[mark])) for mark, name in OLINK_ROWS.items() if mark in rows}

    # Each panel has its own plates and warnings.
    header = ["sample"]
    for j, name in enumerate(rows["assay"][1:], 1):
        short = "plate" if bare(name) == "plateid" else name
        is_of_a_panel = j not in assays and rows["assay"].count(name) > 1
        panel = about.get("panel", {}).get(j, "").removeprefix("Olink ")
        header.append(f"{short} {panel}".strip() if is_of_a_panel else short)

    # The header takes the place of the last row of headings, so that the lines keep their numbers.
    start = max(marks[mark] for mark in rows)
    lines = list(source.lines)
    lines[start] = _joined(header, separator)
    seen: Counter[str] = Counter()
    for number in range(start + 1, len(lines)):
        cells = fields(lines[number], separator) or [""]
        name = as_label(cells[0])
        if OLINK_FOOTER.fullmatch(bare(name)):
            about.setdefault(name, dict(enumerate(cells)))
            lines[number] = b""
        elif name and seen[name]:  # controls and bridges are on several plates
            lines[number] = _joined([f"{name}-{seen[name]}", *cells[1:]], separator)
        seen[name] += 1
    grid = find_grid(replace(source, lines=lines, separator=separator), start)
    return Frame(grid, assays, about, index=0, samples_in="rows")


def unwrap(source: Source) -> Frame | None:
    head = source.lines[:HEAD_LINES]
    if any(line.lstrip(b'"').startswith(b"<Header>") for line in head):
        return _rcc(source)
    marks = {_first_cell(line): number for number, line in enumerate(head)}
    if "alignmentid" in marks:
        return _msdial(source, marks["alignmentid"])
    if {"assay", "olinkid"} <= marks.keys():
        return _olink(source, marks)
    return None
