"""One way to stream dense, sparse, backed and dask matrices: run jobs over blocks of rows."""

from .jobs import Job
from .matrix import Matrix, as_matrix
from .memory import require_memory, require_room
from .row_sums import RowSums
from .sources import Block, dense, dense_chunks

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
