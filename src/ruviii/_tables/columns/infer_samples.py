"""The rule for columns that nobody has named, in a table whose columns are samples.

A column of numbers is read as values if it plainly belongs with the others. The names give a
pattern: a quantity such as "Peak area", a file's extension, or numbering. A column that fits the
pattern belongs. One that does not fit is judged by its values. Every doubt is named.
"""

import re
from collections import Counter, defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import takewhile

from ..._messages import Argument, Cure, InputError, examples, warn
from .. import words
from ..parse.values import Values
from ..table import note
from .similarity import Likeness, summaries_of

GIVE_COLUMNS = Cure("Name the columns of values in ", Argument("columns"), ".")
SHORT_NAME = 2  # letters, which could be a patient's initials as well as "GC" or "RT"


@dataclass
class Verdict:
    """Each list holds columns. Those in none are plainly annotations."""

    chosen: list[int] = field(default_factory=list)
    kept_in_doubt: list[int] = field(default_factory=list)  # among the chosen
    left_in_doubt: list[int] = field(default_factory=list)
    left_with_note: list[int] = field(default_factory=list)
    quantities: list[list[int]] = field(default_factory=list)  # several, of the same samples

    def tell(self, values: Values, kind: str) -> None:
        """Say what is in doubt. The columns of values hold things of this `kind`."""
        path = values.grid.source.path

        def unlike(columns: list[int]) -> str:
            names = examples((values.grid.header[column] for column in sorted(columns)), 12)
            verb = "is" if len(columns) == 1 else "are"
            return f"{path}: {names} {verb} unlike the other columns"

        if self.quantities:
            raise several_quantities(self.quantities, values)
        if self.kept_in_doubt:
            warn(f"{unlike(self.kept_in_doubt)}, but kept among the {kind}.", GIVE_COLUMNS)
        if self.left_in_doubt:
            warn(f"{unlike(self.left_in_doubt)}, and not kept among the {kind}.", GIVE_COLUMNS)
        if self.left_with_note:
            note(f"{unlike(self.left_with_note)}, and not kept among the {kind}.")


def _shared_start(names: list[str]) -> str:
    letters = takewhile(lambda found: len(set(found)) == 1, zip(*names, strict=False))
    return "".join(found[0] for found in letters)


def _as_pattern(names: list[str]) -> str:
    """Return what the names share at each end, in whole words, around a star."""
    start = _shared_start(names)
    end = _shared_start([name[::-1] for name in names])[::-1]
    if words.version_of(start):
        return re.sub(r"[^\W_]+$", "", start) + "*"
    return "*" + re.sub(r"^[^\W_]+", "", end)


def several_quantities(quantities: list[list[int]], values: Values) -> InputError:
    grid = values.grid
    patterns = [_as_pattern([grid.header[column] for column in group]) for group in quantities]
    shown = [
        grid.header[group[0]] if pattern == "*" else pattern
        for pattern, group in zip(patterns, quantities, strict=True)
    ]
    return grid.source.error(
        f"it has several columns for each sample: {examples(shown, 12)}.",
        grid.header_line,
        Cure("Give the pattern of one kind as ", Argument("columns"), "."),
    )


def _grouped(
    columns: list[int], header: list[str], key: Callable[[str], tuple[str, ...]]
) -> dict[tuple[str, ...], list[int]]:
    groups = defaultdict(list)
    for column in columns:
        groups[key(header[column])].append(column)
    return groups


def _rival_quantities(columns: list[int], header: list[str]) -> list[list[int]]:
    """Return the groups of columns that measure the same samples in different ways."""

    def sample_of(column: int) -> tuple[str, ...]:
        return tuple(word for word in words.sample_of(header[column]) if word not in words.VERSIONS)

    by_version = _grouped(columns, header, words.version_of)
    groups = [group for group in by_version.values() if len(group) > 1]
    samples = [set(map(sample_of, group)) for group in groups]
    times = Counter(sample for found in samples for sample in found)
    return [
        group
        for group, found in zip(groups, samples, strict=True)
        if sum(times[sample] > 1 for sample in found) > 1
    ]


def _is_special(name: str) -> bool:
    return not words.SPECIAL_SAMPLES.isdisjoint(re.findall(r"[^\W\d_]+", name.casefold()))


@dataclass(frozen=True)
class _Pattern:
    members: list[int]
    is_strict: bool  # a program named these, and would have named every sample so


def _pattern(columns: list[int], header: list[str]) -> _Pattern | None:
    by_quantity = _grouped(columns, header, words.quantity_of)
    measured = [group for quantity, group in by_quantity.items() if quantity]
    measured_most = max(measured, key=len, default=[])
    if len(measured_most) > 1:
        return _Pattern(measured_most, is_strict=True)
    files = [column for column in columns if words.FILE_ENDING.search(header[column])]
    if len(files) > 1:
        return _Pattern(files, is_strict=True)
    numbered = [column for column in columns if words.is_numbered(header[column])]
    shapes = Counter(words.shape_of(header[column]) for column in numbered)
    if max(shapes.values(), default=0) > 1 or len(numbered) > max(1, len(columns) / 2):
        # "WT" goes with "WT2".
        stems = {re.sub(r"\d", "", words.bare(header[column])) for column in numbered}
        members = [
            column
            for column in columns
            if _is_special(header[column]) or re.sub(r"\d", "", words.bare(header[column])) in stems
        ]
        return _Pattern(members, is_strict=False)
    return None


def _candidates(columns: list[int], values: Values, verdict: Verdict) -> list[int]:
    """Leave out the columns whose names say that they are annotations."""
    header = values.grid.header
    unknown = [column for column in columns if not words.describes_features(header[column])]
    single = [column for column in unknown if not words.is_over_all_samples(header[column])]
    plain = [j for j in single if words.AVERAGES.isdisjoint(words.words_of(header[j]))]
    if plain:
        verdict.left_in_doubt += sorted(set(single) - set(plain))
    return plain or single or unknown


def _around_last_number(name: str) -> tuple[str, ...]:
    return tuple(re.split(r"\d+(?=\D*$)", name))


def _group_summaries(candidates: list[int], values: Values) -> set[int]:
    """Return the columns such as "WT" that hold the mean of "WT_1", "WT_2" and "WT_3"."""
    header = values.grid.header
    groups = _grouped(candidates, header, _around_last_number).values()
    replicates = [group for group in groups if 1 < len(group) < len(candidates)]
    names = {header[column] for column in summaries_of(replicates, candidates, values)}
    # A second "WT", beside the mean, holds the standard deviation.
    return {column for column in candidates if header[column] in names}


def _named_like(chosen: list[int], values: Values) -> list[int]:
    """Return the columns of mostly text that are numbered like the chosen, and hold a number."""
    header = values.grid.header
    shapes = {
        words.shape_of(header[column]) for column in chosen if words.is_numbered(header[column])
    }
    texts = [column for column in values.texts if not values.is_numeric(column)]
    return [j for j in texts if words.shape_of(header[j]) in shapes and values.has_a_number(j)]


def which_are_samples(columns: list[int], values: Values) -> Verdict:
    """Judge these columns of numbers, in a table whose rows are features."""
    header = values.grid.header
    verdict = Verdict()
    candidates = _candidates(columns, values, verdict)
    verdict.quantities = _rival_quantities(candidates, header)
    if not candidates:
        return verdict
    summaries = _group_summaries(candidates, values)
    if len(summaries) < len(candidates):
        verdict.left_in_doubt += summaries
        candidates = [column for column in candidates if column not in summaries]
    pattern = _pattern(candidates, header)
    members = candidates if pattern is None else pattern.members
    likeness = Likeness(values, columns, members)

    if pattern is None:
        for column in candidates:
            is_unlike = likeness.is_unlike(column) and not _is_special(header[column])
            if is_unlike and values.has_text(column):
                verdict.left_in_doubt.append(column)
                continue
            verdict.chosen.append(column)
            if is_unlike or likeness.is_derived(column):
                verdict.kept_in_doubt.append(column)
    else:
        _judge_by_pattern(pattern, candidates, values, likeness, verdict)

    for column in sorted(set(columns) - set(candidates)):
        name = header[column]
        if column in verdict.left_in_doubt or re.search("mean|median", name.casefold()):
            continue
        if likeness.is_like(column):  # such as the time point "End", or the fraction "Total"
            verdict.left_in_doubt.append(column)
        elif len(name) <= SHORT_NAME and not likeness.is_unlike(column):
            verdict.left_with_note.append(column)
    verdict.chosen = sorted([*verdict.chosen, *_named_like(verdict.chosen, values)])
    return verdict


def _judge_by_pattern(
    pattern: _Pattern, candidates: list[int], values: Values, likeness: Likeness, verdict: Verdict
) -> None:
    header = values.grid.header
    for column in pattern.members:
        verdict.chosen.append(column)
        is_certain = _is_special(header[column]) or words.FILE_ENDING.search(header[column])
        if not is_certain and likeness.is_strange(column):
            verdict.kept_in_doubt.append(column)
    outsiders = sorted(set(candidates) - set(pattern.members))
    is_settled = pattern.is_strict and len(pattern.members) >= len(outsiders)
    for column in outsiders:
        has_text = values.has_text(column)
        is_unlike = likeness.is_unlike(column) or likeness.is_derived(column)
        if not has_text and not is_unlike:
            verdict.chosen.append(column)
            verdict.kept_in_doubt.append(column)
        elif is_settled or (has_text and is_unlike):
            verdict.left_with_note.append(column)
        else:
            verdict.left_in_doubt.append(column)
