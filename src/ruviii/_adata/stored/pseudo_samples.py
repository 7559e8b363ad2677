"""The stored format of pseudo-samples. Only this module knows its keys."""

import re
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from ..._core import groups
from ..._core.labels import Labels
from ..._core.prps.building import PseudoSamples
from ..._messages import Argument, Cure, Fact, InputError
from ..arguments.values import in_memory, read_column
from .entries import PLAIN_VERSION, Place, claim, drop, holds, is_entry, plain_params, read_entry
from .transaction import transaction

# Sets that were found without labels are named as in "group 3fa9-2", with one tag to a matching.
MATCHING_TAG = re.compile(r"(?<=group )[0-9a-f]{4}(?=-\d)")
# A pseudo-sample's name ends in " | level | number", and then " #number" if names would repeat.
SAMPLE_NAME_ENDING = re.compile(r" \| .* \| \d+(?: #\d+)?$", re.DOTALL)


def _sample_column(key: str, variable: str) -> str:
    return f"{key}_{variable}_sample"


def _set_column(key: str, variable: str) -> str:
    return f"{key}_{variable}_set"


def _state_column(key: str) -> str:
    return f"{key}_state"


def _places(key: str, variables: list[str], with_states: bool) -> list[Place]:
    columns = []
    for variable in variables:
        columns.append(_sample_column(key, variable))
        columns.append(_set_column(key, variable))
    if with_states:
        columns.append(_state_column(key))
    return [("obs", column) for column in columns]


def _variables(entry: Any) -> list[str]:
    """List the unwanted variables that an entry has pseudo-samples for."""
    return [str(name) for name in in_memory(entry["summary"])["variable"]]


def _samples_bear_our_mark(adata: AnnData, key: str, variable: str) -> bool:
    column = _sample_column(key, variable)
    if not holds(adata, "obs", column):
        return False
    names = read_column(adata, column).dropna().unique()
    return all(SAMPLE_NAME_ENDING.search(str(name)) for name in names)


def _states_bear_our_mark(adata: AnnData, key: str, variable: str) -> bool:
    """Tell whether the name of each state starts as that of its set does."""
    names = [_state_column(key), _set_column(key, variable)]
    if not all(holds(adata, "obs", name) for name in names):
        return False
    columns = [read_column(adata, name).reset_index(drop=True) for name in names]
    pairs = pd.concat(columns, axis=1).dropna().drop_duplicates()
    return all(
        str(state_name).partition(",")[0] == str(set_name).partition(",")[0]
        for state_name, set_name in pairs.to_numpy()
    )


def _owned(adata: AnnData, key: str, variables: list[str]) -> list[Place]:
    entry = adata.uns.get(key)
    has_entry = is_entry(entry, "prps")
    owned_variables = _variables(entry) if has_entry else []
    for variable in variables:
        if variable not in owned_variables and _samples_bear_our_mark(adata, key, variable):
            owned_variables.append(variable)
    if not owned_variables:
        return []
    was_pooled = has_entry and bool(plain_params(entry).get("pool"))
    owns_states = was_pooled or _states_bear_our_mark(adata, key, owned_variables[0])
    return _places(key, owned_variables, with_states=owns_states)


def check_prps_key(adata: AnnData, key: object, variables: list[str], pool: bool) -> str:
    """Check that pseudo-samples under this key would replace nothing but earlier ones."""
    return claim(
        adata,
        key,
        "prps",
        places=lambda key: _places(key, variables, with_states=pool),
        owned=lambda key: _owned(adata, key, variables),
    )


def _categorical(labels: Labels) -> pd.Categorical:
    names = labels.names
    if len(set(names)) < len(names):  # different labels can be spelled alike
        names = [f"{name} #{number}" for number, name in enumerate(names, start=1)]
    return pd.Categorical.from_codes(labels.codes, pd.Index(names, dtype=object))


def summarise(made: dict[str, PseudoSamples]) -> pd.DataFrame:
    return pd.DataFrame(
        {
            "variable": pd.Series([str(name) for name in made], dtype=object),
            "n_pseudo_samples": [groups.count(pseudo.samples.codes) for pseudo in made.values()],
            "n_sets": [groups.count(pseudo.sets.codes) for pseudo in made.values()],
            "n_observations": [int((pseudo.samples.codes >= 0).sum()) for pseudo in made.values()],
        }
    )


def write_prps(
    adata: AnnData,
    key: str,
    made: dict[str, PseudoSamples],
    params: dict[str, Any],
    states: Labels | None,
) -> None:
    """Replace whatever the key held."""
    columns = {}
    if states is not None:
        columns[_state_column(key)] = states
    for variable, pseudo in made.items():
        columns[_sample_column(key, variable)] = pseudo.samples
        columns[_set_column(key, variable)] = pseudo.sets
    with transaction(adata):
        # Columns that are written again keep their position in `obs`.
        stale = [
            (slot, name) for slot, name in _owned(adata, key, list(made)) if name not in columns
        ]
        drop(adata, stale)
        for name, labels in columns.items():
            adata.obs[name] = _categorical(labels)
        adata.uns[key] = {
            "format_version": PLAIN_VERSION,
            "params": params,
            "summary": summarise(made),
        }


def drop_prps(adata: AnnData, key: str) -> None:
    drop(adata, [*_owned(adata, key, []), ("uns", key)])


def prps_keys(adata: AnnData) -> list[str]:
    return [key for key, entry in adata.uns.items() if is_entry(entry, "prps")]


def _read_labels(adata: AnnData, key: str, column: str) -> Labels:
    if not holds(adata, "obs", column):
        raise InputError(
            Fact(Argument("prps", key), f" needs the column {column!r} of `obs`."),
            Cure("Run `ruv.pp.prps` again."),
        )
    return Labels.of(read_column(adata, column))


def read_prps(adata: AnnData, key: str) -> dict[str, PseudoSamples]:
    """Return the pseudo-samples of each unwanted variable, as `obs` now has them."""
    entry = read_entry(adata, key, "prps", ["summary"], argument="prps", maker="`ruv.pp.prps`")
    made = {}
    for variable in _variables(entry):
        samples = _read_labels(adata, key, _sample_column(key, variable))
        sets = _read_labels(adata, key, _set_column(key, variable))
        _refuse_joined(sets, key)
        made[variable] = PseudoSamples(samples, sets)
    return made


def _refuse_joined(sets: Labels, key: str) -> None:
    """Refuse sets from separate matchings, whose numbers have nothing to do with each other."""
    matches = [MATCHING_TAG.search(name) for name in sets.names]
    tags = {match.group() for match in matches if match}
    if len(tags) > 1:
        raise InputError(
            Fact(
                Argument("prps", key),
                " holds sets that were matched separately in objects that were then joined, "
                "so none links those objects.",
            ),
            Cure("Run `ruv.pp.prps` again, on the whole."),
        )


def prps_params(adata: AnnData, key: str) -> dict[str, Any]:
    return plain_params(adata.uns[key])


def read_state_labels(adata: AnnData, key: str) -> np.ndarray | None:
    """Return the states of pseudo-samples that were made for pooling."""
    column = _state_column(key)
    if prps_params(adata, key).get("pool") and holds(adata, "obs", column):
        return Labels.of(read_column(adata, column)).codes
    return None
