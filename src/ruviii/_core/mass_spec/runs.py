"""The layout of a study: each batch's basis of curves, and the groups whose levels are kept.

A feature's drift in a batch has a Gaussian prior: a slope, a bend, and cosines whose sizes fall as
those of a cubic smoothing spline do. Its principal components over the batch's own run times are
an orthonormal basis, runs × curves, in which the prior is diagonal. All features share that basis.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._messages import Argument, Cure, Fact, examples, warn
from .. import groups, linalg

# With fewer runs than this a curve would follow the specimens, so a batch gets only a level.
FEWEST_RUNS = 8
# Faster cosines have too little prior variance to matter, and cost time.
MOST_COSINES = 16
# The standard deviation of the j-th cosine falls as j to this power, as for a smoothing spline.
DECAY = 2
# A pause counts as this many typical steps at most, or one weekend would squeeze the runs together.
LONGEST_PAUSE = 5
# The slope and the bend take nearly all the prior variance, so biology is checked against those.
SLOW_CURVES = 2
# Biology is confounded if the batches or curves leave under this share of what chance would.
CONFOUNDED = 0.3
# Across a batch the slowest cosine spans 2. The slope spans twice that, as most drift is steady,
SLOPE_SIZE = 4
# and the bend, from its middle to its ends, a quarter of this: 1.5. Without it, a third more of a
# U-shaped drift is left.
BEND_SIZE = 6


@dataclass(frozen=True)
class Batch:
    rows: np.ndarray  # in the order of the runs
    positions: np.ndarray  # from 0 to 1, by rank; NaN for a run that is on no curve
    basis: np.ndarray  # runs × (1 + curves), orthonormal; the first column is the level
    variances: np.ndarray  # of the curves, in a drift whose mean square is 1

    @classmethod
    def of(cls, rows: np.ndarray, order: np.ndarray) -> "Batch":
        level = np.full((len(rows), 1), len(rows) ** -0.5)
        timed = ~np.isnan(order)
        times, time_of_run = np.unique(order[timed], return_inverse=True)
        positions = np.full(len(rows), np.nan)
        if len(times) < FEWEST_RUNS:
            return cls(rows, positions, level, np.empty(0))

        positions[timed] = time_of_run / (len(times) - 1)
        shapes = _prior_shapes(times)[time_of_run]
        prior_root = np.zeros((len(rows), shapes.shape[1]))
        prior_root[timed] = shapes - shapes.mean(0)
        curves, sizes, _ = np.linalg.svd(prior_root, full_matrices=False)
        kept = sizes > linalg.NEGLIGIBLE_LENGTH * sizes[0]  # tied times leave fewer curves
        variances = sizes[kept] ** 2 * len(rows) / (sizes**2).sum()
        return cls(rows, positions, np.hstack([level, curves[:, kept]]), variances)

    @property
    def has_curves(self) -> bool:
        return len(self.variances) > 0


def _prior_shapes(times: np.ndarray) -> np.ndarray:
    """Return times × shapes, each scaled by its prior standard deviation."""
    steps = np.diff(times)
    steps = np.minimum(steps / np.median(steps), LONGEST_PAUSE)
    clock = np.append(0.5, steps).cumsum()
    position = clock / (clock[-1] + 0.5)  # from 0 to 1
    frequencies = np.arange(1, min(len(times) // 2, MOST_COSINES) + 1)
    cosines = np.cos(np.pi * np.outer(position, frequencies)) / frequencies**DECAY
    # Cosines are flat at both ends, so a slope and a bend of like size join them.
    slope = SLOPE_SIZE * position
    bend = BEND_SIZE * (position - 0.5) ** 2
    return np.column_stack([cosines, slope, bend])


@dataclass(frozen=True)
class Runs:
    batches: list[Batch]
    groupings: list[np.ndarray]  # codes of groups with their own levels; -1 is the baseline

    @classmethod
    def of(
        cls, batch: np.ndarray, order: np.ndarray, qc: np.ndarray, biology: list[np.ndarray]
    ) -> "Runs":
        batches = []
        for members in groups.members(batch):
            rows = members[np.argsort(order[members], kind="stable")]
            batches.append(Batch.of(rows, order[rows]))
        groupings = [_from_baseline(codes, qc) for codes in biology]
        if qc.any():
            groupings.append(np.where(qc, 0, -1))
        return cls(batches, groupings)

    def positions(self) -> np.ndarray:
        """Return each run's place in its batch, from 0 to 1, or NaN if it is on no curve."""
        positions = np.empty(sum(len(batch.rows) for batch in self.batches))
        for batch in self.batches:
            positions[batch.rows] = batch.positions
        return positions

    def unexplained(self, codes: np.ndarray, n_curves: int) -> float:
        """Return the least share of a contrast of groups that levels and slow curves leave."""
        labelled = codes >= 0
        design = groups.indicator(codes).toarray()
        design[labelled] -= design[labelled].mean(0)
        contrasts, sizes, _ = np.linalg.svd(design, full_matrices=False)
        contrasts = contrasts[:, sizes > linalg.NEGLIGIBLE_LENGTH]
        if not contrasts.shape[1]:
            return 1.0
        projections = []
        for batch in self.batches:
            used = labelled[batch.rows]
            if used.any():
                basis = np.linalg.qr(batch.basis[used, : 1 + n_curves]).Q
                projections.append(basis.T @ contrasts[batch.rows[used]])
        return 1 - float(np.linalg.norm(np.vstack(projections), 2) ** 2)


def _from_baseline(codes: np.ndarray, qc: np.ndarray) -> np.ndarray:
    """Make the samples without a label a group too, and the first group the baseline."""
    with_unlabelled = groups.renumber(np.where(qc, -1, codes + 1))
    return np.maximum(with_unlabelled - 1, -1)


@dataclass(frozen=True)
class RunAnnotations:
    """What is known of each run."""

    batch: np.ndarray
    order: np.ndarray  # NaN where unknown
    qc: np.ndarray
    specimen: np.ndarray
    biology: list[np.ndarray]  # the codes of each column, with -1 for the QCs and the unlabelled

    def of_rows(self, rows: np.ndarray) -> "RunAnnotations":
        return RunAnnotations(
            groups.renumber(self.batch[rows]),
            self.order[rows],
            self.qc[rows],
            groups.renumber(self.specimen[rows]),
            [groups.renumber(codes[rows]) for codes in self.biology],
        )

    @cached_property
    def runs(self) -> Runs:
        return Runs.of(self.batch, self.order, self.qc, self.biology)

    def crossed_biology(self) -> np.ndarray:
        return groups.combine(*self.biology) if self.biology else np.full(len(self.qc), -1)

    @property
    def has_replicates(self) -> bool:
        return groups.count(self.specimen) < len(self.specimen)


def _is_confounded(runs: Runs, codes: np.ndarray, n_curves: int) -> bool:
    n_runs = max(np.count_nonzero(codes >= 0), 1)
    n_groups = groups.count(codes)
    if n_groups < 2:
        return False
    n_terms = sum(min(1 + n_curves, batch.basis.shape[1]) for batch in runs.batches) - 1
    # This much would be left of the worst contrast if the runs were in random order.
    by_chance = max(0, 1 - (np.sqrt(n_terms) + np.sqrt(n_groups - 2)) ** 2 / n_runs)
    least = CONFOUNDED * by_chance
    if not n_curves:  # groups that are whole batches are confounded, however few the runs
        least = max(least, linalg.NEGLIGIBLE_LENGTH)
    return runs.unexplained(codes, n_curves) < least


def warn_of_confounding(
    runs: Runs, name: str, codes: np.ndarray, batch: list[str], order: str | None
) -> None:
    if _is_confounded(runs, codes, 0):
        other = f"the batch ({examples(batch)})"
    elif _is_confounded(runs, codes, SLOW_CURVES):
        other = f"the run order ({order!r})"
    else:
        return
    warn(
        Fact(
            Argument("biology"),
            f" column {name!r} is confounded with {other}. "
            "Its differences are kept, except what QCs or repeats show to be technical, "
            "and so may hold unwanted variation.",
        ),
        Cure("Check them in the QCs, or run the samples again in random order."),
    )
