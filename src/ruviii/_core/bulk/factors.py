"""Carry out the plan of a bulk fit: the named effects, and then what other evidence shows.

Every part has a Ŵ, samples × k, and an α̂, k × genes. Each is learned from what the one before left.
"""

from copy import deepcopy
from dataclasses import dataclass, replace

import numpy as np
import scipy  # its subpackages load on first use

from ..._blocks import Matrix, as_matrix, dense
from ..._messages import Argument, Cure, InputError, muted
from .. import groups, linalg
from ..de import hidden
from ..inputs.first_pass import make_first_pass
from ..ruv3 import estimator, w_hat
from ..ruv3.design import Design
from ..ruv3.estimator import DEFAULT_MAX_K, Fit, K
from . import named
from .linear_model import LinearModel
from .plan import Evidence, Plan
from .values import Values

# Ŵ then adds about a ninth to a gene's noise, as in the paper's estimator without cross-validation.
CONTROLS_TO_A_FACTOR = estimator.FALLBACK_CONTROLS_PER_FACTOR
# The controls' factors leave two thirds of the degrees of freedom, so that samples stay apart.
FREEDOM_TO_A_FACTOR = 3


@dataclass(frozen=True)
class Found:
    fit: Fit
    named: named.Named
    n_named: int  # the fit's leading factors are those of the named variables


def _n_named(k: K, plan: Plan, effects: named.Named) -> int:
    """Return how many of the factors go to the named variables."""
    most = len(effects.alpha) if plan.evidence is Evidence.NONE else effects.n_shown
    if isinstance(k, int):
        return min(k, most)
    return most if k == "max" else effects.n_shown


def _n_factors(residuals: np.ndarray, freedom: int, most: int) -> int:
    """Count the factors one at a time. A strong one would leave the controls' noise unequal."""
    for count in range(most):
        lengths = np.linalg.norm(residuals, axis=0)
        residuals = residuals / np.where(lengths > linalg.NEGLIGIBLE_LENGTH, lengths, np.inf)
        axis = hidden.shared_factors(residuals, freedom - count, 1).scores
        if not axis.size:
            return count
        residuals = residuals - axis @ (axis.T @ residuals)
    return most


def _of_controls(values: np.ndarray, plan: Plan, controls: np.ndarray, k: K) -> Fit | None:
    """Return RUV-III with the biological groups as replicates, and U from the controls alone.

    From all genes, U would hold the biology that nobody named, and Ŵ would follow it by chance.
    """
    model = LinearModel.fit(values, np.ones(len(values)), plan.kept, plan.kept[:, :0])
    lengths = np.linalg.norm(model.residuals[:, controls], axis=0)
    standardised = model.residuals[:, controls][:, lengths > 0] / lengths[lengths > 0]
    limit = min(model.freedom, standardised.shape[1])
    if isinstance(k, int) and k > limit:
        raise InputError(
            f"k asks for {k} factors beyond those of the named variables, but the samples and "
            f"controls allow {limit}.",
            Cure("Use a smaller k, or ", Argument("k", "auto"), "."),
        )
    if not isinstance(k, int):
        most = min(max(1, model.freedom // FREEDOM_TO_A_FACTOR), limit, DEFAULT_MAX_K)
        most = min(most, max(1, standardised.shape[1] // CONTROLS_TO_A_FACTOR))
        k = most if k == "max" else _n_factors(standardised, model.freedom, most)
    if not k:
        return None
    u = np.linalg.svd(standardised, full_matrices=False)[0][:, :k]
    alpha = u.T @ model.residuals
    estimator.warn_of_few_controls(k, standardised.shape[1])
    return estimator.transfer(
        as_matrix(values),
        alpha=alpha * linalg.signs(alpha)[:, None],
        mean=model.means,
        controls=controls,
        gene_ranks=np.full(len(controls), k),
        profile={},
        complete=True,
    )


def _further(
    values: np.ndarray, plan: Plan, controls: np.ndarray, k: K, rng: np.random.Generator
) -> Fit | None:
    if k == 0:
        return None
    if plan.evidence is not Evidence.REPLICATES:
        return _of_controls(values, plan, controls, k)
    design = Design.build(groups.drop_small(plan.replicates, 2), [])
    matrix = as_matrix(values)
    if k == "auto" and plan.linked.size:
        # A batch that a single replicate links cannot be held out, so the cross-validation would
        # leave it. The other samples show how many such effects there are.
        kept = np.hstack([plan.kept, plan.unwanted])
        n_shown = named.fit(
            LinearModel.fit(values, np.ones(len(values)), kept, plan.linked)
        ).n_shown
        with muted():
            by_replicates = estimator.fit(matrix, design, controls, k, DEFAULT_MAX_K, deepcopy(rng))
        n_shown = min(n_shown, int(controls.sum()) // estimator.CONTROLS_TO_A_FACTOR)
        k = n_shown if n_shown >= len(by_replicates.alpha) else k
    return estimator.fit(matrix, design, controls, k, DEFAULT_MAX_K, rng)


def _joined(
    matrix: Matrix, w: np.ndarray, alpha: np.ndarray, controls: np.ndarray, further: Fit | None
) -> Fit:
    """Return the named factors and the further ones as one fit. A smaller k drops the last."""
    first_pass = make_first_pass(matrix)
    t = np.eye(len(alpha))
    gene_ranks = np.full(len(controls), len(alpha))
    if further is not None and not len(alpha) and further.profile:
        return replace(further, mean=first_pass.mean, value_sample=first_pass.value_sample)
    if further is not None:
        w = np.hstack([w, further.w])
        alpha = np.vstack([alpha, further.alpha])
        t = scipy.linalg.block_diag(t, further.t)
        gene_ranks += further.gene_ranks
        controls = further.controls
    if not len(alpha):
        return estimator.no_factors(matrix)
    profile = w_hat.untested_profile(w, t, alpha)
    sample = first_pass.value_sample
    return Fit(
        w, alpha, first_pass.mean, controls, t, gene_ranks, profile, sample, first_pass.complete
    )


def fit(
    matrix: Matrix,
    values: Values,
    plan: Plan,
    controls: np.ndarray,
    k: K,
    rng: np.random.Generator,
) -> Found:
    """Fit the logs in `matrix`."""
    logs = values.comparable
    effects = named.Named(logs[:, :0], logs[:0], 0, 0)
    if plan.unwanted.shape[1]:
        effects = named.fit(
            LinearModel.fit(
                logs, values.weights, np.hstack([plan.kept, plan.linked]), plan.unwanted
            )
        )
    n_named = _n_named(k, plan, effects)
    w = effects.w[:, :n_named]
    alpha = effects.alpha[:n_named]

    further = None
    further_k = k - n_named if isinstance(k, int) else k
    if plan.evidence is not Evidence.NONE or isinstance(k, int):
        # The paper's estimator takes the logs as they are.
        left = np.where(values.varies, dense(matrix.rows(np.arange(len(logs)))), 0) - w @ alpha
        further = _further(left, plan, controls, further_k, rng)
    return Found(_joined(matrix, w, alpha, controls, further), effects, n_named)
