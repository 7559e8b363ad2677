import numpy as np
import pandas as pd
from anndata import AnnData
from matplotlib.ticker import MaxNLocator

from .. import tl
from .._adata.arguments.genes import Genes, read_mask
from .._adata.arguments.plain import Columns, whole_number
from .._adata.arguments.values import require_anndata
from .._messages import Argument, Cure, Fact, InputError
from ._figure import AFTER, AS_TYPED, BEFORE, SIDES, Drawn, GivenAxes, finish, panels
from ._volcano import grid, split_tests

BREAKS = np.array([0, 0.001, 0.01, *np.arange(1, 21) / 20])


def pvalues(
    adata: AnnData | pd.DataFrame,
    factor: str | None = None,
    *,
    covariates: Columns = None,
    key: str = "ruviii",
    ax: GivenAxes = None,
    show: bool | None = None,
) -> Drawn:
    """Plot histograms of p-values, with the paper's break points.

    A good one is flat, with a spike at zero. Heights are densities, on a scale that is linear up to 2
    and logarithmic above, so that the spike doesn't hide the rest.

    Parameters
    ----------
    adata
        Data with a fit, for the before and after of :func:`ruviii.tl.differential`. Or the table of
        :func:`ruviii.tl.compare`, for a panel of each of its tests.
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
        shown = {title: rows["pvalue"] for title, rows in split_tests(adata).items()}
    elif factor is None:
        raise InputError(
            Fact(Argument("factor"), " is None."),
            Cure("Give the `obs` column to test, or the table of `ruv.tl.compare`."),
        )
    else:
        table = tl.differential(adata, factor, covariates=covariates, key=key)
        shown = {side: table[f"pvalue_{side.lower()}"] for side in SIDES}
    axes, top = grid(ax, len(shown), (4.5, 3.4)), 2.0
    for panel, (title, values) in zip(axes, shown.items(), strict=True):
        counts, colour = (
            np.histogram(values.dropna(), BREAKS)[0],
            BEFORE if title == SIDES[0] else AFTER,
        )
        density = counts / np.diff(BREAKS) / max(counts.sum(), 1)
        top = max(top, 1.2 * density.max())
        panel.bar(
            BREAKS[:-1],
            density,
            np.diff(BREAKS),
            align="edge",
            color=colour,
            edgecolor="black",
            linewidth=0.4,
        )
        panel.axhline(1, color="black", linestyle=":", linewidth=0.8)
        panel.set_xlabel("p-value" if factor is None else f"p-value for {factor}", **AS_TYPED)
        panel.set_title(title, **AS_TYPED)
        panel.set_ylabel("Density")
    ticks = [tick for tick in (0, 1, 2, 10, 100, 1000) if tick <= top]
    for panel in axes:
        panel.set_yscale("symlog", linthresh=2, linscale=2)
        panel.set(ylim=(0, top), yticks=ticks, yticklabels=[str(tick) for tick in ticks])
    return finish(axes, show, ax)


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
    """Plot how many positive controls are among the top N genes by p-value, before and after adjustment.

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
    positive, n_genes = (
        read_mask(adata, positive_controls, "positive_controls"),
        whole_number(n_genes, "n_genes"),
    )
    table = tl.differential(adata, factor, covariates=covariates, key=key)
    (panel,) = panels(ax, 1, 1, (5, 3.8))
    for side, colour, width in zip(SIDES, (BEFORE, AFTER), (3, 1.5), strict=True):
        p, t = (table[f"{name}_{side.lower()}"].to_numpy() for name in ("pvalue", "t"))
        top = np.lexsort((-np.abs(t), p))[
            : min(n_genes, int((~np.isnan(p)).sum()))
        ]  # p can underflow to ties
        panel.step(
            np.arange(len(top)) + 1,
            positive[top].cumsum(),
            where="mid",
            color=colour,
            label=side,
            lw=width,
        )
    panel.plot(
        [0, len(top)],
        [0, len(top) * positive.mean()],
        ":",
        color="black",
        linewidth=0.8,
        label="By chance",
    )
    panel.set_xlabel(f"Top N genes for {factor}", **AS_TYPED)
    panel.set_ylabel("Positive controls among them")
    panel.yaxis.set_major_locator(MaxNLocator(integer=True))
    panel.legend(frameon=False)
    return finish([panel], show, ax)
