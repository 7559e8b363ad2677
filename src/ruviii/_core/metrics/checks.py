"""The conditions of the paper's theorems, checked on a fit and put in plain words.

RUV-III recovers Wα if there are many more controls than factors, if the unwanted variation shows
within replicate sets as it does across the study, and if the controls carry no biology. Each
function here turns one condition into a number, and says whether that number is a concern. The
theorems are asymptotic and give no thresholds, so those below are rules of thumb.

`w` is Ŵ, observations × k. `adjusted_controls` is observations × controls. `levels`, `biology` and
`condition` hold a group code for each observation.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from ..._messages import examples
from .. import groups
from ..labels import Labels
from ..linalg import RIDGE, TINY, leading_axes
from ..prps.strata import unlinked_levels
from ..ruv3.design import Design
from ..ruv3.estimator import too_few_controls
from .measures import BeforeAfter, adjusted_r_squared, pooled_adjusted_r_squared

FLATTERS = "Used in the fit, so it flatters the result."
# Ŵ's variance across the study, over that within sets. It is near 1 where replicates are spread at
# random, so ten times that means a direction that they hardly see.
MOST_VARIANCE_RATIO = 10.0
# The share of the adjusted controls' variance that biology may explain. True controls have none.
MOST_BIOLOGY_IN_CONTROLS = 0.1
# The same for a factor. It is lenient, since batches seldom hold the groups in equal numbers.
MOST_BIOLOGY_IN_FACTOR = 0.4
# A main axis has this share of the variance of the largest inside batches. Depth and protocol,
# which should go, seldom have a third.
MAIN_AXIS = 0.5
# More axes than this are never that large at once.
N_AXES = 10
# The share of a main axis's variance that may go. It is batches moved by 0.6 standard deviations.
MOST_ERASED = 0.25


@dataclass(frozen=True)
class Check:
    """One condition: its name, the column that it is about, and what was found."""

    measure: str
    variable: str
    value: float
    concern: bool
    note: str


def _or_a_smaller_k(k: int) -> str:
    return ", or a smaller k" if k > 1 else ""


def enough_controls(k: int, n_controls: int) -> Check:
    """Check that regressing on the controls adds little noise to Ŵ."""
    concern = too_few_controls(k, n_controls)
    if concern:
        note = (
            f"{n_controls} controls are too few for k={k}, so Ŵ adds noise. "
            f"Use more controls{_or_a_smaller_k(k)}."
        )
    else:
        note = f"{n_controls:,} controls are enough for k={k}."
    return Check("controls per factor", "", n_controls / k, concern, note)


def replicates_span_w(w: np.ndarray, design: Design) -> Check:
    """Estimate λ_M/λ_m, in the basis of Ŵ in which the replicates' scatter is the identity."""
    replicate_w = design.average(w)
    within = groups.deviations(replicate_w, design.sets)
    # Theorem 5 compares pseudo-samples with each other, since averaging shrinks Ŵ's noise.
    has_pseudo_samples = design.pseudo.shape[1] > 0
    overall = replicate_w if has_pseudo_samples else w
    overall = overall - overall.mean(axis=0)

    total_scatter = overall.T @ overall
    # This keeps the ratio finite where no replicates differ in a factor.
    ridge = RIDGE * np.trace(total_scatter) + TINY
    within_scatter = within.T @ within + ridge * np.eye(len(total_scatter))
    eigenvalues = linalg.eigh(total_scatter, within_scatter, eigvals_only=True)
    scatter_ratio = float(eigenvalues.max())
    variance_ratio = scatter_ratio * design.freedom / (len(overall) - 1)

    concern = variance_ratio > MOST_VARIANCE_RATIO
    note = (
        f"Ŵ varies up to {variance_ratio:,.1f} times as much across the study "
        "as within replicate sets: "
    )
    if concern:
        note += (
            "the replicates barely span some of the unwanted variation, or Ŵ holds biology. "
            f"Use replicates or pseudo-samples that cross it{_or_a_smaller_k(w.shape[1])}."
        )
    else:
        note += "the replicates span it."
    return Check("λ_M/λ_m", "", scatter_ratio, concern, note)


def levels_are_linked(
    name: str, levels: np.ndarray, level_names: list[str], design: Design, condition: np.ndarray
) -> Check:
    """Check that a chain of replicate sets joins each level of an unwanted variable to the rest."""
    unlinked = [level_names[i] for i in unlinked_levels(design.membership(), levels, condition)]
    if unlinked:
        note = (
            f"No replicate set links {name!r} level {examples(unlinked)} to the others, "
            "so that effect is removed only where it resembles one that the replicates show."
        )
    else:
        note = f"Replicate sets link all levels of {name!r}."
    return Check("unlinked levels", name, len(unlinked), bool(unlinked), note)


def shares_matched(name: str, labels: Labels, matched: np.ndarray) -> list[Check]:
    """Give the share of matched cells in each group. A low one may be right, so is no concern."""
    shares = groups.means(matched[:, None].astype(float), labels.codes)[:, 0]
    found = []
    for level, share in zip(labels.names, shares, strict=True):
        note = f"{share:.0%} of the cells of {name!r} level {level!r} were matched."
        found.append(Check("share matched", f"{name}: {level}", float(share), False, note))
    return found


def main_axis_erased(
    name: str,
    batch: np.ndarray,
    values: BeforeAfter[np.ndarray],
    quantities: np.ndarray,
    rng: np.random.Generator,
) -> Check:
    """Check that batches were not slid far along an axis on which their own cells vary most.

    `values` are observations × genes. `quantities` are observations × unwanted ones, whose own
    axes are no biology.
    """
    known = batch >= 0
    batch = groups.renumber(batch[known])
    inside, _ = groups.observed_deviations(values.before[known], batch)
    covariates, _ = groups.observed_deviations(quantities[known], batch)
    inside -= covariates @ (np.linalg.pinv(covariates) @ inside)
    squares, axes = leading_axes(inside, N_AXES, rng)
    is_main = squares >= MAIN_AXIS * squares[0]
    removed = np.nan_to_num(values.before - values.after)[known] @ axes[:, is_main]
    between = groups.means(removed, batch)[batch].var(0)
    share = float((between / (between + squares[is_main] / len(batch) + TINY)).max())

    concern = share > MOST_ERASED
    note = f"Along the main axes on which cells vary inside each {name!r}, "
    if concern:
        note += (
            f"the fit removed up to {share:.0%} of the variance, by sliding the batches onto each "
            "other. If they hold different stages or states, that was biology. Label the stages "
            "as cell types, or name the time point as a condition to keep."
        )
    else:
        note += f"the fit removed at most {share:.0%} of the variance."
    return Check("main axis erased", name, share, concern, note)


def biology_in_controls(
    name: str, biology: np.ndarray, adjusted_controls: np.ndarray, most_genes_are_controls: bool
) -> Check:
    """Check that the controls, once adjusted, don't differ between biological groups."""
    share = pooled_adjusted_r_squared(adjusted_controls, biology)
    concern = share > MOST_BIOLOGY_IN_CONTROLS and not most_genes_are_controls
    note = f"{name!r} explains {share:.0%} of the adjusted controls' variance"
    if concern:
        note += (
            ": the controls follow the biology, so some of it may be removed. "
            "Choose other controls."
        )
    elif most_genes_are_controls:
        note += ", as expected where most genes are controls."
    else:
        note += "."
    return Check("biology in controls", name, share, concern, note)


def biology_in_factors(name: str, biology: np.ndarray, w: np.ndarray) -> Check:
    """Check that no factor of Ŵ differs much between biological groups."""
    shares = adjusted_r_squared(w, biology)
    largest = float(shares.max())
    concern = largest > MOST_BIOLOGY_IN_FACTOR
    if concern:
        note = (
            f"{name!r} explains {largest:.0%} of factor {shares.argmax() + 1} of Ŵ: that factor "
            "follows the biology. Either the design confounds them, or biology is being removed. "
            f"Check the biology that is kept, and try other controls{_or_a_smaller_k(w.shape[1])}."
        )
    else:
        note = f"{name!r} explains at most {largest:.0%} of any factor of Ŵ."
    return Check("biology in Ŵ", name, largest, concern, note)
