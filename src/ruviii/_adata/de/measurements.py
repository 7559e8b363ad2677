"""Decide what a test reads, and where the depth of counts comes from.

In order: the layer that the user names; counts that agree with the values; counts that are
recovered from those values; and otherwise the values themselves.
"""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from anndata import AnnData

from ..._blocks import Matrix
from ..._core import groups
from ..._core.de import count_logs, sums
from ..._core.de.table import FEWEST_GENES
from ..._core.inputs import classify, counts_in_logs
from ..._messages import Argument, Cure, InputError, warn
from ..arguments.values import layer_names
from ..counts.finding import Counts, counts_from_logs, find_counts
from ..stored.inputs import sampled_rows, some_rows
from .source import Source

# Cytometry has fewer markers than this. Its raw values are no reads, whatever their name.
SMALLEST_TRANSCRIPTOME = 100
# Genes that were picked after the fit may all respond, and so cannot show the depth. They are taken
# for picked if they are this few and hold under this share of the reads. Variable genes are more.
MOST_PICKED_GENES = 1000
MOST_PICKED_READS = 0.5
# A column that follows the rows' totals as closely as this is their depth.
DEPTH_CORRELATION = 0.9


@dataclass(frozen=True)
class Measurements:
    matrix: Matrix  # the values, with or without counts
    layer: str | None  # where those are; None is X
    counts: Counts | None = None
    are_picked_genes: bool = False

    @property
    def where(self) -> str:
        """Say what is tested."""
        if self.counts is None:
            return "the values in " + ("`X`" if self.layer is None else f"layer {self.layer!r}")
        origin = "recovered from the logs in" if self.counts.are_recovered else "in"
        return f"the counts {origin} {self.counts.where}"


def _share_of_reads(adata: AnnData, source: Source, counts: Counts) -> float:
    """Return the share of the fit's reads that the genes at hand hold, as far as it is known."""
    scale = {} if source.fit is None else source.fit.entry.get("scale", {})
    share_of_genes = adata.n_vars / float(scale.get("n_genes", adata.n_vars))
    totals = source.library_sizes(adata)
    if totals is not None and not counts.are_recovered:
        rows = sampled_rows(source.matrix)
        return float(np.median(np.nansum(some_rows(counts.matrix), axis=1) / totals[rows]))
    # Counts from logs were scaled to the totals, so only the genes' number tells.
    if totals is not None or share_of_genes >= 1 or source.changed:
        return share_of_genes
    unlogged = np.expm1(some_rows(source.matrix))  # as the fit summed them, whatever their base
    return float(np.median(np.nansum(unlogged, axis=1)) / float(scale["total"]))


def _of_cells(adata: AnnData, source: Source) -> Counts | None:
    described = source.described
    recovered = None
    if not source.changed:
        recovered = counts_from_logs(described, source.matrix, source.layer, None)
    if recovered is None and adata.n_vars < SMALLEST_TRANSCRIPTOME:
        return None
    found = find_counts(adata, described, source.matrix, None, may_be_scaled=True) or recovered
    had_counts = "counts" in layer_names(adata) or "log1p" in adata.uns
    if found is None and had_counts and not source.changed:
        warn(
            "The cells' values are not log1p of normalised counts, and no layer of counts agrees "
            "with them. Their means are tested, in which depth passes for an effect.",
            Cure("Name the cells' raw counts in ", Argument("counts"), "."),
        )
    return found


def _of_samples_without_a_fit(adata: AnnData, source: Source) -> Counts | None:
    if source.described.scale == classify.COUNTS:
        return Counts(source.matrix, None)
    found = find_counts(adata, source.described, source.matrix, None)
    if found is None and source.described.scale == classify.NORMALISED:
        raise InputError(
            "`X` holds normalised values without a logarithm, which are neither counts nor logs.",
            Cure("Put the raw counts in `X`, or take its logarithm."),
        )
    return found


def _default_counts(adata: AnnData, source: Source) -> Counts | None:
    if source.is_bulk:
        found = find_counts(adata, source.described, source.matrix, None)
        if found is not None or source.changed:
            return found
        totals = source.library_sizes(adata)
        return counts_from_logs(source.described, source.matrix, source.layer, totals)
    if source.described.are_cells:
        return _of_cells(adata, source)
    return _of_samples_without_a_fit(adata, source) if source.fit is None else None


def _is_tpm(adata: AnnData, source: Source, counts: Counts) -> bool:
    """Tell values that were normalised before the recipe, so that no number of reads is known."""
    totals = source.library_sizes(adata)
    if totals is None or not counts_in_logs.were_made_equal(totals):
        return False
    return not counts_in_logs.are_whole(some_rows(counts.matrix))


def read_measurements(adata: AnnData, source: Source, layer: str | None) -> Measurements:
    if layer is None:
        counts = _default_counts(adata, source)
    else:
        counts = find_counts(adata, source.described, source.matrix, layer, may_be_scaled=True)
    values = Measurements(source.matrix, source.layer)
    if counts is None and source.changed:
        raise source.changed
    if counts is None or _is_tpm(adata, source, counts):
        return values
    is_few = adata.n_vars < MOST_PICKED_GENES
    are_picked = is_few and _share_of_reads(adata, source, counts) < MOST_PICKED_READS
    if are_picked and source.is_bulk and counts.are_recovered:
        return values  # the logs of a few genes cannot give their counts
    if are_picked and counts.logarithm is not None:
        # Among a few genes, a cell's least value need not be one count.
        counts = replace(counts, logarithm=replace(counts.logarithm, whole=False))
    return replace(values, counts=counts, are_picked_genes=are_picked)


def known_depths(
    adata: AnnData, source: Source, read: Measurements, library: np.ndarray, counts: np.ndarray
) -> np.ndarray | None:
    """Return each library's depth where its summed `counts` cannot show it, and otherwise None."""
    if read.counts is None:
        return None
    totals = source.library_sizes(adata)
    if read.are_picked_genes and totals is not None:
        return groups.indicator(library).T @ totals
    if read.are_picked_genes and not (some_rows(read.matrix) < 0).any():
        # The values were normalised while all genes were there, so counts over them is the depth.
        logarithm = read.counts.logarithm
        base = logarithm.base if logarithm else source.described.log_base or np.e
        normalised = sums.mean_of_unlogged(read.matrix, library, base)
        ratios = np.nansum(counts, axis=1) / np.where(normalised > 0, normalised, np.nan)
        per_cell = ratios / groups.sizes(library)
        typical = np.nanmedian(per_cell) if np.isfinite(per_cell).any() else 1
        return np.where(per_cell > 0, per_cell, typical) * groups.sizes(library)
    controls = source.listed_controls(adata)
    if adata.n_vars < FEWEST_GENES and controls is not None:
        return count_logs.size_factors(counts[:, controls])
    return None


def is_depth(values: np.ndarray, read: Measurements) -> bool:
    """Tell whether a quantity of the observations is the depth of their counts, or follows it."""
    if read.counts is None:
        return False
    rows = some_rows(read.counts.matrix)
    # Logs have lost their totals, but the number of genes that are seen follows the depth too.
    depths = np.nansum(rows, axis=1) if read.counts.logarithm is None else (rows > 0).sum(1)
    ranks = pd.DataFrame({"column": values[sampled_rows(read.matrix)], "depth": depths}).rank()
    return bool(len(ranks) > 8 and ranks.corr().iloc[0, 1] > DEPTH_CORRELATION)
