"""What all plots share: their axes, and how they end."""

from collections.abc import Sequence
from typing import Any, TypeAlias

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes

from .._messages import Argument, Fact, InputError

GivenAxes: TypeAlias = Axes | Sequence[Axes] | np.ndarray | None
Drawn: TypeAlias = Axes | list[Axes] | None

SIDES = ("Before", "After")
BEFORE, AFTER, CONCERN = "#8c8c8c", "#1f77b4", "#c0392b"
# For any text that holds a user's label: a "$" must not start a formula.
AS_TYPED: dict[str, Any] = {"parse_math": False, "usetex": False}
MOST_LEGEND_ENTRIES = 40


def panels(ax: GivenAxes, rows: int, columns: int, size: tuple[float, float]) -> list[Axes]:
    """Return the axes to draw in: new, given, or cut from the space of a single given one."""
    if ax is None:
        axes = list(
            plt.subplots(rows, columns, figsize=size, layout="constrained", squeeze=False)[1].flat
        )
    else:
        axes = list(np.ravel(np.asarray(ax, dtype=object)))
    usable = all(isinstance(item, Axes) for item in axes)
    if (
        usable
        and len(axes) == 1 < rows * columns
        and (spec := axes[0].get_subplotspec()) is not None
    ):
        first, *others = spec.subgridspec(rows, columns)
        axes[0].set_subplotspec(first)
        axes += [axes[0].figure.add_subplot(other) for other in others]
    if not usable or len(axes) != rows * columns:
        raise InputError(
            Fact(
                Argument("ax"),
                f" has {len(axes)} items, and this plot needs {rows * columns} matplotlib Axes.",
            )
        )
    for item in axes:
        item.spines[["top", "right"]].set_visible(False)
    return axes


def legend(
    ax: Axes, handles: Sequence[Artist], labels: Sequence[str], title: str | None = None
) -> None:
    """Put a legend to the right of the axes."""
    if len(labels) > MOST_LEGEND_ENTRIES:
        left_out = len(labels) - MOST_LEGEND_ENTRIES + 1
        handles = [*handles[:-left_out], plt.Line2D([], [], linestyle="")]
        labels = [*labels[:-left_out], f"and {left_out} more"]
    box = ax.legend(
        handles,
        labels,
        title=title,
        loc="upper left",
        bbox_to_anchor=(1.01, 1),
        frameon=False,
        alignment="left",
        ncols=1 + (len(labels) - 1) // 14,
        fontsize="small",
        columnspacing=0.8,
        handletextpad=0.4,
    )
    for text in [box.get_title(), *box.get_texts()]:
        text.set(**AS_TYPED)


def finish(axes: list[Axes], show: bool | None, ax: GivenAxes) -> Drawn:
    """Show the figure, or return its axes. Given axes are the caller's to show."""
    if show or (show is None and ax is None):
        plt.show()
        return None
    return axes[0] if len(axes) == 1 else axes
