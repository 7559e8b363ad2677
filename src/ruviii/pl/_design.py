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
from .._adata.roles import Roles, read_condition, read_qcs, read_roles, surviving_design
from .._adata.stored import reading
from .._core import groups
from .._core.labels import Labels, crossed
from .._core.prps.strata import unlinked_levels
from .._core.ruv3.design import Design
from .._messages import Argument, Cure, Fact, InputError
from ..tl._blanks import without_blanks
from ._figure import AS_TYPED, CONCERN, Drawn, GivenAxes, finish, legend, panels, wrapped

# A tile is one biological group in one batch. Its states, in the order of their codes:
TILE_COLOURS = {
    "no observations": "white",
    "batch linked to no other": "#fbd9b5",
    "linked": "#d5e6f4",
    "no link of its own": "#ececec",
}
EMPTY, UNLINKED, LINKED, NO_OWN_LINK = range(len(TILE_COLOURS))
LINK_COLOURS = {"replicates": "#1b7837", "pseudo-samples": "#1f5fa4"}
# The y axis points down.
LINK_DIRECTIONS = {"replicates": -1, "pseudo-samples": 1}
# With more levels along a side, their names would overlap.
MOST_TICKS = 60
# With more, a tile is too small to hold its count.
MOST_COUNTED_LEVELS = 40
# Longer names of batches are turned upright.
LONGEST_FLAT_NAME = 3
# Longer names are broken into lines, which leaves room for the tiles.
NAME_WIDTH = 24
# In tiles. An arc starts clear of the count, and the longest still stays within its own row.
ARC_START = 0.17
ARC_RISE = 0.28
# Enough for an arc to look smooth.
ARC_POINTS = 15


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
    """Plot biology × batch: the observations in each, which are linked, and where the gaps are.

    Arcs join the batches that one set of replicates (above) or pseudo-samples (below) covers.
    A batch that nothing links to the others is orange, and named in red. The fit's QCs get a row of
    their own, and so do observations that lack a label. It works before a fit, too.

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
    fit = None
    if key in adata.uns or key != "ruviii":  # a key that the user names must exist
        adata = without_blanks(adata, key)
        fit = reading.read_fit(adata, key)
    roles = read_roles(adata, fit)
    batch_columns = read_each(
        adata, roles.unwanted[:1] if unwanted is None else unwanted, "unwanted"
    )
    if not batch_columns:
        raise InputError(
            Fact(Argument("unwanted"), " is None, and no pseudo-samples name it."),
            Cure("Give the `obs` column of the batches."),
        )
    biology_columns = read_each(adata, roles.biology if biology is None else biology, "biology")
    columns = _in_display_order(adata, batch_columns)
    rows = _with_qcs_and_unlabelled(adata, roles, _in_display_order(adata, biology_columns))
    memberships = _read_memberships(adata, roles, as_list(replicates), as_list(prps))
    all_sets = sparse.hstack(list(memberships.values()), format="csr")
    unlinked = unlinked_levels(all_sets, columns.codes, read_condition(adata, roles))

    (panel,) = panels(ax, 1, 1, _figure_size(len(rows.names), len(columns.names)))
    _draw_tiles(panel, rows, columns, memberships, unlinked)
    _name_levels(panel, rows, columns, unlinked)
    panel.set_xlabel(", ".join(map(str, batch_columns)), **AS_TYPED)
    panel.set_ylabel(", ".join(map(str, biology_columns)), **AS_TYPED)
    tiles = [
        Patch(facecolor=colour, edgecolor="grey", linewidth=0.5) for colour in TILE_COLOURS.values()
    ]
    lines = [Line2D([], [], color=colour) for colour in LINK_COLOURS.values()]
    legend(panel, [*tiles, *lines], [*TILE_COLOURS, *LINK_COLOURS])
    return finish([panel], show, ax)


def _figure_size(n_rows: int, n_columns: int) -> tuple[float, float]:
    """Return inches: room for the legend and labels, and for the tiles, up to a screenful."""
    width = min(4.5 + 0.5 * n_columns, 15)
    height = min(1.6 + 0.65 * n_rows, 12)
    return width, height


def _in_display_order(adata: AnnData, columns: dict[str, Labels]) -> Labels:
    """Cross some columns, and number the groups in the order of the columns' categories."""
    labels = crossed(columns, adata.n_obs)
    if not columns:
        return Labels(labels.codes, ["all"])
    first_rows = groups.first_rows(labels.codes)
    sort_keys = []
    for name in reversed(columns):  # lexsort takes its main key last
        category_codes, _ = categories(read_column(adata, name))
        sort_keys.append(category_codes[first_rows])
    order = np.lexsort(sort_keys)
    new_codes = np.append(np.argsort(order), -1)  # a missing label stays missing
    return Labels(new_codes[labels.codes], [labels.names[i] for i in order])


def _with_qcs_and_unlabelled(adata: AnnData, roles: Roles, rows: Labels) -> Labels:
    """Add rows for those that have no biological group, since they may hold the only links."""
    names = [*rows.names, "no label", "QCs"]
    codes = np.where(rows.codes < 0, len(names) - 2, rows.codes)
    codes[read_qcs(adata, roles)] = len(names) - 1
    used, codes = np.unique(codes, return_inverse=True)
    return Labels(codes, [names[code] for code in used])


def _read_memberships(
    adata: AnnData, roles: Roles, replicates: list[str], prps: list[str]
) -> dict[str, sparse.csr_array]:
    """Return observations × sets for each kind of link: of the sets given, or else of the fit's."""
    designs: dict[str, Design | None] = dict.fromkeys(LINK_COLOURS)
    if replicates or prps:
        if replicates:
            designs["replicates"] = read_design(adata, replicates, None)
        if prps:
            designs["pseudo-samples"] = read_design(adata, None, prps)
    else:
        designs["replicates"] = surviving_design(adata, roles.replicates, None)
        designs["pseudo-samples"] = surviving_design(adata, None, roles.prps)
    no_sets = sparse.csr_array((adata.n_obs, 0))
    return {kind: no_sets if one is None else one.membership() for kind, one in designs.items()}


def _draw_tiles(
    ax: Axes,
    rows: Labels,
    columns: Labels,
    memberships: dict[str, sparse.csr_array],
    unlinked: np.ndarray,
) -> None:
    n_rows = len(rows.names)
    n_columns = len(columns.names)
    # Tiles are numbered row by row.
    known = (rows.codes >= 0) & (columns.codes >= 0)
    tile_of_obs = np.where(known, rows.codes * n_columns + columns.codes, -1)
    counts = np.bincount(tile_of_obs[known], minlength=n_rows * n_columns)
    is_unlinked = np.tile(np.isin(np.arange(n_columns), unlinked), n_rows)
    states = np.where(is_unlinked, UNLINKED, NO_OWN_LINK)
    states[counts == 0] = EMPTY
    for kind, membership in memberships.items():
        links = _links(membership, tile_of_obs, n_columns)
        states[links.ravel()] = LINKED
        _draw_arcs(ax, links, n_columns, LINK_COLOURS[kind], LINK_DIRECTIONS[kind])

    image = states.reshape(n_rows, n_columns)
    colour_map = ListedColormap(list(TILE_COLOURS.values()))
    ax.imshow(image, cmap=colour_map, vmin=EMPTY, vmax=NO_OWN_LINK, aspect="auto")
    if max(n_rows, n_columns) <= MOST_COUNTED_LEVELS:
        for tile in np.flatnonzero(counts):
            row, column = divmod(int(tile), n_columns)
            ax.text(column, row, str(counts[tile]), ha="center", va="center", fontsize="small")


def _links(membership: sparse.csr_array, tile_of_obs: np.ndarray, n_columns: int) -> np.ndarray:
    """Return the distinct pairs of tiles, in different columns, that chain each set together."""
    sets_by_tiles = (membership.T @ groups.indicator(tile_of_obs)).tocsr()
    links = set()
    for tiles in np.split(sets_by_tiles.indices, sets_by_tiles.indptr[1:-1]):
        left_to_right = sorted(tiles, key=lambda tile: (tile % n_columns, tile))
        for left, right in pairwise(left_to_right):
            if left % n_columns != right % n_columns:
                links.add((left, right))
    return np.array(sorted(links), int).reshape(-1, 2)


def _draw_arcs(ax: Axes, links: np.ndarray, n_columns: int, colour: str, direction: int) -> None:
    end_rows, end_columns = np.divmod(links, n_columns)  # each is links × 2
    along = np.linspace(0, 1, ARC_POINTS)
    x = end_columns[:, :1] * (1 - along) + end_columns[:, 1:] * along
    y = end_rows[:, :1] * (1 - along) + end_rows[:, 1:] * along
    # Longer arcs rise higher, so that they clear the shorter ones.
    share_of_width = np.abs(np.diff(end_columns)) / max(n_columns - 1, 1)
    rise = ARC_RISE * np.sqrt(share_of_width)
    y += direction * (ARC_START + rise * np.sin(np.pi * along))
    arcs = np.stack([x, y], axis=-1)
    ax.add_collection(LineCollection(list(arcs), colors=colour, linewidths=1.1, zorder=2))


def _spaced_ticks(n_levels: int) -> np.ndarray:
    step = 1 + n_levels // MOST_TICKS
    return np.arange(0, n_levels, step)


def _name_levels(ax: Axes, rows: Labels, columns: Labels, unlinked: np.ndarray) -> None:
    row_ticks = _spaced_ticks(len(rows.names))
    ax.set_yticks(row_ticks, [wrapped(rows.names[i], NAME_WIDTH) for i in row_ticks], **AS_TYPED)
    column_ticks = np.union1d(_spaced_ticks(len(columns.names)), unlinked[:MOST_TICKS])
    names = [columns.names[i] for i in column_ticks]
    rotation = 90 if max(map(len, names)) > LONGEST_FLAT_NAME else 0
    ax.set_xticks(column_ticks, names, rotation=rotation, **AS_TYPED)
    for position, text in zip(column_ticks, ax.get_xticklabels(), strict=True):
        if position in unlinked:
            text.set(color=CONCERN, fontweight="bold")
    ax.spines[:].set_visible(True)
