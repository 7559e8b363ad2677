"""The runs of a study: each batch's basis of curves, and the groups whose levels are kept."""

from dataclasses import dataclass

import numpy as np

from ..._messages import Argument, Cure, Fact, examples, warn
from .. import groups

FEWEST_RUNS = 8  # that a batch needs for more than a level
MOST_WAVES = 16
# Biology is confounded if the levels, or the slowest curves, leave under this share of what chance would.
SLOW_CURVES, CONFOUNDED = 2, 0.3
# The standard deviation of the j-th cosine falls as j to this power, as for a cubic smoothing spline.
DECAY = 2


@dataclass(frozen=True)
class Batch:
    rows: np.ndarray  # in the order of the runs
    basis: np.ndarray  # runs × curves, orthonormal; the first is the level
    variances: np.ndarray  # of the others, in a drift whose mean square is 1

    @classmethod
    def of(cls, rows: np.ndarray, order: np.ndarray) -> "Batch":
        """Take the leading components of a prior over curves."""
        level, known = np.full((len(rows), 1), len(rows) ** -0.5), ~np.isnan(order)
        times, places = np.unique(order[known], return_inverse=True)
        if len(times) < FEWEST_RUNS:
            return cls(rows, level, np.empty(0))
        # A pause counts as a few runs at most, or one weekend would squeeze the runs about it together.
        steps = np.diff(times)
        clock = np.append(0.5, np.minimum(steps / np.median(steps), 5)).cumsum()
        waves = np.arange(1, min(len(times) // 2, MOST_WAVES) + 1)
        x, curves = clock[places] / (clock[-1] + 0.5), np.zeros((len(rows), len(waves) + 2))
        # Cosines are flat at both ends, so a slope and a bend of like size join them.
        curves[known] = np.column_stack(
            [np.cos(np.pi * np.outer(x, waves)) / waves**DECAY, 4 * x, 6 * (x - 0.5) ** 2]
        )
        curves[known] -= curves[known].mean(0)
        u, s, _ = np.linalg.svd(curves, full_matrices=False)
        kept = s > 1e-6 * s[0]
        return cls(rows, np.hstack([level, u[:, kept]]), s[kept] ** 2 * len(rows) / (s**2).sum())


@dataclass(frozen=True)
class Runs:
    batches: list[Batch]
    kinds: list[np.ndarray]  # codes of the groupings that have their own levels

    @classmethod
    def of(cls, batch: np.ndarray, order: np.ndarray, kinds: list[np.ndarray]) -> "Runs":
        sorted_batches = (
            rows[np.argsort(order[rows], kind="stable")] for rows in groups.members(batch)
        )
        return cls([Batch.of(rows, order[rows]) for rows in sorted_batches], kinds)

    def unexplained(self, codes: np.ndarray, n_curves: int) -> float:
        """Return the least share of any contrast between groups that the batches' slowest curves leave."""
        design = groups.indicator(codes).toarray()
        seen = codes >= 0
        design[seen] -= design[seen].mean(0)
        u, s, _ = np.linalg.svd(design, full_matrices=False)
        u = u[:, s > 1e-8]
        parts = []
        for batch in self.batches:
            if (own := seen[batch.rows]).any():
                parts.append(
                    np.linalg.qr(batch.basis[own, : 1 + n_curves])[0].T @ u[batch.rows[own]]
                )
        return 1 - float(np.linalg.norm(np.vstack(parts), 2) ** 2) if u.shape[1] else 1.0


def warn_of_confounding(
    runs: Runs, name: str, codes: np.ndarray, batch: list[str], order: str | None
) -> None:
    n_runs, n_groups = (codes >= 0).sum(), groups.count(codes)
    for n_curves, other in (
        (0, f"the batch ({examples(batch)})"),
        (SLOW_CURVES, f"the run order ({order!r})"),
    ):
        spent = sum(min(1 + n_curves, batch.basis.shape[1]) for batch in runs.batches) - 1
        # This much would be left of the worst contrast if the runs were in random order.
        by_chance = max(
            0, 1 - (np.sqrt(spent) + np.sqrt(max(n_groups - 2, 0))) ** 2 / max(n_runs, 1)
        )
        if n_groups > 1 and runs.unexplained(codes, n_curves) < max(
            CONFOUNDED * by_chance, 1e-6 * (not n_curves)
        ):
            warn(
                Fact(
                    Argument("biology"),
                    f" column {name!r} is confounded with {other}. Its differences are kept, and "
                    "so may hold unwanted variation.",
                ),
                Cure("Check them in the QCs, or run the samples again in random order."),
            )
            return
