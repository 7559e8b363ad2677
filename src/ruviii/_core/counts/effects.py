"""The effect of each level on each gene's counts, fitted together with the kinds' profiles.

Sums are strata × genes, profiles are kinds × genes, and effects are levels × genes. A stratum's
*exposure* is its total depth.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from .. import groups, linalg
from .strata import Strata

# A level's effect is shrunk to 1 as if so many counts had shown none. It only keeps a gene with a
# handful of counts from getting an extreme effect.
PRIOR_COUNTS_OF_LEVEL = 2.0
# The same for what is peculiar to a stratum. It amounts to a prior spread of 1 / √20, about 22%.
PRIOR_COUNTS_OF_STRATUM = 20.0
# Levels that share all kinds settle in two turns. A chain, as along a trajectory, needs more.
N_TURNS = 25
# The turns end when no effect moves by this share.
SETTLED = 1e-3
# A direction of Ŵ below this share of the largest is rounding, or too faint to follow.
LEAST_DIRECTION = 1e-3


@dataclass(frozen=True)
class Observed:
    strata: Strata
    sums: np.ndarray
    exposure: np.ndarray

    @property
    def depths(self) -> np.ndarray:
        return self.exposure / self.strata.sizes


def sum_by(codes: np.ndarray, values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Sum the strata of each group, with weights that may be a mask."""
    return (groups.indicator(codes).T * weights.astype(float)).tocsr() @ values


def exposure_table(strata: Strata, exposure: np.ndarray) -> np.ndarray:
    """Return levels × kinds."""
    table = np.zeros((groups.count(strata.level), groups.count(strata.kind)))
    table[strata.level, strata.kind] = exposure
    return table


def _linked_levels(strata: Strata) -> np.ndarray:
    """Group the levels that shared kinds connect. A batch's levels are always linked."""
    meets = exposure_table(strata, strata.shared)
    batches = groups.indicator(strata.batch[groups.first_rows(strata.level)])
    links = sparse.hstack([sparse.csr_array(meets), batches], format="csr")
    return connected_components(links @ links.T, directed=False)[1]


class Levels:
    """The levels of a study: their sizes, their links, and the genes that each measured."""

    def __init__(self, strata: Strata, measured: np.ndarray) -> None:
        self.measured = measured
        self.linked = _linked_levels(strata)
        self.sizes = np.bincount(strata.level, strata.sizes)
        self.compared_sizes = np.bincount(strata.level, strata.sizes * strata.shared)
        self.w = sum_by(strata.level, strata.w, strata.sizes) / self.sizes[:, None]
        self._weights = (groups.indicator(self.linked).T * self.sizes).tocsr()

    def joint_mean(self, values: np.ndarray) -> np.ndarray:
        """Return for each level the mean, by cells, of the levels that it is linked with."""
        return (self._weights @ values / self._weights.sum(1)[:, None])[self.linked]

    def centred(self, effects: np.ndarray) -> np.ndarray:
        """Scale the effects so that linked levels keep their joint mean."""
        total = self.joint_mean(effects * self.measured)
        scale = self.joint_mean(self.measured) / np.maximum(total, linalg.TINY)
        return np.where(self.measured, effects * scale, 1)

    def predicted(self, effects: np.ndarray) -> np.ndarray:
        """Return the part of the effects that goes with the levels' mean Ŵ."""
        logs = np.log(effects)
        logs -= self.joint_mean(logs)
        w = self.w - self.joint_mean(self.w)
        return np.exp(regression(w, logs, self.compared_sizes))


def regression(w: np.ndarray, values: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Return the fitted values of a weighted regression on Ŵ."""
    roots = np.sqrt(sizes)
    solver = np.linalg.pinv(w * roots[:, None], LEAST_DIRECTION) * roots
    return w @ (solver @ values)


def fit_effects(
    sums: np.ndarray, exposure: np.ndarray, strata: Strata, levels: Levels, prior: float
) -> np.ndarray:
    table = exposure_table(strata, exposure * strata.shared)
    of_kinds = sum_by(strata.kind, sums, strata.shared)
    of_levels = sum_by(strata.level, sums, strata.shared)
    effects = np.ones_like(of_levels)
    for _ in range(N_TURNS):
        before = effects
        profiles = of_kinds / np.maximum(table.T @ (effects * levels.measured), linalg.TINY)
        effects = levels.centred((of_levels + prior) / (table @ profiles + prior))
        if np.abs(effects / before - 1).max() < SETTLED:
            break
    return effects


def without_lean(effects: np.ndarray, observed: Observed, levels: Levels) -> np.ndarray:
    """Take out of the effects what follows each level's shares of the kinds.

    A donor that is rich in mature cells has the more mature ones of each kind too. So it seems to
    have a little more of every mature marker, in proportion to what its shares alone would give.
    """
    strata = observed.strata
    profiles = kind_profiles(observed.sums, observed.exposure, strata, effects * levels.measured)
    table = exposure_table(strata, observed.exposure * strata.shared)
    usual = levels.joint_mean(table / np.maximum(table.sum(1, keepdims=True), linalg.TINY))
    expected = table @ profiles + PRIOR_COUNTS_OF_LEVEL
    at_usual_shares = usual @ profiles * table.sum(1, keepdims=True) + PRIOR_COUNTS_OF_LEVEL
    lean = np.log(expected / at_usual_shares) * levels.measured
    weighted = lean * np.minimum(expected, PRIOR_COUNTS_OF_STRATUM)
    slopes = (weighted * np.log(effects)).sum(1) / ((weighted * lean).sum(1) + linalg.TINY)
    return levels.centred(effects * np.exp(-np.clip(slopes, 0, 1)[:, None] * lean))


def kind_profiles(
    sums: np.ndarray, exposure: np.ndarray, strata: Strata, effects: np.ndarray
) -> np.ndarray:
    of_kinds = groups.indicator(strata.kind).T @ sums
    return of_kinds / np.maximum(exposure_table(strata, exposure).T @ effects, linalg.TINY)
