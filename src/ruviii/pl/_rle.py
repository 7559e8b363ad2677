from collections.abc import Sequence

import numpy as np
from anndata import AnnData
from matplotlib.axes import Axes

from .._adata.arguments.plain import Seed, read_rng, whole_number
from .._adata.stored import reading
from .._core import groups
from .._core.metrics import measures
from ..tl._blanks import without_blanks
from ._colours import levels_with_missing, one_column, read_colours
from ._figure import AS_TYPED, SIDES, Drawn, GivenAxes, finish, legend, panels
from ._names import read_label, with_named, write_names

# With more observations a box would be only a few pixels wide, so each becomes a line.
MOST_BOXES = 200
# More names would crowd the axis.
MOST_NAMES = 24
# As a share of the distance between boxes.
BOX_WIDTH = 0.8
# About a panel's width in points, which the lines share, and the thinnest line that still shows.
PANEL_WIDTH = 600
THINNEST_LINE = 0.5
# The end of the y axis, as a multiple of the largest value drawn.
HEADROOM = 1.05


def rle(
    adata: AnnData,
    *,
    color: str | None = None,
    order: str | None = None,
    label: Sequence[str] | None = None,
    max_obs: int = 1000,
    rng: Seed = 0,
    key: str = "ruviii",
    ax: GivenAxes = None,
    show: bool | None = None,
) -> Drawn:
    """Plot relative log expression (RLE) before and after adjustment, on one scale.

    Each bar is one observation's values less the genes' medians: its quartiles and its median, and
    for up to 200 observations whiskers at 5% and 95%. Unwanted variation moves medians off zero.
    It uses the genes that are non-zero in at least half the observations, or else the 100 nearest
    to that.

    Parameters
    ----------
    adata
        Data with a fit.
    color
        An `obs` column. ``uns[f"{color}_colors"]`` is honoured.
    order
        The `obs` column to sort by, if not `color`.
    label, max_obs, rng, key, ax, show
        As in :func:`ruviii.pl.pca`.

    Returns
    -------
    list of Axes, or None

    Examples
    --------
    >>> adata = ruv.datasets.simulate()
    >>> ruv.tl.fit(adata, controls="control", replicates="sample")
    >>> before, after = ruv.pl.rle(adata, color="batch", show=False)
    """
    runs = without_blanks(adata, key)
    named = read_label(adata, label)
    adata = runs
    fit, matrix = reading.read_fit_and_matrix(adata, key)
    generator = read_rng(rng)
    rows = groups.sample_rows(adata.n_obs, whole_number(max_obs, "max_obs"), generator)
    rows = with_named(adata, rows, named)
    colours = read_colours(adata, color, rows)
    if order is None:
        order = color
    left_to_right = np.arange(len(rows))
    if order is not None:
        codes, _ = levels_with_missing(one_column(adata, order, "order").iloc[rows])
        left_to_right = np.argsort(codes, kind="stable")

    original = reading.read_original(adata, fit, matrix)
    sample = measures.Sample.of(matrix, fit.w, fit.alpha, rows, original)
    values = sample.values(sample.genes(generator))
    genes = measures.rle_genes(values.before)
    sides = [measures.rle_boxes(side[np.ix_(left_to_right, genes)]) for side in values]

    has_whiskers = len(rows) <= MOST_BOXES
    draw = _draw_boxes if has_whiskers else _draw_lines
    limit = _axis_limit(sides, has_whiskers)
    axes = panels(ax, 2, 1, (10, 5.5))
    names = list(adata.obs_names[rows[left_to_right]])
    for panel, title, boxes in zip(axes, SIDES, sides, strict=True):
        draw(panel, boxes, colours.rgba[left_to_right])
        panel.axhline(0, color="black", linewidth=0.5, linestyle=":")
        panel.set(title=title, ylabel="RLE", xticks=[], xlim=(-1, len(rows)), ylim=(-limit, limit))
        colours.add_colour_bar(panel)
        write_names(panel, names, named, np.arange(len(rows)), np.zeros(len(rows)), upright=True)
    top, bottom = axes
    if len(rows) <= MOST_NAMES:
        bottom.set_xticks(range(len(rows)), names, rotation=90, **AS_TYPED)
    bottom.set_xlabel(_x_label(len(rows), adata.n_obs, len(genes), order), **AS_TYPED)
    if colours.handles:
        legend(top, colours.handles, colours.labels, colours.title)
    return finish(axes, show, ax)


def _axis_limit(sides: list[measures.RleBoxes], has_whiskers: bool) -> float:
    """Return the end of a y axis that is centred on zero and holds both sides."""
    if has_whiskers:
        ends = [[boxes.low_whisker, boxes.high_whisker] for boxes in sides]
    else:
        ends = [[boxes.low_quartile, boxes.high_quartile] for boxes in sides]
    largest = float(np.nan_to_num(np.abs(ends)).max())
    return HEADROOM * largest if largest > 0 else 1.0


def _x_label(n_shown: int, n_obs: int, n_genes: int, order: str | None) -> str:
    label = f"{n_obs:,} observations"
    if n_shown < n_obs:
        label = f"{n_shown:,} of {label}"
    if order is not None:
        label += f", by {order}"
    return f"{label} ({n_genes:,} genes)"


def _draw_boxes(ax: Axes, boxes: measures.RleBoxes, colours: np.ndarray) -> None:
    x = np.arange(len(colours))
    ax.vlines(x, boxes.low_whisker, boxes.high_whisker, colors=colours.tolist(), linewidth=0.7)
    ax.bar(x, boxes.interquartile_range, BOX_WIDTH, bottom=boxes.low_quartile, color=colours)
    ax.hlines(boxes.median, x - BOX_WIDTH / 2, x + BOX_WIDTH / 2, color="black", linewidth=1.5)


def _draw_lines(ax: Axes, boxes: measures.RleBoxes, colours: np.ndarray) -> None:
    x = np.arange(len(colours))
    ax.vlines(
        x,
        boxes.low_quartile,
        boxes.high_quartile,
        colors=colours.tolist(),
        linewidth=max(PANEL_WIDTH / len(x), THINNEST_LINE),
        rasterized=True,
    )
    ax.scatter(x, boxes.median, s=2, color="black", linewidths=0, zorder=3, rasterized=True)
