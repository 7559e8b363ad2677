from collections.abc import Sequence
from types import EllipsisType
from typing import Any

import numpy as np
from anndata import AnnData
from matplotlib.axes import Axes

from .._adata.arguments.genes import Genes, read_mask_var, read_positions
from .._adata.arguments.plain import Columns, Seed, as_list, read_rng, whole_number
from .._adata.stored import reading
from .._core import groups
from .._core.adjusted.pca import Components
from .._core.metrics.measures import BeforeAfter, Sample
from .._messages import Argument, Cure, Fact, InputError
from ..tl._blanks import without_blanks
from ._colours import Colours, dot, levels_with_missing, one_column, read_colours, scale_for
from ._figure import Drawn, EmptyFigure, GivenAxes, finish, legend, panels
from ._names import read_label, with_named, write_names

# matplotlib's filled markers, the most distinct first.
MARKERS = "o^sDPvX*<>ph"
# The area that a panel's points share, in square points, and the limits on that of each.
TOTAL_POINT_AREA = 12_000
POINT_AREA_LIMITS = (2, 45)
# With more points, a PDF or SVG is slow to open unless they are stored as an image.
MOST_VECTOR_POINTS = 2000


def pca(
    adata: AnnData,
    *,
    color: Columns = None,
    shape: str | None = None,
    label: Sequence[str] | None = None,
    mask_var: Genes | EllipsisType | None = ...,
    components: Sequence[int] = (1, 2),
    max_obs: int = 20_000,
    rng: Seed = 0,
    key: str = "ruviii",
    ax: GivenAxes = None,
    show: bool | None = None,
) -> Drawn:
    """Plot principal components before and after adjustment, side by side.

    Parameters
    ----------
    adata
        Data with a fit.
    color
        `obs` columns or genes, one for each row of panels. ``uns[f"{color}_colors"]`` is honoured.
    shape
        An `obs` column of up to 12 groups.
    label
        Observations to name in the plot, such as those that :func:`ruviii.tl.check_samples` flags.
    mask_var
        The genes of the PCs, as in :func:`ruviii.tl.pca`.
    components
        The two components to show, counted from 1.
    max_obs, rng
        Larger data is shown by a sample of this size, drawn with this seed.
    key
        The name of the fit.
    ax
        One Axes for each panel, or a single one whose space they share.
    show
        Show the figure, or if False return its axes. The default is to show it unless `ax` is
        given.

    Returns
    -------
    list of Axes, or None

    Examples
    --------
    >>> adata = ruv.datasets.simulate()
    >>> ruv.tl.fit(adata, controls="control", replicates="sample")
    >>> before, after = ruv.pl.pca(adata, color="batch", shape="group", show=False)
    """
    runs = without_blanks(adata, key)
    names = read_label(adata, label)
    adata = runs
    fit, matrix = reading.read_fit_and_matrix(adata, key)
    genes = fit.comparable(read_mask_var(adata, mask_var))
    generator = read_rng(rng)
    rows = groups.sample_rows(adata.n_obs, whole_number(max_obs, "max_obs"), generator)
    rows = with_named(adata, rows, names)
    numbers = _read_components(components, n_available=min(len(rows) - 1, int(genes.sum())))
    shapes, shape_names = _read_shapes(adata, shape, rows)
    original = reading.read_original(adata, fit, matrix)
    sample = Sample.of(matrix, fit.w, fit.alpha, rows, original)
    colourings = [_read_colouring(adata, name, sample) for name in as_list(color) or [None]]

    pcs = sample.components(genes, max(numbers))
    # A component's sign is arbitrary. Matching them keeps a group on the same side in both panels.
    is_flipped = (pcs.before.scores * pcs.after.scores).sum(axis=0) < 0
    pcs.after.scores[:, is_flipped] *= -1

    axes = panels(ax, len(colourings), 2, (10, 4 * len(colourings)))
    drawing_order = generator.permutation(len(rows))  # so that no batch hides the others
    sample_note = f" ({len(rows):,} of {adata.n_obs:,})" if len(rows) < adata.n_obs else ""
    title_style: dict[str, Any] = {}
    if sample_note and isinstance(ax, EmptyFigure):  # which is too narrow for so long a title
        title_style["fontsize"] = "small"
    for left, right, colours in zip(axes[::2], axes[1::2], colourings, strict=True):
        _draw_points(left, pcs.before, numbers, colours.before, shapes, drawing_order)
        _draw_points(right, pcs.after, numbers, colours.after, shapes, drawing_order)
        for panel, side in zip((left, right), pcs, strict=True):
            x, y = side.scores[:, np.array(numbers) - 1].T
            write_names(panel, list(adata.obs_names[rows]), names, x, y)
        left.set_title(f"Before{sample_note}", **title_style)
        right.set_title(f"After{sample_note}", **title_style)
        colours.after.add_colour_bar(right)
        _add_legend(right, colours.after, shape, shape_names)
    return finish(axes, show, ax)


def _read_components(components: Sequence[int], n_available: int) -> list[int]:
    numbers = [whole_number(number, "components") for number in as_list(components)]
    if len(numbers) != 2 or max(numbers) > n_available:
        raise InputError(
            Fact(Argument("components"), f" is {components!r}."),
            Cure(f"Give two of the {n_available} components that the data has."),
        )
    return numbers


def _read_shapes(
    adata: AnnData, shape: str | None, rows: np.ndarray
) -> tuple[np.ndarray, list[str]]:
    """Return each row's place in MARKERS, and the level that each marker stands for."""
    if shape is None:
        return np.zeros(len(rows), int), []
    codes, names = levels_with_missing(one_column(adata, shape, "shape"))
    shown, shapes = np.unique(codes[rows], return_inverse=True)
    if len(shown) > len(MARKERS):
        raise InputError(
            Fact(
                Argument("shape"),
                f" column {shape!r} has {len(shown)} levels, over {len(MARKERS)}.",
            ),
            Cure("Use ", Argument("color"), " for it."),
        )
    return shapes, [names[level] for level in shown]


def _read_colouring(adata: AnnData, name: str | None, sample: Sample) -> BeforeAfter[Colours]:
    """Colour by an `obs` column, or by a gene's values before and after on one scale."""
    if name is None or name in adata.obs.columns or name not in adata.var_names:
        colours = read_colours(adata, name, sample.rows)
        return BeforeAfter(colours, colours)
    values = sample.values(read_positions(adata, [name], "color"))
    scale = scale_for(np.hstack(values))
    before = Colours(scale.to_rgba(values.before[:, 0]), name, scale=scale)
    after = Colours(scale.to_rgba(values.after[:, 0]), name, scale=scale)
    return BeforeAfter(before, after)


def _draw_points(
    ax: Axes,
    pcs: Components,
    numbers: list[int],
    colours: Colours,
    shapes: np.ndarray,
    drawing_order: np.ndarray,
) -> None:
    x_column, y_column = np.array(numbers) - 1
    n_points = len(shapes)
    area = float(np.clip(TOTAL_POINT_AREA / n_points, *POINT_AREA_LIMITS))
    for shape in np.unique(shapes):
        rows = drawing_order[shapes[drawing_order] == shape]
        ax.scatter(
            pcs.scores[rows, x_column],
            pcs.scores[rows, y_column],
            c=colours.rgba[rows],
            marker=MARKERS[shape],
            s=area,
            linewidths=0,
            rasterized=n_points > MOST_VECTOR_POINTS,
        )
    ax.set_xlabel(f"PC{x_column + 1} ({pcs.variance_ratio[x_column]:.1%})")
    ax.set_ylabel(f"PC{y_column + 1} ({pcs.variance_ratio[y_column]:.1%})")


def _add_legend(ax: Axes, colours: Colours, shape: str | None, shape_names: list[str]) -> None:
    """List the colours, and beneath them the shapes."""
    handles = list(colours.handles)
    labels = list(colours.labels)
    if labels and shape_names:  # an empty line, and a heading for the shapes
        handles += [dot("none"), dot("none")]
        labels += ["", str(shape)]
    handles += [dot("dimgrey", marker) for marker in MARKERS[: len(shape_names)]]
    labels += shape_names
    if handles:
        title = colours.title if colours.labels else str(shape)
        legend(ax, handles, labels, title)
