"""A sample sheet, and how it joins a table."""

import re
from collections import Counter, defaultdict
from collections.abc import Collection
from dataclasses import dataclass, replace
from difflib import get_close_matches
from itertools import pairwise
from pathlib import Path

import pandas as pd

from ..._messages import Argument, Cure, InputError, examples, warn
from ..io.files import open_source
from ..parse.annotations import annotation
from ..parse.cells import as_label
from ..parse.grid import find_grid
from ..table import Table, labels, note
from ..words import NAMES_SAMPLES, bare, is_identifier, short
from .matching import Offered, Pairing, by_affix, by_spelling

# Columns in which the rows of one sample differ, when there is a row to each lane.
ABOUT_LANES = re.compile(
    r".*(lane|fastq|(?<!pro)file|flowcell).*|.*(path|bam)s?\d?|(r|fq|read)[12]|units?(name)?"
    r"|(sra|seq|sequencing)?run(s|id|name|accession|alias|no|number)?"
)
KEEP_ONE_COLUMN = Cure("Check the names in the one that you mean, and drop the other.")
MOST_SHOWN = 8
MOST_AFFIXED = 20_000  # names of a table, above which they are features and need no such search


@dataclass(frozen=True)
class Match:
    column: str  # of the sheet
    pairing: Pairing
    offered: dict[int, str]  # the table's names, by place
    wanted: list[str]  # the sheet's, each once
    rival_column: str | None = None  # pairs them differently, and is as likely to be meant
    doubtful_column: str | None = None  # the same, but less likely

    @property
    def pairs(self) -> dict[int, str]:
        return self.pairing.pairs

    @property
    def is_whole(self) -> bool:
        return len(self.pairs) == len(self.wanted)

    @property
    def strength(self) -> float:
        """Count the pairs, by the share of the table that they cover."""
        # A column of run numbers also matches a few of the numbers that name features.
        return len(self.pairs) ** 2 / max(len(self.offered), 1)


def _names_samples(column: str) -> bool:
    return is_identifier(column) or bool(NAMES_SAMPLES.fullmatch(bare(column)))


def _heading_rank(column: str) -> tuple[bool, bool]:
    """Rank "sample" above "run", and both above "order"."""
    return _names_samples(column), is_identifier(column)


def _are_numbers(names: list[str]) -> bool:
    return all(map(str.isdecimal, names))


def _warn_of_unmerged(texts: dict[str, list[str]], path: Path) -> None:
    """Look for merged cells that were saved as text, with a label in their first row only."""
    for name, cells in texts.items():
        filled = [row for row, cell in enumerate(cells) if cell]
        is_spaced = all(after - before > 1 for before, after in pairwise([*filled, len(cells)]))
        if len(filled) > 1 and filled[0] == 0 and is_spaced:
            warn(
                f"{path}: column {name!r} has empty cells under each label, as merged cells "
                "leave. They are read as missing.",
                Cure("If the labels hold for those rows too, fill them in."),
            )


@dataclass(frozen=True)
class Sheet:
    where: str
    texts: dict[str, list[str]]  # each column, as it could name the samples
    n_rows: int
    frame: pd.DataFrame | None = None  # if one was given
    separator: str = ","

    @classmethod
    def of_frame(cls, frame: pd.DataFrame) -> "Sheet":
        table = frame.reset_index(drop=True).rename(columns=str)
        if table.columns.has_duplicates:
            twice = examples(table.columns[table.columns.duplicated()])
            raise InputError(f"The sample sheet repeats the column {twice}.", Cure("Rename one."))
        columns = dict(table.items())
        if not isinstance(frame.index, pd.RangeIndex) or not columns:
            columns = {"": frame.index, **columns}
        texts = {name: [as_label(str(cell)) for cell in cells] for name, cells in columns.items()}
        return cls("The sample sheet", texts, len(table), table)

    @classmethod
    def of_file(cls, path: Path, encoding: str | None) -> "Sheet":
        grid = find_grid(open_source(path, encoding), ragged=True)
        cells = grid.texts(list(range(len(grid.header))))
        columns = [(grid.header[j], [as_label(text) for text in cells[j]]) for j in cells]
        columns = [(name, texts) for name, texts in columns if name or any(texts)]
        twice = [name for name, count in Counter(name for name, _ in columns).items() if count > 1]
        if twice:
            cause = f"several columns are named {examples(twice)}."
            raise grid.source.error(cause, grid.header_line, Cure("Rename them."))
        texts = dict(columns)
        _warn_of_unmerged(texts, path)
        return cls(str(path), texts, len(grid.records), separator=grid.separator)

    def _table_of(self, rows: list[int]) -> pd.DataFrame:
        """Return some rows. The others, such as notes, have no say in the types of the columns."""
        if self.frame is None:
            cells = {name: [texts[row] for row in rows] for name, texts in self.texts.items()}
            table = {name: annotation(cells[name], self.separator) for name in cells if name}
            return pd.DataFrame(table, range(len(rows)))
        frame = self.frame.iloc[rows].reset_index(drop=True)
        if len(rows) < self.n_rows:
            for name in frame.select_dtypes("category"):
                frame[name] = frame[name].cat.remove_unused_categories()
        return frame

    def _names(self, column: str) -> list[str]:
        return [name for name in dict.fromkeys(self.texts[column]) if name]

    def match(self, names: dict[int, str], loosely: bool = True) -> Match:
        """Find the column that matches the most of a table's names. `loosely` allows affixes."""
        offered = Offered(names)
        wanted = {column: self._names(column) for column in self.texts}
        tries = {column: by_spelling(wanted[column], offered) for column in wanted}
        most = max(len(pairing.pairs) for pairing in tries.values())
        may_be_affixed = len(names) <= MOST_AFFIXED
        if loosely and most < min(self.n_rows, len(names)) and may_be_affixed:
            # Numbers, such as batches, are found inside names by chance.
            affixed = {
                column: by_affix(wanted[column], offered)
                for column in wanted
                if _names_samples(column) or not _are_numbers(wanted[column])
            }
            for column, pairing in affixed.items():
                if len(pairing.pairs) > most:
                    tries[column] = pairing

        def merit(column: str) -> tuple[int, tuple[bool, bool]]:
            return len(tries[column].pairs), _heading_rank(column)

        best = max(tries, key=merit)
        rivals = [
            column
            for column in tries
            if merit(column) == merit(best) and self._differ(column, best, tries)
        ]
        match = Match(best, tries[best], names, wanted[best], next(iter(rivals), None))
        if rivals or not match.pairs or not _are_numbers(match.wanted):
            return match
        for column in wanted:
            if is_identifier(column) and not tries[column].pairs and may_be_affixed:
                tries[column] = by_affix(wanted[column], offered)
        return self._with_near_rival(match, tries)

    def _with_near_rival(self, match: Match, tries: dict[str, Pairing]) -> Match:
        """Check a match by numbers. A run order fits whole where the real names have a typo."""
        ours = self._first_rows(match.column, match.pairing)
        for column, pairing in tries.items():
            is_headed_better = is_identifier(column) and not is_identifier(match.column)
            is_headed_as_well = _heading_rank(column) >= _heading_rank(match.column)
            is_as_varied = len(self._names(column)) >= len(match.wanted)
            if not is_headed_better and not (is_headed_as_well and is_as_varied):
                continue
            theirs = self._first_rows(column, pairing)
            agrees = all(ours.get(place) == row for place, row in theirs.items())
            if agrees or len(theirs) <= len(ours) / 2:
                continue
            if match.pairing.by_affix or (is_headed_better and not pairing.by_affix):
                return replace(match, rival_column=column)
            return replace(match, doubtful_column=column)
        return match

    def _first_rows(self, column: str, pairing: Pairing) -> dict[int, int]:
        """Return the sheet's row for each place in the table."""
        rows = self._rows(column)
        return {place: rows[name][0] for place, name in pairing.pairs.items()}

    def _differ(self, one: str, other: str, tries: dict[str, Pairing]) -> bool:
        return self._first_rows(one, tries[one]) != self._first_rows(other, tries[other])

    def _rows(self, column: str) -> dict[str, list[int]]:
        rows = defaultdict(list)
        for row, name in enumerate(self.texts[column]):
            rows[name].append(row)
        return rows

    def check(self, match: Match, samples: Collection[int], path: object) -> None:
        """Refuse a match that leaves doubt. `samples` are the places that plainly are samples."""
        taken = set(match.pairs.values())
        spare_rows = [name for name in match.wanted if name not in taken]
        unmatched = [match.offered[place] for place in samples if place not in match.pairs]
        twice = [name for name, n in Counter(unmatched).items() if n > 1 and name in spare_rows]
        if twice:
            raise InputError(
                f"{path}: several samples are named {examples(twice)}.", Cure("Rename them.")
            )
        if not match.wanted:
            found = f"{self.where}: no column holds the names of the samples."
            raise InputError(found, Cure("Fill them in."))
        if not match.pairs or (spare_rows and unmatched):
            raise self._unmatched(match, spare_rows, unmatched, path)
        if match.rival_column is not None:
            raise InputError(
                f"{self.where}: both {match.column!r} and {match.rival_column!r} match the "
                "table's names, in different ways.",
                KEEP_ONE_COLUMN,
            )
        if match.doubtful_column is not None:
            warn(
                f"{self.where}: the samples are matched by the numbers in {match.column!r}, but "
                f"{match.doubtful_column!r} fits most of them too, in another way.",
                KEEP_ONE_COLUMN,
            )
        place, name = next(iter(match.pairs.items()))
        if match.pairing.rivals:
            rivals = [match.pairs, *match.pairing.rivals]
            firsts = dict.fromkeys(match.offered[min(pairs)] for pairs in rivals)
            raise InputError(
                f"{self.where}: its names match those of {path} in several ways, such as "
                f"{examples(firsts)}.",
                Cure("Choose the columns of values with ", Argument("columns"), ","),
                Cure("or give the names in full."),
            )
        if match.pairing.by_affix:
            found = f"{self.where}: {name!r} is matched to {match.offered[place]!r}, and so on."
            if _are_numbers(match.wanted) and not is_identifier(match.column):
                cure = f"If {match.column!r} does not number the samples so, add their full names."
                warn(found, Cure(cure))
            else:
                note(found)
        if spare_rows:
            warn(
                f"{self.where}: the rows {examples(spare_rows)} are not in {path}, and are left "
                "out.",
                Cure("If that is as it should be, remove those rows."),
            )

    def _unmatched(
        self, match: Match, spare_rows: list[str], unmatched: list[str], path: object
    ) -> InputError:
        choices = list(dict.fromkeys(map(short, unmatched[:5000])))
        shown = []
        for name in spare_rows[:MOST_SHOWN]:
            near = get_close_matches(short(name), choices, n=2, cutoff=0.5)
            shown.append(f"{name!r} (nearest: {examples(near)})" if near else repr(name))
        more = " and more" if len(spare_rows) > MOST_SHOWN else ""
        return InputError(
            f"{self.where}: {len(spare_rows)} of {len(match.wanted)} names in column "
            f"{match.column!r} match no single sample of {path}: {', '.join(shown)}{more}. "
            f"Unmatched in the table: {examples(unmatched, MOST_SHOWN) or 'none'}.",
            Cure("Make the names alike, or remove the rows of samples that the table lacks."),
        )

    def _one_row_each(self, column: str, names: list[str]) -> pd.DataFrame:
        """Return a row for each name. Rows that stand for a sample's lanes become one."""
        all_rows = self._rows(column)
        groups = [all_rows[name] for name in names]
        table = self._table_of([rows[0] for rows in groups])
        repeated = [name for name in names if len(all_rows[name]) > 1]
        if not repeated:
            return table

        def distinct(name: str, rows: list[int]) -> list[str]:
            return list(dict.fromkeys(self.texts[name][row] for row in rows))

        differing = [
            name for name in table if any(len(distinct(name, rows)) > 1 for rows in groups)
        ]
        about_lanes = [name for name in differing if ABOUT_LANES.fullmatch(bare(name))]
        others = [name for name in differing if name not in about_lanes]
        if others and not about_lanes:
            raise InputError(
                f"{self.where}: column {column!r} names {examples(repeated)} more than once, with "
                f"different values of {examples(others)}.",
                Cure("Give each sample one row."),
            )
        for name in about_lanes:
            table[name] = pd.Categorical(["+".join(distinct(name, rows)) for rows in groups])
        note(f"{self.where}: the rows of {examples(repeated)} are joined, one for each sample.")
        if others:
            warn(
                f"{self.where}: {examples(others)} differs between the lanes of a sample, and is "
                "left out.",
                Cure("If you need it, give each sample one value."),
            )
        return table.drop(columns=others)

    def annotate(self, obs: pd.DataFrame, column: str, names: list[str]) -> pd.DataFrame:
        """Return `obs` under the sheet's names for its rows, and with the sheet's columns."""
        index = labels(names)
        table = self._one_row_each(column, names).set_axis(index)
        if column in table:
            table[column] = pd.Categorical(names)
        own = obs.drop(columns=table.columns, errors="ignore").set_axis(index)
        return pd.concat([table, own], axis=1)

    def join(self, table: Table, path: object) -> Table:
        """Keep the samples of a table that the sheet names, and annotate them."""
        places = range(len(table.obs))
        match = self.match(dict(enumerate(table.obs.index)))
        self.check(match, places, path)
        spare = [match.offered[place] for place in places if place not in match.pairs]
        if spare:
            warn(
                f"{path}: the samples {examples(spare)} are not in the sample sheet, and are "
                "left out.",
                Cure("Add them to keep them."),
            )
        kept = sorted(match.pairs)
        table = table.of_samples(kept)
        table.obs = self.annotate(table.obs, match.column, [match.pairs[place] for place in kept])
        table.other_rows = [*table.other_rows, *spare]
        return table
