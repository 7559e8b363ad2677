"""Checks of plain arguments."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from difflib import get_close_matches
from functools import wraps
from numbers import Integral, Real
from typing import Any, ParamSpec, TypeAlias, TypeVar

import numpy as np

from ..._core.fit.estimator import K
from ..._messages import Argument, Cure, Fact, InputError, examples

P = ParamSpec("P")
R = TypeVar("R")
Columns: TypeAlias = str | Sequence[str] | None
Seed: TypeAlias = int | np.random.Generator | None


def as_list(value: Any) -> list[Any]:
    """Turn None, one name or several names into a list."""
    if value is None:
        return []
    if isinstance(value, np.ndarray) and value.ndim < 2:
        return np.atleast_1d(value).tolist()
    return list(value) if isinstance(value, Iterable) and not isinstance(value, str) else [value]


def suggest(name: object, known: Iterable[object]) -> str:
    """Name the nearest known name, or list some."""
    texts = {str(item).casefold(): item for item in known}
    if close := get_close_matches(str(name).casefold(), texts, n=1):
        return f"Did you mean {texts[close[0]]!r}?"
    return f"Choose from {examples(texts.values(), 12)}." if texts else "There are none."


def whole_number(value: object, argument: str, least: int = 1, others: str = "") -> int:
    if isinstance(value, Real) and not isinstance(value, bool):
        number = float(value)
        if number.is_integer() and number >= least:
            return int(number)
    raise InputError(
        Fact(Argument(argument), f" is {value!r}."),
        Cure(f"Give a whole number of {least} or more{others}."),
    )


def read_k(k: Any, least: int = 1) -> K:
    if isinstance(k, str) and k in {"auto", "max", "k_hat"}:
        return str(k)  # type: ignore[return-value]
    return whole_number(k, "k", least, others=', "auto", "max" or "k_hat"')


def read_key(key: object) -> str:
    if not isinstance(key, str) or key in {"", ".", ".."} or "/" in key or "\\" in key:
        raise InputError(
            Fact(Argument("key_added"), f" is {key!r}."),
            Cure("Give a name without slashes, which files cannot store."),
        )
    return key


def read_rng(rng: Seed) -> np.random.Generator:
    try:
        return np.random.default_rng(rng)
    except (TypeError, ValueError):
        raise InputError(
            Fact(Argument("rng"), f" is {rng!r}."),
            Cure("Give a seed of 0 or more, or a numpy Generator."),
        ) from None


def storable(**params: Any) -> dict[str, Any]:
    """Keep the parameters that h5ad and zarr return as they were: text, numbers and arrays of text."""
    kept: dict[str, Any] = {}
    for name, value in params.items():
        if isinstance(value, list) and value:
            kept[name] = np.array([str(item) for item in value], dtype=object)
        elif isinstance(value, str):
            kept[name] = str(value)
        elif isinstance(value, Integral) and int(value) < 2**63:
            kept[name] = int(value)
        elif isinstance(value, float):
            kept[name] = value
    return kept


def rereadable(function: Callable[P, R]) -> Callable[P, R]:
    """Turn iterators among the arguments into lists, since several steps may read the same names."""

    def listed(value: Any) -> Any:
        return list(value) if isinstance(value, Iterator) else value

    @wraps(function)
    def wrapper(*arguments: Any, **options: Any) -> R:
        return function(
            *map(listed, arguments), **{name: listed(value) for name, value in options.items()}
        )

    return wrapper
