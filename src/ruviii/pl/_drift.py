import numpy as np
from anndata import AnnData
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from .._adata.arguments.genes import Genes, read_positions
from .._adata.arguments.plain import Columns, whole_number
from .._adata.arguments.runs import read_sequence
from .._adata.arguments.values import read_column, read_matrix, require_anndata
from .._adata.stored import drifts, reading
from .._adata.stored.entries import holds, is_entry
from .._blocks import Matrix, dense
from .._core import groups
from .._messages import Argument, Cure, Fact, InputError
from ._colours import dot
from ._figure import (
    AFTER,
    AS_TYPED,
    BEFORE,
    CONCERN,
    SIDES,
    Drawn,
    GivenAxes,
    finish,
    legend,
    panels,
)

MOST_GENES = 20


def drift(
    adata: AnnData,
    order: str,
    *,
    genes: Genes | None = None,
    batch: Columns = None,
    qc: str | None = None,
    n_genes: int = 4,
    key: str = "ruviii",
    ax: GivenAxes = None,
    show: bool | None = None,
) -> Drawn:
    """Plot features along the run order, before and after, with the curve, the batch edges and the QCs.

    Runs are evenly spaced, batch by batch. Values far off the scale are drawn at its edge.

    Parameters
    ----------
    adata
        Data from :func:`ruviii.pp.recipe_mass_spec` or :func:`ruviii.pp.drift`.
    order, batch, qc
        As in :func:`ruviii.pp.drift`. `batch` and `qc` default to those of that step.
    genes
        The features to show, one to a row. The default is the `n_genes` that drift most.
    key
        The name of the recipe's fit, or of the result of :func:`ruviii.pp.drift`.
    ax, show
        As in :func:`ruviii.pl.pca`.

    Returns
    -------
    list of Axes, or None

    Examples
    --------
    >>> adata = ruv.datasets.simulate()
    >>> adata.obs["order"] = range(96)
    >>> ruv.pp.drift(adata, "order", batch="batch")
    >>> axes = ruv.pl.drift(adata, "order", key="drift", show=False)
    """
    require_anndata(adata)
    fit, name = None, "drift" if key == "ruviii" and key not in adata.uns else key
    if is_entry(adata.uns.get(name), "fit"):
        fit, matrix = reading.read_fit_and_matrix(adata, key)
        name = f"{key}_drift" if "before" in fit.params else fit.params.get("layer", "")
        name = name if is_entry(adata.uns.get(name), "drift") else "drift"
    params = drifts.drift_params(adata, name)
    sequence = read_sequence(
        adata, order, params.get("unwanted") if batch is None else batch, qc or params.get("qc")
    )
    if genes is not None:
        shown = read_positions(adata, genes, "genes", all_needed=True)
    elif holds(adata, "var", f"{name}_share"):
        shown = np.argsort(-read_column(adata, f"{name}_share", "var").to_numpy())[
            : whole_number(n_genes, "n_genes")
        ]
    else:
        raise InputError(
            f"`var` has lost the column '{name}_share'.", Cure("Give ", Argument("genes"), ".")
        )
    if len(shown) > MOST_GENES:
        raise InputError(
            Fact(Argument("genes"), f" names {len(shown):,} features, too many for one figure."),
            Cure(f"Give at most {MOST_GENES}."),
        )

    def values(source: Matrix) -> np.ndarray:
        wanted = np.isin(np.arange(adata.n_vars), shown)
        block = dense(source.select(np.arange(adata.n_obs), wanted))
        return block[:, np.searchsorted(np.flatnonzero(wanted), shown)]

    before, levelled = (values(read_matrix(adata, layer)) for layer in (params.get("layer"), name))
    after = levelled if fit is None else values(matrix) - fit.w @ fit.alpha[:, shown]
    codes, times = sequence.batch.codes, np.nan_to_num(sequence.order, nan=np.inf)
    starts = np.array([times[rows].min() for rows in groups.members(codes)])
    runs = np.lexsort((times, codes, starts[codes]))
    axes = panels(ax, len(shown), 2, (11, 0.6 + 1.9 * len(shown)))
    for j, pair in enumerate(zip(axes[::2], axes[1::2], strict=True)):
        level = groups.observed_medians(levelled[~sequence.qc, j, None])
        known = before[~np.isnan(before[:, j]), j]
        low, high = np.quantile(known, [0.01, 0.99]) if len(known) else (0, 1)
        limits = low - 0.3 * (high - low) - 1e-6, high + 0.3 * (high - low) + 1e-6
        for panel, side in zip(pair, (before, after), strict=True):
            _draw(panel, np.clip(side[runs, j], *limits), codes[runs], sequence.qc[runs], limits)
        for rows in groups.members(codes[runs]):
            curve = (before - levelled)[runs[rows], j] + level
            pair[0].plot(
                rows[~np.isnan(curve)] + 1, curve[~np.isnan(curve)], color=AFTER, linewidth=1.6
            )
        pair[0].set_ylabel(str(adata.var_names[shown[j]])[:24], **AS_TYPED)
    for side, top, bottom in zip(SIDES, axes[:2], axes[-2:], strict=True):
        top.set_title(side)
        bottom.set_xlabel(f"Runs, by {order}", **AS_TYPED)
    entries = {
        "Sample": dot(BEFORE),
        **({"QC": dot(CONCERN, "D")} if sequence.qc.any() else {}),
        "Curve": Line2D([], [], color=AFTER),
    }
    legend(axes[1], list(entries.values()), list(entries))
    return finish(axes, show, ax)


def _draw(
    ax: Axes, values: np.ndarray, batch: np.ndarray, qc: np.ndarray, limits: tuple[float, float]
) -> None:
    x, size = np.arange(len(values)) + 1, float(np.clip(3000 / len(values), 3, 16))
    ax.scatter(x[~qc], values[~qc], s=size, color=BEFORE, linewidths=0)
    ax.scatter(x[qc], values[qc], s=size, color=CONCERN, marker="D", linewidths=0, zorder=3)
    ax.vlines(
        np.flatnonzero(np.diff(batch)) + 1.5, *limits, color="black", linewidth=0.5, linestyle=":"
    )
    ax.set_ymargin(0.03)
