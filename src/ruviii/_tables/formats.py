"""What pipelines write: where each puts its table, and which of its columns are samples."""

import re
from dataclasses import dataclass, field, replace

import pandas as pd

from .cells import is_missing, is_number, tidy
from .files import Source
from .grid import Grid, fields, find_grid

IDENTIFIER = re.compile(
    r"((ensembl|entrez|hgnc|external|majority)?(gene|probe|probeset|feature|protein|transcript|tx|target|peptide|precursor|"
    r"metabolite|compound|sample|otu|tracking)?s?(ids?|names?|symbols?|group|ref|accession)?|entrez|ensembl)"
)
# Numbers that describe a row, and are no measurement of it.
ABOUT_ROWS = re.compile(
    r"((gene|transcript|exon|eff|effective|seq|sequence|row|average|avg|base)?(length|len|size|start|end|stop|width|mz|mass|"
    r"mean|median|sum|total|rt|retentiontime)(min|s|sec|bp|kb|position)?|chr|chrom|chromosome|strand|pos|position|gc|gccontent|"
    r"mw|molweight(kda)?|(precursor)?charge|score|idx|index|no|number|row|rowid|taxid|sd|cv|rsd|qcrsd|percmissing|"
    r"p(val|value|adj)|q(val|value)|fdr|log2?(fc|foldchange)|n?(proteotypic)?(sequences|peptides)|proteotypic|coverage)"
)
ABOUT_SAMPLES = re.compile(
    r"(batch|plate|lane|run|injection|(run|injection)?order|age|sex|gender|bmi|weight|dose|time|timepoint|day|week|year|qc|"
    r"class|group|condition|treatment|label|replicate|rep|subject|patient|donor|rin|purity)(id|no|number)?"
)
TOTALS = {"total", "totals", "sum", "grandtotal"}
MAXQUANT_FLAGS = {
    "reverse": "reverse",
    "potentialcontaminant": "contaminant",
    "contaminant": "contaminant",
    "onlyidentifiedbysite": "only_by_site",
}


def bare(name: str) -> str:
    return re.sub(r"[\W_]+", "", name.casefold())


def is_identifier(name: str) -> bool:
    return bool(bare(name) not in {"", "s"} and IDENTIFIER.fullmatch(bare(name)))


def is_annotation(name: str, samples_in_rows: bool) -> bool:
    patterns = [ABOUT_ROWS, *[ABOUT_SAMPLES] * samples_in_rows]
    return (is_identifier(name) and (samples_in_rows or bare(name) != "sample")) or any(
        pattern.fullmatch(bare(name)) for pattern in patterns
    )


@dataclass
class Layout:
    grid: Grid
    samples: dict[int, str] | None = None  # where the format fixes them
    about_samples: dict[str, list[str]] = field(default_factory=dict)  # one value for each of those
    flags: dict[int, str] = field(default_factory=dict)
    left_out: set[int] = field(default_factory=set)


def _gct(source: Source) -> Layout:
    sizes = re.findall(rb"\d+", source.lines[1]) if len(source.lines) > 1 else []
    if len(sizes) not in {2, 4}:
        raise source.error("a GCT file gives its numbers of rows and columns here.", 1)
    n_rows, n_samples, _, n_notes = [*map(int, sizes), 1, 0][:4]
    grid = find_grid(source, 2)
    first = len(grid.header) - n_samples - (not grid.header[-1])
    if len(grid.records) != n_rows + n_notes or first < 1 or not n_rows:
        found = f"{len(grid.records) - n_notes:,} rows and {len(grid.header) - 1:,} columns follow"
        raise source.error(
            f"it promises {n_rows:,} rows of {n_samples:,} samples, and {found}. Is it cut short?",
            1,
        )
    notes = [fields(record, grid.separator) for record in grid.records[:n_notes]]
    grid = replace(grid, records=grid.records[n_notes:], indices=grid.indices[n_notes:])
    samples = {j: grid.header[j] for j in range(first, first + n_samples)}
    return Layout(grid, samples, {tidy(row[0]): row[first : first + n_samples] for row in notes})


def _geo(source: Source, begin: int) -> Layout:
    end = next(
        (i for i, line in enumerate(source.lines) if line.startswith(b"!series_matrix_table_end")),
        None,
    )
    if end is None:
        raise source.error(
            "the series matrix has no end mark, so it is cut short.", len(source.lines) - 1
        )
    grid = find_grid(replace(source, separator="\t"), begin + 1, end)
    notes: dict[str, list[str]] = {}
    for line in source.lines[:begin]:
        name, *values = fields(line, "\t")
        if name.startswith("!Sample_") and len(values) == len(grid.header) - 1:
            for i, value in enumerate(values):
                # A row of characteristics can hold a different one for each sample.
                label, colon, rest = value.partition(": ")
                label, value = (
                    (label, rest) if colon and "characteristics" in name else (name[8:], value)
                )
                if value:
                    column = notes.setdefault(label, [""] * len(values))
                    column[i] = "; ".join(filter(None, [column[i], value]))
    return Layout(grid, dict(enumerate(grid.header[1:], 1)), notes)


def _maxquant(grid: Grid) -> Layout | None:
    if not {"proteinids", "majorityproteinids"} & set(map(bare, grid.header)):
        return None
    for kind in ("LFQ.intensity", "Reporter.intensity.corrected", "Intensity"):
        found = {
            j: re.fullmatch(rf"{kind}.(.+)", name, re.IGNORECASE)
            for j, name in enumerate(grid.header)
        }
        if samples := {j: match[1] for j, match in found.items() if match}:
            each = re.compile(
                rf"[ .]({'|'.join(map(re.escape, samples.values()))})( \[%\]|\.{{4}})?$"
            )
            left_out = {
                j for j, name in enumerate(grid.header) if j not in samples and each.search(name)
            }
            flags = {
                j: MAXQUANT_FLAGS[bare(name)]
                for j, name in enumerate(grid.header)
                if bare(name) in MAXQUANT_FLAGS
            }
            return Layout(grid, samples, flags=flags, left_out=left_out)
    return None


def _with_a_header(grid: Grid, has_sheet: bool) -> Grid:
    """Tell a first row of values, as HTSeq writes, from sample names that are numbers."""
    name, *cells = grid.header
    numbers = [cell for cell in cells if is_number(cell)]
    if not numbers or len(numbers) < len([cell for cell in cells if not is_missing(cell)]) - (
        len(cells) > 1
    ):
        return grid
    if not name or is_identifier(name):
        return grid
    if len(cells) == 1 or grid.records[-1].lstrip(b'"').startswith(b"__"):
        stem, first = (
            grid.source.path.name.removesuffix(".gz").rsplit(".", 1)[0],
            grid.source.lines[grid.header_index],
        )
        names = [stem] if len(numbers) == 1 else [f"{stem}_{i + 1}" for i in range(len(numbers))]
        header = ["", *["name"] * (len(cells) - len(numbers)), *names]
        return replace(
            grid,
            header=header,
            records=[first, *grid.records],
            indices=[grid.header_index, *grid.indices],
        )
    if (
        has_sheet
        or len(numbers) < len(cells)
        or pd.to_numeric(pd.Series(numbers), errors="coerce").diff()[1:].eq(1).all()
    ):
        return grid
    raise grid.source.error(
        "it holds numbers where the names of the columns should be. Add a header. "
        "If these are the names, call the first column 'id', or give `samples`.",
        grid.header_index,
    )


def recognise(source: Source, has_sheet: bool) -> Layout:
    if source.lines and re.match(rb'"?#1\.[23]\b', source.lines[0]):
        return _gct(source)
    for index, line in enumerate(source.lines[:2000]):
        if line.startswith(b"!series_matrix_table_begin"):
            return _geo(source, index)
    if source.lines and source.lines[0].startswith(b"!Series_"):
        raise source.error(
            "the series matrix ends before its table, so it is cut short.", len(source.lines) - 1
        )
    grid = _with_a_header(find_grid(source), has_sheet)
    for counts in (
        "NumReads",
        "est_counts",
        "expected_count",
    ):  # salmon, kallisto and RSEM, of one sample
        if counts in grid.header and "tpm" in map(bare, grid.header):
            generic = source.path.name.startswith(("quant.", "abundance."))
            name = (
                source.path.resolve().parent.name if generic else source.path.name.partition(".")[0]
            )
            return Layout(grid, {grid.header.index(counts): name})
    return _maxquant(grid) or Layout(grid)
