"""An assessment in plain words. The verdict claims no more than was checked."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from .chance import SIGNIFICANCE, Evidence, chance_shares, weigh_variables
from .study import Study

# Rules of thumb, on the shares of variance beyond chance.
# An unwanted variable that keeps more than this of its share was mostly not removed.
MOST_LEFT = 0.6
# Biology's share should rise as the rest is removed, so a fall to this is a real loss.
LEAST_KEPT = 0.7
# A smaller share hardly shows in a PCA, and its ratio to another is mostly noise.
NEGLIGIBLE_SHARE = 0.03
# Below this, a cell lacks most of the neighbours from other batches that it should have.
LEAST_MIXING = 0.5
# Above this, clusters are shared, whatever share of the variance the batches still explain.
GOOD_MIXING = 0.8

MORE_REMOVAL = (
    "That is right only if its levels hold different biology. "
    "Otherwise try a larger k, or replicates that cross it."
)


@dataclass(frozen=True)
class Verdict:
    tone: str  # "good", "unsure" or "concern", which sets the colour
    headline: str
    findings: list[str]
    concerns: list[str]


@dataclass
class _Case:
    """The evidence, as it is gathered."""

    findings: list[str] = field(default_factory=list)
    concerns: list[str] = field(default_factory=list)
    remaining: list[str] = field(default_factory=list)  # unwanted variables that are partly left
    real_biology: list[str] = field(default_factory=list)
    independent: list[str] = field(default_factory=list)  # support that the fit could not arrange


def judge(study: Study) -> Verdict:
    """Judge the table of `tl.assess`, and the warnings that the fit gave."""
    table = study.assessment
    warnings = np.asarray(study.entry.get("warnings", [])).tolist()
    case = _Case(concerns=[*warnings, *table.loc[table["concern"], "note"]])
    chance = chance_shares(study)
    evidence = weigh_variables(study)
    well_mixed = [row.variable for row in study.rows("mixing") if row.after >= GOOD_MIXING]
    for row in study.rows("variance in genes"):
        of_row = evidence[row.kind, row.variable]
        if row.kind == "biology":
            _weigh_biology(case, row, chance[row.variable], of_row)
        else:
            cells_mix = study.is_pooled and row.variable in well_mixed
            _weigh_unwanted(case, row, chance[row.variable], of_row, cells_mix)
    _weigh_neighbours(case, study)
    _weigh_replicates(case, study)

    if case.independent:
        case.findings.append(f"Independent support: {'; '.join(case.independent)}.")
    elif study.was_changed:
        case.findings.append(
            "Nothing independent confirms the result: a fit looks good on the labels that it was "
            "given. To check it, name biology that the fit never saw, such as sex, or look for "
            "genes that you know should differ."
        )

    concerns = list(dict.fromkeys(case.concerns))  # a check may repeat a warning of the fit
    if concerns:
        count = "one concern" if len(concerns) == 1 else f"{len(concerns)} concerns"
        headline = f"Check this result before you use it: it raises {count}."
        return Verdict("concern", headline, case.findings, concerns)
    doubt = _greatest_doubt(case, study, chance)
    if doubt is not None:
        return Verdict("unsure", doubt, case.findings, [])
    headline = "The unwanted variation fell, the biology is kept, and an independent check agrees."
    return Verdict("good", headline, case.findings, [])


def _quoted(names: list[str]) -> str:
    return " and ".join(f"“{name}”" for name in names)


def _shares(row: Any) -> str:
    return (
        f"“{row.variable}” explained {row.before:.1%} of the variance before, "
        f"and explains {row.after:.1%} now."
    )


def _fell(row: Any, chance: float) -> bool:
    before = row.before - chance
    return before > NEGLIGIBLE_SHARE and row.after - chance <= MOST_LEFT * before


def _weigh_unwanted(
    case: _Case, row: Any, chance: float, evidence: Evidence, cells_mix: bool
) -> None:
    finding = f"The unwanted variable {_shares(row)}"
    is_large = row.after - chance > NEGLIGIBLE_SHARE
    # An unbalanced batch shares variance with the biology, and rightly keeps that.
    is_the_biologys = evidence.excess <= NEGLIGIBLE_SHARE
    if is_large and is_the_biologys:
        finding += " Little of that is left once chance and the biology are allowed for."
    elif is_large and cells_mix:
        finding += " Its cells mix well, so what is left may be unequal shares of the cell types."
    elif is_large and not _fell(row, chance):
        # This asks for no p-value, which a small study could miss with a large effect left.
        case.concerns.append(f"Much of the effect of “{row.variable}” remains. {MORE_REMOVAL}")
    elif evidence.stands_out and not is_the_biologys and not cells_mix:
        case.remaining.append(row.variable)
        finding += " Part of it remains, beyond what chance and the biology account for."
    elif row.after > NEGLIGIBLE_SHARE:
        finding += f" Labels dealt at random would explain about {chance:.1%}."
    if not row.fitted and _fell(row, chance) and row.variable not in case.remaining:
        case.independent.append(f"the effect of “{row.variable}” fell, though the fit never saw it")
    case.findings.append(finding)


def _weigh_biology(case: _Case, row: Any, chance: float, evidence: Evidence) -> None:
    finding = f"The biology {_shares(row)}"
    before = row.before - chance
    was_lost = before > NEGLIGIBLE_SHARE and row.after - chance < LEAST_KEPT * before
    # Meaningless labels share some variance with the batches by chance, and rightly lose it.
    was_never_there = row.fitted and evidence.pvalue > SIGNIFICANCE
    if was_lost and not was_never_there:
        case.concerns.append(
            f"The biology “{row.variable}” has lost variance. It may be confounded with what was "
            "removed, or show in the controls. Try a smaller k, or other controls."
        )

    if np.isnan(evidence.pvalue):
        finding += " It cannot be told from chance: too few specimens or batches share a label."
    elif evidence.stands_out:
        case.real_biology.append(row.variable)
        if not row.fitted and not was_lost:
            case.independent.append(f"“{row.variable}”, which the fit never saw, exceeds chance")
    elif row.fitted:
        finding += (
            f" In the unadjusted data it is no more than chance (p = {evidence.pvalue:.2f}), so "
            "any gain may be the fit's own making. A few features may still differ."
        )
    else:
        finding += (
            f" That is no more than chance (p = {evidence.pvalue:.2f}). "
            "A few features may still differ."
        )
    case.findings.append(finding)


def _weigh_neighbours(case: _Case, study: Study) -> None:
    if not study.is_pooled:  # among bulk samples, the nearest are often just replicates
        return
    for mixing, kept in zip(study.rows("mixing"), study.rows("neighbours kept"), strict=True):
        name = mixing.variable
        if not np.isnan(mixing.after):
            case.findings.append(
                f"Mixing across “{name}” went from {mixing.before:.2f} to {mixing.after:.2f}, and "
                f"the structure kept within it from {kept.before:.2f} to {kept.after:.2f}."
            )
        if mixing.after < LEAST_MIXING:
            case.concerns.append(
                f"The batches of “{name}” still lie apart: mixing is {mixing.after:.2f}. That is "
                "right only if they hold different cell types or conditions. If so, name those."
            )
        if kept.after < LEAST_KEPT * kept.before:
            case.concerns.append(
                f"Within each “{name}”, cells have lost many of their neighbours, so biology may "
                "have been removed. Try a smaller k."
            )
        elif kept.after >= LEAST_KEPT * kept.before:  # neither holds for NaN
            case.independent.append(f"cells keep their neighbours within each “{name}”")


def _weigh_replicates(case: _Case, study: Study) -> None:
    for row in study.rows("RSD of QCs"):
        if not np.isnan(row.after):
            case.findings.append(
                f"A typical feature varied by {row.before:.1%} between the QCs before, and varies "
                f"by {row.after:.1%} now. The correction used the QCs, which flatters this."
            )
    gaps = _held_out_gaps(study)
    if gaps is None:
        return
    without_steps, with_steps = gaps
    if with_steps < without_steps:
        closer = 1 - with_steps / without_steps
        case.independent.append(
            f"repeats that were hidden from the fit in turn came {closer:.0%} closer, though they "
            "also chose its steps"
        )


def _held_out_gaps(study: Study) -> tuple[float, float] | None:
    """Return the mass spectrometry recipe's held-out error, without its steps and with them."""
    errors = study.entry.get("choice", {}).get("errors")
    if errors is None:
        return None
    errors = pd.DataFrame({name: np.asarray(errors[name]) for name in ("drift", "k", "error")})
    is_levelled = errors["drift"].astype(bool)
    was_levelled = study.params.get("layer") == f"{study.key}_drift"
    without = errors.loc[~is_levelled & (errors["k"] == 0), "error"]
    chosen = errors.loc[(is_levelled == was_levelled) & (errors["k"] == study.k), "error"]
    if without.empty or chosen.empty:
        return None
    return float(without.iloc[0]), float(chosen.iloc[0])


def _greatest_doubt(case: _Case, study: Study, chance: dict[str, float]) -> str | None:
    """Return the first reason not to call the correction a success, if there is one."""
    if case.remaining:
        return f"Part of the effect of {_quoted(case.remaining)} remains."
    if not study.was_changed:
        return "Nothing was removed, so the values are unchanged."
    biology = [row.variable for row in study.rows("variance in genes", "biology")]
    if biology and not case.real_biology:
        return (
            f"The biology {_quoted(biology)} cannot be told from chance, "
            "so nothing shows that biology was kept."
        )

    # In sparse cells any one variable explains little of the genes, and shows in the PCs.
    unwanted = [
        *study.rows("variance in genes", "unwanted"),
        *study.rows("variance in PCs", "unwanted"),
    ]
    unnamed = []
    if not unwanted:
        unnamed.append("unwanted variable")
    if not biology:
        unnamed.append("biology")
    if unnamed:
        return (
            f"No check failed, but no {' or '.join(unnamed)} was named, "
            "so the result is only partly judged."
        )
    any_fell = any(_fell(row, chance[row.variable]) for row in unwanted)
    came_to_mix = any(row.before < GOOD_MIXING <= row.after for row in study.rows("mixing"))
    if not any_fell and not (study.is_pooled and came_to_mix):
        return "No check failed, but the unwanted variation changed little."
    if not case.independent:
        return "The unwanted variation fell, but nothing independent could check the result."
    return None
