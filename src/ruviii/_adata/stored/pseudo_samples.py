"""The stored format of pseudo-samples. Only this module knows its keys."""

import re
from collections import Counter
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

TAG = r"(?<=group )[0-9a-f]{4}(?=-\d)"


def _columns(key: str, variable: str) -> tuple[str, str]:
    return f"{key}_{variable}_sample", f"{key}_{variable}_set"


def _variables(entry: Any) -> list[str]:
    return [str(name) for name in in_memory(entry["summary"])["variable"]]


def _spans_sets(adata: AnnData, key: str, variable: str) -> bool:
    """Tell whether the column of states bears our mark: a state's name starts with that of its set."""
    columns = f"{key}_state", _columns(key, variable)[1]
    if not all(holds(adata, "obs", name) for name in columns):
        return False
    pairs = (
        pd.concat([read_column(adata, name).reset_index(drop=True) for name in columns], axis=1)
        .dropna()
        .drop_duplicates()
    )
    return all(
        str(state).split(",")[0] == str(name).split(",")[0] for state, name in pairs.to_numpy()
    )


def _owned(adata: AnnData, key: str, variables: list[str]) -> list[Place]:
    entry = adata.uns.get(key)
    listed = _variables(entry) if is_entry(entry, "prps") and "summary" in entry else []
    # A pseudo-sample's name ends in " | level | number".
    for variable in variables:
        samples = _columns(key, variable)[0]
        if variable not in listed and holds(adata, "obs", samples):
            names = pd.Series(read_column(adata, samples).dropna().unique()).astype(str)
            if names.str.contains(r" \| .* \| \d+(?: #\d+)?$", flags=re.DOTALL).all():
                listed.append(variable)
    has_states = bool(listed) and (
        _spans_sets(adata, key, listed[0])
        or (is_entry(entry, "prps") and bool(plain_params(entry).get("pool")))
    )
    return [("obs", column) for variable in listed for column in _columns(key, variable)] + [
        ("obs", f"{key}_state")
    ] * has_states


def check_prps_key(adata: AnnData, key: object, variables: list[str], pool: bool) -> str:
    """Check that pseudo-samples under this key would replace nothing but earlier ones."""

    def places(key: str) -> list[Place]:
        return [("obs", column) for name in variables for column in _columns(key, name)] + [
            ("obs", f"{key}_state")
        ] * pool

    return claim(adata, key, "prps", places, lambda key: _owned(adata, key, variables))


def _categorical(labels: Labels) -> pd.Categorical:
    names, times = labels.names, Counter(labels.names)
    if len(times) < len(names):  # different labels can be spelled alike
        names = [f"{name} #{i + 1}" for i, name in enumerate(names)]
    return pd.Categorical.from_codes(labels.codes, pd.Index(names, dtype=object))


def summarise(made: dict[str, PseudoSamples]) -> pd.DataFrame:
    return pd.DataFrame(
        {
            "variable": pd.Series([str(name) for name in made], dtype=object),
            "n_pseudo_samples": [groups.count(one.samples.codes) for one in made.values()],
            "n_sets": [groups.count(one.sets.codes) for one in made.values()],
            "n_observations": [int((one.samples.codes >= 0).sum()) for one in made.values()],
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
    columns = {} if states is None else {f"{key}_state": states}
    for variable, one in made.items():
        columns |= dict(zip(_columns(key, variable), (one.samples, one.sets), strict=True))
    with transaction(adata):
        drop(adata, [place for place in _owned(adata, key, list(made)) if place[1] not in columns])
        for name, labels in columns.items():
            adata.obs[name] = _categorical(labels)
        adata.uns[key] = {
            "format_version": PLAIN_VERSION,
            "params": params,
            "summary": summarise(made),
        }


def prps_keys(adata: AnnData) -> list[str]:
    return [key for key, entry in adata.uns.items() if is_entry(entry, "prps")]


def read_prps(adata: AnnData, key: str) -> dict[str, PseudoSamples]:
    """Return the pseudo-samples as `obs` now has them."""
    entry, made = read_entry(adata, key, "prps", ["summary"], "prps", "`ruv.pp.prps`"), {}
    for variable in _variables(entry):
        columns = _columns(key, variable)
        if lost := [column for column in columns if column not in adata.obs.columns]:
            raise InputError(
                Fact(Argument("prps", key), f" needs the column {lost[0]!r} of `obs`."),
                Cure("Run `ruv.pp.prps` again."),
            )
        made[variable] = PseudoSamples(
            *(Labels.of(read_column(adata, column)) for column in columns)
        )
        _refuse_joined(made[variable], key)
    return made


def _refuse_joined(made: PseudoSamples, key: str) -> None:
    """Refuse sets from separate matchings, whose names and numbers have nothing to do with each other."""
    tags = {match[0] for name in made.sets.names if (match := re.search(TAG, name))}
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
    made = prps_params(adata, key).get("pool") and holds(adata, "obs", f"{key}_state")
    return Labels.of(read_column(adata, f"{key}_state")).codes if made else None
