"""Each sample against what the other samples predict for it.

A sample's own residual would hide much of its error in a small study. Values are samples ×
features with NaN for gaps, and a design is samples × terms.
"""

from dataclasses import dataclass

import numpy as np

from .. import groups, linalg

# A feature's variance is moderated by the typical one, with so many degrees of freedom.
PRIOR_FREEDOM = 4
# Gaps are filled with the model's values so often, which is ample where most are observed.
FILLING_ROUNDS = 3
# A sample with more leverage than this is alone in some group, so nothing predicts it.
MOST_LEVERAGE = 0.99


def design_of(variables: list[np.ndarray], n_samples: int) -> np.ndarray:
    """Return a constant, and the columns of some groupings and quantities."""
    return np.hstack([np.ones((n_samples, 1)), *map(groups.as_columns, variables)])


@dataclass(frozen=True)
class Prediction:
    coefficients: np.ndarray  # terms × features, from the trusted samples
    influence: np.ndarray  # samples × terms: times its error, a sample's part in those
    errors: np.ndarray  # 0 in a gap
    inflation: np.ndarray  # the variance of a sample's errors over that of a value; may be infinite
    own_squares: np.ndarray  # each sample's part in its features' residual squares
    squares: np.ndarray  # of each feature
    freedom: np.ndarray

    @classmethod
    def of(cls, logs: np.ndarray, design: np.ndarray, trusted: np.ndarray) -> "Prediction":
        is_gap = np.isnan(logs)
        solver = np.linalg.pinv(design[trusted], linalg.NEGLIGIBLE_LENGTH)
        filled = np.where(is_gap, 0, logs)
        for _ in range(FILLING_ROUNDS if is_gap.any() else 0):
            filled = np.where(is_gap, design @ (solver @ filled[trusted]), logs)
        coefficients = solver @ filled[trusted]
        residuals = np.where(is_gap, 0, filled - design @ coefficients)

        influence = design @ (solver @ solver.T)
        leverage = (influence * design).sum(1)
        is_spanned = np.abs(design @ (solver @ design[trusted]) - design).max(1) < 1e-6
        is_predicted = np.where(trusted, leverage < MOST_LEVERAGE, is_spanned)
        left = np.where(trusted & is_predicted, 1 - leverage, 1)
        errors = residuals / left[:, None]
        inflation = np.where(is_predicted, np.where(trusted, 1 / left, 1 + leverage), np.inf)
        own_squares = errors * residuals * trusted[:, None]
        squares = np.einsum("ij,ij->j", residuals[trusted], residuals[trusted])
        freedom = (1 - leverage[trusted]) @ ~is_gap[trusted]
        influence *= trusted[:, None]
        return cls(coefficients, influence, errors, inflation, own_squares, squares, freedom)

    def variances(self, without: np.ndarray | None = None) -> np.ndarray:
        """Return the features' moderated variances, or for some rows those without that row."""
        raw = self.squares / np.maximum(self.freedom, 1)
        prior = max(np.median(raw), linalg.NEGLIGIBLE_EIGENVALUE)
        squares = self.squares
        if without is not None:
            squares = np.maximum(squares - self.own_squares[without], 0)
        return (squares + PRIOR_FREEDOM * prior) / (self.freedom + PRIOR_FREEDOM)
