"""The pseudo-samples that a pooled model compares, and their sets.

Each stratum is a pseudo-sample, and the strata of one state form a set. Each unwanted quantity adds
one more set to a state: its lower half and its upper half. Within a set the biology is the same, so
a pseudo-sample's deviation from its set's mean is unwanted variation plus noise. Times √n, these
deviations are the rows of the paper's R.

Arrays of values here are pseudo-samples × columns, with the strata first and then the halves.
"""

import numpy as np
from scipy import sparse

from .. import groups
from .study import CellAnnotations


def _halves(strata: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return 0 for the low values of each stratum, 1 for the high ones, and -1 for the rest.

    Every stratum gives equally many to both halves, so its batch cancels in their difference.
    """
    strata = np.where(np.isnan(values), -1, strata)
    order = np.lexsort((values, strata))
    ranks = np.empty(len(values), np.int64)
    ranks[order] = np.arange(len(values)) - np.searchsorted(strata[order], strata[order])
    stratum_size = np.append(groups.sizes(strata), 0)[strata]
    from_middle = 2 * ranks + 1 - stratum_size
    return np.where((strata < 0) | (from_middle == 0), -1, from_middle > 0)


def _weighted_means(values: np.ndarray, codes: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    weights = groups.indicator(codes).T * sizes
    return (weights @ values) / weights.sum(1)[:, None]


class PooledDesign:
    def __init__(self, study: CellAnnotations, state: np.ndarray) -> None:
        self.study = study

        # For each observation.
        self.state = state
        self.stratum = groups.combine(state, study.batch)
        groupings = [self.stratum]
        for values in study.quantities.T:
            groupings.append(groups.combine(state, _halves(self.stratum, values)))
        self.membership = sparse.hstack(list(map(groups.indicator, groupings)), format="csr")

        # For each state.
        self.n_states = groups.count(state)
        self.state_sizes = groups.sizes(state)
        self.state_conditions = study.condition[groups.first_rows(state)]

        # For each stratum.
        self.n_strata = groups.count(self.stratum)
        self.stratum_batch = study.batch[groups.first_rows(self.stratum)]
        self.stratum_state = state[groups.first_rows(self.stratum)]

        # For each pseudo-sample.
        self.sizes = np.concatenate([groups.sizes(codes) for codes in groupings]).astype(float)
        states = [state[groups.first_rows(codes)] for codes in groupings]
        self.sample_state = np.concatenate(states)
        sets = [own + number * self.n_states for number, own in enumerate(states)]
        self.sets = groups.renumber(np.concatenate(sets))
        totals = self.membership.T @ np.nan_to_num(study.quantities)
        n_known = self.membership.T @ (~np.isnan(study.quantities)).astype(float)
        self.quantities = totals / np.maximum(n_known, 1)

    @property
    def freedom(self) -> int:
        return groups.freedom(self.sets)

    def set_means(self, values: np.ndarray) -> np.ndarray:
        """Average the pseudo-samples of each set, by size."""
        return _weighted_means(values, self.sets, self.sizes)

    def state_means(self, values: np.ndarray) -> np.ndarray:
        """Average the strata of each state, by size."""
        strata = slice(self.n_strata)
        return _weighted_means(values[strata], self.stratum_state, self.sizes[strata])

    def deviations(self, values: np.ndarray) -> np.ndarray:
        """Subtract from each pseudo-sample the mean of its set."""
        out = self.set_means(values)[self.sets]
        return np.subtract(values, out, out=out)

    def contrasts(self, means: np.ndarray) -> np.ndarray:
        """Return R, whose rows all carry the same noise. A set of one gives no row."""
        out = self.deviations(means)
        out *= np.sqrt(self.sizes)[:, None]
        has_partner = groups.sizes(self.sets)[self.sets] > 1
        return out if has_partner.all() else out[has_partner]

    def fill_gaps(self, means: np.ndarray) -> np.ndarray:
        """Put the mean of its set in each gap, in place, so that the gap shows no difference."""
        genes = np.flatnonzero(np.isnan(means.sum(0)))
        if not len(genes):
            return means
        observed = ~np.isnan(means[:, genes])
        values = np.nan_to_num(means[:, genes])
        # A set that never measured the gene takes the mean of all sets.
        overall = self.sizes @ values / np.maximum(self.sizes @ observed, 1)
        share = self.set_means(observed.astype(float))
        filling = np.tile(overall, (len(share), 1))
        np.divide(self.set_means(values), share, out=filling, where=share > 0)
        means[:, genes] = np.where(observed, values, filling[self.sets])
        return means
