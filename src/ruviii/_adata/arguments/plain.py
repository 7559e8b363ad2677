"""Checks of plain arguments."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from difflib import get_close_matches
from functools import wraps
from numbers import Integral, Real
from typing import Any, ParamSpec, TypeAlias, TypeVar

import numpy as np

from ..._core.ruv3.estimator import K
from ..._messages import Argument, Cure, Fact, InputError, examples

P = ParamSpec("P")
R = TypeVar("R")
Columns: TypeAlias = str | Sequence[str] | None
Seed: TypeAlias = int | np.random.Generator | None

# Enough to show, in a message, what kind of value a column or a list holds.
VALUES_SHOWN = 3
# About a line of names, for a user who has to choose among them.
MOST_CHOICES_SHOWN = 12
# Files store integers in 64 bits. A seed can be larger.
LARGEST_STORABLE = np.iinfo(np.int64).max


def as_list(value: Any) -> list[Any]:
    """Turn None, one name or several names into a list."""
    if value is None:
        return []
    if isinstance(value, np.ndarray) and value.ndim < 2:
        return np.atleast_1d(value).tolist()
    if isinstance(value, Iterable) and not isinstance(value, str):
        return list(value)
    return [value]


def suggest(name: object, known: Iterable[object]) -> str:
    """Name the nearest known name, or list some."""
    by_spelling = {str(item).casefold(): item for item in known}
    if not by_spelling:
        return "There are none."
    close = get_close_matches(str(name).casefold(), by_spelling, n=1)
    if close:
        return f"Did you mean {by_spelling[close[0]]!r}?"
    return f"Choose from {examples(by_spelling.values(), MOST_CHOICES_SHOWN)}."


def whole_number(value: object, argument: str, least: int = 1, others: str = "") -> int:
    """Check a count. For the message, `others` says what else the argument may be."""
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
    """Keep the parameters that h5ad and zarr return unchanged: text, numbers and lists of names."""
    kept: dict[str, Any] = {}
    for name, value in params.items():
        if isinstance(value, list) and value:
            kept[name] = np.array([str(item) for item in value], dtype=object)
        elif isinstance(value, str):
            kept[name] = str(value)
        elif isinstance(value, Integral) and int(value) <= LARGEST_STORABLE:
            kept[name] = int(value)
        elif isinstance(value, float):
            kept[name] = value
    return kept


def rereadable(function: Callable[P, R]) -> Callable[P, R]:
    """Turn iterators among the arguments into lists, since several steps may read them."""

    def listed(value: Any) -> Any:
        return list(value) if isinstance(value, Iterator) else value

    @wraps(function)
    def wrapper(*arguments: Any, **options: Any) -> R:
        listed_arguments = [listed(value) for value in arguments]
        listed_options = {name: listed(value) for name, value in options.items()}
        return function(*listed_arguments, **listed_options)

    return wrapper
