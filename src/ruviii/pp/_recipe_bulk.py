from dataclasses import dataclass, replace
from functools import partial
from typing import Literal

import numpy as np
from anndata import AnnData

from .._adata.arguments.genes import Genes, read_mask
from .._adata.arguments.labels import read_numbers
from .._adata.arguments.plain import Columns, Seed, rereadable, storable
from .._adata.arguments.values import column_names, read_column, read_matrix
from .._adata.designs import read_design
from .._adata.stored import fits, inputs, reading
from .._adata.stored.kept_warnings import keeps_warnings
from .._adata.stored.transaction import target, transaction
from .._core import groups
from .._core.adjusted import adjust
from .._core.bulk import logs, small_study
from .._core.inputs.counts_in_logs import differ
from .._core.labels import Labels, crossed
from .._core.ruv3.estimator import DEFAULT_MAX_K
from .._core.ruv3.heldout import N_FOLDS
from .._messages import (
    Argument,
    Cure,
    Fact,
    InputError,
    TooFewError,
    examples,
    logger,
    message_of,
    muted,
    speaking_as,
    warn,
)
from ._negative_controls import negative_controls
from ._prps import prps
from ._ruviii import ruviii
from ._steps import check_early

# Two conditions in two or three batches need about this many samples before each batch and
# condition has the nine that show library size, and so before k can be cross-validated.
LARGE_STUDY = 48
# As in `pp.negative_controls`.
DEFAULT_N_HIDDEN = 10


@dataclass(frozen=True)
class _Columns:
    """The `obs` columns of each role."""

    unwanted: list[str]
    continuous: list[str]
    biology: list[str]
    within: list[str]
    replicates: list[str]

    @property
    def kept(self) -> list[str]:
        return [*self.biology, *self.within]

    @property
    def names_the_unwanted(self) -> bool:
        return bool(self.unwanted or self.continuous)


@rereadable
@keeps_warnings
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

    It takes log2(counts + 1), and runs :func:`~ruviii.pp.prps`,
    :func:`~ruviii.pp.negative_controls` and :func:`~ruviii.pp.ruviii`. Counts are not scaled first:
    RUV-III learns each gene's own response to library size. For a gene list, go on with
    :func:`ruviii.tl.compare`, which reads the counts themselves.

    A study of under 48 samples, down to two against two, has too few factors for that, so its
    counts are first divided by median-ratio size factors. With ``k="auto"`` it then gets exactly
    the factors that remove `unwanted` and `continuous`. If neither is given, it gets those that
    stand out from noise within each `biology`, which may be none.

    Parameters
    ----------
    adata
        Raw counts.
    unwanted, continuous, biology, within, min_size
        As in :func:`ruviii.pp.prps`.
    replicates
        `obs` columns of real replicates, to use as well. With no `biology` they are used alone.
        No set crosses `biology` or `within`.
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
    log_layer = f"{key}_log2"
    size_column = f"{key}_log2_library_size"
    fits.check_recipe_places(adata, key, layer, [("layers", log_layer), ("obs", size_column)])
    batches = column_names(adata, unwanted, "unwanted")
    columns = _Columns(
        unwanted=[name for name in batches if read_column(adata, name).nunique() != 1],
        continuous=column_names(adata, continuous, "continuous"),
        biology=column_names(adata, biology, "biology"),
        within=column_names(adata, within, "within"),
        replicates=column_names(adata, replicates, "replicates"),
    )
    columns = replace(columns, replicates=_replicates_within_biology(adata, columns))
    depths = logs.library_sizes(matrix, "`X`" if layer is None else f"layer {layer!r}")
    with_size = columns
    if differ(depths.totals):
        with_size = replace(columns, continuous=[size_column, *columns.continuous])

    with transaction(adata), speaking_as(recipe_bulk):
        adata.obs[size_column] = np.log2(depths.totals)
        is_automatic = isinstance(k, str) and k == "auto"
        has_few_samples = adata.n_obs < LARGE_STUDY and is_automatic
        is_small = has_few_samples and bool(columns.biology)
        prps_key = None
        if not is_small and (columns.biology or not columns.replicates):
            adata.layers[log_layer] = logs.log_counts(matrix)
            prps_key = _pseudo_samples(adata, key, with_size, min_size, rng)
            is_small = prps_key is None

        # Without true replicates, the samples of each biology stand in for them.
        has_stand_ins = is_small and not columns.replicates
        sets = columns.kept if has_stand_ins else columns.replicates
        with muted():
            freedom = read_design(adata, sets, prps_key).freedom
        learns_library_size = freedom >= N_FOLDS and not is_small
        size_factors = None if learns_library_size else logs.size_factors(matrix, depths)
        if size_factors is not None or prps_key is None:
            adata.layers[log_layer] = logs.log_counts(matrix, size_factors)
        if learns_library_size or prps_key is not None:
            columns = with_size
        if is_small and columns.unwanted:
            prps_key = _batch_means(adata, key, columns)

        if controls is None:
            controls = f"negative_control_{key}"
            # Controls need only measure what will be removed.
            has_only_named_factors = is_automatic and has_stand_ins and columns.names_the_unwanted
            all_logs = adata.layers[log_layer]
            if size_factors is not None and depths.constant_genes.any():
                # The size factors have made these vary, so that they would pass for controls.
                adata.layers[log_layer] = all_logs * ~depths.constant_genes
            negative_controls(
                adata,
                unwanted=columns.unwanted,
                continuous=columns.continuous,
                biology=columns.kept if prps_key else sets,
                n_hidden=0 if has_only_named_factors else DEFAULT_N_HIDDEN,
                layer=log_layer,
                rng=rng,
                key_added=controls,
            )
            adata.layers[log_layer] = all_logs
        max_k = max(1, freedom // 2) if has_stand_ins else DEFAULT_MAX_K
        fit_by_eigenvectors = partial(
            ruviii,
            adata,
            controls=controls,
            k=k,
            max_k=max_k,
            layer=log_layer,
            rng=rng,
            key_added=key,
        )
        is_directed = is_automatic and (is_small or (has_few_samples and bool(columns.replicates)))
        if is_directed and has_stand_ins:
            _fit_small_study(adata, key, columns, controls, depths, np.empty((0, adata.n_vars)))
        elif is_directed and columns.names_the_unwanted:
            fit_by_eigenvectors(replicates=sets)
            of_replicates = reading.read_fit(adata, key).alpha
            _fit_small_study(adata, key, columns, controls, depths, of_replicates)
        else:
            fit_by_eigenvectors(replicates=sets, prps=prps_key)

        params = storable(
            controls=controls if isinstance(controls, str) else None,
            replicates=sets,
            prps=prps_key and [prps_key],
            k=k,
            max_k=max_k,
            rng=rng,
            unwanted=columns.unwanted,
            continuous=columns.continuous,
            biology=columns.biology,
            within=columns.within,
            counts_layer=layer,
        )
        fits.note_params(adata, key, params)
        inputs.note_input(adata, key, inputs.of_samples(inputs.BULK, layer))
    return adata if copy else None


def _crossed_codes(adata: AnnData, names: list[str]) -> np.ndarray:
    return crossed({name: Labels.of(read_column(adata, name)) for name in names}, adata.n_obs).codes


def _replicates_within_biology(adata: AnnData, columns: _Columns) -> list[str]:
    """Return the columns of the replicate sets, split wherever a set would cross the biology."""
    if not columns.replicates:
        return []
    sets = _crossed_codes(adata, columns.replicates)
    across = [
        name
        for name in columns.kept
        if not groups.is_function_of(_crossed_codes(adata, [name]), sets)
    ]
    if not across:
        return columns.replicates
    names = [*columns.replicates, *across]
    still_replicated = groups.sizes(_crossed_codes(adata, names)).max(initial=0) > 1
    outcome = "are split by it" if still_replicated else "are not used"
    warn(
        Fact(
            Argument("replicates"),
            f" ({examples(columns.replicates)}) joins samples that differ in {examples(across)}. "
            f"That difference would be removed, so the sets {outcome}.",
        ),
        Cure("Give only repeated measurements of one sample as ", Argument("replicates"), "."),
        Cure("If these are subjects, give them to `ruv.tl.compare` as its sample, to pair them."),
    )
    return names if still_replicated else []


def _pseudo_samples(
    adata: AnnData, key: str, columns: _Columns, min_size: int, rng: Seed
) -> str | None:
    """Make pseudo-samples and return their name, or None if the groups are too small for any."""
    try:
        if not columns.names_the_unwanted:
            raise TooFewError("The totals are all equal, and nothing unwanted is named.")
        prps(
            adata,
            columns.unwanted,
            continuous=columns.continuous,
            biology=columns.biology,
            within=columns.within,
            min_size=min_size,
            layer=f"{key}_log2",
            rng=rng,
            key_added=f"prps_{key}",
        )
    except TooFewError as error:
        if columns.biology:
            return None
        cure = Cure(
            "Give ",
            Argument("biology"),
            " or ",
            Argument("replicates"),
            ", as a small study needs.",
        )
        raise InputError(message_of(error).fact, cure) from None
    return f"prps_{key}"


def _batch_means(adata: AnnData, key: str, columns: _Columns) -> str:
    """Make one pseudo-sample of each biology in each batch, however few its samples."""
    prps(
        adata,
        columns.unwanted,
        biology=columns.biology,
        within=columns.within,
        size=None,
        min_size=1,
        key_added=f"prps_{key}",
    )
    return f"prps_{key}"


def _fit_small_study(
    adata: AnnData,
    key: str,
    columns: _Columns,
    controls: Genes,
    depths: logs.Depths,
    further_alpha: np.ndarray,
) -> None:
    matrix = read_matrix(adata, f"{key}_log2")
    fit = small_study.fit(
        matrix,
        _crossed_codes(adata, columns.kept if columns.biology else columns.replicates),
        [_crossed_codes(adata, [name]) for name in columns.unwanted],
        list(read_numbers(adata, columns.continuous, "continuous").values()),
        read_mask(adata, controls, "controls"),
        depths.constant_genes,
        further_alpha,
    )
    if not len(fit.alpha):
        logger.warning("The samples share no unwanted factor beyond depth, so k=0.")
    values = adjust.adjusted(matrix, fit.w, fit.alpha)
    fits.write_fit(adata, key, fit, storable(layer=f"{key}_log2"), values)
