"""RUV-III for a small study, where the directions of the unwanted variation are not left to chance.

The samples of one biology serve as replicates, and R holds their deviations. The paper takes
α̂ = U'R, with U the leading eigenvectors of RR'. Among a few samples those are as likely to be one
odd sample as the batch, so the batch stays while the replicates are drawn together. Here U spans
the named variables themselves. Where none is named, it holds the eigenvectors that stand out from
noise, which may be none. Ŵ comes from the controls, as always.

R is samples × genes, U is samples × k, and α̂ is k × genes.
"""

from dataclasses import replace

import numpy as np

from ..._blocks import Matrix, dense
from .. import groups, linalg
from ..de import hidden
from ..de.regression import Terms
from ..inputs.first_pass import make_first_pass
from ..ruv3 import estimator, w_hat
from ..ruv3.design import Design

# Hidden factors leave two thirds of the degrees of freedom, so that replicates stay apart.
FREEDOM_TO_A_HIDDEN_FACTOR = 3


def _named_directions(
    sets: np.ndarray, factors: list[np.ndarray], quantities: list[np.ndarray]
) -> np.ndarray:
    """Return a basis of what the batches and quantities do within sets. A gap is a level."""
    columns = [groups.indicator(codes + 1).toarray() for codes in factors]
    columns += [np.nan_to_num(values - np.nanmean(values))[:, None] for values in quantities]
    design = np.hstack(columns)
    return Terms(design, design, subjects=sets).basis(design)


def _hidden_directions(r: np.ndarray, means: np.ndarray, freedom: int) -> np.ndarray:
    """Return the factors that the better expressed half of the genes share."""
    varying = np.flatnonzero(r.any(0))
    if not len(varying):
        return r[:, :0]
    genes = varying[means[varying] >= np.median(means[varying])]
    standardised = r[:, genes] / np.linalg.norm(r[:, genes], axis=0)
    most = max(1, freedom // FREEDOM_TO_A_HIDDEN_FACTOR)
    return hidden.shared_factors(standardised, freedom, most).scores


def fit(
    matrix: Matrix,
    sets: np.ndarray,
    factors: list[np.ndarray],
    quantities: list[np.ndarray],
    controls: np.ndarray,
    constant_counts: np.ndarray,
    further_alpha: np.ndarray,
) -> estimator.Fit:
    """Estimate Ŵ and α̂. `further_alpha` holds factors that true replicates have shown."""
    if factors:
        batch = factors[0]
        strata = Design.build(np.full(len(sets), -1), [(batch, sets)])
        estimator.warn_of_holes(strata, make_first_pass(matrix, strata.pseudo).averages, batch)
    rows = np.flatnonzero(sets >= 0)
    sets = groups.renumber(sets[rows])
    values = np.asarray(dense(matrix.rows(rows)), float)
    r = groups.observed_deviations(values, sets)[0]
    # These vary only by rounding, or only by the size factors.
    r[:, (np.fmax.reduce(values) == np.fmin.reduce(values)) | constant_counts] = 0
    mean = make_first_pass(matrix).mean
    if factors or quantities:
        u = _named_directions(
            sets, [codes[rows] for codes in factors], [numbers[rows] for numbers in quantities]
        )
    else:
        u = _hidden_directions(r, mean, groups.freedom(sets))

    # Turned so that the largest factor comes first, as in any other fit.
    alpha = np.vstack([u.T @ r, further_alpha])
    turn, sizes, _ = np.linalg.svd(alpha, full_matrices=False)
    alpha = turn[:, sizes > linalg.NEGLIGIBLE_LENGTH * sizes.max(initial=0)].T @ alpha
    if len(alpha):
        alpha *= linalg.signs(alpha)[:, None]
        alpha = alpha[: len(w_hat.control_basis(alpha, controls).t)]
    if not len(alpha):
        return estimator.no_factors(matrix)

    k = len(alpha)
    found = estimator.transfer(
        matrix,
        alpha=alpha,
        mean=mean,
        controls=controls,
        gene_ranks=np.full(len(mean), k),
        profile={},
        complete=True,
    )
    estimator.warn_of_few_controls(k, int((controls & r.any(0)).sum()))
    z = found.w @ found.t.T
    profile = {
        "k": np.arange(1, k + 1),
        "norm": w_hat.k_profile(z.T @ z, found.t, alpha),
        "eigenvalue": sizes[:k] ** 2,
        "heldout_error": np.full(k, np.nan),
    }
    return replace(found, profile=profile)
