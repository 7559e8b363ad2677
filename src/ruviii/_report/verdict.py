"""The verdict on the evidence. Its headline claims no more than was checked."""

from dataclasses import dataclass

from .._messages import examples
from .gene_list import GeneList
from .study import AssessedFit
from .verdict_rules import Case, weigh

UNCONFIRMED = (
    "Nothing independent confirms the result: a fit looks good on the labels that it was given. "
    "To check it, name biology that the fit never saw, such as sex, or look for genes that you "
    "know should differ."
)
MAPPED = (
    "No check failed, but these observations were mapped onto a reference that this page cannot "
    "see. To judge the mapping, join the two and report on the whole."
)


@dataclass(frozen=True)
class Verdict:
    tone: str  # "good", "unsure" or "concern", which sets the colour
    headline: str
    findings: list[str]
    concerns: list[str]

    def text(self) -> str:
        """Return the headline and the concerns, as lines for a terminal."""
        return "\n".join([self.headline, *(f"  - {concern}" for concern in self.concerns)])


def judge(study: AssessedFit, gene_list: GeneList | None = None) -> Verdict:
    """Judge the table of `tl.assess`, and the warnings that the fit gave."""
    case = weigh(study, gene_list)
    if study.flagged.size:
        case.cautions.append(
            f"{study.flagged.size:,} of the samples failed, lie far from their group or look "
            f"swapped: {examples(study.flagged.index)}."
        )
    if case.independent:
        case.findings.append(f"Independent support: {'; '.join(case.independent)}.")
    elif study.was_changed:
        case.findings.append(UNCONFIRMED)

    concerns = list(dict.fromkeys([*case.concerns, *case.cautions]))  # a check may repeat a warning
    if case.concerns:
        count = "one concern" if len(concerns) == 1 else f"{len(concerns)} concerns"
        headline = f"Check this result before you use it: it raises {count}."
        return Verdict("concern", headline, case.findings, concerns)
    if concerns:
        count = "one warning" if len(concerns) == 1 else f"{len(concerns)} warnings"
        headline = f"No check failed, but the result comes with {count} that only you can judge."
        return Verdict("unsure", headline, case.findings, concerns)
    doubt = _greatest_doubt(case, study)
    if doubt is not None:
        return Verdict("unsure", doubt, case.findings, [])
    headline = (
        f"The unwanted variation fell, the biology of {study.quoted(*case.kept_biology)} is kept, "
        "and an independent check agrees."
    )
    return Verdict("good", headline, case.findings, [])


def _greatest_doubt(case: Case, study: AssessedFit) -> str | None:
    """Return the first reason not to call the correction a success, if there is one."""
    if case.remaining:
        return f"Part of the effect of {study.quoted(*case.remaining)} remains."
    if not study.was_changed:
        return "No unwanted factor was removed: k is 0."
    if study.is_mapping:
        return MAPPED
    if case.doubts:
        opening = "Nothing shows that biology was kept."
        if case.kept_biology:
            opening = f"The biology of {study.quoted(*case.kept_biology)} is kept."
        elif case.has_hits:
            opening = "No check failed."
        return " ".join([opening, *case.doubts])

    unnamed = []
    if not study.rows("variance in genes", "unwanted"):
        unnamed.append("unwanted variable")
    if not case.kept_biology:
        unnamed.append("biology")
    if unnamed:
        return (
            f"No check failed, but no {' or '.join(unnamed)} was named, "
            "so the result is only partly judged."
        )
    if not case.fallen and case.mix_better:
        return f"The batches of {study.quoted(*case.mix_better)} mix better, but not yet well."
    if not case.fallen and case.unproven:
        return (
            f"No check failed, but the effect of {study.quoted(*case.unproven)} was no more than "
            "chance, so there may have been nothing to remove."
        )
    if not case.fallen:
        return "No check failed, but the unwanted variation changed little."
    if not case.independent:
        return "The unwanted variation fell, but nothing independent could check the result."
    return None
