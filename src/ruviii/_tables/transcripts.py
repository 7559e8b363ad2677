"""From transcripts to genes, and from counts to those at equal lengths.

A gene that switches to a longer isoform has more reads at the same expression. As in tximport's
"lengthScaledTPM" (Soneson, Love and Robinson 2015), each count is scaled to its gene's mean length
over the samples, and each sample keeps its total. Counts and lengths are samples × features.
"""

import os
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from .._core import groups
from .._messages import Argument, Cure, Fact, InputError, examples, warn
from .io.files import open_source
from .parse.cells import as_label
from .parse.grid import find_grid
from .table import Table, labels, note

# What GENCODE adds after a transcript's name, and a version: they are left off if that helps.
ADDITIONS = (r"\|.*", r"(\.\d+(_PAR_Y)?)?(\|.*)?$")
# Row names, or a transcript's version, may come before the gene.
MOST_COLUMNS = 4


def read_pairs(genes: object, encoding: str | None) -> pd.DataFrame:
    """Return the first columns as text, with gaps as NaN. A header is one more row."""
    if isinstance(genes, str | os.PathLike):
        grid = find_grid(open_source(Path(genes).expanduser(), encoding), ragged=True)
        texts = grid.texts(list(range(min(MOST_COLUMNS, len(grid.header)))))
        genes = pd.DataFrame({j: [grid.header[j], *cells] for j, cells in texts.items()})
    if isinstance(genes, pd.Series):
        genes = genes.reset_index()
    if not isinstance(genes, pd.DataFrame) or genes.shape[1] < 2:
        raise InputError(
            Fact(
                Argument("genes"), " must be a file or a DataFrame of transcripts and their genes."
            )
        )
    columns = genes.iloc[:, :MOST_COLUMNS].convert_dtypes().astype(object)  # 7.0 is the gene 7
    pairs = columns.map(lambda cell: as_label(str(cell)), na_action="ignore")
    return pairs.mask(pairs.isin(["", "NA"])).set_axis(range(pairs.shape[1]), axis=1)


def _gene_column(pairs: pd.DataFrame, of_transcripts: int) -> pd.Series:
    """Return the first other column in which transcripts share a value, or else the first."""
    others = [pairs[column] for column in pairs if column != of_transcripts]
    distinct = ~pairs[of_transcripts].duplicated()
    shared = (column for column in others if column[distinct].dropna().duplicated().any())
    return next(shared, others[0])


def _gene_of_each(names: pd.Index, pairs: pd.DataFrame) -> pd.Series:
    """Match in whichever way finds the most: any column, with or without additions."""
    best = pd.Series(np.nan, names, object)
    conflicts: list[str] = []
    for pattern in ("^$", *ADDITIONS):
        ours = names.str.replace(pattern, "", regex=True)
        if best.notna().all() or ours.has_duplicates:  # then what went was no mere version
            break
        for column in pairs:
            theirs = pairs[column].astype(object).fillna("").str.replace(pattern, "", regex=True)
            table = pd.DataFrame({"name": theirs, "gene": _gene_column(pairs, column)})
            table = table.dropna().drop_duplicates()
            found = ours.map(table.drop_duplicates("name").set_index("name")["gene"])
            if found.notna().sum() > best.notna().sum():
                best = pd.Series(found, names, object)
                is_repeated = table["name"].duplicated() & table["name"].isin(ours)
                conflicts = list(table["name"][is_repeated])
    if best.isna().all():
        raise InputError(
            Fact(Argument("genes"), f" has none of the features, such as {examples(names)}."),
            Cure("Give the table of the annotation that they were counted against."),
        )
    if conflicts:
        raise InputError(
            Fact(Argument("genes"), f" gives several genes for {examples(conflicts)}."),
            Cure("Keep one row for each transcript."),
        )
    return best


def _summed(table: Table, pairs: pd.DataFrame) -> Table:
    if table.lengths is not None and not table.has_transcripts:
        raise InputError(
            Fact("The features are genes already, so ", Argument("genes"), " has nothing to sum."),
            Cure("Leave it out, or give a list of the files of transcripts."),
        )
    gene = _gene_of_each(table.var.index, pairs)
    if gene.isna().any():
        share = np.nansum(table.values[:, gene.isna()]) / max(np.nansum(table.values), 1)
        warn(
            Fact(
                Argument("genes"),
                f" lacks {gene.isna().sum():,} transcripts with {share:.1%} of the counts, which "
                f"are left out: {examples(gene.index[gene.isna()])}.",
            ),
            Cure("Add them, or give the table of the annotation that they were counted against."),
        )
    codes, names = pd.factorize(gene)
    membership = groups.indicator(codes)
    counts = table.values @ membership
    lengths = None
    if table.lengths is not None:  # their mean, weighted by the transcripts' abundance
        abundance = _over(table.values, table.lengths) @ membership
        lengths = _over(counts, abundance)
    var = pd.DataFrame({"n_transcripts": groups.sizes(codes)}, labels(names, "gene"))
    caveat = "" if lengths is not None else " Their lengths were not read, and are not allowed for."
    note(f"{gene.notna().sum():,} transcripts were summed to {len(var):,} genes.{caveat}")
    return replace(table, values=counts, var=var, lengths=lengths, has_transcripts=False)


def _over(top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
    return np.divide(top, bottom, out=np.zeros(top.shape), where=bottom > 0)


def _at_mean_lengths(counts: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    # A gene with no read in a sample has no length there, and gets its geometric mean.
    is_known = lengths > 0
    logs = np.log(lengths, out=np.zeros(lengths.shape), where=is_known)
    lengths = np.where(is_known, lengths, np.exp(logs.sum(0) / np.maximum(is_known.sum(0), 1)))
    scaled = counts * lengths.mean(0) / lengths
    return scaled * _over(np.nansum(counts, axis=1), np.nansum(scaled, axis=1))[:, None]


def of_genes(table: Table, pairs: pd.DataFrame | None) -> Table:
    """Sum any transcripts that `pairs` gives genes for, and allow for the genes' lengths."""
    if pairs is not None:
        table = _summed(table, pairs)
    if table.has_transcripts:
        note("The features are transcripts.", Cure("To sum them, give ", Argument("genes"), "."))
    elif table.lengths is not None:
        scaled = _at_mean_lengths(table.values, table.lengths)
        if not np.allclose(scaled, table.values, rtol=1e-9, equal_nan=True):
            table = replace(table, values=scaled)
            note(
                "The genes' lengths differ between samples, so each count was scaled to its "
                "gene's mean length, as in tximport's lengthScaledTPM.",
                Cure("For the counts as they are, name their column in ", Argument("columns"), "."),
            )
    return replace(table, lengths=None)
