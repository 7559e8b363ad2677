"""The means that a pooled fit compares, and the model that turns them into shifts.

A unit is a stratum (a state in a batch), or the lower or upper half of a state in an unwanted quantity.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from .. import groups
from ..prps.states import PRIOR_SIZE


@dataclass(frozen=True)
class Study:
    """What is known of each observation. -1 and NaN are unknown."""

    state: np.ndarray
    batch: np.ndarray  # the combination of all batch columns
    levels: np.ndarray  # batches × batch columns
    quantities: np.ndarray  # observations × quantities, standardised
    condition: np.ndarray

    @classmethod
    def of(
        cls,
        state: np.ndarray,
        factors: list[np.ndarray],
        quantities: list[np.ndarray],
        condition: np.ndarray,
    ) -> "Study":
        factors = factors or [np.zeros(len(state), np.int64)]
        batch = groups.combine_with_gaps(*factors)
        numbers = (
            np.array([(q - np.nanmean(q)) / np.nanstd(q) for q in quantities])
            .reshape(-1, len(state))
            .T
        )
        state = groups.combine(np.where(batch >= 0, state, -1), condition)
        return cls(
            state, batch, np.column_stack(factors)[groups.first_rows(batch)], numbers, condition
        )

    def only(self, rows: np.ndarray) -> "Study":
        return Study(
            self.state[rows],
            self.batch[rows],
            self.levels,
            self.quantities[rows],
            self.condition[rows],
        )

    @property
    def main_effects(self) -> sparse.csr_array:
        """Batches × the levels of every batch column."""
        return sparse.hstack([groups.indicator(codes) for codes in self.levels.T], format="csr")


@dataclass(frozen=True)
class Shifts:
    """The unwanted part of an observation, given its state, batch and quantities."""

    overall: np.ndarray  # batches × columns
    peculiar: np.ndarray  # strata × columns
    slopes: np.ndarray  # states × quantities × columns

    def times(self, right: np.ndarray) -> "Shifts":
        return Shifts(self.overall @ right, self.peculiar @ right, self.slopes @ right)


def _halves(strata: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return 0 and 1 for equally many low and high values of each stratum, so that its batch cancels."""
    strata = np.where(np.isnan(values), -1, strata)
    order = np.lexsort((values, strata))
    ranks = np.empty(len(values), np.int64)
    ranks[order] = np.arange(len(values)) - np.searchsorted(strata[order], strata[order])
    from_middle = 2 * ranks + 1 - np.append(groups.sizes(strata), 0)[strata]
    return np.where((strata < 0) | (from_middle == 0), -1, from_middle > 0)


class Units:
    """The strata first, then the halves."""

    def __init__(self, study: Study) -> None:
        self.study, self.strata = study, groups.combine(study.state, study.batch)
        self.n_states, self.n_strata = groups.count(study.state), groups.count(self.strata)
        each = [
            self.strata,
            *(groups.combine(study.state, _halves(self.strata, q)) for q in study.quantities.T),
        ]
        self.membership = sparse.hstack([groups.indicator(codes) for codes in each], format="csr")
        self.sizes = np.concatenate([groups.sizes(codes) for codes in each]).astype(float)
        states = [study.state[groups.first_rows(codes)] for codes in each]
        self.state, self.batch = np.concatenate(states), study.batch[groups.first_rows(self.strata)]
        self.sets = groups.renumber(
            np.concatenate([s + i * self.n_states for i, s in enumerate(states)])
        )
        self.compared = groups.sizes(self.sets)[self.sets] > 1
        self.freedom = len(self.sets) - groups.count(self.sets)
        known = ~np.isnan(study.quantities)
        self.quantities = (self.membership.T @ np.nan_to_num(study.quantities)) / np.maximum(
            self.membership.T @ known.astype(float), 1
        )

    def set_means(self, values: np.ndarray) -> np.ndarray:
        """Average the units of each set, by size. The first sets are the states."""
        weights = groups.indicator(self.sets).T * self.sizes
        return (weights @ values) / weights.sum(1)[:, None]

    def deviations(self, values: np.ndarray) -> np.ndarray:
        out = self.set_means(values)[self.sets]
        return np.subtract(values, out, out=out)

    def filled(self, means: np.ndarray) -> np.ndarray:
        """Put the mean of its set in each gap, in place, so that the gap shows no difference."""
        if len(genes := np.flatnonzero(np.isnan(means.sum(0)))):
            part = means[:, genes]
            seen, known = ~np.isnan(part), np.nan_to_num(part)
            share, overall = (
                self.set_means(seen * 1.0),
                self.sizes @ known / np.maximum(self.sizes @ seen, 1),
            )
            typical = np.where(
                share > 0, self.set_means(known) / np.maximum(share, 1e-300), overall
            )
            means[:, genes] = np.where(seen, part, typical[self.sets])
        return means

    def contrasts(self, means: np.ndarray) -> np.ndarray:
        """Return R: each unit's deviation within its set, weighted so that all carry the same noise."""
        out = self.deviations(means)
        out *= np.sqrt(self.sizes)[:, None]
        return out if self.compared.all() else out[self.compared]

    def of_states(self, values: np.ndarray) -> np.ndarray:
        """Average values of the strata over each state."""
        weights = groups.indicator(self.state[: self.n_strata]).T * self.sizes[: self.n_strata]
        return (weights @ values[: self.n_strata]) / weights.sum(1)[:, None]

    def shifts(
        self, deviations: np.ndarray, from_reference: bool = False, prior_size: float = PRIOR_SIZE
    ) -> Shifts:
        """Fit an effect to each level and quantity, and shrink what is peculiar to a state towards those.

        The strata's deviations are from their own state's mean, or else from a reference's.
        """
        effects, n_halves = self.study.main_effects, len(self.sets) - self.n_strata
        levels = sparse.vstack(
            [effects[self.batch], sparse.csr_array((n_halves, effects.shape[1]))], format="csr"
        )
        quantities = self.deviations(self.quantities)
        design = sparse.hstack([levels, sparse.csr_array(quantities)], format="csr")
        weighted = design.T * self.sizes
        normal = (weighted @ design).toarray()
        if not from_reference:
            in_sets = weighted @ groups.indicator(self.sets)
            normal -= ((in_sets / np.bincount(self.sets, self.sizes)) @ in_sets.T).toarray()
        # Where the design leaves a choice, the least shifts win. So linked batches keep their joint mean.
        n_obs = np.append(effects.T @ groups.sizes(self.study.batch), np.ones(quantities.shape[1]))
        found = np.linalg.solve(normal + np.diag(1e-6 * n_obs + 1e-9), weighted @ deviations)
        fitted = design @ found
        left = deviations - (fitted if from_reference else self.deviations(fitted))

        slopes = np.repeat(found[None, effects.shape[1] :], self.n_states, axis=0)
        for state in np.unique(self.state[self.n_strata :]):
            own = np.flatnonzero(self.state == state)
            halves = own[own >= self.n_strata]
            q = quantities[halves].T * self.sizes[halves]
            extra = np.linalg.solve(
                q @ quantities[halves] + PRIOR_SIZE * np.eye(len(q)), q @ left[halves]
            )
            slopes[state] += extra
            left[own] -= quantities[own] @ extra
        trust = self.sizes / (self.sizes + prior_size)
        return Shifts(
            effects @ found[: effects.shape[1]], (left * trust[:, None])[: self.n_strata], slopes
        )
