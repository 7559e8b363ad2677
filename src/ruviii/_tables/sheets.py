"""A sample sheet, and how its names match a table's."""

import re
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from difflib import get_close_matches
from pathlib import Path

import pandas as pd

from .._messages import Cure, InputError, examples
from .cells import annotation, tidy
from .files import open_source
from .formats import is_identifier
from .grid import find_grid

EXTENSIONS = re.compile(
    r"(\.?Aligned)?(\.(bam|sam|cram|sorted|sortedByCoord|out|markdup|mzml|mzxml|raw|d|dia|wiff|cel|rcc|fastq|fq|gz|txt|counts))+$",
    re.IGNORECASE,
)


def short(name: str) -> str:
    """Take the folders and extensions off the name of a file."""
    return EXTENSIONS.sub("", re.split(r"[/\\]", name.rstrip("/\\"))[-1])


def _as_r_names_it(name: str) -> str:
    return re.sub(r"^x(?=[\d._])", "", re.sub(r"\W", ".", name.casefold()))


# From the strictest to the loosest. A name matches by the first that leaves no doubt.
SPELLINGS: list[Callable[[str], str]] = [
    str,
    lambda name: " ".join(name.casefold().split()),
    lambda name: short(name).casefold(),
    lambda name: _as_r_names_it(short(name)),
    lambda name: (re.split(r"[/\\]", name)[-2:-1] or [name])[
        0
    ].casefold(),  # one folder to a sample
]


def pair_up(wanted: list[str], offered: list[str]) -> dict[int, int]:
    """Return the place among `wanted` of each offered name that matches."""
    pairs: dict[int, int] = {}
    for spelling in SPELLINGS:
        taken = set(pairs.values())
        ours = {i: spelling(name) for i, name in enumerate(wanted) if i not in taken and name}
        theirs = {j: spelling(name) for j, name in enumerate(offered) if j not in pairs and name}
        times, places = Counter(theirs.values()), {text: i for i, text in ours.items()}
        single = {
            text for text, count in Counter(ours.values()).items() if count == 1 == times[text]
        }
        pairs |= {j: places[text] for j, text in theirs.items() if text in single}
        if len(pairs) == len(wanted):
            break
    return pairs


@dataclass(frozen=True)
class Sheet:
    where: str
    texts: dict[str, list[str]]  # each column, as it could name the samples
    table: pd.DataFrame

    @classmethod
    def of(cls, samples: str | Path | pd.DataFrame, encoding: str | None) -> "Sheet":
        if isinstance(samples, pd.DataFrame):
            table = samples.reset_index(drop=True).rename(columns=str)
            named = {} if isinstance(samples.index, pd.RangeIndex) else {"": samples.index}
            texts = {
                name: [tidy(str(value)) for value in column]
                for name, column in {**named, **table}.items()
            }
            return cls("`samples`", texts, table)
        grid = find_grid(open_source(Path(samples).expanduser(), encoding), ragged=True)
        raw = grid.frame(dtype=str)
        used = {j: name for j, name in enumerate(grid.header) if name or raw[j].str.strip().any()}
        if twice := [name for name, count in Counter(used.values()).items() if count > 1]:
            raise grid.source.error(
                f"several columns are named {examples(twice)}. Rename them.", grid.header_index
            )
        texts = {name: [tidy(text) for text in raw[j]] for j, name in used.items()}
        return cls(
            str(samples),
            texts,
            pd.DataFrame(
                {name: annotation(raw[j], grid.separator) for j, name in used.items() if name}
            ),
        )

    def best_match(self, offered: list[str]) -> tuple[str, dict[int, int]]:
        """Return the column that matches the most of these names, and its matches."""
        tries = {name: pair_up(texts, offered) for name, texts in self.texts.items()}
        best = max(tries, key=lambda name: (len(tries[name]), is_identifier(name)))
        rivals = [
            name
            for name, pairs in tries.items()
            if pairs and len(pairs) == len(tries[best]) and pairs != tries[best]
        ]
        if (
            rivals
            and (is_identifier(rivals[0]) or not is_identifier(best))
            and len(tries[best]) == len(self.table)
        ):
            raise InputError(
                f"{self.where}: both {best!r} and {rivals[0]!r} match the table's names, in "
                "different ways.",
                Cure("Drop one."),
            )
        return best if tries[best] else next(
            filter(is_identifier, tries), next(iter(tries))
        ), tries[best]

    def refuse_unmatched(
        self, column: str, pairs: dict[int, int], offered: list[str], path: Path
    ) -> None:
        names, taken = self.texts[column], set(pairs.values())
        if not (lacking := [name for i, name in enumerate(names) if i not in taken]):
            return
        if twice := [name for name, count in Counter(names).items() if count > 1]:
            raise InputError(
                f"{self.where}: column {column!r} names {examples(twice)} more than once.",
                Cure("Give each sample one row."),
            )
        spare = [name for j, name in enumerate(offered) if j not in pairs and name]
        shown = []
        for name in lacking[:8]:
            near = get_close_matches(
                short(name), {short(other): None for other in spare[:5000]}, n=2, cutoff=0.5
            )
            shown.append(f"{name!r}" + f" (nearest: {examples(near)})" * bool(near))
        raise InputError(
            f"{self.where}: {len(lacking)} of {len(names)} names in column {column!r} "
            f"match no single sample of {path}: "
            f"{', '.join(shown)}{' and more' * (len(lacking) > 8)}. Unmatched in the "
            f"table: {examples(spare, 8) or 'none'}.",
            Cure("Make the names alike."),
        )
