from typing import Literal

from anndata import AnnData

from .._adata.arguments.genes import Genes
from .._adata.arguments.plain import Columns, Seed, rereadable
from .._adata.fit.fitting import fit_and_store
from .._adata.stored.kept_warnings import keeps_warnings
from .._adata.stored.transaction import target


@rereadable
@keeps_warnings
def fit(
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
    """Fit RUV-III and store its factors, without forming the adjusted matrix.

    The arguments are those of :func:`ruviii.pp.ruviii`. Afterwards :func:`ruviii.tl.pca` gives the
    adjusted PCs, :func:`ruviii.get.adjusted` gives adjusted genes, and every plot works.

    Returns
    -------
    AnnData or None
        Sets these, with `key_added` in place of ``ruviii``:

        - ``obsm["ruviii_W"]``: Ŵ, observations × k.
        - ``varm["ruviii_alpha"]``: α̂', genes × k.
        - ``var["ruviii_control"]``, ``var["ruviii_mean"]``: the controls used, and the centring.
        - ``var["ruviii_status"]``: "full", or where values are missing "partial" or "none".
        - ``obs["ruviii_stamp"]``, which ties each observation to this fit.
        - With `pool`, ``varm["ruviii_states"]`` and ``var["ruviii_matching"]``, for
          :func:`ruviii.pp.apply`, and ``obs["ruviii_matched"]``, which is False for cells that
          have no match in another batch.
        - ``uns["ruviii"]``: the parameters, ``k``, ``k_profile`` and any ``warnings``.

    Examples
    --------
    >>> adata = ruv.datasets.simulate()
    >>> ruv.tl.fit(adata, controls="control", replicates="sample", k=3)
    >>> adata.obsm["ruviii_W"].shape
    (96, 3)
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
        write_layer=False,
    )
    return adata if copy else None
