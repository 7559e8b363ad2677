"""Text in any usual encoding, as UTF-8."""

import codecs
import re
from pathlib import Path

from ..._messages import Argument, Cure, Fact, InputError, examples, warn
from ..table import note

BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",  # first, since it starts as UTF-16's does
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
STRAY_BYTE = re.compile("[\udc80-\udcff]")  # as "surrogateescape" leaves one
CONTROL_BYTE = re.compile(rb"[\x00-\x08]")
START_BYTES = 4096  # enough to tell text from other things


def _marked_encoding(content: bytes) -> str | None:
    for mark, name in BYTE_ORDER_MARKS.items():
        if content.startswith(mark):
            return name
    return None


def _unmarked_utf16(content: bytes) -> str | None:
    """In UTF-16, every second byte of plain text is zero."""
    start = content[:200]
    if start.count(0) <= len(start) / 4:
        return None
    return "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"


def _western_letter(stray: re.Match[str]) -> str:
    return stray[0].encode(errors="surrogateescape").decode("cp1252", "replace")


def _from_code_page(content: bytes, path: Path) -> str:
    text = content.decode(errors="surrogateescape")
    n_foreign = len(re.findall("[^\x00-\x7f]", text))
    if n_foreign > 2 * len(STRAY_BYTE.findall(text)):  # UTF-8, but for a few bytes
        text = STRAY_BYTE.sub(_western_letter, text)
    else:
        text = content.decode("cp1252", errors="replace")
    words = dict.fromkeys(re.findall(r"\w{0,20}[^\x00-\x7f]+\w{0,20}", text[: 10**5]))
    # Western text has its accents among plain letters. Other alphabets come out as accents alone.
    only_accents = any(re.search(r"^[À-ÿ]+$|[^\x00-\x7f]{3}", word) for word in words)
    tell = warn if only_accents or "\ufffd" in text else note
    tell(
        f"{path} is not UTF-8, and was read as Western European (cp1252): {examples(words, 3)}.",
        Cure("If that is wrong, give ", Argument("encoding"), "."),
    )
    return text


def _decode(content: bytes, path: Path, encoding: str) -> bytes:
    try:
        return content.decode(encoding).encode()
    except LookupError:
        raise InputError(
            Fact(Argument("encoding"), f" is {encoding!r}."), Cure("Give a name such as 'cp1252'.")
        ) from None
    except UnicodeError as error:
        raise InputError(
            f"{path}: it is cut short, or is not {encoding} text ({error}).",
            Cure("Save it again as UTF-8."),
        ) from None


def _refuse_binary(content: bytes, path: Path) -> None:
    found = CONTROL_BYTE.search(content[:START_BYTES])
    place = found.start() if found else content.find(b"\0")
    if place >= 0:
        line = content.count(b"\n", 0, place) + 1
        raise InputError(
            f"{path}, line {line}: it is not text, or is damaged.",
            Cure("Save it as CSV, TSV or xlsx."),
        )


def as_utf8(content: bytes, path: Path, encoding: str | None) -> bytes:
    encoding = _marked_encoding(content) or encoding or _unmarked_utf16(content)
    if encoding:
        content = _decode(content, path, encoding)
    _refuse_binary(content, path)
    if content.isascii():
        return content
    try:
        content.decode()
    except UnicodeError:
        return _from_code_page(content, path).encode()
    return content
