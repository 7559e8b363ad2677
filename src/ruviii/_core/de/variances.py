"""Each gene's variance, moderated by the other genes'.

This is limma-trend (Smyth 2004; Law et al. 2014), except that wild genes are set aside. They would
make all variances look unalike, and so cost the other genes the help of the trend. Every array has
one value to a gene.
"""

from dataclasses import dataclass

import numpy as np
import scipy  # its subpackages load on first use

from .moderated_t import false_discovery_rates, variance_prior
from .regression import Regression
from .table import FEWEST_GENES

# A gene is wild if its variance is too large for the others' spread, at this false discovery rate.
WILD_FDR = 0.01
# The priors that this spread may have. Real variances are never as alike as more would make them.
PRIOR_FREEDOMS = np.geomspace(0.5, 10, 30)
QUARTILES = np.array([0.25, 0.5, 0.75])


@dataclass(frozen=True)
class Moderated:
    variances: np.ndarray
    freedom: np.ndarray  # the gene's own and the prior's
    trend: np.ndarray


def wild_genes(fit: Regression, means: np.ndarray) -> np.ndarray:
    """Flag the outliers of variance, by a prior from the quartiles, which they cannot move."""
    varies = (fit.freedom > 0) & (fit.squares > 0)
    wild = np.zeros(len(means), bool)
    if varies.sum() < FEWEST_GENES:
        return wild
    freedom = fit.freedom[varies]
    squares = fit.squares[varies]
    ratios = squares / freedom / variance_prior(squares, freedom, means[varies])[1]
    lower, middle, upper = np.quantile(ratios, QUARTILES)
    expected = scipy.special.fdtri(np.median(freedom), PRIOR_FREEDOMS[:, None], QUARTILES)
    best = np.abs(np.log(expected[:, 2] / expected[:, 0] * lower / upper)).argmin()
    scaled = ratios / middle * expected[best, 1]
    tails = scipy.special.fdtrc(freedom, PRIOR_FREEDOMS[best], scaled)
    wild[varies] = false_discovery_rates(tails) < WILD_FDR
    return wild


def moderate(fit: Regression, means: np.ndarray, most_borrowed: float = np.inf) -> Moderated:
    """Draw each variance towards a trend in the mean. A wild gene keeps its own."""
    wild = wild_genes(fit, means)
    prior_freedom, scale = variance_prior(fit.squares, np.where(wild, 0, fit.freedom), means)
    trend = np.broadcast_to(np.where(scale > 0, scale, np.nan), len(means))
    # So many make the gene's own variance count for nothing, and still allow arithmetic.
    borrowed = np.where(wild, 0, min(prior_freedom, most_borrowed, 1e15))
    freedom = borrowed + fit.freedom
    squares = borrowed * trend + fit.squares
    variances = squares / np.where((freedom > 0) & (squares > 0), freedom, np.nan)
    # As in limma, the prior cannot be worth more than all the genes that gave it.
    return Moderated(variances, np.minimum(freedom, fit.freedom.sum()), trend)
