import numpy as np
import pandas as pd
from anndata import AnnData
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from .. import tl
from .._adata.arguments.genes import Genes, read_mask
from .._adata.arguments.plain import Columns, whole_number
from .._adata.arguments.values import require_anndata
from .._messages import Argument, Cure, Fact, InputError
from ._figure import AFTER, AS_TYPED, BEFORE, SIDES, Drawn, GivenAxes, finish, panels, wrapped
from ._volcano import grid, split_tests

# The paper's: steps of 0.05, with two finer ones near zero.
BREAKS = np.array([0, 0.001, 0.01, *np.arange(1, 21) / 20])
# Those of a gene list. A bin of 0.001 is a hairline, and easily missed.
EVEN_BREAKS = np.arange(21) / 20
# Twice the density of a flat histogram, which then stands at half the linear part's height.
LINEAR_UP_TO = 2
# No density can pass the last, where every p-value is in the first bin.
DENSITY_TICKS = (0, 1, 2, 10, 100, 1000)
# The top of the axis, as a multiple of the highest bar.
HEADROOM = 1.2


def pvalues(
    adata: AnnData | pd.DataFrame,
    factor: str | None = None,
    *,
    covariates: Columns = None,
    key: str = "ruviii",
    ax: GivenAxes = None,
    show: bool | None = None,
) -> Drawn:
    """Plot histograms of p-values. A good one is flat, with a spike at zero.

    A table gets twenty even bars, of the number of genes. Before and after get the paper's break
    points, which are finer near zero. Their heights are densities, on a scale that is linear up to
    2 and logarithmic above, so that the spike doesn't hide the rest.

    Parameters
    ----------
    adata
        Data with a fit, for the before and after of :func:`ruviii.tl.differential`. Or the table
        of :func:`ruviii.tl.compare`, for a panel of each of its tests.
    factor, covariates
        As in :func:`ruviii.tl.differential`.
    key, ax, show
        As in :func:`ruviii.pl.pca`.

    Returns
    -------
    Axes, list of Axes, or None

    Examples
    --------
    >>> adata = ruv.datasets.simulate(n_groups=2)
    >>> ruv.tl.fit(adata, controls="control", replicates="sample")
    >>> before, after = ruv.pl.pvalues(adata, "group", show=False)
    """
    if isinstance(adata, pd.DataFrame):
        return finish(_draw_tests(split_tests(adata), ax), show, ax)
    if factor is None:
        raise InputError(
            Fact(Argument("factor"), " is None."),
            Cure("Give the `obs` column to test, or the table of `ruv.tl.compare`."),
        )
    table = tl.differential(adata, factor, covariates=covariates, key=key)
    shown = {side: table[f"pvalue_{side.lower()}"] for side in SIDES}
    axes = grid(ax, len(shown), (4.5, 3.4))
    top: float = LINEAR_UP_TO
    for panel, (title, values) in zip(axes, shown.items(), strict=True):
        densities = _densities(values)
        top = max(top, HEADROOM * densities.max())
        _draw_histogram(panel, densities, BEFORE if title == "Before" else AFTER)
        panel.set_xlabel(f"p-value for {factor}", **AS_TYPED)
        panel.set_title(title, **AS_TYPED)
    ticks = [tick for tick in DENSITY_TICKS if tick <= top]
    for panel in axes:
        panel.set_yscale("symlog", linthresh=LINEAR_UP_TO, linscale=2)
        panel.set(ylim=(0, top), yticks=ticks, yticklabels=[str(tick) for tick in ticks])
    return finish(axes, show, ax)


def _draw_tests(tests: dict[str, pd.DataFrame], ax: GivenAxes) -> list[Axes]:
    axes = grid(ax, len(tests), (5, 3.8))
    for panel, (title, rows) in zip(axes, tests.items(), strict=True):
        counts, _ = np.histogram(rows["pvalue"].dropna(), EVEN_BREAKS)
        widths = np.diff(EVEN_BREAKS)
        panel.bar(EVEN_BREAKS[:-1], counts, widths, align="edge", color=AFTER, edgecolor="white")
        panel.axhline(counts.mean(), color="black", linestyle=":", linewidth=0.8)
        panel.set(xlabel="p-value", ylabel="Genes")
        panel.set_title(wrapped(title), fontsize="medium", **AS_TYPED)
    return axes


def _densities(pvalues: pd.Series) -> np.ndarray:
    counts, _ = np.histogram(pvalues.dropna(), BREAKS)
    return counts / np.diff(BREAKS) / max(counts.sum(), 1)


def _draw_histogram(ax: Axes, densities: np.ndarray, colour: str) -> None:
    ax.bar(
        BREAKS[:-1],
        densities,
        width=np.diff(BREAKS),
        align="edge",
        color=colour,
        edgecolor="black",
        linewidth=0.4,
    )
    ax.axhline(1, color="black", linestyle=":", linewidth=0.8)
    ax.set_ylabel(f"Density (log scale above {LINEAR_UP_TO})")


def ranks(
    adata: AnnData,
    factor: str,
    positive_controls: Genes,
    *,
    covariates: Columns = None,
    n_genes: int = 50,
    key: str = "ruviii",
    ax: GivenAxes = None,
    show: bool | None = None,
) -> Drawn:
    """Plot the number of positive controls among the top N genes by p-value, before and after.

    Parameters
    ----------
    adata, factor, covariates
        As in :func:`ruviii.tl.differential`.
    positive_controls
        Genes known to respond to the factor: a boolean `var` column, a mask or names.
    n_genes
        The largest N.
    key, ax, show
        As in :func:`ruviii.pl.pca`.

    Returns
    -------
    Axes or None

    Examples
    --------
    >>> adata = ruv.datasets.simulate(n_groups=2)
    >>> ruv.tl.fit(adata, controls="control", replicates="sample")
    >>> ax = ruv.pl.ranks(adata, "group", ~adata.var["control"], show=False)
    """
    require_anndata(adata)
    is_positive = read_mask(adata, positive_controls, "positive_controls")
    n_genes = whole_number(n_genes, "n_genes")
    table = tl.differential(adata, factor, covariates=covariates, key=key)
    top_before = _ranked_genes(table["pvalue_before"], table["t_before"])[:n_genes]
    top_after = _ranked_genes(table["pvalue_after"], table["t_after"])[:n_genes]

    (panel,) = panels(ax, 1, 1, (5, 3.8))
    # The first line is wider, so that it shows where the second lies on it.
    _draw_running_count(panel, is_positive[top_before], "Before", BEFORE, linewidth=3)
    _draw_running_count(panel, is_positive[top_after], "After", AFTER, linewidth=1.5)
    ends = np.array([0, len(top_after)])
    by_chance = ends * is_positive.mean()
    panel.plot(ends, by_chance, ":", color="black", linewidth=0.8, label="By chance")
    panel.set_xlabel(f"Top N genes for {factor}", **AS_TYPED)
    panel.set_ylabel("Positive controls among them")
    panel.yaxis.set_major_locator(MaxNLocator(integer=True))
    panel.legend(frameon=False)
    return finish([panel], show, ax)


def _ranked_genes(pvalues: pd.Series, t: pd.Series) -> np.ndarray:
    """Return the positions of the tested genes, by p-value. |t| orders those that underflow."""
    order = np.lexsort((-t.abs().to_numpy(), pvalues.to_numpy()))
    return order[: pvalues.count()]  # NaN sorts last


def _draw_running_count(
    ax: Axes, is_positive: np.ndarray, label: str, colour: str, linewidth: float
) -> None:
    n_top = np.arange(1, len(is_positive) + 1)
    found = is_positive.cumsum()
    ax.step(n_top, found, where="mid", color=colour, label=label, linewidth=linewidth)
