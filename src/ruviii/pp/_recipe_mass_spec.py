from typing import Literal

import numpy as np
import pandas as pd
from anndata import AnnData

from .._adata.arguments.genes import Genes, read_mask
from .._adata.arguments.labels import read_each
from .._adata.arguments.plain import (
    Columns,
    Seed,
    as_list,
    read_rng,
    rereadable,
    storable,
    whole_number,
)
from .._adata.arguments.runs import read_sequence, read_values
from .._adata.arguments.values import column_names, read_matrix
from .._adata.fitting import store_no_factors
from .._adata.stored import drifts, fits
from .._adata.stored.transaction import target, transaction
from .._core import groups
from .._core.drift import choice
from .._core.drift.controls import least_biological
from .._core.drift.intensities import checked_logs
from .._core.labels import Labels, crossed
from .._core.scale import UNLOGGED
from .._messages import Argument, Cure, InputError, logger, muted, speaking_as, warn
from ._drift import drift
from ._ruviii import ruviii


@rereadable
def recipe_mass_spec(
    adata: AnnData,
    batch: Columns,
    *,
    order: str | None = None,
    replicates: Columns = None,
    qc: str | None = None,
    biology: Columns = None,
    controls: Genes | None = None,
    k: int | Literal["auto"] = "auto",
    log: bool = True,
    layer: str | None = None,
    rng: Seed = 0,
    key_added: str = "ruviii",
    copy: bool = False,
) -> AnnData | None:
    """Go from intensities to an adjusted log2 layer: :func:`~ruviii.pp.drift`, then RUV-III.

    Held-out replicates decide whether the drift is removed, and k, from 0. With neither repeats nor
    QCs, only the drift is removed. See :doc:`/mass_spec`.

    Parameters
    ----------
    adata
        Intensities. Zeros and NaN are missing.
    batch, order, qc, biology
        As in :func:`ruviii.pp.drift`. `batch` is None for a single batch.
    replicates
        `obs` columns that name the specimen of each run, so that repeats share a label.
    controls
        Internal standards, given as in :func:`ruviii.pp.ruviii`. None takes all features, but for
        the fifth that respond most to `biology`.
    k
        The number of unwanted factors, from 0, or ``"auto"``.
    log
        Take log2. With False the values are logs already, and zeros are values.
    layer
        The intensities, if not in `X`.
    rng
        Seed for the held-out replicates.
    key_added
        The name of the fit and of the adjusted layer.
    copy
        Return a copy, and leave `adata` alone.

    Returns
    -------
    AnnData or None
        Sets ``layers[key_added]``, the logs before any correction in
        ``layers[f"{key_added}_log2"]``, the result of :func:`~ruviii.pp.drift` as
        ``f"{key_added}_drift"``, and ``obs[f"{key_added}_specimen"]``. ``uns[key_added]["choice"]``
        has what was chosen in ``summary``, and the held-out ``errors``.

    Examples
    --------
    >>> study = ruv.datasets.simulate()
    >>> study.X, study.obs["order"] = 2**study.X, range(96)
    >>> ruv.pp.recipe_mass_spec(study, "batch", order="order", replicates="sample")
    >>> study.uns["ruviii"]["k"]
    3
    """
    adata = target(adata, copy)
    matrix = read_matrix(adata, layer)
    key = fits.check_fit_key(adata, key_added, layer)
    generator = read_rng(rng)
    given_k = None
    if not (isinstance(k, str) and k == "auto"):
        given_k = whole_number(k, "k", least=0, others=', or "auto"')
    logs_key = f"{key}_log2"
    specimen_key = f"{key}_specimen"
    drift_key = drifts.check_drift_key(adata, f"{key}_drift", layer)
    fits.check_recipe_places(adata, key, layer, [("layers", logs_key), ("obs", specimen_key)])
    sequence = read_sequence(adata, order, batch, qc)
    biology = column_names(adata, biology, "biology")
    specimens = _read_specimens(adata, replicates, sequence.qc)
    has_replicates = groups.count(specimens.codes) < adata.n_obs
    mask = read_mask(adata, "all" if controls is None else controls, "controls")
    if given_k and not has_replicates:
        raise InputError(
            f"k={k} needs repeats or QCs.",
            Cure("Give ", Argument("replicates"), " or ", Argument("qc"), "."),
            Cure("Or leave ", Argument("k"), " out."),
        )
    logs = checked_logs(read_values(matrix, copies=6), log)

    # The scale was checked above, in this recipe's terms.
    with transaction(adata), speaking_as(recipe_mass_spec), muted(UNLOGGED):
        adata.layers[logs_key] = logs
        names = pd.Index(specimens.names, dtype=object)
        adata.obs[specimen_key] = pd.Categorical.from_codes(specimens.codes, names)
        drift(
            adata, order, batch=batch, qc=qc, biology=biology, layer=logs_key, key_added=drift_key
        )
        levelled = adata.layers[drift_key]
        if controls is None and biology:
            with muted():
                labels = crossed(read_each(adata, biology, "biology"), adata.n_obs)
            mask = least_biological(levelled, np.where(sequence.qc, -1, labels.codes))

        trial = choice.Trial(specimens.codes, sequence.batch.codes, sequence.qc, generator)
        if given_k is None and has_replicates and not trial.is_possible:
            warn(
                "There are too few repeats or QCs to choose k on, so only the drift is removed.",
                Cure("Give ", Argument("k"), " to use them."),
            )
        chosen = choice.choose(logs, levelled, trial, mask, given_k, controls is not None)
        source = drift_key if chosen.remove_drift else logs_key
        if chosen.k:
            ruviii(
                adata,
                controls=mask,
                replicates=specimen_key,
                k=chosen.k,
                max_k=chosen.k,
                layer=source,
                key_added=key,
            )
        else:
            store_no_factors(adata, key, source, specimen_key)

        summary = _summary(chosen, has_order=order is not None, was_judged=trial.is_possible)
        params = storable(
            unwanted=as_list(batch), biology=biology, order=order, qc=qc, before=logs_key, k=k
        )
        record = {"summary": summary, "errors": pd.DataFrame(chosen.table)}
        fits.note_params(adata, key, params | storable(rng=rng), choice=record)
    logger.warning(summary)
    return adata if copy else None


def _summary(chosen: choice.Choice, has_order: bool, was_judged: bool) -> str:
    steps = []
    if chosen.remove_drift:
        steps.append("the batches' levels and drift" if has_order else "the batches' levels")
    if chosen.k:
        steps.append("1 unwanted factor" if chosen.k == 1 else f"{chosen.k} unwanted factors")
    why = "as held-out replicates chose" if was_judged else "with no replicates to hold out"
    return f"Removed {', then '.join(steps) or 'nothing'}, {why}."


def _read_specimens(adata: AnnData, replicates: Columns, qc: np.ndarray) -> Labels:
    """Return a specimen for every run. The QCs are one, and a run without a label is its own."""
    columns = read_each(adata, replicates, "replicates", small_groups=True)
    given = crossed(columns, adata.n_obs) if columns else Labels(np.full(adata.n_obs, -1), [])
    alone = len(given.names) + np.arange(adata.n_obs)
    samples = np.where(given.codes < 0, alone, given.codes)
    codes = groups.renumber(np.where(qc, 0, samples + 1))

    names = []
    for number, row in enumerate(groups.first_rows(codes), 1):
        if qc[row]:
            label = "QC"
        elif given.codes[row] >= 0:
            label = given.names[given.codes[row]]
        else:
            label = "run"
        names.append(f"{label} #{number}")
    return Labels(codes, names)
