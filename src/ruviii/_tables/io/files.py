"""A file's contents as lines of UTF-8, however it was packed."""

import gzip
import io
import zlib
from dataclasses import dataclass
from pathlib import Path

from ..._messages import Cure, InputError
from . import workbooks
from .encodings import as_utf8

MOST_BYTES = 2 * 10**9  # unpacked
HELD_BYTES = 2**27  # a gzip file that holds more is measured before it is kept in memory
PIECE_BYTES = 2**24
BEST_COMPRESSION = 1032  # the most that gzip can achieve
TEN_X_CURE = Cure(
    "Read it with scanpy's `read_10x_mtx` or `read_10x_h5`, normalise it, and save it as h5ad."
)


@dataclass(frozen=True)
class Source:
    path: Path
    lines: list[bytes]
    separator: str | None = None  # where the format fixes it
    decimal: str | None = None  # the same

    def error(self, cause: str, line: int | None = None, *cures: Cure) -> InputError:
        """Return an error that names the file, and the line, which is counted from 0 here."""
        where = self.path if line is None else f"{self.path}, line {line + 1}"
        return InputError(f"{where}: {cause}", *cures)


def _too_large(path: Path) -> InputError:
    return InputError(
        f"{path}: it holds more than the limit of {MOST_BYTES / 1e6:,.0f} MB.",
        Cure("Store data of that size as h5ad."),
    )


def _gunzip(packed: bytes, path: Path) -> bytes:
    with gzip.GzipFile(fileobj=io.BytesIO(packed)) as file:
        start = file.read(HELD_BYTES)
        size = len(start)
        # The last member states its own size, which may settle the matter at once.
        stated = int.from_bytes(packed[-4:], "little")
        if size == HELD_BYTES and MOST_BYTES < stated <= BEST_COMPRESSION * len(packed):
            raise _too_large(path)
        while size <= MOST_BYTES and (piece := file.read(PIECE_BYTES)):
            size += len(piece)
        if size > MOST_BYTES:
            raise _too_large(path)
        if size == len(start):
            return start
        file.seek(0)
        return file.read(size)


def unpacked(path: Path) -> bytes:
    try:
        if path.stat().st_size > MOST_BYTES:
            raise _too_large(path)
        content = path.read_bytes()
    except OSError as error:
        raise InputError(
            f"{path}: it cannot be read ({error.strerror}).", Cure("Check the path.")
        ) from None
    if not content.startswith(b"\x1f\x8b"):
        return content
    try:
        return _gunzip(content, path)
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(
            f"{path}: the gzip file is cut short or damaged ({error}).", Cure("Copy it again.")
        ) from None


def _refuse_other_formats(content: bytes, path: Path) -> None:
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(
            f"{path}: it is an old or password-protected Excel file.",
            Cure("Save it as xlsx or CSV."),
        )
    if content.startswith(b"%%MatrixMarket"):
        raise InputError(
            f"{path}: it is a sparse Matrix Market file, as 10x Genomics writes, and no table.",
            TEN_X_CURE,
        )
    if content.startswith(b"\x89HDF"):
        raise InputError(
            f"{path}: it is an HDF5 file, and no table.",
            Cure("Open an h5ad file with `anndata.read_h5ad`, an h5mu file with `mudata.read`,"),
            Cure("and one from 10x Genomics with `scanpy.read_10x_h5`."),
        )
    if content.startswith(b"PAR1"):
        raise InputError(f"{path}: it is a Parquet file.", Cure("Export it as TSV."))


def open_source(path: Path, encoding: str | None = None, sheet: str | None = None) -> Source:
    content = unpacked(path)
    _refuse_other_formats(content, path)
    if content.startswith(b"PK\x03\x04"):
        page = workbooks.read_page(content, path, sheet)
        return Source(path, page.lines(), "\t", "." if page.has_fractions else None)
    content = as_utf8(content, path, encoding)
    if b"\r" in content:
        return Source(path, content.splitlines())
    lines = content.split(b"\n")  # quicker
    return Source(path, lines if lines[-1] else lines[:-1])
