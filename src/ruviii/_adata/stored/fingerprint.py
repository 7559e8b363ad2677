"""Tell whether a stored fit still belongs to the matrix, from a few thousand of its values.

An observation is recognised by its first value of Ŵ, and a gene by its mean and first value of α̂.
Those travel with it through subsetting, reordering and renaming.
"""

import numpy as np
import pandas as pd

from ..._blocks import Matrix
from ..._blocks.sources import read_entries
from ..._core.probes import Probes

MOST_PROBES = 4096
# Each row of a matrix on disk may cost a chunk's read.
ROWS_FROM_DISK = 8


def _marks(w: np.ndarray, alpha: np.ndarray, mean: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return (w[:, 0], mean + alpha[0]) if len(alpha) else (np.zeros(len(w)), mean)


def make(probes: Probes, w: np.ndarray, alpha: np.ndarray, mean: np.ndarray) -> np.ndarray:
    """Return rows of (observation's mark, gene's mark, value)."""
    row_marks, gene_marks = _marks(w, alpha, mean)
    usable = (
        (row_marks[probes.rows] != 0) & ~np.isnan(probes.values) & (probes.values != 0)
    )  # most transformations keep a zero
    for marks, places in ((row_marks, probes.rows), (gene_marks, probes.columns)):
        usable &= ~pd.Index(marks).duplicated(keep=False)[places]
    kept = np.flatnonzero(usable)
    kept = kept[:: len(kept) // MOST_PROBES + 1]
    return np.column_stack(
        [row_marks[probes.rows[kept]], gene_marks[probes.columns[kept]], probes.values[kept]]
    )


def _locate(wanted: np.ndarray, marks: np.ndarray) -> np.ndarray:
    first = np.flatnonzero(~pd.Index(marks).duplicated())
    return np.append(first, -1)[pd.Index(marks[first]).get_indexer(wanted)]


def count_changed(
    stored: np.ndarray, matrix: Matrix, w: np.ndarray, alpha: np.ndarray, mean: np.ndarray
) -> tuple[int, int]:
    """Return how many of the kept values have changed, and how many were checked."""
    row_marks, gene_marks = _marks(w, alpha, mean)
    rows, columns = _locate(stored[:, 0], row_marks), _locate(stored[:, 1], gene_marks)
    present = (rows >= 0) & (columns >= 0)
    read = np.unique(rows[present])[: None if matrix.in_memory else ROWS_FROM_DISK]
    present &= np.isin(rows, read)
    if not present.any():
        return 0, 0
    then = stored[present, 2]
    now = read_entries(matrix.rows(read), np.searchsorted(read, rows[present]), columns[present])
    # The tolerance lets a conversion to float32 pass.
    return int((~np.isclose(now, then, rtol=1e-6, atol=0)).sum()), len(then)
