from dataclasses import replace
from typing import Literal

from anndata import AnnData

from .. import tl
from .._adata.arguments.genes import Genes, read_mask_var
from .._adata.arguments.plain import Columns, Seed, as_list, rereadable, whole_number
from .._adata.arguments.values import column_names, read_column, read_matrix
from .._adata.fit import one_batch
from .._adata.stored import fits, inputs, pseudo_samples
from .._adata.stored.kept_warnings import keeps_warnings
from .._adata.stored.transaction import target, transaction
from .._blocks import require_room
from .._blocks.reuse import sharing
from .._messages import Argument, Cure, Fact, InputError, muted, speaking_as
from ._negative_controls import negative_controls
from ._prps import prps
from ._ruviii import ruviii
from ._steps import check_early

# Unpooled, with `within`: the share of the genes that are controls. Few conditions move more than
# the fifth that is left out.
SHARE_OF_CONTROLS = 0.8


@rereadable
@keeps_warnings
def recipe_single_cell(
    adata: AnnData,
    batch: Columns = None,
    *,
    cell_type: Columns = None,
    within: Columns = None,
    align_conditions: bool = False,
    continuous: Columns = None,
    anchors: str | None = None,
    controls: Genes | None = None,
    k: int | Literal["auto", "max", "k_hat"] = "auto",
    pool: bool = True,
    n_comps: int = 50,
    write_layer: bool = False,
    layer: str | None = None,
    rng: Seed = 0,
    key_added: str = "ruviii",
    copy: bool = False,
) -> AnnData | None:
    """Integrate batches of cells.

    It runs :func:`~ruviii.pp.prps`, :func:`~ruviii.tl.fit` and :func:`~ruviii.tl.pca`. Matching and
    the PCs use the highly variable genes where those are marked. Every gene is adjusted, and
    :func:`ruviii.get.adjusted` returns any of them. If the batches don't differ, k is 0 and the
    data is unchanged. Test with :func:`ruviii.tl.compare`, never on the adjusted values.

    Parameters
    ----------
    adata
        Log-normalised cells.
    batch
        The `obs` columns of the batches. With one batch or none, nothing is removed, and the cells
        can serve as a reference.
    cell_type
        `obs` columns of labels, for all cells or some. The others are matched across batches.
    within
        `obs` columns, such as a treatment, that cells are never matched across. Their effects
        are kept. Batches may be nested in them, as the samples of a case–control study are.
    align_conditions
        Also write ``obsm[f"X_pca_{key_added}_aligned"]``, in which the conditions of `within` are
        matched too, so that they cluster together. The genes keep their effects. These PCs are
        those of a second, pooled fit, named ``f"{key_added}_aligned"``.
    continuous
        Numeric `obs` columns of further unwanted variation.
    anchors
        A boolean `obs` column that marks a reference sample run in every batch, as in cytometry.
        It alone defines the correction, for all samples of its batch.
    controls
        As in :func:`ruviii.pp.ruviii`. None takes all genes, which suits cells best. Unpooled, with
        `within`, it leaves out the fifth that respond most to those conditions.
    pool
        Subtract only what the batch predicts among like cells, and nothing if the batches don't
        differ. False subtracts each cell's own Ŵ, as the paper does, which also removes some
        biology.
    k, layer, rng
        As in :func:`ruviii.pp.ruviii`.
    n_comps
        The number of principal components.
    write_layer
        Also store the dense adjusted layer.
    key_added
        The name of the fit. Its pseudo-samples are named ``f"prps_{key_added}"``.
    copy
        Return a copy, and leave `adata` alone.

    Returns
    -------
    AnnData or None
        Sets ``obsm[f"X_pca_{key_added}"]``, and all else that the three functions set. Pooled,
        ``obs[f"{key_added}_matched"]`` is False for cells that have no match in another batch.

    Examples
    --------
    >>> cells = ruv.datasets.simulate(600, 300, n_replicates=1)
    >>> ruv.pp.recipe_single_cell(cells, "batch")
    >>> cells.obsm["X_pca_ruviii"].shape
    (600, 50)
    """
    adata = target(adata, copy)
    matrix = read_matrix(adata, layer)
    k_to_check = 1 if pool and k == 0 else k  # only a pooled fit allows k = 0
    key = check_early(adata, key_added, layer, k_to_check, controls)
    fits.check_fit_key(adata, key, layer, pooled=pool)
    if align_conditions:
        _check_alignment(adata, within, key, layer)
    whole_number(n_comps, "n_comps")
    read_mask_var(adata, ...)
    batches = column_names(adata, batch, "batch")
    if all(read_column(adata, name).nunique() == 1 for name in batches):
        batches = []
    column_names(adata, cell_type, "cell_type")
    if write_layer:
        require_room(matrix, adata.n_vars)

    with (
        transaction(adata),
        sharing(),
        speaking_as(recipe_single_cell, unwanted="batch", biology="cell_type"),
    ):
        if not batches and not as_list(continuous):
            _refuse_without_batches(pool, k, anchors)
            one_batch.store_states(
                adata,
                key,
                cell_type=cell_type,
                within=within,
                controls="all" if controls is None else controls,
                write_layer=write_layer,
                layer=layer,
                rng=rng,
            )
        else:
            prps(
                adata,
                batches,
                continuous=continuous,
                biology=cell_type,
                within=within,
                anchors=anchors,
                match_unlabelled=True,
                pool=pool,
                min_size=1 if pool else 3,
                layer=layer,
                rng=rng,
                key_added=f"prps_{key}",
            )
            if controls is None and not pool and _has_conditions(adata, within):
                controls = f"negative_control_{key}"
                with speaking_as(recipe_single_cell, unwanted="batch", biology="within"):
                    negative_controls(
                        adata,
                        unwanted=batch,
                        biology=within,
                        n_genes=SHARE_OF_CONTROLS,
                        n_hidden=0,
                        layer=layer,
                        key_added=controls,
                    )
            controls = "all" if controls is None else controls
            fit = ruviii if write_layer else tl.fit
            fit(
                adata,
                controls=controls,
                prps=f"prps_{key}",
                k=k,
                pool=pool,
                layer=layer,
                rng=rng,
                key_added=key,
            )
        described = inputs.read_input(adata, key, matrix)
        inputs.note_input(adata, key, replace(described, recipe=inputs.SINGLE_CELL, are_cells=True))
        tl.pca(adata, n_comps, exact=not pool, key=key)
        if align_conditions:
            aligned = fits.aligned_key(key)
            with muted():  # the first fit has warned of the same cells
                recipe_single_cell(
                    adata,
                    list(dict.fromkeys([*batches, *as_list(within)])),
                    cell_type=cell_type,
                    continuous=continuous,
                    n_comps=n_comps,
                    layer=layer,
                    rng=rng,
                    key_added=aligned,
                )
            # Later steps would take these for the user's word that the conditions are unwanted.
            pseudo_samples.drop_prps(adata, f"prps_{aligned}")
            fits.note_params(adata, aligned, {"aligned_for": key})
    return adata if copy else None


def _refuse_without_batches(pool: bool, k: int | str, anchors: str | None) -> None:
    given = {
        Argument("pool", False): not pool,
        Argument("k", k): k not in {"auto", 0},
        Argument("anchors", anchors): anchors is not None,
    }
    for argument, is_given in given.items():
        if is_given:
            raise InputError(
                Fact(argument, " is for several batches, and these cells are of one."),
                Cure("Check ", Argument("batch"), ", or leave that out."),
            )


def _has_conditions(adata: AnnData, within: Columns) -> bool:
    """Tell whether there are two conditions, without which no gene responds to any."""
    return any(read_column(adata, name).nunique() > 1 for name in as_list(within))


def _check_alignment(adata: AnnData, within: Columns, key: str, layer: str | None) -> None:
    if not as_list(within):
        raise InputError(
            Fact(Argument("align_conditions", True), " has no conditions to align."),
            Cure("Name their column in ", Argument("within"), "."),
        )
    fits.check_aligned_key(adata, key, layer, pooled=True)
