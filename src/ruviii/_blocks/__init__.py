"""One way to stream dense, sparse, backed and dask matrices: run jobs over blocks of rows."""

from .jobs import Block, Job, RowSums, dense, dense_chunks
from .matrix import Matrix
from .memory import require_memory
from .sources import as_matrix

__all__ = ["Block", "Job", "Matrix", "RowSums", "as_matrix", "dense", "dense_chunks", "require_memory"]
