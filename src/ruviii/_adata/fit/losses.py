"""Find the biology that an unpooled fit removed along with what it was told of."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from anndata import AnnData

from ..._blocks import Matrix, dense
from ..._core import groups
from ..._core.labels import Labels
from ..._core.metrics import losses
from ..._core.metrics.checks import Check
from ..._messages import examples, warn
from ..arguments.values import read_column
from ..roles import Roles, crossed_codes, has_listed_controls, read_roles
from ..stored import reading
from ..stored.pseudo_samples import prps_keys
from ..stored.reading import StoredFit

# So many observations and genes give a share to about 2%.
MOST_ROWS = 1000
MOST_GENES = 2000
# A column with more levels than this, or with fewer observations in each, names specimens.
MOST_LEVELS = 30
FEWEST_TO_A_LEVEL = 3
# A column that keeps less than this share of its effect has lost it.
LEAST_KEPT = 0.7
# Much of what was removed is unexplained if it is this share of it, and this share of all variance.
MOST_UNEXPLAINED = 0.4
NOTABLE_VARIANCE = 0.3


def _variable(column: pd.Series) -> np.ndarray | None:
    """Return a column's codes or numbers, or None if it is neither a grouping nor a quantity."""
    try:
        codes, levels = pd.factorize(column)
    except TypeError:  # lists and the like
        return None
    if len(levels) <= min(MOST_LEVELS, len(column) / FEWEST_TO_A_LEVEL):
        return codes if len(levels) > 1 else None
    if column.dtype.kind not in "fiu":
        return None
    numbers = column.to_numpy(float, na_value=np.nan)
    return np.where(np.isfinite(numbers), numbers, np.nan)


def _named_columns(adata: AnnData, roles: Roles, rows: np.ndarray) -> np.ndarray:
    columns = [np.ones((len(rows), 1))]
    for name in [*roles.unwanted, *roles.biology]:
        columns.append(groups.as_columns(Labels.of(read_column(adata, name).iloc[rows]).codes))
    for name in [*roles.continuous, *roles.quantities]:
        numbers = _variable(read_column(adata, name).iloc[rows])
        columns += [] if numbers is None else [groups.as_columns(numbers)]
    return np.hstack(columns)


def _other_columns(
    adata: AnnData, fit: StoredFit, roles: Roles, rows: np.ndarray, sets: np.ndarray
) -> Iterator[tuple[str, np.ndarray]]:
    """Yield the user's columns that have no role, and that replicates agree on."""
    ours = tuple(f"{key}_" for key in [fit.key, *prps_keys(adata)])
    names = list(adata.obs.columns)
    for name in names:
        is_ours = str(name).startswith(ours) or str(name).endswith(("_stamp", "_library_size"))
        if is_ours or name in roles.columns or names.count(name) > 1:
            continue
        variable = _variable(read_column(adata, name).iloc[rows])
        if variable is not None and groups.is_function_of(pd.factorize(variable)[0], sets):
            yield name, groups.as_columns(variable)


def _some_values(matrix: Matrix, fit: StoredFit, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return values before and after, less the means of genes and rows, with 0 in the gaps."""
    genes = groups.evenly_spaced(matrix.shape[1], MOST_GENES)
    mask = np.zeros(matrix.shape[1], bool)
    mask[genes] = True
    before = np.asarray(dense(matrix.select(rows, mask)), float)
    after = before - fit.w[rows] @ fit.alpha[:, mask]
    return _centred(before), _centred(after)


def _centred(values: np.ndarray) -> np.ndarray:
    levelled = values - groups.row_levels(values)[:, None]
    return groups.observed_deviations(levelled, np.zeros(len(values), int))[0]


def find_losses(adata: AnnData, fit: StoredFit, matrix: Matrix) -> list[Check]:
    """Return the concerns. The matrix is read only if Ŵ gives a reason."""
    if fit.pooled or not fit.k or "applied" in fit.params:
        return []
    roles = read_roles(adata, fit)
    rows = groups.evenly_spaced(adata.n_obs, MOST_ROWS)
    named = _named_columns(adata, roles, rows)
    # An observation's overall level is its depth or its loading, and no loss.
    removed = losses.compact(fit.w[rows], fit.alpha - fit.alpha.mean(1, keepdims=True))
    # Replicates are one specimen, and count once.
    sets = groups.with_singles(crossed_codes(adata, roles.replicates)[rows])
    of_specimens = groups.means(removed, sets), groups.means(named, sets)
    suspects = {
        name: own
        for name, own in _other_columns(adata, fit, roles, rows, sets)
        if losses.is_in_removed(*of_specimens, groups.means(own, sets))
    }

    # Replicates and listed controls are evidence of their own. Pseudo-samples rest on the names.
    variables = [*roles.unwanted, *roles.continuous]
    rests_on_names = variables and not roles.replicates and not has_listed_controls(adata, fit)
    share = 0.0
    if rests_on_names and fit.k > fit.n_named and removed.any():
        share = losses.unexplained(removed, named) / (removed**2).sum()
    if not suspects and share <= MOST_UNEXPLAINED:
        return []

    before, after = _some_values(matrix, fit, rows)
    kept = {name: losses.share_kept(before, after, named, own) for name, own in suspects.items()}
    lost = sorted((name for name in kept if kept[name] < LEAST_KEPT), key=kept.__getitem__)
    if lost:
        shares = ", ".join(f"{name!r} keeps {max(kept[name], 0):.0%}" for name in lost[:5])
        note = (
            f"The adjustment removed an effect that the fit was not told of: {shares}. That is "
            "right if it is technical. If it is biology, name it as such and fit again, or use a "
            "smaller k."
        )
        return [Check("unnamed effect kept", str(lost[0]), kept[lost[0]], True, note)]
    of_all = losses.unexplained(before - after, named) / (before**2).sum()
    if share > MOST_UNEXPLAINED and of_all > NOTABLE_VARIANCE:
        note = (
            f"{share:.0%} of what was removed, which is {of_all:.0%} of all variance, has nothing "
            f"to do with {examples(variables)}. It may be biology that nobody named. Use a smaller "
            "k, or list negative controls. By default `ruv.pp.recipe_bulk` removes only what "
            "is named."
        )
        return [Check("removed without a name", "", share, True, note)]
    return []


def warn_of_losses(adata: AnnData, key: str, matrix: Matrix) -> None:
    for check in find_losses(adata, reading.read_fit(adata, key), matrix):
        warn(check.note)
