"""The `prps` argument as the study of a pooled fit, and the conditions that such a fit would remove."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from .._core import groups
from .._core.labels import Labels, crossed
from .._core.pooled.units import Study
from .._messages import Argument, Cure, Fact, InputError, examples, muted, warn
from .arguments.labels import read_each, read_numbers
from .arguments.plain import Columns, as_list
from .arguments.values import read_column
from .stored.pseudo_samples import prps_params, read_prps, read_state_labels

FIRST_LOOK = 2000


@dataclass(frozen=True)
class Described:
    study: Study
    conditions: list[str]
    params: dict[str, list[str]]  # the columns of each role


def read_study(adata: AnnData, replicates: Columns, prps: Columns) -> Described:
    keys = list(dict.fromkeys(as_list(prps)))
    if as_list(replicates) or len(keys) != 1:
        raise InputError(
            Fact(
                Argument("pool", True),
                " takes one key in ",
                Argument("prps"),
                ", and no ",
                Argument("replicates"),
                ".",
            ),
            Cure(
                "Name every unwanted variable in one call of `ruv.pp.prps`, with a sample "
                "that was run in every batch as its ",
                Argument("anchors"),
                " or ",
                Argument("biology"),
                ".",
            ),
        )
    made, given = read_prps(adata, keys[0]), prps_params(adata, keys[0])
    params = {role: given.get(role, []) for role in ("unwanted", "continuous", "within", "biology")}
    if lost := [
        name
        for role in ("unwanted", "continuous", "within")
        for name in params[role]
        if name not in adata.obs.columns
    ]:
        raise InputError(
            Fact(
                Argument("prps", keys[0]), f" was made from {examples(lost)}, which `obs` has lost."
            ),
            Cure("Restore that."),
        )
    with muted():  # `pp.prps` has warned
        factors = {name: Labels.of(read_column(adata, name)) for name in params["unwanted"]}
        quantities = read_numbers(adata, params["continuous"], "continuous")
        condition = crossed(read_each(adata, params["within"], "within"), adata.n_obs)
    sets = [made[name].sets.codes for name in factors or list(quantities)[:1]]
    states = read_state_labels(adata, keys[0])
    study = Study.of(
        _states(sets) if states is None else states,
        [one.codes for one in factors.values()],
        list(quantities.values()),
        condition.codes,
    )
    return Described(study, condition.names, params)


def _states(sets: list[np.ndarray]) -> np.ndarray:
    """Join the sets that different batch columns made of the same observations."""
    if len(sets) == 1:
        return sets[0]
    membership = sparse.hstack([groups.indicator(codes) for codes in sets], format="csr")
    component = connected_components(membership.T @ membership, directed=False)[1]
    starts = np.cumsum([0, *map(groups.count, sets)])
    each = [
        np.where(codes >= 0, component[(codes + start) % len(component)], -1)
        for codes, start in zip(sets, starts, strict=False)
    ]
    return np.max(each, axis=0)


def _groups_batches(column: pd.Series, batch: np.ndarray, kept: np.ndarray) -> bool:
    for rows in (slice(None, None, len(batch) // FIRST_LOOK + 1), slice(None)):
        try:
            codes = pd.factorize(column.iloc[rows])[0]
        except TypeError:  # lists and the like
            return False
        if not groups.is_function_of(codes, batch[rows]):
            return False
    n_levels, n_batches = (
        groups.count(groups.combine(a, np.minimum(b, 0)))
        for a, b in ((codes, batch), (batch, codes))
    )
    return 1 < n_levels < n_batches and not groups.is_function_of(codes, kept)


def warn_of_conditions(adata: AnnData, batches: list[str], kept: list[str]) -> None:
    """Name the columns that are constant within each batch and group several, since they go with the batches."""
    each = {
        name: Labels.of(read_column(adata, name))
        for name in [*batches, *kept]
        if name in adata.obs.columns
    }
    # A gap is a level here, or labels in a single batch would seem to protect every condition.
    protected = groups.combine(
        np.zeros(adata.n_obs, np.int64), *(each[name].codes + 1 for name in kept if name in each)
    )
    names = list(adata.obs.columns)
    found = []
    for name in names:
        if name in each or names.count(name) > 1 or _is_ours(str(name), batches):
            continue
        column = read_column(adata, name)
        renames = (
            any(_renames(column, each[batch].codes) for batch in batches)
            if len(batches) > 1
            else False
        )
        if (
            any(_groups_batches(column, each[batch].codes, protected) for batch in batches)
            and not renames
        ):
            found.append(name)
    if found:
        warn(
            f"{examples(found, 10)} is constant within each batch and groups several "
            "batches, so its effect is removed with them.",
            Cure(
                "If it is a condition to keep, such as a treatment or a genotype, give it in ",
                Argument("within"),
                ".",
            ),
            Cure("If it is technical, name it with the batch columns."),
        )


def _is_ours(name: str, batches: list[str]) -> bool:
    return any(name.endswith((f"_{batch}_set", f"_{batch}_sample")) for batch in batches)


def _renames(column: pd.Series, batch: np.ndarray) -> bool:
    if column.dtype.kind == "f" or not column.iloc[:1].map(np.isscalar).all():
        return False
    codes = pd.factorize(column)[0]
    return groups.is_function_of(codes, batch) and groups.is_function_of(batch, codes)
