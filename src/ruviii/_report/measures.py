"""The rows of an assessment as the page shows them, each with a line that says what it is."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .study import AssessedFit
from .words import in_words

# For each measure of `tl.assess`: its name on the page, and what it is.
WORDS = {
    "variance in genes": (
        "Variance explained",
        "How much of all the variation in the data goes with this variable.",
    ),
    "variance in PCs": (
        "Variance explained in the PCs",
        "The same share, of the main patterns only, which a PCA and clustering see.",
    ),
    "silhouette": (
        "Silhouette",
        "How well the groups separate: near 1 they lie apart, and at 0 or less they overlap.",
    ),
    "SD of RLE medians": (
        "Spread of the RLE medians",
        "How much whole observations lie above or below each other, as unequal loading makes them.",
    ),
    "SD of RLE ranges": (
        "Spread of the RLE ranges",
        "How much noisier some observations are than others.",
    ),
    "SD between replicates": (
        "SD between replicates",
        "How far apart the observations lie that should be alike, in log units.",
    ),
    "RSD of QCs": (
        "RSD of the QCs",
        "How much a typical feature varies between injections of the same pool, over its mean.",
    ),
    "D-ratio": (
        "D-ratio",
        "The QCs' spread over the samples' spread. Near 1, the samples differ by little but noise.",
    ),
    "mixing": (
        "Mixing",
        "Do close neighbours come from other batches? 0 is never, and 1 is as if batches were "
        "shuffled. It is low if too little was removed.",
    ),
    "neighbours kept": (
        "Structure kept",
        "The share of close neighbours, from each batch analysed alone, that are still neighbours. "
        "It falls if too much was removed.",
    ),
}
PERCENTAGES = {"variance in genes", "variance in PCs", "RSD of QCs"}
SHOULD = {"unwanted": "fall", "biology": "not fall"}
SHOULD_FOR_CELLS = {"mixing": "rise", "neighbours kept": "not fall"}
OF_CELLS = ["mixing", "neighbours kept"]
OF_QCS = ["RSD of QCs", "D-ratio"]
MATCHED = "share matched"
# More groups than this would bury the few that matter.
MOST_UNMATCHED_GROUPS = 15
# A smaller share is a few stray cells.
LEAST_UNMATCHED_SHARE = 0.01


@dataclass(frozen=True)
class Line:
    variable: str
    fitted: bool
    before: str
    after: str
    should: str


@dataclass(frozen=True)
class Measure:
    title: str
    meaning: str
    lines: list[Line]


@dataclass(frozen=True)
class Unmatched:
    count: int
    share: float
    column: str
    groups: dict[str, float]  # the share of each batch or type, the largest first
    n_more_groups: int


def describe(study: AssessedFit, names: list[str]) -> list[Measure]:
    """Return those of the named measures that the assessment has."""
    measures = []
    for name in names:
        lines = [_line(study, row) for row in study.rows(name)]
        if lines:
            measures.append(Measure(*WORDS[name], lines))
    return measures


def _line(study: AssessedFit, row: Any) -> Line:
    should = SHOULD_FOR_CELLS.get(row.measure) or SHOULD[row.kind]
    before = _as_text(row.before, row.measure)
    after = _as_text(row.after, row.measure)
    variable = in_words(row.variable, study.key)
    if row.measure == "mixing":
        variable += f", among {study.mixed_among(row.variable)}"
    return Line(variable, row.fitted, before, after, should)


def _as_text(value: float, measure: str) -> str:
    if np.isnan(value):
        return "–"
    return f"{value:.1%}" if measure in PERCENTAGES else f"{value:z.2f}"


def passed_checks(study: AssessedFit) -> list[str]:
    table = study.assessment
    is_passed = (table["kind"] == "check") & ~table["concern"]
    return list(table.loc[is_passed & (table["measure"] != MATCHED), "note"])


def find_unmatched(study: AssessedFit) -> Unmatched | None:
    """Count the cells with no match in another batch. Fits before release 0.3 don't mark them."""
    column = f"{study.key}_matched"
    if "marks_matched" not in study.entry or not study.has_column(column):
        return None
    is_unmatched = study.column(column).isin([False])
    worst_first = sorted(study.rows(MATCHED), key=lambda row: row.after)
    notable = [row for row in worst_first if 1 - row.after >= LEAST_UNMATCHED_SHARE]
    groups = {row.variable: 1 - row.after for row in notable[:MOST_UNMATCHED_GROUPS]}
    return Unmatched(
        count=int(is_unmatched.sum()),
        share=float(is_unmatched.mean()),
        column=column,
        groups=groups,
        n_more_groups=len(notable) - len(groups),
    )
