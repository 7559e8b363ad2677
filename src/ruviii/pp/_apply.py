from collections.abc import Collection

import numpy as np
from anndata import AnnData

from .._adata.arguments.genes import explain_mismatch, positions_of
from .._adata.arguments.plain import storable
from .._adata.arguments.values import read_matrix
from .._adata.stored import fits
from .._adata.stored.transaction import target
from .._blocks import require_room
from .._core.adjusted import adjust
from .._core.fit import estimator
from .._report import InputError, examples, warn


def apply(
    adata: AnnData, reference: AnnData, *, key: str = "ruviii", layer: str | None = None, copy: bool = False
) -> AnnData | None:
    """Adjust new observations with the fit stored in a reference.

    Each observation's Ŵ comes from its own controls, so its result doesn't depend on the others.
    Only the kinds of unwanted variation that the reference's replicates showed are removed.

    Parameters
    ----------
    adata
        New data, normalised and logged as the reference was. Genes are matched by name.
        Those that the reference lacks stay as they are. Absent controls give a warning,
        or an error if those left are under two to a factor, or under both 100 and a tenth of all.
    reference
        Data with a fit. Its matrix is not read.
    key
        The name of the fit, in both objects.
    layer
        The values of `adata` to adjust, if not `X`.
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
    matrix, known = read_matrix(adata, layer), fits.read_fit(reference, key, "reference")
    fits.check_fit_key(adata, key, layer)
    source = _match_genes(adata, reference)
    shared = source >= 0
    controls = shared & known.controls[source]
    _check_controls(known, int(controls.sum()), reference.var_names[known.controls].difference(adata.var_names))
    require_room(matrix, adata.n_vars)
    if not shared.all():
        warn(
            f"{(~shared).sum():,} of {adata.n_vars:,} genes are not in the reference, and stay unadjusted: "
            f"{examples(adata.var_names[~shared])}. `var['{key}_status']` marks them."
        )

    fit = estimator.transfer(
        matrix,
        alpha=np.where(shared, known.alpha[:, source], 0),
        mean=np.where(shared, known.mean[source], 0),
        controls=controls,
        gene_ranks=np.where(shared, known.gene_ranks[source], 0),
        profile={name: column.to_numpy() for name, column in known.profile.items()},
        complete=known.complete,
    )
    # The reference's replicates mean nothing here, so they are not carried over.
    params = storable(k=known.params["k"], max_k=known.params["max_k"], layer=layer, applied=1)
    fits.write_fit(adata, key, fit, params, adjust.adjusted(matrix, fit.w, fit.alpha))
    return adata if copy else None


def _match_genes(adata: AnnData, reference: AnnData) -> np.ndarray:
    """Return each gene's position in the reference, or -1."""
    if adata.var_names.equals(reference.var_names):
        return np.arange(adata.n_vars)
    positions_of(reference.var_names, adata.var_names, "adata")  # duplicates on this side are as ambiguous
    source = positions_of(adata.var_names, reference.var_names, "reference")
    if (source < 0).all():
        hint = explain_mismatch(reference.var_names, adata.var_names)
        raise InputError(f"No gene of `reference` is in `adata`, so all its controls are absent. {hint}")
    return source


def _check_controls(known: fits.StoredFit, n_left: int, absent: Collection[str]) -> None:
    if n_left == known.n_controls:
        return
    found = f"{known.n_controls - n_left:,} of the fit's {known.n_controls:,} controls are absent"
    found += f" ({examples(absent)})" if len(absent) else ""
    needed = min(known.n_controls, max(2 * known.k, min(known.n_controls // 10, 100)))
    if n_left < needed:
        raise InputError(
            f"{found}. The {n_left} left are too few for k={known.k}: {needed} are needed. "
            "Keep more genes in `adata`, or fit the reference on the genes that both have."
        )
    warn(f"{found}. Ŵ comes from the other {n_left:,}, and is noisier.")
