"""The RUV-III estimator: decompose the replicates' differences, choose k, and estimate Ŵ.

For Y of m observations × n genes, `fit` takes these steps:

1. A first pass gives the genes' means and the pseudo-samples (first_pass.py).
2. α̂ = U_k'R is learned at the largest k that may be needed (learning.py).
3. k is chosen: as given, by the held-out error ("auto"), as the largest possible ("max", the
   paper's K), or where ‖Ŵα̂‖² peaks ("k_hat", the paper's k̂).
4. A last pass regresses the centred controls on α̂_c, which gives Ŵ (w_hat.py).

The result holds Ŵ, m × k, and α̂, k × n. The adjusted matrix Y − Ŵα̂ is not formed here.
"""

from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np

from ..._blocks import Matrix
from ..._messages import Argument, Cure, InputError, warn
from .. import groups, linalg
from ..inputs import unmeasured_genes
from ..inputs.first_pass import make_first_pass
from ..inputs.scale import warn_of_counts
from ..inputs.value_sample import ValueSample
from . import w_hat
from .design import Design
from .learning import Learned, Learner
from .missing import Factors, GappyReplicates

K: TypeAlias = int | Literal["auto", "max", "k_hat"]

# The default `max_k`.
DEFAULT_MAX_K = 50
# Ŵ adds about k / (n_c − k) times a gene's noise to it. With fewer controls, that is over 1.
CONTROLS_TO_A_FACTOR = 2
# Without cross-validation, a factor gets ten controls. Ŵ then adds about a ninth to a gene's noise.
FALLBACK_CONTROLS_PER_FACTOR = 10
# A factor that the truncated solver left with a larger relative residual gets a warning.
LARGEST_SOLVER_ERROR = 1e-3
# The condition of a state that no cell may join. -1 is that of a cell whose own is unknown.
CLOSED = -2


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
    mean: np.ndarray  # of each gene: what the controls were centred on
    controls: np.ndarray  # the mask of the genes that Ŵ was estimated from
    t: np.ndarray  # k × k: the triangle of α̂_c' = QT
    # How many factors adjust each gene, or -1 if they do so in only some batches.
    gene_ranks: np.ndarray
    profile: dict[str, np.ndarray]  # the columns of a table with a row for each k
    value_sample: ValueSample
    complete: bool  # whether no value was missing
    states: States | None = None  # only if pooled
    # Only if pooled: whether each observation has its like in another batch, or in the reference.
    matched: np.ndarray | None = None
    switched: np.ndarray | None = None  # pooled: the genes that some batches have switched off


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
    largest_k = _largest_k(k, max_k, design, int(controls.sum()))
    first_pass = make_first_pass(matrix, design.pseudo)
    warn_of_counts(first_pass.value_sample)
    if batch is not None:
        warn_of_holes(design, first_pass.averages, batch)

    magnitudes = np.abs(first_pass.mean)
    heldout_rng = rng if k == "auto" else None
    if first_pass.complete:
        gappy = None
        learner = Learner(controls, magnitudes, largest_k, heldout_rng)
        learned = learner.learn(matrix, design, first_pass.averages, origin=design)
    else:
        gappy = GappyReplicates(matrix, design, first_pass, controls)
        features = gappy.well_observed
        learner = Learner(controls[features], magnitudes[features], largest_k, heldout_rng)
        learned = learner.learn_with_gaps(gappy, given_k=k if isinstance(k, int) else None)
        controls = gappy.controls

    n_factors = _n_factors(k, learned, design.freedom)
    projection = w_hat.project_controls(matrix, controls, first_pass.mean, learned.q, n_factors)
    norms = w_hat.k_profile(projection.zz, learned.t, learned.alpha)
    if k == "k_hat":
        n_factors = int(norms.argmax()) + 1
    _warn_of_doubts(n_factors, learned)

    if gappy is None:
        factors = Factors(
            w=w_hat.w_from_z(projection.z, learned.t, n_factors, overwrite=True),
            alpha=learned.alpha[:n_factors],
            t=learned.t[:n_factors, :n_factors],
            mean=first_pass.mean,
            gene_ranks=np.full(len(controls), n_factors),
        )
    else:
        factors = gappy.estimate(learned.alpha[:n_factors])
    return Fit(
        w=factors.w,
        alpha=factors.alpha,
        mean=factors.mean,
        controls=controls,
        t=factors.t,
        gene_ranks=factors.gene_ranks,
        profile=_profile(learned, norms),
        value_sample=first_pass.value_sample,
        complete=first_pass.complete,
    )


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
    k = len(alpha)
    q, t = w_hat.control_basis(alpha, controls)
    if len(t) < k:
        raise InputError(
            f"The {controls.sum()} controls that are left measure only {len(t)} of the "
            f"{k} factors.",
            Cure("Keep more genes in `adata`, or fit the reference on the genes that both have."),
        )
    first_pass = make_first_pass(matrix)
    warn_of_counts(first_pass.value_sample)
    if first_pass.n_missing[controls].any():
        w, row_ranks = w_hat.w_from_observed_controls(matrix, controls, mean, alpha)
        w_hat.warn_of_short_rows(row_ranks, k)
    else:
        z = w_hat.project_controls(matrix, controls, mean, q, k).z
        w = w_hat.w_from_z(z, t, k, overwrite=True)
    complete = complete and first_pass.complete
    return Fit(w, alpha, mean, controls, t, gene_ranks, profile, first_pass.value_sample, complete)


def no_factors(matrix: Matrix) -> Fit:
    """Return the fit with k = 0, which changes nothing."""
    first_pass = make_first_pass(matrix)
    n_obs, n_genes = matrix.shape
    return Fit(
        w=np.empty((n_obs, 0)),
        alpha=np.empty((0, n_genes)),
        mean=first_pass.mean,
        controls=np.zeros(n_genes, bool),
        t=np.empty((0, 0)),
        gene_ranks=np.zeros(n_genes, int),
        profile={name: np.empty(0) for name in ("k", "norm", "eigenvalue", "heldout_error")},
        value_sample=first_pass.value_sample,
        complete=True,
    )


def too_few_controls(k: int, n_controls: int) -> bool:
    """Tell whether Ŵ adds more noise to a gene than it had."""
    return n_controls < CONTROLS_TO_A_FACTOR * k


def _check_limit(k: int, limit: int, cause: str) -> None:
    if k > limit:
        raise InputError(
            f"k={k} is above the limit of {limit}, set by {cause}.",
            Cure(f"Use k ≤ {limit}, or ", Argument("k", "auto"), "."),
        )


def _largest_k(k: K, max_k: int, design: Design, n_controls: int) -> int:
    """Return how many factors to learn. Refuse a k above the paper's K = min(m − s, n_c)."""
    limit = min(design.freedom, n_controls)
    if k == "max":
        return limit
    if not isinstance(k, int):
        return min(limit, max_k)
    if design.freedom <= n_controls:
        cause = f"the replicates (m − s = {len(design.sets)} − {groups.count(design.sets)})"
    else:
        cause = f"the number of controls ({n_controls})"
    _check_limit(k, limit, cause)
    return min(limit, max(k, max_k))


def _n_factors(k: K, learned: Learned, freedom: int) -> int:
    """Return the number of factors. "k_hat" keeps all for now, since it needs the k-profile."""
    if k == "auto":
        return _auto_k(learned, freedom)
    if not isinstance(k, int):
        return learned.rank
    cause = "the numerical rank of the differences between replicates, in the usable controls"
    _check_limit(k, learned.rank, cause)
    return k


def _auto_k(learned: Learned, freedom: int) -> int:
    k = learned.best_k
    if k is None:
        return _fallback_k(learned, freedom)
    if learned.heldout_errors[k] >= learned.heldout_errors[0]:
        warn(
            "No k predicts held-out replicates better than doing nothing, so there may "
            "be nothing to remove, and the adjustment may only add noise.",
            Cure(
                "Use the unadjusted values, or check ", Argument("controls"), " and the replicates."
            ),
        )
    return k


def _fallback_k(learned: Learned, freedom: int) -> int:
    by_controls = learned.n_controls // FALLBACK_CONTROLS_PER_FACTOR
    k = max(1, min(by_controls, freedom // 2, learned.rank))
    warn(
        'There are too few replicates or genes to cross-validate, so k="auto" falls '
        f"back on k={k}: at most half of the {freedom} degrees of freedom within "
        "sets, with ten controls to a factor.",
        Cure("Give ", Argument("k"), " to choose it yourself."),
    )
    return k


def _profile(learned: Learned, norms: np.ndarray) -> dict[str, np.ndarray]:
    known_errors = learned.heldout_errors[1:]
    errors = np.full(learned.rank, np.nan)
    errors[: len(known_errors)] = known_errors
    return {
        "k": np.arange(1, learned.rank + 1),
        "norm": norms,
        "eigenvalue": learned.eigenvalues,
        "heldout_error": errors,
    }


def warn_of_few_controls(k: int, n_controls: int) -> None:
    if too_few_controls(k, n_controls):
        warn(
            f"k={k} is over half the number of usable controls ({n_controls}). "
            "With so few controls to a factor, the adjustment can add more noise than it removes.",
            Cure("Use more controls, a smaller k, or ", Argument("k", "auto"), "."),
        )


def _warn_of_doubts(k: int, learned: Learned) -> None:
    warn_of_few_controls(k, learned.n_controls)
    if learned.solver_error is None:
        return
    residuals = learned.solver_error[:k]
    inexact = residuals > LARGEST_SOLVER_ERROR
    if inexact.any():
        warn(
            f"The truncated solver left factor {inexact.argmax() + 1} of {k} inexact (relative "
            f"residual up to {residuals.max():.0e}), because its eigenvalue is barely apart from "
            "the next. Such factors are mostly noise.",
            Cure(f"Use a smaller k, or at most {linalg.EXACT_SIDE:,} genes."),
        )


def warn_of_holes(design: Design, pseudo: np.ndarray, batch: np.ndarray) -> None:
    """Warn of genes that a batch never measured, as the pseudo-samples of one batch show them."""
    counts = (design.pseudo.T @ groups.indicator(batch)).tocsr()  # pseudo-samples × batches
    n_batches = np.diff(counts.indptr)
    of_one_batch = np.flatnonzero(n_batches == 1)
    if not len(of_one_batch):
        return
    only_entry = counts.indptr[of_one_batch]
    sizes = counts.data[only_entry]
    batches = counts.indices[only_entry]
    sets = groups.renumber(design.sets[len(design.real) + of_one_batch])
    unmeasured = unmeasured_genes.unmeasured(pseudo[of_one_batch], sizes, sets, batches)
    if unmeasured.any():
        warn(
            f"{unmeasured_genes.describe(unmeasured)} Their zeros pass for a batch effect, which "
            "drags down the other batches.",
            Cure('Join with `join="inner"`, or set those values to NaN.'),
        )
