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
    """Go from intensities to an adjusted log2 layer: :func:`~ruviii.pp.drift`, then :func:`~ruviii.pp.ruviii`.

    Held-out replicates decide whether the drift is removed, and k, from 0. With neither repeats nor QCs,
    only the drift is removed. See :doc:`/mass_spec`.

    Parameters
    ----------
    adata
        Intensities. Zeros and NaN are missing.
    batch, order, qc, biology
        As in :func:`ruviii.pp.drift`. `batch` is None for a single batch.
    replicates
        `obs` columns that name the specimen of each run, so that repeats share a label.
    controls
        Internal standards, given as in :func:`ruviii.pp.ruviii`. None takes all features, but for the
        fifth that respond most to `biology`.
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
        Sets ``layers[key_added]``, the logs before any correction in ``layers[f"{key_added}_log2"]``, the result
        of :func:`~ruviii.pp.drift` as ``f"{key_added}_drift"``, and ``obs[f"{key_added}_specimen"]``.
        ``uns[key_added]["choice"]`` has what was chosen in ``summary``, and the held-out ``errors``.

    Examples
    --------
    >>> study = ruv.datasets.simulate()
    >>> study.X, study.obs["order"] = 2**study.X, range(96)
    >>> ruv.pp.recipe_mass_spec(study, "batch", order="order", replicates="sample")
    >>> study.uns["ruviii"]["k"]
    3
    """
    adata = target(adata, copy)
    matrix, key, generator = (
        read_matrix(adata, layer),
        fits.check_fit_key(adata, key_added, layer),
        read_rng(rng),
    )
    given_k = (
        None
        if isinstance(k, str) and k == "auto"
        else whole_number(k, "k", least=0, others=', or "auto"')
    )
    logs, named = f"{key}_log2", f"{key}_specimen"
    levelled = drifts.check_drift_key(adata, f"{key}_drift", layer)
    fits.check_recipe_places(adata, key, layer, [("layers", logs), ("obs", named)])
    sequence, kept = read_sequence(adata, order, batch, qc), column_names(adata, biology, "biology")
    specimens = _read_specimens(adata, replicates, sequence.qc)
    mask = read_mask(adata, "all" if controls is None else controls, "controls")
    if given_k and groups.count(specimens.codes) == adata.n_obs:
        raise InputError(
            f"k={k} needs repeats or QCs.",
            Cure(
                "Give ",
                Argument("replicates"),
                " or ",
                Argument("qc"),
                ", or leave ",
                Argument("k"),
                " out.",
            ),
        )
    values = checked_logs(read_values(matrix, 6), log)

    # The scale was checked above, in this recipe's terms.
    with transaction(adata), speaking_as(recipe_mass_spec), muted(UNLOGGED):
        adata.layers[logs] = values
        adata.obs[named] = pd.Categorical.from_codes(
            specimens.codes, pd.Index(specimens.names, dtype=object)
        )
        drift(adata, order, batch=batch, qc=qc, biology=kept, layer=logs, key_added=levelled)
        if controls is None and kept:
            with muted():
                kinds = np.where(
                    sequence.qc, -1, crossed(read_each(adata, kept, "biology"), adata.n_obs).codes
                )
            mask = choice.least_biological(adata.layers[levelled], kinds)
        trial = choice.Trial(specimens.codes, sequence.batch.codes, sequence.qc, generator)
        if (
            given_k is None
            and not trial.is_possible
            and groups.count(specimens.codes) < adata.n_obs
        ):
            warn(
                "There are too few repeats or QCs to choose k on, so only the drift is removed.",
                Cure("Give ", Argument("k"), " to use them."),
            )
        use_drift, chosen, errors = choice.choose(
            values, adata.layers[levelled], trial, mask, given_k, controls is not None
        )
        source = levelled if use_drift else logs
        if chosen:
            ruviii(
                adata,
                controls=mask,
                replicates=named,
                k=chosen,
                max_k=chosen,
                layer=source,
                key_added=key,
            )
        else:
            store_no_factors(adata, key, source, named)
        steps = ["the batches' levels" + " and drift" * (order is not None)] * use_drift
        steps += [f"{chosen} unwanted factor{'s' * (chosen > 1)}"] * bool(chosen)
        why = (
            "as held-out replicates chose"
            if trial.is_possible
            else "with no replicates to hold out"
        )
        summary = f"Removed {', then '.join(steps) or 'nothing'}, {why}."
        told = storable(
            unwanted=as_list(batch), biology=kept, order=order, qc=qc, before=logs, k=k, rng=rng
        )
        fits.note_params(
            adata, key, told, choice={"summary": summary, "errors": pd.DataFrame(errors)}
        )
    logger.warning(summary)
    return adata if copy else None


def _read_specimens(adata: AnnData, replicates: Columns, qc: np.ndarray) -> Labels:
    """Return a specimen for every run. The QCs are one, and a run without a label is its own."""
    each = read_each(adata, replicates, "replicates", small_groups=True)
    given = crossed(each, adata.n_obs) if each else Labels(np.full(adata.n_obs, -1), [])
    own = np.where(given.codes < 0, len(given.names) + np.arange(adata.n_obs), given.codes)
    codes = groups.renumber(np.where(qc, 0, own + 1))
    first = groups.first_rows(codes)
    texts = [
        "QC" if qc[i] else given.names[own[i]] if given.codes[i] >= 0 else "run" for i in first
    ]
    return Labels(codes, [f"{text} #{number}" for number, text in enumerate(texts, 1)])
