"""The conditions of the paper's theorems, checked on a fit and put in plain words."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from ..._messages import examples
from .. import groups
from ..design import Design
from ..fit.estimator import too_few_controls
from ..prps.strata import unlinked_levels
from .measures import adjusted_r_squared

FLATTERS = "Used in the fit, so it flatters the result."
# Rules of thumb. The theorems are asymptotic, and give no thresholds.
MOST_STRETCH, MOST_IN_CONTROLS, MOST_IN_FACTOR = 10.0, 0.1, 0.4


@dataclass(frozen=True)
class Check:
    measure: str
    variable: str
    value: float
    concern: bool
    words: str


def enough_controls(k: int, n_controls: int) -> Check:
    concern = too_few_controls(k, n_controls)
    words = f"{n_controls:,} controls are enough for k={k}."
    if concern:
        words = f"{n_controls} controls are too few for k={k}, so Ŵ adds noise. Use more controls or a smaller k."
    return Check("controls per factor", "", n_controls / k, concern, words)


def replicates_span_w(w: np.ndarray, design: Design) -> Check:
    """Estimate λ_M/λ_m, in the basis of Ŵ in which the replicates' scatter is the identity."""
    rows = design.average(w)
    inside = groups.deviations(rows, design.sets)
    # Theorem 5 compares pseudo-samples with each other, since averaging shrinks Ŵ's noise.
    overall = rows if design.pseudo.shape[1] else w
    overall = overall - overall.mean(0)
    scatter = inside.T @ inside
    scatter += (1e-12 * np.trace(overall.T @ overall) + 1e-300) * np.eye(len(scatter))
    ratio = float(linalg.eigh(overall.T @ overall, scatter, eigvals_only=True)[-1])
    stretch = ratio * design.freedom / (len(overall) - 1)
    found = f"Ŵ varies up to {stretch:,.1f} times as much across the study as within replicate sets"
    words = f"{found}: the replicates span it."
    if stretch > MOST_STRETCH:
        words = (
            f"{found}: the replicates barely span some of the unwanted variation, or Ŵ holds biology. "
            "Add replicates or pseudo-samples that cross it, or use a smaller k."
        )
    return Check("λ_M/λ_m", "", ratio, stretch > MOST_STRETCH, words)


def linked(
    name: str, levels: np.ndarray, level_names: list[str], design: Design, condition: np.ndarray
) -> Check:
    apart = unlinked_levels(design.membership(), levels, condition)
    words = f"Replicate sets link all levels of {name!r}."
    if len(apart):
        words = (
            f"No replicate set links {name!r} level {examples([level_names[i] for i in apart])} to the others, "
            "so that effect is removed only where it resembles one that the replicates show."
        )
    return Check("unlinked levels", name, len(apart), bool(len(apart)), words)


def controls_follow(
    name: str, biology: np.ndarray, adjusted_controls: np.ndarray, are_most: bool
) -> Check:
    share = float(adjusted_r_squared(adjusted_controls, biology, pooled=True)[0])
    concern = share > MOST_IN_CONTROLS and not are_most
    words = f"{name!r} explains {share:.0%} of the adjusted controls' variance"
    if concern:
        words += ": the controls follow the biology, so some of it may be removed. Choose other controls."
    else:
        words += ", as expected where most genes are controls." if are_most else "."
    return Check("biology in controls", name, share, concern, words)


def factors_follow(name: str, biology: np.ndarray, w: np.ndarray) -> Check:
    shares = adjusted_r_squared(w, biology)
    concern = bool(shares.max() > MOST_IN_FACTOR)
    words = f"{name!r} explains at most {shares.max():.0%} of any factor of Ŵ."
    if concern:
        words = (
            f"{name!r} explains {shares.max():.0%} of factor {shares.argmax() + 1} of Ŵ: that factor follows the "
            "biology. Either the design confounds them, or biology is being removed. Check the biology that is "
            "kept, and try a smaller k or other controls."
        )
    return Check("biology in Ŵ", name, float(shares.max()), concern, words)
