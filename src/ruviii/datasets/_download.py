"""Fetch a pinned file once, verify it, and keep it."""

import csv
import hashlib
import os
import urllib.request
from functools import cache
from http.client import HTTPException
from importlib.resources import files
from pathlib import Path
from uuid import uuid4

from .._report import logger

TIMEOUT_SECONDS = 60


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
        return hashlib.sha1(b"blob %d\0" % len(content) + content, usedforsecurity=False).hexdigest()
    return hashlib.sha256(content).hexdigest()


def fetch(name: str) -> Path:
    source, path = sources()[name], cache_folder() / name
    if path.exists():
        if checksum(path.read_bytes(), source["method"]) != source["checksum"]:
            raise OSError(f"{path} fails its checksum. Delete it, or replace it with {source['url']}.")
        return path

    logger.info("Downloading %s", source["url"])
    by_hand = f"Get {source['url']} by other means, and put it at {path}. RUVIII_DATA sets the folder."
    try:
        with urllib.request.urlopen(source["url"], timeout=TIMEOUT_SECONDS) as response:
            content = response.read()
    except (OSError, HTTPException) as error:
        raise OSError(f"Could not download {name} ({error}). {by_hand}") from error
    if checksum(content, source["method"]) != source["checksum"]:
        raise OSError(f"The download of {name} fails its checksum, and was not kept. {by_hand}")
    path.parent.mkdir(parents=True, exist_ok=True)
    # An interrupted write must not leave half a file under the real name.
    partial = path.with_name(f".{name}.{uuid4().hex}")
    try:
        partial.write_bytes(content)
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)
    return path
