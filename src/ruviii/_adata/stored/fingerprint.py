"""Tell whether a stored fit still belongs to the matrix, from a few thousand of its values.

An observation is recognised by its first value of Ŵ, and a gene by its mean and first value of α̂.
Those travel with it through subsetting, reordering and renaming.
"""

import numpy as np
import pandas as pd

from ..._blocks import Matrix
from ..._blocks.sources import read_entries
from ..._core.probes import Probes
from ..._report import InputError

MOST_PROBES = 4096
# Each row of a matrix on disk may cost a chunk's read.
ROWS_FROM_DISK = 8


def _marks(w: np.ndarray, alpha: np.ndarray, mean: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return w[:, 0], mean + alpha[0]


def make(probes: Probes, w: np.ndarray, alpha: np.ndarray, mean: np.ndarray) -> np.ndarray:
    """Return rows of (observation's mark, gene's mark, value)."""
    row_marks, gene_marks = _marks(w, alpha, mean)
    usable = ~np.isnan(probes.values) & (probes.values != 0)  # most transformations keep a zero
    for marks, places in ((row_marks, probes.rows), (gene_marks, probes.columns)):
        usable &= ~pd.Index(marks).duplicated(keep=False)[places]
    kept = np.flatnonzero(usable)
    kept = kept[:: len(kept) // MOST_PROBES + 1]
    return np.column_stack([row_marks[probes.rows[kept]], gene_marks[probes.columns[kept]], probes.values[kept]])


def _locate(wanted: np.ndarray, marks: np.ndarray) -> np.ndarray:
    first = np.flatnonzero(~pd.Index(marks).duplicated())
    return np.append(first, -1)[pd.Index(marks[first]).get_indexer(wanted)]


def check(
    stored: np.ndarray,
    matrix: Matrix,
    w: np.ndarray,
    alpha: np.ndarray,
    mean: np.ndarray,
    where: str,
    key: str,
) -> None:
    row_marks, gene_marks = _marks(w, alpha, mean)
    rows, columns = _locate(stored[:, 0], row_marks), _locate(stored[:, 1], gene_marks)
    present = (rows >= 0) & (columns >= 0)
    read = np.unique(rows[present])[: None if matrix.in_memory else ROWS_FROM_DISK]
    present &= np.isin(rows, read)
    if not present.any():
        return
    then = stored[present, 2]
    now = read_entries(matrix.rows(read), np.searchsorted(read, rows[present]), columns[present])
    # The tolerance lets a conversion to float32 pass.
    if (changed := ~np.isclose(now, then, rtol=1e-6, atol=0)).any():
        raise InputError(
            f"The fit {key!r} no longer belongs to {where}: {changed.sum():,} of {len(then):,} checked values have "
            f"changed, one from {then[changed][0]:.6g} to {now[changed][0]:.6g}. Was it scaled, renormalised or "
            "replaced? Restore the values or fit again. To transform X later, fit on a copy kept in a `layer`."
        )
