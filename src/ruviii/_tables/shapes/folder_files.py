"""The files of one sample each in a folder, and their samples' names."""

import os
import re
from fnmatch import fnmatchcase
from pathlib import Path

from natsort import natsorted

from ..._messages import Cure, InputError, examples, warn
from ..formats.tools import ENDING, SHARED_ENDING, TOOLS, Tool, sample_of_file
from ..io.files import TEN_X_CURE
from ..table import note

DEEPEST = 3  # folders, as in results/sample/salmon/quant.sf
TABLE = re.compile(r".*\.(txt|tsv|csv|tab|counts?|htseq|out|xlsx)(\.gz)?", re.IGNORECASE)
NO_SAMPLE = re.compile(r"(readme|md5|multiqc)\b.*|(.*\.)?log\..*", re.IGNORECASE)
GIVE_FILES = Cure("Give a list of the files that you want.")


def _files_under(folder: Path) -> list[Path]:
    found = []
    for parent, folders, names in os.walk(folder, followlinks=True):
        depth = len(Path(parent).relative_to(folder).parts)
        folders[:] = [name for name in folders if not name.startswith(".") and depth < DEEPEST]
        found += [Path(parent, name) for name in names if not name.startswith((".", "~$"))]
    return found


def _refuse_other_folders(folder: Path, files: list[Path]) -> None:
    if is_zarr(folder):
        raise InputError(
            f"{folder}: it is a zarr store, and no table.", Cure("Use `anndata.read_zarr`.")
        )
    if any(fnmatchcase(file.name, "*matrix.mtx*") for file in files):
        raise InputError(f"{folder}: it holds a sparse matrix from 10x Genomics.", TEN_X_CURE)


def is_zarr(folder: Path) -> bool:
    return any((folder / name).exists() for name in (".zgroup", "zarr.json"))


def _matching(pattern: str, files: list[Path]) -> list[Path]:
    return [file for file in files if fnmatchcase(file.name.removesuffix(".gz"), pattern)]


def _of_known_tools(files: list[Path]) -> list[tuple[Tool, list[Path]]]:
    """Return each tool that has any files here, and those files."""
    found = []
    for tool in TOOLS:
        for pattern in tool.files:
            own = _matching(pattern, files)
            if own:
                found.append((tool, own))
                break
    return found


def _warn_of_unfinished(folder: Path, chosen: list[Path], files: list[Path]) -> None:
    """Name the folders that are like the samples', but lack the file, as a failed run's does."""
    homes = {file.parent for file in chosen}
    beside = {file.name for file in files if file.parent in homes}
    parents = {home.parent for home in homes}
    like = {file.parent for file in files if file.name in beside and file.parent.parent in parents}
    unfinished = sorted(like - homes - {folder})
    if unfinished:
        warn(
            f"{folder}: {examples(home.name for home in unfinished)} have no {chosen[0].name}, "
            "and are left out.",
            Cure("Check whether their runs finished."),
        )


def _warn_of_other_samples(folder: Path, tool: Tool, chosen: list[Path], files: list[Path]) -> None:
    """Name the tool's files whose samples were not read, such as c.sf beside a/quant.sf."""
    samples = set(map(sample_of_file, chosen))
    others = [
        file.relative_to(folder).as_posix()
        for pattern in tool.files
        for file in _matching(pattern, files)
        if sample_of_file(file) not in samples
    ]
    if others:
        warn(f"{folder}: the files {examples(others)} are left out.", GIVE_FILES)


def files_in(folder: Path, sheet: Path | None) -> list[Path]:
    files = natsorted(_files_under(folder), key=str)
    known = _of_known_tools(files)
    if known:
        tool, chosen = known[0]
        if len(known) > 1:
            others = examples(own[0].name for _, own in known[1:])
            warn(f"{folder}: {chosen[0].name!r} was read, not {others}.", GIVE_FILES)
        _warn_of_unfinished(folder, chosen, files)
        _warn_of_other_samples(folder, tool, chosen, files)
        return chosen
    _refuse_other_folders(folder, files)
    tables = [f for f in files if TABLE.fullmatch(f.name) and not NO_SAMPLE.fullmatch(f.name)]
    if sheet is not None:
        tables = [file for file in tables if not (file.exists() and file.samefile(sheet))]
    if not tables:
        raise InputError(f"{folder}: there are no tables in this folder.", GIVE_FILES)
    shallowest = min(len(file.parts) for file in tables)
    chosen = [file for file in tables if len(file.parts) == shallowest]
    deeper = [file for file in tables if len(file.parts) > shallowest]
    beside = [f for f in files if len(f.parts) == shallowest and not TABLE.fullmatch(f.name)]
    left_out = [file.relative_to(folder).as_posix() for file in deeper + beside]
    if left_out:
        note(f"{folder}: the files {examples(left_out)} are left out.", GIVE_FILES)
    return chosen


def _without_shared_ending(stems: list[str]) -> list[str]:
    shorter = [SHARED_ENDING.sub("", stem) for stem in stems]
    endings = {stem.removeprefix(short) for stem, short in zip(stems, shorter, strict=True)}
    return shorter if len(stems) > 1 and len(endings) == 1 else stems


def sample_names(files: list[Path]) -> list[str]:
    """Name the samples after their files, or else after the nearest folders that differ."""
    paths = [Path(os.path.abspath(file)) for file in files]  # links keep their own names
    # A folder that holds other samples' folders is no name for a file that lies loose in it.
    outer_folders = {folder for path in paths for folder in path.parent.parents}
    loose = {path for path in paths if path.parent in outer_folders and ENDING.sub("", path.name)}
    for level in range(1, min(len(path.parts) for path in paths)):
        parts = [path.name if path in loose else path.parts[-level] for path in paths]
        stems = _without_shared_ending([ENDING.sub("", part) for part in parts])
        if all(stems) and len(set(stems)) == len(stems):
            return stems
    joined = [f"{path.parent.name}_{ENDING.sub('', path.name)}" for path in paths]
    if len(set(joined)) == len(joined):  # as in batch1/a.txt and batch2/a.txt
        return joined
    twice = next(name for name in joined if joined.count(name) > 1)
    alike = [file for file, name in zip(files, joined, strict=True) if name == twice]
    raise InputError(f"{alike[0]} and {alike[1]} would name the same sample.", GIVE_FILES)
