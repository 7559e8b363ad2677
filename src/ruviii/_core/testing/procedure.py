"""The test of every gene, from a table of specimens and a model to p-values.

1. Weigh each value by its precision: by its count and its specimen's quality, or by its cells.
2. Add unwanted factors to the model: the fit's own, or those that the residuals show.
3. Fit each gene by least squares, and moderate its variance.
4. Take out of each effect what the unchanged genes show to be the size factors and hidden factors.
5. Where the residuals show shared factors, widen the null to the spread of the unchanged genes.

For values that are not counts, and whose residuals share no factor, this is limma-trend.
"""

from dataclasses import dataclass, replace

import numpy as np
import scipy  # its subpackages load on first use

from . import fitted_factors, hidden, variances, weights
from .fitted_factors import FittedFactors
from .regression import Regression, Terms, regress, typical_precision
from .table import FEWEST_GENES, Table
from .weights import Weighting

# Each factor is measured through the genes, and takes about one gene's worth of any true effect.
GENES_TO_A_FACTOR = 10
# The fit's Ŵ was not chosen for this test, so it gets a smaller share of the specimens.
SPECIMENS_TO_A_FITTED_FACTOR = 4
# The time grows with the square of the columns. Further factors are left to the null.
MOST_HIDDEN_FACTORS = 30
# Fewer residual degrees of freedom seldom show the shared factors that real studies always have.
FREEDOM_TO_SEE_FACTORS = 4


@dataclass(frozen=True)
class Result:
    statistics: dict[str, np.ndarray]  # each is contrasts × genes, or 1 × genes for a joint test
    n_fitted_factors: int
    n_hidden_factors: int
    lean: hidden.Lean  # factors that lie apart were left out
    correlation: float | None  # within subjects, if they are a random effect
    row_weights: np.ndarray
    widening: float  # of the typical gene's standard error, in the contrast that has most


def _shared_factors(weighting: Weighting, sample: Table, terms: Terms) -> hidden.SharedFactors:
    """Return the factors of the residuals, with their scores on the scale of the values."""
    precision = weighting.precision(sample)
    residuals = regress(sample.values, precision, terms).standardised_residuals()
    most = MOST_HIDDEN_FACTORS if len(sample.means) >= FEWEST_GENES else 0
    found = hidden.shared_factors(residuals, terms.freedom, most)
    return replace(found, scores=found.scores / np.sqrt(typical_precision(precision))[:, None])


def _hidden_scores(
    weighting: Weighting, sample: Table, terms: Terms, shared: hidden.SharedFactors, most: int
) -> tuple[np.ndarray, Weighting]:
    """Return the hidden factors that the model has room for, and the weights that go with them."""
    # Half of the degrees of freedom stay, to measure the error.
    count = min(shared.count, most, terms.freedom // 2, len(sample.means) // GENES_TO_A_FACTOR)
    if not count:
        return shared.scores[:, :0], weighting
    # A specimen at one end of a factor looked poor until the factor was known.
    weighting = weights.with_quality(
        weighting, sample, terms.allowing_for(shared.scores[:, :count])
    )
    return _shared_factors(weighting, sample, terms).scores[:, :count], weighting


def _two_sided(t: np.ndarray, freedom: np.ndarray) -> np.ndarray:
    return 2 * scipy.special.stdtr(freedom, -np.abs(t))


def _fitted_directions(
    table: Table, precision: np.ndarray, terms: Terms, factors: FittedFactors
) -> np.ndarray:
    def pvalues(trial: Terms) -> np.ndarray:
        fit = regress(table.values, precision, trial)
        moderated = variances.moderate(fit, table.means)
        t = fit.effects / np.sqrt(fit.unscaled_variances * moderated.variances)
        return _two_sided(t, moderated.freedom)

    n_specimens = len(table.values) if terms.subjects is None else int(terms.subjects.max()) + 1
    most = min(n_specimens // SPECIMENS_TO_A_FITTED_FACTOR, terms.freedom // 2)
    return fitted_factors.as_covariates(factors, table.values, terms, most, pvalues)


def _joint_test(
    effects: np.ndarray, covariances: np.ndarray, freedom: np.ndarray
) -> dict[str, np.ndarray]:
    """Return the moderated F test of all contrasts, with the largest of their effects."""
    known = np.isfinite(effects).all(0) & np.isfinite(covariances).all((1, 2))
    inverses = np.linalg.pinv(covariances[known], hermitian=True, rcond=1e-10)
    rank = np.einsum("gab,gba->g", inverses, covariances[known]).round()
    quadratic = np.einsum("ag,gab,bg->g", effects[:, known], inverses, effects[:, known])
    f = np.full(len(known), np.nan)
    f[known] = quadratic / np.where(rank > 0, rank, np.nan)
    pvalue = np.full(len(known), np.nan)
    # scipy takes no infinite freedom, and this much gives the same to eight digits.
    pvalue[known] = scipy.special.fdtrc(rank, np.minimum(freedom[known], 1e10), f[known])
    largest = np.take_along_axis(effects, np.nan_to_num(np.abs(effects)).argmax(0)[None], 0)
    return {"effect": np.where(known, largest, np.nan), "F": f[None], "pvalue": pvalue[None]}


def _separate_tests(
    fit: Regression, variances_of_effects: np.ndarray, freedom: np.ndarray
) -> dict[str, np.ndarray]:
    """Return the moderated t test of each contrast."""
    errors = np.sqrt(np.where(np.isnan(fit.effects), np.nan, variances_of_effects))
    t = fit.effects / errors
    # As in limma, the prior cannot be worth more than all the genes that gave it.
    pvalues = _two_sided(t, np.minimum(freedom, fit.freedom.sum()))
    return {"effect": fit.effects, "se": errors, "t": t, "pvalue": pvalues}


def run(
    table: Table,
    terms: Terms,
    contrasts: np.ndarray,
    *,
    joint: bool,
    fitted: FittedFactors | None,
    most_hidden: int,
) -> Result:
    """Test contrasts × tested columns, with the fit's factors or with hidden ones."""
    is_counts = table.counting_variance is not None
    sample = table.sample()
    weighting = weights.first_weighting(sample, terms)
    terms = weights.with_consensus_correlation(sample.values, weighting.precision(sample), terms)
    weighting = weights.with_quality(weighting, sample, terms)

    directions = np.empty((len(table.values), 0))
    if fitted is not None:
        directions = _fitted_directions(table, weighting.precision(table), terms, fitted)
    with_fitted = terms.allowing_for(directions)
    shared = _shared_factors(weighting, sample, with_fitted)
    scores, weighting = _hidden_scores(weighting, sample, with_fitted, shared, most_hidden)

    # The plain model has no factors. The full one also reports each hidden factor's loadings.
    precision = weighting.precision(table)
    cautious = shared.count > 0 or (is_counts and terms.freedom < FREEDOM_TO_SEE_FACTORS)
    plain = regress(table.values, precision, terms, contrasts)
    plain_moderated = variances.moderate(plain, table.means, cautious)
    full = plain
    moderated = plain_moderated
    if directions.size or scores.size:
        full_terms = replace(with_fitted, tested=np.hstack([terms.tested, scores]))
        with_loadings = scipy.linalg.block_diag(contrasts, np.eye(scores.shape[1]))
        full = regress(table.values, precision, full_terms, with_loadings)
        moderated = variances.moderate(full, table.means, cautious)
    lean = hidden.lean_of_factors(full, moderated.variances, len(contrasts))
    if lean is hidden.Lean.APART:
        full = plain
        moderated = plain_moderated
    plain_errors = np.sqrt(plain.unscaled_variances * plain_moderated.variances)
    fit = hidden.take_out(full, moderated.variances, plain_errors, shift=is_counts)

    multiples = np.ones(fit.effects.shape)
    n_hidden = len(full.effects) - len(contrasts)
    if shared.count:
        excess = hidden.excess_by_chance(shared, with_fitted.freedom, n_hidden)
        between_specimens = np.maximum(
            plain_moderated.variances - weighting.counting_share(table), 0
        )
        exposure = between_specimens / moderated.variances
        t = fit.effects / np.sqrt(fit.unscaled_variances * moderated.variances)
        for i, of_contrast in enumerate(t):
            multiples[i] = variances.widening(of_contrast, moderated.freedom, exposure, excess)

    if joint:
        scale = moderated.variances * multiples.mean(0)
        covariances = fit.unscaled * scale[:, None, None]
        statistics = _joint_test(fit.effects, covariances, moderated.freedom)
    else:
        of_effects = fit.unscaled_variances * moderated.variances * multiples
        statistics = _separate_tests(fit, of_effects, moderated.freedom)
    return Result(
        statistics,
        n_fitted_factors=directions.shape[1],
        n_hidden_factors=n_hidden,
        lean=lean,
        correlation=terms.correlation,
        row_weights=weighting.row_weights[:, 0],
        widening=float(np.sqrt(np.median(multiples, axis=1).max())),
    )
