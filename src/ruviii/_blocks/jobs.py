"""What a pass does with each block of rows, and how the blocks' results are joined."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .sources import Block


@dataclass(frozen=True)
class Job:
    """Call ``kernel(block, *rows)`` on each block, with each array in `rows` cut to its rows.

    Results are added up, except lists, which are joined in row order. Tuples, named ones too, are
    joined item by item.
    """

    kernel: Callable[..., Any]
    rows: tuple[Any, ...] = ()

    def cut(self, rows: slice) -> tuple[Any, ...]:
        return tuple(array[rows] for array in self.rows)


def join(total: Any, part: Any) -> Any:
    """Add `part` to `total`, in place where possible."""
    if total is None:
        return part
    if isinstance(total, tuple):
        items = [join(a, b) for a, b in zip(total, part, strict=True)]
        return total._make(items) if hasattr(total, "_make") else tuple(items)
    total += part
    return total


def run_jobs(jobs: Sequence[Job], rows: slice, block: Block) -> tuple[Any, ...]:
    return tuple(job.kernel(block, *job.cut(rows)) for job in jobs)


def drain(parts: list[np.ndarray], dtype: np.dtype | None = None) -> np.ndarray:
    """Stack dense pieces and empty their list, freeing each as it is copied."""
    stop = sum(map(len, parts))
    out = np.empty((stop, *parts[0].shape[1:]), parts[0].dtype if dtype is None else dtype)
    while parts:
        start = stop - len(parts[-1])
        out[start:stop] = parts.pop()
        stop = start
    return out
