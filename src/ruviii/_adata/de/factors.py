"""The `factor`, `interaction` and `contrasts` of a test, as levels and weights on them."""

from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real

import numpy as np
import pandas as pd
from anndata import AnnData

from ..._core.de.contrasts import Contrast, across_arms
from ..._core.labels import Labels
from ..._messages import Argument, Cure, Fact, InputError, Phrase, examples, logger, warn
from ..arguments.labels import column_of, read_numbers
from ..arguments.terms import find_level, may_be_codes, one_name, read_ordered_levels
from ..arguments.values import read_column
from ..roles import Roles


@dataclass(frozen=True)
class Factor:
    name: str
    levels: Labels  # the baseline first; for a quantity, its distinct values
    numbers: np.ndarray | None  # for a quantity


def _is_told_as_groups(column: pd.Series, name: str, roles: Roles) -> bool:
    """Tell whether a column of numbers holds the codes of groups, which the fit kept as such."""
    distinct = np.unique(column.dropna().to_numpy(float))
    if name not in roles.biology or len(distinct) < 3 or (distinct % 1).any():
        return False
    # A gap in a sheet turns its codes into floats.
    return column.dtype.kind in "iu" or np.array_equal(distinct, np.arange(len(distinct)) + 1)


def read_factor(
    adata: AnnData, name: str, roles: Roles, baseline: object, has_contrasts: bool
) -> Factor:
    column = read_column(adata, name)
    is_quantity = baseline is None and not has_contrasts and column.dtype.kind in "fiumM"
    if is_quantity and column.dtype.kind in "fiu" and _is_told_as_groups(column, name, roles):
        logger.warning(
            "The fit took %r as groups, so those are compared. For a slope, test a copy of the "
            "column as floats, under another name.",
            name,
        )
        is_quantity = False
    if is_quantity:
        if may_be_codes(column):
            warn(
                Fact(
                    column_of("factor", name),
                    f" holds {column.nunique()} whole numbers, and gets a slope.",
                ),
                Cure("If they are groups, name the first in ", Argument("baseline"), "."),
                Cure("If it is a quantity, convert it to float."),
            )
        numbers = read_numbers(adata, name, "factor")[name]
        return Factor(name, Labels.of(pd.Series(numbers)), numbers)
    return Factor(name, _at_least_two_levels(adata, name, "factor", baseline), None)


def _at_least_two_levels(adata: AnnData, name: str, argument: str, first: object) -> Labels:
    levels = read_ordered_levels(adata, name, argument, first)
    if len(levels.names) < 2:
        raise InputError(
            Fact(
                column_of(argument, name),
                f" has the single level {levels.names[0]!r}, so there is nothing to compare.",
            )
        )
    return levels


def read_arms(adata: AnnData, interaction: str | None, factor: Factor) -> Labels:
    """Return the levels of the interaction, or a single one."""
    if interaction is None:
        return Labels.single(adata.n_obs)
    name = one_name(adata, interaction, "interaction")
    if name == factor.name:
        raise InputError(
            Fact(Argument("interaction"), " is the factor itself."),
            Cure("Give the column whose levels may respond differently."),
        )
    return _at_least_two_levels(adata, name, "interaction", None)


def _weights_on_levels(name: object, given: object, levels: list[str]) -> np.ndarray:
    subject = Phrase(Argument("contrasts"), f": {name!r} ")
    if not isinstance(given, Mapping):
        raise InputError(
            Fact(subject, f"is {given!r}."),
            Cure(f"Give weights on the levels, as in {{{levels[1]!r}: 1, {levels[0]!r}: -1}}."),
        )
    weights = np.zeros(len(levels))
    for level, weight in given.items():
        position = find_level(level, levels)
        if position is None:
            raise InputError(
                Fact(subject, f"names the level {level!r}, which the factor lacks."),
                Cure(f"Choose from {examples(levels, 12)}."),
            )
        if not isinstance(weight, Real) or not np.isfinite(float(weight)):
            raise InputError(Fact(subject, f"gives {level!r} {weight!r}."), Cure("Give a number."))
        weights[position] += float(weight)
    # Thirds are often typed as 0.33. What is left over would add a share of each gene's mean.
    if not weights.any() or abs(weights.sum()) > 1e-8 * np.abs(weights).sum():
        raise InputError(
            Fact(
                subject, f"is no difference between levels: its weights sum to {weights.sum():g}."
            ),
            Cure("Give positive and negative weights that sum to exactly 0."),
        )
    return weights


def read_contrasts(contrasts: object, factor: Factor, arms: Labels) -> list[Contrast]:
    """Return the contrasts that were given, or else each level against the baseline."""
    levels = factor.levels.names
    if contrasts is not None:
        if not isinstance(contrasts, Mapping) or not contrasts:
            raise InputError(
                Fact(Argument("contrasts"), f" is {contrasts!r}."),
                Cure(f"Give a dict such as {{'name': {{{levels[1]!r}: 1, {levels[0]!r}: -1}}}}."),
            )
        named = [(name, _weights_on_levels(name, one, levels)) for name, one in contrasts.items()]
    elif factor.numbers is not None:
        named = [(factor.name, np.ones(1))]
    else:
        each = np.eye(len(levels))
        named = [(f"{levels[i]} - {levels[0]}", each[i] - each[0]) for i in range(1, len(levels))]
    return [one for name, weights in named for one in across_arms(str(name), weights, arms.names)]
