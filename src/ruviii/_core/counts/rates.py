"""The mean count that each stratum has of each gene, and the factor by which it should change.

The model is the pooled fit's, with products in place of sums:

    mean count = depth × the kind's profile × the level's effect × what is peculiar to the stratum.

Profiles and effects are fitted to the strata's sums by turns (`effects.py`). The strata's
depths follow the same model. Adjusting divides by all that is not the kind's own, but only by the
part of it that Ŵ predicts, so what the fit leaves is left here too. In a mapping the profiles are
the reference's, and are known.

Sums are strata × genes, profiles are kinds × genes, and effects are levels × genes. A *share* is a
count over the depth, and a stratum's *exposure* is its total depth.
"""

from dataclasses import dataclass, replace

import numpy as np

from .. import groups, linalg
from ..inputs import switched_genes
from .denoise import denoised
from .effects import (
    PRIOR_COUNTS_OF_LEVEL,
    PRIOR_COUNTS_OF_STRATUM,
    Levels,
    Observed,
    exposure_table,
    fit_effects,
    kind_profiles,
    regression,
    sum_by,
    without_lean,
)
from .strata import Strata

# The prior for a stratum's depth, in cells. With less, a cell loses more of its own depth.
PRIOR_CELLS = 5.0
# A gene marks a kind if it is this many times as high there as in the kinds that are compared.
MARKER_RATIO = 5.0
# An effect beyond this many times the median size, three deviations of a normal, is no usual one.
UNUSUAL_EFFECT = 4.5
# A gene is raised no more than this, beyond its cells' depth, unless the batch's effect is broad. A
# few stray molecules would else pass for a gene that the batch had suppressed, and be filled in.
LARGEST_RISE = 3.0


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
    level_w = sum_by(strata.level, strata.w, sizes) / level_sizes[:, None]
    w = (strata.w - level_w[strata.level]) * strata.shared[:, None]
    logs = regression(w, np.log(peculiar, out=peculiar), sizes)
    return np.exp(logs, out=logs)


def _depth_factors(strata: Strata, depths: np.ndarray) -> np.ndarray:
    """Return the factor that brings each stratum's depth to that of its kind."""
    levels = Levels(strata, np.ones((groups.count(strata.level), 1), bool))
    # In units of cells, so that a kind of large cells counts for no more than another.
    typical = sum_by(strata.kind, depths, strata.sizes) / np.bincount(strata.kind, strata.sizes)
    sums = (strata.sizes * depths / np.maximum(typical[strata.kind], linalg.TINY))[:, None]
    effects = fit_effects(sums, strata.sizes, strata, levels, prior=1e-3)
    expected = (
        kind_profiles(sums, strata.sizes, strata, effects)[strata.kind] * effects[strata.level]
    )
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
    elsewhere = sum_by(strata.level, shares, sizes) / level_sizes[:, None]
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


def _switches(effects: np.ndarray, measured: np.ndarray) -> switched_genes.Switches:
    rates = np.where(measured, effects, np.nan)
    return switched_genes.find(rates, switched_genes.COMPANION_IN_COUNTS)


def _limit_rises(removed: np.ndarray, is_broad: np.ndarray) -> None:
    np.maximum(removed, np.where(is_broad, 0, 1 / LARGEST_RISE), out=removed)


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
    kind_exposure = np.maximum(exposure_table(strata, exposure).T @ effects, linalg.TINY)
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
    levels = Levels(strata, _measured_genes(sums, strata))
    effects = fit_effects(sums, exposure, strata, levels, PRIOR_COUNTS_OF_LEVEL)
    is_off, is_broad = _switches(effects, levels.measured)
    if is_off.any():
        levels = Levels(strata, levels.measured & ~is_off)
        sums = sums * levels.measured[strata.level]  # strays belong to no profile
        effects = fit_effects(sums, exposure, strata, levels, PRIOR_COUNTS_OF_LEVEL)
    effects = without_lean(effects, replace(observed, sums=sums), levels)
    shares, peculiar = _own_shares(sums, exposure, strata, effects * levels.measured)
    removed = _of_leaders(strata, peculiar)
    del peculiar
    predicted = levels.predicted(effects)
    removed *= levels.centred(predicted)[strata.level]
    _limit_rises(removed, is_broad)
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
        sum_by(strata.level, sums, strata.defines),
        sum_by(strata.level, expected, strata.defines),
        PRIOR_COUNTS_OF_LEVEL,
    )
    effects[:, ~reference.known] = 1
    measured = _measured_genes(sums, strata)
    # The reference is one more batch. What is off there is nothing to be compared with.
    itself = np.ones(sums.shape[1], bool)
    is_off, is_broad = _switches(np.vstack([effects, itself]), np.vstack([measured, itself]))
    measured &= ~is_off[:-1]
    known = reference.known & ~is_off[-1]
    shares, _ = _own_shares(sums * measured[strata.level], exposure, strata, effects * measured)

    peculiar = _peculiar(sums, expected * effects[strata.level], PRIOR_COUNTS_OF_STRATUM)
    removed = effects[strata.level] * _of_leaders(strata, peculiar)
    removed[:, ~known] = 1
    _limit_rises(removed, is_broad)
    # What is added to a state's cells follows the reference, so what is off there stays off.
    is_matched = strata.defines[:, None] & known & measured[strata.level]
    np.copyto(shares, wanted * removed, where=is_matched)
    _spare_markers(removed, effects, shares, strata, strata.defines)

    depths = observed.depths
    expected_totals = strata.sizes * reference.depths[state]
    of_levels = _peculiar(
        sum_by(strata.level, exposure, strata.defines),
        sum_by(strata.level, expected_totals, strata.defines),
        prior=1.0,
    )
    return _as_rates(shares, removed, depths, 1 / of_levels[strata.level])
