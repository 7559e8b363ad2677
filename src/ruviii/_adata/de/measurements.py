"""Decide what a test reads, and where the depth of counts comes from.

In order: the layer that the user names; counts that agree with the fit's values; counts that are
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
from ..._core.inputs import counts_in_logs
from ..._core.inputs.counts_in_logs import Logarithm
from ..._messages import Argument, Cure, warn
from ..arguments.values import layer_names, read_column
from ..counts.finding import Counts, counts_from_logs, find_counts
from ..stored.chosen_controls import controls_params
from ..stored.inputs import sampled_rows, some_rows
from ..stored.reading import StoredFit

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
    matrix: Matrix  # the fit's values
    counts: Counts | None = None
    are_picked_genes: bool = False


def has_listed_controls(adata: AnnData, fit: StoredFit) -> bool:
    """Tell whether the user named some genes as controls, where we didn't choose them."""
    chosen = controls_params(adata, fit.params.get("controls"))
    is_listed = not chosen or bool(chosen.get("listed"))
    return is_listed and 0 < fit.controls.mean() < 1


def _library_sizes(adata: AnnData, fit: StoredFit) -> np.ndarray | None:
    name = f"{fit.key}_log2_library_size"
    if not fit.is_bulk or name not in adata.obs.columns:
        return None
    return np.exp2(read_column(adata, name).to_numpy(float))


def _share_of_reads(adata: AnnData, fit: StoredFit, matrix: Matrix, counts: Counts) -> float:
    """Return the share of the fit's reads that the genes at hand hold, as far as it is known."""
    totals = _library_sizes(adata, fit)
    if totals is not None:
        if counts.matrix is matrix or counts.layer == fit.params.get("layer"):
            # Counts from logs were scaled to the totals, so only the genes' number tells.
            return adata.n_vars / float(fit.entry.get("scale", {}).get("n_genes", adata.n_vars))
        rows = sampled_rows(matrix)
        return float(np.median(np.nansum(some_rows(counts.matrix), axis=1) / totals[rows]))
    scale = fit.entry.get("scale", {})
    if adata.n_vars >= float(scale.get("n_genes", 0)):
        return 1.0
    return float(np.median(np.nansum(np.expm1(some_rows(matrix)), axis=1)) / float(scale["total"]))


def _of_cells(adata: AnnData, fit: StoredFit, matrix: Matrix) -> Counts | None:
    recovered = counts_from_logs(adata, fit, matrix)
    if recovered is None and adata.n_vars < SMALLEST_TRANSCRIPTOME:
        return None
    found = find_counts(adata, fit, matrix, None, may_be_scaled=True) or recovered
    if found is None and ("counts" in layer_names(adata) or "log1p" in adata.uns):
        warn(
            "The fit's values are not log1p of normalised counts, and no layer of counts agrees "
            "with them. Their means are tested, in which depth passes for an effect.",
            Cure("Name the cells' raw counts in ", Argument("counts"), "."),
        )
    return found


def _is_tpm(adata: AnnData, fit: StoredFit, counts: Counts) -> bool:
    """Tell values that were normalised before the recipe, so that no number of reads is known."""
    totals = _library_sizes(adata, fit)
    if totals is None or not counts_in_logs.were_made_equal(totals):
        return False
    return not counts_in_logs.are_whole(some_rows(counts.matrix))


def read_measurements(
    adata: AnnData, fit: StoredFit, matrix: Matrix, layer: str | None, cells: bool
) -> Measurements:
    if layer is not None:
        counts = find_counts(adata, fit, matrix, layer, may_be_scaled=True)
    elif fit.is_bulk:
        counts = find_counts(adata, fit, matrix, None) or counts_from_logs(adata, fit, matrix)
    else:
        counts = _of_cells(adata, fit, matrix) if cells else None
    if counts is None or _is_tpm(adata, fit, counts):
        return Measurements(matrix)
    are_picked = (
        adata.n_vars < MOST_PICKED_GENES
        and _share_of_reads(adata, fit, matrix, counts) < MOST_PICKED_READS
    )
    if are_picked and fit.is_bulk and counts.layer == fit.params.get("layer"):
        return Measurements(matrix)  # the logs of a few genes cannot give their counts
    if are_picked and counts.logarithm is not None:
        # Among a few genes, a cell's least value need not be one count.
        counts = replace(counts, logarithm=replace(counts.logarithm, whole=False))
    return Measurements(matrix, counts, are_picked)


def known_depths(
    adata: AnnData, fit: StoredFit, read: Measurements, library: np.ndarray, counts: np.ndarray
) -> np.ndarray | None:
    """Return each library's depth where its summed `counts` cannot show it, and otherwise None."""
    if read.counts is None:
        return None
    totals = _library_sizes(adata, fit)
    if read.are_picked_genes and totals is not None:
        return groups.indicator(library).T @ totals
    if read.are_picked_genes and not (some_rows(read.matrix) < 0).any():
        # The values were normalised while all genes were there, so counts over them is the depth.
        base = (read.counts.logarithm or Logarithm(np.e, whole=False)).base
        normalised = sums.mean_of_unlogged(read.matrix, library, base)
        ratios = np.nansum(counts, axis=1) / np.where(normalised > 0, normalised, np.nan)
        per_cell = ratios / groups.sizes(library)
        typical = np.nanmedian(per_cell) if np.isfinite(per_cell).any() else 1
        return np.where(per_cell > 0, per_cell, typical) * groups.sizes(library)
    if adata.n_vars < FEWEST_GENES and has_listed_controls(adata, fit):
        return count_logs.size_factors(counts[:, fit.controls])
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
