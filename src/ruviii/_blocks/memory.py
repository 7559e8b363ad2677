"""Refuse an allocation that would exhaust the memory, before it starts."""

from pathlib import Path

import psutil

from .._report import InputError
from .matrix import Matrix

# A container's limit and statistics, under cgroups version 2 and version 1.
CGROUPS = (
    (Path("/sys/fs/cgroup/memory.max"), Path("/sys/fs/cgroup/memory.stat"), "anon"),
    (Path("/sys/fs/cgroup/memory/memory.limit_in_bytes"), Path("/sys/fs/cgroup/memory/memory.stat"), "rss"),
)


def available_bytes() -> int:
    available = int(psutil.virtual_memory().available)
    for limit, statistics, field in CGROUPS:
        try:
            used = dict(line.split() for line in statistics.read_text().splitlines())[field]
            available = min(available, int(limit.read_text()) - int(used))
        except (OSError, ValueError, KeyError):  # no such cgroup, or its limit is "max"
            continue
    return available


def _size(n_bytes: int) -> str:
    return f"{n_bytes / 1e9:,.1f} GB" if n_bytes >= 1e9 else f"{n_bytes / 1e6:.1f} MB"


def require_memory(shape: tuple[int, int], itemsize: int, what: str, way_out: str) -> None:
    needed, available = shape[0] * shape[1] * itemsize, available_bytes()
    if needed > available:
        raise InputError(
            f"{what}, {shape[0]:,} × {shape[1]:,}, needs {_size(needed)} of memory, "
            f"and {_size(available)} is available. {way_out}"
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
