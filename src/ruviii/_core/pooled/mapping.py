"""Map new observations onto a pooled reference: find their states, and shift each batch to the states' centres."""

import numpy as np

from ..._blocks import Matrix, dense
from ..._blocks.sources import split_missing
from ..._messages import Argument, Cure, InputError, logger, warn
from .. import groups, linalg
from ..fit import w_hat
from ..fit.estimator import Fit, States
from ..prps.states import FULL_VOTE, PRIOR_SIZE, SHARPNESS, of_another_kind
from ..survey import survey
from . import membership, rank
from .estimator import leading_rows, unit_means
from .units import Study, Units

ROUNDS, N_SPLITS = 12, 20
MOST_UNMATCHED = 0.2
# A new batch makes the whole move alone, so its strata are followed more closely than in a joint fit.
MAPPED_PRIOR, MAPPED_SOFTNESS = 1.0, 3.0


def _assign(
    points: np.ndarray, centres: np.ndarray, counts: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the state of each observation of one batch, and whether its stratum belongs with that state."""
    shifted = points
    for sharpness in np.geomspace(SHARPNESS / 2, 4 * SHARPNESS, ROUNDS):
        squares = linalg.squared_distances(shifted, centres)
        r = linalg.softmax(squares * (-sharpness / max(squares.min(1).mean(), 1e-12)))
        n = r.sum(0) + 1e-6
        means = r.T @ points / n[:, None]
        spread, votes = points - r @ means, np.minimum(n, FULL_VOTE)
        for _ in range(2):
            overall = votes @ (means - centres) / votes.sum()
            sides = (means - overall)[None], centres[None], n[None], counts[None]
            trusted = ~of_another_kind(*sides, spread.T @ spread / len(points))[0]
            votes = np.minimum(n, FULL_VOTE) * trusted + 1e-6
        shifted = (
            points
            - overall
            - r @ ((means - centres - overall) * (votes / (votes + PRIOR_SIZE))[:, None])
        )
    states = squares.argmin(1)
    return states, trusted[states]


def _split_spectra(
    matrix: Matrix, genes: np.ndarray, units: Units, rng: np.random.Generator
) -> np.ndarray:
    """Return the top singular value of R where it is only noise: from differences within each stratum."""
    rows = rank.null_sample(units, rng)
    values, strata, tops = split_missing(matrix.select(rows, genes))[0], units.strata[rows], []
    paired = groups.sizes(strata)[strata] // 2 * 2
    for _ in range(int(np.clip(rank.WANTED_FREEDOM // units.n_strata, 1, N_SPLITS))):
        ranks = groups.shuffled_ranks(strata, rng)
        signs = (ranks < paired) * (ranks % 2 * 2 - 1) / np.sqrt(np.maximum(paired, 1))
        tops.append(rank.singular_values(dense((groups.indicator(strata).T * signs) @ values))[0])
    return np.array(tops)


def onto(
    matrix: Matrix,
    study: Study,
    reference: States,
    *,
    alpha: np.ndarray,
    mean: np.ndarray,
    controls: np.ndarray,
    shared: np.ndarray,
    max_k: int,
    rng: np.random.Generator,
) -> Fit:
    """Estimate Ŵ for new batches. α̂ is the reference's, and then further factors for what is new."""
    genes = reference.genes & shared
    axes = membership.state_axes(reference.centres[:, genes], reference.sizes)
    points, places = (
        membership.project(matrix, genes, mean, axes),
        (reference.centres - mean)[:, genes] @ axes,
    )
    if not np.isfinite(points).all():
        survey(matrix)  # which says what is wrong
    found, trusted = np.zeros(len(points), np.int64), np.zeros(len(points), bool)
    for rows in groups.members(groups.combine(study.batch, study.condition + 1)):
        allowed = np.flatnonzero(reference.condition == study.condition[rows[0]])
        allowed = allowed if len(allowed) else np.arange(len(places))
        states, trusted[rows] = _assign(
            points[rows].astype(float), places[allowed], reference.sizes[allowed]
        )
        found[rows] = allowed[states]
    if not trusted.any():
        raise InputError(
            "No observation resembles a state of the reference.",
            Cure("Check ", Argument("layer"), ", or fit both together."),
        )
    if (unmatched := 1 - trusted.mean()) > MOST_UNMATCHED:
        warn(
            f"{unmatched:.0%} of the observations resemble no state of the reference, and "
            "get only their batch's overall shift.",
            Cure(
                "Don't transfer labels to them: fit both together with `ruv.pp.recipe_single_cell`."
            ),
        )

    if (fewest := groups.sizes(study.batch).min()) < FULL_VOTE:
        warn(
            f"A new batch has only {fewest} observations, so much of what is removed from "
            "them is their own noise and biology.",
            Cure("Map whole batches, or join the small ones."),
        )

    state = groups.combine(np.where(trusted, found, -1), study.condition + 1)
    units = Units(Study(state, study.batch, study.levels, study.quantities, study.condition))
    source = found[groups.first_rows(state)]
    means, of_strata = unit_means(matrix, units), source[units.state[: units.n_strata]]
    deviations = units.deviations(means.of_units)
    deviations[: units.n_strata] = means.of_units[: units.n_strata] - reference.centres[of_strata]
    deviations[:, ~shared | (means.seen.n_missing == len(points))] = 0
    precision = units.sizes.copy()
    precision[: units.n_strata] = 1 / (
        1 / precision[: units.n_strata] + 1 / reference.sizes[of_strata]
    )
    r = deviations * np.sqrt(precision)[:, None]

    q, t = w_hat.control_basis(alpha, controls)
    alpha = alpha[: len(t)]
    differs = rank.stands_out(
        rank.singular_values(r[:, genes])[0], _split_spectra(matrix, genes, units, rng)
    )
    if differs:
        new = r - (r[:, controls] @ q) @ np.linalg.solve(t.T, alpha)
        if np.abs(new[:, genes]).max() > 1e-8 * np.abs(r).max():
            alpha = np.vstack([alpha, leading_rows(new, genes, max(max_k, len(study.levels)))])
        q, t = w_hat.control_basis(alpha, controls)
        alpha = alpha[: len(t)]
        shifts = units.shifts(
            deviations[:, controls] @ q, from_reference=True, prior_size=MAPPED_PRIOR
        )
        in_points = shifts.times(np.linalg.solve(t.T, alpha[:, genes]) @ axes)
        z = membership.pooled(units, points, places[source], in_points, shifts, MAPPED_SOFTNESS)
    else:
        logger.warning(
            "The new data doesn't differ from the reference beyond chance, so it is unchanged."
        )
        z = np.zeros((len(points), len(t)))
    unknown = np.full(len(t), np.nan)
    profile = {
        "k": np.arange(1, len(t) + 1),
        "norm": w_hat.k_profile(z.T @ z, t, alpha),
        **dict.fromkeys(("eigenvalue", "heldout_error", "shuffled_eigenvalue"), unknown),
    }
    w = w_hat.w_from_z(z, t, len(t), overwrite=True)
    return Fit(
        w, alpha, mean, controls, t, shared * len(t), profile, means.seen.probes, True, reference
    )
