import numpy as np
from anndata import AnnData

from .._adata.arguments.labels import is_quantity, read_numbers
from .._adata.arguments.plain import Columns
from .._adata.arguments.values import column_names, read_column
from .._adata.roles import read_roles
from .._adata.stored import reading
from .._core import groups
from .._core.evidence.measures import adjusted_r_squared
from .._core.labels import Labels
from .._messages import Argument, Cure, Fact, InputError
from ._figure import AS_TYPED, Drawn, GivenAxes, finish, panels

MOST_OBS, MOST_WRITTEN = 50_000, 20


def factors(
    adata: AnnData,
    color: Columns = None,
    *,
    key: str = "ruviii",
    ax: GivenAxes = None,
    show: bool | None = None,
) -> Drawn:
    """Plot how much of each factor of Ŵ each `obs` column explains.

    Factors should follow the unwanted variables, and not the biology. The measure is the adjusted R²,
    so a column with many levels gets no credit for chance.

    Parameters
    ----------
    adata
        Data with a fit.
    color
        `obs` columns, by default those that the fit used. Numbers are fitted by a line,
        except that up to 20 distinct whole numbers count as groups.
    key, ax, show
        As in :func:`ruviii.pl.pca`.

    Returns
    -------
    Axes or None

    Examples
    --------
    >>> adata = ruv.datasets.simulate()
    >>> ruv.tl.fit(adata, controls="control", replicates="sample")
    >>> ax = ruv.pl.factors(adata, ["batch", "group"], show=False)
    """
    fit = reading.read_fit(adata, key)
    roles = read_roles(adata, fit)
    names = column_names(adata, roles.columns if color is None else color, "color")
    if not names:
        raise InputError(
            Fact(Argument("color"), " names no column."),
            Cure("Give the `obs` columns to compare with Ŵ."),
        )
    if not fit.k:
        (panel,) = panels(ax, 1, 1, (5, 1.5))
        panel.text(0.5, 0.5, "k = 0: nothing was removed", ha="center", va="center")
        panel.set_axis_off()
        return finish([panel], show, ax)
    rows, shares = groups.sample_rows(adata.n_obs, MOST_OBS, np.random.default_rng(0)), []
    for name in names:
        column = read_column(adata, name)
        numeric = name in roles.continuous or (is_quantity(column) and name not in roles.columns)
        variable = read_numbers(adata, name, "color")[name] if numeric else Labels.of(column).codes
        shares.append(adjusted_r_squared(fit.w[rows], variable[rows]))

    (panel,) = panels(ax, 1, 1, (min(4 + 0.45 * fit.k, 13), 1.5 + 0.45 * len(names)))
    image = panel.imshow(shares, cmap="Blues", vmin=0, vmax=1, aspect="auto")
    ticks = range(0, fit.k, 1 + (fit.k - 1) // 25)
    panel.set_xticks(ticks, [str(i + 1) for i in ticks])
    panel.set_yticks(range(len(names)), [str(name) for name in names], **AS_TYPED)
    panel.set_xlabel("Factor of Ŵ")
    for (row, factor), share in np.ndenumerate(np.array(shares) if fit.k <= MOST_WRITTEN else []):
        colour = "white" if share > 0.6 else "black"
        panel.text(
            factor, row, f"{share:.2f}", ha="center", va="center", color=colour, fontsize="small"
        )
    panel.figure.colorbar(image, ax=panel, label="Adjusted R²", aspect=10)
    return finish([panel], show, ax)
