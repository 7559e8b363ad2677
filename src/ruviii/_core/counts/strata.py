"""The groups of cells whose counts are moved alike.

A *stratum* is a state in a batch, as in the pooled fit. Two things are added. Each unwanted
quantity is cut into a few bins, and a *level* is a batch within one bin of each. And a state is
split into *kinds*: the cells that define the correction, and those of each condition that only get
it, such as the samples beside an anchor. Here a stratum is a kind in a level.

All groupings are integer codes. Ŵ is cells × k.
"""

from dataclasses import dataclass

import numpy as np

from .. import groups

# The bins of each quantity, where there are one, two or more quantities. Six bins hold 92% of the
# variance of a normal quantity. Each further bin multiplies the table of strata.
N_BINS = (6, 3, 2)


@dataclass(frozen=True)
class Cells:
    """What the fit says of each cell. Every array has one row to a cell."""

    state: np.ndarray  # the one whose centre is nearest
    label: np.ndarray  # the state that it was fitted in, if any, in a numbering of its own
    mapping: np.ndarray  # 0 if it was fitted, and else a number for the mapping that adjusted it
    batch: np.ndarray
    condition: np.ndarray
    quantities: np.ndarray  # cells × quantities
    defines: np.ndarray  # whether it defines the correction, or only gets it
    own_kind: np.ndarray  # whether it is unlike its state, and gets only its batch's effect
    w: np.ndarray  # Ŵ, with each factor scaled by the length of its α̂

    def only(self, rows: np.ndarray) -> "Cells":
        return Cells(**{name: values[rows] for name, values in vars(self).items()})


@dataclass(frozen=True)
class Strata:
    """Every array but the first has one row to a stratum."""

    of_cell: np.ndarray
    sizes: np.ndarray
    state: np.ndarray
    kind: np.ndarray
    family: np.ndarray  # the kinds of one condition, among those that define or those that don't
    batch: np.ndarray
    level: np.ndarray
    defines: np.ndarray
    leader: np.ndarray  # the stratum that defines its correction, perhaps itself, or -1
    w: np.ndarray  # the mean of its cells

    @classmethod
    def of(cls, cells: Cells) -> "Strata":
        batch = groups.renumber(cells.batch)
        level = groups.combine(batch, *_bins(cells))
        defines = cells.defines & ~cells.own_kind
        role = np.where(defines, 0, 1 + groups.combine(cells.condition + 1, cells.own_kind * 1))
        kind = groups.combine(cells.state, role)
        stratum = groups.combine(kind, level)
        first = groups.first_rows(stratum)

        place = groups.combine(cells.state[first], level[first])
        leader_of_place = np.full(groups.count(place), -1)
        leader_of_place[place[defines[first]]] = np.flatnonzero(defines[first])
        return cls(
            of_cell=stratum,
            sizes=groups.sizes(stratum),
            state=cells.state[first],
            kind=kind[first],
            family=groups.combine(cells.condition[first] + 1, role[first]),
            batch=batch[first],
            level=level[first],
            defines=defines[first],
            leader=np.where(cells.own_kind[first], -1, leader_of_place[place]),
            w=groups.means(cells.w, stratum),
        )

    @property
    def shared(self) -> np.ndarray:
        """The defining strata whose kind is also in another level, so that they can be compared."""
        return self.defines & (groups.sizes(self.kind)[self.kind] > 1)


def _bins(cells: Cells) -> list[np.ndarray]:
    """Cut each quantity at the quantiles of its distance from the mean of the cell's state."""
    n_quantities = cells.quantities.shape[1]
    n_bins = N_BINS[min(n_quantities, len(N_BINS)) - 1]
    above_typical = groups.observed_deviations(cells.quantities, cells.state).values
    shares = np.arange(1, n_bins) / n_bins
    return [
        np.digitize(values, np.quantile(values, shares), right=True) for values in above_typical.T
    ]
