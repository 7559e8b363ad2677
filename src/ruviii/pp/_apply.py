from collections.abc import Collection
from dataclasses import replace
from typing import Any

import numpy as np
from anndata import AnnData

from .._adata.arguments.genes import positions_in_reference
from .._adata.arguments.labels import read_each
from .._adata.arguments.plain import Columns, as_list, storable
from .._adata.arguments.values import (
    column_names,
    layer_names,
    read_column,
    read_matrix,
    require_anndata,
)
from .._adata.fit import unmatched
from .._adata.fit.conditions import IN_A_MAPPING, warn_of_lost_conditions
from .._adata.fit.pooled_inputs import read_model, read_new_study
from .._adata.mapping import samples
from .._adata.mapping.preparing import Prepared, are_raw
from .._adata.stored import fits, inputs, reading
from .._adata.stored.cohorts import read_cohort
from .._adata.stored.entries import is_entry, plain_params
from .._adata.stored.kept_warnings import keeps_warnings
from .._adata.stored.mapped import write_mapped
from .._adata.stored.reading import StoredFit
from .._adata.stored.transaction import target, transaction
from .._blocks import Matrix, require_room
from .._blocks.reuse import sharing
from .._core.adjusted import adjust
from .._core.adjusted.pca import scores_on
from .._core.inputs.scale import warn_of_another_scale
from .._core.pooled.scores import completion
from .._core.ruv3 import estimator
from .._core.ruv3.estimator import CONTROLS_TO_A_FACTOR, DEFAULT_MAX_K, Fit
from .._messages import Argument, Cure, Fact, InputError, examples, muted, warn

# A remnant of the controls may not be typical of them. It must be one in this many,
CONTROLS_FOR_ONE_LEFT = 10
# or else this large.
AMPLE_CONTROLS = 100


@keeps_warnings
def apply(
    adata: AnnData,
    reference: AnnData,
    *,
    batch: Columns = None,
    write_layer: bool = True,
    key: str = "ruviii",
    layer: str | None = None,
    copy: bool = False,
) -> AnnData | None:
    """Adjust new observations with the fit stored in a reference.

    After :func:`~ruviii.pp.recipe_bulk` or :func:`~ruviii.pp.recipe_mass_spec`, it takes raw counts
    or intensities, and normalises them as the reference was. The reference's factors are measured
    in each sample alone, so they remove only the kinds of unwanted variation that it showed. With
    `batch`, each new batch then loses its own shift too.

    With a pooled fit, new cells are assigned to the reference's states, and each new batch is
    shifted onto them. Cells of a type that the reference lacks get only their batch's overall
    shift, and False in ``obs[f"{key}_matched"]``. Where the reference has PCs, or aligned PCs, the
    new cells get scores on the same axes. See :doc:`/references`.

    Parameters
    ----------
    adata
        New data. Cells, and samples for a plain fit, must be normalised and logged as the
        reference was. Genes are matched by name.
        Those that the reference lacks stay as they are. Absent controls give a warning,
        or an error if those left are under two to a factor, or under both 100 and a tenth of all.
    reference
        Data with a fit, whose matrix is not read, or its :func:`ruviii.get.reference`.
    batch
        The `obs` columns of the new batches. With None, cells are taken as one batch, and samples
        get only the stored factors. The columns that the reference was given, such as its
        `biology`, `within`, `order` and `anchors`, are read from `adata` too.
    write_layer
        Store the dense adjusted layer.
    key
        The name of the fit, in both objects.
    layer
        The values of `adata` to adjust. The default is the layer that the reference was fitted on
        or had its counts in, if `adata` has one of that name, and otherwise `X`.
    copy
        Return a copy, and leave `adata` alone.

    Returns
    -------
    AnnData or None
        Sets all that :func:`ruviii.pp.ruviii` sets.

    Examples
    --------
    >>> study = ruv.datasets.simulate()
    >>> old, new = study[:80].copy(), study[80:].copy()
    >>> ruv.tl.fit(old, controls="control", replicates="sample")
    >>> ruv.pp.apply(new, old)
    >>> new.layers["ruviii"].shape
    (16, 1000)
    """
    adata = target(adata, copy)
    require_anndata(reference, "reference")
    has_aligned_fit = fits.has_aligned_fit(reference, key)
    if has_aligned_fit:
        fits.check_aligned_key(adata, key, layer, pooled=True)
    with transaction(adata), sharing():
        _adjust(adata, reference, as_list(batch), write_layer, key, layer)
        if has_aligned_fit:
            _align(adata, reference, as_list(batch), key, layer)
    return adata if copy else None


def _align(
    adata: AnnData, reference: AnnData, batches: list[str], key: str, layer: str | None
) -> None:
    """Map onto the reference's aligned fit too, to which each condition is one more batch."""
    within = reading.read_fit(reference, key, "reference").params.get("within", [])
    conditions = [name for name in within if name in adata.obs.columns and name not in batches]
    complete = [name for name in conditions if read_column(adata, name).notna().all()]
    name = fits.aligned_key(key)
    with muted():  # the first mapping has warned of the same genes and values
        _adjust(adata, reference, [*batches, *complete], False, name, layer)
    fits.note_params(adata, name, {"aligned_for": key})


def _adjust(
    adata: AnnData,
    reference: AnnData,
    batch: list[str],
    write_layer: bool,
    key: str,
    layer: str | None,
) -> None:
    stored = reading.read_fit(reference, key, "reference")
    cohort = read_cohort(reference, key)
    layer = _default_layer(adata, stored) if layer is None else layer
    matrix = read_matrix(adata, layer)
    batch = column_names(adata, batch, "batch")
    fits.check_fit_key(adata, key, layer, stored.pooled)

    source = positions_in_reference(adata, reference)
    shared = source >= 0
    controls = shared & stored.controls[source]
    absent = reference.var_names[stored.controls].difference(adata.var_names)
    _check_controls(stored, int(controls.sum()), absent)
    if write_layer:
        require_room(matrix, adata.n_vars)
    if not shared.all():
        warn(
            f"{(~shared).sum():,} of {adata.n_vars:,} genes are not in the reference, and stay "
            f"unadjusted: {examples(adata.var_names[~shared])}. `var['{key}_status']` marks them."
        )
    mean = np.where(shared, stored.mean[source], 0)

    # The reference's replicates mean nothing here, so they are not carried over.
    carried = ("k", "max_k", "pool", "within", "continuous")
    params: dict[str, Any] = {name: stored.params.get(name) for name in carried}
    params |= {"layer": layer, "applied": 1}
    conditions: list[str] = []
    if cohort is not None:
        prepared = samples.prepare(adata, matrix, layer, stored, cohort, source, batch)
        if prepared.is_changed:
            params |= _write_prepared(adata, stored, prepared, layer)
            matrix = read_matrix(adata, params["layer"])
        batch = prepared.batches
        for role in ("qc", "blank", "order"):
            if stored.params.get(role) in adata.obs.columns:
                params[role] = stored.params[role]
    elif not stored.pooled:
        _check_what_cannot_be_repeated(matrix, layer, stored, batch)
    scale = {name: float(value) for name, value in stored.entry.get("scale", {}).items()}
    where = "`X`" if layer is None else f"Layer {layer!r}"
    if cohort is None or not prepared.were_raw:
        warn_of_another_scale(matrix, shared, mean, scale, where)

    if cohort is not None:
        fit = samples.fit(adata, prepared, stored, cohort, source)
    elif stored.pooled:
        model = read_model(reference, stored).on_genes(source)
        study = read_new_study(adata, read_each(adata, batch, "batch"), model.columns)
        max_k = params["max_k"] or DEFAULT_MAX_K
        fit = model.map(matrix, study, max_k=max_k, rng=np.random.default_rng(0))
        conditions = model.columns.conditions
        params["anchors"] = model.columns.anchors
    else:
        fit = estimator.transfer(
            matrix,
            alpha=np.where(shared, stored.alpha[:, source], 0),
            mean=mean,
            controls=controls,
            gene_ranks=np.where(shared, stored.gene_ranks[source], 0),
            profile={name: column.to_numpy() for name, column in stored.profile.items()},
            complete=stored.complete,
        )
    params["unwanted"] = batch
    if (stored.pooled or cohort is not None) and fit.w.any():
        kept = [*stored.params.get("within", []), *stored.params.get("biology", [])]
        warn_of_lost_conditions(adata, batch, kept, IN_A_MAPPING)

    values = adjust.adjusted(matrix, fit.w, fit.alpha) if write_layer else None
    origin = stored.origin
    has_own_factors = len(fit.alpha) > origin.k
    fit_id = origin.fit_id if len(fit.alpha) == origin.k else None
    pca = reading.read_pca(reference, stored)
    fits.write_fit(adata, key, fit, storable(**params), values, conditions, fit_id)
    described = inputs.of_a_mapping(adata, reference, key, matrix)
    if stored.is_bulk and "prepared" in params:
        described = replace(described, counts_layer=layer)
    inputs.note_input(adata, key, described)
    if has_own_factors and origin.fit_id is not None:
        write_mapped(adata, key, origin)
    if stored.pooled and pca is not None:
        loadings, summary = pca
        _write_pcs(adata, key, matrix, fit, loadings[source] * shared[:, None], summary)
    if fit.matched is not None:
        unmatched.report_mapping(adata, key, fit.matched, batch)


def _default_layer(adata: AnnData, stored: StoredFit) -> str | None:
    entry = adata.uns.get(stored.key)
    earlier = plain_params(entry) if is_entry(entry, "fit") else {}
    if "prepared" in earlier:  # its layer was made for a reference that may have been another
        return earlier.get("prepared_from")
    names = (stored.params.get("layer"), stored.params.get("counts_layer"))
    return next((name for name in names if name in layer_names(adata)), None)


def _write_prepared(
    adata: AnnData, stored: StoredFit, prepared: Prepared, layer: str | None
) -> dict[str, Any]:
    """Store the logs under the reference's names, so that the two can be joined."""
    name = stored.params["layer"]
    size_column = f"{stored.key}_log2_library_size"
    places = [("layers", name)] + [("obs", size_column)] * (prepared.totals is not None)
    fits.check_recipe_places(adata, stored.key, layer, places)
    adata.layers[name] = prepared.logs
    if prepared.totals is not None:
        adata.obs[size_column] = np.log2(prepared.totals)
    return {"layer": name, "prepared": 1, "prepared_from": layer}


def _check_what_cannot_be_repeated(
    matrix: Matrix, layer: str | None, stored: StoredFit, batch: list[str]
) -> None:
    """Speak of the steps that a plain fit never had, or that an older file has no record of."""
    again = Cure("Run its recipe on the reference again.")
    if (stored.is_bulk or stored.is_mass_spec) and are_raw(matrix, stored):
        raise InputError(
            "These values are not logs, and the reference has no record of its normalisation, "
            "as those from before release 0.4 have none.",
            again,
        )
    params = stored.params
    if stored.is_mass_spec and params["layer"] not in {params["before"], layer}:
        warn(
            "The reference had its loading, drift or batches' levels removed first, and has no "
            "record by which to repeat that.",
            again,
        )
    if batch:
        warn(
            Fact(
                Argument("batch"),
                " has no effect with this reference. Each sample gets its stored factors alone.",
            ),
            Cure("To remove a new batch's own shift, fit the reference with a recipe."),
        )


def _write_pcs(
    adata: AnnData,
    key: str,
    matrix: Matrix,
    fit: Fit,
    loadings: np.ndarray,
    summary: dict[str, np.ndarray],
) -> None:
    """Place the adjusted observations on the reference's PCs."""
    has_gaps = fit.gene_ranks < 0
    if fit.switched is not None:
        has_gaps |= fit.switched
    genes = loadings.any(axis=1) & ~has_gaps
    if not genes.any():
        return
    to_full_scores = completion(loadings[genes], summary["variance"], summary["variance_ratio"])
    weights = loadings[genes] @ to_full_scores
    scores = scores_on(matrix, fit.w, fit.alpha, genes, fit.mean[genes], weights)
    scores -= summary["centre"].astype(scores.dtype)
    fits.write_scores(adata, key, scores, loadings, summary)


def _check_controls(stored: StoredFit, n_left: int, absent: Collection[str]) -> None:
    n_controls = stored.n_controls
    if n_left == n_controls:
        return
    fact = f"{n_controls - n_left:,} of the fit's {n_controls:,} controls are absent"
    if len(absent):
        fact += f" ({examples(absent)})"
    typical = min(n_controls // CONTROLS_FOR_ONE_LEFT, AMPLE_CONTROLS)
    k = stored.origin.k
    needed = min(n_controls, max(CONTROLS_TO_A_FACTOR * k, typical))
    if n_left < needed:
        raise InputError(
            f"{fact}. The {n_left} left are too few for k={k}: {needed} are needed.",
            Cure("Keep more genes in `adata`, or fit the reference on the genes that both have."),
        )
    warn(f"{fact}. Ŵ comes from the other {n_left:,}, and is noisier.")
