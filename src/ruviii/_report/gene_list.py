"""The table of `tl.compare` in words, for the page and for the command.

A table that was read back from a file has lost its `attrs`, so the kind of each contrast is told
from the name that `tl.compare` gave it.
"""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd
from anndata import AnnData

from .._messages import Argument, Cure, Fact, InputError, examples

# The usual false discovery rate, and the default of `pl.volcano`.
FDR = 0.05
# As many as the volcano names.
N_TOP_GENES = 10
NUMBERS = ("effect", "pvalue", "fdr")
INTERACTION = re.compile(r"\((?P<inner>.*)\) in (?P<arm>.*) - in (?P<first_arm>.*)", re.DOTALL)


@dataclass(frozen=True)
class Comparison:
    """One contrast, in one group."""

    title: str
    direction: str  # what "up" means, as a sentence
    rows: pd.DataFrame
    is_signed: bool  # a joint test of several contrasts has no up or down

    @property
    def found(self) -> pd.DataFrame:
        return self.rows[self.rows["fdr"] < FDR]

    @property
    def counts(self) -> str:
        n_tested = self.rows["pvalue"].count()
        effects = self.found["effect"]
        if self.is_signed:
            found = f"{(effects > 0).sum():,} up and {(effects < 0).sum():,} down"
        else:
            found = f"{len(effects):,} differing"
        return f"{found}, of {n_tested:,} tested, at a false discovery rate of {FDR:g}."

    @property
    def top(self) -> pd.DataFrame:
        tested = self.rows.dropna(subset="pvalue")
        # P-values tie where they are too small for a float.
        tie_breaker = tested["t"] if "t" in tested else tested["effect"]
        return tested.iloc[np.lexsort((-tie_breaker.abs(), tested["pvalue"]))[:N_TOP_GENES]]


@dataclass(frozen=True)
class GeneList:
    models: list[str]  # empty if the table has lost them
    unit: str | None
    comparisons: list[Comparison]
    is_cut: bool  # it lacks some features, as after a filter on the p-value

    def text(self) -> str:
        """Return the summary that the page shows, as lines for a terminal."""
        lines = [f"Model: {model}" for model in self.models]
        if self.unit:
            lines.append(f"Effects: {self.unit}")
        for one in self.comparisons:
            lines.append(f"{one.title}: {one.counts}")
            lines.append(f"  {one.direction}")
            genes = one.top.loc[one.top["fdr"] < FDR, "gene"]
            if len(genes):
                lines.append(f"  Top: {', '.join(map(str, genes))}")
        return "\n".join(lines)


def summarise(table: pd.DataFrame, adata: AnnData) -> GeneList:
    """Read a table of `tl.compare`. `adata` tells its columns and levels from other words."""
    _check(table)
    unit = table.attrs.get("unit")
    keys = [column for column in ("group", "contrast") if column in table]
    table = table.astype(dict.fromkeys(keys, object))
    for key in keys:  # a file's labels may have been read as numbers, or as missing
        table[key] = table[key].map(str)

    comparisons = []
    for labels, rows in table.groupby(keys, sort=False):
        contrast = rows["contrast"].iloc[0]
        is_joint = "F" in table and contrast.startswith("any of ")
        if is_joint:
            direction = (
                "This asks whether any of these contrasts differs from zero, so it has no up or "
                "down. The effect shown is that of the largest."
            )
        else:
            direction = _direction(contrast, unit, adata)
        comparisons.append(Comparison(": ".join(labels), direction, rows, not is_joint))
    is_cut = any(len(one.rows) < adata.n_vars for one in comparisons)
    return GeneList(table.attrs.get("model", "").splitlines(), unit, comparisons, is_cut)


def _check(table: object) -> None:
    cure = Cure("Give the table that `ruv.tl.compare` returns.")
    if not isinstance(table, pd.DataFrame):
        raise InputError(Fact(Argument("table"), f" is of type {type(table).__name__}."), cure)
    lacking = [name for name in ("gene", "contrast", *NUMBERS) if name not in table]
    if lacking:
        raise InputError(Fact(Argument("table"), f" has no column {examples(lacking)}."), cure)
    if table.empty:
        raise InputError(Fact(Argument("table"), " has no rows."), cure)
    texts = [name for name in NUMBERS if not pd.api.types.is_numeric_dtype(table[name])]
    if texts:
        raise InputError(Fact(Argument("table"), f" has text in {examples(texts)}."), cure)


def _direction(contrast: str, unit: str | None, adata: AnnData) -> str:
    interaction = INTERACTION.fullmatch(contrast)
    inner = contrast if interaction is None else interaction["inner"]
    if unit is None:
        is_slope = inner in adata.obs.columns and adata.obs[inner].dtype.kind in "fiumM"
    else:
        is_slope = f" per unit of {inner}" in unit
    levels = None if is_slope else _two_levels(inner, adata)

    if interaction is not None:
        if is_slope:
            change = f"the slope over “{inner}”"
        elif levels:
            change = f"the change from “{levels[1]}” to “{levels[0]}”"
        else:
            change = f"the contrast “{inner}”"
        return (
            f"Up means that {change} is more positive in “{interaction['arm']}” than in "
            f"“{interaction['first_arm']}”: a greater rise, or a smaller fall."
        )
    if is_slope:
        return f"Up means rising with “{inner}”."
    if levels:
        return f"Up means higher in “{levels[0]}” than in “{levels[1]}”."
    if " - " in inner:
        return "Up means higher on the left of the minus sign, or in the levels of positive weight."
    return f"Up means higher in the levels that “{inner}” gives a positive weight."


def _two_levels(contrast: str, adata: AnnData) -> tuple[str, str] | None:
    """Split "level - baseline". Where the levels hold a dash too, `obs` shows which is meant."""
    words = contrast.split(" - ")
    splits = [(" - ".join(words[:i]), " - ".join(words[i:])) for i in range(1, len(words))]
    if len(splits) > 1:
        columns = [pd.unique(np.asarray(adata.obs[name])) for name in adata.obs.columns]
        level_sets = [set(map(str, levels)) for levels in columns]
        splits = [pair for pair in splits if any(set(pair) <= levels for levels in level_sets)]
    return splits[0] if len(splits) == 1 else None
