"""Entries of `uns`, their versions, and the one rule for who owns a key.

A step owns what its entry in `uns` says that it wrote. Joining and aggregating drop `uns`, or parts
of it, so a step also owns whatever bears its mark: a place whose name and contents only that step
would give.
"""

from collections.abc import Callable, Iterable, Mapping
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from anndata import AnnData

from ..._messages import Argument, Cure, Fact, InputError
from ..arguments.plain import read_key, suggest

# An entry carries the oldest version that reads it rightly, which for most is the first.
PLAIN_VERSION = 1
# This one added pooled fits and fits with k = 0.
POOLED_VERSION = 2
# This one added blank runs, which an older release would test as specimens.
BLANKS_VERSION = 3
# This one added references, which hold a fit without its observations.
REFERENCE_VERSION = 4
NEWEST_VERSION = REFERENCE_VERSION
# A slot of an AnnData and a name in it, such as ("obsm", "ruviii_W").
Place: TypeAlias = tuple[str, str]
# The fields that tell the kinds of entry apart. A join can leave any part of an entry.
IDENTIFYING_FIELDS = {
    "fit": {"k_profile", "k", "n_controls", "complete"},
    "prps": {"summary"},
    "controls": {"n_chosen"},
    "drift": {"n_smoothed"},
}
OTHER_FIELDS = {
    "format_version",
    "params",
    "id",
    "control_triangle",
    "fingerprint",
    "genes",
    "scale",
    "input",
    "pca",
    "states",
    "marks_matched",
    "mapped",
    "choice",
    "plan",
    "cohort",
    "warnings",
    "adjusted_counts",
}


def is_entry(entry: object, kind: str) -> bool:
    if not isinstance(entry, Mapping) or "format_version" not in entry:
        return False
    return any(field in entry for field in IDENTIFYING_FIELDS[kind])


def _is_remnant(entry: object, has_marks: bool = False) -> bool:
    """Tell whether a join has left a part of our entry that no longer says what it is."""
    if not isinstance(entry, Mapping):
        return False
    if "format_version" in entry:
        return entry.keys() <= OTHER_FIELDS
    # Without a version it could be the user's, unless the step's marks are there too.
    all_fields = OTHER_FIELDS.union(*IDENTIFYING_FIELDS.values())
    return has_marks and entry.keys() <= all_fields


def refuse_newer(entry: object, key: str) -> None:
    if not isinstance(entry, Mapping):
        return
    version = int(entry.get("format_version", 0))
    if version > NEWEST_VERSION:
        raise InputError(
            f"`uns[{key!r}]` has format version {version}, "
            f"which is newer than this release reads ({NEWEST_VERSION}).",
            Cure("Upgrade ruviii."),
        )


def _cures_for_absent(adata: AnnData, key: str, kind: str, maker: str) -> list[Cure]:
    cures = [Cure(f"Run {maker} first.")]
    other_keys = [name for name, entry in adata.uns.items() if is_entry(entry, kind)]
    names = [*adata.obs.columns, *adata.var.columns, *adata.obsm]
    if other_keys:
        cures.append(Cure(suggest(key, other_keys)))
    elif any(str(name).startswith(f"{key}_") for name in names):
        cures.append(Cure("Joining or aggregating objects drops it."))
    return cures


def read_entry(
    adata: AnnData, key: str, kind: str, needed: Iterable[str], argument: str, maker: str
) -> Mapping[str, Any]:
    """Return our entry of `uns`, if it is whole and this release can read it.

    For messages, `argument` is what gave the key, and `maker` is the step that writes the entry.
    """
    entry = adata.uns.get(key) if isinstance(key, str) else None
    refuse_newer(entry, key)
    if not (is_entry(entry, kind) or _is_remnant(entry)):
        raise InputError(
            Fact(Argument(argument), f": `uns` has no result {key!r}."),
            *_cures_for_absent(adata, key, kind, maker),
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
    contents = getattr(adata, slot)
    if slot in {"obs", "var"}:
        return name in contents.columns
    return name in contents


def drop(adata: AnnData, places: Iterable[Place]) -> None:
    for slot, name in places:
        if holds(adata, slot, name):
            del getattr(adata, slot)[name]


def quote_places(places: Iterable[Place]) -> str:
    return ", ".join(f"`{slot}[{name!r}]`" for slot, name in places)


def overwrites_input_error(key: object, layer: str | None, cure: str) -> InputError:
    return InputError(
        Fact(Argument("key_added", key), f" would overwrite the input layer {layer!r}."), Cure(cure)
    )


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
    owned_places = set(owned(key))
    if is_entry(entry, kind) or _is_remnant(entry, has_marks=bool(owned_places)):
        owned_places.add(("uns", key))
    needed = [("uns", key), *places(key)]
    taken = [place for place in needed if holds(adata, *place) and place not in owned_places]
    if taken:
        raise InputError(
            Fact(
                Argument("key_added", key),
                f" would overwrite {quote_places(taken)}, which this step did not write.",
            ),
            Cure("Choose another key, or delete that first."),
        )
    return key


def _is_lazy_table(value: Any) -> bool:
    return hasattr(value, "to_memory")


def _is_lazy_array(value: Any) -> bool:
    return hasattr(value, "compute")


def is_lazy(value: Any) -> bool:
    """Tell whether `read_lazy` left any part of an entry on disk."""
    if _is_lazy_table(value):
        return True
    if isinstance(value, Mapping):
        return any(is_lazy(item) for item in value.values())
    return _is_lazy_array(value)


def in_memory_entry(value: Any) -> Any:
    """Read what `read_lazy` left on disk, into forms that anndata can write again."""
    if _is_lazy_table(value):
        table = value.to_memory()
        texts = [name for name, column in table.items() if pd.api.types.is_string_dtype(column)]
        return table.reset_index(drop=True).astype(dict.fromkeys(texts, object))
    if isinstance(value, Mapping):
        return {name: in_memory_entry(item) for name, item in value.items()}
    if _is_lazy_array(value):
        array = np.asarray(value)
        is_text = array.dtype.kind in "TUS"
        return array.astype(object) if is_text else array
    return value
