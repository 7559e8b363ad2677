"""One integer for each observation, which says whose fit it is and what one of its values was.

It travels in `obs` through every subset and join. From the top, it holds three fields:

- 15 bits of the fit's identity;
- 24 bits of a hash of one gene's stored mean, which finds that gene again;
- the leading 24 bits of the observation's value for that gene, in single precision.
"""

import zlib

import numpy as np
import pandas as pd

from ..._blocks import Matrix
from ..._blocks.sources import read_entries
from ..._core import groups
from ..._core.inputs.value_sample import ValueSample

# The width of the gene's field and of the value's. Stored stamps fix it.
FIELD_BITS = 24
FIELD_MASK = 2**FIELD_BITS - 1
IDENTITY_SHIFT = 2 * FIELD_BITS
# Identities run from 1 to this, which fills an int64 up to its sign.
LARGEST_IDENTITY = 2**15 - 1
# No identity is 0, so a smaller number is the user's own.
SMALLEST_STAMP = 1 << IDENTITY_SHIFT
# Every reading of a fit checks this many rows: enough to see a part rescaled, and still quick.
ROWS_IN_MEMORY = 512
# Each row of a matrix on disk may cost a chunk's read.
ROWS_FROM_DISK = 8


def identity(*arrays: np.ndarray) -> int:
    """Return a fit's identity, from a checksum of its arrays."""
    contents = b"".join(np.ascontiguousarray(array).tobytes() for array in arrays)
    return zlib.crc32(contents) % LARGEST_IDENTITY + 1


def gene_hashes(mean: np.ndarray) -> np.ndarray:
    return (pd.util.hash_array(mean) & np.uint64(FIELD_MASK)).astype(np.int64)


def _leading_bits(values: np.ndarray) -> np.ndarray:
    with np.errstate(over="ignore"):
        single = np.nan_to_num(values).astype(np.float32)
    dropped_bits = np.finfo(np.float32).bits - FIELD_BITS
    return (single.view(np.uint32) >> dropped_bits).astype(np.int64)


def make(fit_id: int, value_sample: ValueSample, mean: np.ndarray) -> np.ndarray:
    identity_field = fit_id << IDENTITY_SHIFT
    hashes = gene_hashes(mean)
    gene_field = hashes[value_sample.row_columns] << FIELD_BITS
    # A gene could be taken for another of the same mean, so its values are never checked.
    is_ambiguous = pd.Index(hashes).duplicated(keep=False)[value_sample.row_columns]
    value_field = np.where(is_ambiguous, 0, _leading_bits(value_sample.row_values))
    return identity_field | gene_field | value_field


def made_distinct(stamps: np.ndarray) -> np.ndarray:
    """Make the stamps tell observations apart, as those of sparse data don't.

    One that repeats gets its row's number for a gene and zero for a value, and is never checked.
    """
    numbered = (owners(stamps) << IDENTITY_SHIFT) | (np.arange(len(stamps)) << FIELD_BITS)
    is_spare = pd.Index(stamps).duplicated() | (stamps & FIELD_MASK == 0)
    # Rows beyond the field's width keep their stamps.
    return np.where(is_spare & (np.arange(len(stamps)) <= FIELD_MASK), numbered, stamps)


def owners(stamps: np.ndarray) -> np.ndarray:
    """Return the identity of each observation's fit."""
    return stamps >> IDENTITY_SHIFT


def _stamped_genes(stamps: np.ndarray, mean: np.ndarray) -> np.ndarray:
    """Return the position of each stamp's gene, or -1 if no gene or several have its hash."""
    hashes = pd.Index(gene_hashes(mean))
    unambiguous = np.flatnonzero(~hashes.duplicated(keep=False))
    found = hashes[unambiguous].get_indexer((stamps >> FIELD_BITS) & FIELD_MASK)
    return np.append(unambiguous, -1)[found]


def count_changed(stamps: np.ndarray, matrix: Matrix, mean: np.ndarray) -> tuple[int, int]:
    """Return how many of some stamped values have changed, and how many were checked."""
    columns = _stamped_genes(stamps, mean)
    stamped_bits = stamps & FIELD_MASK
    # A zero says little, since most transformations keep it. Missing values are stamped as zero.
    checkable = np.flatnonzero((columns >= 0) & (stamped_bits != 0))
    if not len(checkable):
        return 0, 0
    most = ROWS_IN_MEMORY if matrix.in_memory else ROWS_FROM_DISK
    rows = checkable[groups.evenly_spaced(len(checkable), most)]
    values = read_entries(matrix.rows(rows), np.arange(len(rows)), columns[rows])
    # Rounding can carry into the last bit that is kept.
    changed = np.abs(_leading_bits(values) - stamped_bits[rows]) > 1
    return int(changed.sum()), len(rows)
