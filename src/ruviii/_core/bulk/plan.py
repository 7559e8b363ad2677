"""What the bulk recipe will remove, and on what evidence. It looks at the design alone."""

from dataclasses import dataclass
from enum import StrEnum

import numpy as np
import scipy  # its subpackages load on first use

from .. import groups
from ..linalg import added_basis


class Evidence(StrEnum):
    """What shows variation to be unwanted, beyond the variables that are named."""

    NONE = "none"
    CONTROLS = "controls"
    REPLICATES = "replicates"


@dataclass(frozen=True)
class Plan:
    """The matrices are samples × columns."""

    kept: np.ndarray  # a constant, and the named biology
    unwanted: np.ndarray  # the named variables, as far as no replicates measure them
    linked: np.ndarray  # and as far as they do
    replicates: np.ndarray  # each sample's set
    evidence: Evidence
    # The named variables that the biology explains, with the contrasts that each has left.
    confounded: dict[str, int]


def _rank_beyond(kept: np.ndarray, columns: np.ndarray) -> int:
    return added_basis(kept, columns)[0].shape[1]


def make(
    n_samples: int,
    biology: list[np.ndarray],
    within: list[np.ndarray],
    unwanted: dict[str, np.ndarray],
    replicates: np.ndarray | None,
    has_listed_controls: bool,
) -> Plan:
    """Plan a fit. A variable is the integer codes of groups, or the floats of a quantity."""
    constant = np.ones((n_samples, 1))
    conditions = np.hstack([constant, *map(groups.as_columns, within)])
    kept = np.hstack([conditions, *map(groups.as_columns, biology)])
    each = {name: groups.as_columns(values) for name, values in unwanted.items()}
    columns = np.hstack([constant[:, :0], *each.values()])

    evidence = Evidence.CONTROLS if has_listed_controls else Evidence.NONE
    sets = np.arange(n_samples)
    linked = columns[:, :0]
    if replicates is not None:
        evidence = Evidence.REPLICATES
        sets = groups.with_singles(replicates)
    if replicates is not None and columns.size:
        within_sets = groups.deviations(columns, sets)
        unlinked = scipy.linalg.null_space(within_sets.round(12))
        linked = columns @ scipy.linalg.null_space(unlinked.T) if unlinked.size else columns
        columns = columns @ unlinked
        columns = added_basis(constant, columns)[0]

    # Batches may well be nested in the conditions of `within`, or be bridged by replicates.
    left = {name: _rank_beyond(kept, own) for name, own in each.items()}
    confounded = {
        name: left[name]
        for name, own in each.items()
        if left[name] < _rank_beyond(conditions if left[name] else constant, own)
        and not groups.deviations(own, sets).round(12).any()
    }
    return Plan(kept, columns, linked, sets, evidence, confounded)
