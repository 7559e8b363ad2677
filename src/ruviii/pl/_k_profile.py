import pandas as pd
from anndata import AnnData
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from .._adata.arguments.values import in_memory
from .._adata.stored import reading
from ._figure import (
    AFTER,
    BEFORE,
    CONCERN,
    Drawn,
    EmptyFigure,
    GivenAxes,
    finish,
    panels,
    write_in_middle,
)

# Near the limit on k the values can explode. Past this ratio a linear axis would flatten the rest.
WIDEST_LINEAR_RANGE = 20


def k_profile(
    adata: AnnData, *, key: str = "ruviii", ax: GivenAxes = None, show: bool | None = None
) -> Drawn:
    """Plot the size of the adjustment and the held-out error against k, with the chosen k marked.

    The norm rises steeply up to the true k, and then levels off. A later rise means too few
    controls. The held-out error is computed only by ``k="auto"``. A pooled fit shows its
    eigenvalues in that place, beside those that shuffled batch labels give.
    :func:`ruviii.pp.recipe_mass_spec` shows the held-out error that it chose by, without and with
    the drift removed.

    Parameters
    ----------
    adata
        Data with a fit.
    key, ax, show
        As in :func:`ruviii.pl.pca`.

    Returns
    -------
    list of Axes, or None

    Examples
    --------
    >>> adata = ruv.datasets.simulate()
    >>> ruv.tl.fit(adata, controls="control", replicates="sample")
    >>> norm, error = ruv.pl.k_profile(adata, show=False)
    """
    fit = reading.read_fit(adata, key)
    is_narrow = isinstance(ax, EmptyFigure)  # so the panels are stacked
    axes = panels(ax, 2, 1, (5, 5.5)) if is_narrow else panels(ax, 1, 2, (9, 3.4))
    left, right = axes
    if "choice" in fit.entry:
        errors = in_memory(fit.entry["choice"]["errors"])
        is_levelled = errors["drift"].astype(bool)
        subject = "Drift" if fit.params.get("order") else "Batch levels"
        right.sharey(left)
        _draw_recipe_errors(left, errors[~is_levelled], fit.k, f"{subject} left in")
        _draw_recipe_errors(right, errors[is_levelled], fit.k, f"{subject} removed")
        return finish(axes, show, ax)

    _draw_profile(left, fit, "norm", "Amount removed\n(squared norm of Ŵα̂)")
    if fit.pooled:
        shuffled = fit.profile["shuffled_eigenvalue"]
        if shuffled.notna().any():
            right.plot(fit.profile["k"], shuffled, color=BEFORE, label="Batches shuffled")
        _draw_profile(right, fit, "eigenvalue", "Strength of the factor\n(eigenvalue)")
    else:
        _draw_profile(right, fit, "heldout_error", "Error on held-out replicates\n(mean square)")
    return finish(axes, show, ax)


def _draw_curve(ax: Axes, ks: pd.Series, values: pd.Series, chosen_k: int) -> None:
    ax.plot(ks, values, "o-", color=AFTER, markersize=3.5, linewidth=1)
    ax.axvline(chosen_k, color=CONCERN, linestyle="--", linewidth=1, label=f"k = {chosen_k}")
    ax.set_xlabel("k")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    ax.legend(frameon=False)


def _draw_profile(ax: Axes, fit: reading.StoredFit, column: str, label: str) -> None:
    profile = fit.profile
    values = profile[column]
    _draw_curve(ax, profile["k"], values, fit.k)
    first_k = min(fit.k, 1)
    ax.set(ylabel=label, xlim=(first_k - 0.5, len(profile) + 0.5))
    if values.isna().all():
        write_in_middle(ax, _why_not_computed(fit), backgroundcolor="white")
        ax.set_yticks([])
    elif values.min() > 0 and values.max() > WIDEST_LINEAR_RANGE * values.min():
        ax.set_yscale("log")


def _why_not_computed(fit: reading.StoredFit) -> str:
    if fit.pooled:
        return "Not computed for this fit"
    if fit.params["k"] == "auto":
        return "Too few replicates to compute"
    return 'Computed only with k="auto"'


def _draw_recipe_errors(ax: Axes, errors: pd.DataFrame, chosen_k: int, title: str) -> None:
    _draw_curve(ax, errors["k"], errors["error"], chosen_k)
    ax.set(ylabel="Gap between held-out repeats\n(1 = unrelated samples)", title=title)
    if errors.empty:
        write_in_middle(ax, "No replicates to judge by", backgroundcolor="white")
