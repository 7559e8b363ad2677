"""Tell whether a stored fit still belongs to the matrix, from a few thousand of its values.

An observation's tag is its first value of Ŵ, and a gene's is its mean plus its first value of α̂.
Tags find them again after subsetting, reordering and renaming.
"""

import numpy as np
import pandas as pd

from ..._blocks import Matrix
from ..._blocks.sources import read_entries
from ..._core.inputs.value_sample import ValueSample
from .stamps import ROWS_FROM_DISK

# These take under 100 kB of `uns`, and most subsets keep some of them.
MOST_PROBES = 4096
# A conversion to float32 moves a value by up to 6e-8 of itself, and must pass.
RELATIVE_TOLERANCE = 1e-6


def _row_tags(w: np.ndarray) -> np.ndarray:
    return w[:, 0] if w.shape[1] else np.zeros(len(w))


def _gene_tags(alpha: np.ndarray, mean: np.ndarray) -> np.ndarray:
    return mean + alpha[0] if len(alpha) else mean


def _is_unique(tags: np.ndarray) -> np.ndarray:
    return ~pd.Index(tags).duplicated(keep=False)


def make(
    value_sample: ValueSample, w: np.ndarray, alpha: np.ndarray, mean: np.ndarray
) -> np.ndarray:
    """Return rows of (observation's tag, gene's tag, value)."""
    row_tags = _row_tags(w)
    gene_tags = _gene_tags(alpha, mean)
    # A zero says little, since most transformations keep it.
    informative = ~np.isnan(value_sample.values) & (value_sample.values != 0)
    findable_rows = (row_tags != 0) & _is_unique(row_tags)
    findable_genes = _is_unique(gene_tags)
    usable = informative & findable_rows[value_sample.rows] & findable_genes[value_sample.columns]
    stride = usable.sum() // MOST_PROBES + 1
    kept = np.flatnonzero(usable)[::stride]
    return np.column_stack(
        [
            row_tags[value_sample.rows[kept]],
            gene_tags[value_sample.columns[kept]],
            value_sample.values[kept],
        ]
    )


def _locate(wanted: np.ndarray, tags: np.ndarray) -> np.ndarray:
    """Return the first position of each wanted tag, or -1."""
    first = np.flatnonzero(~pd.Index(tags).duplicated())
    found = pd.Index(tags[first]).get_indexer(wanted)
    return np.append(first, -1)[found]


def count_changed(
    stored: np.ndarray, matrix: Matrix, w: np.ndarray, alpha: np.ndarray, mean: np.ndarray
) -> tuple[int, int]:
    """Return how many of the kept values have changed, and how many were checked."""
    rows = _locate(stored[:, 0], _row_tags(w))
    columns = _locate(stored[:, 1], _gene_tags(alpha, mean))
    present = (rows >= 0) & (columns >= 0)
    rows_to_read = np.unique(rows[present])
    if not matrix.in_memory:
        rows_to_read = rows_to_read[:ROWS_FROM_DISK]
    checked = present & np.isin(rows, rows_to_read)
    if not checked.any():
        return 0, 0
    rows_in_block = np.searchsorted(rows_to_read, rows[checked])
    values = read_entries(matrix.rows(rows_to_read), rows_in_block, columns[checked])
    changed = ~np.isclose(values, stored[checked, 2], rtol=RELATIVE_TOLERANCE, atol=0)
    return int(changed.sum()), int(checked.sum())
