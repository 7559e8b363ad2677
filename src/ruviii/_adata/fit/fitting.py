"""The steps that `tl.fit` and `pp.ruviii` share: read the arguments, fit, and store."""

import numpy as np
from anndata import AnnData

from ..._blocks import Matrix, dense, require_room
from ..._core import groups
from ..._core.adjusted import adjust
from ..._core.labels import Labels
from ..._core.pooled.genes import GeneRoles
from ..._core.pooled.model import PooledModel
from ..._core.ruv3 import estimator
from ..._core.ruv3.design import Design
from ..._core.ruv3.estimator import Fit
from ..._core.screening.panel import N_FEATURES
from ..._messages import logger
from ..arguments.genes import Genes, read_mask, read_mask_var
from ..arguments.plain import Columns, Seed, as_list, read_k, read_rng, storable, whole_number
from ..arguments.values import read_column, read_matrix
from ..designs import read_design
from ..stored import fits, inputs
from ..stored.pseudo_samples import prps_params
from . import unmatched
from .conditions import warn_of_lost_conditions
from .discordant import USED, find_discordant
from .losses import warn_of_losses
from .pooled_inputs import read_study

# The repeats are compared in memory, which a streamed fit, or one of more rows, may have to spare.
MOST_SAMPLES = 5000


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
    key = fits.check_fit_key(adata, key_added, layer, pooled=pool)
    rule = read_k(k, least=0 if pool else 1)
    max_k = whole_number(max_k, "max_k")
    generator = read_rng(rng)
    mask = read_mask(adata, controls, "controls")
    if write_layer:
        require_room(matrix, adata.n_vars)

    conditions: list[str] = []
    pooled_params = {}
    if pool:
        given = read_study(adata, replicates, prps)
        fit = PooledModel.fit(
            matrix,
            given.study,
            given.kinds,
            labelled=given.labelled,
            genes=GeneRoles.of(mask, matching=read_mask_var(adata, ...)),
            columns=given.columns,
            k=rule,
            max_k=max_k,
            rng=generator,
        )
        if len(fit.alpha):
            warn_of_lost_conditions(adata, given.unwanted, given.columns.within + given.biology)
        conditions = given.columns.conditions
        pooled_params = given.params
    else:
        design = read_design(adata, replicates, prps)
        fit = estimator.fit(matrix, design, mask, rule, max_k, generator, _first_batch(adata, prps))
        _warn_of_conditions_lost_in_matching(adata, prps)
        _warn_of_discordant_repeats(adata, matrix, design, fit, layer)
    params = storable(
        controls=controls if isinstance(controls, str) else None,
        replicates=as_list(replicates),
        prps=as_list(prps),
        k=rule,
        max_k=max_k,
        layer=layer,
        rng=rng,
        **pooled_params,
    )
    values = adjust.adjusted(matrix, fit.w, fit.alpha) if write_layer else None
    fits.write_fit(adata, key, fit, params, values, conditions)
    logger.info("Fitted k=%d, with %d controls.", len(fit.alpha), fit.controls.sum())
    if not pool:
        warn_of_losses(adata, key, matrix)
    if fit.matched is not None:
        unmatched.report_fit(adata, key, fit.matched, given.unwanted)


def _warn_of_conditions_lost_in_matching(adata: AnnData, prps: Columns) -> None:
    """Warn only after a matching, since full labels have said what is to be kept."""
    for key in as_list(prps):
        params = prps_params(adata, key)
        biology = params.get("biology", [])
        if not biology or params.get("match_unlabelled"):
            batches = [name for name in params.get("unwanted", []) if name in adata.obs.columns]
            warn_of_lost_conditions(adata, batches, [*params.get("within", []), *biology])


def _warn_of_discordant_repeats(
    adata: AnnData, matrix: Matrix, design: Design, fit: Fit, layer: str | None
) -> None:
    are_cells = inputs.classified(adata, layer, fit.value_sample.whole_rows).are_cells
    is_at_hand = matrix.in_memory and adata.n_obs <= MOST_SAMPLES
    if are_cells or not len(design.real) or not is_at_hand:
        return
    sets = np.full(adata.n_obs, -1)
    sets[design.real] = design.sets[: len(design.real)]
    rows = np.arange(adata.n_obs)
    genes = np.zeros(adata.n_vars, bool)
    genes[groups.evenly_spaced(adata.n_vars, N_FEATURES)] = True
    find_discordant(adata, dense(matrix.select(rows, genes)), rows, sets, [], USED)


def _first_batch(adata: AnnData, prps: Columns) -> np.ndarray | None:
    """Return the codes of the first batch column that pseudo-samples were made from, if any."""
    for key in as_list(prps):
        for name in prps_params(adata, key).get("unwanted", []):
            if name in adata.obs.columns:
                return Labels.of(read_column(adata, name)).codes
    return None


def store_no_factors(adata: AnnData, key: str, layer: str, replicates: str) -> None:
    """Store a fit with k = 0, so that everything that reads a fit works."""
    fit = estimator.no_factors(read_matrix(adata, layer))
    params = storable(layer=layer, replicates=[replicates], k=0, max_k=0)
    fits.write_fit(adata, key, fit, params, adata.layers[layer].copy())
