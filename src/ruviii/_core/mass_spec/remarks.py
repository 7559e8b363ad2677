"""What the recipe tells its user: each step that it took, why, and what is in doubt."""

from collections.abc import Collection

import numpy as np

from ..._messages import Argument, Cure, examples, warn
from .recipe import Correction, Ground, Loading
from .runs import RunAnnotations

WHY_LOADING_IS_REMOVED = {
    Ground.ASKED: "The loading was removed as asked.",
    Ground.REPEATS: "Removing the loading brings repeats closer.",
    Ground.STANDARDS: "Without enough repeats to check the loading, the standards were trusted.",
    Ground.PANEL: "Without enough repeats to check the loading, it was removed by default.",
}
WHY_LOADING_IS_KEPT = {
    Ground.ASKED: "The loading was left in, as asked.",
    Ground.REPEATS: "The loading was left in, since repeats largely agree on it.",
    Ground.STANDARDS: "The loading was left in, since the standards are too few to measure it.",
    Ground.PANEL: "The loading was left in, since the panel is too small to measure it.",
    Ground.FACTORS: "The loading was left to the factors, which are as many as the standards.",
}


def summary(learned: Correction, study: RunAnnotations, k_was_given: bool) -> str:
    levels = "the batches' levels"
    if not np.isnan(study.order).all():
        levels += " and drift"
    k = learned.steps.k
    steps = []
    if learned.loading.is_removed:
        steps.append("each run's loading")
    if learned.steps.remove_drift:
        steps.append(levels)
    if k:
        steps.append("1 unwanted factor" if k == 1 else f"{k} unwanted factors")
    done = f"Removed {', then '.join(steps) or 'nothing'}"

    levelling_was_judged = learned.steps.were_judged and learned.trial.sees_drift
    if levelling_was_judged and k_was_given:
        sentences = [f"{done}.", "Held-out replicates judged the levelling, and k was given."]
    elif levelling_was_judged:
        sentences = [f"{done}, as held-out replicates chose."]
    else:
        sentences = [f"{done}.", "Levelling is the default: not enough repeats could check it."]
        if not k_was_given and learned.steps.were_judged:
            sentences.append(f"Held-out replicates chose k = {k}.")
        elif not k_was_given:
            sentences.append("Without enough replicates to judge factors, k is 0.")
    reasons = WHY_LOADING_IS_REMOVED if learned.loading.is_removed else WHY_LOADING_IS_KEPT
    sentences.append(reasons[learned.loading.ground])
    return " ".join(sentences)


def warn_of_weak_runs(names: Collection[str]) -> None:
    if len(names):
        subject = "1 run is" if len(names) == 1 else f"{len(names):,} runs are"
        warn(
            f"{subject} far weaker than the rest of the batch, or nearly empty: "
            f"{examples(names, 10)}. Such runs take no part in the correction, "
            "but would in a test.",
            Cure("Mark blanks and failed runs in ", Argument("blank"), "."),
        )


def warn_of_censoring(loading: Loading, column: str) -> None:
    warn(
        f"The loading differs {2**loading.gap_between_groups:.2f}-fold between the biological "
        "groups, and the lighter runs lost more values below the detection limit. "
        "Removing the loading doesn't bring those back, so features with gaps may differ falsely.",
        Cure(f"When you compare the groups, make {column!r} a covariate."),
    )


def warn_of_loading(loading: Loading) -> None:
    is_a_guess = loading.ground not in (Ground.ASKED, Ground.FACTORS)
    if loading.gap_between_groups and not loading.is_removed and is_a_guess:
        warn(
            f"The runs' overall level differs {2**loading.gap_between_groups:.2f}-fold between "
            "the biological groups, and was left in, so most features will differ too.",
            Cure("If that is the amount loaded, give ", Argument("loading", True), "."),
            Cure("If it is biology, give ", Argument("loading", False), "."),
        )
