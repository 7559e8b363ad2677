from textwrap import fill

import numpy as np
import pandas as pd
from anndata import AnnData
from matplotlib.axes import Axes
from matplotlib.patches import Patch

from .. import tl
from .._adata.arguments.plain import Columns
from .._core.evidence.checks import FLATTERS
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
)

BY_VARIABLE = ("variance in genes", "variance in PCs", "silhouette")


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
    concerns = [fill(note, 135) for note in table.loc[table["concern"], "note"]]
    table = table[table["kind"] != "check"]
    stars = np.where(table["fitted"], " *", "")
    goals = np.where(table["kind"] == "biology", "(keep)", "(remove)")
    by_variable = table["measure"].isin(BY_VARIABLE)
    labels = np.where(by_variable, table["variable"] + " " + goals, table["measure"])
    table = table.assign(label=[label + star for label, star in zip(labels, stars, strict=True)])

    height = max(3, table.loc[by_variable, "variable"].nunique())
    integration = table["kind"] == "integration"
    table.loc[integration, "label"] = table["variable"] + ": " + table["label"] + " (keep high)"
    height = max(height, int((~by_variable).sum()))
    axes = panels(ax, 2, 2, (11, 2.2 + 0.9 * height + 0.35 * len(concerns)))
    for panel, measure in zip(axes, BY_VARIABLE, strict=False):
        _bars(panel, table[table["measure"] == measure], measure[0].upper() + measure[1:])
    _bars(
        axes[3],
        table[~by_variable],
        "Spread (remove)" + " and integration" * bool(integration.any()),
    )
    legend(axes[1], [Patch(color=BEFORE), Patch(color=AFTER)], SIDES)
    if ax is None:
        notes = [f"* {FLATTERS}"] * bool(table["fitted"].any()) + concerns
        colour = CONCERN if concerns else "black"
        axes[0].figure.supxlabel(
            "\n".join(notes), x=0.01, ha="left", fontsize="small", color=colour, **AS_TYPED
        )
    return finish(axes, show, ax)


def _bars(ax: Axes, rows: pd.DataFrame, title: str) -> None:
    places = np.arange(len(rows))
    for column, colour, offset in (("before", BEFORE, -0.19), ("after", AFTER, 0.19)):
        bars = ax.barh(places + offset, rows[column], 0.36, color=colour)
        ax.bar_label(
            bars,
            fmt="{:.1%}" if title.startswith("Variance") else "{:.2f}",
            padding=2,
            fontsize="small",
        )
    ax.set_yticks(places, list(rows["label"]), **AS_TYPED)
    ax.set(title=title, ylim=(max(len(rows), 1) - 0.5, -0.5), xticks=[], xmargin=0.2)
    ax.spines[["bottom", "left"]].set_visible(False)
    ax.tick_params(left=False)
    if rows.empty:
        ax.text(
            0.5,
            0.5,
            "Give `biology` or `unwanted`",
            ha="center",
            transform=ax.transAxes,
            color=BEFORE,
        )
    else:
        ax.axvline(0, color="black", linewidth=0.8)
