"""Many files of one sample each, as one table.

The first file is read with every check. Where the others are just like it, pandas reads their
names and values directly, which is several times quicker. Any other is read as the first was.
"""

import io
import re
from collections import Counter
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
import pandas as pd

from ..._messages import Argument, Cure, InputError, examples, progress_bar, warn
from ..columns.named import Strand, strand_of
from ..formats.tools import UNASSIGNED_READS
from ..io.files import unpacked
from ..table import Options, Table, labels
from ..words import bare, is_over_all_samples, quantity_of
from .building import Choice, Contents, build
from .folder_files import GIVE_FILES, sample_names
from .wide import choose, read_contents


@dataclass
class Sample:
    values: np.ndarray  # for each feature
    about: dict[str, object] = field(default_factory=dict)  # such as its unassigned reads
    strand: Strand | None = None
    lengths: np.ndarray | None = None  # the effective one of each feature


@dataclass(frozen=True)
class File:
    """One that was read with every check."""

    path: Path
    contents: Contents
    choice: Choice
    table: Table
    strand: Strand | None

    @classmethod
    def read(cls, path: Path, options: Options) -> "File":
        contents = read_contents(path, options)
        strand = None if options.columns else strand_of(contents.layout, contents.values)
        if strand is not None:
            options = replace(options, columns=(strand.column,))
        choice = choose(contents, replace(options, samples_in="columns"), None)
        if len(choice.columns) != 1:
            raise contents.values.grid.source.error(
                f"it has several columns of values, {examples(choice.columns.values())}, and each "
                "file should hold one sample.",
                None,
                Cure("Choose one with ", Argument("columns"), "."),
                Cure("If the file is no sample's, move it, or give a list of those that are."),
            )
        return cls(path, contents, choice, build(contents, choice), strand)

    @property
    def kind(self) -> str:
        tool = self.contents.layout.tool
        return "a plain table" if tool is None else f"from {tool.name}"

    @property
    def heading(self) -> str:
        """Return that of the column of values."""
        return self.contents.values.grid.header[next(iter(self.choice.columns))]

    @property
    def length_column(self) -> int | None:
        tool = self.contents.layout.tool
        wanted = bare(tool.length) if tool and tool.length else None
        values = self.contents.values
        return next((j for j in values.matrix_rows if bare(values.grid.header[j]) == wanted), None)

    def as_sample_like(self, first: "File") -> Sample:
        """Return the values in the order of the first file's features."""
        if self.kind != first.kind:
            found = f"{self.path}: it is {self.kind}, and {first.path} is {first.kind}."
            raise InputError(found, GIVE_FILES)
        headings = [self.heading, first.heading]
        is_other_quantity = quantity_of(self.heading) != quantity_of(first.heading)
        if is_other_quantity and all(map(is_over_all_samples, headings)):
            warn(
                f"{self.path}: it holds {self.heading!r}, and {first.path} {first.heading!r}.",
                Cure("Check that all the files hold the same quantity."),
            )
        features = self.table.var.index
        wanted = first.table.var.index
        places = features.get_indexer(wanted)
        if len(features) != len(wanted) or (places < 0).any():
            lacking = wanted[places < 0]
            extra = features.difference(wanted, sort=False)
            found = f"lacks {examples(lacking, 3)}" if len(lacking) else f"has {examples(extra, 3)}"
            raise InputError(
                f"{self.path}: its features differ from those of {first.path}. It {found}.",
                Cure("Count every sample against one annotation, and check that each is whole."),
            )
        about = {str(name): cells.iloc[0] for name, cells in self.table.obs.items()}
        lengths = None
        if self.length_column is not None:
            heading = self.contents.values.grid.header[self.length_column]
            lengths = self.table.var[heading].to_numpy(float)[places]
        return Sample(self.table.values[0, places], about, self.strand, lengths)


class Template:
    """Reads the files that differ from the first only in their values."""

    def __init__(self, first: File) -> None:
        values = first.contents.values
        self.grid = values.grid
        self.index = first.choice.index
        self.column = next(iter(first.choice.columns))
        self.tool = first.contents.layout.tool if first.strand else None
        self.strands = {}
        if self.tool is not None:
            names = [self.tool.values[0], *self.tool.strands]
            self.strands = {name: self.grid.column_named(name, "columns") for name in names}
        self.knows_fractions = values.shown_mark == "."
        self.n_above = self.grid.lines[0]
        self.names = np.array([]) if self.index is None else values.texts[self.index]
        self.unassigned = {
            name.lstrip("_"): row
            for row, name in enumerate(self.names)
            if UNASSIGNED_READS.fullmatch(name)
        }
        self.is_feature = np.ones(len(self.names), bool)
        self.is_feature[list(self.unassigned.values())] = False
        is_plain = not first.contents.layout.about_samples
        self.is_usable = is_plain and self.is_feature.sum() == len(first.table.var)
        self.length = first.length_column
        # A plain table's column of values may be headed by its sample's name.
        is_free = first.contents.layout.tool is None and not is_over_all_samples(first.heading)
        self.free_heading = self.column if is_free else None

    def _has_same_header(self, above: list[bytes]) -> bool:
        if self.grid.header_line == self.n_above:  # there is none
            return True
        separator = self.grid.separator.encode()
        ours = self.grid.source.lines[self.grid.header_line].split(separator)
        theirs = above[self.grid.header_line].rstrip(b"\r").split(separator)
        if len(ours) != len(theirs):
            return False
        differing = {j for j in range(len(ours)) if ours[j] != theirs[j]}
        return differing <= {self.free_heading}

    def _parse(self, path: Path) -> pd.DataFrame | None:
        *above, body = unpacked(path).split(b"\n", self.n_above)
        if len(above) < self.n_above or not self._has_same_header(above):
            return None
        n_separators = (len(self.grid.header) - 1) * len(self.names)
        if body.count(self.grid.separator.encode()) != n_separators or b"\0" in body:
            return None
        try:
            return pd.read_csv(
                io.BytesIO(body),
                sep=self.grid.separator,
                header=None,
                usecols={self.index, self.column, self.length, *self.strands.values()} - {None},
                dtype={self.index: object},
                na_filter=False,
                low_memory=False,
            )
        except (ValueError, OverflowError):
            return None

    def read(self, path: Path) -> Sample | None:
        table = self._parse(path) if self.is_usable else None
        if table is None or not np.array_equal(table.pop(self.index).to_numpy(), self.names):
            return None
        kinds = "iuf" if self.knows_fractions else "iu"
        if any(dtype.kind not in kinds for dtype in table.dtypes):
            return None
        strand = None
        column = self.column
        if self.tool is not None:
            totals = {
                name: float(table[self.strands[name]].to_numpy()[self.is_feature].sum())
                for name in self.tool.strands
            }
            strand = Strand.of(self.tool.values[0], totals)
            column = self.strands[strand.column]
        numbers = table[column].to_numpy(float)
        if not np.isfinite(numbers).all():
            return None
        unassigned: dict[str, object] = {
            name: numbers[row] for name, row in self.unassigned.items()
        }
        lengths = None
        if self.length is not None:
            lengths = table[self.length].to_numpy(float)[self.is_feature]
        return Sample(numbers[self.is_feature], unassigned, strand, lengths)


def _shared_annotations(first: File, second: File) -> pd.DataFrame:
    """Return what both files say of the features. The rest, such as TPM, belongs to a sample."""
    ours = first.table.var
    theirs = second.table.var.reindex(ours.index)
    return ours[[name for name in ours if name in theirs and ours[name].equals(theirs[name])]]


def read_files(files: list[Path], where: object, options: Options) -> Table:
    names = sample_names(files)
    first = File.read(files[0], options)
    template = Template(first)
    var = first.table.var
    matrix = np.empty((len(files), len(var)))
    samples = []
    with progress_bar("Reading", len(files), "files") as bar:
        for place, path in enumerate(files):
            sample = template.read(path) if place > 1 else None
            if sample is None:
                file = first if place == 0 else File.read(path, options)
                sample = file.as_sample_like(first)
                var = _shared_annotations(first, file) if place == 1 else var
            matrix[place] = sample.values
            samples.append(replace(sample, values=matrix[place]))
            bar.update()

    strands = [sample.strand for sample in samples if sample.strand is not None]
    chosen = Counter(strand.column for strand in strands)
    if len(chosen) > 1:
        return _with_both_strands(files, where, options, strands, first)
    if strands:
        Strand(strands[0].column, float(np.median([s.share for s in strands]))).tell(where)
    obs = pd.DataFrame([sample.about for sample in samples], labels(names))
    for name in obs.select_dtypes(exclude=["number", "bool"]):  # a cartridge may be "7" or "7b"
        obs[name] = obs[name].map(str, na_action="ignore").astype("category")
    obs["file"] = [str(path) for path in files]
    table = replace(first.table, values=matrix, obs=obs, var=var)
    all_lengths = [sample.lengths for sample in samples if sample.lengths is not None]
    if options.columns is None and len(all_lengths) == len(samples):
        table.lengths = np.array(all_lengths)
        table.has_transcripts = _has_transcripts(first)
    return table


def _has_transcripts(first: File) -> bool:
    """Tell from the name of the first column, or else from the file's, as in quant.genes.sf."""
    heading = bare(first.contents.values.grid.header[0])
    if heading in {"geneid", "transcriptid"}:
        return heading == "transcriptid"
    return not re.search(r"[._]genes?\.", first.path.name, re.IGNORECASE)


def _with_both_strands(
    files: list[Path], where: object, options: Options, strands: list[Strand], first: File
) -> Table:
    """Count all the samples in one way, and in the only one that suits every library."""
    examples_of = {strand.column: path for strand, path in zip(strands, files, strict=True)}
    found = ", and ".join(f"{path} suits {column!r}" for column, path in examples_of.items())
    tool = first.contents.layout.tool
    both = tool.values[0] if tool else ""
    warn(
        f"{where}: the libraries differ in strand. {found}. The counts of all are taken from "
        f"{both!r}, and the column 'strand' of the samples' annotations says which each suits.",
        Cure("Treat that as a batch, or choose another with ", Argument("columns"), "."),
    )
    table = read_files(files, where, replace(options, columns=(both,)))
    table.obs["strand"] = pd.Categorical([strand.column for strand in strands])
    return table
