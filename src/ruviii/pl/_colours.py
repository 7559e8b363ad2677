"""A column as colours, with its legend or colour bar."""

import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize, to_rgba
from matplotlib.lines import Line2D

from .._adata.arguments.labels import categories, is_quantity
from .._adata.arguments.terms import one_name
from .._adata.arguments.values import read_column
from ._figure import AFTER, AS_TYPED

MISSING = "lightgrey"
# The names from R that scanpy accepts and matplotlib doesn't, besides the greys.
R_COLOURS = {
    "antiquewhite2": "#eedfcc",
    "azure3": "#c1cdcd",
    "chartreuse3": "#66cd00",
    "darkolivegreen2": "#bcee68",
    "firebrick3": "#cd2626",
    "gold2": "#eec900",
    "indianred3": "#cd5555",
    "khaki2": "#eee685",
    "lightblue3": "#9ac0cd",
    "mediumorchid1": "#e066ff",
    "mediumpurple3": "#8968cd",
    "olivedrab3": "#9acd32",
    "orchid3": "#cd69c9",
    "palegreen3": "#7ccd7c",
    "palevioletred3": "#cd6889",
    "plum3": "#cd96cd",
    "purple4": "#551a8b",
    "seagreen4": "#2e8b57",
    "slategray3": "#9fb6cd",
    "snow4": "#8b8989",
    "tomato2": "#ee5c42",
    "violetred": "#d02090",
    "wheat4": "#8b7e66",
    "yellow4": "#8b8b00",
}


def dot(colour: Any, marker: str = "o") -> Line2D:
    return Line2D([], [], linestyle="", marker=marker, color=colour)


def one_column(adata: AnnData, name: str, argument: str) -> pd.Series:
    return read_column(adata, one_name(adata, name, argument))


@dataclass(frozen=True)
class Colours:
    rgba: np.ndarray  # for each observation
    title: str = ""
    handles: list[Line2D] = field(default_factory=list)
    labels: list[str] = field(default_factory=list)
    scale: ScalarMappable | None = None

    def add_colour_bar(self, ax: Axes) -> None:
        if self.scale is not None:
            ax.figure.colorbar(self.scale, ax=ax, fraction=0.05, pad=0.02).set_label(
                self.title, **AS_TYPED
            )


def scale_for(values: np.ndarray) -> ScalarMappable:
    finite = values[np.isfinite(values)]
    limits = (finite.min(), finite.max()) if len(finite) else (0, 1)
    return ScalarMappable(Normalize(*limits), colormaps["viridis"].with_extremes(bad=MISSING))


def _rgba(colour: Any) -> tuple[float, ...]:
    if isinstance(colour, str) and (grey := re.fullmatch(r"gr[ae]y(\d+)", colour)):
        return to_rgba(str(int(grey[1]) / 100))
    return to_rgba(
        R_COLOURS.get(colour.replace(" ", ""), colour) if isinstance(colour, str) else colour
    )


def _palette(adata: AnnData, name: str, levels: list[str]) -> np.ndarray:
    stored, count = adata.uns.get(f"{name}_colors", []), len(levels)
    with suppress(KeyError, TypeError, ValueError):  # scanpy too falls back on its own colours
        given = (
            [{str(k): v for k, v in stored.items()}[level] for level in levels]
            if isinstance(stored, Mapping)
            else stored
        )
        given = np.asarray(given).tolist() if hasattr(given, "shape") else list(given)
        if len(given) >= count > 0:
            return np.array([_rgba(colour) for colour in given[:count]])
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
    palette = np.vstack([_palette(adata, color, names), to_rgba(MISSING)])
    shown = np.unique(codes[rows] % len(palette))
    names.append("(missing)")
    return Colours(
        palette[codes[rows]],
        str(color),
        [dot(palette[i]) for i in shown],
        [names[i] for i in shown],
    )
