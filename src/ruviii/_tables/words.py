"""What the usual headings of columns mean, whichever program wrote them."""

import re


def _any_of(words: str) -> str:
    return f"({'|'.join(words.split())})"


_AUTHORITY = _any_of("ensembl entrez hgnc external majority")
_THING = _any_of(
    """gene probe probeset feature protein transcript tx target peptide precursor metabolite
    compound sample otu tracking alignment row"""
)
_LABEL = _any_of("ids? names? symbols? groups? ref accessions?")
IDENTIFIER = re.compile(rf"(pg)?{_AUTHORITY}?{_THING}?s?{_LABEL}?|entrez|ensembl|idref")

_OF = _any_of(
    "gene transcript tx protein exon eff effective seq sequence row average avg base calc reference"
)
_MEASURE = _any_of("length len size start end stop width mz mass rt retentiontime")
_UNIT = _any_of("min max med s sec bp kb position")
# Numbers that describe a feature, and are no measurement of it.
ABOUT_FEATURES = re.compile(
    rf"{_OF}?{_MEASURE}{_UNIT}?|"
    + _any_of(
        """chr chrom chromosome strand pos position gc gccontent mw(kda)? mol(ecular)?weight(kda)?
        (precursor)?charge score taxid n?(proteotypic)?(sequences|peptides) npeaks proteotypic
        coverage sd cv rsd qcrsd percmissing idx index no number row
        unnamed0 stat aveexpr"""
    )
)
DETECTION_LIMIT = re.compile(r"[lu]?lo[dq]|limitof(detection|quantification|quantitation)")
SUMMARY = re.compile(rf"{_OF}?(mean|median|sum|total)s?")
ABOUT_SAMPLES = re.compile(
    _any_of(
        """batch plate lane run injection (run|injection)?order age sex gender bmi weight dose time
        timepoint day week year qc class group condition treatment label replicate rep subject
        patient donor rin purity idx index"""
    )
    + "(id|no|number)?"
)
# The result of a test, wherever it stands in a name.
STATISTIC = re.compile(
    r"\b(p ?val(ue)?|p ?adj|q ?val(ue)?|fdr|log2? ?fc|(log2? ?)?fold ?change|lfcse|probability)\b"
)
NAMES_SAMPLES = re.compile(r"r?(sample|run|(raw)?file|(bio)?replicate|specimen)(id|name)?")
FILE_ENDING = re.compile(
    r"(\.?Aligned)?(\."
    + _any_of(
        """bam sam cram sorted sortedByCoord out markdup mzml mzxml raw d dia wiff cel rcc fastq fq
        gz txt counts"""
    )
    + ")+$",
    re.IGNORECASE,
)

QUANTITIES = {
    *["intensity", "intensities", "abundance", "abundances", "area", "height", "quantity"],
    *["count", "counts", "reads", "tpm", "fpkm", "rpkm", "cpm", "lfq", "maxlfq", "ibaq"],
    *["readcount", "readcounts", "ms1quantity", "ms2quantity", "referenceintensity"],
}
# These tell one quantity from another, but could be part of a sample's name on their own.
QUALIFIERS = {
    *["spectral", "unique", "razor", "total", "reporter", "corrected", "peak", "ratio"],
    *["raw", "norm", "normalized", "normalised", "scaled", "grouped", "expected"],
}
# These mark a second version of a sample's values, but only where the first is there too.
VERSIONS = {
    *["raw", "norm", "normalized", "normalised", "scaled", "adjusted", "imputed"],
    *["log2", "log10", "logcpm", "vst", "rlog", "zscore"],
}
AVERAGES = {"mean", "average", "avg", "median", "stdev", "stddev", "grouped"}
OVER_ALL_SAMPLES = {*AVERAGES, "combined", "sum", "summed", "max", "min"}
# Samples that are not numbered like the others, and may well not look like them.
SPECIAL_SAMPLES = {"blank", "qc", "pool", "control", "ctrl", "ntc", "water", "input", "mock"}
TOTALS = {"total", "totals", "sum", "grandtotal"}


def bare(name: str) -> str:
    return re.sub(r"[\W_]+", "", name.casefold())


def words_of(name: str) -> list[str]:
    return re.findall(r"[^\W_]+", name.casefold())


def is_identifier(name: str) -> bool:
    return bare(name) not in {"", "s", "pg", "row"} and bool(IDENTIFIER.fullmatch(bare(name)))


def is_statistic(name: str) -> bool:
    return bool(STATISTIC.search(" ".join(words_of(name))))


def describes_features(name: str) -> bool:
    """Return whether this is a well-known heading of an annotation."""
    if is_identifier(name):
        return bare(name) != "sample"
    known = ABOUT_FEATURES.fullmatch(bare(name)) or SUMMARY.fullmatch(bare(name))
    return bool(known) or is_statistic(name)


def quantity_of(name: str) -> tuple[str, ...]:
    """Return the words that say what was measured: ("lfq", "intensity"), or none."""
    words = words_of(name)
    if QUANTITIES.isdisjoint(words):
        return ()
    return tuple(word for word in words if word in QUANTITIES or word in QUALIFIERS)


def sample_of(name: str) -> tuple[str, ...]:
    """Return the other words, which say what it was measured in."""
    quantity = quantity_of(name)
    return tuple(word for word in words_of(name) if word not in quantity)


def version_of(name: str) -> tuple[str, ...]:
    """Return the quantity, and the words that say what was done to it."""
    return (*quantity_of(name), *(word for word in sample_of(name) if word in VERSIONS))


def is_summary(name: str) -> bool:
    """Return whether a row is named as the others' total or mean: "Total counts", "Average"."""
    found = set(sample_of(name)) | set(quantity_of(name)) - QUANTITIES
    return bool(found) and found <= {*TOTALS, *AVERAGES, "grand"}


def is_over_all_samples(name: str) -> bool:
    """Return whether this is a quantity of no one sample: "Intensity", or "Area (Max.)"."""
    return bool(quantity_of(name)) and set(sample_of(name)) <= OVER_ALL_SAMPLES


def is_numbered(name: str) -> bool:
    return any(map(str.isdigit, name))


def is_marked(name: str) -> bool:
    """Return whether a name is marked as a sample's, by a quantity or by a file's extension."""
    return bool(quantity_of(name) or FILE_ENDING.search(name))


def shape_of(name: str) -> str:
    """Return a name without its numbering."""
    return re.sub(r"\d+", "0", name.casefold())


def short(name: str) -> str:
    """Take the folders and extensions off the name of a file."""
    return FILE_ENDING.sub("", re.split(r"[/\\]", name.rstrip("/\\"))[-1])
