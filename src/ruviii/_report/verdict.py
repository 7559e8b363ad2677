"""An assessment in plain words."""

from dataclasses import dataclass
from typing import Any

import pandas as pd

# Rules of thumb, on the shares of variance beyond chance.
# An unwanted variable that keeps more than this of its share was mostly not removed.
MOST_LEFT = 0.6
# Biology's share should rise as the rest is removed, so a fall to this is a real loss.
LEAST_KEPT = 0.7
# A smaller share hardly shows in a PCA, and its ratio to another is mostly noise.
NEGLIGIBLE_SHARE = 0.03


@dataclass(frozen=True)
class Verdict:
    tone: str  # "good", "unsure" or "concern", which sets the colour
    headline: str
    findings: list[str]
    concerns: list[str]


def judge(
    table: pd.DataFrame, chance: dict[str, float], changed: bool, warnings: list[str]
) -> Verdict:
    """Judge the table of `tl.assess`, and the warnings that the fit gave.

    `chance` is the share of variance that each variable would explain if it had no effect.
    `changed` says whether the correction changed any value.
    """
    shares = table[table["measure"] == "variance in genes"]
    findings = [_finding(row) for row in shares.itertuples()]
    concerns = [*warnings, *table.loc[table["concern"], "note"]]
    for row in shares.itertuples():
        concern = _concern(row, chance[row.variable])
        if concern is not None:
            concerns.append(concern)
    concerns = list(dict.fromkeys(concerns))  # a check may repeat a warning of the fit
    unnamed = _unnamed_kinds(set(shares["kind"]))

    if concerns:
        tone = "concern"
        count = "one concern" if len(concerns) == 1 else f"{len(concerns)} concerns"
        headline = f"Check this result before you use it: it raises {count}."
    elif not changed:
        tone = "good"
        headline = "Nothing was found to remove, so the values are unchanged."
    elif unnamed:
        tone = "unsure"
        headline = (
            f"No check failed, but no {' or '.join(unnamed)} was named, "
            "so the result is only partly judged."
        )
    else:
        tone = "good"
        headline = (
            "The correction worked: the unwanted variation fell or was slight, "
            "and the biology is kept."
        )
    return Verdict(tone, headline, findings, concerns)


def _finding(row: Any) -> str:
    role = "The unwanted variable" if row.kind == "unwanted" else "The biology"
    return (
        f"{role} “{row.variable}” explained {row.before:.1%} of the variance before, "
        f"and explains {row.after:.1%} now."
    )


def _concern(row: Any, chance: float) -> str | None:
    """Say if too much of an unwanted variable remains, or too little of the biology."""
    before = max(row.before - chance, 0)
    after = max(row.after - chance, 0)
    if row.kind == "unwanted" and after > NEGLIGIBLE_SHARE and after > MOST_LEFT * before:
        return (
            f"Much of the effect of “{row.variable}” remains. That is right only if its levels "
            "hold different biology. Otherwise try a larger k, or replicates that cross it."
        )
    if row.kind == "biology" and before > NEGLIGIBLE_SHARE and after < LEAST_KEPT * before:
        return (
            f"The biology “{row.variable}” has lost variance. It may be confounded with what was "
            "removed, or show in the controls. Try a smaller k, or other controls."
        )
    return None


def _unnamed_kinds(named: set[str]) -> list[str]:
    words = {"unwanted": "unwanted variable", "biology": "biology"}
    return [word for kind, word in words.items() if kind not in named]
