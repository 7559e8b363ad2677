"""What `tl.compare` says of its model, its units and its doubts."""

import numpy as np
import pandas as pd

from .._adata.de.comparisons import Observations
from .._adata.de.factors import Factor
from .._core.de.contrasts import Contrast
from .._core.de.libraries import Tested
from .._core.labels import Labels
from .._messages import Argument, Cure, examples, warn

# A specimen whose weight is under this share of the median's is named.
POOR_WEIGHT = 0.5
# Named controls disagree with the other genes if the typical one moves by half a doubling, and by
# two standard errors. Fewer than five can do that by themselves.
CONTROLS_LOG2_SHIFT = 0.5
CONTROLS_T = 2.0
FEWEST_CONTROLS = 5


def _counted(count: int, noun: str) -> str:
    return f"{count} {noun}" if count == 1 else f"{count} {noun}s"


def _specimens_by_condition(tested: Tested, factor: Factor, arms: Labels) -> dict[str, int]:
    """Count the specimens in each condition that is compared. A slope has only its arms."""
    rows = tested.rows
    is_compared = np.any([one.weights != 0 for one in tested.contrasts], axis=0)
    has_a_say = np.ones(len(rows.specimen), bool)
    if tested.model.terms.has_blocks:
        has_a_say = np.bincount(rows.specimen)[rows.specimen] > 1
    counts = {}
    for arm, level in np.argwhere(is_compared):
        parts = [] if factor.numbers is not None else [factor.levels.names[level]]
        parts += [arms.names[arm]] if len(arms.names) > 1 else []
        specimens = rows.specimen[has_a_say & (rows.arm == arm) & (rows.level == level)]
        if parts:
            counts[" in ".join(parts)] = len(np.unique(specimens))
    return counts


def describe_sides(tested: Tested, factor: Factor, arms: Labels) -> str:
    counts = _specimens_by_condition(tested, factor, arms)
    return ", ".join(f"{count} {name}" for name, count in counts.items())


def _hidden_clauses(tested: Tested) -> list[str]:
    follows = [tested.contrasts[i].name for i in np.flatnonzero(tested.result.doubts.follows)]
    if not follows:
        return []
    return [
        f"hidden factors follow {examples(follows, 10)} beyond chance, and are kept in the effect"
    ]


def describe_model(
    tested: Tested,
    design: str,
    sides: str,
    observations: Observations,
    is_counts: bool,
    too_small: list[str],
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
    if result.shares_removed.any():
        names.append(_counted(result.n_hidden_factors, "hidden factor"))

    specimens, n_rows = np.unique(tested.rows.specimen, return_counts=True)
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

    if sides:
        rows += f": {sides}"

    clauses = [f"~ {' + '.join(names)}, on {rows}"]
    if tested.n_bridging:
        clauses.append(f"the repeats of {_counted(tested.n_bridging, 'material')} link the batches")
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
    specimen = tested.rows.specimen
    poor = np.unique(specimen[result.row_weights[: len(specimen)] < POOR_WEIGHT])
    if is_counts and len(poor):
        poor_names = [observations.specimen_names[code] for code in poor]
        clauses.append(f"{examples(poor_names)} weighted down for noise")
    return "; ".join(clauses + _hidden_clauses(tested))


def describe_unit(factor: Factor, is_log2: bool, has_arms: bool) -> str:
    """Say what `effect` is."""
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


def _in_group(name: str, group: str | None) -> str:
    return repr(name) if group is None else f"{name!r} in {group!r}"


def warn_of_confounders(tests: list[tuple[str | None, Tested]]) -> None:
    """Name the lists that are little else than hidden factors. Each test comes with its group."""
    doubtful = [
        _in_group(tested.contrasts[i].name, group)
        for group, tested in tests
        for i in np.flatnonzero(tested.result.doubts.looks_confounded)
    ]
    if doubtful:
        warn(
            f"The genes found for {', '.join(doubtful)} differ as specimens of one condition also "
            "do, along a hidden factor, and little is left without it. It is kept, since it may be "
            "the biology. It may also be an unrecorded batch.",
            Cure("If most genes don't respond, remove it with ", Argument("controls", "all"), "."),
            Cure("If you know genes that don't, list them in ", Argument("controls"), "."),
        )


def warn_of_lone_specimens(
    tests: list[tuple[str | None, Tested]], factor: Factor, arms: Labels
) -> None:
    lone = [
        _in_group(condition, group)
        for group, tested in tests
        for condition, count in _specimens_by_condition(tested, factor, arms).items()
        if count == 1
    ]
    if lone:
        warn(
            f"There is only one specimen of {', '.join(lone)}. What is its own cannot be told from "
            "the condition, so those gene lists describe that specimen.",
            Cure("Leave them out, or merge that level or group with a like one."),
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
                    "If most genes truly move, as spike-ins can show, give those here too, as ",
                    Argument("controls"),
                    ".",
                ),
            )
            return
