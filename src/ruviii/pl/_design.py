from itertools import pairwise

import numpy as np
from anndata import AnnData
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import ListedColormap
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from scipy import sparse

from .._adata.arguments.labels import categories, read_each
from .._adata.arguments.plain import Columns, as_list, rereadable
from .._adata.arguments.values import read_column, require_anndata
from .._adata.designs import read_design
from .._adata.roles import read_condition, read_roles, surviving_design
from .._adata.stored import reading
from .._core import groups
from .._core.labels import Labels, crossed
from .._core.prps.strata import unlinked_levels
from .._messages import Argument, Cure, Fact, InputError
from ._figure import AS_TYPED, CONCERN, Drawn, GivenAxes, finish, legend, panels

CELLS = {"no observations": "white", "linked to no other level": "#fbd9b5", "linked": "#d5e6f4"}
LINKS = {"replicates": "#1b7837", "pseudo-samples": "#1f5fa4"}
MOST_TICKS = 60


@rereadable
def design(
    adata: AnnData,
    unwanted: str | None = None,
    *,
    biology: Columns = None,
    replicates: Columns = None,
    prps: Columns = None,
    key: str = "ruviii",
    ax: GivenAxes = None,
    show: bool | None = None,
) -> Drawn:
    """Plot biology × batch: how many observations each has, which are linked, and where the gaps are.

    Arcs join the batches that one set of replicates (above) or pseudo-samples (below) covers.
    A batch that nothing links to the others is named in red. It works before a fit, too.

    Parameters
    ----------
    adata
        The study.
    unwanted
        The `obs` column of the batches. The default is the first that made pseudo-samples.
    biology
        `obs` columns whose combination makes the rows. The default is that of the pseudo-samples.
    replicates, prps
        As in :func:`ruviii.pp.ruviii`. With neither, those of the fit are shown, or if there is
        no fit, all pseudo-samples.
    key, ax, show
        As in :func:`ruviii.pl.pca`.

    Returns
    -------
    Axes or None

    Examples
    --------
    >>> adata = ruv.datasets.bladder()
    >>> ruv.pp.prps(adata, "batch", biology="status")
    >>> ax = ruv.pl.design(adata, show=False)
    """
    require_anndata(adata)
    roles = read_roles(
        adata, reading.read_fit(adata, key) if key in adata.uns or key != "ruviii" else None
    )
    across = read_each(adata, roles.unwanted[:1] if unwanted is None else unwanted, "unwanted")
    if not across:
        raise InputError(
            Fact(Argument("unwanted"), " is None, and no pseudo-samples name it."),
            Cure("Give the `obs` column of the batches."),
        )
    down = read_each(adata, roles.biology if biology is None else biology, "biology")
    columns, rows = _in_display_order(adata, across), _in_display_order(adata, down)
    given = bool(as_list(replicates) or as_list(prps))
    read = read_design if given else surviving_design
    real, pseudo = (as_list(replicates), as_list(prps)) if given else (roles.replicates, roles.prps)
    designs = [
        read(adata, real, None) if real else None,
        read(adata, None, pseudo) if pseudo else None,
    ]
    sets = [
        sparse.csr_array((adata.n_obs, 0)) if one is None else one.membership() for one in designs
    ]

    shape = len(rows.names), len(columns.names)
    known = (rows.codes >= 0) & (columns.codes >= 0)
    cell = np.where(known, rows.codes * shape[1] + columns.codes, -1)
    counts = np.bincount(cell[known], minlength=shape[0] * shape[1])
    state = np.minimum(counts, 1)
    (panel,) = panels(ax, 1, 1, (min(4.5 + 0.5 * shape[1], 15), min(1.6 + 0.65 * shape[0], 12)))
    for membership, colour, side in zip(sets, LINKS.values(), (-1, 1), strict=True):
        links = _links(membership, cell, shape[1])
        state[links.ravel()] = 2
        _draw_arcs(panel, links, shape[1], colour, side)
    panel.imshow(
        state.reshape(shape),
        cmap=ListedColormap(list(CELLS.values())),
        vmin=0,
        vmax=2,
        aspect="auto",
    )
    if max(shape) <= 40:
        for (row, column), count in np.ndenumerate(counts.reshape(shape)):
            panel.text(column, row, f"{count or ''}", ha="center", va="center", fontsize="small")
    _label(
        panel,
        rows,
        columns,
        unlinked_levels(
            sparse.hstack(sets, format="csr"), columns.codes, read_condition(adata, roles)
        ),
    )
    panel.set_xlabel(", ".join(map(str, across)), **AS_TYPED)
    panel.set_ylabel(", ".join(map(str, down)), **AS_TYPED)
    handles = [
        Patch(facecolor=colour, edgecolor="grey", linewidth=0.5) for colour in CELLS.values()
    ]
    legend(
        panel,
        [*handles, *(Line2D([], [], color=colour) for colour in LINKS.values())],
        [*CELLS, *LINKS],
    )
    return finish([panel], show, ax)


def _in_display_order(adata: AnnData, each: dict[str, Labels]) -> Labels:
    labels = crossed(each, adata.n_obs)
    if not each:
        return Labels(labels.codes, ["all"])
    first = groups.first_rows(labels.codes)
    order = np.lexsort([categories(read_column(adata, name))[0][first] for name in reversed(each)])
    return Labels(np.append(np.argsort(order), -1)[labels.codes], [labels.names[i] for i in order])


def _links(membership: sparse.csr_array, cell: np.ndarray, width: int) -> np.ndarray:
    """Return the distinct pairs of cells, in different columns, that chain each set together."""
    touched = (membership.T @ groups.indicator(cell)).tocsr()
    chains = (
        sorted(cells, key=lambda c: (c % width, c))
        for cells in np.split(touched.indices, touched.indptr[1:-1])
    )
    links = {(a, b) for chain in chains for a, b in pairwise(chain) if a % width != b % width}
    return np.array(sorted(links), int).reshape(-1, 2)


def _draw_arcs(ax: Axes, links: np.ndarray, width: int, colour: str, side: int) -> None:
    t = np.linspace(0, 1, 15)
    y, x = (ends[:, :1] * (1 - t) + ends[:, 1:] * t for ends in np.divmod(links, width))
    rise = 0.28 * np.sqrt(np.abs(x[:, -1:] - x[:, :1]) / max(width - 1, 1))
    arcs = np.stack([x, y + side * (0.17 + rise * np.sin(np.pi * t))], axis=-1)
    ax.add_collection(LineCollection(list(arcs), colors=colour, linewidths=1.1, zorder=2))


def _label(ax: Axes, rows: Labels, columns: Labels, unlinked: np.ndarray) -> None:
    down = range(0, len(rows.names), 1 + len(rows.names) // MOST_TICKS)
    across = np.union1d(
        np.arange(0, len(columns.names), 1 + len(columns.names) // MOST_TICKS),
        unlinked[:MOST_TICKS],
    )
    names = [columns.names[i] for i in across]
    ax.set_yticks(down, [rows.names[i] for i in down], **AS_TYPED)
    ax.set_xticks(across, names, rotation=90 if max(map(len, names)) > 3 else 0, **AS_TYPED)
    for position, text in zip(across, ax.get_xticklabels(), strict=True):
        if position in unlinked:
            text.set(color=CONCERN, fontweight="bold")
    ax.spines[:].set_visible(True)
