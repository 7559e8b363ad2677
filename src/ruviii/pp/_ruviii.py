from typing import Literal

from anndata import AnnData

from .._adata.arguments.genes import Genes
from .._adata.arguments.plain import Columns, Seed, rereadable
from .._adata.fit.fitting import fit_and_store
from .._adata.stored.kept_warnings import keeps_warnings
from .._adata.stored.transaction import target


@rereadable
@keeps_warnings
def ruviii(
    adata: AnnData,
    *,
    controls: Genes,
    replicates: Columns = None,
    prps: Columns = None,
    k: int | Literal["auto", "max", "k_hat"] = "auto",
    max_k: int = 50,
    pool: bool = False,
    layer: str | None = None,
    rng: Seed = 0,
    key_added: str = "ruviii",
    copy: bool = False,
) -> AnnData | None:
    r"""Remove unwanted variation with RUV-III, and store the adjusted values as a layer.

    With :math:`R` the deviations within replicate sets, and :math:`U_k` the top eigenvectors
    of :math:`RR'`, the layer is :math:`Y - \hat W \hat\alpha`, where

    .. math::

        \hat\alpha = U_k' R, \qquad
        \hat W = (Y_c - \bar Y{}_c)\, \hat\alpha{}_c' (\hat\alpha{}_c \hat\alpha{}_c')^{-1}.

    The layer is dense, or lazy for dask input. :func:`ruviii.tl.fit` makes the same fit without it.

    Parameters
    ----------
    adata
        Log-scale data: dense, sparse, backed or dask. NaN marks a missing value, and stays.
    controls
        The negative controls: a boolean `var` column, a mask, gene names, or ``"all"``.
    replicates
        `obs` columns whose combination names the sample that each observation measures.
        An observation with a missing label joins no set, and is still adjusted.
    prps
        The ``key_added`` of one or more calls to :func:`ruviii.pp.prps`.
    k
        The number of unwanted factors. ``"auto"`` cross-validates, ``"max"`` takes as many as
        the design allows, and ``"k_hat"`` maximises the k-profile.
    max_k
        The largest k that ``"auto"`` and ``"k_hat"`` consider, and the length of the k-profile.
    pool
        For single cells: subtract only the part of Ŵ that the batch predicts among like cells.
        It takes one key in `prps`, whose sets are the states. ``"auto"`` then compares with
        shuffled batch labels, and gives k = 0 where the batches don't differ. See :doc:`/method`.
    layer
        The values to adjust, if not `X`.
    rng
        Seed for the cross-validation.
    key_added
        The name of the fit and of its layer. An earlier fit of that name is replaced whole.
    copy
        Return a copy, and leave `adata` alone.

    Returns
    -------
    AnnData or None
        Sets ``layers[key_added]``, and all that :func:`ruviii.tl.fit` sets. `X` is never changed.

    Examples
    --------
    >>> adata = ruv.datasets.simulate(k=3)
    >>> ruv.pp.ruviii(adata, controls="control", replicates="sample")
    >>> adata.uns["ruviii"]["k"], adata.layers["ruviii"].shape
    (3, (96, 1000))
    """
    adata = target(adata, copy)
    fit_and_store(
        adata,
        controls=controls,
        replicates=replicates,
        prps=prps,
        k=k,
        max_k=max_k,
        pool=pool,
        layer=layer,
        rng=rng,
        key_added=key_added,
        write_layer=True,
    )
    return adata if copy else None
