"""The test of every gene, from a table of specimens and a model to p-values.

1. Weigh each value by its precision: by its count and its specimen's quality, or by its cells.
2. Make the plain test: least squares on the known terms, with moderated variances.
3. Learn hidden factors from its residuals, and make the test again with those taken out.
4. Ask whether the conditions differ broadly. If so, the factors may be the effect itself, and the
   plain test stands. If not, chance put them there, and the adjusted one does.

`docs/test_rules.md` has the equations. For logs without hidden factors, this is limma-trend.
"""

from dataclasses import dataclass, replace

import numpy as np
import scipy  # its subpackages load on first use

from .. import linalg
from . import broadness, differences, fitted_factors, hidden, variances, weights
from .estimates import Estimate, blend
from .fitted_factors import FittedFactors
from .moderated_t import false_discovery_rates
from .regression import Regression, Terms, regress, typical_precision
from .table import FEWEST_GENES, Table
from .weights import Weighting

# Each factor is measured through the genes, and takes about one gene's worth of any true effect.
GENES_TO_A_FACTOR = 10
# The time grows with the square of the columns, and further factors add little.
MOST_HIDDEN_FACTORS = 30
# A gene with a p-value over this in the plain test is taken not to respond.
CONTROL_PVALUE = 0.05
# Taking factors out makes the variances look more alike than they are, so their trend is trusted
# for no more than this many degrees of freedom.
MOST_BORROWED = 10.0
# The test is all plain under the first p-value of broadness, and all adjusted over the second.
BLEND = (0.1, 0.4)
# The usual level, at which a list is looked at and a difference is called beyond chance.
LEVEL = 0.05
# Factors that would leave this share of the effects don't follow the contrast.
UNTOUCHED = 0.9


@dataclass(frozen=True)
class Options:
    joint: bool = False
    min_effect: float = 0.0
    most_hidden: int = MOST_HIDDEN_FACTORS
    shift: bool = False  # whether the rows' levels were estimated from these genes, and may be off
    controls: np.ndarray | None = None  # a mask of the genes that are known not to respond
    removes_all: bool = False  # whether hidden factors go even where they follow a contrast


@dataclass(frozen=True)
class Result:
    statistics: dict[str, np.ndarray]  # each is contrasts × genes, or 1 × genes for a joint test
    n_fitted_factors: int
    n_hidden_factors: int
    # One to a contrast:
    shares_removed: np.ndarray  # how far the hidden factors were taken out
    follows: np.ndarray  # whether they follow it beyond chance, and so were kept
    shares_left: np.ndarray  # of the listed genes' effects, had the factors been taken out
    correlation: float | None  # within subjects, if they are a random effect
    row_weights: np.ndarray


@dataclass(frozen=True)
class _Problem:
    """What both tests share."""

    table: Table
    terms: Terms
    contrasts: np.ndarray
    weighting: Weighting
    options: Options
    learning: np.ndarray  # the genes from which the hidden factors are learned and measured


def _plain_test(problem: _Problem) -> tuple[Regression, Estimate]:
    table = problem.table
    precision = problem.weighting.precision(table)
    fit = regress(table.values, precision, problem.terms, problem.contrasts)
    estimate = Estimate.of(fit, variances.moderate(fit, table.means))
    if problem.options.shift:
        estimate = differences.less_shift(estimate, estimate.errors, problem.learning)
    return replace(fit, effects=estimate.effects), estimate


def _hidden_factors(problem: _Problem, fit: Regression, plain: Estimate) -> hidden.SharedFactors:
    """Return the factors of the plain test's residuals that the model has room for."""
    genes = problem.learning
    freedom = problem.terms.freedom
    residuals = fit.standardised_residuals()[:, genes]
    found = hidden.shared_factors(residuals, freedom, MOST_HIDDEN_FACTORS)
    if problem.options.controls is None:
        pvalues = np.nan_to_num(plain.t_tests()["pvalue"][:, genes], nan=1)
        is_unchanged = pvalues.min(0) * len(pvalues) > CONTROL_PVALUE
        found = hidden.shown_by_controls(found, residuals[:, is_unchanged], freedom)
    # Half of the degrees of freedom stay, to measure the error.
    room = min(problem.options.most_hidden, freedom // 2, len(genes) // GENES_TO_A_FACTOR)
    return replace(found, scores=found.scores[:, :room])


def _adjusted_test(
    problem: _Problem, fit: Regression, plain: Estimate, shared: hidden.SharedFactors
) -> Estimate:
    table = problem.table
    genes = problem.learning
    precision = problem.weighting.precision(table)
    scores = shared.scores / np.sqrt(typical_precision(precision))[:, None]
    terms = replace(problem.terms, tested=np.hstack([problem.terms.tested, scores]))
    with_loadings = scipy.linalg.block_diag(problem.contrasts, np.eye(shared.count))
    larger = regress(table.values, precision, terms, with_loadings)
    moderated = variances.moderate(larger, table.means, MOST_BORROWED)
    estimate = Estimate.of(larger, moderated)
    estimate = differences.less_factors(estimate, plain.errors, genes, problem.options.shift)
    if problem.options.shift:
        estimate = differences.less_shift(estimate, plain.errors, genes)

    excess = hidden.usual_excess(shared, problem.terms.freedom, shared.count)
    multiples = np.full(len(table.means), 1 + excess)
    # A gene's own noise went into the factors, which makes its residuals too small.
    own_shares = hidden.own_shares(shared.scores, fit.standardised_residuals()[:, genes])
    multiples[genes] /= np.maximum(1 - own_shares, linalg.NEGLIGIBLE_EIGENVALUE) ** 2
    return replace(estimate, covariances=estimate.covariances * multiples[:, None, None])


def _shares_left(plain: Estimate, adjusted: Estimate) -> np.ndarray:
    """Return what the typical gene of each plain list keeps of its effect without the factors."""
    shares = np.ones(len(plain.effects))
    for i, pvalues in enumerate(plain.t_tests()["pvalue"]):
        listed = (false_discovery_rates(pvalues) < LEVEL) & np.isfinite(adjusted.effects[i])
        if listed.any():
            shares[i] = np.median(adjusted.effects[i, listed] / plain.effects[i, listed])
    return shares


def run(
    table: Table,
    terms: Terms,
    contrasts: np.ndarray,
    options: Options,
    fitted: FittedFactors | None = None,
) -> Result:
    """Test contrasts × tested columns. `fitted` is a Ŵ that replicates or controls vouch for."""
    learning = table.learning_genes()
    sample = table.of_genes(learning)
    weighting = weights.first_weighting(sample, terms)
    terms = weights.with_consensus_correlation(sample.values, weighting.precision(sample), terms)
    weighting = weights.with_quality(weighting, sample, terms)

    directions = np.empty((len(table.values), 0))
    if fitted is not None:
        directions = fitted_factors.as_covariates(fitted, table, weighting.precision(table), terms)
    terms = terms.allowing_for(directions)

    if options.controls is not None:
        learning = np.flatnonzero(options.controls)
    elif len(learning) < FEWEST_GENES:
        options = replace(options, most_hidden=0)
    problem = _Problem(table, terms, contrasts, weighting, options, learning)
    fit, plain = _plain_test(problem)
    shared = _hidden_factors(problem, fit, plain)

    estimate = plain
    shares_removed = np.zeros(len(contrasts))
    follows = np.zeros(len(contrasts), bool)
    shares_left = np.ones(len(contrasts))
    if shared.count:
        adjusted = _adjusted_test(problem, fit, plain, shared)
        pvalues = np.ones(len(contrasts))
        if not options.removes_all:
            pvalues = broadness.pvalues(fit, learning, terms.freedom)
        if options.joint:
            pvalues[:] = pvalues.min()
        shares_removed = np.interp(pvalues, BLEND, (0, 1))
        shares_left = _shares_left(plain, adjusted)
        # The conditions may also differ broadly in ways that no factor shares.
        follows = (pvalues < LEVEL) & (shares_left < UNTOUCHED)
        estimate = blend(plain, adjusted, shares_removed)

    return Result(
        estimate.f_test() if options.joint else estimate.t_tests(options.min_effect),
        n_fitted_factors=directions.shape[1],
        n_hidden_factors=shared.count,
        shares_removed=shares_removed,
        follows=follows,
        shares_left=shares_left,
        correlation=terms.correlation,
        row_weights=weighting.row_weights[:, 0],
    )
