"""Each gene's variance, moderated by the other genes', and checked against the unchanged genes.

The moderation is limma-trend's (Smyth 2004; Law et al. 2014). It takes the genes as independent.
Where they share factors, a part of those goes unmodelled, and chance can line it up with the
conditions. Then t is too wide in the very genes that vary between specimens, and the null is
widened to match. This is RUV's variance adjustment. Every array has one value to a gene.
"""

from dataclasses import dataclass

import numpy as np
import scipy  # its subpackages load on first use

from .hidden import Excess
from .moderated_t import variance_prior
from .regression import Regression

# Taking factors out makes the variances look more alike than they are. Trusting the trend for no
# more than this halved the false alarms in real null studies, for under 0.01 of power.
MOST_PRIOR_FREEDOM = 10.0
# A gene counts towards the null's width with weight exp(−½ z²), which true effects barely reach.
# Under a standard normal, the weighted mean of z² is then ½.
NULL_MEAN_SQUARE = 0.5
# A spread this many times beyond what chance can give is a broad true effect, as between two
# strains of mice. From there the widening falls back towards what chance usually gives.
BROAD_EFFECT = 1.5
# It has fallen to under a tenth by this multiple, so the search ends there.
WIDEST_SPREAD = 20.0


@dataclass(frozen=True)
class Moderated:
    variances: np.ndarray
    freedom: np.ndarray  # the gene's own and the prior's
    trend: np.ndarray


def _trust_in_the_trend(fit: Regression, prior_freedom: float, trend: np.ndarray) -> np.ndarray:
    """Return the chance that each gene is no outlier of variance, as a sex-linked gene would be.

    It is how many genes should be as variable as this one, over how many are (Phipson et al. 2016).
    """
    freedom = np.maximum(fit.freedom, 1)
    tails = scipy.special.fdtrc(freedom, prior_freedom, fit.squares / freedom / trend)
    order = np.argsort(tails, kind="stable")
    ratios = tails[order] * len(tails) / np.arange(1, len(tails) + 1)
    trust = np.empty(len(tails))
    trust[order] = np.minimum.accumulate(ratios[::-1])[::-1]
    return np.minimum(trust, 1)


def moderate(fit: Regression, means: np.ndarray, cautious: bool = False) -> Moderated:
    """Draw each variance towards a trend in the mean.

    With `cautious`, the trend is trusted less, and for outliers of variance not at all.
    """
    prior_freedom, scale = variance_prior(fit.squares, fit.freedom, means)
    trend = np.broadcast_to(np.where(scale > 0, scale, np.nan), len(means))
    if np.isinf(prior_freedom) and not cautious:
        return Moderated(trend, np.full(len(means), np.inf), trend)
    borrowed = np.full(len(means), prior_freedom)
    if cautious:
        # Beyond a few hundred degrees of freedom the F distribution no longer changes.
        borrowed = np.minimum(borrowed, 200)
        borrowed *= _trust_in_the_trend(fit, borrowed[0], trend)
        borrowed = np.minimum(borrowed, MOST_PRIOR_FREEDOM)
    freedom = borrowed + fit.freedom
    squares = borrowed * trend + fit.squares
    variances = squares / np.where((freedom > 0) & (squares > 0), freedom, np.nan)
    return Moderated(variances, freedom, trend)


def widening(
    t: np.ndarray, freedom: np.ndarray, exposure: np.ndarray, excess: Excess
) -> np.ndarray:
    """Return the multiple of its variance, 1 or more, that brings each unchanged gene's t to size.

    It is 1 + τ × `exposure`, the variance between specimens over that which the model leaves.
    `excess` is what the shared factors can add by chance, which bounds τ.
    """
    usable = np.isfinite(t) & (exposure > 0)
    if not usable.any():
        return np.ones(len(t))

    def surplus(tau: float) -> float:
        multiples = 1 + tau * exposure[usable]
        tails = scipy.special.stdtr(freedom[usable], -np.abs(t[usable]) / np.sqrt(multiples))
        z_squared = scipy.special.ndtri(tails.clip(1e-100)) ** 2
        # A gene says as much about τ as the share of its variance that τ moves.
        weights = np.exp(-z_squared / 2) * exposure[usable] / multiples
        return float(weights @ z_squared / weights.sum()) - NULL_MEAN_SQUARE

    usual = excess.usual / exposure[usable].mean()
    largest = excess.largest / exposure[usable].mean()
    if not largest or surplus(0) <= 0:
        return np.ones(len(t))
    tau = WIDEST_SPREAD * largest
    if surplus(tau) < 0:
        tau = scipy.optimize.brentq(surplus, 0, tau, rtol=1e-10)
    if tau > largest:
        tau = max(usual, largest * min(1, BROAD_EFFECT * largest / tau))
    return 1 + tau * np.nan_to_num(exposure)
