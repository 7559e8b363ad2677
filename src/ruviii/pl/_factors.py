import math

import numpy as np
from anndata import AnnData
from matplotlib.axes import Axes

from .._adata.arguments.labels import is_quantity, read_numbers
from .._adata.arguments.plain import Columns
from .._adata.arguments.values import column_names, read_column
from .._adata.roles import Roles, read_roles
from .._adata.stored import reading
from .._core import groups
from .._core.labels import Labels
from .._core.metrics.measures import adjusted_r_squared
from .._messages import Argument, Cure, Fact, InputError
from ..tl._blanks import without_blanks
from ._figure import AS_TYPED, Drawn, GivenAxes, finish, panels, write_in_middle

# A sample of this size gives R² to about the two decimals that are shown.
MOST_OBS = 50_000
# With more factors, a tile is too narrow to hold its number.
MOST_WRITTEN_FACTORS = 20
# More would overlap.
MOST_TICKS = 25
# Above this R² a tile is too dark for black text.
DARK_SHARE = 0.6


def factors(
    adata: AnnData,
    color: Columns = None,
    *,
    key: str = "ruviii",
    ax: GivenAxes = None,
    show: bool | None = None,
) -> Drawn:
    """Plot how much of each factor of Ŵ each `obs` column explains.

    Factors should follow the unwanted variables, and not the biology. The measure is the adjusted
    R², so a column with many levels gets no credit for chance.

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
    adata = without_blanks(adata, key)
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
        write_in_middle(panel, "k = 0: nothing was removed", va="center")
        panel.set_axis_off()
        return finish([panel], show, ax)
    rows = groups.sample_rows(adata.n_obs, MOST_OBS, np.random.default_rng(0))
    variables = [_read_variable(adata, name, roles)[rows] for name in names]
    shares = np.array([adjusted_r_squared(fit.w[rows], variable) for variable in variables])
    (panel,) = panels(ax, 1, 1, _figure_size(len(names), fit.k))
    _draw_shares(panel, shares, names)
    return finish([panel], show, ax)


def _figure_size(n_variables: int, k: int) -> tuple[float, float]:
    """Return inches: room for the labels, and for square tiles up to a screen's width."""
    tile = 0.45
    return min(4 + tile * k, 13), 1.5 + tile * n_variables


def _read_variable(adata: AnnData, name: str, roles: Roles) -> np.ndarray:
    """Read a column as numbers or as group codes: as the fit took it, or else by its look."""
    column = read_column(adata, name)
    is_numeric = name in roles.continuous if name in roles.columns else is_quantity(column)
    if is_numeric:
        return read_numbers(adata, name, "color")[name]
    return Labels.of(column).codes


def _draw_shares(ax: Axes, shares: np.ndarray, names: list[str]) -> None:
    """Draw variables × factors as tiles."""
    k = shares.shape[1]
    image = ax.imshow(shares, cmap="Blues", vmin=0, vmax=1, aspect="auto")
    ticks = range(0, k, math.ceil(k / MOST_TICKS))
    ax.set_xticks(ticks, [str(factor + 1) for factor in ticks])
    ax.set_yticks(range(len(names)), [str(name) for name in names], **AS_TYPED)
    ax.set_xlabel("Factor of Ŵ")
    if k <= MOST_WRITTEN_FACTORS:
        for (row, factor), share in np.ndenumerate(shares):
            colour = "white" if share > DARK_SHARE else "black"
            text = f"{share:.2f}"
            ax.text(factor, row, text, ha="center", va="center", color=colour, fontsize="small")
    ax.figure.colorbar(image, ax=ax, label="Adjusted R²", aspect=10)
