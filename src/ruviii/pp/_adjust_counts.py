from typing import Any

import numpy as np
from anndata import AnnData

from .._adata.arguments.genes import positions_in_reference
from .._adata.arguments.plain import Seed, read_rng, storable
from .._adata.arguments.values import layer_names
from .._adata.counts.finding import Counts
from .._adata.counts.groups import read_batches, read_biologies, read_cells
from .._adata.counts.sources import (
    NoCountsError,
    read_base,
    read_centres,
    read_counts,
    state_counts,
)
from .._adata.stored import reading
from .._adata.stored.adjusted_counts import check_counts_layer, write_counts
from .._adata.stored.inputs import read_input, some_rows
from .._adata.stored.reading import StoredFit
from .._adata.stored.references import read_state_counts
from .._adata.stored.transaction import target
from .._blocks import Matrix
from .._core.counts import cells, parts, samples, units
from .._core.inputs import classify
from .._messages import Argument, Cure, Fact, InputError, message_of, warn

# With a smaller share of the fit's genes, a sample's total is no longer the size of its library.
LEAST_SHARE_OF_GENES = 0.5


def adjust_counts(
    adata: AnnData,
    *,
    counts: str | None = None,
    reference: AnnData | None = None,
    key: str = "ruviii",
    rng: Seed = 0,
    copy: bool = False,
) -> AnnData | None:
    """Remove a fit's unwanted variation from the raw counts, and keep them counts.

    The result is whole, non-negative, and sparse if the counts were. It serves markers, dot plots,
    and any tool that wants counts or zeros. It adds random noise, and it is not what was measured:
    for p-values between conditions use :func:`ruviii.tl.compare`, which reads the raw counts.

    For cells, molecules are dropped or added at random, until like cells have the same depth and
    the same mean counts in every batch. For samples, the adjusted logs are turned back into counts,
    and each sample keeps its library size. A gene that a batch never measured stays zero there.

    Parameters
    ----------
    adata
        Data with a fit: from :func:`ruviii.pp.recipe_single_cell`, :func:`ruviii.pp.recipe_bulk`,
        :func:`ruviii.pp.apply`, or any other fit on log(1 + scaled counts). For cells it must be
        pooled.
    counts
        The layer of raw counts. The default is the matrix that :func:`ruviii.pp.recipe_bulk` read,
        or else `X` or whichever layer agrees with the fit's values. Estimates, such as
        salmon's, are accepted.
    reference
        For cells from :func:`ruviii.pp.apply`, the data that they were mapped onto, with its raw
        counts, or its :func:`ruviii.get.reference`. It is not changed.
        Without it, its depth and mean counts are only estimated.
        Mapped samples need none.
    key
        The name of the fit.
    rng
        The seed. With the same fit it gives the same counts, whatever the type of array.
    copy
        Return a copy, and leave `adata` alone.

    Returns
    -------
    AnnData or None
        Sets ``layers[f"{key}_counts"]``, which is lazy if the counts are a dask array, and
        ``uns[key]["adjusted_counts"]``. With k = 0 the layer equals the counts.

    Examples
    --------
    >>> study = ruv.datasets.simulate(n_replicates=1)
    >>> study.X = (2 ** (study.X / 2 + 3)).round()
    >>> ruv.pp.recipe_bulk(study, unwanted="batch", biology="group")
    >>> ruv.pp.adjust_counts(study)
    >>> bool((study.layers["ruviii_counts"] % 1 == 0).all())
    True
    """
    adata = target(adata, copy)
    seed = int(read_rng(rng).integers(2**63))
    fit, matrix = reading.read_fit_and_matrix(adata, key)
    raw = read_counts(adata, fit, matrix, counts)
    check_counts_layer(adata, key)
    if reference is not None:
        _check_reference(adata, fit, reference)

    if not fit.w.any():
        values = samples.unchanged_counts(raw.matrix)
    elif fit.pooled:
        values = _of_cells(adata, fit, matrix, raw, reference, seed)
    else:
        values = _of_samples(adata, fit, matrix, raw, seed)
    write_counts(adata, key, values, storable(counts=raw.layer or "X", rng=rng))
    return adata if copy else None


def _check_reference(adata: AnnData, fit: StoredFit, reference: AnnData) -> None:
    theirs = reading.read_fit(reference, fit.key, "reference")
    if "applied" not in fit.params and "mapped" not in fit.entry:
        raise InputError(
            Fact(Argument("reference"), " is only for data that `ruv.pp.apply` has mapped."),
            Cure("Leave ", Argument("reference"), " out."),
        )
    source = positions_in_reference(adata, reference)
    shared = (source >= 0) & (fit.status != "none")
    # A mapping copies its reference's means.
    is_theirs = shared.any() and np.allclose(fit.mean[shared], theirs.mean[source[shared]])
    if not is_theirs or theirs.pooled != fit.pooled:
        raise InputError(
            Fact(Argument("reference"), " is not the fitted data that this was mapped onto."),
            Cure("Give the same reference as to `ruv.pp.apply`."),
        )


def _reference_means(adata: AnnData, reference: AnnData, key: str, layer: str | None) -> np.ndarray:
    """Return the reference's adjusted mean counts, as states × the genes of `adata`."""
    if reading.read_fit(reference, key, "reference").is_reference:
        means = read_state_counts(reference, key)
    else:
        is_named = layer is not None and layer in layer_names(reference)
        try:
            means = state_counts(reference, key, layer if is_named else None)
        except NoCountsError as error:
            raise InputError(
                Fact("In ", Argument("reference"), ": ", message_of(error).fact),
                Cure("Keep its raw counts in `layers['counts']`."),
                Cure("For a rougher result, leave ", Argument("reference"), " out."),
            ) from None
    source = positions_in_reference(adata, reference)
    return means[:, source].astype(float) * (source >= 0)


def _is_subset(fit: StoredFit) -> bool:
    """Tell whether some cells of the fit are gone. Its fingerprint knows them by their Ŵ."""
    tags = np.asarray(fit.entry["fingerprint"])[:, 0]
    return not np.isin(tags, fit.w[:, 0]).all()


def _warn_of_absent_cells(all_parts: list[parts.Part], lacks_batches: bool) -> None:
    """Warn if the cells that these should be moved towards are not at hand."""
    estimated = [part for part in all_parts if part.target is parts.Target.CENTRES]
    n_mapped = sum(len(part.rows) for part in estimated if part.is_mapped)
    if n_mapped:
        warn(
            f"{n_mapped:,} mapped cells lack the reference's like cells, whose counts are "
            "estimated from their mean logs. The depth may be off by 40%.",
            Cure("Give all the cells that they were mapped onto as ", Argument("reference"), "."),
        )
    if lacks_batches:
        warn(
            "These cells are a subset that lacks much of some batches of the fit, so their "
            "adjusted counts won't match those of the other cells, in depth or gene by gene.",
            Cure("Adjust the counts of all the cells, and take the subset afterwards."),
            Cure("If only these cells matter, fit again on them."),
        )


def _of_cells(
    adata: AnnData,
    fit: StoredFit,
    matrix: Matrix,
    raw: Counts,
    reference: AnnData | None,
    seed: int,
) -> Any:
    comparable = fit.comparable(np.ones(adata.n_vars, bool))
    means = None
    states = None
    if reference is not None:
        means = _reference_means(adata, reference, fit.key, raw.layer)
        states = np.flatnonzero(means.any(1))
        comparable = comparable & means.any(0)
    all_cells = read_cells(adata, fit, matrix)
    all_parts = parts.split(all_cells, states)
    centres = read_centres(adata, fit, matrix, raw, all_parts)
    _warn_of_absent_cells(all_parts, _is_subset(fit) and parts.is_lopsided(all_cells))
    return cells.adjusted_counts(raw.matrix, all_parts, comparable, centres, means, seed)


def _of_samples(adata: AnnData, fit: StoredFit, matrix: Matrix, raw: Counts, seed: int) -> Any:
    are_cells = read_input(adata, fit.key, matrix).are_cells
    if are_cells and classify.are_mostly_zeros(some_rows(raw.matrix)):
        raise InputError(
            Fact(
                f"The fit {fit.key!r} is unpooled, and most counts are zero, as those of cells "
                "are. A cell's own Ŵ doesn't say what its zeros should become."
            ),
            Cure("For cells, fit with `ruv.pp.recipe_single_cell`, and leave it pooled."),
            Cure("For samples, fit with `ruv.pp.recipe_bulk`."),
        )
    base = read_base(fit, matrix, raw)
    return samples.adjusted_counts(
        raw.matrix,
        fit.w,
        fit.alpha * np.log(base),
        units.find_units(raw.matrix, matrix, base),
        read_biologies(adata, fit),
        read_batches(adata, fit),
        keeps_totals=adata.n_vars >= LEAST_SHARE_OF_GENES * len(fit.entry.get("genes", [])),
        seed=seed,
    )
