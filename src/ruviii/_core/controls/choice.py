"""Negative controls from the data: genes with much unwanted and little biological variance.

A gene's score is the log ratio of the two shares that anova.py gives. But unwanted variation that
nobody named passes for biology, by chance, in the very genes that measure it best. So Ŵ,
observations × k, is estimated with the biological groups as replicates. It joins the named
variables, and the genes are scored again. Scores and masks have an entry for each gene.
"""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from ..._blocks import Matrix
from ..._messages import Argument, Cure, Fact, InputError, muted
from ..inputs.first_pass import make_first_pass
from ..inputs.scale import warn_of_counts
from ..ruv3 import estimator, heldout
from ..ruv3.design import Design
from .anova import Shares, variance_shares

# Unless a number is given, this share of the usable genes is chosen. More controls make Ŵ less
# noisy, and let more biology into it.
DEFAULT_SHARE = 0.2
# A small panel gets at least this many, up to half of the candidates, so that a factor has several.
DEFAULT_LEAST = 50
# The first Ŵ is estimated from all candidates, and the second from the controls that it led to.
ROUNDS = 2
# Ŵ only has to be rough here, so its α̂ is learned from a sample of this many observations.
MOST_ROWS = 600


class Choice(NamedTuple):
    controls: np.ndarray  # a mask of the genes
    shares: Shares


def scores(shares: Shares) -> np.ndarray:
    """Return the log ratio of unwanted to biological variance.

    Both are padded by what chance gives, so that a gene with no signal at all scores near 0.
    """
    unwanted = np.maximum(shares.unwanted, 0) + shares.by_chance
    biological = np.maximum(shares.biological, 0) + shares.by_chance
    return np.log2(unwanted / biological)


def _n_controls(how_many: float | None, n_candidates: int, n_usable: int) -> int:
    """Read `how_many` as a number, or below 1 as a share of the candidates."""
    if how_many is None:
        wanted = max(round(DEFAULT_SHARE * n_usable), DEFAULT_LEAST)
        half_of_candidates = (n_candidates + 1) // 2
        return min(wanted, half_of_candidates)
    if how_many < 1:
        return max(1, round(how_many * n_candidates))
    return round(how_many)


def _best(shares: Shares, candidates: np.ndarray, how_many: float | None) -> np.ndarray:
    """Return a mask of the usable candidates with the highest scores."""
    eligible = np.flatnonzero(candidates & shares.usable)
    if not len(eligible):
        raise InputError(
            Fact(
                "None of the candidate ", Argument("genes"), " both varies and is mostly observed."
            ),
            Cure("Give others."),
        )
    count = _n_controls(how_many, len(eligible), int(shares.usable.sum()))
    best_first = eligible[np.argsort(-scores(shares)[eligible], kind="stable")]
    chosen = np.zeros(len(candidates), bool)
    chosen[best_first[:count]] = True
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
) -> Choice:
    """Choose the best candidates, allowing for up to `n_hidden` factors that nobody named."""
    first_pass = make_first_pass(matrix)
    warn_of_counts(first_pass.value_sample)
    shares = variance_shares(matrix, first_pass, biology, factors, quantities)
    chosen = _best(shares, candidates, how_many)
    design = Design.build(biology).sample(MOST_ROWS, rng).design
    if not n_hidden or design.freedom < heldout.N_FOLDS:
        return Choice(chosen, shares)

    controls_for_w = candidates & shares.usable
    # Where no Ŵ can be had, the named variables have to do.
    with muted(), suppress(InputError):
        for _ in range(ROUNDS):
            w = estimator.fit(matrix, design, controls_for_w, "auto", n_hidden, rng).w
            shares = variance_shares(matrix, first_pass, biology, factors, [*quantities, *w.T])
            chosen = _best(shares, candidates, how_many)
            controls_for_w = chosen
    return Choice(chosen, shares)
