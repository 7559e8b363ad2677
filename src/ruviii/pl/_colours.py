"""A column as colours, with its legend or colour bar."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize, to_rgba, to_rgba_array
from matplotlib.lines import Line2D

from .._adata.arguments.labels import categories, is_quantity
from .._adata.arguments.values import column_names, read_column
from .._report import InputError
from ._figure import AFTER, AS_TYPED

MISSING = "lightgrey"


def dot(colour: Any, marker: str = "o") -> Line2D:
    return Line2D([], [], linestyle="", marker=marker, color=colour)


def one_column(adata: AnnData, name: str, argument: str) -> pd.Series:
    names = column_names(adata, name, argument)
    if len(names) != 1:
        raise InputError(f"`{argument}` is {name!r}. Give one `obs` column.")
    return read_column(adata, names[0])


@dataclass(frozen=True)
class Colours:
    rgba: np.ndarray  # for each observation
    title: str = ""
    handles: list[Line2D] = field(default_factory=list)
    labels: list[str] = field(default_factory=list)
    scale: ScalarMappable | None = None

    def add_colour_bar(self, ax: Axes) -> None:
        if self.scale is not None:
            ax.figure.colorbar(self.scale, ax=ax, fraction=0.05, pad=0.02).set_label(self.title, **AS_TYPED)


def scale_for(values: np.ndarray) -> ScalarMappable:
    finite = values[np.isfinite(values)]
    limits = (finite.min(), finite.max()) if len(finite) else (0, 1)
    return ScalarMappable(Normalize(*limits), colormaps["viridis"].with_extremes(bad=MISSING))


def _palette(adata: AnnData, name: str, count: int) -> np.ndarray:
    stored = np.asarray(adata.uns.get(f"{name}_colors", []))
    if len(stored) >= count > 0:
        return to_rgba_array(stored.tolist())[:count]
    if count <= 20:
        return colormaps["tab10" if count <= 10 else "tab20"](np.arange(count))
    return colormaps["turbo"](np.arange(count) * 0.618 % 1)  # neighbours far apart


def read_colours(adata: AnnData, color: str | None, rows: np.ndarray) -> Colours:
    if color is None:
        return Colours(np.tile(to_rgba(AFTER), (len(rows), 1)))
    column = one_column(adata, color, "color")
    if is_quantity(column):
        values = column.to_numpy(float, na_value=np.nan)[rows]
        scale = scale_for(values)
        return Colours(scale.to_rgba(values), str(color), scale=scale)
    codes, names = categories(column)
    palette = np.vstack([_palette(adata, color, len(names)), to_rgba(MISSING)])
    shown = np.unique(codes[rows] % len(palette))
    names.append("(missing)")
    return Colours(palette[codes[rows]], str(color), [dot(palette[i]) for i in shown], [names[i] for i in shown])
