from typing import Any

import numpy as np
from anndata import AnnData

from .._adata.arguments.genes import Genes, read_positions
from .._adata.arguments.plain import whole_number
from .._adata.stored import reading
from .._core.adjusted import adjust
from .._core.ruv3 import w_hat
from .._messages import Argument, Cure, InputError, warn


def adjusted(
    adata: AnnData, *, genes: Genes | None = None, k: int | None = None, key: str = "ruviii"
) -> Any:
    """Return adjusted values, for all genes or some, from the stored factors.

    Parameters
    ----------
    adata
        Data with a fit, or any subset of its observations and genes.
    genes
        Names, which set the order of the columns, or a mask or boolean `var` column. None is all.
    k
        Fewer factors than the fit has. The values are those of a fit with that k.
    key
        The name of the fit.

    Returns
    -------
    numpy.ndarray or dask.array.Array
        Dense, observations × genes. Dask input gives a lazy result.

    Examples
    --------
    >>> adata = ruv.datasets.simulate()
    >>> ruv.tl.fit(adata, controls="control", replicates="sample")
    >>> ruv.get.adjusted(adata, genes=["gene_7", "gene_2"]).shape
    (96, 2)
    """
    fit, matrix = reading.read_fit_and_matrix(adata, key)
    columns = None if genes is None else read_positions(adata, genes, "genes", all_needed=True)
    k = fit.k if k is None else whole_number(k, "k", least=0)
    return adjust.adjusted(matrix, _w_at(fit, k), fit.alpha[:k], columns)


def _w_at(fit: reading.StoredFit, k: int) -> np.ndarray:
    """Return the Ŵ that a fit with k factors would have."""
    if k > fit.k:
        raise InputError(
            f"k={k} is above the limit of {fit.k}, the k of the stored fit.",
            Cure(f"Fit again with k={k}."),
        )
    if k in {0, fit.k}:
        return fit.w[:, :k]
    if len(fit.t) != fit.k:
        raise InputError(
            "A reference joined with mapped observations has no smaller k.",
            Cure("Leave ", Argument("k"), " out, or fit again."),
        )
    if not fit.complete:
        warn(
            f"With missing values, k={k} from a fit with k={fit.k} is approximate.",
            Cure("Fit again for exact values."),
        )
    return w_hat.w_at_smaller_k(fit.w, fit.t, k)
