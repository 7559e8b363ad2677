"""Benchmarks read the public data sets from disk, and never download them."""

from ruviii.datasets._download import cache_folder, sources

# How the names of each loader's files begin.
FILES = {"lung": "LungCancer_", "crosslab": "crossLab", "mixology": "sc_"}


def on_disk(loader):
    """Tell whether a loader of `ruv.datasets` has all its files, and say so if it doesn't."""
    folder = cache_folder()
    needed = [name for name in sources() if name.startswith(FILES[loader])]
    if all((folder / name).exists() for name in needed):
        return True
    print(f"{loader}: skipped. Set RUVIII_DATA, or call ruv.datasets.{loader}() to fill {folder}.")
    return False
