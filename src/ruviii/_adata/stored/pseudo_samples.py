"""The stored format of pseudo-samples. Only this module knows its keys."""

from collections import Counter
from typing import Any

import pandas as pd
from anndata import AnnData

from ..._core import groups
from ..._core.labels import Labels
from ..._core.prps.building import PseudoSamples
from ..._report import InputError
from ..arguments.plain import read_key
from ..arguments.values import in_memory, read_column
from .fits import FORMAT_VERSION, is_entry, plain_params, read_entry, refuse_newer, refuse_to_overwrite
from .transaction import transaction


def _columns(key: str, variable: str) -> tuple[str, str]:
    return f"{key}_{variable}_sample", f"{key}_{variable}_set"


def _variables(entry: Any) -> list[str]:
    return [str(name) for name in in_memory(entry["summary"])["variable"]]


def _own_columns(adata: AnnData, key: str) -> list[str]:
    entry = adata.uns.get(key)
    variables = _variables(entry) if is_entry(entry, "summary") else []
    return [column for variable in variables for column in _columns(key, variable)]


def check_prps_key(adata: AnnData, key: object, variables: list[str]) -> str:
    """Check that pseudo-samples under this key would replace nothing but earlier ones."""
    key = read_key(key)
    refuse_newer(adata.uns.get(key), key)
    own = _own_columns(adata, key)
    places = [("obs", column) for name in variables for column in _columns(key, name) if column not in own]
    refuse_to_overwrite(adata, key, places if own else [("uns", key), *places])
    return key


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


def write_prps(adata: AnnData, key: str, made: dict[str, PseudoSamples], params: dict[str, Any]) -> None:
    """Replace whatever the key held."""
    with transaction(adata):
        for column in set(_own_columns(adata, key)) & set(adata.obs.columns):
            del adata.obs[column]
        for variable, one in made.items():
            sample_column, set_column = _columns(key, variable)
            adata.obs[sample_column], adata.obs[set_column] = (
                _categorical(one.samples),
                _categorical(one.sets),
            )
        adata.uns[key] = {"format_version": FORMAT_VERSION, "params": params, "summary": summarise(made)}


def prps_keys(adata: AnnData) -> list[str]:
    return [key for key, entry in adata.uns.items() if is_entry(entry, "summary")]


def read_prps(adata: AnnData, key: str) -> dict[str, PseudoSamples]:
    """Return the pseudo-samples as `obs` now has them."""
    entry, made = read_entry(adata, key, "summary", "prps", "`ruv.pp.prps`"), {}
    for variable in _variables(entry):
        columns = _columns(key, variable)
        if lost := [column for column in columns if column not in adata.obs.columns]:
            raise InputError(f"`prps={key!r}` needs the column {lost[0]!r} of `obs`. Run `ruv.pp.prps` again.")
        made[variable] = PseudoSamples(*(Labels.of(read_column(adata, column)) for column in columns))
    return made


def prps_params(adata: AnnData, key: str) -> dict[str, Any]:
    return plain_params(adata.uns[key])
