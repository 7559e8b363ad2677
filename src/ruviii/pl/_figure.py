"""What all plots share: their axes, and how they end."""

import math
from collections.abc import Sequence
from textwrap import fill
from typing import Any, TypeAlias

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.legend import Legend
from matplotlib.lines import Line2D

from .._messages import Argument, Fact, InputError

GivenAxes: TypeAlias = Axes | Sequence[Axes] | np.ndarray | None
Drawn: TypeAlias = Axes | list[Axes] | None

SIDES = ("Before", "After")
BEFORE = "#8c8c8c"  # grey
AFTER = "#1f77b4"  # blue
CONCERN = "#c0392b"  # red
# For any text that holds a user's label: a "$" must not start a formula.
AS_TYPED: dict[str, Any] = {"parse_math": False, "usetex": False}
# What fits beside a panel of the usual height.
LEGEND_ENTRIES_PER_COLUMN = 14
# Three columns. More would squeeze the panel, and their colours could not be told apart.
MOST_LEGEND_ENTRIES = 40
# The letters of a title that fit over one panel.
TITLE_WIDTH = 40
# Of the small text in a legend: the letters in an inch, those that its marker takes, and the
# inches of a line.
LETTERS_PER_INCH = 13
LETTERS_OF_A_MARKER = 6
LINE_HEIGHT = 0.19
# A figure that is made narrower is made a little lower too, so that its panels keep their shape.
NARROWED_HEIGHT = 0.75


class EmptyFigure(Figure):
    """A figure that pyplot doesn't know of. A plot that gets it as `ax` sizes and fills it.

    It is kept narrow, with its legend beneath, so that its text can be read on a phone.
    """

    widest = 5.0  # inches


def panels(
    ax: GivenAxes | EmptyFigure, rows: int, columns: int, size: tuple[float, float]
) -> list[Axes]:
    """Return the axes to draw in: new, given, or cut from the space of a single given one.

    `size` is the width and height in inches of a new figure.
    """
    if ax is None:
        figure = plt.figure(figsize=size, layout="constrained")
        axes = list(figure.subplots(rows, columns, squeeze=False).flat)
    elif isinstance(ax, EmptyFigure):
        width, height = size
        if columns > 1 and width > ax.widest:
            height *= NARROWED_HEIGHT
        ax.set_size_inches(min(width, ax.widest), height)
        ax.set_layout_engine("constrained")
        axes = list(ax.subplots(rows, columns, squeeze=False).flat)
    else:
        axes = _given_panels(ax, rows, columns)
    for panel in axes:
        panel.spines[["top", "right"]].set_visible(False)
    return axes


def _given_panels(ax: GivenAxes, rows: int, columns: int) -> list[Axes]:
    axes = list(np.ravel(np.asarray(ax, dtype=object)))
    n_needed = rows * columns
    if all(isinstance(item, Axes) for item in axes):
        if len(axes) == n_needed:
            return axes
        if len(axes) == 1 and axes[0].get_subplotspec() is not None:
            (first,) = axes
            first_place, *other_places = first.get_subplotspec().subgridspec(rows, columns)
            first.set_subplotspec(first_place)
            return [first, *(first.figure.add_subplot(place) for place in other_places)]
    raise InputError(
        Fact(
            Argument("ax"),
            f" has {len(axes)} items, and this plot needs {n_needed} matplotlib Axes.",
        )
    )


def wrapped(text: str, width: int = TITLE_WIDTH) -> str:
    """Break a user's label into lines, so that it is not clipped."""
    return fill(text, width, break_on_hyphens=False)


def write_in_middle(ax: Axes, text: str, **style: Any) -> None:
    """Say why a panel is empty."""
    ax.text(0.5, 0.5, text, ha="center", transform=ax.transAxes, **style)


def legend(
    ax: Axes, handles: Sequence[Artist], labels: Sequence[str], title: str | None = None
) -> None:
    """Put a legend to the right of the axes, or beneath a narrow figure."""
    if len(labels) > MOST_LEGEND_ENTRIES:
        n_shown = MOST_LEGEND_ENTRIES - 1
        handles = [*handles[:n_shown], Line2D([], [], linestyle="")]
        labels = [*labels[:n_shown], f"and {len(labels) - n_shown} more"]
    style: dict[str, Any] = {
        "title": title,
        "frameon": False,
        "alignment": "left",
        "fontsize": "small",
        "columnspacing": 0.8,
        "handletextpad": 0.4,
    }
    if isinstance(ax.figure, EmptyFigure):
        box = _legend_beneath(ax.figure, handles, labels, style)
    else:
        n_columns = math.ceil(len(labels) / LEGEND_ENTRIES_PER_COLUMN)
        box = ax.legend(
            handles, labels, loc="upper left", bbox_to_anchor=(1.01, 1), ncols=n_columns, **style
        )
    for text in [box.get_title(), *box.get_texts()]:
        text.set(**AS_TYPED)


def _legend_beneath(
    figure: Figure, handles: Sequence[Artist], labels: Sequence[str], style: dict[str, Any]
) -> Legend:
    """Lengthen the figure by a legend, in as many columns as fit."""
    n_letters = int(LETTERS_PER_INCH * figure.get_figwidth())
    longest = max(map(len, labels))
    n_columns = max(1, n_letters // (longest + LETTERS_OF_A_MARKER))
    labels = [wrapped(label, n_letters - LETTERS_OF_A_MARKER) for label in labels]
    n_lines = math.ceil(sum(1 + label.count("\n") for label in labels) / n_columns)
    figure.set_figheight(figure.get_figheight() + LINE_HEIGHT * (n_lines + 1))
    return figure.legend(handles, labels, loc="outside lower center", ncols=n_columns, **style)


def finish(axes: list[Axes], show: bool | None, ax: GivenAxes) -> Drawn:
    """Show the figure, or return its axes. Given axes are the caller's to show."""
    if show is None:
        show = ax is None
    if show:
        plt.show()
        return None
    return axes[0] if len(axes) == 1 else axes
