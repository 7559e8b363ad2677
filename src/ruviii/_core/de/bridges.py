"""Repeats in several batches, as further rows of the test that measure the batches' effects.

A specimen's libraries are averaged into one row, which loses what their differences say of the
batches. A reference material has no row at all. So the repeats that span the same batches are
averaged to one row for each batch. These rows have a level of their own and no condition, so they
speak of the batches alone. They weigh as much more than a specimen as repeats agree better.

A *set* is the libraries of one material. A *place* is a batch, or a combination of several kinds.
"""

from dataclasses import dataclass, replace

import numpy as np

from .. import groups
from . import variances
from .annotations import Covariate, n_levels_within
from .regression import Terms, regress

# Every set of a bridge is in each of its places, so alternating means settle quickly.
ROUNDS = 10


def _weighted_means(values: np.ndarray, weights: np.ndarray, codes: np.ndarray) -> np.ndarray:
    membership = groups.indicator(codes).T
    totals = membership @ (weights[:, None] * ~np.isnan(values))
    sums = membership @ (weights[:, None] * np.nan_to_num(values))
    return sums / np.where(totals > 0, totals, np.nan)


def _variances(
    values: np.ndarray, weights: np.ndarray, terms: Terms, means: np.ndarray
) -> np.ndarray:
    """Return each gene's variance about a model, whose columns need not be estimable."""
    basis = terms.basis(terms.tested, terms.others)
    terms = replace(terms, tested=basis[:, :1], others=basis[:, 1:])
    if terms.freedom < 1 or not basis.size:
        return np.full(len(means), np.nan)
    return variances.moderate(regress(values, weights[:, None], terms), means).variances


@dataclass(frozen=True)
class Bridges:
    """Each array has an entry for every library that is repeated in another place."""

    libraries: np.ndarray  # its position among all
    set: np.ndarray
    place: np.ndarray
    bridge: np.ndarray  # the sets that span the same places make one bridge
    weights: np.ndarray  # its depth or its cells, over their mean

    @classmethod
    def find(
        cls, sets: np.ndarray, covariates: list[Covariate], weights: np.ndarray
    ) -> "Bridges | None":
        """Return the bridges among some libraries, whose groupings are codes."""
        sets = groups.renumber(sets)
        groupings = [one.values + 1 for one in covariates if one.is_grouping]
        varying = [codes for codes in groupings if not groups.is_function_of(codes, sets)]
        if not varying:
            return None
        place = groups.combine(*varying)
        chosen = np.flatnonzero(n_levels_within(place, sets)[sets] > 1)
        sets = groups.renumber(sets[chosen])
        place = groups.renumber(place[chosen])
        spans = np.zeros((groups.count(sets), groups.count(place)), bool)
        spans[sets, place] = True
        bridge = np.unique(spans, axis=0, return_inverse=True)[1].ravel()[sets]
        return cls(chosen, sets, place, bridge, weights[chosen] / weights[chosen].mean())

    @property
    def row(self) -> np.ndarray:
        return groups.combine(self.bridge, self.place)

    @property
    def bridge_of_rows(self) -> np.ndarray:
        return self.bridge[groups.first_rows(self.row)]

    @property
    def n_repeats(self) -> np.ndarray:
        """Rows × 1: how many libraries of the usual weight each row stands for."""
        return np.bincount(self.row, self.weights)[:, None]

    def as_rows(self, values: np.ndarray) -> np.ndarray:
        """Return how each row differs from the rest of its bridge, from all libraries × columns."""
        values = values[self.libraries]
        row = self.row
        of_rows = np.zeros((groups.count(row), values.shape[1]))
        for _ in range(ROUNDS):
            of_sets = _weighted_means(values - of_rows[row], self.weights, self.set)
            of_rows = _weighted_means(values - of_sets[self.set], self.weights, row)
        return np.where(np.abs(of_rows) < 1e-12 * np.fmax.reduce(np.abs(values)), 0, of_rows)

    def extend(self, terms: Terms) -> Terms:
        """Add the rows to a model without covariates."""
        bridge = self.bridge_of_rows
        below = ((0, len(bridge)), (0, 0))
        levels = np.pad(groups.indicator(bridge).toarray(), ((len(terms.tested), 0), (0, 0)))
        subjects = terms.subjects
        if subjects is not None:
            subjects = np.concatenate([subjects, bridge + groups.count(subjects)])
        others = np.hstack([np.pad(terms.others, below), levels])
        return Terms(np.pad(terms.tested, below), others, subjects, terms.correlation)

    def worth(
        self,
        values: np.ndarray,
        columns: np.ndarray,
        specimens: np.ndarray,
        terms: Terms,
        means: np.ndarray,
        counting: np.ndarray | None,
    ) -> np.ndarray:
        """Return rows × genes: how many specimens each row is worth.

        `values`, their `counting` variances and the covariates' `columns` are all libraries'.
        `terms` models `specimens`.
        """
        columns = columns[self.libraries]
        within_sets = Terms(columns, columns[:, :0], subjects=self.set)
        of_repeats = _variances(values[self.libraries], self.weights, within_sets, means)
        of_specimens = _variances(specimens, np.ones(len(specimens)), terms, means)
        of_counting = np.zeros((1, len(means)))
        if counting is not None:
            precision = groups.indicator(self.row).T @ (1 / counting[self.libraries])
            of_counting = self.n_repeats / precision
        # Where nothing shows how well repeats agree, one counts as a specimen of its depth would.
        usual = 0 if counting is None else np.median(counting, axis=0)
        as_a_specimen = of_specimens + np.maximum(of_counting - usual, 0)
        of_rows = np.where(np.isnan(of_repeats), as_a_specimen, np.maximum(of_repeats, of_counting))
        return self.n_repeats * np.nan_to_num(of_specimens / of_rows, nan=1)
