"""Single cells: labels, numbers in any usual spelling, and missing values."""

import re
import unicodedata

import numpy as np

NO_LABEL = {"", "na", "n/a", "#n/a", "nan", "<na>", "null"}
NO_VALUE = {
    *NO_LABEL,
    *["none", "nd", "n.d.", "n.a.", "-", "--", ".", "?", "missing", "filtered"],
    *["#nv", "#div/0!", "#value!", "#num!", "#ref!", "#name?", "#null!"],
}
# The same for pandas, which minds the case.
MISSING = sorted({"NaN", *NO_VALUE, *map(str.upper, NO_VALUE), *map(str.title, NO_VALUE)})
# A spreadsheet runs a cell that starts so as a formula, unless an apostrophe comes first.
FORMULA = re.compile(r"'*[=+\-@\t\r]")
MONTH = "(jan|feb|mar|mär|mrz|apr|may|mai|jun|jul|aug|sep|sept|oct|okt|nov|dec|dez)"
DATE = re.compile(
    rf"""\d\d?[-./ ]+{MONTH}(-\d+)?
        | {MONTH}[-./ ]+\d\d
        | \d{{4}}-\d\d-\d\d.{{0,9}}
        | \d\d?[/.]\d\d?[/.]\d\d(\d\d)?""",
    re.IGNORECASE | re.VERBOSE,
)


def _spelling(decimal: str, thousands: str) -> re.Pattern[str]:
    whole = rf"(\d+|[1-9]\d{{0,2}}([{thousands} ']\d{{3}})+)"
    return re.compile(rf"[+-]?({whole}([{decimal}]\d*)?|[{decimal}]\d+)([eE][+-]?\d+)?", re.ASCII)


SPELLINGS = {".": _spelling(".", ","), ",": _spelling(",", ".")}  # by decimal mark


def escaped(label: object) -> str:
    return f"'{label}" if FORMULA.match(str(label)) else str(label)


def as_label(text: str) -> str:
    """Take off stray spaces, and the apostrophe that `escaped` puts on."""
    text = unicodedata.normalize("NFC", text).strip()
    return text[1:] if text.startswith("'") and FORMULA.match(text) else text


def in_ascii(text: str) -> str:
    """Turn typeset digits, spaces and signs into plain ones."""
    if text.isascii():
        return text.strip()
    return unicodedata.normalize("NFKC", text).strip().replace("−", "-").replace("’", "'")


def is_missing(text: str) -> bool:
    return text.strip().casefold() in NO_VALUE


def is_number(text: str) -> bool:
    if text.isascii() and text.isdigit():  # most are, and this is far quicker
        return True
    text = in_ascii(text)
    return bool(SPELLINGS["."].fullmatch(text) or SPELLINGS[","].fullmatch(text))


def mostly_numbers(cells: list[str]) -> bool:
    """Return whether at least half of the cells that hold anything are numbers."""
    known = [cell for cell in cells if not is_missing(cell)]
    return sum(map(is_number, known)) >= len(known) / 2


def to_number(text: str, decimal: str) -> float:
    """Return NaN for a missing value, and infinity for anything that is no finite number."""
    text = in_ascii(text)
    if not SPELLINGS[decimal].fullmatch(text):
        return np.nan if is_missing(text) else np.inf
    thousands = "," if decimal == "." else "."
    for mark in (thousands, " ", "'"):
        text = text.replace(mark, "")
    return float(text.replace(",", "."))
