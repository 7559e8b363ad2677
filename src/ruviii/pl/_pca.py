from collections.abc import Sequence
from types import EllipsisType

import numpy as np
from anndata import AnnData
from matplotlib.axes import Axes

from .._adata.arguments.genes import Genes, read_mask_var, read_positions
from .._adata.arguments.labels import categories
from .._adata.arguments.plain import Columns, Seed, as_list, read_rng, whole_number
from .._adata.stored import reading
from .._core import groups
from .._core.evidence.measures import Sample
from .._messages import Argument, Cure, Fact, InputError
from ._colours import Colours, dot, one_column, read_colours, scale_for
from ._figure import SIDES, Drawn, GivenAxes, finish, legend, panels

MARKERS = "o^sDPvX*<>ph"


def pca(
    adata: AnnData,
    *,
    color: Columns = None,
    shape: str | None = None,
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
        Show the figure, or if False return its axes. The default is to show it unless `ax` is given.

    Returns
    -------
    list of Axes, or None

    Examples
    --------
    >>> adata = ruv.datasets.simulate()
    >>> ruv.tl.fit(adata, controls="control", replicates="sample")
    >>> before, after = ruv.pl.pca(adata, color="batch", shape="group", show=False)
    """
    fit, matrix = reading.read_fit_and_matrix(adata, key)
    genes, generator = fit.comparable(read_mask_var(adata, mask_var)), read_rng(rng)
    rows = groups.sample_rows(adata.n_obs, whole_number(max_obs, "max_obs"), generator)
    wanted = [whole_number(number, "components") for number in as_list(components)]
    most = min(len(rows) - 1, int(genes.sum()))
    if len(wanted) != 2 or max(wanted) > most:
        raise InputError(
            Fact(Argument("components"), f" is {components!r}."),
            Cure(f"Give two of the {most} components that the data has."),
        )
    shapes, shape_names = _read_shapes(adata, shape, rows)
    sample = Sample.of(matrix, fit.w, fit.alpha, rows, reading.read_original(adata, fit, matrix))
    colourings = [_colours_of_sides(adata, name, sample) for name in as_list(color) or [None]]

    sides = sample.components(genes, max(wanted))
    # A component's sign is arbitrary. Matching them keeps a group on the same side in both panels.
    sides[1].scores[:, (sides[0].scores * sides[1].scores).sum(0) < 0] *= -1
    axes = panels(ax, len(colourings), 2, (10, 4 * len(colourings)))
    order = generator.permutation(len(rows))  # so that no batch hides the others
    style = {
        "s": float(np.clip(12_000 / len(rows), 2, 45)),
        "linewidths": 0,
        "rasterized": len(rows) > 2000,
    }
    suffix = f" ({len(rows):,} of {adata.n_obs:,})" if len(rows) < adata.n_obs else ""
    for left, right, colouring in zip(axes[::2], axes[1::2], colourings, strict=True):
        for panel, title, pcs, colours in zip((left, right), SIDES, sides, colouring, strict=True):
            for code in np.unique(shapes):
                part = order[shapes[order] == code]
                x, y = (pcs.scores[part, number - 1] for number in wanted)
                panel.scatter(x, y, c=colours.rgba[part], marker=MARKERS[code], **style)  # type: ignore[arg-type]
            xlabel, ylabel = (
                f"PC{number} ({pcs.variance_ratio[number - 1]:.1%})" for number in wanted
            )
            panel.set(title=title + suffix, xlabel=xlabel, ylabel=ylabel)
        _add_key(right, colouring[1], shape, shape_names)
    return finish(axes, show, ax)


def _read_shapes(
    adata: AnnData, shape: str | None, rows: np.ndarray
) -> tuple[np.ndarray, list[str]]:
    if shape is None:
        return np.zeros(len(rows), int), []
    codes, names = categories(one_column(adata, shape, "shape"))
    names.append("(missing)")
    shown, codes = np.unique(codes[rows] % len(names), return_inverse=True)
    if len(shown) > len(MARKERS):
        raise InputError(
            Fact(
                Argument("shape"),
                f" column {shape!r} has {len(shown)} levels, over {len(MARKERS)}.",
            ),
            Cure("Use ", Argument("color"), " for it."),
        )
    return codes, [names[i] for i in shown]


def _colours_of_sides(adata: AnnData, name: str | None, sample: Sample) -> list[Colours]:
    if name is None or name in adata.obs.columns or name not in adata.var_names:
        return [read_colours(adata, name, sample.rows)] * 2
    values = np.hstack(sample.values(read_positions(adata, [name], "color")))
    scale = scale_for(values)
    return [Colours(scale.to_rgba(side), name, scale=scale) for side in values.T]


def _add_key(ax: Axes, colours: Colours, shape: str | None, shape_names: list[str]) -> None:
    handles, labels = list(colours.handles), list(colours.labels)
    if labels and shape_names:
        handles, labels = [*handles, dot("none"), dot("none")], [*labels, "", str(shape)]
    handles += [dot("dimgrey", marker) for marker in MARKERS[: len(shape_names)]]
    colours.add_colour_bar(ax)
    if handles:
        title = colours.title if colours.labels else str(shape)
        legend(ax, handles, [*labels, *shape_names], title)
