from textwrap import fill
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from matplotlib.axes import Axes
from matplotlib.patches import Patch

from .. import tl
from .._adata.arguments.plain import Columns
from .._core.metrics.checks import FLATTERS
from .._messages import Cure, InputError
from ._figure import (
    AFTER,
    AS_TYPED,
    BEFORE,
    CONCERN,
    SIDES,
    Drawn,
    GivenAxes,
    finish,
    legend,
    panels,
    write_in_middle,
)

# The measures that get a panel each, with the format of their values. The rest share a fourth.
FORMAT_OF_MEASURE = {
    "variance in genes": "{:.1%}",
    "variance in PCs": "{:.1%}",
    "silhouette": "{:.2f}",
}
# The characters of small text that fit across the figure.
NOTE_WIDTH = 135
# A pair of bars fills three quarters of its row, with a thin gap between the two.
BAR_HEIGHT = 0.36
BAR_OFFSET = 0.19
# A few cells of any group are unmatched by chance. Below this share, the group is named,
WELL_MATCHED = 0.9
# as far as a line or two allows.
MOST_NAMED = 6


def assess(
    adata: AnnData | pd.DataFrame,
    *,
    biology: Columns = None,
    unwanted: Columns = None,
    continuous: Columns = None,
    key: str = "ruviii",
    ax: GivenAxes = None,
    show: bool | None = None,
) -> Drawn:
    """Plot the measures of :func:`ruviii.tl.assess`, with any failed check written beneath.

    Parameters
    ----------
    adata
        Data with a fit, or the table that :func:`ruviii.tl.assess` returned.
    biology, unwanted, continuous
        As in :func:`ruviii.tl.assess`.
    key, ax, show
        As in :func:`ruviii.pl.pca`. There are four panels.

    Returns
    -------
    list of Axes, or None

    Examples
    --------
    >>> adata = ruv.datasets.simulate()
    >>> ruv.tl.fit(adata, controls="control", replicates="sample")
    >>> axes = ruv.pl.assess(adata, biology="group", unwanted="batch", show=False)
    """
    if not isinstance(adata, pd.DataFrame):
        table = tl.assess(adata, biology=biology, unwanted=unwanted, continuous=continuous, key=key)
    elif {"kind", "measure", "concern"} <= set(adata.columns):
        table = adata
    else:
        raise InputError(
            "`adata` is a DataFrame, but not from `ruv.tl.assess`.",
            Cure("Give that table, or the AnnData."),
        )
    concerns = [fill(note, NOTE_WIDTH) for note in table.loc[table["concern"], "note"]]
    unmatched = _unmatched_note(table)
    table = table[table["kind"] != "check"]
    has_own_panel = table["measure"].isin(list(FORMAT_OF_MEASURE))
    others = table[~has_own_panel]

    n_variables = table.loc[has_own_panel, "variable"].nunique()
    n_notes = len(concerns) + len(unmatched)
    axes = panels(ax, 2, 2, _figure_size(max(n_variables, len(others)), n_notes))
    for panel, (measure, value_format) in zip(axes[:3], FORMAT_OF_MEASURE.items(), strict=True):
        title = measure[0].upper() + measure[1:]
        _draw_bars(panel, table[table["measure"] == measure], title, value_format)
    title = "Spread (remove)"
    if (others["kind"] == "integration").any():
        title += " and integration"
    _draw_bars(axes[3], others, title, "{:.2f}")
    legend(axes[1], [Patch(color=BEFORE), Patch(color=AFTER)], SIDES)
    if ax is None:  # the rest of a given figure is the caller's
        _write_notes(axes[0], concerns, unmatched, any_fitted=table["fitted"].any())
    return finish(axes, show, ax)


def _unmatched_note(table: pd.DataFrame) -> list[str]:
    """Name the batches and cell types of which much was left unmatched, the lowest first."""
    is_low = (table["measure"] == "share matched") & (table["after"] < WELL_MATCHED)
    lowest = table[is_low].nsmallest(MOST_NAMED, "after")
    if lowest.empty:
        return []
    shares = [f"{row.variable} {row.after:.0%}" for row in lowest.itertuples()]
    return [fill(f"Least matched: {', '.join(shares)}.", NOTE_WIDTH)]


def _figure_size(n_rows: int, n_notes: int) -> tuple[float, float]:
    """Return inches: room for the titles, for at least three rows of bars, and for the notes."""
    return 11, 2.2 + 0.9 * max(n_rows, 3) + 0.35 * n_notes


def _label(row: Any) -> str:
    star = " *" if row.fitted else ""
    if row.kind == "integration":
        return f"{row.variable}: {row.measure}{star} (keep high)"
    if row.measure not in FORMAT_OF_MEASURE:
        return f"{row.measure}{star}"
    goal = "keep" if row.kind == "biology" else "remove"
    return f"{row.variable} ({goal}){star}"


def _draw_bars(ax: Axes, rows: pd.DataFrame, title: str, value_format: str) -> None:
    places = np.arange(len(rows))
    before = ax.barh(places - BAR_OFFSET, rows["before"], BAR_HEIGHT, color=BEFORE)
    after = ax.barh(places + BAR_OFFSET, rows["after"], BAR_HEIGHT, color=AFTER)
    for bars in (before, after):
        ax.bar_label(bars, fmt=value_format, padding=2, fontsize="small")
    ax.set_yticks(places, [_label(row) for row in rows.itertuples()], **AS_TYPED)
    ax.set_ylim(max(len(rows), 1) - 0.5, -0.5)  # the first row is at the top
    ax.set(title=title, xticks=[], xmargin=0.2)
    ax.spines[["bottom", "left"]].set_visible(False)
    ax.tick_params(left=False)
    if rows.empty:
        write_in_middle(ax, "Give `biology` or `unwanted`", color=BEFORE)
    else:
        ax.axvline(0, color="black", linewidth=0.8)


def _write_notes(ax: Axes, concerns: list[str], remarks: list[str], any_fitted: bool) -> None:
    notes = [*concerns, *remarks]
    if any_fitted:
        notes.insert(0, f"* {FLATTERS}")
    colour = CONCERN if concerns else "black"
    text = "\n".join(notes)
    ax.figure.supxlabel(text, x=0.01, ha="left", fontsize="small", color=colour, **AS_TYPED)
