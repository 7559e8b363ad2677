from anndata import AnnData

from .._adata.arguments.plain import Columns, as_list, rereadable, storable
from .._adata.arguments.runs import read_biology, read_sequence, read_values
from .._adata.arguments.values import read_matrix
from .._adata.stored import drifts
from .._adata.stored.transaction import target
from .._blocks import as_matrix
from .._core.inputs.first_pass import make_first_pass
from .._core.inputs.scale import warn_of_counts
from .._core.mass_spec.runs import Runs, warn_of_confounding
from .._core.mass_spec.smoother import fit_drift
from .._messages import logger


@rereadable
def drift(
    adata: AnnData,
    order: str | None,
    *,
    batch: Columns = None,
    qc: str | None = None,
    biology: Columns = None,
    layer: str | None = None,
    key_added: str = "drift",
    copy: bool = False,
) -> AnnData | None:
    """Remove each feature's level and smooth trend along the run order, in each batch.

    The curve is learned from all runs. Its smoothness is chosen from the data for each feature and
    batch, down to none, and outliers don't bend it. Each feature keeps its overall mean. See
    :doc:`/mass_spec`.

    Parameters
    ----------
    adata
        Log intensities. NaN marks a missing value, and stays.
    order
        The `obs` column of numbers or date-times. It may restart in each batch, and have ties and
        gaps. A batch of fewer than eight distinct times, a run without one, and every run if None,
        get only a level.
    batch
        The `obs` columns of the batches.
    qc
        A boolean `obs` column that marks the pooled QCs, which have a level of their own.
    biology
        `obs` columns of groups whose differences are kept. Without it, the samples must be in
        random order.
    layer
        The values to correct, if not `X`.
    key_added
        The name of the result.
    copy
        Return a copy, and leave `adata` alone.

    Returns
    -------
    AnnData or None
        Sets ``layers[key_added]``, the share of each feature's variance that was removed in
        ``var[f"{key_added}_share"]``, each run's mean over features of what was subtracted in
        ``obs[f"{key_added}_mean_curve"]``, and ``uns[key_added]``.

    Examples
    --------
    >>> adata = ruv.datasets.simulate()
    >>> adata.obs["order"] = range(96)
    >>> ruv.pp.drift(adata, "order", batch="batch", biology="group")
    >>> adata.layers["drift"].shape
    (96, 1000)
    """
    adata = target(adata, copy)
    matrix = read_matrix(adata, layer)
    key = drifts.check_drift_key(adata, key_added, layer)
    sequence = read_sequence(adata, order, batch, qc)
    groupings = read_biology(adata, biology, sequence)
    runs = Runs.of(sequence.batch.codes, sequence.order, sequence.qc, list(groupings.values()))
    values = read_values(matrix, copies=4)
    warn_of_counts(make_first_pass(as_matrix(values)).value_sample)
    for name, codes in groupings.items():
        warn_of_confounding(runs, name, codes, as_list(batch), order)

    fitted = fit_drift(values, runs)
    params = storable(
        order=order, unwanted=as_list(batch), qc=qc, biology=list(groupings), layer=layer
    )
    drifts.write_drift(adata, key, values, fitted, params)
    logger.info(
        "%d of %d features drift within a batch. The others got only levels.",
        fitted.smoothed.sum(),
        adata.n_vars,
    )
    return adata if copy else None
