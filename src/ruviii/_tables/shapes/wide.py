"""Read one wide table, whose samples are its columns or its rows."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from ..._messages import Argument, Cure, examples, warn
from .. import words
from ..columns import infer_features, infer_samples
from ..columns.named import named_columns
from ..columns.similarity import rescaled_copy
from ..formats.layouts import recognise
from ..io.files import open_source
from ..parse.values import Values, read_values
from ..sample_sheet.matching import Pairing
from ..sample_sheet.sheets import Match, Sheet
from ..table import Options, Table, labels
from . import rows
from .building import Choice, Contents, build
from .long import refuse_if_long

# A table with more rows than this for each row of its sheet has features in them, not samples.
MOST_ROWS_EACH = 20
SPARE_ROWS = 1000


def read_contents(path: Path, options: Options, has_sheet: bool = False) -> Contents:
    source = open_source(path, options.encoding, options.sheet)
    layout = recognise(source, has_sheet or options.columns is not None or bool(options.index))
    names = rows.may_hold_names(layout.grid.header)
    if layout.index is not None:
        names.append(layout.index)
    if options.index is not None:
        names.append(layout.grid.column_named(options.index, "index"))
    values = read_values(layout.grid, options.decimal, names)
    if layout.missing_code is not None:
        values.matrix[values.matrix == layout.missing_code] = np.nan
    return Contents(layout, values)


def read_wide(path: Path, options: Options, sheet: Sheet | None) -> Table:
    contents = read_contents(path, options, sheet is not None)
    choice = choose(contents, options, sheet)
    table = build(contents, choice)
    if sheet is None or choice.match is None:
        table.obs = _with_short_names(table.obs)
    elif choice.in_rows:
        table = sheet.join(table, path)
    else:
        names = list(choice.columns.values())
        table.obs = sheet.annotate(table.obs, choice.match.column, names)
    _refuse_repeats(list(table.obs.index), contents.values)
    return table


def choose(contents: Contents, options: Options, sheet: Sheet | None) -> Choice:
    values = contents.values
    named = named_columns(contents.layout, values, options.columns)
    layout = contents.layout
    samples_in = layout.samples_in if layout.samples else options.samples_in
    if options.index is None and layout.index is not None:
        choice = Choice(layout.index)
    elif options.index is None:
        choice = Choice(rows.index_column(values, set(named or ())))
    else:
        choice = Choice(values.grid.column_named(options.index, "index"))
        if named is not None:
            named = {j: name for j, name in named.items() if j != choice.index}
            if not named:
                cause = "its one column of values cannot name the rows too."
                raise values.grid.source.error(cause, None, Cure("Check ", Argument("index"), "."))
    choice.in_rows = samples_in == "rows"
    if sheet is not None:
        index_is_free = options.index is None
        choice = _matched(sheet, choice, values, named, samples_in, index_is_free)
    if named is None and not (choice.match and choice.match.is_whole and not choice.in_rows):
        refuse_if_long(values)

    if sheet is not None and choice.match is not None and not choice.in_rows:
        choice.match = _in_sheet(sheet, choice.match, choice.index, values, named)
        choice.columns = dict(sorted(choice.match.pairs.items()))
    elif named is not None:
        choice.columns = named
    else:
        choice.columns = _by_the_rule(choice, values)
        if samples_in is None and sheet is None:
            _warn_if_turned(choice, values)
    if contents.layout.samples is None:
        _warn_of_empty([name for j, name in choice.columns.items() if values.is_empty(j)], values)
    return choice


def _matched(
    sheet: Sheet,
    choice: Choice,
    values: Values,
    named: dict[int, str] | None,
    samples_in: str | None,
    index_is_free: bool,
) -> Choice:
    """Match the sheet to the columns, or to the rows if they fit it better."""
    header = values.grid.header
    n_rows = len(values.grid.records)
    offered = named or {
        column: name
        for column, name in enumerate(header)
        if column != choice.index and (values.is_numeric(column) or values.has_a_number(column))
    }
    row_names = [] if choice.index is None else [choice.index]
    if index_is_free:
        row_names += [j for j in values.texts if j != choice.index and j not in (named or ())]
    is_too_long = n_rows > MOST_ROWS_EACH * sheet.n_rows + SPARE_ROWS
    if samples_in == "columns" or (samples_in is None and is_too_long):
        row_names = []

    for loosely in (False, True):
        by_columns = sheet.match({} if choice.in_rows else offered, loosely)
        if len(by_columns.pairs) == sheet.n_rows != n_rows:
            return replace(choice, match=by_columns)
        by_rows = {j: sheet.match(dict(enumerate(values.labels(j))), loosely) for j in row_names}
        if any(len(match.pairs) == n_rows for match in by_rows.values()):
            break
    if not choice.in_rows:  # a few genes, such as RPS1 and RPS2, hold the sheet's names by chance
        by_rows = {
            column: match
            for column, match in by_rows.items()
            if not match.pairing.by_affix or len(match.pairs) > n_rows / 2
        }
    if by_rows:
        best = max(by_rows, key=lambda column: by_rows[column].strength)
        if by_columns.is_whole and len(by_rows[best].pairs) == len(by_columns.pairs) == n_rows:
            cause = "the sheet's names match both its rows and its columns."
            raise values.grid.source.error(cause, None, Cure("Give ", Argument("samples_in"), "."))
        if choice.in_rows or by_rows[best].strength > by_columns.strength:
            return Choice(best, in_rows=True, match=by_rows[best])
    return replace(choice, match=by_columns)


def _numeric_columns(index: int | None, values: Values) -> list[int]:
    return [
        column
        for column in values.matrix_rows
        if column != index and not values.is_empty(column) and not rows.counts_rows(column, values)
    ]


def _in_sheet(
    sheet: Sheet, match: Match, index: int | None, values: Values, named: dict[int, str] | None
) -> Match:
    """Check the sheet's match with the columns, and name any others that could be samples."""
    header = values.grid.header
    path = values.grid.source.path
    if named is None:
        columns = [column for column in _numeric_columns(index, values) if header[column]]
        verdict = infer_samples.which_are_samples(columns, values)
    else:
        verdict = infer_samples.Verdict(list(named))
    samples = verdict.chosen
    others = verdict.left_in_doubt
    if verdict.quantities:
        own = [group for group in verdict.quantities if match.pairs.keys() & group]
        if not own or match.pairing.rivals or (len(own) > 1 and match.pairing.by_affix):
            raise infer_samples.several_quantities(verdict.quantities, values)
        samples = [column for group in own for column in group]
        others = []
    elif match.pairing.rivals:  # as where each sample has a score beside its values
        rivals = [match.pairs, *match.pairing.rivals]
        plain = [pairs for pairs in rivals if pairs.keys() <= set(samples)]
        if len(plain) == 1:
            match = replace(match, pairing=Pairing(plain[0], by_affix=True))
            others = []
    sheet.check(match, sorted(set(samples) - set(verdict.kept_in_doubt)), path)
    spare = [header[j] for j in sorted({*samples, *others}) if j not in match.pairs]
    if spare:
        warn(
            f"{path}: the columns {examples(spare)} are not in the sample sheet, and are not read "
            "as samples.",
            Cure("If they are samples, add them to it."),
        )
    return match


def _by_the_rule(choice: Choice, values: Values) -> dict[int, str]:
    grid = values.grid
    columns = _numeric_columns(choice.index, values)
    for column in columns:
        if not grid.header[column]:
            cause = f"column {column + 1} has numbers and no name."
            raise grid.source.error(cause, grid.header_line, Cure("Name it, or delete it."))
    if choice.in_rows:
        verdict = infer_features.which_are_features(columns, values)
    else:
        verdict = infer_samples.which_are_samples(columns, values)
    if not verdict.chosen:
        raise grid.source.error(
            "no column under this header holds values.",
            grid.header_line,
            Cure("Check the separator and the file, or name them in ", Argument("columns"), "."),
        )
    values.refuse_text(verdict.chosen)
    verdict.tell(values, "features" if choice.in_rows else "samples")
    if not choice.in_rows:
        _warn_of_copies(verdict.chosen, values)
    names = [grid.header[column] for column in values.matrix_rows if values.is_empty(column)]
    empty = [name for name in names if name and not words.describes_features(name)]
    if all(words.is_marked(grid.header[column]) for column in verdict.chosen):
        empty = list(filter(words.is_marked, empty))
    _warn_of_empty(empty, values)
    return {column: grid.header[column] for column in verdict.chosen}


def _warn_of_copies(samples: list[int], values: Values) -> None:
    pair = rescaled_copy(samples, values)
    if pair is not None:
        original, copy = (values.grid.header[column] for column in pair)
        warn(
            f"{values.grid.source.path}: {copy!r} ranks the features exactly as {original!r} does, "
            "and so on. They may be two versions of each sample, but all are read as samples.",
            infer_samples.GIVE_COLUMNS,
        )


def _warn_of_empty(names: list[str], values: Values) -> None:
    if names:
        warn(
            f"{values.grid.source.path}: the columns {examples(names)} hold no values.",
            Cure("Fill them in, or delete them."),
        )


def _warn_if_turned(choice: Choice, values: Values) -> None:
    grid = values.grid
    if choice.index is None or len(choice.columns) <= len(grid.records):
        return
    name = grid.header[choice.index]
    if words.NAMES_SAMPLES.fullmatch(words.bare(name)):
        warn(
            f"{grid.source.path}: its columns were read as samples, but {name!r} names its rows.",
            Cure("If the samples are in rows, give ", Argument("samples_in", "rows"), "."),
        )


def _with_short_names(obs: pd.DataFrame) -> pd.DataFrame:
    names = labels([words.short(name) for name in obs.index])
    if all(map(words.FILE_ENDING.search, obs.index)) and names.is_unique:
        return obs.assign(file=np.asarray(obs.index)).set_axis(names)
    return obs


def _refuse_repeats(names: list[str], values: Values) -> None:
    index = labels(names)
    if index.has_duplicates:
        raise values.grid.source.error(
            f"several samples are named {examples(index[index.duplicated()].unique())}.",
            None,
            Cure("Rename them, choose among them with ", Argument("columns"), ","),
            Cure("or check ", Argument("samples_in"), "."),
        )
