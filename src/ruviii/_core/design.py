"""Which rows are replicates of which: the paper's M, and its averaging matrix A for PRPS."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from . import groups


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
        """Build it from each observation's replicate set, and its (pseudo-sample, set) codes."""
        replicates = groups.drop_small(replicates, 2)
        real = np.flatnonzero(replicates >= 0)
        sets, columns = replicates[real], [sparse.csr_array((len(replicates), 0))]
        for samples, labels in prps:
            samples = groups.combine(samples, labels)
            set_of_sample = groups.drop_small(labels[groups.first_rows(samples)], 2)
            used = np.flatnonzero(set_of_sample >= 0)
            columns.append(groups.indicator(samples)[:, used])
            sets = np.append(sets, set_of_sample[used] + groups.count(sets))
        return cls(real, sparse.hstack(columns, format="csr"), sets)

    @property
    def freedom(self) -> int:
        """The paper's m − s."""
        return len(self.sets) - groups.count(self.sets)

    def average(self, values: np.ndarray) -> np.ndarray:
        """Turn values for each observation into values for each row of R."""
        return np.vstack(
            [values[self.real], (self.pseudo.T @ values) / self.pseudo.sum(0)[:, None]]
        )

    def shared_noise(self) -> np.ndarray | None:
        """Return AA', the covariance of the rows' noise, or None if no observation is in two rows."""
        rows = self._members()
        if rows.sum(1).max() <= 1:
            return None
        averaging = rows / rows.sum(0)
        return (averaging.T @ averaging).toarray()

    def _members(self) -> sparse.csr_array:
        real = sparse.eye_array(self.pseudo.shape[0], format="csc")[:, self.real]
        return sparse.hstack([real, self.pseudo], format="csr")

    def membership(self) -> sparse.csr_array:
        """Return observations × sets, positive where an observation counts towards a set."""
        return self._members() @ groups.indicator(self.sets)

    def sample(self, most: int, rng: np.random.Generator) -> tuple["Design", np.ndarray]:
        """Keep about `most` rows, drawn in pairs so that none is left alone in its set.

        Also returns the pseudo-samples that were kept.
        """
        if len(self.sets) <= most:
            return self, np.arange(self.pseudo.shape[1])
        pairs = groups.drop_small(
            groups.combine(self.sets, groups.shuffled_ranks(self.sets, rng) // 2), 2
        )
        keep = np.isin(pairs, groups.sample_rows(groups.count(pairs), most // 2, rng))
        pseudo = np.flatnonzero(keep[len(self.real) :])
        real = self.real[keep[: len(self.real)]]
        return Design(real, self.pseudo[:, pseudo], groups.renumber(self.sets[keep])), pseudo
