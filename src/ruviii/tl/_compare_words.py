"""What `tl.compare` says of its model, its units and its doubts."""

import numpy as np
import pandas as pd

from .._adata.de.comparisons import Observations
from .._adata.de.factors import Factor
from .._adata.stored.reading import StoredFit
from .._core.de.contrasts import Contrast
from .._core.de.libraries import Tested
from .._core.labels import Labels
from .._messages import Argument, Cure, examples, warn

# A specimen whose weight is under this share of the median's is named.
POOR_WEIGHT = 0.5
# A null that is widened by less than this changes no conclusion.
NOTABLE_WIDENING = 1.005
# Named controls disagree with the other genes if the typical one moves by half a doubling, and by
# two standard errors. Fewer than five can do that by themselves.
CONTROLS_LOG2_SHIFT = 0.5
CONTROLS_T = 2.0
FEWEST_CONTROLS = 5


def _counted(count: int, noun: str) -> str:
    return f"{count} {noun}" if count == 1 else f"{count} {noun}s"


def describe_model(
    tested: Tested, design: str, observations: Observations, is_counts: bool, too_small: list[str]
) -> str:
    """Say in a line what the model was, and whom and what it left out."""
    terms = tested.model.terms
    result = tested.result
    names = [design]
    if terms.has_blocks:
        names.append("specimen")
    elif terms.subjects is not None:
        names.append("(1 | specimen)")
    names += map(str, tested.model.covariates)
    if result.n_fitted_factors:
        names.append(f"{_counted(result.n_fitted_factors, 'factor')} of Ŵ")
    if result.n_hidden_factors:
        names.append(_counted(result.n_hidden_factors, "hidden factor"))

    specimens, n_rows = np.unique(tested.specimen, return_counts=True)
    if terms.has_blocks:
        rows = _counted(int((n_rows > 1).sum()), "paired specimen")
    else:
        rows = _counted(len(specimens), "specimen")
    if tested.on_slopes:
        rows = f"the slopes of {rows}"
    elif is_counts:
        rows = f"the counts of {rows}"
    if observations.named_by:
        rows += f" ({', '.join(map(str, observations.named_by))})"

    clauses = [f"~ {' + '.join(names)}, on {rows}"]
    if result.correlation is not None:
        clauses.append(
            f"{(n_rows > 1).sum()} of them are repeated, with correlation {result.correlation:.2f}"
        )
    if tested.n_without_a_say:
        clauses.append(f"{tested.n_without_a_say} more with one condition are left out")
    if too_small:
        clauses.append(f"{examples(too_small, 10)} left out for too few cells")
    if tested.model.left_out:
        clauses.append(f"{examples(tested.model.left_out)} cannot be estimated")
    poor = np.unique(tested.specimen[result.row_weights < POOR_WEIGHT])
    if is_counts and len(poor):
        poor_names = [observations.specimen_names[code] for code in poor]
        clauses.append(f"{examples(poor_names)} weighted down for noise")
    if result.widening > NOTABLE_WIDENING:
        clauses.append(f"errors widened by {result.widening - 1:.0%} to fit the unchanged genes")
    return "; ".join(clauses)


def describe_unit(fit: StoredFit, factor: Factor, is_counts: bool, has_arms: bool) -> str:
    """Say what `effect` is."""
    is_log2 = is_counts or fit.is_mass_spec  # that recipe works in log2
    unit = "log2 fold change" if is_log2 else "difference in mean log value"
    if factor.numbers is not None:
        unit += f" per unit of {factor.name}"
    return f"{unit}, between arms" if has_arms else unit


def _own_arm(contrast: Contrast) -> int:
    """Return the arm that is compared with the first, or the only one."""
    return int(np.flatnonzero(contrast.weights.any(axis=1))[-1])


def level_weights(contrast: Contrast, factor: Factor) -> dict[str, float]:
    """Return the weights that are not zero, by level. A slope has none."""
    if factor.numbers is not None:
        return {}
    weights = zip(factor.levels.names, contrast.weights[_own_arm(contrast)], strict=True)
    return {level: float(weight) for level, weight in weights if weight}


def compared_arms(contrast: Contrast, arms: Labels) -> list[str]:
    return [arms.names[_own_arm(contrast)], arms.names[0]]


def warn_of_a_leaning_factor(factor: str) -> None:
    warn(
        f"A hidden factor follows {factor!r} more closely than chance would, and was taken out of "
        "the effects. That is right for an unrecorded batch.",
        Cure(
            "If the specimens instead respond more and less strongly, it has shrunk the effects: "
            "give ",
            Argument("n_hidden", 0),
            ".",
        ),
    )


def warn_of_moving_controls(tables: list[pd.DataFrame], controls: np.ndarray) -> None:
    """Say so if the user's controls contradict the size factors, which come from all genes."""
    for table in tables:
        tested = table[controls].dropna(subset="t")
        if len(tested) < FEWEST_CONTROLS:
            continue
        shift = tested["effect"].median()
        if abs(shift) > CONTROLS_LOG2_SHIFT and abs(tested["t"].median()) > CONTROLS_T:
            warn(
                f"The fit's controls move by {shift:+.2f} in {table['contrast'].iloc[0]!r}. "
                "Effects are measured from the typical gene, not from the controls.",
                Cure(
                    "If most genes truly move, as spike-ins can show, subtract that from each "
                    "effect. The p-values then test only what a gene does beyond the rest."
                ),
            )
            return
