"""An assessment in plain words."""

from dataclasses import dataclass

import pandas as pd

# Rules of thumb, as shares of what there was before.
MOST_LEFT, LEAST_KEPT, NEGLIGIBLE = 0.6, 0.7, 0.03


@dataclass(frozen=True)
class Verdict:
    tone: str
    headline: str
    findings: list[str]
    concerns: list[str]


def judge(
    table: pd.DataFrame, chance: dict[str, float], changed: bool, warnings: list[str]
) -> Verdict:
    """`chance` is the share of variance that each variable would explain if it had no effect."""
    findings, concerns = [], [*warnings, *table.loc[table["concern"], "note"]]
    shares = table[table["measure"] == "variance in genes"]
    for row in shares.itertuples():
        role = "The unwanted variable" if row.kind == "unwanted" else "The biology"
        change = (
            f"explained {row.before:.1%} of the variance before, and explains {row.after:.1%} now"
        )
        findings.append(f"{role} “{row.variable}” {change}.")
        before, after = (max(share - chance[row.variable], 0) for share in (row.before, row.after))
        if row.kind == "unwanted" and after > max(MOST_LEFT * before, NEGLIGIBLE):
            concerns.append(
                f"Much of the effect of “{row.variable}” remains. That is right only if its levels hold different "
                "biology. Otherwise try a larger k, or replicates that cross it."
            )
        if row.kind == "biology" and before > NEGLIGIBLE and after < LEAST_KEPT * before:
            concerns.append(
                f"The biology “{row.variable}” has lost variance. It may be confounded with what was removed, or show "
                "in the controls. Try a smaller k, or other controls."
            )
    kinds, concerns = set(shares["kind"]), list(dict.fromkeys(concerns))
    if concerns:
        count = "one concern" if len(concerns) == 1 else f"{len(concerns)} concerns"
        return Verdict(
            "concern",
            f"Check this result before you use it: it raises {count}.",
            findings,
            concerns,
        )
    if not changed:
        return Verdict(
            "good", "Nothing was found to remove, so the values are unchanged.", findings, []
        )
    if kinds == {"unwanted", "biology"}:
        return Verdict(
            "good",
            "The correction worked: the unwanted variation fell or was slight, and the biology is kept.",
            findings,
            [],
        )
    lacking = " or ".join(
        text
        for kind, text in {"unwanted": "unwanted variable", "biology": "biology"}.items()
        if kind not in kinds
    )
    return Verdict(
        "unsure",
        f"No check failed, but no {lacking} was named, so the result is only partly judged.",
        findings,
        [],
    )
