from dataclasses import replace
from typing import Literal

import numpy as np
import pandas as pd
from anndata import AnnData

from .._adata.arguments.genes import Genes, read_mask
from .._adata.arguments.plain import (
    Columns,
    Seed,
    as_list,
    read_rng,
    rereadable,
    storable,
    whole_number,
)
from .._adata.arguments.runs import (
    Sequence,
    read_biology,
    read_sequence,
    read_specimens,
    read_values,
)
from .._adata.arguments.values import read_matrix
from .._adata.fit.discordant import LEFT_OUT, find_discordant
from .._adata.fit.fitting import store_no_factors
from .._adata.mapping.learning import store_mass_spec
from .._adata.mapping.terms import terms_of
from .._adata.stored import drifts, fits, inputs
from .._adata.stored.kept_warnings import keeps_warnings
from .._adata.stored.transaction import target, transaction
from .._blocks import as_matrix
from .._core import groups
from .._core.adjusted import adjust
from .._core.inputs.first_pass import make_first_pass
from .._core.inputs.scale import UNLOGGED
from .._core.labels import Labels
from .._core.mass_spec import recipe, remarks
from .._core.mass_spec.intensities import checked_logs
from .._core.mass_spec.part import Part
from .._core.mass_spec.runs import RunAnnotations, warn_of_confounding
from .._core.metrics import features
from .._messages import Argument, Cure, Fact, InputError, logger, muted, speaking_as


@rereadable
@keeps_warnings
def recipe_mass_spec(
    adata: AnnData,
    batch: Columns,
    *,
    order: str | None = None,
    replicates: Columns = None,
    qc: str | None = None,
    blank: str | None = None,
    biology: Columns = None,
    controls: Genes | None = None,
    loading: bool | Literal["auto"] = "auto",
    k: int | Literal["auto"] = "auto",
    log: bool = True,
    layer: str | None = None,
    rng: Seed = 0,
    key_added: str = "ruviii",
    copy: bool = False,
) -> AnnData | None:
    """Go from intensities to an adjusted log2 layer: remove loading, drift and unwanted factors.

    The batches are levelled on samples, repeats and QCs, each by its precision. Repeats that can
    see a step decide whether it is taken, and held-out repeats or QCs choose k, from 0. What was
    done, and why, is logged. See :doc:`/mass_spec`.

    Parameters
    ----------
    adata
        Intensities. Zeros and NaN are missing.
    batch, order, qc, biology
        As in :func:`ruviii.pp.drift`. `batch` is None for a single batch.
    replicates
        `obs` columns that name the specimen of each run, so that repeats share a label.
    blank
        An `obs` column that marks solvent blanks, empty channels and conditioning runs. They take
        no part in the correction or in later steps, and keep their unadjusted logs. Unmarked runs
        that are far weaker than their batch don't move the others, and are named in a warning.
    controls
        Internal standards, given as in :func:`ruviii.pp.ruviii`. None takes all features, but for
        the fifth that respond most to `biology`.
    loading
        Remove each run's overall level, as measured on `controls`, or else on the features that
        don't respond. With ``"auto"``, enough repeats decide. Failing those it is removed, given
        three standards or 50 features. Fewer standards then give way to so many features.
    k
        The number of unwanted factors, from 0, or ``"auto"``.
    log
        Take log2. With False the values are log2 already, and zeros are values.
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
        Sets ``layers[key_added]``, and on the way ``layers[f"{key_added}_log2"]`` (no correction),
        ``layers[f"{key_added}_normalised"]`` (if the loading is removed) and all that
        :func:`~ruviii.pp.drift` sets as ``f"{key_added}_drift"``. ``obs[f"{key_added}_loading"]``
        has each run's level, and ``obs[f"{key_added}_specimen"]`` its replicate set.
        ``uns[key_added]["choice"]`` has what was chosen in ``summary``, and the held-out
        ``errors``. To filter features on, `var` gets ``f"{key_added}_share_gaps"``, and given QCs
        or blanks ``…_qc_rsd_before``, ``…_qc_rsd_after`` and ``…_blank_ratio``.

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
    given_k = None if _is_auto(k) else whole_number(k, "k", least=0, others=', or "auto"')
    given_loading = _read_loading(loading)
    logs_key = f"{key}_log2"
    specimen_key = f"{key}_specimen"
    drift_key = drifts.check_drift_key(adata, f"{key}_drift", layer)
    fits.check_recipe_places(adata, key, layer, [("layers", logs_key), ("obs", specimen_key)])
    drifts.check_loading_places(adata, key, drift_key, layer)
    sequence = read_sequence(adata, order, batch, qc, blank)
    groupings = read_biology(adata, biology, sequence)
    specimens = read_specimens(adata, replicates, sequence)
    standards = None if controls is None else read_mask(adata, controls, "controls")
    logs = checked_logs(read_values(matrix, copies=10), log)
    make_first_pass(as_matrix(logs))  # which refuses infinite values

    all_runs = RunAnnotations(
        sequence.batch.codes, sequence.order, sequence.qc, specimens.codes, [*groupings.values()]
    )
    part = Part.of(logs, all_runs, sequence.blank)
    specimens = _without_discordant(adata, logs, part, sequence, specimens)
    all_runs = replace(all_runs, specimen=specimens.codes)
    study = all_runs.of_rows(part.sound)
    if standards is not None:
        standards = standards[part.varying]
    _check_what_is_left(part, study, standards, given_k)

    # The scale was checked above, in this recipe's terms.
    with transaction(adata), speaking_as(recipe_mass_spec), muted(UNLOGGED):
        remarks.warn_of_weak_runs(adata.obs_names[part.weak])
        for name, codes in zip(groupings, study.biology, strict=True):
            warn_of_confounding(study.runs, name, codes, as_list(batch), order)
        learned = recipe.learn(
            part.of_values(logs), study, standards, given_loading, given_k, generator
        )
        remarks.warn_of_loading(learned.loading)
        if learned.gaps_follow_groups:
            remarks.warn_of_censoring(learned.loading, f"{key}_loading")

        adata.layers[logs_key] = logs
        names = pd.Index(specimens.names, dtype=object)
        adata.obs[specimen_key] = pd.Categorical.from_codes(specimens.codes, names)
        params = storable(
            unwanted=as_list(batch),
            biology=list(groupings),
            order=order,
            qc=qc,
            blank=blank,
            loading=loading if given_loading is None else given_loading,
        )

        source = logs_key
        run_levels = part.all_loadings(logs, learned.loading.levels, all_runs.batch)
        if learned.loading.is_removed:
            drifts.write_loading(adata, key, run_levels, part.less_loading(logs, run_levels))
            source = f"{key}_normalised"
        else:
            drifts.write_loading(adata, key, run_levels, None)

        drift = part.all_curves(learned.drift, all_runs)
        drift_params = params | {"layer": source}
        drifts.write_drift(adata, drift_key, adata.layers[source], drift, drift_params, part.sound)
        if learned.steps.remove_drift:
            source = drift_key

        if learned.steps.k:
            values = adata.layers[source]
            fit = part.fit_factors(values, study.specimen, learned.controls, learned.steps.k)
            fit_params = storable(layer=source, replicates=[specimen_key], max_k=learned.steps.k)
            adjusted = adjust.adjusted(as_matrix(values), fit.w, fit.alpha)
            fits.write_fit(adata, key, fit, fit_params, adjusted)
        else:
            store_no_factors(adata, key, source, specimen_key)

        summary = remarks.summary(learned, study, k_was_given=given_k is not None)
        record = {"summary": summary, "errors": pd.DataFrame(learned.steps.table)}
        params |= storable(before=logs_key, repeats=as_list(replicates), k=k, rng=rng)
        if standards is not None and not standards.all():
            params["has_standards"] = True
        fits.note_params(adata, key, params, choice=record)
        inputs.note_input(adata, key, inputs.of_samples(inputs.MASS_SPEC))
        quality = features.quality(logs, adata.layers[key], sequence.qc, sequence.blank)
        fits.write_feature_quality(adata, key, quality)
        terms = terms_of(adata, list(groupings), [], qc)
        loading_features = part.all_flags(learned.loading_features(part.of_values(logs)))
        store_mass_spec(adata, key, part.sound, loading_features, terms, bool(log))
    logger.warning(summary)
    return adata if copy else None


def _without_discordant(
    adata: AnnData, logs: np.ndarray, part: Part, sequence: Sequence, specimens: Labels
) -> Labels:
    """Make a specimen of its own of each repeat that is unlike its twins."""
    rows = np.flatnonzero(part.sound & ~sequence.qc)
    if not groups.freedom(groups.renumber(specimens.codes[rows])):
        return specimens
    batches = [sequence.batch.codes[rows]]
    flags = find_discordant(adata, logs[rows], rows, specimens.codes[rows], batches, LEFT_OUT)
    codes = np.where(flags, len(specimens.names) + flags.cumsum() - 1, specimens.codes)
    names = [*specimens.names, *(f"discordant #{row + 1}" for row in np.flatnonzero(flags))]
    renumbered = groups.renumber(codes)
    return Labels(renumbered, [names[code] for code in codes[groups.first_rows(renumbered)]])


def _is_auto(value: object) -> bool:
    return isinstance(value, str) and value == "auto"


def _read_loading(loading: object) -> bool | None:
    if _is_auto(loading):
        return None
    if not isinstance(loading, bool | np.bool_):
        raise InputError(
            Fact(Argument("loading"), f' must be True, False or "auto", not {loading!r}.')
        )
    return bool(loading)


def _check_what_is_left(
    part: Part, study: RunAnnotations, standards: np.ndarray | None, k: int | None
) -> None:
    if not part.varying.any():
        raise InputError(
            "No feature differs between the runs, apart from blanks and far weaker runs.",
            Cure("Check ", Argument("layer"), ", and how the data was read."),
        )
    if standards is not None and not standards.any():
        raise InputError(
            Fact("All the ", Argument("controls"), " are empty or constant."),
            Cure("Name standards that were measured, or leave ", Argument("controls"), " out."),
        )
    if k and not study.has_replicates:
        raise InputError(
            f"k={k} needs repeats or QCs.",
            Cure("Give ", Argument("replicates"), " or ", Argument("qc"), "."),
            Cure("Or leave ", Argument("k"), " out."),
        )
