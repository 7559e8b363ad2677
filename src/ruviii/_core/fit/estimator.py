"""The RUV-III estimator: decompose the replicates' differences, choose k, and estimate Ŵ."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Literal, TypeAlias

import numpy as np

from ..._blocks import Matrix
from ..._messages import Argument, Cure, Fact, InputError, warn
from .. import groups, holes, linalg
from ..design import Design
from ..probes import Probes
from ..scale import warn_of_counts
from ..survey import survey
from . import heldout, missing, w_hat
from .alpha_hat import ByRows, decompose

K: TypeAlias = int | Literal["auto", "max", "k_hat"]


@dataclass(frozen=True)
class States:
    """What a pooled fit keeps, so that new observations can be mapped onto it."""

    centres: np.ndarray  # states × genes, adjusted
    sizes: np.ndarray
    condition: np.ndarray
    genes: np.ndarray  # the mask that decides membership


@dataclass(frozen=True)
class Fit:
    w: np.ndarray  # observations × k
    alpha: np.ndarray  # k × genes
    mean: np.ndarray
    controls: np.ndarray
    t: np.ndarray  # the triangle of α̂_c' = QT
    gene_ranks: (
        np.ndarray
    )  # how many factors adjust each gene, or -1 if they do so in only some batches
    profile: dict[str, np.ndarray]
    probes: Probes
    complete: bool
    states: States | None = None  # only if pooled


@dataclass(frozen=True)
class Learned:
    """α̂ at the largest k that may be needed."""

    eigenvalues: np.ndarray
    alpha: np.ndarray
    q: np.ndarray
    t: np.ndarray
    errors: np.ndarray  # held out, from k = 1; empty if not computed
    error_without: float  # held out, at k = 0
    n_controls: int  # those that differ between replicates
    solver_error: np.ndarray | None


def too_few_controls(k: int, n_controls: int) -> bool:
    """Tell whether Ŵ adds more noise to a gene than it had: about k / (n_c − k) times as much."""
    return 2 * k > n_controls


def _check_limit(k: K, limit: int, cause: str) -> None:
    if isinstance(k, int) and k > limit:
        raise InputError(
            f"k={k} is above the limit of {limit}, set by {cause}.",
            Cure(f'Use k ≤ {limit}, or k="auto".'),
        )


def _design_limit(design: Design, n_controls: int) -> tuple[int, str]:
    if design.freedom <= n_controls:
        n_rows = len(design.sets)
        return design.freedom, f"the replicates (m − s = {n_rows} − {n_rows - design.freedom})"
    return n_controls, f"the number of controls ({n_controls})"


def _learn(
    matrix: Matrix,
    design: Design,
    pseudo: np.ndarray,
    *,
    controls: np.ndarray,
    rounding: np.ndarray,
    k_most: int,
    rng: np.random.Generator | None,
) -> Learned:
    """Estimate α̂ from a complete matrix, and with `rng` the held-out error too."""
    spectrum, by_rows = decompose(matrix, design, pseudo, k_most)
    n_rows, eigenvalues = len(design.sets), spectrum.eigenvalues
    varying = spectrum.spread > n_rows * (1e-13 * rounding) ** 2
    # Below this, an eigenvalue is rounding: in the decomposition, or in the stored values.
    stored = (
        np.finfo(matrix.dtype).eps ** 2
        * (rounding[varying] ** 2).sum()
        * (1 + n_rows / max(varying.sum(), 1))
    )
    floor = eigenvalues[0] * 1e-13 + stored
    rank = linalg.leading(eigenvalues > floor) if varying.any() else 0
    if not rank:
        raise InputError(
            "The replicates are identical within every set (rank 0), so they show no "
            "unwanted variation.",
            Cure(
                "Check that ",
                Argument("replicates"),
                " joins separate measurements, not copies of one.",
            ),
        )
    alpha = spectrum.alpha[:rank]
    alpha[:, ~varying] = 0
    alpha *= linalg.signs(alpha)[:, None]
    q, t = w_hat.control_basis(alpha, controls)
    if not len(t):
        raise InputError(
            Fact(
                f"The {controls.sum():,} ",
                Argument("controls"),
                " don't vary with the main difference between replicates (rank 0), so they "
                "cannot measure it.",
            ),
            Cure("Choose controls that are expressed."),
        )
    errors = np.full(1, np.nan)
    if rng is not None:
        sample, kept = design.sample(heldout.MOST_ROWS, rng)
        if by_rows is None or sample is not design:
            by_rows = ByRows(matrix, sample, pseudo[kept])
        errors = heldout.heldout_errors(
            by_rows, sample.shared_noise(), controls, varying, len(t), rng
        )
    n_controls = int((controls & varying).sum())
    return Learned(
        eigenvalues[: len(t)],
        alpha[: len(t)],
        q,
        t,
        errors[1:],
        errors[0],
        n_controls,
        spectrum.solver_error,
    )


def _learn_with_gaps(gappy: missing.Replicates, learn: Callable[..., Learned], k: K) -> Learned:
    learned = learn(*gappy.filled_core())
    if not gappy.core_has_gaps:
        return learned
    if isinstance(k, int) or not len(learned.errors):
        return learn(*gappy.filled_core(learned.alpha[: k if isinstance(k, int) else None]))
    # Badly filled gaps look like factors, and a factor that fills gaps confirms itself.
    # So raise the rank of the filling from below, until the held-out error asks for no more.
    rank = 0
    while len(learned.errors) and learned.errors.argmin() >= rank:
        rank += 1 + rank // 6
        learned = learn(*gappy.filled_core(learned.alpha[:rank]))
    return learned


def _auto_k(learned: Learned, freedom: int) -> int:
    if len(learned.errors):
        if learned.errors.min() >= learned.error_without:
            warn(
                "No k predicts held-out replicates better than doing nothing, so there may "
                "be nothing to remove, and the adjustment may only add noise.",
                Cure(
                    "Use the unadjusted values, or check ",
                    Argument("controls"),
                    " and the replicates.",
                ),
            )
        return int(learned.errors.argmin()) + 1
    k = max(1, min(learned.n_controls // 10, freedom // 2, len(learned.t)))
    warn(
        'There are too few replicates or genes to cross-validate, so k="auto" falls '
        f"back on k={k}: at most half of the {freedom} degrees of freedom within "
        "sets, with ten controls to a factor.",
        Cure("Give ", Argument("k"), " to choose it yourself."),
    )
    return k


def _warn_of_doubts(k: int, learned: Learned) -> None:
    if too_few_controls(k, learned.n_controls):
        warn(
            f"k={k} is over half the number of usable controls ({learned.n_controls}). "
            "With so few controls to a factor, the adjustment can add more noise than it "
            "removes.",
            Cure('Use more controls, a smaller k, or k="auto".'),
        )
    if learned.solver_error is not None and (loose := learned.solver_error[:k] > 1e-3).any():
        warn(
            f"The truncated solver left factor {loose.argmax() + 1} of {k} inexact (relative residual up to "
            f"{learned.solver_error[:k].max():.0e}), because its eigenvalue is barely apart from the next. "
            f"Such factors are mostly noise: use a smaller k, or at most {linalg.EXACT_SIDE:,} genes."
        )


def _warn_of_holes(design: Design, means: np.ndarray, batch: np.ndarray) -> None:
    counts = (design.pseudo.T @ groups.indicator(batch)).tocsr()
    if len(pure := np.flatnonzero(np.diff(counts.indptr) == 1)):
        first, sets = counts.indptr[pure], design.sets[len(design.real) + pure]
        found = holes.unmeasured(
            means[pure], counts.data[first], groups.renumber(sets), counts.indices[first]
        )
        if found.any():
            warn(
                f"{holes.describe(found)} Their zeros pass for a batch effect, which drags "
                "down the other batches.",
                Cure('Join with `join="inner"`, or set those values to NaN.'),
            )


def fit(
    matrix: Matrix,
    design: Design,
    controls: np.ndarray,
    k: K,
    max_k: int,
    rng: np.random.Generator,
    batch: np.ndarray | None = None,
) -> Fit:
    """Estimate Ŵ and α̂. Knowing each observation's `batch` only serves a warning."""
    limit, cause = _design_limit(design, int(controls.sum()))
    _check_limit(k, limit, cause)
    k_most = limit if k == "max" else min(limit, max(k, max_k) if isinstance(k, int) else max_k)
    seen = survey(matrix, design.pseudo)
    warn_of_counts(seen.probes)
    if batch is not None:
        _warn_of_holes(design, seen.averages, batch)

    gappy = None if seen.complete else missing.Replicates(matrix, design, seen, controls)
    core = slice(None) if gappy is None else gappy.core
    learn = partial(
        _learn,
        controls=controls[core],
        rounding=np.abs(seen.mean[core]),
        k_most=k_most,
        rng=rng if k == "auto" else None,
    )
    learned = (
        learn(matrix, design, seen.averages) if gappy is None else _learn_with_gaps(gappy, learn, k)
    )
    rank = len(learned.t)
    _check_limit(
        k, rank, "the numerical rank of the differences between replicates, in the usable controls"
    )

    chosen = k if isinstance(k, int) else _auto_k(learned, design.freedom) if k == "auto" else rank
    measuring = controls if gappy is None else controls & gappy.core
    z, zz = w_hat.project_controls(matrix, measuring, seen.mean, learned.q, chosen)
    norms = w_hat.k_profile(zz, learned.t, learned.alpha)
    if k == "k_hat":
        chosen = int(norms.argmax()) + 1
    _warn_of_doubts(chosen, learned)
    profile = {
        "k": np.arange(1, rank + 1),
        "norm": norms,
        "eigenvalue": learned.eigenvalues,
        "heldout_error": np.append(learned.errors, np.full(rank - len(learned.errors), np.nan)),
    }

    if gappy is None:
        w, alpha = w_hat.w_from_z(z, learned.t, chosen, overwrite=True), learned.alpha[:chosen]
        mean, gene_ranks, t = seen.mean, np.full(len(controls), chosen), learned.t[:chosen, :chosen]
    else:
        w, alpha, mean, gene_ranks = gappy.estimate(learned.alpha[:chosen])
        t = np.linalg.qr(alpha[:, measuring].T).R
    return Fit(w, alpha, mean, measuring, t, gene_ranks, profile, seen.probes, seen.complete)


def transfer(
    matrix: Matrix,
    *,
    alpha: np.ndarray,
    mean: np.ndarray,
    controls: np.ndarray,
    gene_ranks: np.ndarray,
    profile: dict[str, np.ndarray],
    complete: bool,
) -> Fit:
    """Estimate Ŵ for new observations, from an α̂ and a centring learned elsewhere."""
    q, t = w_hat.control_basis(alpha, controls)
    if len(t) < len(alpha):
        raise InputError(
            f"The {controls.sum()} controls that are left measure only {len(t)} of the "
            f"{len(alpha)} factors.",
            Cure("Keep more genes in `adata`, or fit the reference on the genes that both have."),
        )
    seen = survey(matrix)
    warn_of_counts(seen.probes)
    if seen.n_missing[controls].any():
        w, ranks = w_hat.w_from_observed_controls(matrix, controls, mean, alpha)
        w_hat.warn_of_short_rows(ranks, len(alpha))
    else:
        w = w_hat.w_from_z(w_hat.project_controls(matrix, controls, mean, q, len(t))[0], t, len(t))
    return Fit(
        w, alpha, mean, controls, t, gene_ranks, profile, seen.probes, complete and seen.complete
    )


def no_factors(matrix: Matrix) -> Fit:
    seen, (m, n) = survey(matrix), matrix.shape
    profile = {name: np.empty(0) for name in ("k", "norm", "eigenvalue", "heldout_error")}
    none = np.zeros(n, bool)
    return Fit(
        np.empty((m, 0)),
        np.empty((0, n)),
        seen.mean,
        none,
        np.empty((0, 0)),
        none * 0,
        profile,
        seen.probes,
        True,
    )
