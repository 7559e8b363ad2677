"""The steps that `tl.fit` and `pp.ruviii` share: read the arguments, fit, and store."""

from anndata import AnnData

from .._blocks import require_room
from .._core.adjusted import adjust
from .._core.fit import estimator
from .._core.labels import Labels
from .._core.pooled import estimator as pooled
from .._messages import logger
from .arguments.genes import Genes, read_mask, read_mask_var
from .arguments.plain import Columns, Seed, as_list, read_k, read_rng, storable, whole_number
from .arguments.values import read_column, read_matrix
from .designs import read_design
from .stored import fits
from .stored.pseudo_samples import prps_params
from .studies import read_study, warn_of_conditions


def fit_and_store(
    adata: AnnData,
    *,
    controls: Genes,
    replicates: Columns,
    prps: Columns,
    k: int | str,
    max_k: int,
    pool: bool,
    layer: str | None,
    rng: Seed,
    key_added: str,
    write_layer: bool,
) -> None:
    matrix = read_matrix(adata, layer)
    key = fits.check_fit_key(adata, key_added, layer)
    rule, max_k, generator = (
        read_k(k, least=0 if pool else 1),
        whole_number(max_k, "max_k"),
        read_rng(rng),
    )
    mask = read_mask(adata, controls, "controls")
    if write_layer:
        require_room(matrix, adata.n_vars)

    conditions, roles = [], {}
    if pool:
        told, genes = read_study(adata, replicates, prps), read_mask_var(adata, ...)
        fit, conditions = (
            pooled.fit(matrix, told.study, mask, genes, rule, max_k, generator),
            told.conditions,
        )
        if len(fit.alpha):
            warn_of_conditions(
                adata, told.params["unwanted"], told.params["within"] + told.params["biology"]
            )
        roles = {"pool": 1, **told.params}
    else:
        design = read_design(adata, replicates, prps)
        named = (
            name for made in as_list(prps) for name in prps_params(adata, made).get("unwanted", [])
        )
        batch = next(
            (
                Labels.of(read_column(adata, name)).codes
                for name in named
                if name in adata.obs.columns
            ),
            None,
        )
        fit = estimator.fit(matrix, design, mask, rule, max_k, generator, batch)
    params = storable(
        controls=controls if isinstance(controls, str) else None,
        replicates=as_list(replicates),
        prps=as_list(prps),
        k=rule,
        max_k=max_k,
        layer=layer,
        rng=rng,
        **roles,
    )
    values = adjust.adjusted(matrix, fit.w, fit.alpha) if write_layer else None
    fits.write_fit(adata, key, fit, params, values, conditions)
    logger.info("Fitted k=%d, with %d controls.", len(fit.alpha), fit.controls.sum())


def store_no_factors(adata: AnnData, key: str, layer: str, replicates: str) -> None:
    """Store a fit with k = 0, so that everything that reads a fit works."""
    matrix = read_matrix(adata, layer)
    fit = estimator.no_factors(matrix)
    fits.write_fit(
        adata,
        key,
        fit,
        storable(layer=layer, replicates=[replicates], k=0, max_k=0),
        adata.layers[layer].copy(),
    )
