"""The fit's own Ŵ as covariates, where real replicates or listed controls vouch for it.

True effects leak into Ŵ through controls that respond. So Ŵ is measured again without those, and
only its leading directions enter the model. `values` is rows × genes.
"""

from dataclasses import dataclass, replace

import numpy as np
import scipy  # its subpackages load on first use

from .. import groups, linalg
from ..ruv3.estimator import too_few_controls
from . import variances
from .estimates import Estimate
from .regression import Terms, regress
from .table import Table

# Controls that respond at this false discovery rate stop measuring Ŵ,
LEAK_FDR = 0.05
# but this share of them always stays, in case the effect is broad.
LEAST_SHARE_OF_CONTROLS = 0.25
# The controls seldom change after the second round. This bounds the work if they never settle.
MOST_ROUNDS = 4
# Ŵ was not chosen for this test, so it gets only one direction to this many rows.
ROWS_TO_A_FACTOR = 4
# A direction of Ŵ is unwanted if replicates show over this share of its variance.
LEAST_SHARE_IN_REPLICATES = 0.5


@dataclass(frozen=True)
class FittedFactors:
    """A fit, for the rows of a test."""

    w: np.ndarray  # rows × k
    alpha: np.ndarray  # k × genes
    mean: np.ndarray
    controls: np.ndarray
    as_fitted: bool  # whether `w` was measured through these very controls
    vouched_for: np.ndarray  # k × k: it takes Ŵ to the part that is shown to be unwanted

    def of_genes(self, genes: np.ndarray) -> "FittedFactors":
        return replace(
            self, alpha=self.alpha[:, genes], mean=self.mean[genes], controls=self.controls[genes]
        )

    def measured_through(self, values: np.ndarray, controls: np.ndarray) -> np.ndarray:
        """Return Ŵ from some of the controls. A missing value counts as what the fit expects."""
        if self.as_fitted and np.array_equal(controls, self.controls):
            return self.w
        alpha = self.alpha[:, controls]
        left = np.nan_to_num(values[:, controls] - self.mean[controls] - self.w @ alpha)
        return self.w + left @ np.linalg.pinv(alpha)


def shown_by_replicates(w: np.ndarray, replicates: np.ndarray) -> np.ndarray:
    """Return the projection of Ŵ onto the directions in which replicates differ as specimens do.

    Measured through all genes, a weak factor is mostly the biology that happens to resemble it.
    Replicates then agree on it.
    """
    repeated = groups.drop_small(replicates, 2)
    within = groups.deviations(w[repeated >= 0], groups.renumber(repeated[repeated >= 0]))
    # In these coordinates, Ŵ has unit variance in every direction.
    _, sizes, axes = np.linalg.svd((w - w.mean(0)) / np.sqrt(len(w) - 1), full_matrices=False)
    n_axes = linalg.leading(sizes > 1e-9 * sizes.max(initial=0))
    to_units = axes[:n_axes].T / sizes[:n_axes]
    scaled = within @ to_units
    shares, directions = np.linalg.eigh(scaled.T @ scaled / groups.freedom(repeated))
    kept = directions[:, shares > LEAST_SHARE_IN_REPLICATES]
    return to_units @ kept @ kept.T @ (sizes[:n_axes, None] * axes[:n_axes])


def _leading_directions(w: np.ndarray, alpha: np.ndarray, terms: Terms, most: int) -> np.ndarray:
    """Return the directions in which Ŵα̂ varies most, beyond what the covariates explain."""
    known = terms.basis(terms.others)
    scaled = w @ np.linalg.qr(alpha.T).R.T
    left = terms.within_blocks(scaled)
    directions, sizes, _ = np.linalg.svd(left - known @ (known.T @ left), full_matrices=False)
    count = min(most, linalg.leading(sizes > 1e-6 * np.linalg.norm(scaled)))
    while count and not terms.allowing_for(directions[:, :count]).is_estimable:
        count -= 1
    return directions[:, :count]


def _respond(pvalues: np.ndarray) -> np.ndarray:
    """Flag the genes that respond in any contrast. `pvalues` is contrasts × genes."""
    least = np.minimum(np.nan_to_num(pvalues, nan=1).min(0) * len(pvalues), 1)
    significant = scipy.stats.false_discovery_control(least) < LEAK_FDR
    return significant & (least < np.quantile(least, 1 - LEAST_SHARE_OF_CONTROLS))


def as_covariates(
    factors: FittedFactors, table: Table, precision: np.ndarray, terms: Terms
) -> np.ndarray:
    """Return rows × the leading directions of Ŵ that the model has room for."""
    values = table.values
    most = min(len(values) // ROWS_TO_A_FACTOR, terms.freedom // 2)
    # A Ŵ that is full of a strong effect hides it, so the first look is taken without one.
    directions = np.empty((len(values), 0))
    if not (most and len(factors.alpha) and factors.controls.any()):
        return directions
    controls = None
    for _ in range(MOST_ROUNDS):
        fit = regress(values, precision, terms.allowing_for(directions))
        pvalues = Estimate.of(fit, variances.moderate(fit, table.means)).t_tests()["pvalue"]
        remaining = factors.controls.copy()
        remaining[factors.controls] = ~_respond(pvalues[:, factors.controls])
        if too_few_controls(len(factors.alpha), remaining.sum()):
            remaining = factors.controls if controls is None else controls
        if controls is not None and np.array_equal(remaining, controls):
            break
        controls = remaining
        w = factors.measured_through(values, controls)
        directions = _leading_directions(w @ factors.vouched_for, factors.alpha, terms, most)
    return directions
