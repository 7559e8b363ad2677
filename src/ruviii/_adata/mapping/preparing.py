"""Bring new samples onto the scale of a recipe's fit: its logs, its normalisation and its drift."""

from dataclasses import dataclass

import numpy as np
from anndata import AnnData

from ..._blocks import Matrix
from ..._core import groups
from ..._core.bulk import logs as bulk_logs
from ..._core.inputs import classify
from ..._core.inputs.counts_in_logs import are_whole
from ..._core.inputs.unmeasured_genes import FEWEST_GENES, LEAST_SHARE
from ..._core.labels import Labels
from ..._core.mapping.cohort import Cohort
from ..._core.mass_spec import loading, screening
from ..._core.mass_spec.intensities import checked_logs
from ..._core.mass_spec.runs import Runs
from ..._core.mass_spec.smoother import fit_drift
from ..._messages import Argument, Cure, Fact, InputError, examples, warn
from ..arguments.genes import read_flags
from ..arguments.runs import read_sequence, read_values
from ..arguments.values import read_column
from ..stored.inputs import some_rows
from ..stored.reading import StoredFit

# The values, their logs, the adjusted ones and their deviations are held at once.
COPIES = 4
# Where the new samples should hold this many reads of a gene, chance never gives none.
STRONG_TOTAL = 1000


@dataclass(frozen=True)
class Prepared:
    logs: np.ndarray
    batches: list[str]
    is_changed: bool = True
    were_raw: bool = False
    totals: np.ndarray | None = None  # of counts


def are_raw(matrix: Matrix, reference: StoredFit) -> bool:
    """Tell counts and intensities from logs."""
    rows = some_rows(matrix)
    values = rows[np.isfinite(rows)]
    if not len(values) or values.min() < 0:
        return False
    return classify.scale_of(rows) != classify.LOGS or (reference.is_bulk and are_whole(values))


def read_blanks(adata: AnnData, reference: StoredFit) -> np.ndarray:
    name = reference.params.get("blank")
    if name is None or name not in adata.obs.columns:
        return np.zeros(adata.n_obs, bool)
    return read_flags(adata, name, "blank", may_be_empty=True)


def as_they_are(matrix: Matrix, batches: list[str]) -> Prepared:
    return Prepared(read_values(matrix, COPIES), batches, is_changed=False)


def _refuse_empty(measured: np.ndarray, step: str) -> None:
    """Refuse samples without a value in the genes that a step is measured on."""
    lacking = ~np.nan_to_num(measured).any(1)
    if lacking.any():
        raise InputError(
            f"The reference's {step} cannot be repeated: {lacking.sum():,} samples have no value "
            f"in the genes that gave it, the first at position {lacking.argmax()}.",
            Cure("Keep its controls, or drop those samples."),
        )


def _warn_of_holes(counts: np.ndarray, rates: np.ndarray) -> None:
    is_strong = rates * np.nansum(counts) / max(rates.sum(), 1) > STRONG_TOTAL
    is_hole = is_strong & (counts == 0).all(0)
    if is_hole.sum() >= max(FEWEST_GENES, LEAST_SHARE * is_strong.sum()) and len(counts) > 1:
        warn(
            f"{is_hole.sum():,} genes are zero in every new sample and well expressed in the "
            "reference, as an outer join leaves unmeasured genes. They move the others.",
            Cure("If so, drop them, or set them to NaN."),
        )


def of_counts(matrix: Matrix, cohort: Cohort, batches: list[str], where: str) -> Prepared:
    totals = bulk_logs.library_sizes(matrix, where).totals
    counts = read_values(matrix, COPIES).astype(float)
    scaling = bulk_logs.Scaling(np.nan_to_num(cohort.rates), cohort.typical)
    _warn_of_holes(counts, scaling.rates)
    _refuse_empty(counts[:, scaling.rates > 0], "normalisation")
    logs = np.log2(counts / scaling.size_factors(counts)[:, None] + 1)
    return Prepared(logs.astype(matrix.dtype), batches, were_raw=True, totals=totals)


def of_logs(matrix: Matrix, cohort: Cohort, batches: list[str]) -> Prepared:
    """Level the samples on the controls, if the bulk recipe did."""
    values = read_values(matrix, COPIES)
    controls = ~np.isnan(cohort.level_centres)
    _refuse_empty(values[:, controls], "normalisation")
    levels = np.nanmean(values[:, controls] - cohort.level_centres[controls], axis=1)
    return Prepared(values - levels[:, None].astype(values.dtype), batches)


def of_runs(
    adata: AnnData,
    matrix: Matrix,
    reference: StoredFit,
    cohort: Cohort,
    batches: list[str],
    *,
    takes_logs: bool,
    removes_loading: bool,
) -> Prepared:
    """Repeat the steps of the mass spectrometry recipe that come before its factors."""
    logs = checked_logs(read_values(matrix, COPIES), takes_logs)
    is_run = ~read_blanks(adata, reference)
    marks = [reference.params[role] for role in ("qc", "blank") if role in reference.params]
    lacking = [name for name in marks if name not in adata.obs.columns]
    if lacking and adata.n_obs > 1:
        warn(
            f"The reference marked its QCs or blanks in {examples(lacking)}, which `obs` lacks, so "
            "all these runs are taken as samples.",
            Cure("Add that column, even if it marks none."),
        )
    if removes_loading:
        used = ~np.isnan(cohort.level_centres)
        measured = logs[np.ix_(is_run, used)].astype(float)
        _refuse_empty(measured, "removal of loading")
        spread = np.sqrt(cohort.noise[used])
        levels = loading.against_centres(measured, cohort.level_centres[used], spread)
        logs[np.ix_(is_run, cohort.variance > 0)] -= levels[:, None]

    params = reference.params
    if params["layer"] != f"{reference.key}_drift":
        return Prepared(logs, batches, were_raw=takes_logs)
    theirs = params.get("unwanted", [])
    if not batches and all(name in adata.obs.columns for name in theirs):
        batches = theirs
    order = params.get("order")
    if is_run.sum() < 2:
        warn(
            "One run shows neither drift nor its batch's level, so those stay in its values.",
            Cure("Map it with the rest of its batch."),
        )
    elif theirs and not batches:
        fact = f"The reference's batches ({examples(theirs)}) were levelled, and these have none."
        _cannot_repeat(fact, Cure("Name their column in ", Argument("batch"), "."), takes_logs)
    elif order is not None and order not in adata.obs.columns:
        fact = f"The reference's drift was removed along {order!r}, which `obs` lacks."
        _cannot_repeat(fact, Cure("Add that column."), takes_logs)
    elif order is not None:
        _remove_drift(adata, logs, is_run, reference, batches)
    return Prepared(logs, batches, were_raw=takes_logs)


def _cannot_repeat(fact: str, cure: Cure, are_intensities: bool) -> None:
    if are_intensities:
        raise InputError(Fact(fact), cure)
    warn(f"{fact} So that step is left out.", cure)  # logs may have been through it already


def _remove_drift(
    adata: AnnData, logs: np.ndarray, is_run: np.ndarray, reference: StoredFit, batches: list[str]
) -> None:
    """Subtract each batch's curves, in place. Its level is left for the cohort to measure."""
    params = reference.params
    qc, blank = (
        params[role] if params.get(role) in adata.obs.columns else None for role in ("qc", "blank")
    )
    has_qcs = qc is not None and read_flags(adata, qc, "qc", may_be_empty=True).any()
    sequence = read_sequence(adata, params["order"], batches, qc if has_qcs else None, blank)
    is_qc = sequence.qc[is_run]
    biology = [
        groups.renumber(np.where(is_qc, -1, Labels.of(read_column(adata, name)).codes[is_run]))
        for name in params.get("biology", [])
        if name in adata.obs.columns
    ]
    batch = groups.renumber(sequence.batch.codes[is_run])
    runs = Runs.of(
        batch, sequence.order[is_run], is_qc, [c for c in biology if groups.count(c) > 1]
    )
    places = np.ix_(is_run, screening.varying_features(logs[is_run]))
    logs[places] -= groups.deviations(fit_drift(logs[places], runs).curves, batch)
