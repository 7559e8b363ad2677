"""The linear model of a bulk study: its biology, and then what the unwanted variables add.

`values` is samples × genes, with NaN for gaps. `kept` and `unwanted` are samples × columns, and
`kept` holds a constant.
"""

from dataclasses import dataclass

import numpy as np

from ..._blocks import sizes
from ..de.moderated_t import variance_prior
from ..de.table import Table
from ..linalg import added_basis, column_basis

# It steadies a gene that is seen in few samples, as if this share of all had shown no effect.
RIDGE = 0.02


def _fill_gaps(values: np.ndarray, basis: np.ndarray) -> None:
    """Put each gene's fitted values in its gaps, so that least squares ignores them."""
    n_rows, n_columns = basis.shape
    gappy = np.flatnonzero(np.isnan(values).any(0))
    for span in sizes.spans(len(gappy), n_columns * max(n_rows, n_columns)):
        some = values[:, gappy[span]]
        observed = ~np.isnan(some)
        grams = (basis.T * observed.T[:, None]) @ basis + RIDGE * np.eye(n_columns)
        coefficients = np.linalg.solve(grams, (np.nan_to_num(some).T @ basis)[:, :, None])[:, :, 0]
        values[:, gappy[span]] = np.where(observed, some, basis @ coefficients.T)


@dataclass(frozen=True)
class LinearModel:
    """Everything is weighted by the samples' precision, so that its noise is alike in all rows."""

    roots: np.ndarray  # of the samples' weights
    design: np.ndarray  # samples × contrasts, unweighted: it gives the effects on each sample
    contrasts: np.ndarray  # contrasts × genes, each with the noise of one value
    residuals: np.ndarray  # samples × genes, and 0 in a gap
    freedom: int  # of a gene without gaps
    shares_observed: np.ndarray
    means: np.ndarray
    learning: np.ndarray  # some well-measured genes, from which what all share is learned

    @classmethod
    def fit(
        cls, values: np.ndarray, weights: np.ndarray, kept: np.ndarray, unwanted: np.ndarray
    ) -> "LinearModel":
        n_observed = (~np.isnan(values)).sum(0)
        means = np.nansum(values, axis=0) / np.maximum(n_observed, 1)
        learning = Table(values, means).learning_genes()
        roots = np.sqrt(weights / np.median(weights))[:, None]

        unwanted = unwanted - unwanted.mean(0)
        added, to_added = added_basis(kept * roots, unwanted * roots)
        basis = np.hstack([added, column_basis(kept * roots)])
        residuals = (values - means) * roots
        _fill_gaps(residuals, basis)
        coefficients = basis.T @ residuals
        residuals -= basis @ coefficients
        return cls(
            roots[:, 0],
            unwanted @ to_added,
            coefficients[: added.shape[1]],
            residuals,
            len(values) - basis.shape[1],
            n_observed / len(values),
            means,
            learning,
        )

    def variances(self, squares: np.ndarray, n_factors: int = 0) -> tuple[np.ndarray, float]:
        """Moderate sums of squares that some factors left. Also return their degrees of freedom."""
        n_missing = len(self.roots) * (1 - self.shares_observed)
        freedom = np.maximum(self.freedom - n_factors - n_missing, 0) * (squares > 0)
        prior_freedom, trend = variance_prior(squares, freedom, self.means)
        prior_freedom = float(np.clip(prior_freedom, 1, 1e6))
        variances = (prior_freedom * trend + squares) / (prior_freedom + freedom)
        return np.where(variances > 0, variances, np.inf), prior_freedom + self.freedom - n_factors
