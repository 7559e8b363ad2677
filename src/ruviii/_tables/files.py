"""A file's contents as lines of UTF-8, however it was packed and encoded."""

import codecs
import csv
import datetime
import gzip
import io
import re
import zipfile
import zlib
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from .._messages import Argument, Cure, Fact, InputError, examples, logger, warn

MOST_BYTES, MOST_WORKBOOK_BYTES = 2 * 10**9, 3 * 10**8  # unpacked
MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


@dataclass(frozen=True)
class Source:
    path: Path
    lines: list[bytes]
    separator: str | None = None  # if it is known

    def error(self, cause: str, index: int | None = None, *cures: Cure) -> InputError:
        return InputError(
            f"{self.path}{'' if index is None else f', line {index + 1}'}: {cause}", *cures
        )


def _too_large(path: Path, most: int) -> InputError:
    return InputError(
        f"{path}: it holds more than the limit of {most / 1e6:,.0f} MB.",
        Cure("Store data of that size as h5ad."),
    )


def _unpacked(path: Path) -> bytes:
    try:
        if path.stat().st_size > MOST_BYTES:
            raise _too_large(path, MOST_BYTES)
        data = path.read_bytes()
    except OSError as error:
        raise InputError(f"{path}: it cannot be read ({error.strerror}).") from None
    if not data.startswith(b"\x1f\x8b"):
        return data
    parts, size = [], 0
    try:
        with gzip.GzipFile(fileobj=io.BytesIO(data)) as file:
            while part := file.read(2**24):
                parts.append(part)
                # The trailer gives the size at once, but only modulo 4 GB, and a cut file has none.
                size, stated = size + len(part), int.from_bytes(data[-4:], "little")
                if size > MOST_BYTES or (size >= 2**24 and 1032 * len(data) >= stated > MOST_BYTES):
                    raise _too_large(path, MOST_BYTES)
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(
            f"{path}: the gzip file is cut short or damaged ({error}).", Cure("Copy it again.")
        ) from None
    return b"".join(parts)


def _legacy(data: bytes, path: Path) -> str:
    text = data.decode(errors="surrogateescape")
    n_stray = len(re.findall("[\udc80-\udcff]", text))
    if len(re.findall("[^\x00-\x7f]", text)) > 2 * n_stray:  # UTF-8, but for a few bytes
        text = re.sub(
            "[\udc80-\udcff]",
            lambda found: bytes([ord(found[0]) % 256]).decode("cp1252", "replace"),
            text,
        )
    else:
        text = data.decode("cp1252", errors="replace")
    words = list(dict.fromkeys(re.findall(r"\w{0,20}[^\x00-\x7f]+\w{0,20}", text[: 10**5])))
    message = (
        f"{path} is not UTF-8, and was read as Western European (cp1252): {examples(words, 3)}. "
        "If that is wrong, give `encoding`."
    )
    # Western text has its accents among plain letters. Other alphabets come out as accents alone.
    foreign = "\ufffd" in text or any(
        re.search(r"^[À-ÿ]+$|[^\x00-\x7f]{3}", word) for word in words
    )
    warn(message) if foreign else logger.warning(message)
    return text


def _as_utf8(data: bytes, path: Path, encoding: str | None) -> bytes:
    marked = next((name for mark, name in MARKS.items() if data.startswith(mark)), None)
    if not marked and not encoding and data[:200].count(0) > len(data[:200]) / 4:
        marked = "utf-16-le" if data[1:200:2].count(0) > data[:200:2].count(0) else "utf-16-be"
    if marked or encoding or not data.isascii():
        try:
            data = data.decode(marked or encoding or "utf-8").encode()
        except LookupError:
            raise InputError(
                Fact(Argument("encoding"), f" is {encoding!r}."),
                Cure("Give a name such as 'cp1252'."),
            ) from None
        except UnicodeError as error:
            if marked or encoding:
                raise InputError(
                    f"{path}: it is cut short, or is not {marked or encoding} text ({error})."
                ) from None
            if not re.search(rb"[\x00-\x08]", data[:4096]):
                data = _legacy(data, path).encode()
    if found := re.search(rb"[\x00-\x08]", data[:4096]) or (
        b"\0" in data and re.search(rb"\x00", data)
    ):
        line = data.count(b"\n", 0, found.start()) + 1
        raise InputError(
            f"{path}, line {line}: it is not text, or is damaged.",
            Cure("Save it as CSV, TSV or xlsx."),
        )
    return data.decode(errors="replace").encode() if not data.isascii() else data


def _cell(value: Any) -> str:
    if isinstance(value, datetime.datetime):
        return value.date().isoformat() if value.time() == datetime.time() else value.isoformat(" ")
    return "" if value is None else re.sub(r"[\r\n]+", " ", str(value))


def _workbook(data: bytes, path: Path, sheet: str | None) -> list[bytes]:
    import openpyxl  # slow to import

    try:
        if (
            sum(item.file_size for item in zipfile.ZipFile(io.BytesIO(data)).infolist())
            > MOST_WORKBOOK_BYTES
        ):
            raise _too_large(path, MOST_WORKBOOK_BYTES)
        book, sheets = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True), {}
        for page in book.worksheets:
            page.reset_dimensions()  # some programs state them wrongly
            sheets[page.title] = list(page.values) if sheet in {None, page.title} else []
    except InputError:
        raise
    except Exception as error:  # a damaged workbook can fail anywhere in zip, XML or openpyxl
        raise InputError(
            f"{path}: it is cut short, or is not an xlsx workbook ({error})."
        ) from None
    filled = {
        name: sum(value is not None for row in rows for value in row)
        for name, rows in sheets.items()
    }
    if sheet is None:
        sheet, *rivals = [
            name for name, size in filled.items() if size >= max(filled.values()) / 2
        ] or [""]
        if rivals:
            warn(
                f"{path} has several tables. {sheet!r} was read, not {examples(rivals)}.",
                Cure("Choose one with ", Argument("sheet"), "."),
            )
    if sheet not in sheets:
        raise InputError(
            f"{path}: there is no sheet {sheet!r}.", Cure(f"Choose from {examples(sheets, 12)}.")
        )
    text, width = io.StringIO(), max(map(len, sheets[sheet]), default=0)
    rows = ([*map(_cell, row), *[""] * (width - len(row))] for row in sheets[sheet])
    csv.writer(text, delimiter="\t", lineterminator="\n").writerows(rows)
    return text.getvalue().encode().split(b"\n")


def open_source(path: Path, encoding: str | None = None, sheet: str | None = None) -> Source:
    data = _unpacked(path)
    if data.startswith(b"PK\x03\x04"):
        return Source(path, _workbook(data, path, sheet), "\t")
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(
            f"{path}: it is an old or password-protected Excel file.",
            Cure("Save it as xlsx or CSV."),
        )
    data = _as_utf8(data, path, encoding)
    return Source(
        path, data.splitlines() if b"\r" in data else data.removesuffix(b"\n").split(b"\n")
    )
