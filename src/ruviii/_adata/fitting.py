"""The steps that `tl.fit` and `pp.ruviii` share: read the arguments, fit, and store."""

from anndata import AnnData

from .._blocks import require_room
from .._core.adjusted import adjust
from .._core.fit import estimator
from .._report import logger
from .arguments.genes import Genes, read_mask
from .arguments.plain import Columns, Seed, as_list, read_k, read_rng, storable, whole_number
from .arguments.values import read_matrix
from .designs import read_design
from .stored import fits


def fit_and_store(
    adata: AnnData,
    *,
    controls: Genes,
    replicates: Columns,
    prps: Columns,
    k: int | str,
    max_k: int,
    layer: str | None,
    rng: Seed,
    key_added: str,
    write_layer: bool,
) -> None:
    matrix = read_matrix(adata, layer)
    key = fits.check_fit_key(adata, key_added, layer)
    rule, max_k, generator = read_k(k), whole_number(max_k, "max_k"), read_rng(rng)
    mask, design = read_mask(adata, controls, "controls"), read_design(adata, replicates, prps)
    if write_layer:
        require_room(matrix, adata.n_vars)

    fit = estimator.fit(matrix, design, mask, rule, max_k, generator)
    params = storable(
        controls=controls if isinstance(controls, str) else None,
        replicates=as_list(replicates),
        prps=as_list(prps),
        k=rule,
        max_k=max_k,
        layer=layer,
        rng=rng,
    )
    fits.write_fit(adata, key, fit, params, adjust.adjusted(matrix, fit.w, fit.alpha) if write_layer else None)
    logger.info("Fitted k=%d, with %d controls and m − s = %d.", len(fit.alpha), fit.controls.sum(), design.freedom)
