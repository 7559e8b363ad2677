"""Choose a recipe's steps and k on held-out replicates.

A third of the repeated specimens at a time is hidden from RUV-III. For each feature, the error is
the median gap between two runs of a hidden specimen (twins), over that between runs of different
specimens in one batch (strangers). Removing biology shrinks the second gap, so it gains nothing.
The median over features is compared between the candidates.

Values are runs × features. Pairs are pairs × 2, and hold rows.
"""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from ..._blocks import as_matrix
from ..._messages import InputError, muted
from .. import groups
from ..design import Design
from ..fit import estimator, w_hat

# Each fold costs a fit, and two thirds of the replicates give much the same factors as all.
N_FOLDS = 3
# The median of fewer gaps is noise.
FEWEST_PAIRS = 4
# More pairs or features than these cost time, and leave the medians as they are.
MOST_PAIRS = 1500
MOST_FEATURES = 1000
# The error changes ever more slowly with k.
KS = np.array([0, 1, 2, 3, 5, 8, 12, 18, 27, 40])
# With all features as controls, each factor takes about one feature's worth of any true effect.
FEATURES_TO_A_FACTOR = 20
# With fewer standards to a factor, Ŵ adds more noise than a feature had.
STANDARDS_TO_A_FACTOR = 2
# The gain that any factors at all must bring, since the best of many k looks good by chance.
FIRST_GAIN = 0.03
# The gain that a further step or factor must bring.
GAIN = 0.01


@dataclass(frozen=True)
class Choice:
    remove_drift: bool
    k: int
    table: dict[str, np.ndarray]  # "drift", "k" and "error", with a row for each candidate


def _pairs(codes: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Pair each run with up to three others of its group, at random."""
    order = np.lexsort((rng.random(len(codes)), codes))
    pairs = np.vstack([np.column_stack([order[:-step], order[step:]]) for step in (1, 2, 3)])
    first, second = codes[pairs].T
    pairs = pairs[(first == second) & (first >= 0)]
    return pairs[groups.sample_rows(len(pairs), MOST_PAIRS, rng)]


def _differ(codes: np.ndarray, pairs: np.ndarray) -> np.ndarray:
    return codes[pairs[:, 0]] != codes[pairs[:, 1]]


def _gaps(values: np.ndarray, pairs: np.ndarray) -> np.ndarray:
    return np.abs(values[pairs[:, 0]] - values[pairs[:, 1]])


def _folds(specimen: np.ndarray, qc: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Deal out the repeated specimens whole. The QCs are one specimen, so deal out their runs."""
    place = groups.shuffled_ranks(np.zeros(groups.count(specimen), int), rng)
    repeated = groups.sizes(specimen) > 1
    place[repeated] = np.argsort(np.argsort(place[repeated]))
    place_among_qcs = groups.shuffled_ranks(qc.astype(int), rng)
    return np.where(qc, place_among_qcs, place[specimen]) % N_FOLDS


class Trial:
    """Pairs of runs to judge by, and folds that hide them from the fit."""

    def __init__(
        self, specimen: np.ndarray, batch: np.ndarray, qc: np.ndarray, rng: np.random.Generator
    ) -> None:
        self.specimen = specimen
        self.rng = rng
        neighbours = _pairs(np.where(qc, -1, batch), rng)
        self.strangers = neighbours[_differ(specimen, neighbours)]
        fold = _folds(specimen, qc, rng)
        # The QCs judge only for want of repeats across batches.
        for judged in (~qc, np.ones_like(qc)):
            self.fold = np.where(judged, fold, -1)
            self.twins = _pairs(groups.combine(specimen, self.fold), rng)
            across = _differ(batch, self.twins)
            self.spans_batches = across.sum() >= FEWEST_PAIRS or not batch.any()
            if across.sum() >= FEWEST_PAIRS:
                self.twins = self.twins[across]
                break

    @property
    def is_possible(self) -> bool:
        return min(len(self.twins), len(self.strangers)) >= FEWEST_PAIRS

    def errors(self, y: np.ndarray, controls: np.ndarray, ks: np.ndarray) -> np.ndarray:
        """Return the error at each k, or NaN where the other replicates cannot give that k."""
        ratios: list[list[np.ndarray]] = [[] for _ in ks]
        fold_of_twins = self.fold[self.twins[:, 0]]
        folds = np.unique(fold_of_twins)
        for fold in folds:
            twins = self.twins[fold_of_twins == fold]
            fit = self._fit_without(fold, y, controls, ks)
            for i, k in enumerate(ks):
                if k == 0:
                    ratios[i].append(self._ratios(y, twins))
                elif fit is not None and k <= len(fit.alpha):
                    w = w_hat.w_at_smaller_k(fit.w, fit.t, k)
                    ratios[i].append(self._ratios(y - w @ fit.alpha[:k], twins))
        return np.array(
            [_typical(np.vstack(each)) if len(each) == len(folds) else np.nan for each in ratios]
        )

    def _fit_without(
        self, fold: int, y: np.ndarray, controls: np.ndarray, ks: np.ndarray
    ) -> estimator.Fit | None:
        """Fit at the largest k that the replicates of the other folds allow."""
        design = Design.build(np.where(self.fold == fold, -1, self.specimen))
        for k in ks[(ks > 0) & (ks <= design.freedom)][::-1]:
            with muted(), suppress(InputError):
                return estimator.fit(as_matrix(y), design, controls, int(k), int(k), self.rng)
        return None

    def _ratios(self, values: np.ndarray, twins: np.ndarray) -> np.ndarray:
        between_strangers = groups.observed_medians(_gaps(values, self.strangers))
        return _gaps(values, twins) / np.where(between_strangers > 0, between_strangers, np.nan)


def _typical(ratios: np.ndarray) -> float:
    medians = groups.observed_medians(ratios)
    medians = medians[medians > 0]
    return float(np.median(medians)) if len(medians) else np.nan


def _sample_features(controls: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    used = np.zeros(len(controls), bool)
    for mask in (controls, ~controls):
        features = np.flatnonzero(mask)
        used[features[groups.sample_rows(len(features), MOST_FEATURES, rng)]] = True
    return used


def choose(
    logs: np.ndarray,
    levelled: np.ndarray,
    trial: Trial,
    controls: np.ndarray,
    k: int | None,
    are_standards: bool,
) -> Choice:
    """Take the fewest factors, and then the fewest steps, that come near the least error."""
    if not trial.is_possible:
        empty = {"drift": np.empty(0, bool), "k": np.empty(0, int), "error": np.empty(0)}
        return Choice(True, k or 0, empty)
    controls_to_a_factor = STANDARDS_TO_A_FACTOR if are_standards else FEATURES_TO_A_FACTOR
    ks = KS[controls.sum() >= KS * controls_to_a_factor] if k is None else np.array([k])
    used = _sample_features(controls, trial.rng)
    # Replicates that stay within their batch cannot see what levelling the batches does.
    steps = [False, True] if trial.spans_batches else [True]
    errors = np.empty((len(steps), len(ks)))
    for i, remove_drift in enumerate(steps):
        values = levelled if remove_drift else logs
        errors[i] = trial.errors(values[:, used].astype(float), controls[used], ks)
    table = {
        "drift": np.repeat(steps, len(ks)),
        "k": np.tile(ks, len(steps)),
        "error": errors.ravel(),
    }
    if np.isnan(errors).all():
        return Choice(True, k or 0, table)
    if ks[0] == 0 and np.fmin.reduce(errors[:, 0]) <= np.nanmin(errors) * (1 + FIRST_GAIN):
        errors = errors[:, :1]
    near_best = errors <= np.nanmin(errors) * (1 + GAIN)
    column, row = np.argwhere(near_best.T)[0]
    return Choice(steps[row], int(ks[column]), table)
