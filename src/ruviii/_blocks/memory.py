"""Refuse an allocation that would exhaust the memory, before it starts."""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import psutil

from .._messages import Cure, InputError
from .matrix import Matrix

MEMBERSHIP, CGROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")


def _cgroup_room() -> Iterator[int]:
    """Yield what is left under each limit of a container or a scheduler: this process's group, and those above it."""
    lines = MEMBERSHIP.read_text().splitlines() if MEMBERSHIP.exists() else []
    for _, controllers, path in (line.split(":", 2) for line in lines):
        if controllers and "memory" not in controllers.split(","):
            continue
        root, limit, field = (
            (CGROUPS / "memory", "memory.limit_in_bytes", "rss")
            if controllers
            else (CGROUPS, "memory.max", "anon")
        )
        own = Path(path.lstrip("/"))
        for folder in (root / part for part in (own, *own.parents)):
            with suppress(OSError, ValueError, KeyError):  # no such group, or its limit is "max"
                used = dict(
                    line.split() for line in (folder / "memory.stat").read_text().splitlines()
                )
                yield int((folder / limit).read_text()) - int(
                    used.get(f"total_{field}") or used[field]
                )


def _ulimit_room() -> Iterator[int]:
    if hasattr(psutil.Process, "rlimit"):
        process = psutil.Process()
        used = process.memory_info()
        for limit, taken in ((psutil.RLIMIT_AS, used.vms), (psutil.RLIMIT_DATA, used.data)):
            if (soft := process.rlimit(limit)[0]) != psutil.RLIM_INFINITY:
                yield soft - taken


def available_bytes() -> int:
    return max(0, min([int(psutil.virtual_memory().available), *_cgroup_room(), *_ulimit_room()]))


def _size(n_bytes: int) -> str:
    return f"{n_bytes / 1e9:,.1f} GB" if n_bytes >= 1e9 else f"{n_bytes / 1e6:.1f} MB"


def require_memory(shape: tuple[int, int], itemsize: int, what: str, way_out: str) -> None:
    needed, available = shape[0] * shape[1] * itemsize, available_bytes()
    if needed > available:
        raise InputError(
            f"{what}, {shape[0]:,} × {shape[1]:,}, needs {_size(needed)} of memory, "
            f"and {_size(available)} is available.",
            Cure(way_out),
        )


def require_room(matrix: Matrix, n_columns: int) -> None:
    """Refuse a dense result that cannot be held. A lazy one is never held."""
    if not matrix.lazy:
        require_memory(
            (matrix.shape[0], n_columns),
            matrix.dtype.itemsize,
            "The dense adjusted matrix",
            "You may not need it: `ruv.tl.fit` stores only the factors, `ruv.tl.pca` gives the adjusted PCs, "
            "and `ruv.get.adjusted(genes=…)` gives chosen genes. With the `dask` extra and input from "
            "`anndata.experimental.read_lazy`, the layer is lazy and `write_zarr` streams it to disk.",
        )
