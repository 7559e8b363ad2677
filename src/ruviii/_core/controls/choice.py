"""Negative controls from the data: genes with much unwanted and little biological variance."""

from contextlib import suppress

import numpy as np

from ..._blocks import Matrix
from ..._messages import Argument, Cure, Fact, InputError, muted
from ..design import Design
from ..fit import estimator, heldout
from ..scale import warn_of_counts
from ..survey import survey
from .anova import Shares, variance_shares

DEFAULT_SHARE, DEFAULT_LEAST = 0.2, 50
ROUNDS, MOST_ROWS = 2, 600


def scores(shares: Shares) -> np.ndarray:
    """Return the log ratio of unwanted to biological variance.

    Both are padded by what chance gives, so that a gene with no signal at all scores near 0.
    """
    pad = shares.by_chance
    return np.log2(
        (np.maximum(shares.unwanted, 0) + pad) / (np.maximum(shares.biological, 0) + pad)
    )


def _best(shares: Shares, candidates: np.ndarray, how_many: float | None) -> np.ndarray:
    pool = np.flatnonzero(candidates & shares.usable)
    if not len(pool):
        raise InputError(
            Fact(
                "None of the candidate ", Argument("genes"), " both varies and is mostly observed."
            ),
            Cure("Give others."),
        )
    if how_many is None:
        how_many = min(
            max(round(DEFAULT_SHARE * shares.usable.sum()), DEFAULT_LEAST), (len(pool) + 1) // 2
        )
    count = max(1, round(how_many * len(pool) if how_many < 1 else how_many))
    chosen = np.zeros(len(candidates), bool)
    chosen[pool[np.argsort(-scores(shares)[pool], kind="stable")[:count]]] = True
    return chosen


def choose(
    matrix: Matrix,
    candidates: np.ndarray,
    biology: np.ndarray,
    factors: list[np.ndarray],
    quantities: list[np.ndarray],
    how_many: float | None,
    n_hidden: int,
    rng: np.random.Generator,
) -> tuple[np.ndarray, Shares]:
    """Return a mask of the best candidates, and all genes' shares of variance.

    Unwanted variation that nobody named passes for biology, by chance, in the very genes that
    measure it best. So Ŵ is estimated from the variation within each biology, and joins the named.
    """
    seen = survey(matrix)
    warn_of_counts(seen.probes)
    shares = variance_shares(matrix, seen, biology, factors, quantities)
    chosen, measuring = _best(shares, candidates, how_many), candidates & shares.usable
    design = Design.build(biology).sample(MOST_ROWS, rng)[0]
    # Where no Ŵ can be had, the named variables have to do.
    with muted(), suppress(InputError):
        for _ in range(ROUNDS if n_hidden and design.freedom >= heldout.N_FOLDS else 0):
            w = estimator.fit(matrix, design, measuring, "auto", n_hidden, rng).w
            shares = variance_shares(matrix, seen, biology, factors, [*quantities, *w.T])
            chosen = measuring = _best(shares, candidates, how_many)
    return chosen, shares
