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
MISSING_LABEL = "(missing)"
# Steps of the golden ratio along a colour map keep any number of successive levels far apart.
GOLDEN_STEP = 0.618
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
    """The colour of each observation, with a legend for groups or a scale for a quantity."""

    rgba: np.ndarray  # observations × 4
    title: str = ""
    handles: list[Line2D] = field(default_factory=list)
    labels: list[str] = field(default_factory=list)
    scale: ScalarMappable | None = None

    def add_colour_bar(self, ax: Axes) -> None:
        if self.scale is not None:
            bar = ax.figure.colorbar(self.scale, ax=ax, fraction=0.05, pad=0.02)
            bar.set_label(self.title, **AS_TYPED)


def scale_for(values: np.ndarray) -> ScalarMappable:
    finite = values[np.isfinite(values)]
    limits = (finite.min(), finite.max()) if len(finite) else (0, 1)
    colour_map = colormaps["viridis"].with_extremes(bad=MISSING)
    return ScalarMappable(Normalize(*limits), colour_map)


def levels_with_missing(column: pd.Series) -> tuple[np.ndarray, list[str]]:
    """Return codes and names in display order. Missing labels are one more level, the last."""
    codes, names = categories(column)
    return np.where(codes < 0, len(names), codes), [*names, MISSING_LABEL]


def _rgba(colour: Any) -> tuple[float, ...]:
    if not isinstance(colour, str):
        return to_rgba(colour)
    r_grey = re.fullmatch(r"gr[ae]y(\d+)", colour)
    if r_grey:
        lightness = int(r_grey[1]) / 100
        return to_rgba(str(lightness))
    return to_rgba(R_COLOURS.get(colour.replace(" ", ""), colour))


def _stored_colours(stored: Any, levels: list[str]) -> list[Any]:
    """Return the colours in `uns`, which are by level or in the levels' order, as a list."""
    if isinstance(stored, Mapping):
        colour_of_level = {str(level): colour for level, colour in stored.items()}
        return [colour_of_level[level] for level in levels]
    if hasattr(stored, "shape"):
        return np.asarray(stored).tolist()
    return list(stored)


def _palette(adata: AnnData, name: str, levels: list[str]) -> np.ndarray:
    """Return levels × 4: the stored colours if they are usable, or else our own."""
    n_levels = len(levels)
    with suppress(KeyError, TypeError, ValueError):  # scanpy too falls back on its own colours
        stored = _stored_colours(adata.uns.get(f"{name}_colors", []), levels)
        if 0 < n_levels <= len(stored):
            return np.array([_rgba(colour) for colour in stored[:n_levels]])
    for distinct_colours in (colormaps["tab10"], colormaps["tab20"]):
        if n_levels <= distinct_colours.N:
            return distinct_colours(np.arange(n_levels))
    return colormaps["turbo"](np.arange(n_levels) * GOLDEN_STEP % 1)


def read_colours(adata: AnnData, color: str | None, rows: np.ndarray) -> Colours:
    if color is None:
        return Colours(np.tile(to_rgba(AFTER), (len(rows), 1)))
    column = one_column(adata, color, "color")
    if is_quantity(column):
        values = column.to_numpy(float, na_value=np.nan)[rows]
        scale = scale_for(values)
        return Colours(scale.to_rgba(values), str(color), scale=scale)
    codes, names = levels_with_missing(column)
    palette = np.vstack([_palette(adata, color, names[:-1]), to_rgba(MISSING)])
    shown = np.unique(codes[rows])
    return Colours(
        rgba=palette[codes[rows]],
        title=str(color),
        handles=[dot(palette[level]) for level in shown],
        labels=[names[level] for level in shown],
    )
