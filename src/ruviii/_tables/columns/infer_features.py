"""The rule for columns that nobody has named, in a table whose rows are samples.

Its columns are features, which differ in size, so their values cannot tell. But features stand side
by side, with the annotations before or after them.
"""

from collections import Counter

from .. import words
from ..parse.cells import is_missing, is_number
from ..parse.values import Values
from .infer_samples import Verdict

SERIES_SHARE = 0.75  # of the names. Gene symbols reach less, even where many are LOC and a number.


def _could_be_a_gene(name: str) -> bool:
    """GC and IDS are genes, and so are Gc and Ids in the mouse."""
    if name.casefold() in {"id", "no", "row", "sum"}:
        return False
    return name.isalnum() and (name.isupper() or len(name) <= len("Ids"))


def _is_censored(column: int, values: Values) -> bool:
    """Return whether a column holds numbers, and otherwise only one word, such as "<LOD"."""
    cells = set(values.texts[column])
    others = {cell for cell in cells if not is_number(cell) and not is_missing(cell)}
    return len(others) == 1 and any(map(is_number, cells))


def _series(columns: list[int], header: list[str]) -> range:
    """Return the span of these columns, or of the numbered ones if most run M1, M2 and so on."""
    numbered = [column for column in columns if words.is_numbered(header[column])]
    shapes = Counter(words.shape_of(header[column]) for column in numbered)
    if max(shapes.values(), default=0) > max(2, SERIES_SHARE * len(columns)):
        columns = numbered
    return range(columns[0], columns[-1] + 1)


def which_are_features(columns: list[int], values: Values) -> Verdict:
    """Judge these columns of numbers."""
    header = values.grid.header
    about_samples = {j for j in columns if words.ABOUT_SAMPLES.fullmatch(words.bare(header[j]))}
    known = {j for j in columns if words.describes_features(header[j]) or header[j] == "sample"}
    unknown = [j for j in columns if j not in about_samples and j not in known]
    if not unknown:
        return Verdict()
    series = _series(unknown, header)
    texts = [column for column in range(len(header)) if not values.is_numeric(column)]
    censored = [j for j in texts if j > unknown[0] and _is_censored(j, values)]
    middle = unknown[len(unknown) // 2]
    last_label = max((j for j in texts if j < middle and j not in censored), default=0)

    verdict = Verdict(left_in_doubt=censored)
    for column in columns:
        name = header[column]
        is_among_features = column > last_label and column in series
        if column in about_samples:
            if is_among_features:
                verdict.left_in_doubt.append(column)
        elif column in known and not is_among_features:
            if _could_be_a_gene(name):
                verdict.left_in_doubt.append(column)
        elif is_among_features:
            verdict.chosen.append(column)
            if column in known and not _could_be_a_gene(name):
                verdict.kept_in_doubt.append(column)
        elif values.has_text(column):
            verdict.left_with_note.append(column)
        else:
            verdict.chosen.append(column)
            verdict.kept_in_doubt.append(column)
    return verdict
