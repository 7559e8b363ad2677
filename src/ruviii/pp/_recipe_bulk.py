from typing import Literal

import numpy as np
from anndata import AnnData

from .._adata.arguments.genes import Genes
from .._adata.arguments.plain import Columns, Seed, rereadable, storable
from .._adata.arguments.values import column_names, read_column, read_matrix
from .._adata.designs import read_design
from .._adata.stored import fits
from .._adata.stored.transaction import target, transaction
from .._core import counts
from .._core.fit.heldout import N_FOLDS
from .._messages import (
    Argument,
    Cure,
    InputError,
    TooFewError,
    message_of,
    muted,
    speaking_as,
)
from ._negative_controls import negative_controls
from ._prps import prps
from ._ruviii import ruviii
from ._steps import check_early


@rereadable
def recipe_bulk(
    adata: AnnData,
    *,
    unwanted: Columns = None,
    continuous: Columns = None,
    biology: Columns = None,
    replicates: Columns = None,
    within: Columns = None,
    controls: Genes | None = None,
    k: int | Literal["auto", "max", "k_hat"] = "auto",
    min_size: int = 3,
    layer: str | None = None,
    rng: Seed = 0,
    key_added: str = "ruviii",
    copy: bool = False,
) -> AnnData | None:
    """Go from raw counts to an adjusted log layer, with library size among the unwanted variables.

    It takes log2(counts + 1), and runs :func:`~ruviii.pp.prps`, :func:`~ruviii.pp.negative_controls`
    and :func:`~ruviii.pp.ruviii`. Counts are not scaled first: RUV-III learns each gene's own
    response to library size.

    A small study, down to two against two, has too few factors for that, so its counts are first divided by
    median-ratio size factors. If it is too small for pseudo-samples, the samples of each biology serve as
    replicates, and ``k="auto"`` takes at most half of their degrees of freedom.

    Parameters
    ----------
    adata
        Raw counts.
    unwanted, continuous, biology, within, min_size
        As in :func:`ruviii.pp.prps`.
    replicates
        `obs` columns of real replicates, to use as well. With no `biology` they are used alone.
    controls
        As in :func:`ruviii.pp.ruviii`. With None they are chosen from the data.
    k, rng
        As in :func:`ruviii.pp.ruviii`.
    layer
        The counts, if not in `X`.
    key_added
        The name of the fit and of the adjusted layer.
    copy
        Return a copy, and leave `adata` alone.

    Returns
    -------
    AnnData or None
        Sets ``layers[key_added]``, the unadjusted logs ``layers[f"{key_added}_log2"]``, and
        ``obs[f"{key_added}_log2_library_size"]``. The pseudo-samples and controls are named
        ``f"prps_{key_added}"`` and ``f"negative_control_{key_added}"``.

    Examples
    --------
    >>> study = ruv.datasets.simulate(n_replicates=1)
    >>> study.X = (2 ** (study.X / 2 + 3)).round()
    >>> ruv.pp.recipe_bulk(study, unwanted="batch", biology="group")
    >>> study.layers["ruviii"].shape
    (96, 1000)
    """
    adata = target(adata, copy)
    matrix = read_matrix(adata, layer)
    key = check_early(adata, key_added, layer, k, controls)
    logs, size = f"{key}_log2", f"{key}_log2_library_size"
    fits.check_recipe_places(adata, key, layer, [("layers", logs), ("obs", size)])
    given = {
        "unwanted": unwanted,
        "continuous": continuous,
        "biology": biology,
        "replicates": replicates,
        "within": within,
    }
    told = {argument: column_names(adata, columns, argument) for argument, columns in given.items()}
    told["unwanted"] = [
        name for name in told["unwanted"] if read_column(adata, name).nunique() != 1
    ]
    totals = counts.library_sizes(matrix)
    kept, sets, made = [*told["biology"], *told["within"]], told["replicates"], None
    quantities, max_k = [*[size] * counts.differ(totals), *told["continuous"]], 50

    with transaction(adata), speaking_as(recipe_bulk):
        adata.layers[logs], adata.obs[size] = counts.log_counts(matrix), np.log2(totals)
        if told["biology"] or not sets:
            try:
                if not (told["unwanted"] or quantities):
                    raise TooFewError(
                        "The totals are all equal, so there is nothing to remove.",
                        Cure("Give ", Argument("unwanted"), " or ", Argument("replicates"), "."),
                    )
                prps(
                    adata,
                    told["unwanted"],
                    continuous=quantities,
                    biology=biology,
                    within=within,
                    min_size=min_size,
                    layer=logs,
                    rng=rng,
                    key_added=f"prps_{key}",
                )
                made = f"prps_{key}"
            except TooFewError as error:
                if not told["biology"]:
                    fact = message_of(error).fact
                    raise InputError(
                        fact,
                        Cure(
                            "Give ",
                            Argument("biology"),
                            " or ",
                            Argument("replicates"),
                            ", as a small study needs one.",
                        ),
                    ) from None
                sets = (
                    sets or kept
                )  # too few for pseudo-samples: those of one biology stand in for replicates
        with muted():
            freedom = read_design(adata, sets, made).freedom
        if freedom < N_FOLDS or sets is kept:  # too few factors to spend one on library size
            adata.layers[logs] = counts.log_counts(matrix, counts.size_factors(matrix, totals))
            quantities = quantities if made else told["continuous"]
        if sets is kept:
            max_k = max(1, freedom // 2)
            if told["unwanted"]:  # so that the few factors go to the batches first
                made = f"prps_{key}"
                prps(
                    adata,
                    told["unwanted"],
                    biology=biology,
                    within=within,
                    size=None,
                    min_size=1,
                    key_added=made,
                )
        if controls is None:
            controls, alike = f"negative_control_{key}", kept if made else sets
            negative_controls(
                adata,
                unwanted=told["unwanted"],
                continuous=quantities,
                biology=alike,
                layer=logs,
                rng=rng,
                key_added=controls,
            )
        ruviii(
            adata,
            controls=controls,
            replicates=sets,
            prps=made,
            k=k,
            max_k=max_k,
            layer=logs,
            rng=rng,
            key_added=key,
        )
        del told["replicates"]
        fits.note_params(adata, key, storable(**told | {"continuous": quantities}))
    return adata if copy else None
