"""Whether a column's values are like those of other columns.

Samples of one study have values of like size and kind, and rank the features alike. An annotation,
such as a mass or a score, differs in at least one of these ways, or is derived from the samples.
"""

import numpy as np
import pandas as pd

from ..parse.values import Values

MOST_ROWS = 300  # looked at, which gives a correlation to about 0.06
MOST_REFERENCES = 200  # columns, whose median is then steady enough
FEWEST_ROWS = 20  # below which values tell nothing
# A column stands apart if its ranks agree with the references' less than this share as well as
# theirs do, and by more than so many standard errors.
AGREEMENT_SHARE = 0.45
STANDARD_ERRORS = 3
# What it takes to overrule a name: references that agree this well, or this many tenfolds in size.
CLOSE_AGREEMENT = 0.7
FAR_TENFOLDS = 2
MOSTLY = 0.8  # a share that leaves room for a few odd rows or columns
# Of the spread between replicates. Rounding moves their mean by less, and measuring by far more.
ROUNDING_SHARE = 0.02
# Close technical replicates may rank 20 features alike by chance, but hardly 50.
FEWEST_RANKS = 50
MOST_ORIGINALS = 20  # columns whose copies are looked for, which keeps the search linear


def _some_rows(values: Values, columns: list[int]) -> pd.DataFrame:
    step = -(-values.matrix.shape[1] // MOST_ROWS)
    rows = [values.matrix_rows[column] for column in columns]
    sampled = values.matrix[:, ::step][rows].T
    return pd.DataFrame(np.where(np.isinf(sampled), np.nan, sampled), columns=columns)


def summaries_of(groups: list[list[int]], columns: list[int], values: Values) -> set[int]:
    """Return the columns that hold the sum, the mean or the median of a group of others."""
    table = _some_rows(values, columns)
    numbers = table.to_numpy()
    found: set[int] = set()
    for group in groups[:MOST_REFERENCES]:
        replicates = table[group].to_numpy()
        middle = np.median(replicates, axis=1, keepdims=True)
        spread = np.median(np.abs(replicates - middle), axis=1)
        rows = np.flatnonzero(spread > 0)[: 2 * FEWEST_ROWS]
        if len(rows) < FEWEST_ROWS:
            continue
        tolerance = ROUNDING_SHARE * spread[rows, None]
        for summarise in (np.sum, np.mean, np.median):
            summary = summarise(replicates[rows], axis=1, keepdims=True)
            share_equal = (np.abs(numbers[rows] - summary) < tolerance).mean(axis=0)
            found |= set(table.columns[share_equal > MOSTLY]) - set(group)
    return found


def rescaled_copy(columns: list[int], values: Values) -> tuple[int, int] | None:
    """Return a column and its copy, if most columns have one that ranks the features as they do.

    Scaling and logs keep a sample's ranks, and measuring it again does not.
    """
    numbers = _some_rows(values, columns).to_numpy()
    originals = range(min(len(columns), MOST_ORIGINALS))
    pairs = []
    for place in originals:
        distinct, rows = np.unique(numbers[:, place], return_index=True)
        steps = np.diff(numbers[rows[~np.isnan(distinct)]], axis=0)
        ranks_alike = ~(steps < 0).any(axis=0) & ((steps > 0).sum(axis=0) >= FEWEST_RANKS)
        ranks_alike[place] = False
        if 0 < ranks_alike.sum() < len(columns) - 1:  # if all do, the ranks tell nothing
            pairs.append((columns[place], columns[ranks_alike.argmax()]))
    return pairs[0] if len(pairs) >= MOSTLY * len(originals) else None


class Likeness:
    def __init__(self, values: Values, columns: list[int], references: list[int]) -> None:
        self.table = _some_rows(values, columns)
        self.references = references
        self.n_rows = len(self.table)
        some = references[:: -(-len(references) // MOST_REFERENCES)]

        sizes = np.log10(self.table.abs().where(self.table != 0)).quantile(interpolation="lower")
        self.tenfolds = (sizes - sizes[some].quantile(interpolation="lower")).abs().fillna(0)

        ranks = self.table.rank(pct=True)
        centred = (ranks - ranks.mean()).fillna(0)
        profile = centred[some].median(axis=1)
        lengths = np.linalg.norm(profile) * np.linalg.norm(centred, axis=0)
        self.agreement = (profile @ centred) / np.where(lengths > 0, lengths, 1)
        # A reference agrees with a profile that it helped to make, even by chance.
        self.by_chance = 1 / np.sqrt(len(some)) + 1 / np.sqrt(self.n_rows)
        self.usual_agreement = self.agreement[some].median()

        known = self.table.where(self.table != 0).count().clip(lower=1)
        self.fractions = (self.table % 1 > 0).sum() / known
        self.negatives = (self.table < 0).sum() / known
        self.usual_fractions = self.fractions[some].median()
        self.usual_negatives = self.negatives[some].median()

    def _ranks_differ(self, column: int, least_usual: float) -> bool:
        gap = self.usual_agreement - self.agreement[column]
        return bool(
            self.usual_agreement > max(least_usual, self.by_chance)
            and self.agreement[column] < AGREEMENT_SHARE * self.usual_agreement
            and gap > STANDARD_ERRORS / np.sqrt(self.n_rows)
        )

    def _kind_differs(self, column: int) -> bool:
        """Return whether one has fractions, or negative values, and the other has none."""
        fractions = [self.fractions[column], self.usual_fractions]
        if min(fractions) == 0 and max(fractions) > MOSTLY:
            return True
        negatives = [self.negatives[column], self.usual_negatives]
        return bool(min(negatives) == 0 and max(negatives) > 1 - MOSTLY)

    def is_derived(self, column: int) -> bool:
        """Return whether it is the sum, the mean or the largest of the references."""
        others = self.table[[other for other in self.references if other != column]]
        if self.n_rows < FEWEST_ROWS or not (others.max(axis=1) > others.min(axis=1)).any():
            return False
        summaries = (others.sum(axis=1), others.mean(axis=1), others.max(axis=1))
        own = self.table[column]
        return any(np.allclose(own, summary, rtol=1e-3, equal_nan=True) for summary in summaries)

    def is_unlike(self, column: int) -> bool:
        """Judge a column whose name does not speak for it."""
        if self.n_rows < FEWEST_ROWS:
            return False
        if self.tenfolds[column] > 1 or self._kind_differs(column):
            return True
        return self._ranks_differ(column, 0)

    def is_like(self, column: int) -> bool:
        """Judge one whose name speaks against it, so that its values must plainly speak for it."""
        agrees = self.agreement[column] > MOSTLY * self.usual_agreement
        if self.n_rows < FEWEST_ROWS or not agrees or self.usual_agreement < CLOSE_AGREEMENT:
            return False
        return not self.is_unlike(column) and not self.is_derived(column)

    def is_strange(self, column: int) -> bool:
        """Judge one that is named like the others, which takes more."""
        if self.n_rows < FEWEST_ROWS:
            return False
        return self.tenfolds[column] > FAR_TENFOLDS or self._ranks_differ(column, CLOSE_AGREEMENT)
