"""Fetch a pinned file once, verify it, and keep it."""

import csv
import hashlib
import os
import tempfile
import time
import uuid
from functools import cache
from http import HTTPStatus
from importlib.resources import files
from pathlib import Path

from .._messages import logger

# How long a server may stay silent. It is no limit on the whole download.
TIMEOUT_SECONDS = 60
# The wait before each new try. They are short, since a user with no network sits through them all.
RETRY_WAITS_SECONDS = (1, 2, 3)
# Answers that may change in a moment. Any other refusal, such as "not found", will stand.
BUSY_STATUSES = {
    HTTPStatus.REQUEST_TIMEOUT,
    HTTPStatus.TOO_MANY_REQUESTS,
    HTTPStatus.INTERNAL_SERVER_ERROR,
    HTTPStatus.BAD_GATEWAY,
    HTTPStatus.SERVICE_UNAVAILABLE,
    HTTPStatus.GATEWAY_TIMEOUT,
}


@cache
def sources() -> dict[str, dict[str, str]]:
    """Return the address and the checksum of each file, by its name."""
    lines = files(__package__).joinpath("sources.tsv").read_text("utf-8").splitlines()
    return {row["file"]: row for row in csv.DictReader(lines, delimiter="\t")}


def cache_folder() -> Path:
    chosen = os.environ.get("RUVIII_DATA")
    if chosen:
        return Path(chosen).expanduser()
    all_caches = os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache"
    return Path(all_caches) / "ruviii"


def checksum(content: bytes, method: str) -> str:
    if method == "git-blob":
        header = b"blob %d\0" % len(content)
        return hashlib.sha1(header + content, usedforsecurity=False).hexdigest()
    return hashlib.sha256(content).hexdigest()


def _is_intact(content: bytes, source: dict[str, str]) -> bool:
    return checksum(content, source["method"]) == source["checksum"]


def _require_writable(folder: Path) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise OSError(
            f"Downloads cannot be kept in {folder} ({error}). Set RUVIII_DATA to another folder."
        ) from error


def _request(url: str) -> bytes:
    import requests  # slow to import

    response = requests.get(url, timeout=TIMEOUT_SECONDS)
    response.raise_for_status()
    return response.content


def _is_temporary(error: OSError) -> bool:
    """Tell a busy server or a broken connection from a failure that would only be repeated."""
    from requests import exceptions

    if isinstance(error, exceptions.HTTPError):
        return error.response is not None and error.response.status_code in BUSY_STATUSES
    if isinstance(error, exceptions.SSLError):
        return False
    broken = (exceptions.ConnectionError, exceptions.Timeout, exceptions.ChunkedEncodingError)
    return isinstance(error, broken)


def _request_with_retries(url: str) -> bytes:
    for seconds in RETRY_WAITS_SECONDS:
        try:
            return _request(url)
        except OSError as error:
            if not _is_temporary(error):
                raise
            logger.info("Trying again in %d s, after: %s", seconds, error)
        time.sleep(seconds)
    return _request(url)


def _download(source: dict[str, str], path: Path) -> None:
    content = _request_with_retries(source["url"])
    if not _is_intact(content, source):
        raise OSError("it fails its checksum, and was not kept")
    # The file appears whole or not at all. `tempfile` would make it readable by its owner alone.
    unfinished = path.with_name(f".{path.name}.{uuid.uuid4().hex}")
    try:
        unfinished.write_bytes(content)
        unfinished.replace(path)
    finally:
        unfinished.unlink(missing_ok=True)


def fetch(name: str) -> Path:
    """Return the path of a verified file, which is downloaded if it is not yet there."""
    source = sources()[name]
    url = source["url"]
    path = cache_folder() / name
    if path.exists():
        if not _is_intact(path.read_bytes(), source):
            raise OSError(f"{path} fails its checksum. Delete it, or replace it with {url}.")
        return path
    _require_writable(path.parent)
    logger.info("Downloading %s", url)
    try:
        _download(source, path)
    except OSError as error:
        raise OSError(
            f"Could not download {name} ({error}). Get {url} by other means, and put it at {path}. "
            "RUVIII_DATA sets the folder."
        ) from error
    return path
