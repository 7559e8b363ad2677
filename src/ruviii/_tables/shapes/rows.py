"""The rows of a wide table: what names them, and which are no measurements."""

from collections import Counter
from collections.abc import Set
from dataclasses import dataclass, field
from itertools import takewhile

import numpy as np

from ..._messages import Argument, Cure, examples, warn
from .. import words
from ..columns.similarity import Likeness
from ..formats.tools import UNASSIGNED_READS
from ..parse.annotations import unused_name, whole_if_possible
from ..parse.cells import DATE
from ..parse.values import Values
from ..table import note

GIVE_INDEX = Cure("To name them by another column, give ", Argument("index"), ".")
FEWEST_SUMMED = 3  # rows, for a last row that equals their sum to be no accident
MANY_UNNAMED = 3  # rows. Fewer may be notes or sums, and so many are unidentified compounds.


def may_hold_names(header: list[str]) -> list[int]:
    return [j for j, name in enumerate(header) if j == 0 or words.is_identifier(name)]


def counts_rows(column: int, values: Values) -> bool:
    """Return whether this is the column of row numbers that R and pandas write."""
    if column > 0 or values.grid.header[0] or values.has_text(0):
        return False
    return bool((np.diff(values.numbers(0)) >= 0).all())


def _could_be_names(column: int, values: Values) -> bool:
    """Judge a first column of numbers, which may as well be the first sample."""
    header = values.grid.header
    name = header[column]
    if not name or words.describes_features(name) or values.has_text(column):
        return True
    if words.shape_of(name) in map(words.shape_of, header[column + 1 :]):
        return False
    others = [other for other in values.matrix_rows if other != column]
    if others and Likeness(values, [column, *others], others).is_like(column):
        return False
    if not words.is_numbered(name) and all(map(words.is_numbered, header[column + 1 :])):
        return True
    numbers = values.numbers(column)
    steps = np.diff(numbers)
    is_axis = (steps > 0).all() or (steps < 0).all()  # of a spectrum
    return bool(is_axis or (numbers == numbers.round()).all())


def _is_blank(column: int, values: Values) -> bool:
    if column == 0:  # where even "NA" is a name
        return not any(values.labels(0))
    return values.is_empty(column)


def index_column(values: Values, taken: set[int]) -> int | None:
    """Return the column that best names the rows. It is unique in the whole file, if any is."""
    header = values.grid.header
    filled = [j for j in range(len(header)) if j not in taken and not _is_blank(j, values)]
    if not filled:
        return None
    first = filled[0]
    texts = [column for column in filled if not values.is_numeric(column)]
    identifiers = [column for column in filled if words.is_identifier(header[column])]
    identifiers.sort(key=values.is_numeric)  # text before numbers

    numbers_rows = counts_rows(first, values) and values.numbers(first)[0] in {0, 1}
    if first in identifiers:
        preferred = [first, *identifiers]
    elif not header[first] and not numbers_rows:
        preferred = [first, *identifiers, *texts]
    else:
        preferred = [*identifiers, *texts]
    fallback = [first] if taken or _could_be_names(first, values) else []

    # A row with no text at all, such as an unlabelled total, counts against no column.
    lacks_text = np.ones(len(values.grid.records), bool)
    for column in texts:
        lacks_text &= values.texts[column] == ""
    rows = np.flatnonzero(~lacks_text) if texts else np.arange(len(lacks_text))

    def is_unique(column: int) -> bool:
        names = values.labels(column)
        distinct = {names[row] for row in rows}
        return len(distinct) == len(rows) and "" not in distinct

    unique = next(filter(is_unique, preferred), None)
    if unique is not None:
        return unique
    for column in fallback:
        if column in texts or is_unique(column):
            return column
    if identifiers or texts:
        return [*identifiers, *texts][0]
    return None if header[first] else first


@dataclass
class Rows:
    kept: np.ndarray  # a mask
    about_columns: dict[str, np.ndarray] = field(default_factory=dict)  # a number for each
    left_out: list[str] = field(default_factory=list)

    def move(self, row: int, name: str, numbers: np.ndarray) -> None:
        """Keep a row as an annotation of the columns."""
        self.kept[row] = False
        self.left_out.append(name)
        self.about_columns[unused_name(name.lstrip("_"), self.about_columns)] = numbers.copy()


def _is_nameless_total(names: list[str], matrix: np.ndarray, values: Values) -> bool:
    """Judge a last row that has no name."""
    if any(words.bare(texts[-1]) in words.TOTALS for texts in values.texts.values()):
        return True
    sums = np.nansum(matrix[:, :-1], axis=1)
    return len(names) > FEWEST_SUMMED and np.allclose(matrix[:, -1], sums, rtol=1e-4)


def _describes_samples(name: str, numbers: np.ndarray) -> bool:
    """Return whether this is a row such as Batch, or a second row of headings."""
    is_heading = words.is_identifier(name) and words.bare(name) != "ids"  # which is a gene
    if not is_heading and not words.ABOUT_SAMPLES.fullmatch(words.bare(name)):
        return False
    return not (numbers % 1 > 0).any()


def _move_top_rows(rows: Rows, names: list[str], matrix: np.ndarray, where: object) -> None:
    """Take the rows under the header that describe the samples, as MetaboAnalyst's Label does."""
    is_feature = (not _describes_samples(name, matrix[:, row]) for row, name in enumerate(names))
    n_top = next((row for row, found in enumerate(is_feature) if found), 0)
    for row in range(n_top):
        rows.move(row, names[row], whole_if_possible(matrix[:, row]))
    if n_top:
        warn(
            f"{where}: the rows {examples(names[:n_top])} are read as annotations of the samples.",
            Cure("If they are features, rename them. If not, move them to the sample sheet."),
        )


def _summary_rows(names: list[str], matrix: np.ndarray, values: Values) -> list[int]:
    """Return the rows of totals and means, above or under the table."""
    places = range(len(names))
    above = list(takewhile(lambda row: words.is_summary(names[row]), places))
    under = list(takewhile(lambda row: words.is_summary(names[row]), reversed(places)))
    if not names[-1] and _is_nameless_total(names, matrix, values):
        under = [places[-1]]
    return sorted({*above, *under})


def sort_rows(
    names: list[str], matrix: np.ndarray, values: Values, are_features: bool, in_sheet: Set[int]
) -> Rows:
    """Find the rows that hold measurements, as those `in_sheet` do. `matrix` is columns × rows."""
    path = values.grid.source.path
    rows = Rows(np.ones(len(names), bool))
    for row, name in enumerate(names):
        if not name:
            rows.kept[row] = not np.isnan(matrix[:, row]).all()
        elif are_features:
            if UNASSIGNED_READS.fullmatch(name):
                rows.move(row, name, matrix[:, row])
        elif row not in in_sheet and words.DETECTION_LIMIT.fullmatch(words.bare(name)):
            rows.move(row, name, matrix[:, row])
            warn(
                f"{path}: the row {name!r} is read as an annotation of the features.",
                Cure("If it is a sample, name it in a sample sheet."),
            )
    if are_features:
        _move_top_rows(rows, names, matrix, path)
    for row in _summary_rows(names, matrix, values):
        is_first_sample = row == 0 and not are_features  # such as the fraction "Total"
        if rows.kept[row] and not is_first_sample and row not in in_sheet:
            rows.kept[row] = False
            rows.left_out.append(names[row] or "total")
            note(f"{path}: the row {rows.left_out[-1]!r} is a summary, and is left out.")
    return rows


def warn_of_dates(names: list[str], where: object) -> None:
    dates = [name for name in names if DATE.fullmatch(name)]
    if dates:
        warn(
            f"{where}: the names {examples(dates)} look like genes that a spreadsheet turned into "
            "dates, as it does with MARCH1 and SEPT2.",
            Cure("Export the table again with that column as text."),
        )


def _made_unique(names: list[str]) -> list[str]:
    """Put numbers on the repeats, as AnnData's `var_names_make_unique` does."""
    taken = set(names)
    last_number: dict[str, int] = {}
    unique = []
    for name in names:
        numbered = name
        if name not in last_number:
            last_number[name] = 0
        else:
            while numbered in taken:
                last_number[name] += 1
                numbered = f"{name}-{last_number[name]}"
            taken.add(numbered)
        unique.append(numbered)
    return unique


def feature_names(names: list[str], where: object) -> list[str]:
    """Return unique names. One that is lacking is made from its place, and repeats are numbered."""
    warn_of_dates(names, where)
    times = Counter(names)
    n_unnamed = times.pop("", 0)
    repeated = [name for name, count in times.items() if count > 1]
    if not n_unnamed and not repeated:
        return names
    unique = _made_unique([name or f"feature_{place}" for place, name in enumerate(names, 1)])
    if repeated:
        warn(
            f"{where}: the names {examples(repeated)} occur more than once. All are kept, and the "
            f"repeats are numbered, as in '{repeated[0]}-1'.",
            GIVE_INDEX,
        )
    if n_unnamed:
        tell = warn if n_unnamed < MANY_UNNAMED else note
        example = unique[names.index("")]
        tell(
            f"{where}: features without a name get one such as {example!r} ({n_unnamed:,} in all).",
            GIVE_INDEX,
        )
    return unique
