"""Entries of `uns`, their versions, and the one rule for who owns a key.

A step owns what its entry in `uns` says that it wrote. Joining and aggregating drop `uns`, or parts of it,
so a step also owns whatever bears its mark: a place whose name and contents only that step would give.
"""

from collections.abc import Callable, Iterable, Mapping
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from anndata import AnnData

from ..._messages import Argument, Cure, Fact, InputError
from ..arguments.plain import read_key, suggest

# An entry carries the oldest version that reads it rightly.
PLAIN_VERSION, NEWEST_VERSION = 1, 2
Place: TypeAlias = tuple[str, str]
# The fields that tell the kinds of entry apart. A join can leave any part of an entry.
FIELDS = {
    "fit": {"k_profile", "k", "n_controls", "complete"},
    "prps": {"summary"},
    "controls": {"n_chosen"},
    "drift": {"n_smoothed"},
}


def is_entry(entry: object, kind: str) -> bool:
    return (
        isinstance(entry, Mapping)
        and "format_version" in entry
        and bool(FIELDS[kind] & entry.keys())
    )


def _is_remnant(entry: object, has_marks: bool = False) -> bool:
    """Tell whether a join has left a part of our entry that no longer says what it is."""
    fields = {
        "format_version",
        "params",
        "id",
        "control_triangle",
        "fingerprint",
        "genes",
        "scale",
        "pca",
        "states",
        "mapped",
        "choice",
    }
    if not isinstance(entry, Mapping):
        return False
    if "format_version" in entry:
        return entry.keys() <= fields
    return has_marks and entry.keys() <= fields.union(*FIELDS.values())


def refuse_newer(entry: object, key: str) -> None:
    if (
        isinstance(entry, Mapping)
        and (version := int(entry.get("format_version", 0))) > NEWEST_VERSION
    ):
        raise InputError(
            f"`uns[{key!r}]` has format version {version}, which is newer than this "
            f"release reads ({NEWEST_VERSION}).",
            Cure("Upgrade ruviii."),
        )


def read_entry(
    adata: AnnData, key: str, kind: str, needed: Iterable[str], argument: str, maker: str
) -> Mapping[str, Any]:
    """Return our entry of `uns`, if it is whole and this release can read it."""
    entry = adata.uns.get(key) if isinstance(key, str) else None
    refuse_newer(entry, key)
    if not (is_entry(entry, kind) or _is_remnant(entry)):
        others = [name for name, value in adata.uns.items() if is_entry(value, kind)]
        traces = any(
            str(name).startswith(f"{key}_")
            for name in [*adata.obs.columns, *adata.var.columns, *adata.obsm]
        )
        hint = (
            f" {suggest(key, others)}"
            if others
            else " Joining or aggregating objects drops it." * traces
        )
        raise InputError(
            Fact(Argument(argument), f": `uns` has no result {key!r}."),
            Cure(f"Run {maker} first.{hint}"),
        )
    if not {"params", *needed} <= adata.uns[key].keys():
        raise InputError(
            f"`uns[{key!r}]` is only a part of a result, as joining objects leaves.",
            Cure(f"Run {maker} again."),
        )
    return adata.uns[key]


def plain_params(entry: Mapping[str, Any]) -> dict[str, Any]:
    """Return an entry's parameters, with arrays of names as lists."""
    return {name: np.asarray(value).tolist() for name, value in entry.get("params", {}).items()}


def holds(adata: AnnData, slot: str, name: str) -> bool:
    return name in (
        getattr(adata, slot).columns if slot in {"obs", "var"} else getattr(adata, slot)
    )


def drop(adata: AnnData, places: Iterable[Place]) -> None:
    for slot, name in places:
        if holds(adata, slot, name):
            del getattr(adata, slot)[name]


def claim(
    adata: AnnData,
    key: object,
    kind: str,
    places: Callable[[str], list[Place]],
    owned: Callable[[str], list[Place]],
) -> str:
    """Check that a step's `places` hold nothing but what it has `owned` before. Return the key."""
    key = read_key(key)
    entry = adata.uns.get(key)
    refuse_newer(entry, key)
    ours = owned(key)
    ours = [*ours, *[("uns", key)] * (is_entry(entry, kind) or _is_remnant(entry, bool(ours)))]
    taken = [
        place
        for place in [("uns", key), *places(key)]
        if holds(adata, *place) and place not in ours
    ]
    if taken:
        shown = ", ".join(f"`{slot}[{name!r}]`" for slot, name in taken)
        raise InputError(
            Fact(
                Argument("key_added", key),
                f" would overwrite {shown}, which this step did not write.",
            ),
            Cure("Choose another key, or delete that first."),
        )
    return key


def is_lazy(value: Any) -> bool:
    if isinstance(value, Mapping) and not hasattr(value, "to_memory"):
        return any(map(is_lazy, value.values()))
    return hasattr(value, "to_memory") or hasattr(value, "compute")


def in_memory_entry(value: Any) -> Any:
    """Return an entry with all that `read_lazy` left on disk read, in forms that can be written again."""
    if isinstance(value, Mapping) and not hasattr(value, "to_memory"):
        return {name: in_memory_entry(item) for name, item in value.items()}
    if hasattr(value, "to_memory"):
        table = value.to_memory()
        texts = [name for name, column in table.items() if pd.api.types.is_string_dtype(column)]
        return table.reset_index(drop=True).astype(dict.fromkeys(texts, object))
    if hasattr(value, "compute"):
        value = np.asarray(value)
        return value.astype(object) if value.dtype.kind in "TUS" else value
    return value
