"""RUV-III where values are missing, keeping one Ŵ and one α̂.

The factors are learned from the well-observed features. Every other feature's α̂ is a regression of
its observed within-set deviations on those of Ŵ, with fewer factors where it has little freedom.
"""

import numpy as np

from ..._blocks import Matrix, as_matrix, dense, require_memory, sizes
from ..._messages import Argument, Cure, Fact, InputError, logger
from .. import groups, linalg
from ..adjusted.pca import adjusted_means
from ..design import Design
from ..survey import Survey
from . import w_hat

# A feature is well observed if it has this share of the typical control's degrees of freedom.
WELL_OBSERVED = 0.75
FILL_ROUNDS = 10
CENTRING_ROUNDS = 2


def regress_within_sets(
    deviations: np.ndarray, seen: np.ndarray, w: np.ndarray, sets: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Regress each feature's deviations on those of Ŵ, centred over the same rows.

    Returns α̂, and the number of leading factors that each feature could support.
    """
    scores, t = np.linalg.qr(groups.deviations(w, sets))
    (n_rows, k), membership = scores.shape, groups.indicator(sets).T.tocsr()
    freedom = n_rows - membership.shape[0]
    outer = (scores[:, :, None] * scores[:, None, :]).reshape(n_rows, k * k)
    slopes, ranks = np.empty((seen.shape[1], k)), np.empty(seen.shape[1], int)
    for part in sizes.spans(len(slopes), n_rows * k + k * k):
        mask = seen[:, part].astype(float)
        sums = membership @ (mask[:, :, None] * scores[:, None, :]).reshape(n_rows, -1)
        sums = (
            sums.reshape(-1, mask.shape[1], k)
            / np.sqrt(np.maximum(membership @ mask, 1))[:, :, None]
        )
        grams = (mask.T @ outer).reshape(-1, k, k) - sums.transpose(1, 2, 0) @ sums.transpose(
            1, 0, 2
        )
        # The trace of each leading block's inverse is the variance of that many slopes.
        inverse_root = np.linalg.inv(np.linalg.cholesky(grams + 1e-10 * np.eye(k)))
        added = (inverse_root**2).sum(2).cumsum(1) / freedom
        # Take factors until estimating them would add more noise than the feature has.
        ranks[part] = (added <= 1 + 1e-6).sum(1)
        slopes[part] = linalg.solve_leading(grams, deviations[:, part].T @ scores, ranks[part])
    return np.linalg.lstsq(t, slopes.T, rcond=None)[0] * (np.arange(k)[:, None] < ranks), ranks


class Replicates:
    """The rows of R with their gaps, held in memory."""

    def __init__(
        self, matrix: Matrix, design: Design, survey: Survey, controls: np.ndarray
    ) -> None:
        require_memory(
            (4 * len(design.sets), matrix.shape[1]),
            8,
            "With missing values the replicates are held in memory. Their workspace",
            "Use pseudo-samples (`ruv.pp.prps`) in place of large replicate sets.",
        )
        self._matrix, self._design, self._mean, self._controls = (
            matrix,
            design,
            survey.mean,
            controls,
        )
        self._n_missing = survey.n_missing
        real = dense(matrix.rows(design.real)) if len(design.real) else survey.averages[:0]
        rows = np.vstack([real, survey.averages])
        self._seen = ~np.isnan(rows)
        self._deviations, self._freedom = groups.observed_deviations(rows, design.sets)
        usable = self._freedom[controls & (self._freedom > 0)]
        if not len(usable):
            raise InputError(
                Fact(
                    f"None of the {controls.sum():,} ",
                    Argument("controls"),
                    " is observed twice within a replicate set.",
                ),
                Cure("Choose controls with fewer missing values."),
            )
        self.core = self._freedom >= WELL_OBSERVED * np.median(usable)
        logger.info(
            "Missing values: learning from %d well-observed features, with %d of the %d controls.",
            self.core.sum(),
            (self.core & controls).sum(),
            controls.sum(),
        )

    @property
    def core_has_gaps(self) -> bool:
        return not self._seen[:, self.core].all()

    def filled_core(self, alpha: np.ndarray | None = None) -> tuple[Matrix, Design, np.ndarray]:
        """Return the well-observed features as a complete study.

        Gaps start at their set's mean. Given factors to start from, gaps and factors refine each other.
        """
        observed, seen, sets = (
            self._deviations[:, self.core],
            self._seen[:, self.core],
            self._design.sets,
        )
        r = observed
        for _ in range(0 if alpha is None else FILL_ROUNDS):
            u = np.linalg.qr(r @ alpha.T)[0]  # type: ignore[union-attr]
            alpha = u.T @ r
            fitted = u @ alpha
            r = (
                fitted
                + groups.observed_deviations(np.where(seen, observed - fitted, np.nan), sets)[0]
            )
        return as_matrix(r), Design.build(sets), r[:0]

    def estimate(
        self, core_alpha: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """Return Ŵ, α̂, the centring, and the number of factors for each feature."""
        alpha = np.zeros((len(core_alpha), len(self.core)))
        alpha[:, self.core] = core_alpha
        measuring, mean = self._controls & self.core, self._mean
        w, w_ranks = w_hat.w_from_observed_controls(self._matrix, measuring, mean, alpha)
        # A control that is missing where Ŵ is low has too high a mean. Its adjusted values don't.
        for _ in range(CENTRING_ROUNDS if self._n_missing[measuring].any() else 0):
            mean = np.where(measuring, adjusted_means(self._matrix, w - w.mean(0), alpha), mean)
            w, w_ranks = w_hat.w_from_observed_controls(self._matrix, measuring, mean, alpha)
        w_hat.warn_of_short_rows(w_ranks, len(alpha))

        ranks, rest = np.full(len(self.core), len(alpha)), ~self._seen.all(0) & ~measuring
        if rest.any():
            alpha[:, rest], ranks[rest] = regress_within_sets(
                self._deviations[:, rest],
                self._seen[:, rest],
                self._design.average(w),
                self._design.sets,
            )
        return w, alpha, mean, ranks
