"""The fit of cells that are all of one batch. It removes nothing, and can be mapped onto."""

import numpy as np
from anndata import AnnData

from ..._core.adjusted import adjust
from ..._core.labels import Labels, crossed
from ..._core.matching import unlabelled
from ..._core.pooled.genes import GeneRoles
from ..._core.pooled.model import PooledModel
from ..._messages import logger
from ..arguments.genes import Genes, read_mask, read_mask_var
from ..arguments.labels import read_each
from ..arguments.plain import Columns, Seed, read_rng, storable
from ..arguments.values import read_matrix
from ..stored import fits


def store_states(
    adata: AnnData,
    key: str,
    *,
    cell_type: Columns,
    within: Columns,
    controls: Genes,
    write_layer: bool,
    layer: str | None,
    rng: Seed,
) -> None:
    matrix = read_matrix(adata, layer)
    genes = GeneRoles.of(read_mask(adata, controls, "controls"), read_mask_var(adata, ...))
    types = read_each(adata, cell_type, "cell_type")
    conditions = read_each(adata, within, "within")
    condition = crossed(conditions, adata.n_obs)
    labels = crossed(types, adata.n_obs) if types else Labels(np.full(adata.n_obs, -1), [])
    one_batch = np.zeros(adata.n_obs, np.int64)
    clusters = unlabelled.find_biology(
        matrix, genes.matching, one_batch, condition.codes, [], 1, read_rng(rng), pool=True
    )
    kinds = unlabelled.states_from(labels, clusters).codes
    fit = PooledModel.of_one_batch(matrix, kinds, condition.codes, genes)
    params = storable(
        controls=controls if isinstance(controls, str) else None,
        pool=1,
        biology=list(types),
        within=list(conditions),
        k=0,
        layer=layer,
        rng=rng,
    )
    values = adjust.adjusted(matrix, fit.w, fit.alpha) if write_layer else None
    fits.write_fit(adata, key, fit, params, values, condition.names)
    logger.warning("The cells are of one batch, so k=0 and the data is unchanged.")
