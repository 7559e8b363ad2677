"""Which terms the model of a test can hold, and how it treats specimens with several rows."""

from dataclasses import dataclass, replace

import numpy as np

from ..._messages import Argument, Cure, Fact, InputError, examples
from .. import groups
from .annotations import Covariate
from .contrasts import Columns
from .regression import Terms, regress

# Blocks give exact p-values, but use only what differs within specimens. A random effect uses all,
# but takes one correlation for all genes. It is chosen where blocks would raise the variance of an
# effect by more than half, at a middling correlation.
MOST_COST_OF_BLOCKS = 1.5
MIDDLING_CORRELATION = 0.5


@dataclass(frozen=True)
class Model:
    terms: Terms
    covariates: list[str]  # those that it holds
    left_out: list[str]  # those of the fit that it has no room for, or cannot tell from the factor


def variances_of_effects(terms: Terms, precision: np.ndarray | None = None) -> np.ndarray:
    """Return those of a gene without gaps, over its variance. `precision` is rows × 1."""
    nothing = np.zeros((len(terms.tested), 1))
    precision = nothing + 1 if precision is None else precision
    return regress(nothing, precision, terms).unscaled_variances[:, 0]


def with_specimens(columns: Columns, specimen: np.ndarray) -> Terms:
    """Return the model without covariates. Repeated specimens are blocks or a random effect."""
    specimen = groups.renumber(specimen)
    independent = Terms(columns.tested, columns.others)
    if groups.count(specimen) == len(specimen) or not independent.is_estimable:
        return independent
    blocks = replace(independent, subjects=specimen)
    random_effect = replace(blocks, correlation=MIDDLING_CORRELATION)
    if not (blocks.is_estimable and blocks.freedom):
        return random_effect if groups.count(specimen) > 1 else blocks
    costs = variances_of_effects(blocks) / variances_of_effects(random_effect)
    return blocks if costs.max() <= MOST_COST_OF_BLOCKS else random_effect


def _confounded_error(
    factor: str, covariate: Covariate, alone: bool, held: list[str]
) -> InputError:
    cause = repr(covariate.name) if alone else f"{examples([*held, covariate.name], 10)} together"
    cures = [Cure("Leave that out.")]
    if covariate.role != "given":
        cures = [
            Cure("If its levels are the independent units, give it as ", Argument("sample"), "."),
            Cure("To take the risk that it makes the effects, test the data without this fit."),
        ]
    fact = Fact(
        Argument("factor"),
        f" {factor!r} is wholly confounded with {cause}, so their effects cannot be told apart.",
    )
    return InputError(fact, *cures)


def build(factor: str, base: Terms, covariates: list[Covariate], units: set[str]) -> Model:
    """Add every covariate that the user gave, and those of the fit's that leave room for a test.

    `units` names the batches that are the specimens themselves.
    """
    if not base.is_estimable:
        raise InputError(
            Fact(Argument("factor"), f" {factor!r} doesn't vary, so there is nothing to compare.")
        )
    terms = base
    held: list[str] = []
    left_out: list[str] = []
    for one in covariates:
        larger = terms.allowing_for(one.values)
        is_given = one.role == "given"
        if not larger.is_estimable:
            if one.role == "biology" or one.name in units:
                left_out.append(one.name)
                continue
            alone = not base.allowing_for(one.values).is_estimable
            raise _confounded_error(factor, one, alone, held)
        if not is_given and larger.freedom == terms.freedom:
            continue  # the model holds it already
        if not is_given and larger.freedom < 1:
            left_out.append(one.name)
            continue
        terms = larger
        held.append(one.name)
    if terms.freedom < 1:
        n_specimens = len(terms.tested) if terms.subjects is None else groups.count(terms.subjects)
        raise InputError(
            f"{n_specimens} specimens leave no degrees of freedom to measure the error of "
            f"{examples([factor, *held], 10)}.",
            Cure("It needs more specimens, or fewer ", Argument("covariates"), "."),
        )
    return Model(terms, held, left_out)


def names_of_units(covariates: list[Covariate], specimen: np.ndarray) -> set[str]:
    """Name the fit's batches that each hold one specimen: the unit of the test, and not a term.

    The groupings of `covariates` are codes.
    """
    return {
        one.name
        for one in covariates
        if one.role == "unwanted"
        and one.is_grouping
        and groups.is_function_of(specimen, one.values)
    }


def with_batches_swept(terms: Terms, covariates: list[Covariate]) -> Terms:
    """Return the same model with its largest grouping as blocks, which cost no columns."""
    groupings = [
        one.values
        for one in covariates
        if np.isin(one.values, (0, 1)).all() and (one.values.sum(1) == 1).all()
    ]
    if terms.subjects is not None or not groupings:
        return terms
    largest = max(groupings, key=lambda shares: shares.shape[1])
    swept = replace(terms, subjects=groups.renumber(largest.argmax(1)))
    return replace(swept, others=terms.others[:, swept.within_blocks(terms.others).any(0)])
