from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from .._adata.arguments.genes import explain_mismatch, positions_of
from .._adata.arguments.labels import read_each, read_numbers
from .._adata.arguments.plain import Columns, storable
from .._adata.arguments.values import layer_names, read_matrix
from .._adata.stored import fits, reading
from .._adata.stored.transaction import target, transaction
from .._blocks import Matrix, require_room
from .._core.adjusted import adjust
from .._core.adjusted.pca import Components, scores_on
from .._core.fit import estimator
from .._core.fit.estimator import Fit, States
from .._core.labels import Labels, crossed, crossed_with_gaps
from .._core.pooled import mapping
from .._core.pooled.units import Study
from .._core.scale import warn_of_another_scale
from .._messages import Argument, Cure, Fact, InputError, examples, warn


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

    With an unpooled fit, each observation's Ŵ comes from its own controls, so its result doesn't depend on
    the others. Only the kinds of unwanted variation that the reference's replicates showed are removed.

    With a pooled fit, new cells are assigned to the reference's states, and each new batch is shifted onto
    them. Where the reference has PCs, the new cells get ``obsm[f"X_pca_{key}"]`` on the same axes.

    Parameters
    ----------
    adata
        New data, normalised and logged as the reference was. Genes are matched by name.
        Those that the reference lacks stay as they are. Absent controls give a warning,
        or an error if those left are under two to a factor, or under both 100 and a tenth of all.
    reference
        Data with a fit. Its matrix is not read.
    batch
        For a pooled reference, the `obs` columns of the new batches. None takes all as one batch.
        The reference's `within` and `continuous` columns are read from `adata` too.
    write_layer
        Store the dense adjusted layer.
    key
        The name of the fit, in both objects.
    layer
        The values of `adata` to adjust. The default is the layer that the reference was fitted on,
        if `adata` has one of that name, and otherwise `X`.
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
    known = reading.read_fit(reference, key, "reference")
    if layer is None and known.params.get("layer") in layer_names(adata):
        layer = known.params["layer"]
    matrix, factors = read_matrix(adata, layer), read_each(adata, batch, "batch")
    fits.check_fit_key(adata, key, layer)
    source = _match_genes(adata, reference)
    shared = source >= 0
    controls = shared & known.controls[source]
    _check_controls(
        known, int(controls.sum()), reference.var_names[known.controls].difference(adata.var_names)
    )
    if write_layer:
        require_room(matrix, adata.n_vars)
    if not shared.all():
        warn(
            f"{(~shared).sum():,} of {adata.n_vars:,} genes are not in the reference, and stay unadjusted: "
            f"{examples(adata.var_names[~shared])}. `var['{key}_status']` marks them."
        )

    alpha, mean = (
        np.where(shared, known.alpha[:, source], 0),
        np.where(shared, known.mean[source], 0),
    )
    if "before" in known.params and layer != known.params["layer"] != known.params["before"]:
        warn(
            "The reference had its drift and its batches' levels removed first, and "
            "`pp.apply` removes neither.",
            Cure("Run `ruv.pp.recipe_mass_spec` on all the runs together."),
        )
    described = {name: float(value) for name, value in known.entry.get("scale", {}).items()}
    warn_of_another_scale(
        matrix, shared, mean, described, "`X`" if layer is None else f"Layer {layer!r}"
    )
    # The reference's replicates mean nothing here, so they are not carried over.
    params = {
        name: known.params.get(name) for name in ("k", "max_k", "pool", "within", "continuous")
    }
    params |= {"layer": layer, "applied": 1, "unwanted": list(factors)}
    conditions: list[str] = []
    fit_id = known.entry.get("id")
    if known.pooled:
        states, conditions = reading.read_states(reference, known)
        states = States(
            states.centres[:, source] * shared,
            states.sizes,
            states.condition,
            states.genes[source] & shared,
        )
        if not states.genes.any():
            raise InputError(
                "`adata` has none of the genes that the reference was matched on.",
                Cure("Keep more genes."),
            )
        study = _read_new_study(adata, factors, known.params, conditions)
        options = {"alpha": alpha, "mean": mean, "controls": controls, "shared": shared}
        fit = mapping.onto(
            matrix,
            study,
            states,
            **options,
            max_k=params["max_k"] or 50,
            rng=np.random.default_rng(0),
        )
    else:
        fit = estimator.transfer(
            matrix,
            alpha=alpha,
            mean=mean,
            controls=controls,
            gene_ranks=np.where(shared, known.gene_ranks[source], 0),
            profile={name: column.to_numpy() for name, column in known.profile.items()},
            complete=known.complete,
        )
    extended = len(fit.alpha) != known.k
    values, pca = (
        adjust.adjusted(matrix, fit.w, fit.alpha) if write_layer else None,
        reading.read_pca(reference, known),
    )
    with transaction(adata):
        fits.write_fit(
            adata, key, fit, storable(**params), values, conditions, None if extended else fit_id
        )
        if len(fit.alpha) > known.k and fit_id is not None:
            fits.write_mapped(adata, key, int(fit_id), known.k)
        if known.pooled and pca is not None:
            _write_pcs(adata, key, matrix, fit, pca[0][source] * shared[:, None], pca[1])
    return adata if copy else None


def _read_new_study(
    adata: AnnData, factors: dict[str, Labels], params: dict[str, Any], conditions: list[str]
) -> Study:
    within, continuous = params.get("within", []), params.get("continuous", [])
    if (
        any(labels.codes.min() < 0 for labels in factors.values())
        and crossed_with_gaps(factors, adata.n_obs).codes.min() < 0
    ):
        raise InputError(
            Fact(Argument("batch"), f" ({examples(factors)}) is missing for some observations."),
            Cure("Fill it in, or drop them."),
        )
    condition = np.zeros(adata.n_obs, np.int64)
    if within:
        condition -= 1
        if all(name in adata.obs.columns for name in within):
            given = crossed(read_each(adata, within, "within"), adata.n_obs)
            condition = np.append(pd.Index(conditions).get_indexer_for(given.names), -1)[
                given.codes
            ]
        if (unknown := condition < 0).any():
            warn(
                f"{unknown.sum():,} observations have none of the reference's conditions in "
                f"{examples(within)} ({examples(conditions)}), so their condition's effect "
                "may be removed with the batch.",
                Cure("Give that column the reference's labels, or fit both together."),
            )
    if lacking := [name for name in continuous if name not in adata.obs.columns]:
        warn(
            f"The reference was adjusted for {examples(lacking)}, which `obs` lacks, so "
            "that stays.",
            Cure("Add the column."),
        )
    quantities = read_numbers(
        adata, [name for name in continuous if name not in lacking], "continuous"
    )
    return Study.of(
        condition, [one.codes for one in factors.values()], list(quantities.values()), condition
    )


def _write_pcs(
    adata: AnnData,
    key: str,
    matrix: Matrix,
    fit: Fit,
    loadings: np.ndarray,
    summary: dict[str, np.ndarray],
) -> None:
    if (genes := np.abs(loadings).sum(1) > 0).any():
        mean = (
            fit.mean[genes] + np.linalg.lstsq(loadings[genes].T, summary["centre"], rcond=None)[0]
        )
        scores = scores_on(matrix, fit.w, fit.alpha, genes, mean, loadings[genes])
        pcs = Components(
            scores, loadings[genes], summary["variance"], summary["variance_ratio"], mean
        )
        fits.write_pca(adata, key, pcs, genes, fit.mean)


def _match_genes(adata: AnnData, reference: AnnData) -> np.ndarray:
    """Return each gene's position in the reference, or -1."""
    if adata.var_names.equals(reference.var_names):
        return np.arange(adata.n_vars)
    positions_of(
        reference.var_names, adata.var_names, "adata"
    )  # duplicates on this side are as ambiguous
    source = positions_of(adata.var_names, reference.var_names, "reference")
    if (source < 0).all():
        hint = explain_mismatch(reference.var_names, adata.var_names)
        raise InputError(
            f"No gene of `reference` is in `adata`, so all its controls are absent. {hint}"
        )
    return source


def _check_controls(known: reading.StoredFit, n_left: int, absent: Collection[str]) -> None:
    if n_left == known.n_controls:
        return
    found = f"{known.n_controls - n_left:,} of the fit's {known.n_controls:,} controls are absent"
    found += f" ({examples(absent)})" if len(absent) else ""
    needed = min(known.n_controls, max(2 * known.k, min(known.n_controls // 10, 100)))
    if n_left < needed:
        raise InputError(
            f"{found}. The {n_left} left are too few for k={known.k}: {needed} are needed.",
            Cure("Keep more genes in `adata`, or fit the reference on the genes that both have."),
        )
    warn(f"{found}. Ŵ comes from the other {n_left:,}, and is noisier.")
