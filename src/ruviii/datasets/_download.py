"""Fetch a pinned file once, verify it, and keep it."""

import csv
import hashlib
import os
import tempfile
from functools import cache
from importlib.resources import files
from pathlib import Path

from .._messages import logger

TIMEOUT_SECONDS = 60
RETRIES = 3


@cache
def sources() -> dict[str, dict[str, str]]:
    lines = files(__package__).joinpath("sources.tsv").read_text("utf-8").splitlines()
    return {row["file"]: row for row in csv.DictReader(lines, delimiter="\t")}


def cache_folder() -> Path:
    if chosen := os.environ.get("RUVIII_DATA"):
        return Path(chosen).expanduser()
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "ruviii"


def checksum(content: bytes, method: str) -> str:
    if method == "git-blob":
        return hashlib.sha1(
            b"blob %d\0" % len(content) + content, usedforsecurity=False
        ).hexdigest()
    return hashlib.sha256(content).hexdigest()


def _require_writable(folder: Path) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise OSError(
            f"Downloads cannot be kept in {folder} ({error}). Set RUVIII_DATA to another folder."
        ) from error


def _download(source: dict[str, str], path: Path) -> None:
    import pooch  # slow to import

    def verified(url: str, partial: str, _: object) -> None:
        # pooch cannot check a git blob's id. It moves the file into place only if this returns.
        pooch.HTTPDownloader(timeout=TIMEOUT_SECONDS)(url, partial, None)
        if checksum(Path(partial).read_bytes(), source["method"]) != source["checksum"]:
            raise ValueError("it fails its checksum, and was not kept")

    store = pooch.Pooch(
        path.parent, "", {path.name: None}, {path.name: source["url"]}, retry_if_failed=RETRIES
    )
    store.fetch(path.name, downloader=verified)


def fetch(name: str) -> Path:
    source, path = sources()[name], cache_folder() / name
    if path.exists():
        if checksum(path.read_bytes(), source["method"]) != source["checksum"]:
            raise OSError(
                f"{path} fails its checksum. Delete it, or replace it with {source['url']}."
            )
        return path
    _require_writable(path.parent)
    logger.info("Downloading %s", source["url"])
    try:
        _download(source, path)
    except (OSError, ValueError) as error:
        raise OSError(
            f"Could not download {name} ({error}). Get {source['url']} by other means, and put it at {path}. "
            "RUVIII_DATA sets the folder."
        ) from error
    return path
