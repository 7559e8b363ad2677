"""The values of a bulk study: normalised for the user, and made comparable for the fit."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._blocks import Matrix, dense, require_room
from ..._messages import Argument, Cure, Fact, InputError
from .. import groups
from ..inputs.counts_in_logs import differ
from ..inputs.first_pass import make_first_pass
from ..inputs.scale import warn_of_counts
from . import logs

# The values, their residuals and the adjusted layer are held at once.
COPIES = 4


def _whole(matrix: Matrix) -> np.ndarray:
    require_room(matrix, COPIES * matrix.shape[1])
    return np.array(dense(matrix.rows(np.arange(matrix.shape[0]))), float)


def _varies(values: np.ndarray) -> np.ndarray:
    return np.fmax.reduce(values) > np.fmin.reduce(values)


def _of_controls(values: np.ndarray, controls: np.ndarray) -> np.ndarray:
    lacking = ~np.nan_to_num(values[:, controls]).any(1)
    if lacking.any():
        raise InputError(
            Fact(
                Argument("controls"),
                f" has no gene with a value in {lacking.sum():,} samples, the first at position "
                f"{lacking.argmax()}.",
            ),
            Cure("List more genes, or drop those samples."),
        )
    return values[:, controls]


@dataclass(frozen=True)
class Values:
    # Samples × genes, in memory. They lack what depth does to logs, and a gene that doesn't vary
    # in the input doesn't here.
    comparable: np.ndarray
    varies: np.ndarray
    # Of the samples, by depth alone. Their residuals would weigh down whatever biology is rare.
    weights: np.ndarray
    normalised: Any = None  # the layer to store, unless the input is used as it is
    normalised_by: str | None = None
    totals: np.ndarray | None = None  # of counts
    scaling: logs.Scaling | None = None  # of counts
    level_centres: np.ndarray | None = None  # of logs: the means of the controls, and else NaN

    @classmethod
    def of_counts(cls, matrix: Matrix, where: str, controls: np.ndarray | None) -> "Values":
        depths = logs.library_sizes(matrix, where)
        counts = _whole(matrix)
        varies = _varies(counts)
        if controls is not None:
            _of_controls(counts, controls)
        used = ~depths.constant_genes if controls is None else controls
        factors, scaling = logs.size_factors(counts, used)
        comparable = np.log2(counts / factors[:, None] + 1)
        if differ(depths.totals):  # otherwise they are TPM, or all have one bias
            comparable -= logs.bias_of_logs(counts, factors)
        comparable[:, ~varies] = 0
        by = "size factors" if controls is None else "the controls"
        weights = logs.precisions(counts[:, varies], factors)
        normalised = logs.log_counts(matrix, factors)
        return cls(comparable, varies, weights, normalised, by, depths.totals, scaling)

    @classmethod
    def of_logs(cls, matrix: Matrix, controls: np.ndarray | None) -> "Values":
        warn_of_counts(make_first_pass(matrix).value_sample)
        values = _whole(matrix)
        varies = _varies(values)
        if controls is None:
            return cls(np.where(varies, values, 0), varies, np.ones(len(values)))
        centres = np.where(controls, make_first_pass(matrix).mean, np.nan)
        values -= groups.row_levels(_of_controls(values, controls))[:, None]
        weights = np.ones(len(values))
        comparable = np.where(varies, values, 0)
        return cls(comparable, varies, weights, values, "the controls", level_centres=centres)
