import numpy as np
from anndata import AnnData
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from .._adata.arguments.genes import Genes, read_positions
from .._adata.arguments.plain import Columns, whole_number
from .._adata.arguments.runs import Sequence, read_sequence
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

# Each takes a row of the figure.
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
    """Plot features along the run order, before and after, with the curve, batch edges and QCs.

    Runs are evenly spaced, batch by batch. Values far off the scale are drawn at its edge. Blanks
    are left out, and so is the loading where the recipe removed it.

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
    fit = None
    if is_entry(adata.uns.get(key), "fit"):
        fit, matrix = reading.read_fit_and_matrix(adata, key)
    name = _name_of_drift(adata, key, fit)
    params = drifts.drift_params(adata, name)
    if batch is None:
        batch = params.get("unwanted")
    blank = params["blank"] if holds(adata, "obs", params.get("blank", "")) else None
    sequence = read_sequence(adata, order, batch, qc or params.get("qc"), blank)
    shown = _features_to_show(adata, name, genes, n_genes)

    before = _columns(read_matrix(adata, params.get("layer")), shown)
    levelled = _columns(read_matrix(adata, name), shown)
    after = levelled if fit is None else _columns(matrix, shown) - fit.w @ fit.alpha[:, shown]
    curves = before - levelled + groups.observed_medians(levelled[~sequence.qc & ~sequence.blank])

    runs = _in_run_order(sequence)
    batches = sequence.batch.codes[runs]
    axes = panels(ax, len(shown), 2, (11, 0.6 + 1.9 * len(shown)))
    for j, (left, right) in enumerate(zip(axes[::2], axes[1::2], strict=True)):
        limits = _limits(before[runs, j])
        _draw_runs(left, np.clip(before[runs, j], *limits), batches, sequence.qc[runs], limits)
        _draw_runs(right, np.clip(after[runs, j], *limits), batches, sequence.qc[runs], limits)
        _draw_curve(left, curves[runs, j], batches)
        left.set_ylabel(str(adata.var_names[shown[j]])[:24], **AS_TYPED)
    titles = list(SIDES)
    if "loading" in params and str(params.get("layer")).endswith("_normalised"):
        titles[0] += ",\nless each run's loading"
    for side, top, bottom in zip(titles, axes[:2], axes[-2:], strict=True):
        top.set_title(side)
        bottom.set_xlabel(f"Runs, by {order}", **AS_TYPED)

    entries = {"Sample": dot(BEFORE)}
    if sequence.qc.any():
        entries["QC"] = dot(CONCERN, "D")
    entries["Curve"] = Line2D([], [], color=AFTER)
    legend(axes[1], list(entries.values()), list(entries))
    return finish(axes, show, ax)


def _name_of_drift(adata: AnnData, key: str, fit: reading.StoredFit | None) -> str:
    """Return the key of the drift step that `key` names, or that came before its fit."""
    if fit is None:
        return "drift" if key == "ruviii" and key not in adata.uns else key
    name = f"{key}_drift" if fit.is_mass_spec else fit.params.get("layer", "")
    return name if is_entry(adata.uns.get(name), "drift") else "drift"


def _features_to_show(adata: AnnData, name: str, genes: Genes | None, n_genes: int) -> np.ndarray:
    if genes is not None:
        shown = read_positions(adata, genes, "genes", all_needed=True)
    elif holds(adata, "var", f"{name}_share"):
        share = read_column(adata, f"{name}_share", "var").to_numpy()
        shown = np.argsort(-share)[: whole_number(n_genes, "n_genes")]
    else:
        raise InputError(
            f"`var` has lost the column '{name}_share'.", Cure("Give ", Argument("genes"), ".")
        )
    if len(shown) > MOST_GENES:
        raise InputError(
            Fact(Argument("genes"), f" names {len(shown):,} features, too many for one figure."),
            Cure(f"Give at most {MOST_GENES}."),
        )
    return shown


def _columns(matrix: Matrix, features: np.ndarray) -> np.ndarray:
    n_runs, n_features = matrix.shape
    wanted = np.isin(np.arange(n_features), features)
    block = dense(matrix.select(np.arange(n_runs), wanted))
    return block[:, np.searchsorted(np.flatnonzero(wanted), features)]


def _in_run_order(sequence: Sequence) -> np.ndarray:
    """Sort the batches by their first run, and the runs within them. Leave out the blanks."""
    runs = np.flatnonzero(~sequence.blank)
    batch = groups.renumber(sequence.batch.codes[runs])
    times = np.nan_to_num(sequence.order[runs], nan=np.inf)
    starts = np.array([times[rows].min() for rows in groups.members(batch)])
    return runs[np.lexsort((times, batch, starts[batch]))]


def _limits(values: np.ndarray) -> tuple[float, float]:
    """Return a range that a few failed injections don't stretch."""
    observed = values[~np.isnan(values)]
    low, high = np.quantile(observed, [0.01, 0.99]) if len(observed) else (0, 1)
    margin = 0.3 * (high - low) + 1e-6
    return low - margin, high + margin


def _draw_runs(
    ax: Axes, values: np.ndarray, batch: np.ndarray, qc: np.ndarray, limits: tuple[float, float]
) -> None:
    x = np.arange(len(values)) + 1
    size = float(np.clip(3000 / len(values), 3, 16))
    ax.scatter(x[~qc], values[~qc], s=size, color=BEFORE, linewidths=0)
    ax.scatter(x[qc], values[qc], s=size, color=CONCERN, marker="D", linewidths=0, zorder=3)
    edges = np.flatnonzero(np.diff(batch)) + 1.5
    ax.vlines(edges, *limits, color="black", linewidth=0.5, linestyle=":")
    ax.set_ymargin(0.03)


def _draw_curve(ax: Axes, curve: np.ndarray, batch: np.ndarray) -> None:
    for rows in groups.members(groups.renumber(batch)):
        observed = rows[~np.isnan(curve[rows])]
        ax.plot(observed + 1, curve[observed], color=AFTER, linewidth=1.6)
