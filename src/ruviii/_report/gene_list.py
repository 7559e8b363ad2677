"""The table of `tl.compare` in words, for the page and for the command.

The direction of a contrast comes from its weights in `attrs`. Its name is the user's to choose, and
proves nothing.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from .._messages import Argument, Cure, Fact, InputError, examples
from .._tables.symbols import labels_for_a_reader, usual_symbol_column
from .words import quoted

# The usual false discovery rate, and the default of `pl.volcano`.
FDR = 0.05
# As many as the volcano names.
N_TOP_GENES = 10
NUMBERS = ("effect", "pvalue", "fdr")
JOINT = (
    "This asks whether any of these contrasts differs from zero, so it has no up or down. The "
    "effect shown is that of the largest."
)
NO_WEIGHTS = (
    "The table has lost this contrast's weights. If you didn't name it yourself, up in “B - A” "
    "means higher in B, and up in a slope means rising."
)


@dataclass(frozen=True)
class Comparison:
    """One contrast, in one group."""

    title: str
    direction: str  # what "up" means, as a sentence
    rows: pd.DataFrame
    is_signed: bool  # a joint test of several contrasts has no up or down
    min_effect: float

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
        if self.min_effect:
            found += f" by more than {self.min_effect:g}"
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
    matrix: str | None
    comparisons: list[Comparison]
    is_cut: bool  # it lacks some features, as after a filter on the p-value
    factor: str | None  # None if the table has lost it
    sample: list[str]  # the columns that name its specimens

    def shows_an_effect_of(self, variable: str) -> bool:
        """Tell whether more was found than chance would give, in a list that may be of this."""
        if self.factor not in {None, variable}:
            return False
        # With no effect, each comparison still finds something one time in twenty.
        level = FDR / len(self.comparisons)
        return any((one.rows["fdr"] < level).any() for one in self.comparisons)

    def text(self) -> str:
        """Return the summary that the page shows, as lines for a terminal."""
        lines = [f"Model: {model}" for model in self.models]
        if self.matrix:
            lines.append(f"Tested: {self.matrix}")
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
    """Read a table of `tl.compare`, which must be of this data."""
    _check(table)
    _check_origin(table, adata)
    attrs = table.attrs
    keys = [column for column in ("group", "contrast") if column in table]
    table = table.astype(dict.fromkeys(keys, object))
    for key in keys:  # a file's labels may have been read as numbers, or as missing
        table[key] = table[key].map(str)
    table["gene"] = _labels(table, adata)

    comparisons = []
    for labels, rows in table.groupby(keys, sort=False):
        contrast = rows["contrast"].iloc[0]
        is_joint = "F" in table and contrast.startswith("any of ")
        direction = JOINT if is_joint else _direction(contrast, attrs)
        size = attrs.get("min_effect", 0)
        comparisons.append(Comparison(": ".join(labels), direction, rows, not is_joint, size))
    return GeneList(
        models=attrs.get("model", "").splitlines(),
        unit=attrs.get("unit"),
        matrix=attrs.get("matrix"),
        comparisons=comparisons,
        is_cut=any(len(one.rows) < adata.n_vars for one in comparisons),
        factor=attrs.get("factor"),
        sample=[name for name in attrs.get("sample", []) if name in adata.obs.columns],
    )


def _labels(table: pd.DataFrame, adata: AnnData) -> pd.Series:
    """Return the genes' names for a reader, from the table or else from the data."""
    if table.attrs.get("gene_symbols") in table.columns:
        return labels_for_a_reader(table["gene"], table[table.attrs["gene_symbols"]])
    column = usual_symbol_column(adata.var.columns)
    if column is None or not adata.var_names.is_unique:
        return table["gene"]
    symbols = pd.Series(np.asarray(adata.var[column], object), adata.var_names)
    return labels_for_a_reader(table["gene"], table["gene"].map(symbols))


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


def _check_origin(table: pd.DataFrame, adata: AnnData) -> None:
    cure = Cure("Run `ruv.tl.compare` on this data, with its present fit.")
    if table.attrs.get("fit"):
        entries = [entry for entry in adata.uns.values() if isinstance(entry, Mapping)]
        fits = [int(entry.get("id", 0)) for entry in entries if "k_profile" in entry]
        if table.attrs["fit"] not in fits:
            raise InputError(Fact(Argument("table"), " is from another study or fit."), cure)
        return
    # A file may have changed a few names, such as those that look like numbers.
    genes = pd.Index(table["gene"].map(str).unique())
    unknown = genes.difference(adata.var_names)
    if len(genes) > adata.n_vars or len(unknown) > len(genes) / 2:
        fact = Fact(Argument("table"), f" has features that the data lacks: {examples(unknown)}.")
        raise InputError(fact, cure)


def _direction(contrast: str, attrs: Mapping[Any, Any]) -> str:
    weights = attrs.get("weights", {}).get(contrast)
    if weights is None:
        return NO_WEIGHTS
    if weights:
        upper = _side({level: weight for level, weight in weights.items() if weight > 0})
        lower = _side({level: -weight for level, weight in weights.items() if weight < 0})
        meaning = f"higher in {upper} than in {lower}"
        change = f"the change from {lower} to {upper}"
    else:
        meaning = f"rising with “{attrs['factor']}”"
        change = f"the slope over “{attrs['factor']}”"
    if "arms" not in attrs:
        return f"Up means {meaning}."
    arm, first_arm = attrs["arms"][contrast]
    return (
        f"Up means that {change} is more positive in “{arm}” than in “{first_arm}”: "
        "a greater rise, or a smaller fall."
    )


def _side(weights: dict[str, float]) -> str:
    """Name the levels on one side of a contrast."""
    if len(weights) == 1:
        return quoted(weights)
    if len(set(weights.values())) == 1:
        return f"the mean of {quoted(weights)}"
    terms = [f"“{level}” × {weight:.3g}" for level, weight in weights.items()]
    return f"the weighted mean ({', '.join(terms)})"
