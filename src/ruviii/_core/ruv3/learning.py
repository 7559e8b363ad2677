"""Learn α̂ from the replicates, at the largest k that may be needed.

The decomposition gives as many factors as it is asked for, but not all are usable. Those whose
eigenvalue is only rounding are dropped, and so is everything from the first that the controls
cannot tell from the earlier ones. The K that are left make α̂, K × genes. A smaller k later takes
its first rows, so the choice of k needs no second decomposition.
"""

from dataclasses import dataclass

import numpy as np

from ..._blocks import Matrix, as_matrix
from ..._messages import Argument, Cure, Fact, InputError
from .. import linalg
from . import heldout, w_hat
from .alpha_hat import ByRows, Spectrum, decompose
from .design import Design
from .missing import GappyReplicates

# The relative error that long sums leave in double precision, with a margin: 450 times its epsilon.
ROUNDING_OF_SUMS = 1e-13
# The rank that fills gaps rises by 1, and from this rank on by a further 1 in this many, since each
# step costs a whole fit.
FILL_RANK_GROWTH = 6


@dataclass(frozen=True)
class Learned:
    """The K usable factors."""

    eigenvalues: np.ndarray  # of RR'
    alpha: np.ndarray  # K × genes
    q: np.ndarray  # controls × K, from α̂_c' = QT
    t: np.ndarray  # K × K
    heldout_errors: np.ndarray  # for k = 0, 1, …, perhaps not up to K; empty if not computed
    n_controls: int  # those that differ between replicates
    solver_error: np.ndarray | None

    @property
    def rank(self) -> int:
        return len(self.t)

    @property
    def best_k(self) -> int | None:
        """The k of at least 1 with the least held-out error, or None if no such error is known."""
        with_factors = self.heldout_errors[1:]
        return int(with_factors.argmin()) + 1 if len(with_factors) else None


@dataclass(frozen=True)
class Learner:
    """What stays the same while α̂ is learned, perhaps several times over as gaps are filled."""

    controls: np.ndarray  # a mask of the genes
    magnitudes: np.ndarray  # each gene's absolute mean, which sets the size of its rounding errors
    largest_k: int
    rng: np.random.Generator | None  # None for no cross-validation

    def learn(self, matrix: Matrix, design: Design, pseudo: np.ndarray, origin: Design) -> Learned:
        """Estimate α̂ from a complete matrix, and from its pseudo-samples' values.

        `origin` knows which rows share noise. It is `design`, unless the matrix is a filled R.
        """
        spectrum = decompose(matrix, design, pseudo, self.largest_k)
        n_rows = len(design.sets)
        varying = spectrum.gene_squares > n_rows * (ROUNDING_OF_SUMS * self.magnitudes) ** 2
        rank = self._numerical_rank(spectrum.eigenvalues, varying, n_rows, matrix.dtype)
        _check_replicates_differ(rank)

        alpha = spectrum.alpha[:rank]
        alpha[:, ~varying] = 0
        alpha *= linalg.signs(alpha)[:, None]
        q, t = w_hat.control_basis(alpha, self.controls)
        rank = len(t)
        _check_controls_vary(rank, self.controls)
        errors = self._cross_validate(matrix, design, pseudo, origin, spectrum, varying, rank)
        return Learned(
            eigenvalues=spectrum.eigenvalues[:rank],
            alpha=alpha[:rank],
            q=q,
            t=t,
            heldout_errors=errors,
            n_controls=int((self.controls & varying).sum()),
            solver_error=spectrum.solver_error,
        )

    def _numerical_rank(
        self, eigenvalues: np.ndarray, varying: np.ndarray, n_rows: int, dtype: np.dtype
    ) -> int:
        """Count the eigenvalues above rounding: that of the decomposition, and of stored values."""
        if not varying.any():
            return 0
        from_decomposition = eigenvalues[0] * ROUNDING_OF_SUMS
        # Storing rounds each value to its precision. The largest eigenvalue of such noise is about
        # its sum of squares in one row, or in one column if those are longer.
        row_squares = np.finfo(dtype).eps ** 2 * (self.magnitudes[varying] ** 2).sum()
        from_storage = row_squares * (1 + n_rows / varying.sum())
        return linalg.leading(eigenvalues > from_decomposition + from_storage)

    def _cross_validate(
        self,
        matrix: Matrix,
        design: Design,
        pseudo: np.ndarray,
        origin: Design,
        spectrum: Spectrum,
        varying: np.ndarray,
        rank: int,
    ) -> np.ndarray:
        if self.rng is None:
            return np.empty(0)
        sample = design.sample(heldout.MOST_ROWS, self.rng)
        by_rows = spectrum.by_rows
        if by_rows is None or sample.design is not design:
            by_rows = ByRows(matrix, sample.design, pseudo[sample.pseudo_samples])
        shared_noise = origin.shared_noise(sample.rows)
        return heldout.heldout_errors(by_rows, shared_noise, self.controls, varying, rank, self.rng)

    def learn_with_gaps(self, replicates: GappyReplicates, given_k: int | None) -> Learned:
        """Estimate α̂ for the well-observed features, filling their gaps from the factors."""
        learned = self._learn_filled(replicates, None)
        if not replicates.needs_filling:
            return learned
        if given_k is not None:
            return self._learn_filled(replicates, learned.alpha[:given_k])
        if learned.best_k is None:
            return self._learn_filled(replicates, learned.alpha)
        # Badly filled gaps look like factors, and a factor that fills gaps confirms itself.
        # So raise the rank of the filling from below, until the held-out error asks for no more.
        fill_rank = 0
        while learned.best_k is not None and learned.best_k > fill_rank:
            fill_rank += 1 + fill_rank // FILL_RANK_GROWTH
            learned = self._learn_filled(replicates, learned.alpha[:fill_rank])
        return learned

    def _learn_filled(self, replicates: GappyReplicates, alpha: np.ndarray | None) -> Learned:
        # Every row of the filled R, a pseudo-sample too, now counts as an observation.
        r = replicates.filled(alpha)
        return self.learn(as_matrix(r), Design.build(replicates.sets), r[:0], replicates.design)


def _check_replicates_differ(rank: int) -> None:
    if not rank:
        raise InputError(
            "The replicates are identical within every set (rank 0), so they show no "
            "unwanted variation.",
            Cure(
                "Check that ",
                Argument("replicates"),
                " joins separate measurements, not copies of one.",
            ),
        )


def _check_controls_vary(rank: int, controls: np.ndarray) -> None:
    if not rank:
        raise InputError(
            Fact(
                f"The {controls.sum():,} ",
                Argument("controls"),
                " don't vary with the main difference between replicates (rank 0), so they "
                "cannot measure it.",
            ),
            Cure("Choose controls that are expressed."),
        )
