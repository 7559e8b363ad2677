"""Adjust new samples with a recipe's fit: prepare them, and measure its factors and their batch."""

from dataclasses import replace

import numpy as np
from anndata import AnnData

from ..._blocks import Matrix, as_matrix
from ..._core.labels import crossed
from ..._core.mapping import cohort as cohorts
from ..._core.ruv3.estimator import Fit, no_factors
from ..._messages import Argument, Cure, Fact, InputError, examples
from ..arguments.labels import read_each
from ..stored.cohorts import StoredCohort
from ..stored.reading import StoredFit
from . import preparing
from .preparing import Prepared
from .terms import Design


def prepare(
    adata: AnnData,
    matrix: Matrix,
    layer: str | None,
    reference: StoredFit,
    stored: StoredCohort,
    source: np.ndarray,
    batches: list[str],
) -> Prepared:
    cohort = stored.cohort.on_genes(source)
    is_raw = preparing.are_raw(matrix, reference)
    if is_raw and not stored.took_logs:
        raise InputError(
            "These values are not logs. The reference was given logs, so how to take them is not "
            "known.",
            Cure("Normalise and log them as the reference's were."),
        )
    has_levels = not np.isnan(stored.cohort.level_centres).all()
    if layer is not None and layer == reference.params.get("layer") and reference.is_mass_spec:
        return preparing.as_they_are(matrix, batches)
    if reference.is_mass_spec:
        return preparing.of_runs(
            adata, matrix, reference, cohort, batches, takes_logs=is_raw, removes_loading=has_levels
        )
    if is_raw:
        return preparing.of_counts(matrix, cohort, batches, "`X`" if layer is None else repr(layer))
    if has_levels and layer != reference.params.get("layer"):
        return preparing.of_logs(matrix, cohort, batches)
    return preparing.as_they_are(matrix, batches)


def fit(
    adata: AnnData,
    prepared: Prepared,
    reference: StoredFit,
    stored: StoredCohort,
    source: np.ndarray,
) -> Fit:
    """Return the reference's factors for these samples, and then one for each new batch."""
    logs = prepared.logs
    shared = source >= 0
    k = reference.origin.k
    cohort = stored.cohort.on_genes(source)
    own = no_factors(as_matrix(logs))
    of_genes = replace(
        own,
        alpha=np.where(shared, reference.alpha[:k, source], 0),
        mean=np.where(shared, reference.mean[source], 0),
        controls=shared & reference.controls[source],
        gene_ranks=np.where(shared, np.minimum(reference.gene_ranks[source], k), 0),
        profile={name: column.to_numpy() for name, column in reference.profile.items()},
        complete=reference.complete and not np.isnan(logs).any(),
    )
    readout = stored.cohort.readout
    whole = reference.alpha[: readout.shape[1]] @ readout
    found = cohorts.stored_factors(logs, of_genes, cohort.readout, whole)
    is_blank = preparing.read_blanks(adata, reference)
    found.w[is_blank] = 0
    if not prepared.batches:
        return found

    batch = crossed(read_each(adata, prepared.batches, "batch", small_groups=True), adata.n_obs)
    if (batch.codes[~is_blank] < 0).any():
        raise InputError(
            Fact(
                Argument("batch"), f" ({examples(prepared.batches)}) is missing for some samples."
            ),
            Cure("Fill it in, or drop them."),
        )
    design = Design.of(adata, stored.terms)
    batches = design.batches(np.where(is_blank, -1, batch.codes))
    return cohorts.with_own_shifts(found, logs, cohort, design.values, batches)
