"""The mean count that each stratum has of each gene, and the factor by which it should change.

The model is the pooled fit's, with products in place of sums:

    mean count = depth × the kind's profile × the level's effect × what is peculiar to the stratum.

Profiles and effects are fitted to the strata's sums as a Poisson model, by turns. The strata's
depths follow the same model. Adjusting divides by all that is not the kind's own, but only by the
part of it that Ŵ predicts, so what the fit leaves is left here too. In a mapping the profiles are
the reference's, and are known.

Sums are strata × genes, profiles are kinds × genes, and effects are levels × genes. A *share* is a
count over the depth, and a stratum's *exposure* is its total depth.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from .. import groups, linalg
from .denoise import denoised
from .strata import Strata

# A level's effect is shrunk to 1 as if so many counts had shown none. It only keeps a gene with a
# handful of counts from getting an extreme effect.
PRIOR_COUNTS_OF_LEVEL = 2.0
# The same for what is peculiar to a stratum. It amounts to a prior spread of 1 / √20, about 22%.
PRIOR_COUNTS_OF_STRATUM = 20.0
# And for a stratum's depth, in cells. With less, a cell loses more of its own depth.
PRIOR_CELLS = 5.0
# Levels that share all kinds settle in two turns. A chain, as along a trajectory, needs more.
N_TURNS = 25
# The turns end when no effect moves by this share.
SETTLED = 1e-3
# A direction of Ŵ below this share of the largest is rounding, or too faint to follow.
LEAST_DIRECTION = 1e-3
# A gene marks a kind if it is this many times as high there as in the kinds that are compared.
MARKER_RATIO = 5.0
# An effect beyond this many times the median size, three deviations of a normal, is no usual one.
UNUSUAL_EFFECT = 4.5


@dataclass(frozen=True)
class Observed:
    strata: Strata
    sums: np.ndarray
    exposure: np.ndarray

    @property
    def depths(self) -> np.ndarray:
        return self.exposure / self.strata.sizes


@dataclass(frozen=True)
class Rates:
    """Both are strata × genes, for a cell of its stratum's mean depth."""

    mean: np.ndarray
    factor: np.ndarray


@dataclass(frozen=True)
class Reference:
    """What cells are moved onto, if not each other."""

    shares: np.ndarray  # states × genes
    depths: np.ndarray  # of each state
    known: np.ndarray  # the mask of genes that it has


def _sum_by(codes: np.ndarray, values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Sum the strata of each group, with weights that may be a mask."""
    return (groups.indicator(codes).T * weights.astype(float)).tocsr() @ values


def _exposure_table(strata: Strata, exposure: np.ndarray) -> np.ndarray:
    """Return levels × kinds."""
    table = np.zeros((groups.count(strata.level), groups.count(strata.kind)))
    table[strata.level, strata.kind] = exposure
    return table


def _linked_levels(strata: Strata) -> np.ndarray:
    """Group the levels that shared kinds connect. A batch's levels are always linked."""
    meets = _exposure_table(strata, strata.shared)
    batches = groups.indicator(strata.batch[groups.first_rows(strata.level)])
    links = sparse.hstack([sparse.csr_array(meets), batches], format="csr")
    return connected_components(links @ links.T, directed=False)[1]


class _Levels:
    """The levels of a study: their sizes, their links, and the genes that each measured."""

    def __init__(self, strata: Strata, measured: np.ndarray) -> None:
        self.measured = measured
        self.linked = _linked_levels(strata)
        self.sizes = np.bincount(strata.level, strata.sizes)
        self.compared_sizes = np.bincount(strata.level, strata.sizes * strata.shared)
        self.w = _sum_by(strata.level, strata.w, strata.sizes) / self.sizes[:, None]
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
        return np.exp(_regression(w, logs, self.compared_sizes))


def _regression(w: np.ndarray, values: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Return the fitted values of a weighted regression on Ŵ."""
    roots = np.sqrt(sizes)
    solver = np.linalg.pinv(w * roots[:, None], LEAST_DIRECTION) * roots
    return w @ (solver @ values)


def _fit_effects(
    sums: np.ndarray, exposure: np.ndarray, strata: Strata, levels: _Levels, prior: float
) -> np.ndarray:
    table = _exposure_table(strata, exposure * strata.shared)
    of_levels = _sum_by(strata.level, sums, strata.shared)
    of_kinds = _sum_by(strata.kind, sums, strata.shared)
    effects = np.ones_like(of_levels)
    for _ in range(N_TURNS):
        before = effects
        profiles = of_kinds / np.maximum(table.T @ (effects * levels.measured), linalg.TINY)
        effects = levels.centred((of_levels + prior) / (table @ profiles + prior))
        if np.abs(effects / before - 1).max() < SETTLED:
            break
    return effects


def _profiles(
    sums: np.ndarray, exposure: np.ndarray, strata: Strata, effects: np.ndarray
) -> np.ndarray:
    of_kinds = groups.indicator(strata.kind).T @ sums
    return of_kinds / np.maximum(_exposure_table(strata, exposure).T @ effects, linalg.TINY)


def _peculiar(sums: np.ndarray, expected: np.ndarray, prior: float) -> np.ndarray:
    ratio = sums + prior
    ratio /= expected + prior
    return ratio


def _of_leaders(strata: Strata, peculiar: np.ndarray) -> np.ndarray:
    followed = peculiar[strata.leader]
    followed[strata.leader < 0] = 1
    return followed


def _predicted_peculiar(strata: Strata, peculiar: np.ndarray) -> np.ndarray:
    """Return the part of what is peculiar that goes with Ŵ's differences within levels.

    `peculiar` is overwritten.
    """
    sizes = strata.sizes * strata.shared
    level_sizes = np.maximum(np.bincount(strata.level, sizes), 1)
    level_w = _sum_by(strata.level, strata.w, sizes) / level_sizes[:, None]
    w = (strata.w - level_w[strata.level]) * strata.shared[:, None]
    logs = _regression(w, np.log(peculiar, out=peculiar), sizes)
    return np.exp(logs, out=logs)


def _depth_factors(strata: Strata, depths: np.ndarray) -> np.ndarray:
    """Return the factor that brings each stratum's depth to that of its kind."""
    levels = _Levels(strata, np.ones((groups.count(strata.level), 1), bool))
    # In units of cells, so that a kind of large cells counts for no more than another.
    typical = _sum_by(strata.kind, depths, strata.sizes) / np.bincount(strata.kind, strata.sizes)
    sums = (strata.sizes * depths / np.maximum(typical[strata.kind], linalg.TINY))[:, None]
    effects = _fit_effects(sums, strata.sizes, strata, levels, prior=1e-3)
    expected = _profiles(sums, strata.sizes, strata, effects)[strata.kind] * effects[strata.level]
    peculiar = _peculiar(sums, expected * strata.sizes[:, None], PRIOR_CELLS)
    # These effects have a geometric mean of 1. Depths can differ a hundredfold, and the arithmetic
    # mean would have most of a shallow batch's counts made up.
    removed = levels.predicted(effects)[strata.level] * _of_leaders(strata, peculiar)
    return 1 / removed[:, 0]


def _spare_markers(
    removed: np.ndarray,
    effects: np.ndarray,
    shares: np.ndarray,
    strata: Strata,
    compared: np.ndarray,
) -> None:
    """Leave alone, in place, the markers of a kind that is compared with no other.

    Such a kind sheds its markers into the other cells of its batch. That looks like a huge effect
    of the batch on those genes, which must not be taken out of the cells that truly express them.
    """
    sizes = strata.sizes * compared
    level_sizes = np.maximum(np.bincount(strata.level, sizes), 1)
    elsewhere = _sum_by(strata.level, shares, sizes) / level_sizes[:, None]
    has_comparison = np.append(compared, False)[strata.leader]
    for stratum in np.flatnonzero(~has_comparison & (shares.sum(1) > 0)):
        logs = np.log(effects[strata.level[stratum]])
        own = shares[stratum]
        usual = np.median(np.abs(logs[own >= own.mean() * (1 - 1e-9)]))
        is_marker = own > MARKER_RATIO * elsewhere[strata.level[stratum]]
        removed[stratum, is_marker & (logs > UNUSUAL_EFFECT * usual)] = 1


def _measured_genes(sums: np.ndarray, strata: Strata) -> np.ndarray:
    """Return levels × genes. A batch without a single count of a gene may not have measured it."""
    of_batches = groups.indicator(strata.batch).T @ sums
    return (of_batches > 0)[strata.batch[groups.first_rows(strata.level)]]


def _as_rates(
    shares: np.ndarray, removed: np.ndarray, depths: np.ndarray, depth_factors: np.ndarray
) -> Rates:
    shares *= depths[:, None]
    np.divide(depth_factors[:, None], removed, out=removed)
    return Rates(shares.astype(np.float32), removed.astype(np.float32))


def _own_shares(
    sums: np.ndarray, exposure: np.ndarray, strata: Strata, effects: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return each stratum's shares, and the part of them that is peculiar to it."""
    of_kinds = groups.indicator(strata.kind).T @ sums
    kind_exposure = np.maximum(_exposure_table(strata, exposure).T @ effects, linalg.TINY)
    expected = (of_kinds / kind_exposure)[strata.kind]
    expected *= effects[strata.level]
    expected *= exposure[:, None]
    peculiar = _predicted_peculiar(strata, _peculiar(sums, expected, PRIOR_COUNTS_OF_STRATUM))
    del expected

    profiles = np.empty_like(of_kinds)
    for kinds in groups.members(strata.family[groups.first_rows(strata.kind)]):
        profiles[kinds] = denoised(of_kinds[kinds], kind_exposure[kinds])
    shares = profiles[strata.kind]
    shares *= effects[strata.level]
    shares *= peculiar
    return shares, peculiar


def unchanged(observed: Observed) -> Rates:
    means = (observed.sums / observed.strata.sizes[:, None]).astype(np.float32)
    return Rates(means, np.ones_like(means))


def among_batches(observed: Observed) -> Rates:
    """Move the batches of a fit onto each other."""
    strata = observed.strata
    sums = observed.sums
    exposure = observed.exposure
    levels = _Levels(strata, _measured_genes(sums, strata))
    effects = _fit_effects(sums, exposure, strata, levels, PRIOR_COUNTS_OF_LEVEL)
    shares, peculiar = _own_shares(sums, exposure, strata, effects * levels.measured)
    removed = _of_leaders(strata, peculiar)
    del peculiar
    predicted = levels.predicted(effects)
    removed *= levels.centred(predicted)[strata.level]
    _spare_markers(removed, predicted, shares, strata, strata.shared)
    depths = observed.depths
    return _as_rates(shares, removed, depths, _depth_factors(strata, depths))


def onto_reference(observed: Observed, reference: Reference) -> Rates:
    """Move each batch onto a reference. Genes that the reference lacks only follow the depth."""
    strata = observed.strata
    sums = observed.sums
    exposure = observed.exposure
    # A state that the reference lacks defines nothing, so any row can stand for it.
    state = np.where(strata.defines, strata.state, 0)
    wanted = reference.shares[state]
    expected = wanted * exposure[:, None]
    effects = _peculiar(
        _sum_by(strata.level, sums, strata.defines),
        _sum_by(strata.level, expected, strata.defines),
        PRIOR_COUNTS_OF_LEVEL,
    )
    effects[:, ~reference.known] = 1
    measured = _measured_genes(sums, strata)
    shares, _ = _own_shares(sums, exposure, strata, effects * measured)

    peculiar = _peculiar(sums, expected * effects[strata.level], PRIOR_COUNTS_OF_STRATUM)
    peculiar[:, ~reference.known] = 1
    removed = effects[strata.level] * _of_leaders(strata, peculiar)
    # What is added to a state's cells follows the reference, so what is off there stays off.
    is_matched = strata.defines[:, None] & reference.known & measured[strata.level]
    np.copyto(shares, wanted * removed, where=is_matched)
    _spare_markers(removed, effects, shares, strata, strata.defines)

    depths = observed.depths
    expected_totals = strata.sizes * reference.depths[state]
    of_levels = _peculiar(
        _sum_by(strata.level, exposure, strata.defines),
        _sum_by(strata.level, expected_totals, strata.defines),
        prior=1.0,
    )
    return _as_rates(shares, removed, depths, 1 / of_levels[strata.level])
