"""The model and the table with the rows of `bridges.py`, and whether they are worth having."""

from dataclasses import dataclass, replace

import numpy as np

from ..._messages import InputError
from .. import groups
from . import models
from .annotations import Covariate, averaging_matrix
from .bridges import Bridges
from .models import Model
from .regression import Terms
from .table import Table

# In choosing a model, a repeat is taken to be worth this many specimens, as a technical one is.
USUAL_WORTH = 5.0
# Bridges assume that a batch moves every material alike, so they must gain at least this much.
LEAST_GAIN = 1.2


@dataclass(frozen=True)
class Bridged:
    bridges: Bridges
    base: Terms  # of the specimens alone
    covariates: list[Covariate]  # of the specimens' rows, and then the bridges'
    columns: np.ndarray  # the same, of each library

    @classmethod
    def of(
        cls,
        base: Terms,
        of_libraries: list[Covariate],
        row: np.ndarray,
        material: np.ndarray,
        weights: np.ndarray,
    ) -> "Bridged | None":
        bridges = Bridges.find(material, of_libraries, weights)
        if bridges is None:
            return None
        averaging = averaging_matrix(row, weights)
        covariates = []
        columns = []
        for one in of_libraries:
            values = one.values
            if one.is_grouping:
                values = groups.indicator(groups.renumber(values)).toarray()
            values = np.nan_to_num(values)
            both = np.vstack([averaging @ values, bridges.as_rows(values)])
            covariates.append(replace(one, values=both))
            columns.append(values)
        return cls(bridges, base, covariates, np.hstack(columns))

    def extend_table(
        self, table: Table, of_libraries: np.ndarray, counting: np.ndarray | None
    ) -> Table:
        """Add the bridges' rows, as typical specimens that are worth more or less than one."""
        n_specimens = len(table.values)
        terms = replace(self.base, subjects=self.base.subjects if self.base.has_blocks else None)
        for one in self.covariates:
            larger = terms.allowing_for(one.values[:n_specimens])
            terms = larger if larger.freedom else terms
        worth = self.bridges.worth(
            of_libraries, self.columns, table.values, terms, table.means, counting
        )

        def with_typical_rows(values: np.ndarray | None) -> np.ndarray | None:
            if values is None:
                return None
            return np.concatenate([values, np.repeat([np.median(values, axis=0)], len(worth), 0)])

        return Table(
            np.vstack([table.values, self.bridges.as_rows(of_libraries) + table.means]),
            table.means,
            with_typical_rows(table.counting_variance),
            with_typical_rows(table.sizes),
            np.vstack([np.ones(table.values.shape), worth]),
            n_bridges=len(worth),
        )


def _cost(terms: Terms, precision: np.ndarray | None = None) -> np.ndarray:
    """Return the variance of each effect, with Fisher's allowance for few degrees of freedom."""
    allowance = (terms.freedom + 3) / (terms.freedom + 1)
    return models.variances_of_effects(terms, precision) * allowance


def choose_model(
    factor: str, base: Terms, covariates: list[Covariate], units: set[str], bridged: Bridged | None
) -> tuple[Model, Bridged | None]:
    """Return the model, and the bridges if it has them. The choice looks at the design alone."""
    if bridged is None:
        return models.build(factor, base, covariates, units), None
    with_bridges = models.build(factor, bridged.bridges.extend(base), bridged.covariates, units)
    with_bridges = replace(with_bridges, left_out=[*sorted(units), *with_bridges.left_out])
    try:
        without = models.build(factor, base, covariates, units)
    except InputError:
        return with_bridges, bridged
    worth = np.vstack([np.ones((len(base.tested), 1)), USUAL_WORTH * bridged.bridges.n_repeats])
    gain = (_cost(without.terms) / _cost(with_bridges.terms, worth)).max()
    if gain > LEAST_GAIN or len(without.left_out) > len(with_bridges.left_out):
        return with_bridges, bridged
    return without, None
