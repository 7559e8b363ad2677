"""Single cells: labels, numbers in any usual spelling, and missing values."""

import re
import unicodedata
from collections.abc import Iterable

import numpy as np
import pandas as pd
from natsort import natsorted

NO_LABEL = {"", "na", "n/a", "#n/a", "nan", "<na>", "null"}
NO_VALUE = NO_LABEL | {
    "none",
    "nd",
    "n.d.",
    "n.a.",
    "-",
    "--",
    ".",
    "?",
    "missing",
    "filtered",
    "#nv",
}
NO_VALUE |= {"#div/0!", "#value!", "#num!", "#ref!", "#name?", "#null!"}
MISSING = sorted(
    {spelling for text in NO_VALUE for spelling in (text, text.upper(), text.title())} | {"NaN"}
)
# A spreadsheet runs a cell that starts so as a formula, unless an apostrophe comes first.
FORMULA = re.compile(r"'*[=+\-@\t\r]")
SPELLINGS = {
    mark: re.compile(
        rf"[+-]?((\d+|[1-9]\d{{0,2}}([{group} ']\d{{3}})+)"
        rf"({re.escape(mark)}\d*)?|{re.escape(mark)}\d+)([eE][+-]?\d+)?",
        re.ASCII,
    )
    for mark, group in {".": ",", ",": "."}.items()
}
MONTHS = "jan|feb|mar|mär|mrz|apr|may|mai|jun|jul|aug|sep|sept|oct|okt|nov|dec|dez"
DATE = re.compile(
    rf"\d\d?[-. /]+({MONTHS})(-\d+)?|({MONTHS})[-. /]+\d\d|"
    rf"\d{{4}}-\d\d-\d\d.*|\d\d?[/.]\d\d?[/.]\d\d(\d\d)?",
    re.IGNORECASE,
)


def escaped(label: object) -> str:
    return f"'{label}" if FORMULA.match(str(label)) else str(label)


def tidy(text: str) -> str:
    text = unicodedata.normalize("NFC", text).strip()
    return text[1:] if text.startswith("'") and FORMULA.match(text) else text


def plain(text: str) -> str:
    return unicodedata.normalize("NFKC", text).strip().replace("−", "-")


def is_missing(text: str) -> bool:
    return text.strip().casefold() in NO_VALUE


def is_number(text: str) -> bool:
    text = plain(text)
    return any(spelling.fullmatch(text) for spelling in SPELLINGS.values())


def evidence(texts: Iterable[str]) -> dict[str | None, str]:
    """Return a number that needs each decimal mark, and under None one that reads two ways."""
    found: dict[str | None, str] = {}
    for text in texts:
        if "," in text or "." in text:
            marks = [
                mark for mark, spelling in SPELLINGS.items() if spelling.fullmatch(plain(text))
            ]
            if marks:
                found.setdefault(marks[0] if len(marks) == 1 else None, text)
    return found


def to_number(text: str, decimal: str) -> float:
    """Return NaN for a missing value, and infinity for anything that is no finite number."""
    text = plain(text)
    if not SPELLINGS[decimal].fullmatch(text):
        return np.nan if is_missing(text) else np.inf
    return float(re.sub(rf"[^\deE+\-{decimal}]", "", text).replace(",", "."))


def decimal_mark(found: dict[str | None, str], separator: str) -> str | None:
    """Return the mark that the `evidence` shows, or None if the numbers read two ways."""
    if marks := found.keys() - {None}:
        return marks.pop() if len(marks) == 1 else None
    example, local = found.get(None, ""), "," if separator == ";" else "."
    return local if not example or local in example else None


def _numbers(texts: list[str], separator: str) -> np.ndarray | None:
    known = [text for text in texts if not is_missing(text)]
    # "007" and "1E5" are names, and so is anything too long for a float to hold.
    if not known or not all(
        is_number(text) and not re.fullmatch(r"0\d+|\d+E\d+|\d{16,}", text) for text in known
    ):
        return None
    if (mark := decimal_mark(evidence(known), separator)) is None:
        return None
    values = np.array([to_number(text, mark) for text in texts])
    # Nor are 1.1 and 1.10 one label.
    merged = mark == "." and any(
        f"{text}0" in known for text in known[:1000] if re.fullmatch(r"\d+\.[1-9]", text)
    )
    return None if merged or np.isinf(values).any() else values


def annotation(
    column: pd.Series, separator: str, is_name: bool = False
) -> np.ndarray | pd.Categorical:
    """Return text as numbers or flags where that loses nothing, and otherwise as categories."""
    codes, distinct = pd.factorize(column.fillna("").astype(str))
    texts = [tidy(text) for text in distinct]
    gaps = np.array([not text if is_name else text.casefold() in NO_LABEL for text in texts])
    known = [text for text, gap in zip(texts, gaps, strict=True) if not gap]
    if known and not is_name:
        if not gaps.any() and {text.casefold() for text in known} <= {"true", "false"}:
            return np.array([text.casefold() == "true" for text in texts])[codes]
        if (values := _numbers(texts, separator)) is not None:
            whole = (values == values.round()).all() and np.abs(values).max() < 2**53
            return (values.astype(np.int64) if whole else values)[codes]
    labels = np.array(
        [None if gap else text for text, gap in zip(texts, gaps, strict=True)], object
    )
    return pd.Categorical(labels[codes], pd.Index(natsorted(set(known)), dtype=object))
