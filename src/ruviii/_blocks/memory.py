"""Refuse an allocation that would exhaust the memory, before it starts."""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import psutil

from .._messages import Cure, InputError
from .matrix import Matrix

MEMBERSHIP = Path("/proc/self/cgroup")
CGROUPS = Path("/sys/fs/cgroup")


def _room_in_cgroup(folder: Path, limit_file: str, usage_field: str) -> int:
    """Return a control group's limit less its use. Cached files can be dropped, so don't count."""
    lines = (folder / "memory.stat").read_text().splitlines()
    usage = dict(line.split() for line in lines)
    used = int(usage.get(f"total_{usage_field}") or usage[usage_field])
    limit = int((folder / limit_file).read_text())
    return limit - used


def _cgroup_room() -> Iterator[int]:
    """Yield what is left under each limit of a container or a scheduler.

    This process's control group may have one, and so may each group above it.
    """
    if not MEMBERSHIP.exists():
        return
    for line in MEMBERSHIP.read_text().splitlines():
        _, controllers, path = line.split(":", 2)
        group = Path(path.lstrip("/"))
        for folder in (group, *group.parents):
            with suppress(OSError, ValueError, KeyError):  # no such group, or its limit is "max"
                if not controllers:  # cgroups version 2
                    yield _room_in_cgroup(CGROUPS / folder, "memory.max", "anon")
                elif "memory" in controllers.split(","):  # version 1
                    root = CGROUPS / "memory"
                    yield _room_in_cgroup(root / folder, "memory.limit_in_bytes", "rss")


def _ulimit_room() -> Iterator[int]:
    """Yield what is left under each `ulimit`, on the systems that have them."""
    if not hasattr(psutil.Process, "rlimit"):
        return
    process = psutil.Process()
    usage = process.memory_info()
    for resource, used in ((psutil.RLIMIT_AS, usage.vms), (psutil.RLIMIT_DATA, usage.data)):
        soft_limit, _ = process.rlimit(resource)
        if soft_limit != psutil.RLIM_INFINITY:
            yield soft_limit - used


def available_bytes() -> int:
    room = [int(psutil.virtual_memory().available), *_cgroup_room(), *_ulimit_room()]
    return max(0, min(room))


def _size(n_bytes: int) -> str:
    return f"{n_bytes / 1e9:,.1f} GB" if n_bytes >= 1e9 else f"{n_bytes / 1e6:.1f} MB"


def require_memory(shape: tuple[int, int], itemsize: int, what: str, way_out: str) -> None:
    """Refuse an array that cannot be held. `what` names it, and `way_out` is the cure."""
    needed = shape[0] * shape[1] * itemsize
    available = available_bytes()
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
            "You may not need it: `ruv.tl.fit` stores only the factors, `ruv.tl.pca` gives the "
            "adjusted PCs, and `ruv.get.adjusted(genes=…)` gives chosen genes. With the `dask` "
            "extra and input from `anndata.experimental.read_lazy`, the layer is lazy and "
            "`write_zarr` streams it to disk.",
        )
