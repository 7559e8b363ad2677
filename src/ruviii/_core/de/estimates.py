"""Effects with their errors, and the p-values that follow from them."""

from dataclasses import dataclass

import numpy as np
import scipy  # its subpackages load on first use

from .regression import Regression
from .variances import Moderated


@dataclass(frozen=True)
class Estimate:
    effects: np.ndarray  # contrasts × genes
    covariances: np.ndarray  # genes × contrasts × contrasts
    freedom: np.ndarray  # contrasts × genes

    @classmethod
    def of(cls, fit: Regression, moderated: Moderated) -> "Estimate":
        covariances = fit.unscaled * moderated.variances[:, None, None]
        return cls(fit.effects, covariances, np.broadcast_to(moderated.freedom, fit.effects.shape))

    @property
    def errors(self) -> np.ndarray:
        variances = np.einsum("gcc->cg", self.covariances)
        return np.sqrt(np.where(np.isnan(self.effects), np.nan, variances))

    def t_tests(self, min_effect: float = 0) -> dict[str, np.ndarray]:
        """Test whether each effect exceeds a size, as `treat` does (McCarthy and Smyth 2009)."""
        errors = self.errors
        beyond_near_limit = (np.abs(self.effects) - min_effect) / errors
        beyond_far_limit = (np.abs(self.effects) + min_effect) / errors
        pvalues = scipy.special.stdtr(self.freedom, -beyond_near_limit)
        pvalues += scipy.special.stdtr(self.freedom, -beyond_far_limit)
        t = np.sign(self.effects) * np.maximum(beyond_near_limit, 0)
        return {"effect": self.effects, "se": errors, "t": t, "pvalue": pvalues}

    def f_test(self) -> dict[str, np.ndarray]:
        """Test all contrasts together. The effect is the largest of theirs."""
        known = np.isfinite(self.effects).all(0) & np.isfinite(self.covariances).all((1, 2))
        effects = self.effects[:, known]
        inverses = np.linalg.pinv(self.covariances[known], hermitian=True, rcond=1e-10)
        rank = np.einsum("gab,gba->g", inverses, self.covariances[known]).round()
        quadratic = np.einsum("ag,gab,bg->g", effects, inverses, effects)
        f, pvalue, largest = np.full((3, 1, len(known)), np.nan)
        f[0, known] = quadratic / np.where(rank > 0, rank, np.nan)
        pvalue[0, known] = scipy.special.fdtrc(rank, self.freedom[0, known], f[0, known])
        largest[:, known] = np.take_along_axis(effects, np.abs(effects).argmax(0)[None], 0)
        return {"effect": largest, "F": f, "pvalue": pvalue}


def blend(plain: Estimate, adjusted: Estimate, shares: np.ndarray) -> Estimate:
    """Mix two estimates. Each contrast takes its share of the adjusted one."""
    # Gaps may leave a gene too few values for the factors.
    has_adjusted = np.isfinite(adjusted.errors)
    of_adjusted = np.where(has_adjusted, shares[:, None], 0)

    def part(estimate: Estimate, weights: np.ndarray) -> tuple[np.ndarray, ...]:
        roots = np.sqrt(weights).T
        on_pairs = roots[:, :, None] * roots[:, None, :]
        return (
            np.where(weights > 0, weights * estimate.effects, 0),
            np.where(on_pairs > 0, on_pairs * estimate.covariances, 0),
            weights * estimate.freedom,
        )

    return Estimate(*map(np.add, part(plain, 1 - of_adjusted), part(adjusted, of_adjusted)))
