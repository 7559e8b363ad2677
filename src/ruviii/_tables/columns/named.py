"""The columns that the user or a known layout names."""

import re
from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from ..._messages import Argument, Cure, Fact, InputError, examples, warn
from ..formats.layouts import Layout
from ..formats.tools import UNASSIGNED_READS
from ..parse.values import Values
from ..table import note
from ..words import is_over_all_samples, quantity_of, sample_of, words_of

SUM_TOLERANCE = 1e-3  # MaxQuant rounds to five digits
# Of the reads that either strand's column counts, the share that the larger has:
STRANDED_SHARE = 0.8  # at least, in a stranded library
UNSTRANDED_SHARE = 0.6  # at most, in an unstranded one


def _matching(pattern: str, values: Values) -> dict[int, str]:
    """Return the columns of numbers that a pattern matches, and their samples' names."""
    header = values.grid.header
    parts = [re.escape(part).replace(r"\?", ".") for part in pattern.split("*")]
    compiled = re.compile("(.*)".join(parts), re.DOTALL)
    matches = {j: match for j, name in enumerate(header) if (match := compiled.fullmatch(name))}
    columns = [j for j in matches if header[j] and (values.is_numeric(j) or values.has_a_number(j))]

    # "* Intensity" also matches "A MaxLFQ Intensity" and "Combined Intensity".
    quantity = quantity_of(pattern)
    if quantity:
        own = {sample_of(header[j]) for j in columns if quantity_of(header[j]) == quantity}
        columns = [
            j
            for j in columns
            if quantity_of(header[j]) == quantity or sample_of(header[j]) not in own
            if not is_over_all_samples(header[j])
        ]
    if not columns:
        where = f"{values.grid.source.path}, line {values.grid.header_line + 1}: "
        raise InputError(
            Fact(where, Argument("columns"), f" has {pattern!r}, which fits no column of numbers."),
            Cure(f"Choose from such as {examples(header[::-1], 8)}."),
        )
    if quantity and compiled.groups == 1:  # the rest of the heading is no part of the name
        return {j: matches[j][1].strip(" _.:-") or header[j] for j in columns}
    return {j: header[j] for j in columns}


def _is_sum(total: int, parts: list[int], values: Values) -> bool:
    if any(map(values.has_text, [total, *parts])):
        return False
    stated = np.nan_to_num(values.numbers(total))
    summed = np.nansum([values.numbers(part) for part in parts], axis=0)
    return bool(stated.any()) and np.allclose(stated, summed, rtol=SUM_TOLERANCE, atol=0)


def _without_sums(samples: dict[int, str], values: Values) -> dict[int, str]:
    """Leave out a column such as "L", if it is the sum of "L run1" and "L run2"."""
    starting = defaultdict(list)
    ending = defaultdict(list)
    for column, name in samples.items():
        words = tuple(words_of(name))
        for cut in range(1, len(words)):
            starting[words[:cut]].append(column)
            ending[words[cut:]].append(column)
    kept = {}
    for column, name in samples.items():
        words = tuple(words_of(name))
        families = [family[words] for family in (starting, ending) if words in family]
        if not any(_is_sum(column, parts, values) for parts in families):
            kept[column] = name
    return kept


def _named_by_user(columns: tuple[str, ...], values: Values) -> dict[int, str]:
    grid = values.grid
    places = {name: place for place, name in enumerate(grid.header)}
    has_repeats = len(places) < len(grid.header)
    chosen: dict[int, str] = {}
    for name in columns:
        if name not in places and re.search(r"[*?]", name):
            chosen |= _without_sums(_matching(name, values), values)
        elif name in places and not has_repeats:
            chosen[places[name]] = name
        else:
            column = grid.column_named(name, "columns")
            chosen[column] = grid.header[column]
    return dict(sorted(chosen.items()))


@dataclass(frozen=True)
class Strand:
    """Which of a file's three columns of counts suits its library."""

    column: str
    share: float  # of the larger strand

    @classmethod
    def of(cls, both: str, totals: dict[str, float]) -> "Strand":
        larger = max(totals, key=totals.__getitem__)
        share = totals[larger] / sum(totals.values()) if totals[larger] else 0.5
        return cls(larger if share >= STRANDED_SHARE else both, share)

    def tell(self, where: object) -> None:
        is_clear = not UNSTRANDED_SHARE < self.share < STRANDED_SHARE
        tell = note if is_clear else warn
        tell(
            f"{where}: {self.share:.0%} of the reads are on one strand, so the counts are taken "
            f"from the column {self.column!r}.",
            Cure("For another, give ", Argument("columns"), " as 'unstranded', 'stranded_first'"),
            Cure("(forward) or 'stranded_second' (reverse)."),
        )


def strand_of(layout: Layout, values: Values) -> Strand | None:
    if layout.tool is None or not layout.tool.strands:
        return None
    is_gene = np.array([not UNASSIGNED_READS.fullmatch(name) for name in values.labels(0)])
    totals = {}
    for name in layout.tool.strands:
        counts = values.take([layout.grid.column_named(name, "columns")])[0]
        totals[name] = float(np.nansum(counts[is_gene]))
    return Strand.of(layout.tool.values[0], totals)


def named_columns(
    layout: Layout, values: Values, columns: tuple[str, ...] | None
) -> dict[int, str] | None:
    """Return the chosen columns and their names, or None if nothing but the rule can say."""
    if columns is not None:
        chosen = _named_by_user(columns, values)
        if layout.samples and layout.is_one_sample and len(chosen) == 1:
            return dict(zip(chosen, layout.samples.values(), strict=False))
        return chosen
    if layout.samples is None or layout.tool is None:
        return layout.samples
    strand = strand_of(layout, values)
    if strand is None:
        return _without_sums(layout.samples, values)
    strand.tell(layout.grid.source.path)
    return {layout.grid.column_named(strand.column, "columns"): next(iter(layout.samples.values()))}
