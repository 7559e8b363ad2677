"""Choose a recipe's steps and k on held-out replicates, by a measure that removing biology cannot improve.

It is the typical gap between runs of one specimen, over that between different specimens of one batch.
"""

from contextlib import suppress

import numpy as np

from ..._blocks import as_matrix
from ..._messages import InputError, muted
from .. import groups
from ..design import Design
from ..fit import estimator, w_hat

N_FOLDS, FEWEST_PAIRS, MOST_PAIRS, MOST_FEATURES = 3, 4, 1500, 1000
KS = np.array([0, 1, 2, 3, 5, 8, 12, 18, 27, 40])
# With all features as controls, each factor takes about one feature's worth of any true effect.
FEATURES_TO_A_FACTOR = 20
FIRST_GAIN, GAIN = 0.03, 0.01  # that any factors at all, and a further step or factor, must bring


def _pairs(codes: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    order = np.lexsort((rng.random(len(codes)), codes))
    pairs = np.vstack([np.column_stack([order[:-step], order[step:]]) for step in (1, 2, 3)])
    pairs = pairs[(codes[pairs[:, 0]] == codes[pairs[:, 1]]) & (codes[pairs[:, 0]] >= 0)]
    return pairs[groups.sample_rows(len(pairs), MOST_PAIRS, rng)]


class Trial:
    """Pairs of runs to judge by, and folds that hide them from the fit."""

    def __init__(
        self, specimen: np.ndarray, batch: np.ndarray, qc: np.ndarray, rng: np.random.Generator
    ) -> None:
        self.specimen, self.rng = specimen, rng
        strangers = _pairs(np.where(qc, -1, batch), rng)
        self.strangers = strangers[np.ptp(specimen[strangers], axis=1) > 0]
        # Repeats are hidden whole. The QCs are one specimen, so some of their runs are, and only for want of repeats.
        of_specimen = groups.shuffled_ranks(np.zeros(groups.count(specimen), int), rng)
        repeated = groups.sizes(specimen) > 1
        of_specimen[repeated] = np.argsort(np.argsort(of_specimen[repeated]))
        fold = np.where(qc, groups.shuffled_ranks(qc * 1, rng), of_specimen[specimen]) % N_FOLDS
        for judged in (~qc, np.ones_like(qc)):
            self.fold = np.where(judged, fold, -1)
            self.twins = _pairs(groups.combine(specimen, self.fold), rng)
            across = np.ptp(batch[self.twins], axis=1) > 0
            self.spans_batches = across.sum() >= FEWEST_PAIRS or not batch.any()
            if across.sum() >= FEWEST_PAIRS:
                self.twins = self.twins[across]
                break

    @property
    def is_possible(self) -> bool:
        return min(len(self.twins), len(self.strangers)) >= FEWEST_PAIRS

    def errors(self, y: np.ndarray, controls: np.ndarray, ks: np.ndarray) -> np.ndarray:
        """Return the measure at each k, or NaN where the other replicates cannot give that k."""
        gaps: list[list[np.ndarray]] = [[] for _ in ks]
        for fold in np.unique(self.fold[self.twins[:, 0]]):
            twins, fit = self.twins[self.fold[self.twins[:, 0]] == fold], None
            design = Design.build(np.where(self.fold == fold, -1, self.specimen))
            for k in ks[(ks > 0) & (ks <= design.freedom)][::-1]:
                with muted(), suppress(InputError):
                    fit = estimator.fit(as_matrix(y), design, controls, int(k), int(k), self.rng)
                    break
            for found, k in zip(gaps, ks, strict=True):
                if k and (fit is None or k > len(fit.alpha)):
                    found.append(np.full((len(twins), y.shape[1]), np.inf))
                    continue
                values = (
                    y - w_hat.w_at_smaller_k(fit.w, fit.t, k) @ fit.alpha[:k] if k and fit else y
                )
                own, other = (
                    np.abs(values[pairs[:, 0]] - values[pairs[:, 1]])
                    for pairs in (twins, self.strangers)
                )
                typical = groups.observed_medians(other)
                found.append(own / np.where(typical > 0, typical, np.nan))
        return np.array([_typical(np.vstack(found)) for found in gaps])


def _typical(ratios: np.ndarray) -> float:
    medians = groups.observed_medians(ratios)
    medians = medians[medians > 0]
    return float(np.median(medians)) if len(medians) and not np.isinf(ratios).any() else np.nan


def choose(
    logs: np.ndarray,
    levelled: np.ndarray,
    trial: Trial,
    controls: np.ndarray,
    k: int | None,
    named_controls: bool,
) -> tuple[bool, int, dict[str, np.ndarray]]:
    """Return whether to remove the drift, k, and the table of held-out errors."""
    if not trial.is_possible:
        return (
            True,
            k or 0,
            {"drift": np.empty(0, bool), "k": np.empty(0, int), "error": np.empty(0)},
        )
    most = controls.sum() // (2 if named_controls else FEATURES_TO_A_FACTOR)
    ks = KS[most >= KS] if k is None else np.array([k])
    used = np.zeros(len(controls), bool)
    for mask in (controls, ~controls):
        used[np.flatnonzero(mask)[groups.sample_rows(mask.sum(), MOST_FEATURES, trial.rng)]] = True
    # Replicates that stay within their batch cannot see what levelling the batches does.
    steps = [False, True] if trial.spans_batches else [True]
    errors = np.array(
        [
            trial.errors((levelled if step else logs)[:, used].astype(float), controls[used], ks)
            for step in steps
        ]
    )
    table = {
        "drift": np.repeat(steps, len(ks)),
        "k": np.tile(ks, len(steps)),
        "error": errors.ravel(),
    }
    if np.isnan(errors).all():
        return True, k or 0, table
    if not ks[0] and np.fmin.reduce(errors[:, 0]) <= np.nanmin(errors) * (1 + FIRST_GAIN):
        errors = errors[:, :1]
    # The fewest factors, and then the fewest steps, that come near the best.
    column, row = np.argwhere(np.nanmin(errors) * (1 + GAIN) >= errors.T)[0]
    return steps[row], int(ks[column]), table


def least_biological(y: np.ndarray, kinds: np.ndarray) -> np.ndarray:
    """Flag the four fifths of the features in which these groups explain the least."""
    values, kinds = y[kinds >= 0], groups.renumber(kinds[kinds >= 0])
    within, total = (
        (groups.observed_deviations(values, codes)[0] ** 2).sum(0) for codes in (kinds, 0 * kinds)
    )
    unexplained = within / np.maximum(total, 1e-300)
    return unexplained >= np.quantile(unexplained, 0.2)
