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
from .doubts import Doubts
from .estimates import Estimate, blend
from .fitted_factors import FittedFactors
from .regression import Regression, Terms, regress, typical_precision
from .table import FEWEST_GENES, Table
from .weights import Weighting

# Each factor is measured through the genes, and takes about one gene's worth of any true effect.
GENES_TO_A_FACTOR = 10
# Listed controls have no effect to lose, and the error of their measure is allowed for.
CONTROLS_TO_A_FACTOR = 3
# The time grows with the square of the columns, and further factors add little.
MOST_HIDDEN_FACTORS = 30
# A gene with a p-value over this in the plain test is taken not to respond.
CONTROL_PVALUE = 0.05
# With a smaller share of such genes, they are only those that a confounder happens to miss.
FEWEST_UNCHANGED = 0.75
# Fitted weights and factors make the variances look more alike than they are. With either, their
# trend is trusted for no more than this many degrees of freedom.
MOST_BORROWED = 10.0
# The test is all plain under the first p-value of broadness, and all adjusted over the second.
BLEND = (0.1, 0.4)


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
    shares_removed: np.ndarray  # how far the hidden factors were taken out of each contrast
    doubts: Doubts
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


def _plain_fit(problem: _Problem) -> Regression:
    precision = problem.weighting.precision(problem.table)
    return regress(problem.table.values, precision, problem.terms, problem.contrasts)


def _plain_test(problem: _Problem, fit: Regression) -> Estimate:
    table = problem.table
    most_borrowed = np.inf if table.counting_variance is None else MOST_BORROWED
    estimate = Estimate.of(fit, variances.moderate(fit, table.means, most_borrowed))
    if problem.options.shift:
        return differences.less_shift(estimate, estimate.errors, problem.learning)
    return estimate


def _look_unchanged(plain: Estimate, genes: np.ndarray) -> np.ndarray:
    pvalues = np.nan_to_num(plain.t_tests()["pvalue"][:, genes], nan=1)
    return pvalues.min(0) * len(pvalues) > CONTROL_PVALUE


def _hidden_factors(problem: _Problem, fit: Regression, plain: Estimate) -> hidden.SharedFactors:
    """Return the factors of the plain test's residuals that the model has room for."""
    genes = problem.learning
    freedom = problem.terms.freedom
    residuals = fit.standardised_residuals()[:, genes]
    found = hidden.shared_factors(residuals, freedom, MOST_HIDDEN_FACTORS)
    is_unchanged = _look_unchanged(plain, genes)
    if problem.options.controls is not None:
        of_controls = fit.standardised_residuals()[:, problem.options.controls]
        found = hidden.shown_by_controls(found, of_controls, freedom, are_listed=True)
        found = replace(
            found, scores=found.scores[:, : of_controls.shape[1] // CONTROLS_TO_A_FACTOR]
        )
    elif is_unchanged.mean() > FEWEST_UNCHANGED:
        found = hidden.shown_by_controls(found, residuals[:, is_unchanged], freedom)
    # Half of the degrees of freedom stay, to measure the error.
    room = min(problem.options.most_hidden, freedom // 2, len(genes) // GENES_TO_A_FACTOR)
    if not problem.options.removes_all:  # a faint confounder matters, but adds no power
        room = min(room, hidden.n_substantial(found))
    return replace(found, scores=found.scores[:, :room])


def _on_the_scale_of_values(problem: _Problem, shared: hidden.SharedFactors) -> np.ndarray:
    precision = problem.weighting.precision(problem.table)
    return shared.scores / np.sqrt(typical_precision(precision))[:, None]


def _reweighed(problem: _Problem, shared: hidden.SharedFactors) -> tuple[_Problem, _Problem]:
    """Judge the rows' quality again, and return the plain problem and the adjusted one.

    A row at the end of a factor looked poor until that was known. The plain test takes a middle
    way: the first weights find most real effects, but nearly double the false p-values of a small
    study.
    """
    terms = problem.terms.allowing_for(_on_the_scale_of_values(problem, shared))
    first = problem.weighting
    second = weights.with_quality(first, problem.table.of_genes(problem.learning), terms)
    between = replace(first, row_weights=np.sqrt(first.row_weights * second.row_weights))
    return replace(problem, weighting=between), replace(problem, weighting=second)


def _adjusted_test(problem: _Problem, plain: Estimate, shared: hidden.SharedFactors) -> Estimate:
    table = problem.table
    genes = problem.learning
    precision = problem.weighting.precision(table)
    scores = _on_the_scale_of_values(problem, shared)
    terms = replace(problem.terms, tested=np.hstack([problem.terms.tested, scores]))
    with_loadings = scipy.linalg.block_diag(problem.contrasts, np.eye(shared.count))
    larger = regress(table.values, precision, terms, with_loadings)
    moderated = variances.moderate(larger, table.means, MOST_BORROWED)
    if problem.options.controls is not None:
        controls = np.flatnonzero(problem.options.controls)
        estimate = Estimate.of(larger, moderated)
        return differences.less_factors_of_controls(estimate, len(problem.contrasts), controls)
    is_broad = _look_unchanged(plain, genes).mean() <= FEWEST_UNCHANGED
    estimate = differences.less_factors(
        Estimate.of(larger, moderated), plain.errors, genes, problem.options.shift, is_broad
    )
    if problem.options.shift:
        estimate = differences.less_shift(estimate, plain.errors, genes)
    return estimate


def _widened(
    problem: _Problem, fit: Regression, shared: hidden.SharedFactors, estimate: Estimate
) -> Estimate:
    """Allow for the factors' having been learned from the same few specimens and genes."""
    genes = problem.learning
    excess = hidden.usual_excess(shared, problem.terms.freedom, shared.count)
    multiples = np.full(len(problem.table.means), 1 + excess)
    # A gene's own noise went into the factors, which makes its residuals too small.
    own_shares = hidden.own_shares(shared.scores, fit.standardised_residuals()[:, genes])
    multiples[genes] /= np.maximum(1 - own_shares, linalg.NEGLIGIBLE_EIGENVALUE) ** 2
    return replace(estimate, covariances=estimate.covariances * multiples[:, None, None])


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

    if len(learning) < FEWEST_GENES and options.controls is None:
        options = replace(options, most_hidden=0)
    problem = _Problem(table, terms, contrasts, weighting, options, learning)
    fit = _plain_fit(problem)
    plain = _plain_test(problem, fit)
    shared = _hidden_factors(problem, fit, plain)
    of_factors, fit_of_factors = problem, fit
    if shared.count and table.counting_variance is not None:
        problem, of_factors = _reweighed(problem, shared)
        fit, fit_of_factors = _plain_fit(problem), _plain_fit(of_factors)
        plain = _plain_test(problem, fit)
        shared = _hidden_factors(of_factors, fit_of_factors, plain)

    estimate = plain
    shares_removed = np.zeros(len(contrasts))
    doubts = Doubts.none(len(contrasts))
    if shared.count:
        adjusted = _adjusted_test(of_factors, plain, shared)
        pvalues = np.ones(len(contrasts))
        if not options.removes_all:
            pvalues = broadness.pvalues(
                replace(fit, effects=plain.effects), learning, terms.freedom
            )
        if options.joint:
            pvalues[:] = pvalues.min()
        shares_removed = np.interp(pvalues, BLEND, (0, 1))
        doubts = Doubts.of(plain, adjusted, pvalues)
        estimate = blend(
            plain, _widened(of_factors, fit_of_factors, shared, adjusted), shares_removed
        )

    return Result(
        estimate.f_test() if options.joint else estimate.t_tests(options.min_effect),
        n_fitted_factors=directions.shape[1],
        n_hidden_factors=shared.count,
        shares_removed=shares_removed,
        doubts=doubts,
        correlation=terms.correlation,
        row_weights=(of_factors if shares_removed.all() else problem).weighting.row_weights[:, 0],
    )
