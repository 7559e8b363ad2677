"""The counts behind a fit, and the mean counts of its states."""

import numpy as np
from anndata import AnnData

from ..._blocks import Matrix
from ..._core.counts import cells, parts, units
from ..._core.counts.reference import Centres
from ..._core.mapping.states import stand_ins
from ..._messages import Argument, Cure, InputError, message_of
from ..arguments.values import layer_names
from ..stored import reading
from ..stored.inputs import read_input, some_rows
from ..stored.reading import StoredFit
from .finding import Counts, find_counts
from .groups import read_cells


class NoCountsError(InputError):
    """A reference has no raw counts that go with its fit."""


def read_counts(adata: AnnData, fit: StoredFit, matrix: Matrix, layer: str | None) -> Counts:
    if fit.is_mass_spec:
        raise InputError(
            f"The fit {fit.key!r} is from `ruv.pp.recipe_mass_spec`, which has no counts.",
            Cure(f"Use the adjusted logs in `layers[{fit.key!r}]`."),
        )
    described = read_input(adata, fit.key, matrix)
    found = find_counts(adata, described, matrix, layer)
    if found is None and "counts" in layer_names(adata):
        # Asking for them by name says what is wrong with them.
        found = find_counts(adata, described, matrix, "counts")
    if found is None:
        raise InputError(
            f"The raw counts behind the fit {fit.key!r} were not found.",
            Cure("Keep them before you normalise: `adata.layers['counts'] = adata.X.copy()`."),
            Cure("If they are in another layer, name it in ", Argument("counts"), "."),
        )
    return found


def read_base(fit: StoredFit, matrix: Matrix, raw: Counts) -> float:
    base = units.find_base(some_rows(raw.matrix), some_rows(matrix))
    if base is None:
        raise InputError(
            f"The values of the fit {fit.key!r} are not log(1 + scaled counts) of {raw.where}, "
            "so its correction cannot be turned into counts.",
            Cure("Fit with `ruv.pp.recipe_bulk`, or on the result of `sc.pp.log1p`."),
        )
    return base


def read_centres(
    adata: AnnData, fit: StoredFit, matrix: Matrix, raw: Counts, all_parts: list[parts.Part]
) -> Centres | None:
    """Return the centres, if any part must do with them."""
    if not any(part.target is parts.Target.CENTRES for part in all_parts):
        return None
    base = read_base(fit, matrix, raw)
    return Centres(
        values=reading.read_states(adata, fit)[0].centres,
        known=fit.status != "none",
        logs=matrix,
        log_of_base=float(np.log(base)),
        units=units.find_units(raw.matrix, matrix, base),
    )


def state_counts(adata: AnnData, key: str, layer: str | None = None) -> np.ndarray:
    """Return the adjusted mean counts of a pooled fit, as states × genes in single precision."""
    fit, matrix = reading.read_fit_and_matrix(adata, key)
    try:
        raw = read_counts(adata, fit, matrix, layer)
    except InputError as error:
        raise NoCountsError(message_of(error).fact) from None
    all_parts = parts.split(read_cells(adata, fit, matrix))
    if not parts.fitted(all_parts):
        raise NoCountsError("all its cells were themselves mapped, so it is not the fitted data.")
    centres = read_centres(adata, fit, matrix, raw, all_parts)
    comparable = fit.comparable(np.ones(adata.n_vars, bool))
    found = cells.means_of_reference(raw.matrix, all_parts, comparable, centres)
    states, _ = reading.read_states(adata, fit)
    means = np.zeros(states.centres.shape, np.float32)  # the last states may have no cells left
    means[: len(found)] = found
    return means[stand_ins(states)]
