"""How many values are handled at once.

Read these as attributes of the module, so that tests can shrink them.
"""

from itertools import pairwise

import numpy as np

# Made dense at once: 34 MB in double precision, which every thread can afford.
CHUNK_ENTRIES = 2**22
# Small enough that a product is still in the cache when it is used.
CACHE_ENTRIES = 2**19
# Cast to double precision at once, so that the copy too stays in the cache.
CAST_ENTRIES = 2**17
# Stored values given to one thread. Smaller blocks save memory, but each has a result to join.
BLOCK_ENTRIES = 2**22
# The same for a float64 array in memory, whose blocks are views and cost nothing.
VIEW_ENTRIES = 2**26
# Gathered from a file that is stored by columns, where each strip costs a read of the whole file.
STRIP_ENTRIES = 2**25
# Given to one dask task: several blocks, since scheduling a task costs more than calling a kernel.
TASK_ENTRIES = 2**25


def even_spans(n_rows: int, count: int) -> list[slice]:
    """Cut rows into `count` runs of nearly equal length, or fewer if the rows run out."""
    count = max(min(count, n_rows), 1)
    edges = np.linspace(0, n_rows, count + 1).astype(int).tolist()
    return [slice(start, stop) for start, stop in pairwise(edges)]


def spans(n_rows: int, row_size: float, entries: int | None = None) -> list[slice]:
    """Cut rows into even runs of about `entries` values at most, by default a chunk's."""
    count = np.ceil(n_rows * row_size / (entries or CHUNK_ENTRIES))
    return even_spans(n_rows, int(count))


def shifted(rows: slice, offset: int) -> slice:
    """Turn rows of a strip into rows of the matrix, given the row at which the strip starts."""
    return slice(offset + rows.start, offset + rows.stop)
