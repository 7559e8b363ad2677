"""What the reader is asked for, what it returns, and how it tells of its choices."""

from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from .._messages import Cure, Fact, Message, Phrase, examples, logger


@dataclass(frozen=True)
class Options:
    """The arguments of `read_table` that bear on one file."""

    columns: tuple[str, ...] | None = None
    index: str | None = None
    samples_in: str | None = None
    sheet: str | None = None
    decimal: str | None = None
    encoding: str | None = None


@dataclass
class Table:
    values: np.ndarray  # samples × features
    obs: pd.DataFrame
    var: pd.DataFrame
    samples_in: str = "columns"
    other_columns: list[str] = field(default_factory=list)  # those that gave no values
    other_rows: list[str] = field(default_factory=list)
    lengths: np.ndarray | None = None  # samples × features, until `transcripts.py` has used them
    has_transcripts: bool = False

    def of_samples(self, places: list[int]) -> "Table":
        if len(places) == len(self.obs):
            return self
        return replace(self, values=self.values[places], obs=self.obs.iloc[places])

    def summary(self) -> str:
        lines = [
            f"Read {len(self.obs):,} samples: {examples(self.obs.index)}",
            f"Read {len(self.var):,} features: {examples(self.var.index)}",
        ]
        if self.other_columns:
            lines.append(f"Columns set aside: {examples(self.other_columns, 12)}")
        if self.other_rows:
            lines.append(f"Rows set aside: {examples(self.other_rows, 12)}")
        return "\n".join(lines)


class _Note(Message):
    def __str__(self) -> str:
        return self.text()


def note(fact: str | Phrase, *cures: Cure) -> None:
    """Tell of a choice that is not in doubt. It is logged as data, so the command can spell it."""
    logger.warning(_Note(Fact(fact), cures))


def labels(names: object, name: str | None = None) -> pd.Index:
    return pd.Index(names, dtype=object, name=name)
