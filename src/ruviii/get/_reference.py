from contextlib import suppress

import numpy as np
from anndata import AnnData

from .._adata.arguments.plain import Columns, rereadable, storable
from .._adata.arguments.values import column_names
from .._adata.counts.sources import NoCountsError, state_counts
from .._adata.roles import anchors_column
from .._adata.stored import fits, inputs, reading, references
from .._core.linalg import column_basis
from .._messages import Cure, examples, warn

# A sample that is alone in its batch has a leverage of 1, and one of two has a half.
MOST_LEVERAGE = 0.8


@rereadable
def reference(adata: AnnData, *, labels: Columns = None, key: str = "ruviii") -> AnnData:
    """Return a small object that others can map their data onto, without yours.

    It serves :func:`ruviii.pp.apply`, :func:`ruviii.pp.adjust_counts` and
    :func:`ruviii.tl.transfer_labels` as the whole does, with the same results. It holds the
    factors, and means of groups, but no cell's or sample's gene values, nor their names. Save it
    with ``write_h5ad``. See :doc:`/references`.

    Parameters
    ----------
    adata
        Data with a fit. For cells, keep the raw counts in a layer, so that the counts of mapped
        cells can be adjusted too.
    labels
        For cells, the `obs` columns to transfer. About 20,000 cells stand for each, by their label
        and their first 20 PCs.
    key
        The name of the fit.

    Returns
    -------
    AnnData
        It has the genes of `adata`, and no matrix.

    Examples
    --------
    >>> study = ruv.datasets.simulate()
    >>> old, new = study[:80].copy(), study[80:].copy()
    >>> ruv.tl.fit(old, controls="control", replicates="sample")
    >>> ruv.pp.apply(new, ruv.get.reference(old))
    >>> new.layers["ruviii"].shape
    (16, 1000)
    """
    fit = reading.read_fit(adata, key)
    small, rows = references.empty_reference(adata, column_names(adata, labels, "labels"))
    _copy_fit(adata, key, small, rows)
    if fits.has_aligned_fit(adata, key):
        _copy_fit(adata, fits.aligned_key(key), small, rows)
    if not fit.pooled:
        _warn_of_exposed_samples(adata, fit.w[:, : fit.n_named])
    else:
        with suppress(NoCountsError):  # `pp.adjust_counts` says so, if it is ever asked
            references.write_state_counts(small, key, state_counts(adata, key))
    return small


def _warn_of_exposed_samples(adata: AnnData, named_w: np.ndarray) -> None:
    leverage = (column_basis(np.column_stack([np.ones(len(named_w)), named_w])) ** 2).sum(1)
    is_exposed = leverage > MOST_LEVERAGE
    if is_exposed.any():
        warn(
            f"The effect of a batch of one is that sample's own values, so the reference gives "
            f"away most of {examples(adata.obs_names[is_exposed])}.",
            Cure("If you are to share it, fit without them."),
        )


def _copy_fit(adata: AnnData, key: str, small: AnnData, rows: np.ndarray) -> None:
    fit, matrix = reading.read_fit_and_matrix(adata, key)
    params = storable(**fit.params | {"anchors": anchors_column(adata, fit)})
    references.copy_fit(adata, fit, small, rows, params, inputs.read_input(adata, key, matrix))
