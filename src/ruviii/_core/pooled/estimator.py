"""The pooled fit: α̂ from the differences between strata, and Ŵ from each observation's batch and state."""

from dataclasses import dataclass

import numpy as np

from ..._blocks import Matrix, require_memory
from ..._messages import Argument, Cure, Fact, InputError, logger, warn
from .. import groups, linalg
from ..fit import w_hat
from ..fit.estimator import Fit, K, States
from ..holes import describe, unmeasured
from ..scale import warn_of_counts
from ..survey import Survey, survey
from . import membership, rank
from .units import Study, Units

MOST_LEFT = 0.25  # of the batch effect, before the user is told
SMALLEST_SPLIT = 15


@dataclass(frozen=True)
class Means:
    seen: Survey
    of_units: np.ndarray  # with gaps filled
    whole: np.ndarray  # the genes that every batch measured


def unit_means(matrix: Matrix, units: Units) -> Means:
    """Average each unit, in one pass. A gene that a batch never measured shows no difference there."""
    way_out = "Use fewer genes, or coarser batches or labels."
    require_memory((3 * len(units.sizes), matrix.shape[1]), 8, "The table of strata", way_out)
    seen = survey(matrix, units.membership)
    warn_of_counts(seen.probes)
    means, n = seen.averages, units.n_strata
    holes = unmeasured(means[:n], units.sizes[:n], units.state[:n], units.batch)
    if holes.any():
        logger.warning(
            "%s They are adjusted among the other batches alone, and left out of the PCs.",
            describe(holes),
        )
        means[:n][holes[units.batch]] = np.nan
    whole = holes.sum(0) == 0
    if not seen.complete:
        whole &= (groups.indicator(units.batch).T @ ~np.isnan(means[:n]))[
            np.unique(units.batch)
        ].all(0)
    return Means(seen, units.filled(means), whole if whole.any() else ~whole)


def _spread(rows: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """Put rows in the places of a mask, among zeros. That is cheaper than cutting what they multiply."""
    out = np.zeros((len(mask), rows.shape[1]))
    out[mask] = rows
    return out


def leading_rows(r: np.ndarray, genes: np.ndarray, k: int) -> np.ndarray:
    """Return α̂ = U_k'R, where U comes from a mask of genes."""
    marked = r if genes.all() else r[:, genes]
    squares, vectors = linalg.top_eigenpairs(rank.small_gram(marked), k)
    kept = linalg.leading(squares > 1e-10 * squares[0])
    u = (
        vectors[:, :kept]
        if len(r) <= marked.shape[1]
        else marked @ (vectors[:, :kept] / np.sqrt(squares[:kept]))
    )
    alpha = u.T @ r
    return alpha * linalg.signs(alpha)[:, None]


def _auto_k(found: np.ndarray, shuffled: np.ndarray, most: int) -> int:
    wanted = rank.count_beyond_chance(found, shuffled)
    if not wanted:
        logger.warning("The batches don't differ beyond chance, so k=0 and the data is unchanged.")
    elif wanted > most:
        excess = (found[:wanted] ** 2 - (shuffled[:, :wanted] ** 2).mean(0)).cumsum()
        if (left := 1 - excess[most - 1] / excess[-1]) > MOST_LEFT:
            enough = int(np.searchsorted(excess, 0.95 * excess[-1])) + 1
            warn(
                f"The batches differ in many directions, and k={most} leaves {left:.0%} of "
                "their effect in the genes.",
                Cure("Give ", Argument("k", enough), " to remove nearly all of it."),
            )
    return min(wanted, most)


def _given_k(k: int, limit: int, n_controls: int, n_members: int) -> int:
    # Strata that are split at random allow a larger k, though the further factors are only noise.
    if k > max(limit, min(n_controls, n_members // SMALLEST_SPLIT)):
        raise InputError(
            f"k={k} is above the limit of {limit}, set by the strata and controls.",
            Cure('Use less, or k="auto".'),
        )
    if k > limit:
        warn(
            f"The batches can differ in only {limit} directions, so k={k} is cut to that.",
            Cure('Use less, or k="auto".'),
        )
    return min(k, limit)


def _without_a_batch(
    units: Units,
    points: np.ndarray,
    centres: np.ndarray,
    z: np.ndarray,
    states_z: np.ndarray,
    overall: np.ndarray,
) -> np.ndarray:
    """Give observations of unknown batch their own Z, along the directions in which whole batches differ."""
    squares, axes = np.linalg.eigh(overall.T @ overall)
    axes, whiten = (
        axes[:, squares > 1e-6 * squares.max()],
        membership.whitening(points, units.strata),
    )
    counts = groups.sizes(units.study.state)
    for batch, rows, allowed in membership.parts(units):
        if batch < 0:
            z[rows] -= (
                membership.weights(
                    points[rows] @ whiten, centres[allowed] @ whiten, counts[allowed]
                )
                @ states_z[allowed]
            )
    return z[units.study.batch < 0] @ axes @ axes.T


def fit(
    matrix: Matrix,
    study: Study,
    controls: np.ndarray,
    genes: np.ndarray,
    k: K,
    max_k: int,
    rng: np.random.Generator,
) -> Fit:
    """Estimate Ŵ and α̂. The mask `genes` decides the factors and the memberships."""
    units = Units(study)
    if not units.freedom:
        raise InputError(
            Fact("No set of ", Argument("prps"), " holds two batches among these observations."),
            Cure("Run `ruv.pp.prps` again."),
        )
    means = unit_means(matrix, units)
    genes, controls = (
        mask & means.whole if (mask & means.whole).any() else mask for mask in (genes, controls)
    )
    r, mean = units.contrasts(means.of_units), means.seen.mean
    r[:, np.maximum(r.max(0), -r.min(0)) <= 1e-9 * np.abs(mean)] = 0  # rounding
    most = units.freedom if k == "max" else max(k, max_k) if isinstance(k, int) else max_k
    alpha = leading_rows(r, genes, min(most, units.freedom))
    q, t = w_hat.control_basis(alpha, controls)
    alpha, found = alpha[: len(t)], rank.singular_values(r[:, genes])[: units.freedom]
    del r
    chance = np.full(len(t), np.nan)
    if k == "auto":
        shuffled = rank.shuffled_spectra(matrix, genes, units, rng)
        chosen = _auto_k(found, shuffled, len(t)) if len(t) else _auto_k(found[:0], shuffled, 0)
        chance[: shuffled.shape[1]] = (shuffled**2).mean(0)[: len(t)]
    else:
        chosen = (
            _given_k(k, len(t), int(controls.sum()), int(units.sizes.sum()))
            if isinstance(k, int)
            else len(t)
        )

    # Everything from here is linear in the units' means, so it is done on their coordinates in α̂.
    deviations = units.deviations(means.of_units @ _spread(q, controls))
    profile = {
        "k": np.arange(1, len(t) + 1),
        "norm": w_hat.k_profile((deviations.T * units.sizes) @ deviations, t, alpha),
        "eigenvalue": found[: len(t)] ** 2,
        "heldout_error": np.full(len(t), np.nan),
        "shuffled_eigenvalue": chance,
    }
    alpha, q, t = alpha[:chosen], q[:, :chosen], t[:chosen, :chosen]
    shifts, counts = units.shifts(deviations[:, :chosen]), groups.sizes(study.state)
    to_genes = np.linalg.solve(t.T, alpha)
    centres = (
        units.of_states(means.of_units) - units.of_states(shifts.overall[units.batch]) @ to_genes
    )
    z = np.empty((len(study.state), 0))
    if chosen:
        axes = membership.state_axes(centres[:, genes], counts)
        points, places = (
            membership.project(matrix, genes, mean, axes),
            (centres - mean)[:, genes] @ axes,
        )
        z = membership.pooled(
            units, points, places, shifts.times(to_genes[:, genes] @ axes), shifts
        )
        if (unknown := study.batch < 0).any():
            own, states_z = (
                membership.project(matrix, controls, mean, q),
                (centres - mean)[:, controls] @ q,
            )
            z[unknown] = _without_a_batch(units, points, places, own, states_z, shifts.overall)
        centres += z.mean(0) @ to_genes
        z -= z.mean(0)  # so that each gene keeps its mean
    w, ranks = w_hat.w_from_z(z, t, chosen, overwrite=True), np.where(means.whole, chosen, -1)
    states = States(centres, counts, study.condition[groups.first_rows(study.state)], genes)
    return Fit(w, alpha, mean, controls, t, ranks, profile, means.seen.probes, True, states)
