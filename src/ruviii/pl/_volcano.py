from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from .._adata.arguments.plain import whole_number
from .._messages import Argument, Cure, Fact, InputError, examples
from ._figure import AFTER, AS_TYPED, BEFORE, CONCERN, Drawn, GivenAxes, finish, panels

MOST_PANELS = 24


def volcano(
    table: pd.DataFrame,
    *,
    group: str | None = None,
    contrast: str | None = None,
    fdr: float = 0.05,
    n_labels: int = 10,
    ax: GivenAxes = None,
    show: bool | None = None,
) -> Drawn:
    """Plot each gene's effect against its p-value, with the top genes labelled.

    Parameters
    ----------
    table
        The result of :func:`ruviii.tl.compare`. Each group and contrast gets a panel.
    group, contrast
        Show only this one.
    fdr
        Genes under this false discovery rate are coloured.
    n_labels
        The number of genes to name, by p-value.
    ax, show
        As in :func:`ruviii.pl.pca`.

    Returns
    -------
    Axes, list of Axes, or None

    Examples
    --------
    >>> adata = ruv.datasets.simulate(n_groups=2)
    >>> ruv.tl.fit(adata, controls="control", replicates="sample")
    >>> ax = ruv.pl.volcano(ruv.tl.compare(adata, "group"), show=False)
    """
    n_labels = whole_number(n_labels, "n_labels", least=0)
    parts = split_tests(table, group, contrast)
    axes = grid(ax, len(parts), (5.5, 4.5) if len(parts) < 3 else (4.6, 3.8))
    for panel, (title, rows) in zip(axes, parts.items(), strict=True):
        rows = rows.dropna(subset="pvalue").assign(
            height=lambda t: -np.log10(t["pvalue"].clip(lower=1e-300))
        )
        named = rows.iloc[np.lexsort((-rows["t"].abs(), rows["pvalue"]))[:n_labels]]
        room = 1.1 + 0.07 * min(max((len(str(gene)) for gene in named["gene"]), default=0), 30)
        found = rows["fdr"] < fdr
        colours = np.select([found & (rows["effect"] > 0), found], [CONCERN, AFTER], BEFORE)
        panel.scatter(
            rows["effect"],
            rows["height"],
            s=7,
            c=colours,
            linewidths=0,
            rasterized=len(rows) > 2000,
        )
        reach, top = (
            room * np.abs(rows["effect"].to_numpy()).max(initial=1e-3),
            1.08 * rows["height"].to_numpy().max(initial=1),
        )
        panel.set(xlabel="Effect", ylabel="−log10 p", xlim=(-reach, reach), ylim=(0, top))
        panel.set_title(
            f"{title}\n{found.sum():,} of {len(rows):,} genes at FDR {fdr:g}",
            fontsize="medium",
            **AS_TYPED,
        )
        _label(panel, named, reach, top)
    return finish(axes, show, ax)


def split_tests(
    table: pd.DataFrame, group: str | None = None, contrast: str | None = None
) -> dict[str, pd.DataFrame]:
    """Return the rows of each group and contrast, under a title."""
    needed = {"gene", "contrast", "effect", "t", "pvalue", "fdr"}
    if not isinstance(table, pd.DataFrame) or not needed <= set(table.columns) or table.empty:
        raise InputError(
            "This plot takes the table that `ruv.tl.compare` returns, with at least one row."
        )
    for column, wanted in {"group": group, "contrast": contrast}.items():
        if wanted is not None:
            known = table[column].astype(str) if column in table else pd.Series([], dtype=str)
            if not (known == str(wanted)).any():
                raise InputError(
                    Fact(
                        Argument(column),
                        f" is {wanted!r}. The table has {examples(known.unique(), 12) or 'none'}.",
                    )
                )
            table = table[known == str(wanted)]
    keys = [column for column in ("group", "contrast") if column in table]
    parts = {
        ": ".join(map(str, key)): rows
        for key, rows in table.groupby(keys, sort=False, observed=True)
    }
    if len(parts) > MOST_PANELS:
        raise InputError(
            f"The table holds {len(parts)} tests, too many for one figure.",
            Cure("Give the rows of a few."),
        )
    return parts


def grid(ax: GivenAxes, count: int, size: tuple[float, float]) -> list[Axes]:
    if ax is not None or count <= 3:
        return panels(ax, 1, count, (size[0] * count, size[1]))
    axes = panels(None, -(-count // 3), 3, (size[0] * 3, size[1] * -(-count // 3)))
    for spare in axes[count:]:
        spare.remove()
    return axes[:count]


def _label(ax: Axes, rows: pd.DataFrame, reach: float, top: float) -> None:
    """Stack the names at each side, so that none covers another."""
    for side, genes in rows.groupby(np.where(rows["effect"] > 0, 1, -1)):
        step, height = top * min(0.06, 1 / (len(genes) + 1)), np.inf
        for left, gene in zip(range(len(genes), 0, -1), genes.itertuples(), strict=True):
            height = max(min(gene.height, height - step), left * step)
            line = {"arrowstyle": "-", "linewidth": 0.4, "color": "grey", "relpos": (side < 0, 0.5)}
            place: dict[str, Any] = {
                "ha": "right" if side > 0 else "left",
                "va": "center",
                "fontsize": "small",
            }
            ax.annotate(
                str(gene.gene),
                (gene.effect, gene.height),
                (0.98 * side * reach, height),
                arrowprops=line,
                **place,
                **AS_TYPED,
            )
