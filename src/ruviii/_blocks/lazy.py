"""Dask arrays. Jobs become dask tasks, and whichever scheduler is active runs them."""

from collections.abc import Sequence
from copy import deepcopy
from functools import partial, reduce
from typing import Any
from uuid import uuid4

import dask.array as da
import numpy as np
from dask import delayed
from dask.callbacks import Callback, normalize_callback

from .._messages import progress_bar
from . import sizes
from .jobs import Job, join, run_jobs
from .matrix import Matrix, working_dtype
from .sizes import spans
from .sources import Block, as_block, row_range, side_by_side, stack

MIN_TASKS = 8
FAN_IN = 4


def _opaque(value: object) -> Any:
    """Put a value in the graph once, without hashing it or looking inside."""
    return delayed(value, name=f"ruviii-{uuid4().hex}", traverse=False)


def _run(strips: Sequence[Block], kernels: Sequence[Any], rows: Sequence[tuple[Any, ...]]) -> Any:
    jobs, total, start = [Job(*pair) for pair in zip(kernels, rows, strict=True)], None, 0
    # Stacking spares small strips the cost of a result each, and would cost large ones a copy.
    for strip in strips if len(strips) <= FAN_IN else [stack(strips)]:
        for part, block in Matrix(strip, sizes.BLOCK_ENTRIES).blocks():
            total = join(total, run_jobs(jobs, slice(start + part.start, start + part.stop), block))
        start += strip.shape[0]
    return total


def _join_all(parts: Sequence[Any]) -> Any:
    # A task may run again after a worker is lost, so its inputs must stay as they are.
    return reduce(join, parts[1:], deepcopy(parts[0]))


def _fill(
    strip: Block, part: slice, kernel: Any, rows: tuple[Any, ...], n_columns: int
) -> np.ndarray:
    block = row_range(strip, part)
    out = np.empty((block.shape[0], n_columns), block.dtype)
    kernel(block, out, *rows)
    return out


def _pick(strip: Block, rows: np.ndarray) -> Block:
    return strip[rows]


def _column_piece(strip: Block, columns: slice) -> Block:
    return strip[:, columns].T.copy()


def _in_larger_reads(array: da.Array) -> da.Array:
    """Have `read_lazy` read more rows at once. It opens the file for every thousand, which takes most of a pass."""
    layers = list(array.dask.layers.values())
    given = (item[0] for item in getattr(layers[0], "indices", ()))
    readers = [
        f for f in given if isinstance(f, partial) and f.func.__module__.startswith("anndata.")
    ]
    height = sizes.TASK_ENTRIES // array.shape[1] // 2
    by_rows = len(layers) == array.numblocks[1] == 1 and array.chunksize[0] < height
    if not (by_rows and readers and readers[0].func.__name__ == "make_dask_chunk"):
        return array
    chunks = da.core.normalize_chunks((height, -1), array.shape)
    return da.map_blocks(readers[0], chunks=chunks, dtype=array.dtype, meta=array._meta)


class DaskMatrix(Matrix):
    """A matrix held as delayed strips of whole rows."""

    lazy = True

    def __init__(
        self, strips: list[Any], heights: Sequence[int], n_columns: int, dtype: np.dtype
    ) -> None:
        self._strips, self._edges = strips, np.cumsum([0, *heights]).tolist()
        self.shape, self.dtype, self.in_memory = (self._edges[-1], n_columns), dtype, False

    @classmethod
    def from_array(cls, array: da.Array) -> "DaskMatrix":
        array = _in_larger_reads(array)
        dtype, heights = working_dtype(array.dtype), array.chunks[0]
        grid = array.to_delayed()
        filled = np.flatnonzero(heights)
        strips = [delayed(side_by_side)(list(grid[i]), dtype) for i in filled]
        return cls(strips, [heights[i] for i in filled], array.shape[1], dtype)

    def run(self, *jobs: Job, label: str) -> tuple[Any, ...]:
        kernels = _opaque([job.kernel for job in jobs])
        # Small chunks share a task, because each task returns sums of a fixed and large size.
        size = self.shape[0] * self.shape[1]
        parts = []
        for span in spans(
            len(self._strips),
            size / len(self._strips),
            min(sizes.TASK_ENTRIES, size // MIN_TASKS + 1),
        ):
            rows = [job.cut(slice(self._edges[span.start], self._edges[span.stop])) for job in jobs]
            parts.append(delayed(_run)(self._strips[span], kernels, _opaque(rows)))
        while len(parts) > 1:
            parts = [
                delayed(_join_all)(parts[i : i + FAN_IN]) for i in range(0, len(parts), FAN_IN)
            ]
        with progress_bar(label, len(parts[0].dask), "tasks") as bar:

            def start(_graph: object, state: dict[str, Any]) -> None:
                bar.total = len(state["ready"]) + len(state["waiting"])

            # Callbacks go with the call. Dask's `with Callback()` would reach every thread's work.
            on_each_task = Callback(start_state=start, posttask=lambda *_: bar.update())
            return tuple(parts[0].compute(callbacks=[normalize_callback(on_each_task)]))

    def fill(self, job: Job, n_columns: int, label: str) -> da.Array:
        kernel, pieces = _opaque(job.kernel), []
        meta = np.empty((0, 0), self.dtype)
        for strip, start, stop in zip(self._strips, self._edges, self._edges[1:], strict=False):
            for part in spans(stop - start, n_columns, sizes.TASK_ENTRIES):
                rows = job.cut(slice(start + part.start, start + part.stop))
                task = delayed(_fill)(strip, part, kernel, _opaque(rows), n_columns)
                pieces.append(da.from_delayed(task, (part.stop - part.start, n_columns), meta=meta))
        return da.concatenate(pieces)

    def _picked(self, rows: np.ndarray) -> tuple[list[Any], list[int]]:
        """Return the strips that hold any of these rows, cut down to them, and their heights."""
        groups = np.split(rows, np.searchsorted(rows, self._edges[1:-1]))
        used = [i for i, group in enumerate(groups) if len(group)]
        strips = [delayed(_pick)(self._strips[i], groups[i] - self._edges[i]) for i in used]
        return strips, [len(groups[i]) for i in used]

    def rows(self, rows: np.ndarray) -> Block:
        return delayed(stack)(self._picked(rows)[0]).compute(callbacks=[])

    def subset(self, rows: np.ndarray) -> "DaskMatrix":
        strips, heights = self._picked(rows)
        dtype = np.dtype(np.float64)
        return DaskMatrix(
            [delayed(as_block)(strip, dtype) for strip in strips], heights, self.shape[1], dtype
        )

    def transposed(self, rows: np.ndarray) -> "DaskMatrix":
        strips, _ = self._picked(rows)
        parts = spans(self.shape[1], len(rows))
        turned = [
            delayed(side_by_side)(
                [delayed(_column_piece)(strip, part) for strip in strips], self.dtype
            )
            for part in parts
        ]
        return DaskMatrix(turned, [part.stop - part.start for part in parts], len(rows), self.dtype)
