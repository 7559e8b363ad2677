"""One way to stream dense, sparse, backed and dask matrices: run jobs over blocks of rows.

`as_matrix` wraps the data in a `Matrix`. A *pass*, `Matrix.run`, cuts it into *blocks* of rows,
calls each `Job`'s *kernel* on every block, and joins the results. A kernel that needs dense values
takes its block in smaller *chunks*. A *strip* is what is read from a file, or held by dask, in one
piece, and may hold several blocks.
"""

from .jobs import Job
from .matrix import Matrix
from .memory import require_memory, require_room
from .row_sums import RowSums
from .sources import Block, dense, dense_chunks
from .wrap import as_matrix

__all__ = [
    "Block",
    "Job",
    "Matrix",
    "RowSums",
    "as_matrix",
    "dense",
    "dense_chunks",
    "require_memory",
    "require_room",
]
