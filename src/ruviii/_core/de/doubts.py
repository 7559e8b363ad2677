"""What to tell the user of hidden factors that were kept in an effect. It changes no number."""

from dataclasses import dataclass

import numpy as np

from .. import groups
from .estimates import Estimate
from .moderated_t import false_discovery_rates

# The usual level, at which a list is looked at and a difference is called beyond chance.
LEVEL = 0.05
# Factors that would leave the listed genes this share of their effects don't follow the contrast.
UNTOUCHED = 0.9
# They look like a confounder if they would leave under this share,
LITTLE_LEFT = 0.6
# and the typical gene would then have about the p-value of chance, which is a half. Planted
# confounders left over this, and whole studies of tumours less.
AS_BY_CHANCE = 0.4


def _shares_left(plain: Estimate, adjusted: Estimate) -> np.ndarray:
    """Return what the typical gene of each plain list keeps of its effect without the factors."""
    shares = np.ones(len(plain.effects))
    for i, pvalues in enumerate(plain.t_tests()["pvalue"]):
        listed = (false_discovery_rates(pvalues) < LEVEL) & np.isfinite(adjusted.effects[i])
        if listed.any():
            shares[i] = np.median(adjusted.effects[i, listed] / plain.effects[i, listed])
    return shares


@dataclass(frozen=True)
class Doubts:
    """Each has one flag to a contrast."""

    follows: np.ndarray  # the factors follow it beyond chance
    looks_confounded: np.ndarray  # and little would be left without them

    @classmethod
    def none(cls, n_contrasts: int) -> "Doubts":
        return cls(*np.zeros((2, n_contrasts), bool))

    @classmethod
    def of(cls, plain: Estimate, adjusted: Estimate, of_broadness: np.ndarray) -> "Doubts":
        shares_left = _shares_left(plain, adjusted)
        typical_pvalues = groups.observed_medians(adjusted.t_tests()["pvalue"].T)
        follows = (of_broadness < LEVEL) & (shares_left < UNTOUCHED)
        is_little_left = (shares_left < LITTLE_LEFT) & (typical_pvalues > AS_BY_CHANCE)
        return cls(follows, follows & is_little_left)
