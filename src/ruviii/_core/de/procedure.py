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

from .. import groups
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
# A gene with a p-value over this, before any factor is taken out, is a negative control.
CONTROL_PVALUE = 0.05
# Fewer residual degrees of freedom seldom show the shared factors that real studies always have.
FREEDOM_TO_SEE_FACTORS = 4


@dataclass(frozen=True)
class Result:
    statistics: dict[str, np.ndarray]  # each is contrasts × genes, or 1 × genes for a joint test
    n_fitted_factors: int
    n_hidden_factors: int
    factors_follow_a_contrast: bool
    correlation: float | None  # within subjects, if they are a random effect
    row_weights: np.ndarray
    widening: float  # of the typical gene's standard error, in the contrast that has most


def _shared_factors(weighting: Weighting, sample: Table, terms: Terms) -> hidden.SharedFactors:
    """Return the unwanted factors of the residuals, with scores on the scale of the values."""
    if len(sample.means) < FEWEST_GENES:
        return hidden.SharedFactors(np.empty((len(sample.values), 0)), np.empty(0), 0.0)
    precision = weighting.precision(sample)
    fit = regress(sample.values, precision, terms)
    residuals = fit.standardised_residuals()
    found = hidden.shared_factors(residuals, terms.freedom, MOST_HIDDEN_FACTORS)
    if found.count:
        least_pvalues = np.nan_to_num(_pvalues(fit, sample.means, centre=True), nan=1).min(0)
        controls = least_pvalues * len(fit.effects) > CONTROL_PVALUE
        found = hidden.shown_by_controls(found, residuals[:, controls], terms.freedom)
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


def _pvalues(fit: Regression, means: np.ndarray, centre: bool = False) -> np.ndarray:
    """Return those of a first look at a model. With `centre`, the median gene has no effect."""
    moderated = variances.moderate(fit, means)
    effects = fit.effects
    if centre:
        effects = effects - groups.observed_medians(effects.T)[:, None]
    t = effects / np.sqrt(fit.unscaled_variances * moderated.variances)
    return _two_sided(t, moderated.freedom)


def _fitted_directions(
    table: Table, precision: np.ndarray, terms: Terms, factors: FittedFactors
) -> np.ndarray:
    def pvalues(trial: Terms) -> np.ndarray:
        return _pvalues(regress(table.values, precision, trial), table.means)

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


@dataclass(frozen=True)
class _Fitted:
    """Every gene's fit to one model, with its moderated variance."""

    fit: Regression
    variances: np.ndarray
    freedom: np.ndarray

    @classmethod
    def of(cls, fit: Regression, means: np.ndarray, cautious: bool) -> "_Fitted":
        moderated = variances.moderate(fit, means, cautious)
        return cls(fit, moderated.variances, moderated.freedom)

    @property
    def errors(self) -> np.ndarray:
        return np.sqrt(self.fit.unscaled_variances * self.variances)


def _widenings(final: _Fitted, between_specimens: np.ndarray, excess: hidden.Excess) -> np.ndarray:
    """Return contrasts × genes of the multiples that fit each variance to the unchanged genes."""
    exposure = between_specimens / final.variances
    t = final.fit.effects / final.errors
    return np.array([variances.widening(row, final.freedom, exposure, excess) for row in t])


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
    # Step 1: the weights.
    sample = table.sample()
    weighting = weights.first_weighting(sample, terms)
    terms = weights.with_consensus_correlation(sample.values, weighting.precision(sample), terms)
    weighting = weights.with_quality(weighting, sample, terms)

    # Step 2: the factors.
    directions = np.empty((len(table.values), 0))
    if fitted is not None:
        directions = _fitted_directions(table, weighting.precision(table), terms, fitted)
    with_fitted = terms.allowing_for(directions)
    shared = _shared_factors(weighting, sample, with_fitted)
    scores, weighting = _hidden_scores(weighting, sample, with_fitted, shared, most_hidden)
    n_hidden = scores.shape[1]

    # Step 3: a model without the factors, and one that also reports the hidden ones' loadings.
    precision = weighting.precision(table)
    is_counts = table.counting_variance is not None
    cautious = shared.any_stood_out or (is_counts and terms.freedom < FREEDOM_TO_SEE_FACTORS)
    plain = _Fitted.of(regress(table.values, precision, terms, contrasts), table.means, cautious)
    with_factors = plain
    if directions.size or n_hidden:
        all_terms = replace(with_fitted, tested=np.hstack([terms.tested, scores]))
        reported = scipy.linalg.block_diag(contrasts, np.eye(n_hidden))
        fit = regress(table.values, precision, all_terms, reported)
        with_factors = _Fitted.of(fit, table.means, cautious)

    # Step 4: the effects, less what is unwanted in them.
    follow = hidden.follow_a_contrast(with_factors.fit, with_factors.variances, len(contrasts))
    shift = is_counts and not table.has_known_depths
    fit = hidden.take_out(with_factors.fit, with_factors.variances, plain.errors, shift)
    final = replace(with_factors, fit=fit)

    # Step 5: the null.
    multiples = np.ones(fit.effects.shape)
    if shared.any_stood_out and shared.total > 0:
        between_specimens = np.maximum(plain.variances - weighting.counting_share(table), 0)
        excess = hidden.excess_by_chance(shared, with_fitted.freedom, n_hidden)
        multiples = _widenings(final, between_specimens, excess)

    if joint:
        covariances = fit.unscaled * (final.variances * multiples.mean(0))[:, None, None]
        statistics = _joint_test(fit.effects, covariances, final.freedom)
    else:
        statistics = _separate_tests(fit, final.errors**2 * multiples, final.freedom)
    return Result(
        statistics,
        n_fitted_factors=directions.shape[1],
        n_hidden_factors=n_hidden,
        factors_follow_a_contrast=follow,
        correlation=terms.correlation,
        row_weights=weighting.row_weights[:, 0],
        widening=float(np.sqrt(np.median(multiples, axis=1).max())),
    )
