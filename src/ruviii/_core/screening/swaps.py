"""Samples that belong with another group.

Two groups are taken at a time. Wrong labels blur the features that differ most clearly, so other
labels are tried for the likeliest samples, and kept if those features become clearer. A sample is
named only if the groups then lie far apart, and it lies well inside the other.

A sample's *score* is its place along the clearest features, as chosen and measured without it:
about −½ in the first group, and ½ in the second.
"""

from dataclasses import dataclass
from itertools import product

import numpy as np
import scipy  # its subpackages load on first use

from .. import groups, linalg
from .panel import MAD_TO_SD
from .prediction import Prediction, design_of

# Without a sample, its group must still have two.
SMALLEST_GROUP = 3
# Of many groups, so many pairs are looked at: those in which a sample lies nearest to the other.
MOST_PAIRS = 10
# The clearest features. Among more, the factors that nobody named would drown a narrow difference.
N_CLEAREST = 50
# So many samples of each group are tried under the other label, alone and as swaps,
N_SUSPECTS = 3
# in at most so many rounds.
ROUNDS = 4
# In standard deviations of the scores. Cutting one normal group in two gives 2.7.
LEAST_GAP = 4.0
# Few samples fall into two tight clusters by chance, so they need a gap that is this rare among
# all the labellings and pairs that could have been tried.
RARE = 0.04
# A misplaced sample has covered this share of the way to the other group.
LEAST_WAY = 2 / 3
# If more of a group seem misplaced, the scores follow something else than the labels.
MOST_MISPLACED = 1 / 3


def _clearest(squared_t: np.ndarray) -> np.ndarray:
    """Zero all but the largest values of each row."""
    place = -min(N_CLEAREST, squared_t.shape[-1])
    return squared_t * (squared_t >= np.partition(squared_t, place)[..., [place]])


@dataclass(frozen=True)
class _Pair:
    """The samples of two groups."""

    logs: np.ndarray
    covariates: np.ndarray  # with a constant

    def _predict(self, is_second: np.ndarray) -> Prediction | None:
        if not linalg.added_basis(self.covariates, is_second[:, None] * 1.0)[0].size:
            return None  # the batches alone set these apart
        design = np.column_stack([is_second, self.covariates])
        return Prediction.of(self.logs, design, np.ones(len(design), bool))

    def clearness(self, is_second: np.ndarray) -> float:
        prediction = self._predict(is_second)
        if prediction is None:
            return 0.0
        errors = prediction.variances() * (prediction.influence[:, 0] ** 2).sum()
        return float(_clearest(prediction.coefficients[0] ** 2 / errors).sum())

    def scores(self, is_second: np.ndarray) -> np.ndarray:
        """Return NaN for a sample that the others don't predict."""
        prediction = self._predict(is_second)
        if prediction is None:
            return np.full(len(is_second), np.nan)
        errors = prediction.errors
        differences = prediction.coefficients[0] - prediction.influence[:, [0]] * errors
        variances = prediction.variances(without=np.arange(len(errors)))
        squared_t = differences**2 / variances * ~np.isnan(self.logs)
        weights = _clearest(squared_t) / variances * differences
        way = (weights * errors).sum(1) / ((weights * differences).sum(1) + linalg.TINY)
        return np.where(np.isfinite(prediction.inflation), way + is_second - 0.5, np.nan)

    def clearest_labels(self, given: np.ndarray) -> np.ndarray:
        labels = given
        for _ in range(ROUNDS):
            towards_other = np.nan_to_num(self.scores(labels) * (1 - 2 * labels), nan=-np.inf)
            likeliest_first = np.argsort(-towards_other, kind="stable")
            suspects: list[list[list[int]]] = [
                [[], *likeliest_first[labels[likeliest_first] == side][:N_SUSPECTS, None].tolist()]
                for side in (False, True)
            ]
            changes = [one + other for one, other in product(*suspects)]  # the first is none
            changes.append(np.flatnonzero(towards_other > 0).tolist())
            trials = [labels ^ np.isin(np.arange(len(labels)), change) for change in changes]
            trials = [trial for trial in trials if _are_few_moved(given, trial)]
            best = max(trials, key=self.clearness)
            if (best == labels).all():
                break
            labels = best
        return labels

    def _least_gap(self, given: np.ndarray, n_pairs: int) -> float:
        sizes = np.bincount(given)
        freedom = max(len(given) - 1 - linalg.column_basis(self.covariates).shape[1], 1)
        t = -scipy.special.stdtrit(freedom, RARE / (2 * n_pairs * (sizes + 1).prod()))
        return max(LEAST_GAP, t * np.sqrt((1 / sizes).sum()))

    def _spread_elsewhere(self, labels: np.ndarray, residuals: np.ndarray) -> float:
        """Return that of other groups' scores. A factor that nobody named divides those too."""
        prediction = self._predict(labels)
        if prediction is None or not len(residuals):
            return 0.0
        differences = prediction.coefficients[0]
        variances = prediction.variances()
        weights = _clearest(differences**2 / variances) / variances * differences
        scores = residuals @ weights / (differences @ weights + linalg.TINY)
        return float(MAD_TO_SD * np.median(np.abs(scores)))

    def misplaced(self, given: np.ndarray, n_pairs: int, elsewhere: np.ndarray) -> np.ndarray:
        """`elsewhere` holds the residuals of the samples of other groups."""
        labels = self.clearest_labels(given)
        none = np.zeros(len(given), bool)
        if (labels == given).all():
            return none
        scores = self.scores(labels)
        sides = [scores[(labels == side) & ~np.isnan(scores)] for side in (False, True)]
        if min(map(len, sides)) < 2:
            return none
        low, high = map(np.median, sides)
        deviations = np.append(sides[0] - low, sides[1] - high)
        # Of few samples, the median deviation alone is too often small by chance.
        spread = max(MAD_TO_SD * np.median(np.abs(deviations)), deviations.std(ddof=2))
        spread = max(spread, self._spread_elsewhere(labels, elsewhere))
        way = np.where(labels, scores - low, high - scores)
        are_apart = high - low > self._least_gap(given, n_pairs) * spread
        return (labels != given) & (way > LEAST_WAY * (high - low)) & are_apart


def _are_few_moved(given: np.ndarray, trial: np.ndarray) -> bool:
    shares = [(trial[given == side] != side).mean() for side in (False, True)]
    return bool(max(shares) <= MOST_MISPLACED)


def _likely_pairs(logs: np.ndarray, codes: np.ndarray) -> list[tuple[int, int]]:
    values = np.nan_to_num(logs)
    values = values / (values.std(0) + linalg.NEGLIGIBLE_LENGTH)
    distances = linalg.squared_distances(values, groups.means(values, codes))
    own = distances[np.arange(len(codes)), codes] + linalg.NEGLIGIBLE_LENGTH
    ratios = distances / own[:, None]
    nearest = np.array([ratios[rows].min(0) for rows in groups.members(codes)])
    first, second = np.triu_indices(len(nearest), 1)
    order = np.argsort(np.minimum(nearest, nearest.T)[first, second], kind="stable")[:MOST_PAIRS]
    return list(zip(first[order].tolist(), second[order].tolist(), strict=True))


def find(
    logs: np.ndarray, codes: np.ndarray, others: list[np.ndarray], sound: np.ndarray
) -> np.ndarray:
    """Return the group that each misplaced sample belongs with, and -1 for all the rest."""
    found = np.full(len(codes), -1)
    large = groups.drop_small(np.where(sound, codes, -1), SMALLEST_GROUP)
    if groups.count(large) < 2:
        return found
    original = codes[groups.first_rows(large)]
    whole = Prediction.of(logs, design_of([large, *others], len(large)), sound)
    residuals = whole.errors / np.sqrt(whole.inflation)[:, None]
    is_predicted = (large >= 0) & np.isfinite(whole.inflation)
    pairs = _likely_pairs(logs[large >= 0], large[large >= 0])
    # The likeliest pair comes last, and so has the last word on a sample.
    for first, second in reversed(pairs):
        rows = np.flatnonzero(np.isin(large, [first, second]))
        is_second = large[rows] == second
        covariates = design_of([each[rows] for each in others], len(rows))
        elsewhere = residuals[is_predicted & ~np.isin(large, [first, second])]
        is_misplaced = _Pair(logs[rows], covariates).misplaced(is_second, len(pairs), elsewhere)
        found[rows[is_misplaced]] = original[np.where(is_second, first, second)][is_misplaced]
    return found
