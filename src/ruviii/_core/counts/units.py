"""How a fit's values came from counts: as log(1 + unit × count), with one unit to a row.

The base is judged from a few dense rows × genes. The units come from each row's largest entry.
"""

import numpy as np
from scipy import sparse

from ..._blocks import Block, Job, Matrix
from ..inputs.counts_in_logs import BASES, LARGEST_LOG
from .sums import refuse_impossible

# Logs in single precision, or saved as text with a few digits, give their counts back this well.
TOLERANCE = 5e-3


def _units(largest_counts: np.ndarray, largest_logs: np.ndarray, base: float) -> np.ndarray:
    """Return 0 for a row without counts."""
    unlogged = np.expm1(largest_logs * np.log(base))
    return unlogged / np.where(largest_counts > 0, largest_counts, np.inf)


def find_base(counts: np.ndarray, logs: np.ndarray) -> float | None:
    """Return the base in which these rows are log(1 + unit × count), if there is one."""
    counts = np.nan_to_num(np.where(np.isnan(logs), 0, counts))
    logs = np.nan_to_num(logs)
    if counts.min() < 0 or np.abs(logs).max() > LARGEST_LOG:
        return None
    errors = []
    for base in BASES:
        units = _units(counts.max(1), np.maximum(logs.max(1), 0), base)
        errors.append(np.abs(np.log1p(counts * units[:, None]) / np.log(base) - logs).max())
    return float(BASES[np.argmin(errors)]) if min(errors) <= TOLERANCE else None


def _largest_in_rows(block: Block) -> list[np.ndarray]:
    values = sparse.csr_array(block, copy=True)
    values.sum_duplicates()
    refuse_impossible(values.data)
    values.data[np.isnan(values.data)] = 0
    return [values.max(axis=1).toarray().ravel().astype(float)]


def find_units(counts: Matrix, logs: Matrix, base: float) -> np.ndarray:
    largest_counts = np.concatenate(counts.run_one(Job(_largest_in_rows), "Reading counts"))
    largest_logs = np.concatenate(logs.run_one(Job(_largest_in_rows), "Reading logs"))
    return _units(largest_counts, largest_logs, base)
