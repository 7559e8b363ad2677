import numpy as np
from anndata import AnnData
from matplotlib.axes import Axes

from .._adata.arguments.labels import categories
from .._adata.arguments.plain import Seed, read_rng, whole_number
from .._adata.stored import reading
from .._core import groups
from .._core.evidence import measures
from ._colours import one_column, read_colours
from ._figure import AS_TYPED, SIDES, Drawn, GivenAxes, finish, legend, panels

MOST_BOXES, MOST_NAMES = 200, 24


def rle(
    adata: AnnData,
    *,
    color: str | None = None,
    order: str | None = None,
    max_obs: int = 1000,
    rng: Seed = 0,
    key: str = "ruviii",
    ax: GivenAxes = None,
    show: bool | None = None,
) -> Drawn:
    """Plot relative log expression (RLE) before and after adjustment, on one scale.

    Each bar is one observation's values less the genes' medians: its quartiles and its median, and
    for up to 200 observations whiskers at 5% and 95%. Unwanted variation moves medians off zero.
    It uses the genes that are non-zero in at least half the observations, or else the 100 nearest to that.

    Parameters
    ----------
    adata
        Data with a fit.
    color
        An `obs` column. ``uns[f"{color}_colors"]`` is honoured.
    order
        The `obs` column to sort by, if not `color`.
    max_obs, rng, key, ax, show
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
    fit, matrix = reading.read_fit_and_matrix(adata, key)
    generator = read_rng(rng)
    rows = groups.sample_rows(adata.n_obs, whole_number(max_obs, "max_obs"), generator)
    colours, order = read_colours(adata, color, rows), color if order is None else order
    places = np.arange(len(rows))
    if order is not None:
        codes, names = categories(one_column(adata, order, "order").iloc[rows])
        places = np.argsort(codes % (len(names) + 1), kind="stable")

    sample = measures.Sample.of(
        matrix, fit.w, fit.alpha, rows, reading.read_original(adata, fit, matrix)
    )
    values = sample.values(sample.genes(generator))
    genes = measures.rle_genes(values[0])
    quantiles = np.array([measures.rle_quantiles(side[:, genes])[places] for side in values])
    drawn = quantiles if len(rows) <= MOST_BOXES else quantiles[..., 1:4]
    limit = 1.05 * float(np.nan_to_num(np.abs(drawn)).max()) or 1.0

    axes = panels(ax, 2, 1, (10, 5.5))
    for panel, title, side in zip(axes, SIDES, quantiles, strict=True):
        _draw(panel, side, colours.rgba[places])
        panel.set(title=title, ylabel="RLE", xticks=[], xlim=(-1, len(rows)), ylim=(-limit, limit))
        colours.add_colour_bar(panel)
    if len(rows) <= MOST_NAMES:
        axes[1].set_xticks(
            range(len(rows)), list(adata.obs_names[rows[places]]), rotation=90, **AS_TYPED
        )
    counted = f"{len(rows):,} of {adata.n_obs:,}" if len(rows) < adata.n_obs else f"{len(rows):,}"
    by = "" if order is None else f", by {order}"
    axes[1].set_xlabel(f"{counted} observations{by} ({len(genes):,} genes)", **AS_TYPED)
    if colours.handles:
        legend(axes[0], colours.handles, colours.labels, colours.title)
    return finish(axes, show, ax)


def _draw(ax: Axes, quantiles: np.ndarray, colours: np.ndarray) -> None:
    x, few = np.arange(len(quantiles)), len(quantiles) <= MOST_BOXES
    low, first, median, third, high = quantiles.T
    if few:
        ax.vlines(x, low, high, colors=colours.tolist(), linewidth=0.7)
        ax.bar(x, third - first, 0.8, first, color=colours)
        ax.hlines(median, x - 0.4, x + 0.4, color="black", linewidth=1.5)
    else:
        ax.vlines(
            x,
            first,
            third,
            colors=colours.tolist(),
            linewidth=max(600 / len(x), 0.5),
            rasterized=True,
        )
        ax.scatter(x, median, s=2, color="black", linewidths=0, zorder=3, rasterized=True)
    ax.axhline(0, color="black", linewidth=0.5, linestyle=":")
