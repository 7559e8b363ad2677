"""The programs whose tables are known. To add one, add its description to `TOOLS`."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path

from ..words import bare


@dataclass(frozen=True)
class Tool:
    name: str
    # A table is this tool's if each pattern matches a heading, without its case and punctuation.
    headings: tuple[str, ...]
    # Patterns for the columns of values. The first that matches any is used. Its group is the
    # sample's name. One that has no group marks a file of one sample, which is named after it.
    values: tuple[str, ...]
    # The names of its files in a folder. The first pattern that matches any is used.
    files: tuple[str, ...] = ()
    # The column of effective lengths, for a program that estimates them in each sample.
    length: str | None = None
    # The columns that count each strand, if `values` counts both.
    strands: tuple[str, ...] = ()
    # Columns that mark rows with "+", and their names in `var`.
    flags: Mapping[str, str] = field(default_factory=dict)
    # For a file without a header: its first cell, and the header that it lacks.
    first_cell: str | None = None
    header: tuple[str, ...] = ()

    def wrote(self, header: list[str]) -> bool:
        names = "\n".join(map(bare, header))
        return all(re.search(f"^{pattern}$", names, re.MULTILINE) for pattern in self.headings)


NCOUNTER = Tool(
    "nCounter",
    headings=("codeclass", "accession", "count"),
    values=("Count",),
    files=("*.[Rr][Cc][Cc]",),
)
TOOLS = (
    Tool(
        "salmon",
        headings=("numreads", "tpm"),
        values=("NumReads",),
        files=("*quant.sf", "*.sf"),
        length="EffectiveLength",
    ),
    Tool(
        "kallisto",
        headings=("estcounts", "tpm"),
        values=("est.counts",),
        files=("*abundance.tsv",),
        length="eff_length",
    ),
    Tool(
        "RSEM",
        headings=("expectedcount", "tpm"),
        values=("expected.count",),
        files=("*.genes.results", "*.isoforms.results"),
        length="effective_length",
    ),
    Tool(
        "STAR",
        headings=("unstranded", "strandedfirst", "strandedsecond"),
        values=("unstranded",),
        files=("*ReadsPerGene.out.tab", "*star_gene_counts.tsv"),
        strands=("stranded_first", "stranded_second"),
        first_cell="N_unmapped",
        header=("", "unstranded", "stranded_first", "stranded_second"),
    ),
    NCOUNTER,
    Tool(
        "MaxQuant",
        headings=("(majority)?proteinids",),
        values=(
            "LFQ.intensity.(.+)",
            r"Reporter.intensity.corrected.(\d+\D.*)",  # a channel of a named plex
            "Reporter.intensity.corrected.(.+)",
            "Intensity.(.+)",
        ),
        flags={
            "reverse": "reverse",
            "decoy": "reverse",
            "potentialcontaminant": "contaminant",
            "contaminant": "contaminant",
            "onlyidentifiedbysite": "only_by_site",
        },
    ),
)

# Rows that count the reads which no gene took: HTSeq's, and STAR's.
UNASSIGNED_READS = re.compile(
    r"__.*|no_feature|ambiguous|too_low_aQual|not_aligned|alignment_not_unique"
    r"|N_(unmapped|multimapping|noFeature|ambiguous)"
)
# What programs and people add to a sample's name, to name its file or its folder.
_ADDED_WORDS = "quant|abundance|htseq|featurecounts|counts?"
# These may be part of a name too, as in knock_out, so they count only after a dot.
_EXTENSIONS = "genes|isoforms|results|sf|tsv|txt|csv|tab|out|gz|bam|sorted|xlsx|rcc"
ENDING = re.compile(
    rf"((^|[._-])({_ADDED_WORDS})|(^|\.)({_EXTENSIONS})|[._-]?ReadsPerGene)+$", re.IGNORECASE
)
# Or where every file has the same.
SHARED_ENDING = re.compile(rf"([._-]({_ADDED_WORDS}|{_EXTENSIONS}))+$", re.IGNORECASE)


def sample_of_file(path: Path) -> str:
    """Name a sample after its file, or after its folder if every sample's file has that name."""
    return ENDING.sub("", path.name) or path.resolve().parent.name
