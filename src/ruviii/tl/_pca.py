from types import EllipsisType

from anndata import AnnData

from .._adata.arguments.genes import Genes, read_mask_var
from .._adata.arguments.plain import whole_number
from .._adata.stored import fits, reading
from .._adata.stored.transaction import target
from .._core.adjusted.pca import principal_components
from .._messages import logger


def pca(
    adata: AnnData,
    n_comps: int = 50,
    *,
    mask_var: Genes | EllipsisType | None = ...,
    exact: bool = False,
    key: str = "ruviii",
    copy: bool = False,
) -> AnnData | None:
    """Compute the principal components of the adjusted matrix, without forming it.

    Up to 10,000 observations get exact components. More get a quick solver, which refines its
    loadings until they hold 99.9% of the variance that the exact ones would. A missing value counts
    as its gene's mean. A pooled fit leaves out the genes that some batch never measured.

    Parameters
    ----------
    adata
        Data with a fit.
    n_comps
        The number of components. Small data gets as many as it has.
    mask_var
        The genes to use: a boolean `var` column, a mask or names. The default is
        ``var["highly_variable"]`` where it exists. None uses all genes.
    exact
        Never use the quick solver. Where both the observations and the chosen genes number over
        4,096, block Lanczos then makes up to 14 passes, and components that are only noise stay
        approximate.
    key
        The name of the fit.
    copy
        Return a copy, and leave `adata` alone.

    Returns
    -------
    AnnData or None
        Sets ``obsm[f"X_pca_{key}"]``, the loadings ``varm[f"PCs_{key}"]``, and ``variance`` and
        ``variance_ratio`` in ``uns[key]["pca"]``.

    Examples
    --------
    >>> adata = ruv.datasets.simulate()
    >>> ruv.tl.fit(adata, controls="control", replicates="sample")
    >>> ruv.tl.pca(adata, 10)
    >>> adata.obsm["X_pca_ruviii"].shape  # for sc.pp.neighbors(adata, use_rep="X_pca_ruviii")
    (96, 10)
    """
    adata = target(adata, copy)
    n_comps = whole_number(n_comps, "n_comps")
    genes = read_mask_var(adata, mask_var)
    fit, matrix = reading.read_fit_and_matrix(adata, key)
    genes = fit.comparable(genes)
    rank = min(adata.n_obs - 1, int(genes.sum()))  # centring takes one dimension from the rows
    most_comps = max(1, rank)
    if n_comps > most_comps:
        logger.info("The data has only %d principal components.", most_comps)
        n_comps = most_comps
    components = principal_components(
        matrix, fit.w, fit.alpha, genes, n_comps, approximate=not exact
    )
    fits.write_pca(adata, key, components, genes, fit.mean)
    return adata if copy else None
