"""Which rows are replicates of which: the paper's M, and its averaging matrix A_a for PRPS.

RUV-III learns from differences between rows that share their biology. Such rows form a *set*. A
row is either a real observation or a pseudo-sample, which is a mean of observations: Y_pa = A_a Y_0
in the paper's section on pseudo-replicates. A row that is alone in its set has no difference to
show, so it is left out. What remains is the paper's M_r.

M_r, rows × sets, is held as the set of each row. A_a, pseudo-samples × observations, is held
transposed and without the division by each pseudo-sample's size.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from .. import groups


class DesignSample(NamedTuple):
    design: "Design"
    rows: np.ndarray  # the rows of R that were kept, by their numbers in the whole design
    pseudo_samples: np.ndarray  # the same, for the pseudo-samples alone


@dataclass(frozen=True)
class Design:
    """The rows of R: first the replicated observations, then the pseudo-samples."""

    real: np.ndarray  # the replicated observations, in increasing order
    pseudo: sparse.csr_array  # observations × pseudo-samples, 1 for a member
    sets: np.ndarray  # the set of each row of R

    @classmethod
    def build(
        cls, replicates: np.ndarray, prps: Sequence[tuple[np.ndarray, np.ndarray]] = ()
    ) -> "Design":
        """Build it from each observation's replicate set.

        `prps` has a pair for each unwanted variable: each observation's pseudo-sample, and its set.
        """
        replicates = groups.drop_small(replicates, 2)
        real = np.flatnonzero(replicates >= 0)
        sets = replicates[real]
        memberships = [sparse.csr_array((len(replicates), 0))]
        for sample_of_observation, set_of_observation in prps:
            samples = groups.combine(sample_of_observation, set_of_observation)
            set_of_sample = set_of_observation[groups.first_rows(samples)]
            set_of_sample = groups.drop_small(set_of_sample, 2)
            replicated = np.flatnonzero(set_of_sample >= 0)
            memberships.append(groups.indicator(samples)[:, replicated])
            sets = np.append(sets, set_of_sample[replicated] + groups.count(sets))
        return cls(real, sparse.hstack(memberships, format="csr"), sets)

    @property
    def freedom(self) -> int:
        return groups.freedom(self.sets)

    def average(self, values: np.ndarray) -> np.ndarray:
        """Turn values for each observation into values for each row of R."""
        pseudo_sizes = self.pseudo.sum(0)
        pseudo_means = (self.pseudo.T @ values) / pseudo_sizes[:, None]
        return np.vstack([values[self.real], pseudo_means])

    def shared_noise(self, rows: np.ndarray) -> np.ndarray | None:
        """Return the covariance of some rows' noise, or None if no observation is in two of them.

        It is AA', where A turns observations into rows of R.
        """
        members = self._members()[:, rows]
        if members.sum(1).max() <= 1:
            return None
        averaging = members / members.sum(0)
        return (averaging.T @ averaging).toarray()

    def _members(self) -> sparse.csr_array:
        """Return observations × rows of R, with 1 where an observation is part of a row."""
        real = sparse.eye_array(self.pseudo.shape[0], format="csc")[:, self.real]
        return sparse.hstack([real, self.pseudo], format="csr")

    def membership(self) -> sparse.csr_array:
        """Return observations × sets, positive where an observation counts towards a set."""
        return self._members() @ groups.indicator(self.sets)

    def sample(self, most: int, rng: np.random.Generator) -> DesignSample:
        """Keep about `most` rows, drawn in pairs so that none is left alone in its set."""
        if len(self.sets) <= most:
            return DesignSample(self, np.arange(len(self.sets)), np.arange(self.pseudo.shape[1]))
        pair_within_set = groups.shuffled_ranks(self.sets, rng) // 2
        pairs = groups.drop_small(groups.combine(self.sets, pair_within_set), 2)
        drawn_pairs = groups.sample_rows(groups.count(pairs), most // 2, rng)
        kept = np.isin(pairs, drawn_pairs)

        n_real = len(self.real)
        real = self.real[kept[:n_real]]
        pseudo_samples = np.flatnonzero(kept[n_real:])
        design = Design(real, self.pseudo[:, pseudo_samples], groups.renumber(self.sets[kept]))
        return DesignSample(design, np.flatnonzero(kept), pseudo_samples)
