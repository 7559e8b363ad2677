"""How many values are handled at once. Read these through the module, so that tests can shrink them."""

from itertools import pairwise

import numpy as np

CHUNK_ENTRIES = 2**22  # made dense at once
CACHE_ENTRIES = 2**19  # small enough that a product is still in the cache when it is used
BLOCK_ENTRIES = 2**22  # stored values given to one thread
VIEW_ENTRIES = (
    2**26
)  # the same for a float64 array in memory, whose blocks are views and cost nothing
STRIP_ENTRIES = 2**25  # gathered from a file that is stored by columns
TASK_ENTRIES = 2**25  # given to one dask task


def even_spans(n_rows: int, count: int) -> list[slice]:
    edges = np.linspace(0, n_rows, max(min(count, n_rows), 1) + 1).astype(int).tolist()
    return [slice(a, b) for a, b in pairwise(edges)]


def spans(n_rows: int, row_size: float, entries: int | None = None) -> list[slice]:
    """Cut rows into even runs of about `entries` values at most, by default a chunk's."""
    return even_spans(n_rows, int(np.ceil(n_rows * row_size / (entries or CHUNK_ENTRIES))))
