"""Repeats that are unlike their twins.

Twins share what is peculiar to their specimen. That shows once the batches, and the broad factors
that strangers share too, are taken out. A repeat is *discordant* if it then lies much further from
its twins than others do, and resembles them hardly more than a stranger would.

Sets are a code for each sample, with -1 for none.
"""

from dataclasses import dataclass

import numpy as np

from .. import groups, linalg
from .panel import FAR, MAD_TO_SD, robust_z
from .prediction import Prediction, design_of

# So many broad factors are tried. The number that sets twins apart most clearly is taken.
FACTORS_TRIED = (0, 1, 2, 3, 4, 6, 8, 12, 16)
# More would be the specimens themselves.
SPECIMENS_TO_A_FACTOR = 3
# A swap spoils two sets, so fewer than this don't show what is usual for twins,
FEWEST_SETS = 5
# nor do fewer features give a correlation worth a warning.
FEWEST_FEATURES = 20
# Twins must usually lie so many standard deviations above strangers, or none can be judged.
LEAST_CLEARNESS = 2.0
# A discordant repeat has under this share of the twins' usual correlation,
MOST_CORRELATION = 1 / 3
# and this many times their usual squared distance.
LEAST_RATIO = 2.0
# Strangers' correlations are judged from so many samples.
MOST_STRANGERS = 100


@dataclass(frozen=True)
class Twins:
    correlations: np.ndarray  # with the mean of its twins, or NaN
    is_discordant: np.ndarray
    most_like: np.ndarray  # for a discordant one, a stranger that could be its twin, or -1

    @classmethod
    def unknown(cls, n_samples: int) -> "Twins":
        return cls(np.full(n_samples, np.nan), np.zeros(n_samples, bool), np.full(n_samples, -1))


def _standardised(logs: np.ndarray, batches: list[np.ndarray], sound: np.ndarray) -> np.ndarray:
    design = design_of(batches, len(logs))
    prediction = Prediction.of(logs, design, sound)
    residuals = np.nan_to_num(logs - design @ prediction.coefficients) * sound[:, None]
    return (residuals / np.sqrt(prediction.variances())).astype(np.float32)


def _of_twins(values: np.ndarray, sets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each sample's correlation with the mean of its twins, and its squared distance."""
    n_twins = (groups.sizes(sets)[sets] - 1)[:, None]
    twins = ((groups.indicator(sets).T @ values)[sets] - values) / n_twins
    lengths = np.linalg.norm(values, axis=1) * np.linalg.norm(twins, axis=1)
    squares = ((values - twins) ** 2).sum(1) / (1 + 1 / n_twins[:, 0])
    return (values * twins).sum(1) / (lengths + linalg.TINY), squares


def _unit(values: np.ndarray) -> np.ndarray:
    return values / (np.linalg.norm(values, axis=1, keepdims=True) + linalg.NEGLIGIBLE_LENGTH)


def _typical(values: np.ndarray, sets: np.ndarray) -> float:
    """Return the median over sets, so that a hundred QCs count as one."""
    return float(np.median(groups.means(values[:, None], sets)))


def _is_apart(correlations: np.ndarray, squares: np.ndarray, sets: np.ndarray) -> np.ndarray:
    usual = _typical(correlations, sets)
    log_ratios = np.log((squares + linalg.TINY) / (_typical(squares, sets) + linalg.TINY))
    stands_out = (robust_z(log_ratios) > FAR) | (robust_z(usual - correlations) > FAR)
    is_far = log_ratios > np.log(LEAST_RATIO)
    return is_far & stands_out & (correlations < MOST_CORRELATION * usual)


def find(logs: np.ndarray, sets: np.ndarray, batches: list[np.ndarray], sound: np.ndarray) -> Twins:
    """Judge the `sound` samples that have a twin."""
    found = Twins.unknown(len(logs))
    sets = groups.drop_small(np.where(sound, sets, -1), 2)
    if groups.count(sets) < FEWEST_SETS or logs.shape[1] < FEWEST_FEATURES:
        return found
    rows = np.flatnonzero(sets >= 0)
    specimen = groups.with_singles(sets)
    strangers = groups.first_rows(groups.renumber(np.where(sound, specimen, -1)))
    most = min(len(strangers), logs.shape[1]) // SPECIMENS_TO_A_FACTOR
    values = _standardised(logs, batches, sound)
    # From one sample of each specimen, or a specimen that was run twice would pass for a factor.
    n_axes = min(most, FACTORS_TRIED[-1])
    _, axes = linalg.leading_axes(values[strangers], n_axes, np.random.default_rng(0))
    strangers = strangers[groups.evenly_spaced(len(strangers), MOST_STRANGERS)]
    scores = values @ axes

    def without_factors(k: int, some: np.ndarray | slice) -> np.ndarray:
        return values[some] - scores[some, :k] @ axes[:, :k].T

    def clearness(k: int) -> float:
        """How many standard deviations of strangers' correlations the twins' lie above them."""
        units = _unit(without_factors(k, strangers))
        by_chance = (units @ units.T)[np.triu_indices(len(units), 1)]
        spread = max(by_chance.std(), MAD_TO_SD / np.sqrt(logs.shape[1]))
        correlations, _ = _of_twins(without_factors(k, rows), sets[rows])
        return _typical(correlations, sets[rows]) / spread

    best, k = max((clearness(k), k) for k in FACTORS_TRIED if k <= most)
    correlations, squares = _of_twins(without_factors(k, rows), sets[rows])
    found.correlations[rows] = correlations
    if best < LEAST_CLEARNESS:
        return found  # twins are hardly more alike than strangers, so none can be told from one
    usual = _typical(correlations, sets[rows])
    # A sample at the far end of a batch's factor is like its twins once that is taken out too.
    without_all = _of_twins(without_factors(axes.shape[1], rows), sets[rows])
    is_apart = _is_apart(correlations, squares, sets[rows]) & _is_apart(*without_all, sets[rows])
    discordant = rows[is_apart]
    found.is_discordant[discordant] = True

    units = _unit(without_factors(k, slice(None)))
    likeness = np.where(specimen[discordant, None] == specimen, -1, units[discordant] @ units.T)
    # Among many strangers, one is alike by chance: by about this many standard deviations.
    by_chance = usual / best * np.sqrt(2 * np.log(len(logs)))
    could_be_twins = likeness.max(1, initial=-1) > max((1 - MOST_CORRELATION) * usual, by_chance)
    found.most_like[discordant] = np.where(could_be_twins, likeness.argmax(1), -1)
    return found
