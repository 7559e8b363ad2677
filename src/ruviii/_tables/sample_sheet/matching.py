"""Pair the names of a sample sheet with those of a table, where that leaves no doubt."""

import re
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field

from ..words import short

NAMES_TRIED = 20  # of the shorter names, to find what the longer ones have around them
MOST_AFFIXES = 200  # and names to look for, so that a search in vain stays short


def _without_case(name: str) -> str:
    return " ".join(name.casefold().split())


def _without_folders(name: str) -> str:
    return short(name).casefold()


def _as_r_names_it(name: str) -> str:
    return re.sub(r"^x(?=[\d._])", "", re.sub(r"\W", ".", _without_folders(name)))


def _with_any_marks(name: str) -> str:
    """Take "wt-1" for "wt_1", and "01" for the 1 that a spreadsheet makes of it."""
    return re.sub(r"^0+(?=\d+$)", "", _as_r_names_it(name).replace("_", "."))


def _its_folder(name: str) -> str:
    parts = re.split(r"[/\\]", name.casefold())
    return parts[-2] if len(parts) > 1 else parts[0]


# From the strictest to the loosest. A name matches by the first that leaves no doubt.
SPELLINGS: list[Callable[[str], str]] = [
    str,
    _without_case,
    _without_folders,
    _as_r_names_it,
    _with_any_marks,
    _its_folder,
]


@dataclass
class Pairing:
    pairs: dict[int, str] = field(default_factory=dict)  # the sheet's name, by place in the table
    by_affix: bool = False
    rivals: list[dict[int, str]] = field(default_factory=list)  # other pairings, just as good


class Offered:
    """A table's names by place. Their spellings are kept, to try each column of a sheet."""

    def __init__(self, names: dict[int, str]) -> None:
        self.names = names
        self._spelled: dict[Callable[[str], str], dict[int, str]] = {}

    def spelled(self, spelling: Callable[[str], str]) -> dict[int, str]:
        if spelling not in self._spelled:
            self._spelled[spelling] = {j: spelling(name) for j, name in self.names.items() if name}
        return self._spelled[spelling]


def _one_to_one(ours: dict[str, str], theirs: dict[int, str]) -> dict[int, str]:
    """Pair the sheet's names with the table's places, where both alone have some spelling."""
    our_times = Counter(ours.values())
    their_times = Counter(theirs.values())
    names = {text: name for name, text in ours.items() if our_times[text] == 1 and text}
    return {
        j: names[text] for j, text in theirs.items() if text in names and their_times[text] == 1
    }


def by_spelling(wanted: list[str], offered: Offered) -> Pairing:
    pairs: dict[int, str] = {}
    for spelling in SPELLINGS:
        taken = set(pairs.values())
        ours = {name: spelling(name) for name in wanted if name not in taken}
        theirs = {j: text for j, text in offered.spelled(spelling).items() if j not in pairs}
        pairs |= _one_to_one(ours, theirs)
        if len(pairs) == min(len(wanted), len(offered.names)):
            break
    return Pairing(pairs)


def _is_whole(name: str, prefix: str, suffix: str) -> bool:
    """Return whether a name is more than a piece: "s1" is not in "s10", nor "wt" in "nonwt"."""
    if prefix[-1:].isdigit() and name[0].isdigit():
        return False
    if prefix[-1:].isalpha() and name[0].isalpha():
        return False
    return not (suffix[:1].isdigit() and name[-1].isdigit())


def _as_regex(affix: str) -> str:
    """Let the numbers in an affix vary, as in "[3] " and "_S12_L001"."""
    return r"\d+".join(map(re.escape, re.split(r"\d+", affix)))


def _affixes(inner: list[str], outer: list[str]) -> list[re.Pattern[str]]:
    """Return patterns for what stands around some inner name in some outer one."""
    found: dict[str, None] = {}
    n_tried = 0
    for name in filter(None, inner[:: len(inner) // MOST_AFFIXES + 1]):
        holders = [text for text in outer if name in text and name != text]
        for text in holders:
            for place in re.finditer(re.escape(name), text):
                prefix = text[: place.start()]
                suffix = text[place.end() :]
                if _is_whole(name, prefix, suffix):
                    found[f"{re.escape(prefix)}(.+){re.escape(suffix)}"] = None
                    found[f"{_as_regex(prefix)}(.+?){_as_regex(suffix)}"] = None
        n_tried += bool(holders)
        if n_tried == NAMES_TRIED or len(found) > MOST_AFFIXES:
            break
    return [re.compile(pattern) for pattern in found]


def _inside(pattern: re.Pattern[str], text: str) -> str:
    match = pattern.fullmatch(text)
    if match is None or not _is_whole(match[1], text[: match.start(1)], text[match.end(1) :]):
        return ""
    return match[1]


def by_affix(wanted: list[str], offered: Offered) -> Pairing:
    """Match by leaving out a prefix or a suffix, from the table's names or from the sheet's."""
    tries = []
    for spelling in (_without_case, _as_r_names_it):
        ours = {name: spelling(name) for name in wanted}
        theirs = offered.spelled(spelling)
        for pattern in _affixes(list(ours.values()), list(theirs.values())):
            tries.append(_one_to_one(ours, {j: _inside(pattern, t) for j, t in theirs.items()}))
        for pattern in _affixes(list(theirs.values()), list(ours.values())):
            inner = {name: _inside(pattern, text) for name, text in ours.items()}
            if all(inner.values()):  # or it would be what tells the sheet's names apart
                tries.append(_one_to_one(inner, theirs))
    best = max(tries, key=len, default={})
    if len(best) < min(2, len(wanted), len(offered.names)):  # one pair shares nothing
        return Pairing()
    rivals: list[dict[int, str]] = []
    for pairs in tries:
        if len(pairs) == len(best) and pairs != best and pairs not in rivals:
            rivals.append(pairs)
    return Pairing(best, by_affix=True, rivals=rivals)
