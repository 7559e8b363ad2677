"""Dask arrays. Jobs become dask tasks, and whichever scheduler is active runs them."""

from collections.abc import Sequence
from copy import deepcopy
from functools import partial, reduce
from itertools import pairwise
from typing import Any
from uuid import uuid4

import dask.array as da
import numpy as np
from dask import delayed
from dask.callbacks import Callback, normalize_callback
from scipy import sparse

from .._messages import progress_bar
from . import sizes
from .jobs import Job, join, run_jobs
from .matrix import Matrix, working_dtype
from .sizes import shifted, spans
from .sources import Block, as_block, row_range, side_by_side, stack

# Even a small array is shared among this many tasks, so that several workers have work.
FEWEST_TASKS = 8
# One task joins this many results. More would make fewer tasks, but each holds all of its inputs.
FAN_IN = 4
# A task with more strips than this has small ones, and stacks them to spare each the cost of a
# result. For large strips that would cost a copy.
MOST_UNSTACKED = 4


def _opaque(value: object) -> Any:
    """Put a value in the graph once, without hashing it or looking inside."""
    return delayed(value, name=f"ruviii-{uuid4().hex}", traverse=False)


def _run(strips: Sequence[Block], kernels: Sequence[Any], rows: Sequence[tuple[Any, ...]]) -> Any:
    """Run jobs over consecutive strips. `rows` holds each job's arrays, cut to these strips."""
    jobs = [Job(kernel, arrays) for kernel, arrays in zip(kernels, rows, strict=True)]
    if len(strips) > MOST_UNSTACKED:
        strips = [stack(strips)]
    total = None
    start = 0
    for strip in strips:
        for block_rows, block in Matrix(strip, sizes.BLOCK_ENTRIES).blocks():
            total = join(total, run_jobs(jobs, shifted(block_rows, start), block))
        start += strip.shape[0]
    return total


def _join_all(parts: Sequence[Any]) -> Any:
    # A task may run again after a worker is lost, so its inputs must stay as they are.
    return reduce(join, parts[1:], deepcopy(parts[0]))


def _joined_in_a_tree(tasks: list[Any]) -> Any:
    """Return one task that joins the results of all, in order."""
    while len(tasks) > 1:
        starts = range(0, len(tasks), FAN_IN)
        tasks = [delayed(_join_all)(tasks[start : start + FAN_IN]) for start in starts]
    return tasks[0]


def _compute(task: Any, *callbacks: Any) -> Any:
    """Compute with the user's own callbacks, such as a profiler, and with these.

    They go with the call. Left to itself, dask takes the registered ones away from every other
    thread while it works, and `with Callback()` would add ours to every thread's work.
    """
    return task.compute(callbacks=[*Callback.active, *callbacks])


def _compute_with_bar(task: Any, label: str) -> Any:
    with progress_bar(label, len(task.dask), "tasks") as bar:

        def count_tasks(_graph: object, state: dict[str, Any]) -> None:
            bar.total = len(state["ready"]) + len(state["waiting"])

        callback = Callback(start_state=count_tasks, posttask=lambda *_: bar.update())
        return _compute(task, normalize_callback(callback))


def _fill(
    strip: Block, part: slice, kernel: Any, rows: tuple[Any, ...], n_columns: int
) -> np.ndarray:
    block = row_range(strip, part)
    out = np.empty((block.shape[0], n_columns), block.dtype)
    kernel(block, out, *rows)
    return out


def _call(kernel: Any, strip: Block, rows: tuple[Any, ...]) -> Any:
    return kernel(strip, *rows)


def _take_rows(strip: Block, rows: np.ndarray) -> Block:
    return strip[rows]


def _transposed_columns(strip: Block, columns: slice) -> Block:
    return strip[:, columns].T.copy()


def _anndata_reader(array: da.Array) -> partial[Any] | None:
    """Return the function that reads each chunk, if the array comes straight from `read_lazy`."""
    layers = list(array.dask.layers.values())
    if len(layers) != 1:
        return None
    for argument, *_ in getattr(layers[0], "indices", ()):
        if isinstance(argument, partial) and argument.func.__module__.startswith("anndata."):
            return argument if argument.func.__name__ == "make_dask_chunk" else None
    return None


def _in_larger_reads(array: da.Array) -> da.Array:
    """Have `read_lazy` read half a task's rows at once.

    Left alone it opens the file for every thousand rows, which takes most of a pass.
    """
    reader = _anndata_reader(array)
    height = sizes.TASK_ENTRIES // array.shape[1] // 2
    has_whole_rows = array.numblocks[1] == 1
    if reader is None or not has_whole_rows or array.chunksize[0] >= height:
        return array
    chunks = da.core.normalize_chunks((height, -1), array.shape)
    return da.map_blocks(reader, chunks=chunks, dtype=array.dtype, meta=array._meta)


class DaskMatrix(Matrix):
    """A matrix held as delayed strips of whole rows."""

    lazy = True

    def __init__(
        self, strips: list[Any], heights: Sequence[int], n_columns: int, dtype: np.dtype
    ) -> None:
        self._strips = strips
        self._edges = np.cumsum([0, *heights]).tolist()  # each strip's first row, and the end
        self.shape = (self._edges[-1], n_columns)
        self.dtype = dtype
        self.in_memory = False

    @classmethod
    def from_array(cls, array: da.Array) -> "DaskMatrix":
        array = _in_larger_reads(array)
        dtype = working_dtype(array.dtype)
        strips = []
        heights = []
        for chunks, height in zip(array.to_delayed(), array.chunks[0], strict=True):
            if height:
                strips.append(delayed(side_by_side)(list(chunks), dtype))
                heights.append(height)
        return cls(strips, heights, array.shape[1], dtype)

    def run(self, *jobs: Job, label: str) -> tuple[Any, ...]:
        kernels = _opaque([job.kernel for job in jobs])
        # Small strips share a task, because each task returns sums of a fixed and large size.
        size = self.shape[0] * self.shape[1]
        task_size = min(sizes.TASK_ENTRIES, size // FEWEST_TASKS + 1)
        n_strips = len(self._strips)
        tasks = []
        for strips in spans(n_strips, size / n_strips, task_size):
            rows = slice(self._edges[strips.start], self._edges[strips.stop])
            arrays = _opaque([job.cut(rows) for job in jobs])
            tasks.append(delayed(_run)(self._strips[strips], kernels, arrays))
        return tuple(_compute_with_bar(_joined_in_a_tree(tasks), label))

    def fill(self, job: Job, n_columns: int, label: str) -> da.Array:
        kernel = _opaque(job.kernel)
        meta = np.empty((0, 0), self.dtype)
        pieces = []
        for strip, (start, stop) in zip(self._strips, pairwise(self._edges), strict=True):
            for part in spans(stop - start, n_columns, sizes.TASK_ENTRIES):
                arrays = _opaque(job.cut(shifted(part, start)))
                task = delayed(_fill)(strip, part, kernel, arrays, n_columns)
                shape = (part.stop - part.start, n_columns)
                pieces.append(da.from_delayed(task, shape, meta=meta))
        return da.concatenate(pieces)

    def fill_sparse(self, job: Job, label: str) -> da.Array:
        kernel = _opaque(job.kernel)
        meta = sparse.csr_matrix((0, 0), dtype=self.dtype)
        pieces = []
        for strip, (start, stop) in zip(self._strips, pairwise(self._edges), strict=True):
            task = delayed(_call)(kernel, strip, _opaque(job.cut(slice(start, stop))))
            pieces.append(da.from_delayed(task, (stop - start, self.shape[1]), meta=meta))
        return da.concatenate(pieces)

    def _only(self, rows: np.ndarray) -> "DaskMatrix":
        """Keep the strips that hold any of these rows, cut down to them."""
        rows_by_strip = np.split(rows, np.searchsorted(rows, self._edges[1:-1]))
        strips = []
        heights = []
        for strip, start, wanted in zip(self._strips, self._edges[:-1], rows_by_strip, strict=True):
            if len(wanted):
                strips.append(delayed(_take_rows)(strip, wanted - start))
                heights.append(len(wanted))
        return DaskMatrix(strips, heights, self.shape[1], self.dtype)

    def rows(self, rows: np.ndarray) -> Block:
        return _compute(delayed(stack)(self._only(rows)._strips))

    def subset(self, rows: np.ndarray) -> "DaskMatrix":
        subset = self._only(rows)
        subset.dtype = np.dtype(np.float64)
        subset._strips = [delayed(as_block)(strip, subset.dtype) for strip in subset._strips]
        return subset

    def transposed(self, rows: np.ndarray) -> "DaskMatrix":
        row_strips = self._only(rows)._strips
        strips = []
        heights = []
        for columns in spans(self.shape[1], len(rows)):
            pieces = [delayed(_transposed_columns)(strip, columns) for strip in row_strips]
            strips.append(delayed(side_by_side)(pieces, self.dtype))
            heights.append(columns.stop - columns.start)
        return DaskMatrix(strips, heights, len(rows), self.dtype)
