import math
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from .._adata.arguments.plain import whole_number
from .._messages import Argument, Cure, Fact, InputError, examples
from .._tables.symbols import labels_for_a_reader
from ._figure import (
    AFTER,
    AS_TYPED,
    BEFORE,
    CONCERN,
    Drawn,
    EmptyFigure,
    GivenAxes,
    finish,
    panels,
    wrapped,
)

# More panels than this are too small to read.
MOST_PANELS = 24
PANELS_IN_A_ROW = 3
# A p-value of 0 has no logarithm.
LEAST_PVALUE = 1e-300
# More points than this make a PDF slow to open.
MOST_VECTOR_POINTS = 2000
# The axis is widened by this share for each letter of the longest name, up to a limit.
ROOM_OF_A_LETTER = 0.07
MOST_LETTERS = 30


def volcano(
    table: pd.DataFrame,
    *,
    group: str | None = None,
    contrast: str | None = None,
    fdr: float = 0.05,
    n_labels: int = 10,
    ax: GivenAxes = None,
    show: bool | None = None,
) -> Drawn:
    """Plot each gene's effect against its p-value, with the top genes labelled.

    Parameters
    ----------
    table
        The result of :func:`ruviii.tl.compare`. Each group and contrast gets a panel, and the
        axis says what ``attrs["unit"]`` does.
    group, contrast
        Show only this one.
    fdr
        Genes under this false discovery rate are coloured.
    n_labels
        The number of genes to name, by p-value, and by their `gene_symbols` if there are any.
    ax, show
        As in :func:`ruviii.pl.pca`.

    Returns
    -------
    Axes, list of Axes, or None

    Examples
    --------
    >>> adata = ruv.datasets.simulate(n_groups=2)
    >>> ruv.tl.fit(adata, controls="control", replicates="sample")
    >>> ax = ruv.pl.volcano(ruv.tl.compare(adata, "group"), show=False)
    """
    n_labels = whole_number(n_labels, "n_labels", least=0)
    parts = split_tests(table, group, contrast)
    symbols = table.attrs.get("gene_symbols")
    unit = str(table.attrs.get("unit", "effect"))
    axes = grid(ax, len(parts), (5.5, 4.5) if len(parts) < PANELS_IN_A_ROW else (4.6, 3.8))
    for panel, (title, rows) in zip(axes, parts.items(), strict=True):
        tested = rows.dropna(subset="pvalue")
        if symbols in tested.columns:
            tested = tested.assign(gene=labels_for_a_reader(tested["gene"], tested[symbols]))
        _draw(panel, tested, title, fdr, n_labels)
        panel.set_xlabel(wrapped(unit), **AS_TYPED)
        panel.set_ylabel("−log10 p")
    return finish(axes, show, ax)


def _draw(ax: Axes, rows: pd.DataFrame, title: str, fdr: float, n_labels: int) -> None:
    rows = rows.assign(height=-np.log10(rows["pvalue"].clip(lower=LEAST_PVALUE)))
    found = rows["fdr"] < fdr
    colours = np.select([found & (rows["effect"] > 0), found], [CONCERN, AFTER], BEFORE)
    ax.scatter(
        rows["effect"],
        rows["height"],
        s=7,
        c=colours,
        linewidths=0,
        rasterized=len(rows) > MOST_VECTOR_POINTS,
    )
    # P-values tie where they are too small for a float.
    tie_breaker = rows["t"] if "t" in rows else rows["effect"]
    named = rows.iloc[np.lexsort((-tie_breaker.abs(), rows["pvalue"]))[:n_labels]]
    longest_name = max((len(str(gene)) for gene in named["gene"]), default=0)
    room_for_names = ROOM_OF_A_LETTER * min(longest_name, MOST_LETTERS)
    reach = (1.1 + room_for_names) * rows["effect"].abs().to_numpy().max(initial=1e-3)
    top = 1.08 * rows["height"].to_numpy().max(initial=1)
    ax.set(xlim=(-reach, reach), ylim=(0, top))
    heading = f"{wrapped(title)}\n{found.sum():,} of {len(rows):,} genes at FDR {fdr:g}"
    ax.set_title(heading, fontsize="medium", **AS_TYPED)
    _label(ax, named, reach, top)


def split_tests(
    table: pd.DataFrame, group: str | None = None, contrast: str | None = None
) -> dict[str, pd.DataFrame]:
    """Return the rows of each group and contrast, under a title."""
    needed = {"gene", "contrast", "effect", "pvalue", "fdr"}
    if not isinstance(table, pd.DataFrame) or not needed <= set(table.columns) or table.empty:
        raise InputError(
            "This plot takes the table that `ruv.tl.compare` returns, with at least one row."
        )
    for column, wanted in {"group": group, "contrast": contrast}.items():
        if wanted is not None:
            known = table[column].astype(str) if column in table else pd.Series([], dtype=str)
            if not (known == str(wanted)).any():
                raise InputError(
                    Fact(
                        Argument(column),
                        f" is {wanted!r}. The table has {examples(known.unique(), 12) or 'none'}.",
                    )
                )
            table = table[known == str(wanted)]
    keys = [column for column in ("group", "contrast") if column in table]
    parts = {
        ": ".join(map(str, key)): rows
        for key, rows in table.groupby(keys, sort=False, observed=True)
    }
    if len(parts) > MOST_PANELS:
        raise InputError(
            f"The table holds {len(parts)} tests, too many for one figure.",
            Cure("Give the rows of a few."),
        )
    return parts


def grid(ax: GivenAxes, count: int, size: tuple[float, float]) -> list[Axes]:
    """Return `count` panels of this size, in rows of three unless the user gave axes."""
    width, height = size
    is_given = ax is not None and not isinstance(ax, EmptyFigure)
    if is_given or count <= PANELS_IN_A_ROW:
        return panels(ax, 1, count, (width * count, height))
    n_rows = math.ceil(count / PANELS_IN_A_ROW)
    axes = panels(ax, n_rows, PANELS_IN_A_ROW, (width * PANELS_IN_A_ROW, height * n_rows))
    for spare in axes[count:]:
        spare.remove()
    return axes[:count]


def _label(ax: Axes, rows: pd.DataFrame, reach: float, top: float) -> None:
    """Stack the names at each side, so that none covers another."""
    for side, genes in rows.groupby(np.where(rows["effect"] > 0, 1, -1)):
        step = top * min(0.06, 1 / (len(genes) + 1))
        height = np.inf
        for left, gene in zip(range(len(genes), 0, -1), genes.itertuples(), strict=True):
            height = max(min(gene.height, height - step), left * step)
            line = {"arrowstyle": "-", "linewidth": 0.4, "color": "grey", "relpos": (side < 0, 0.5)}
            place: dict[str, Any] = {
                "ha": "right" if side > 0 else "left",
                "va": "center",
                "fontsize": "small",
            }
            ax.annotate(
                str(gene.gene),
                (gene.effect, gene.height),
                (0.98 * side * reach, height),
                arrowprops=line,
                **place,
                **AS_TYPED,
            )
