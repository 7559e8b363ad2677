"""Observations that a plot is asked to name."""

from collections.abc import Sequence

import numpy as np
from anndata import AnnData
from matplotlib.axes import Axes

from .._adata.arguments.plain import as_list
from .._messages import Argument, Fact, InputError, examples
from ._figure import AS_TYPED


def read_label(adata: AnnData, label: Sequence[str] | None) -> list[str]:
    names = as_list(label)
    unknown = [name for name in names if name not in adata.obs_names]
    if unknown:
        raise InputError(Fact(Argument("label"), f": no observation is {examples(unknown)}."))
    return names


def with_named(adata: AnnData, rows: np.ndarray, names: list[str]) -> np.ndarray:
    """Add the named observations to a sample of rows."""
    return np.union1d(rows, np.flatnonzero(adata.obs_names.isin(names)))


def write_names(
    ax: Axes,
    shown: Sequence[str],
    names: list[str],
    x: np.ndarray,
    y: np.ndarray,
    upright: bool = False,
) -> None:
    """Write each of the `names` at its place among those `shown`."""
    for place in np.flatnonzero(np.isin(shown, names)).tolist():
        offset, side = (-4, 4), "right"
        if upright:  # clear of the boxes
            offset, side = (0, 22), "center"
        elif x[place] < np.mean(ax.get_xlim()):
            offset, side = (4, 4), "left"
        ax.annotate(
            shown[place],
            (x[place], y[place]),
            xytext=offset,
            textcoords="offset points",
            fontsize="small",
            rotation=90 * upright,
            horizontalalignment=side,
            arrowprops={"arrowstyle": "-", "linewidth": 0.6, "shrinkA": 0, "shrinkB": 0},
            in_layout=False,
            **AS_TYPED,
        )
