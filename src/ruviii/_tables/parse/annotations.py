"""Columns of text, as the numbers, flags or categories of `obs` and `var`."""

import re
from collections.abc import Container, Sequence

import numpy as np
import pandas as pd
from natsort import natsorted

from ..table import labels
from .cells import NO_LABEL, as_label, is_missing, is_number, to_number
from .decimals import Evidence, usual_mark

# "007" and "1E5" are names, and so is anything too long for a float to hold.
NAME_IN_DIGITS = re.compile(r"0\d+|\d+E\d+|\d{16,}")
LARGEST_EXACT = 2**53


def _as_numbers(texts: list[str], separator: str) -> np.ndarray | None:
    known = {text for text in texts if not is_missing(text)}
    if not known or not all(is_number(text) for text in known):
        return None
    if any(NAME_IN_DIGITS.fullmatch(text) for text in known):
        return None
    if any(re.fullmatch(r"\d+\.[1-9]", text) and f"{text}0" in known for text in known):
        return None  # 1.1 and 1.10 are two labels
    evidence = Evidence()
    evidence.add(known)
    mark = evidence.shown_mark()
    if mark is None:
        mark = usual_mark(separator)
        if evidence.rules_out(mark):
            return None
    numbers = np.array([to_number(text, mark) for text in texts])
    return None if np.isinf(numbers).any() else whole_if_possible(numbers)


def whole_if_possible(numbers: np.ndarray) -> np.ndarray:
    is_whole = (numbers == numbers.round()).all() and np.abs(numbers).max() < LARGEST_EXACT
    return numbers.astype(np.int64) if is_whole else numbers


def annotation(
    cells: Sequence[str] | np.ndarray, separator: str, is_name: bool = False
) -> np.ndarray | pd.Categorical:
    """Return cells as numbers or flags where that loses nothing, and otherwise as categories.

    Names stay text whatever they look like, and only an empty one is missing.
    """
    codes, distinct = pd.factorize(np.asarray(cells, object))
    texts = [as_label(text) for text in distinct]
    if not is_name:
        if {text.casefold() for text in texts} <= {"true", "false"}:
            return np.array([text.casefold() == "true" for text in texts])[codes]
        numbers = _as_numbers(texts, separator)
        if numbers is not None:
            return numbers[codes]
    gaps = {""} if is_name else NO_LABEL
    known = np.array([None if text.casefold() in gaps else text for text in texts], object)
    return pd.Categorical(known[codes], labels(natsorted(set(known) - {None})))


def unused_name(name: str, taken: Container[str]) -> str:
    """Return a name for a column that HDF5 can store, numbered if it is taken."""
    name = (name or "unnamed").replace("/", "_")
    numbered = name
    number = 0
    while numbered in taken:
        number += 1
        numbered = f"{name}.{number}"
    return numbered
