"""Weigh each row of an assessment: what it shows, what it leaves in doubt, and what to do."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from .._core.metrics.rotation_test import SIGNIFICANCE, Evidence
from .._messages import Argument
from .gene_list import GeneList
from .significance import chance_shares, weigh_variables
from .study import AssessedFit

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


@dataclass
class Case:
    """The evidence, as it is gathered."""

    findings: list[str] = field(default_factory=list)
    concerns: list[str] = field(default_factory=list)
    cautions: list[str] = field(default_factory=list)  # which only the user can judge
    unproven: list[str] = field(default_factory=list)  # unwanted, and never beyond chance
    fallen: list[str] = field(default_factory=list)  # unwanted variables that mostly went
    remaining: list[str] = field(default_factory=list)  # and those that are partly left
    mix_better: list[str] = field(default_factory=list)  # batches that don't yet mix well
    kept_biology: list[str] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)  # a sentence on each other biology
    independent: list[str] = field(default_factory=list)  # support that the fit could not arrange
    has_hits: bool = False  # the gene list shows an effect of some biology


def weigh(study: AssessedFit, gene_list: GeneList | None) -> Case:
    table = study.assessment
    warnings = np.asarray(study.entry.get("warnings", [])).tolist()
    case = Case(concerns=list(table.loc[table["concern"], "note"]), cautions=warnings)
    chance = chance_shares(study)
    evidence = weigh_variables(study, gene_list)
    for row in study.rows("variance in genes"):
        of_row = evidence[row.kind, row.variable]
        if row.kind == "biology":
            has_hits = gene_list is not None and gene_list.shows_an_effect_of(row.variable)
            case.has_hits |= has_hits
            _weigh_biology(case, study, row, chance[row.variable], of_row, has_hits)
        else:
            _weigh_unwanted(case, study, row, chance[row.variable], of_row)
    # In sparse cells any one variable explains little of the genes, and shows in the PCs.
    for row in study.rows("variance in PCs", "unwanted"):
        if _fell(row, chance[row.variable]) and row.variable not in case.unproven:
            case.fallen.append(row.variable)
    _weigh_neighbours(case, study)
    _weigh_replicates(case, study)
    return case


def _shares(study: AssessedFit, row: Any) -> str:
    return (
        f"{study.quoted(row.variable)} explained {row.before:.1%} of the variance before, "
        f"and explains {row.after:.1%} now."
    )


def _fell(row: Any, chance: float) -> bool:
    before = row.before - chance
    return before > NEGLIGIBLE_SHARE and row.after - chance <= MOST_LEFT * before


def _weigh_unwanted(
    case: Case, study: AssessedFit, row: Any, chance: float, evidence: Evidence
) -> None:
    name = study.quoted(row.variable)
    finding = f"The unwanted variable {_shares(study, row)}"
    if not evidence.was_there and not evidence.stands_out:
        case.unproven.append(row.variable)
        allowances = _conditions(study, evidence)
        case.findings.append(f"{finding} Neither share is more than chance{allowances}.")
        return
    cells_mix = any(
        one.variable == row.variable and one.after >= GOOD_MIXING for one in study.rows("mixing")
    )
    is_large = row.after - chance > NEGLIGIBLE_SHARE
    # An unbalanced batch shares variance with the biology, and rightly keeps that.
    is_the_biologys = evidence.excess <= NEGLIGIBLE_SHARE
    if is_large and is_the_biologys:
        finding += " Little of that is left once chance and the biology are allowed for."
    elif is_large and cells_mix:
        finding += " Its cells mix well, so what is left may be unequal shares of the cell types."
    elif is_large and not _fell(row, chance):
        # This asks for no p-value, which a small study could miss with a large effect left.
        case.concerns.append(
            f"Much of the effect of {name} remains. That is right only if its levels hold "
            f"different biology. {_to_remove_more(study, row)}"
        )
    elif evidence.stands_out and not is_the_biologys and not cells_mix:
        case.remaining.append(row.variable)
        finding += " Part of it remains, beyond what chance and the biology account for."
    elif row.after > NEGLIGIBLE_SHARE:
        finding += f" Labels dealt at random would explain about {chance:.1%}."
    if _fell(row, chance):
        case.fallen.append(row.variable)
        if not row.fitted and row.variable not in case.remaining:
            case.independent.append(f"the effect of {name} fell, though the fit never saw it")
    case.findings.append(finding)


def _to_remove_more(study: AssessedFit, row: Any) -> str:
    if study.is_mapping:
        return "Otherwise fit the reference and these observations together."
    cure = "add replicates that cross it" if row.fitted else "give the fit a design that crosses it"
    if study.setting.are_cells:
        if not row.fitted:
            return "Otherwise fit again, and name it as a batch."
        cure = "name the cell types and conditions"
    if study.k < max(study.tried_ks, default=0):
        cure += ", or try a larger k"
    return f"Otherwise {cure}."


def _weigh_biology(
    case: Case, study: AssessedFit, row: Any, chance: float, evidence: Evidence, has_hits: bool
) -> None:
    name = study.quoted(row.variable)
    finding = f"The biology {_shares(study, row)}"
    before = row.before - chance
    share_fell = before > 0 and row.after - chance < LEAST_KEPT * before
    # Meaningless labels share some variance with the batches by chance, and rightly lose it.
    was_never_there = row.fitted and evidence.pvalue > SIGNIFICANCE
    batch = _batch_that_carries(study, row.variable)
    if share_fell and batch is not None:  # however small: a knockout may move a single gene
        role = f"in {Argument('within').as_keyword()}" if study.setting.are_cells else "as biology"
        # A donor's sex or age goes with the donors too, and may never have had an effect.
        remarks = case.concerns if before > NEGLIGIBLE_SHARE else case.cautions
        remarks.append(
            f"The biology {name} is constant within each {study.quoted(batch)}, and has lost "
            "variance along with those batches. If it is a condition to keep, fit again and "
            f"name it {role}."
        )
    elif share_fell and before > NEGLIGIBLE_SHARE and not was_never_there:
        case.concerns.append(f"The biology {name} has lost variance. {_to_keep_more(study, row)}")

    if evidence.stands_out and share_fell:
        case.doubts.append(f"{name} exceeds chance, but its small share of the variance fell.")
    elif evidence.stands_out:
        case.kept_biology.append(row.variable)
        if not row.fitted:
            case.independent.append(f"{name}, which the fit never saw, exceeds chance")
    elif np.isnan(evidence.pvalue):
        finding += " Too few specimens or batches share a label to test that share against chance."
    else:
        values = "In the unadjusted data its share" if row.fitted else "That share"
        finding += (
            f" {values} is no more than chance{_conditions(study, evidence)} "
            f"(p = {evidence.pvalue:.2f})."
        )
        if row.fitted:
            finding += " Any gain may be the fit's own making."
        if not has_hits:
            finding += " A few features may still differ."
    if not evidence.stands_out:
        case.doubts.append(_doubt(study, name, evidence, has_hits))
    case.findings.append(finding)


def _batch_that_carries(study: AssessedFit, biology: str) -> str | None:
    """Return a batch column of the fit that fixes this biology, unless the fit protected it."""
    roles = study.setting.roles
    if biology in roles.biology or not study.was_changed:
        return None
    for batch in roles.unwanted:
        n_labels = study.column(biology).groupby(study.column(batch)).nunique()
        if n_labels.max() == 1:
            return batch
    return None


def _to_keep_more(study: AssessedFit, row: Any) -> str:
    if study.k == 0:  # so only the drift, the batches' levels or the loading went
        cure = "Check the design." if row.fitted else "Fit again, and name it as biology."
        return f"It may be confounded with the batches or the run order. {cure}"
    cure = "Try a smaller k, or other controls." if study.k > 1 else "Try other controls."
    return f"It may be confounded with what was removed, or show in the controls. {cure}"


def _conditions(study: AssessedFit, evidence: Evidence) -> str:
    """Say what the test of chance allowed for, as the end of a sentence."""
    conditions = []
    if evidence.allowed_for:
        conditions.append(f" after allowing for {study.quoted(*evidence.allowed_for)}")
    if evidence.units:
        conditions.append(f" with each {study.quoted(*evidence.units)} counted once")
    return ",".join(conditions)


def _doubt(study: AssessedFit, name: str, evidence: Evidence, has_hits: bool) -> str:
    """Say why nothing shows that some biology was kept."""
    if has_hits:  # the gene list reads the unadjusted data, so it cannot vouch for the correction
        return (
            f"The gene list finds differences, but the overall share of {name} cannot show "
            "whether the adjusted values keep them."
        )
    if np.isnan(evidence.pvalue):
        return f"{name} has too few specimens or batches to be told from chance."
    return f"The overall effect of {name} is no more than chance{_conditions(study, evidence)}."


def _weigh_neighbours(case: Case, study: AssessedFit) -> None:
    for mixing, kept in zip(study.rows("mixing"), study.rows("neighbours kept"), strict=True):
        name = study.quoted(mixing.variable)
        among = study.mixed_among(mixing.variable)
        if not np.isnan(mixing.after):
            case.findings.append(
                f"Among {among}, mixing across {name} went from {mixing.before:.2f} to "
                f"{mixing.after:.2f}. The structure kept within each {name} went from "
                f"{kept.before:.2f} to {kept.after:.2f}."
            )
        if mixing.after < LEAST_MIXING:
            case.concerns.append(
                f"The batches of {name} still lie apart: among {among}, mixing is "
                f"{mixing.after:.2f}. That is right only if they hold different cell types or "
                "conditions. If so, name those."
            )
        elif mixing.after - mixing.before > NEGLIGIBLE_SHARE:
            if mixing.after >= GOOD_MIXING:
                case.fallen.append(mixing.variable)
            else:
                case.mix_better.append(mixing.variable)
        if kept.after < LEAST_KEPT * kept.before:
            cure = " Try a smaller k." if study.k > 1 else ""
            case.concerns.append(
                f"Within each {name}, cells have lost many of their neighbours, so biology may "
                f"have been removed.{cure}"
            )
        elif kept.after >= LEAST_KEPT * kept.before:  # neither holds for NaN
            case.independent.append(f"cells keep their neighbours within each {name}")


def _weigh_replicates(case: Case, study: AssessedFit) -> None:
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


def _held_out_gaps(study: AssessedFit) -> tuple[float, float] | None:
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
