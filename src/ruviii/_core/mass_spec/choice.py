"""Choose whether to remove the drift, and k, on held-out twins (see `trial`).

A third of the twins at a time is hidden from the levelling and from RUV-III. For each feature, the
error is the typical gap between hidden twins over that between strangers, so shrinking everything
gains nothing. Its geometric mean over features is compared between the candidates.

That mean would hardly notice a factor that takes the biology of a tenth of the features. But an
unwanted factor varies as much between twins as between strangers, and a biological one only between
strangers. So a k is ruled out if the factors that it adds mostly tell strangers apart.

Values are runs × features. Differences are pairs × features.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from ..._blocks import as_matrix
from ..._messages import InputError, muted
from .. import groups, linalg
from ..ruv3 import estimator, w_hat
from ..ruv3.design import Design
from .runs import RunAnnotations
from .trial import FEWEST_PAIRS, Trial, are_enough, differences

# The error changes ever more slowly with k.
KS = np.array([0, 1, 2, 3, 4, 5, 6, 8, 12, 18, 27, 40])
# Each candidate costs a fit in each fold, so they are tried on about this many values,
MOST_VALUES = 400_000
# but on no fewer features than this.
FEWEST_FEATURES = 250
# With all features as controls, each factor takes about one feature's worth of any true effect.
FEATURES_TO_A_FACTOR = 20
# The gain that any factors at all must bring, since the best of many k looks good by chance.
FIRST_GAIN = 0.05
# Each factor must gain this much over the number of twins. With few, it gains by luck, and by
# learning the biology that levels and curves took from the samples, which few repeats cannot undo.
FACTOR_COST = 0.4
# Loading whose removal brings repeats this much closer is removed, whatever else it holds.
CLEAR_GAIN = 0.1
# Gaps are clipped at this many times their median, which is two standard deviations.
WILD_GAP = 3
# What varies twice as much in strangers as in twins is half biology. Factors are ruled out only at
# this ratio, since a few twins measure it badly, and a missed factor leaves much noise.
MOSTLY_BIOLOGY = 4
# Below this ratio the loading is clearly technical, however small it is.
MOSTLY_TECHNICAL = 1.5


@dataclass(frozen=True)
class Steps:
    remove_drift: bool
    k: int
    table: dict[str, np.ndarray]  # "drift", "k" and "error", with a row for each candidate

    @property
    def were_judged(self) -> bool:
        """Whether any candidate with the drift removed could be scored."""
        return bool(np.isfinite(self.table["error"][self.table["drift"]]).any())


@dataclass(frozen=True)
class Score:
    """How hidden twins fare at one k."""

    ratios: np.ndarray  # twins × features: their gap over the typical gap between strangers
    from_twins: float  # the squares that the factors remove, summed over the twins
    from_strangers: float  # the same, for as many pairs of strangers

    @classmethod
    def joined(cls, folds: tuple["Score", ...]) -> "Score":
        return cls(
            np.vstack([fold.ratios for fold in folds]),
            sum(fold.from_twins for fold in folds),
            sum(fold.from_strangers for fold in folds),
        )


def candidate_ks(n_controls: int, are_standards: bool) -> np.ndarray:
    controls_to_a_factor = estimator.CONTROLS_TO_A_FACTOR if are_standards else FEATURES_TO_A_FACTOR
    return KS[n_controls >= KS * controls_to_a_factor]


def features_to_try(
    panel: np.ndarray, controls: np.ndarray, n_runs: int, rng: np.random.Generator
) -> np.ndarray:
    """Return some of the panel's controls, and some of its other features."""
    most = max(MOST_VALUES // n_runs, FEWEST_FEATURES)
    chosen = []
    for kind in (controls, ~controls):
        features = np.flatnonzero(panel & kind)
        chosen.append(features[groups.sample_rows(len(features), most, rng)])
    return np.concatenate(chosen)


def choose(
    unlevelled: np.ndarray,
    level: Callable[[np.ndarray], np.ndarray],
    specimen: np.ndarray,
    trial: Trial,
    controls: np.ndarray,
    ks: np.ndarray,
) -> Steps:
    """Take the candidate with the least error, having charged for each factor.

    `level` returns the values without levels and drift, given the specimens that it may know of.
    """
    default_k = int(ks[0])
    if not trial.is_possible:
        empty = {"drift": np.empty(0, bool), "k": np.empty(0, int), "error": np.empty(0)}
        return Steps(True, default_k, empty)

    steps = [False, True] if trial.sees_drift else [True]
    errors = np.empty((len(steps), len(ks)))
    for i, remove_drift in enumerate(steps):
        folds = []
        for fold in np.unique(trial.fold[trial.twins[:, 0]]):
            hidden = trial.fold == fold
            alone = len(specimen) + np.arange(len(specimen))
            known = groups.renumber(np.where(hidden, alone, specimen))
            values = level(known) if remove_drift else unlevelled
            twins = trial.twins[hidden[trial.twins[:, 0]]]
            folds.append(_scores(values, known, controls, ks, twins, trial.strangers))
        # The folds may not all reach the largest k.
        errors[i] = _errors(map(Score.joined, zip(*folds, strict=False)), ks)

    table = {
        "drift": np.repeat(steps, len(ks)),
        "k": np.tile(ks, len(steps)),
        "error": errors.ravel(),
    }
    if np.isnan(errors[-1]).all():
        return Steps(True, default_k, table)
    cost = FACTOR_COST / len(trial.twins)
    penalties = np.where(ks > 0, np.maximum((1 + cost) ** ks, 1 + FIRST_GAIN), 1)
    costed = errors * penalties
    row, column = np.unravel_index(np.nanargmin(costed), costed.shape)
    return Steps(steps[row], int(ks[column]), table)


def _scores(
    values: np.ndarray,
    specimen: np.ndarray,
    controls: np.ndarray,
    ks: np.ndarray,
    twins: np.ndarray,
    strangers: np.ndarray,
) -> Iterator[Score]:
    """Yield the score at each k, for as long as the replicates that are not hidden allow."""
    fit = _largest_fit(values, Design.build(specimen), controls, ks)
    pairs = np.vstack([twins, strangers])
    gaps = differences(values, pairs)
    unit = _typical_gaps(gaps[len(twins) :])
    removed = np.zeros_like(gaps)
    for k in ks:
        if k:
            if fit is None or k > len(fit.alpha):
                return
            removed = differences(w_hat.w_at_smaller_k(fit.w, fit.t, k), pairs) @ fit.alpha[:k]
        left = gaps - removed
        squares = np.nansum((removed / unit) ** 2, axis=1)
        yield Score(
            ratios=np.abs(left[: len(twins)]) / _typical_gaps(left[len(twins) :]),
            from_twins=squares[: len(twins)].sum(),
            from_strangers=squares[len(twins) :].mean() * len(twins),
        )


def _largest_fit(
    values: np.ndarray, design: Design, controls: np.ndarray, ks: np.ndarray
) -> estimator.Fit | None:
    rng = np.random.default_rng(0)  # nothing is random at a given k
    for k in ks[(ks > 0) & (ks <= design.freedom)][::-1]:
        with muted(), suppress(InputError):
            return estimator.fit(as_matrix(values), design, controls, int(k), int(k), rng)
    return None


def _errors(scores: Iterator[Score], ks: np.ndarray) -> np.ndarray:
    """Return the error at each k, or NaN where it is out of reach or takes biology."""
    errors = np.full(len(ks), np.nan)
    allowed = None  # the score of the last k that was not ruled out
    for j, score in enumerate(scores):
        if allowed is not None:
            from_twins = score.from_twins - allowed.from_twins
            from_strangers = score.from_strangers - allowed.from_strangers
            if from_strangers > MOSTLY_BIOLOGY * from_twins:
                continue
        errors[j] = _typical(score.ratios)
        allowed = score
    return errors


def _typical_gaps(gaps: np.ndarray) -> np.ndarray:
    """Return each feature's mean gap, with the wild ones clipped, or NaN if most gaps are 0."""
    sizes = np.abs(gaps)
    limits = WILD_GAP * groups.observed_medians(sizes)
    n_observed = np.maximum((~np.isnan(sizes)).sum(0), 1)
    means = np.nansum(np.minimum(sizes, limits), axis=0) / n_observed
    return np.where(means > 0, means, np.nan)


def _typical(ratios: np.ndarray) -> float:
    """Return the geometric mean over features of their typical ratio."""
    of_features = _typical_gaps(ratios)
    of_features = of_features[~np.isnan(of_features)]
    return float(np.exp(np.log(of_features).mean())) if len(of_features) else np.nan


def is_loading_technical(
    y: np.ndarray, loading: np.ndarray, study: RunAnnotations, trial: Trial
) -> bool | None:
    """Tell whether repeats differ in loading much as strangers do, or gain clearly without it.

    Returns None if the repeats are too few to say.
    """
    if not are_enough(trial.repeats) or len(trial.strangers) < FEWEST_PAIRS:
        return None
    # Levelling took each batch's mean loading, which parts even repeats that were loaded alike.
    rows = np.unique(trial.repeats)
    specimen = groups.renumber(study.specimen[rows])
    batches = groups.deviations(groups.indicator(study.batch[rows]).toarray(), specimen)
    within = groups.deviations(loading[rows, None], specimen)
    offsets, _, rank, _ = np.linalg.lstsq(batches, within, rcond=linalg.NEGLIGIBLE_LENGTH)
    freedom = groups.freedom(specimen)
    if freedom - rank < FEWEST_PAIRS:
        return None
    unexplained = np.zeros((len(loading), 1))
    unexplained[rows] = (within - batches @ offsets) * np.sqrt(freedom / (freedom - rank))

    in_repeats = differences(unexplained, trial.repeats)
    in_strangers = differences(loading[:, None], trial.strangers)
    variance_ratio = (_typical_gaps(in_strangers) / _typical_gaps(in_repeats)).item() ** 2
    without = differences(y - loading[:, None], trial.repeats)
    gain = _typical((without + in_repeats) / _typical_gaps(without)) - 1
    return variance_ratio < MOSTLY_TECHNICAL or gain > CLEAR_GAIN
