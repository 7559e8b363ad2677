"""RUV-III where values are missing, keeping one Ŵ and one α̂. This is not in the paper.

R, rows × features, holds each observed value's deviation from its set's observed mean. The factors
are learned from the well-observed features, whose few gaps are filled for that step only. Each row
of Ŵ, observations × k, comes from the well-observed controls that the observation has. Every other
feature with gaps gets its column of α̂, k × features, from a regression of its observed deviations
on those of Ŵ, with fewer factors where it has few degrees of freedom.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..._blocks import Matrix, dense, require_memory, sizes
from ..._messages import Argument, Cure, Fact, InputError, logger
from .. import groups, linalg
from ..adjusted.pca import adjusted_means
from ..inputs.first_pass import FirstPass
from . import w_hat
from .design import Design

# A feature is well observed if it has this share of the median control's degrees of freedom. So at
# least half of the usable controls are, however gappy the study.
WELL_OBSERVED = 0.75
# Rounds in which gaps and factors refine each other. Each costs a few products with R.
FILL_ROUNDS = 10
# Rounds in which the controls' means and Ŵ refine each other. Each costs up to three passes.
CENTRING_ROUNDS = 2
# A feature takes factors until estimating them would add more noise than it has. The margin keeps
# rounding from refusing the last factor of a complete feature, which can add exactly as much.
MOST_ADDED_NOISE = 1 + 1e-6


@dataclass(frozen=True)
class Factors:
    """The estimates of a fit, with or without gaps. The fields mean what they do in `Fit`."""

    w: np.ndarray
    alpha: np.ndarray
    t: np.ndarray
    mean: np.ndarray
    gene_ranks: np.ndarray


class Slopes(NamedTuple):
    alpha: np.ndarray  # k × features
    ranks: np.ndarray  # the number of leading factors that each feature could support


def _observed_grams(
    scores: np.ndarray, outer: np.ndarray, observed: np.ndarray, membership: sparse.csr_array
) -> np.ndarray:
    """Return features × k × k: the scores' Gram matrix, centred within sets over observed rows.

    `scores` is rows × k, and `outer` holds each row's outer product with itself, flattened.
    """
    n_rows, k = scores.shape
    n_features = observed.shape[1]
    weights = observed.astype(float)
    # Centring a set takes away its sum's outer product with itself, divided by its count.
    set_sums = membership @ (weights[:, :, None] * scores[:, None, :]).reshape(n_rows, -1)
    set_sums = set_sums.reshape(-1, n_features, k)
    set_counts = np.maximum(membership @ weights, 1)
    set_sums /= np.sqrt(set_counts)[:, :, None]
    uncentred = (weights.T @ outer).reshape(n_features, k, k)
    return uncentred - set_sums.transpose(1, 2, 0) @ set_sums.transpose(1, 0, 2)


def _supported_ranks(grams: np.ndarray, freedom: int) -> np.ndarray:
    """Return how many leading factors each feature can take, from its Gram matrix."""
    # The scores are orthonormal, so no eigenvalue is above 1.
    ridge = linalg.NEGLIGIBLE_EIGENVALUE * np.eye(grams.shape[-1])
    inverse_roots = np.linalg.inv(np.linalg.cholesky(grams + ridge))
    # The trace of each leading block's inverse is the variance of that many slopes.
    traces = (inverse_roots**2).sum(2).cumsum(1)
    added_noise = traces / freedom
    return (added_noise <= MOST_ADDED_NOISE).sum(1)


def regress_within_sets(
    deviations: np.ndarray, observed: np.ndarray, w: np.ndarray, sets: np.ndarray
) -> Slopes:
    """Regress each feature's deviations on those of Ŵ, centred over the same rows.

    `deviations` and the mask `observed` are rows × features, and `w` is rows × k.
    """
    scores, triangle = np.linalg.qr(groups.deviations(w, sets))
    n_rows, k = scores.shape
    n_features = observed.shape[1]
    freedom = groups.freedom(sets)
    membership = groups.indicator(sets).T.tocsr()
    outer = (scores[:, :, None] * scores[:, None, :]).reshape(n_rows, k * k)

    slopes = np.empty((n_features, k))
    ranks = np.empty(n_features, int)
    workspace_per_feature = n_rows * k + k * k
    for features in sizes.spans(n_features, workspace_per_feature):
        grams = _observed_grams(scores, outer, observed[:, features], membership)
        ranks[features] = _supported_ranks(grams, freedom)
        cross_products = deviations[:, features].T @ scores
        slopes[features] = linalg.solve_leading(grams, cross_products, ranks[features])

    # From slopes on the orthonormal scores back to slopes on Ŵ.
    alpha = np.linalg.lstsq(triangle, slopes.T, rcond=None)[0]
    supported = np.arange(k)[:, None] < ranks
    return Slopes(alpha * supported, ranks)


class GappyReplicates:
    """The rows of R with their gaps, held in memory."""

    def __init__(
        self, matrix: Matrix, design: Design, first_pass: FirstPass, controls: np.ndarray
    ) -> None:
        # Filling the gaps holds about four arrays of R's size, in float64.
        require_memory(
            (4 * len(design.sets), matrix.shape[1]),
            8,
            "With missing values the replicates are held in memory. Their workspace",
            "Use pseudo-samples (`ruv.pp.prps`) in place of large replicate sets.",
        )
        self.sets = design.sets
        self._matrix = matrix
        self.design = design
        self._first_pass = first_pass
        rows = first_pass.averages
        if len(design.real):
            rows = np.vstack([dense(matrix.rows(design.real)), rows])
        self._observed = ~np.isnan(rows)
        self._deviations, freedom = groups.observed_deviations(rows, design.sets)

        usable_controls = controls & (freedom > 0)
        if not usable_controls.any():
            raise InputError(
                Fact(
                    f"None of the {controls.sum():,} ",
                    Argument("controls"),
                    " is observed twice within a replicate set.",
                ),
                Cure("Choose controls with fewer missing values."),
            )
        self.well_observed = freedom >= WELL_OBSERVED * np.median(freedom[usable_controls])
        self.controls = controls & self.well_observed  # those that Ŵ is estimated from
        logger.info(
            "Missing values: learning from %d well-observed features, with %d of the %d controls.",
            self.well_observed.sum(),
            self.controls.sum(),
            controls.sum(),
        )

    @property
    def needs_filling(self) -> bool:
        return not self._observed[:, self.well_observed].all()

    def filled(self, alpha: np.ndarray | None) -> np.ndarray:
        """Return R for the well-observed features, with no gaps.

        Gaps start at their set's mean. Given an α̂ to start from, gaps and α̂ refine each other.
        """
        deviations = self._deviations[:, self.well_observed]
        if alpha is None:
            return deviations
        observed = self._observed[:, self.well_observed]
        r = deviations
        for _ in range(FILL_ROUNDS):
            u = np.linalg.qr(r @ alpha.T).Q
            alpha = u.T @ r
            fitted = u @ alpha
            # A gap takes its fitted value. The observed values keep their differences within sets.
            residuals = np.where(observed, deviations - fitted, np.nan)
            residuals = groups.observed_deviations(residuals, self.sets).values
            r = fitted + residuals
            del residuals  # or the next round would hold one more array of R's size
        return r

    def estimate(self, well_observed_alpha: np.ndarray) -> Factors:
        """Estimate Ŵ, and extend α̂ to all features."""
        k = len(well_observed_alpha)
        n_features = len(self.well_observed)
        alpha = np.zeros((k, n_features))
        alpha[:, self.well_observed] = well_observed_alpha

        mean = self._first_pass.mean
        w, row_ranks = w_hat.w_from_observed_controls(self._matrix, self.controls, mean, alpha)
        if self._first_pass.n_missing[self.controls].any():
            # A control that is missing where Ŵ is low has too high a mean. Once adjusted it hasn't.
            for _ in range(CENTRING_ROUNDS):
                adjusted_mean = adjusted_means(self._matrix, w - w.mean(0), alpha)
                mean = np.where(self.controls, adjusted_mean, mean)
                w, row_ranks = w_hat.w_from_observed_controls(
                    self._matrix, self.controls, mean, alpha
                )
        w_hat.warn_of_short_rows(row_ranks, k)

        gene_ranks = np.full(n_features, k)
        has_gaps = ~self._observed.all(0)
        regressed = has_gaps & ~self.controls
        if regressed.any():
            slopes = regress_within_sets(
                self._deviations[:, regressed],
                self._observed[:, regressed],
                self.design.average(w),
                self.sets,
            )
            alpha[:, regressed] = slopes.alpha
            gene_ranks[regressed] = slopes.ranks
        t = np.linalg.qr(alpha[:, self.controls].T).R
        return Factors(w, alpha, t, mean, gene_ranks)
