"""One integer for each observation, which says whose fit it is and what one of its values was.

It travels in `obs` through every subset and join. From the top it holds 15 bits of the fit's identity,
24 of a hash of the gene's stored mean, and the leading 24 of the value in single precision.
"""

import zlib

import numpy as np
import pandas as pd

from ..._blocks import Matrix
from ..._blocks.sources import read_entries
from ..._core.probes import Probes

BITS = 24
MASK = 2**BITS - 1
ROWS_IN_MEMORY, ROWS_FROM_DISK = 512, 8


def identity(*arrays: np.ndarray) -> int:
    return (
        zlib.crc32(b"".join(np.ascontiguousarray(array).tobytes() for array in arrays))
        % (2**15 - 1)
        + 1
    )


def gene_hashes(mean: np.ndarray) -> np.ndarray:
    return (pd.util.hash_array(mean) & np.uint64(MASK)).astype(np.int64)


def _value_bits(values: np.ndarray) -> np.ndarray:
    with np.errstate(over="ignore"):
        return (np.nan_to_num(values).astype(np.float32).view(np.uint32) >> 32 - BITS).astype(
            np.int64
        )


def make(fit_id: int, probes: Probes, mean: np.ndarray) -> np.ndarray:
    return (
        fit_id << 2 * BITS
        | gene_hashes(mean)[probes.row_columns] << BITS
        | _value_bits(probes.row_values)
    )


def owners(stamps: np.ndarray) -> np.ndarray:
    return stamps >> 2 * BITS


def count_changed(stamps: np.ndarray, matrix: Matrix, mean: np.ndarray) -> tuple[int, int]:
    """Return how many of some stamped values have changed, and how many were checked."""
    hashes = pd.Index(gene_hashes(mean))
    single = np.flatnonzero(~hashes.duplicated(keep=False))
    columns = np.append(single, -1)[hashes[single].get_indexer(stamps >> BITS & MASK)]
    rows = np.flatnonzero((columns >= 0) & (stamps & MASK != 0))
    most = ROWS_IN_MEMORY if matrix.in_memory else ROWS_FROM_DISK
    rows = rows[np.unique(np.linspace(0, len(rows) - 1, min(most, len(rows))).astype(int))]
    if not len(rows):
        return 0, 0
    now = read_entries(matrix.rows(rows), np.arange(len(rows)), columns[rows])
    return int((np.abs(_value_bits(now) - (stamps[rows] & MASK)) > 1).sum()), len(rows)
