import pandas as pd
from anndata import AnnData
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from .._adata.arguments.values import in_memory
from .._adata.stored import reading
from ._figure import AFTER, BEFORE, CONCERN, Drawn, GivenAxes, finish, panels


def k_profile(
    adata: AnnData, *, key: str = "ruviii", ax: GivenAxes = None, show: bool | None = None
) -> Drawn:
    """Plot the size of the adjustment and the held-out error against k, with the chosen k marked.

    The norm rises steeply up to the true k, and then levels off. A later rise means too few controls.
    The held-out error is computed only by ``k="auto"``. A pooled fit shows its eigenvalues in that
    place, beside those that shuffled batch labels give. :func:`ruviii.pp.recipe_mass_spec` shows the held-out
    error that it chose by, without and with the drift removed.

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
    profile, axes = fit.profile, panels(ax, 1, 2, (9, 3.4))
    labels = {"norm": "Squared norm of Ŵα̂", "heldout_error": "Held-out mean squared error"}
    if "choice" in fit.entry:
        return finish(_draw_choice(axes, in_memory(fit.entry["choice"]["errors"]), fit.k), show, ax)
    if fit.pooled:
        labels = {"norm": labels["norm"], "eigenvalue": "Eigenvalue of RR'"}
        if profile["shuffled_eigenvalue"].notna().any():
            axes[1].plot(
                profile["k"], profile["shuffled_eigenvalue"], color=BEFORE, label="Batches shuffled"
            )
    for panel, (column, label) in zip(axes, labels.items(), strict=True):
        values = profile[column]
        panel.plot(profile["k"], values, "o-", color=AFTER, markersize=3.5, linewidth=1)
        panel.axvline(fit.k, color=CONCERN, linestyle="--", linewidth=1, label=f"k = {fit.k}")
        panel.set(xlabel="k", ylabel=label, xlim=(min(fit.k, 1) - 0.5, len(profile) + 0.5))
        panel.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
        panel.legend(frameon=False)
        if values.isna().all():
            why = (
                "Too few replicates to compute"
                if fit.params["k"] == "auto"
                else 'Computed only with k="auto"'
            )
            why = "Not computed for this fit" if fit.pooled else why
            panel.text(
                0.5, 0.5, why, ha="center", transform=panel.transAxes, backgroundcolor="white"
            )
            panel.set_yticks([])
        elif values.max() > 20 * values.min() > 0:  # near the limit on k both can explode
            panel.set_yscale("log")
    return finish(axes, show, ax)


def _draw_choice(axes: list[Axes], errors: pd.DataFrame, k: int) -> list[Axes]:
    axes[1].sharey(axes[0])
    for panel, drift in zip(axes, (False, True), strict=True):
        rows = errors[errors["drift"] == drift]
        panel.plot(rows["k"], rows["error"], "o-", color=AFTER, markersize=3.5, linewidth=1)
        panel.axvline(k, color=CONCERN, linestyle="--", linewidth=1, label=f"k = {k}")
        panel.set(
            xlabel="k",
            ylabel="Held-out gap, over that of strangers",
            title=f"Drift {'removed' if drift else 'left in'}",
        )
        panel.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
        panel.legend(frameon=False)
        if rows.empty:
            panel.text(
                0.5,
                0.5,
                "No replicates to judge by",
                ha="center",
                transform=panel.transAxes,
                backgroundcolor="white",
            )
    return axes
