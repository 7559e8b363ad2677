"""Biology for PRPS where there are no labels: groups that hold like observations of several batches.

One wrong match makes a biological direction unwanted for every observation. So groups are fine,
and a batch stays out of any group in which it doesn't overlap the others.
"""

import zlib
from contextlib import nullcontext

import numpy as np

from ..._blocks import Matrix
from ..._blocks.threads import one_thread
from ..._messages import Argument, Cure, warn
from .. import groups
from ..labels import Labels
from . import states
from .alignment import Alignment, moves_towards
from .neighbourhoods import embed, k_means, local_groups, sample_batches

JOINT_SIZE, FEWEST_JOINT, MOST_JOINT = 60, 10, 50
SMALL_BATCH = 20
AGREEMENT = 0.85
# In standard deviations: how far a batch may lie from the rest of its group, and how far towards another.
GAP, GAP_TO_OTHER_GROUP = 3.0, 1.2


def _overlaps(
    points: np.ndarray, joint: np.ndarray, strata: np.ndarray, scatter: np.ndarray
) -> np.ndarray:
    """Tell for each observation whether its batch lies among the other batches of its group."""
    group = joint[groups.first_rows(strata)]
    n_own, own = groups.sizes(strata), groups.means(points, strata)
    n_all = groups.sizes(joint)[group]
    n_rest = np.maximum(n_all - n_own, 1)
    centres = groups.means(points, joint)
    rest = (centres[group] * n_all[:, None] - own * n_own[:, None]) / n_rest[:, None]
    gap = own - rest
    squares = (gap**2).sum(1)
    excess_squares = squares - np.trace(scatter) * (1 / n_own + 1 / n_rest)
    near = excess_squares * squares <= GAP**2 * ((gap @ scatter) * gap).sum(1)
    axes = centres - rest[:, None]
    axes[np.arange(len(group)), group] = np.nan
    return (near & ~moves_towards(axes, gap, scatter, GAP_TO_OTHER_GROUP))[strata]


def _match(
    points: np.ndarray, batch: np.ndarray, min_size: int, rng: np.random.Generator
) -> np.ndarray:
    if groups.count(batch) == 1:
        return local_groups(points, rng)
    alignment = Alignment(points, batch, rng)
    aligned = alignment.aligned()
    fillable = int(groups.sizes(batch).mean()) // (2 * min_size)
    k = min(int(np.clip(len(points) // JOINT_SIZE, FEWEST_JOINT, MOST_JOINT)), fillable)
    joint = k_means(aligned, k, rng, tries=3)
    strata = groups.combine(joint, batch)
    # A stratum that fails becomes a group of one batch, which links nothing.
    return groups.renumber(
        np.where(_overlaps(aligned, joint, strata, alignment.scatter), joint, len(joint) + strata)
    )


def find_biology(
    matrix: Matrix,
    genes: np.ndarray,
    batch: np.ndarray,
    condition: np.ndarray,
    quantities: list[np.ndarray],
    min_size: int,
    rng: np.random.Generator,
    pool: bool = False,
) -> np.ndarray:
    """Return a group for each observation of a sample, and -1 for the rest. No group crosses a condition."""
    cells = groups.drop_small(groups.combine(batch, condition), min_size)
    if (cells < 0).all():
        return cells
    if (typical := np.median(groups.sizes(cells))) < SMALL_BATCH:
        warn(
            f"The typical batch has only {typical:.0f} observations, too few to match "
            "reliably without labels: biology that differs between batches may be "
            "removed.",
            Cure("Give ", Argument("biology"), " if you can."),
        )
    rows = sample_batches(cells, rng)
    known = genes, groups.renumber(cells[rows]), [q[rows] for q in quantities]
    points = states.embed(matrix, rows, *known, rng) if pool else embed(matrix.subset(rows), *known)
    found = np.full(len(batch), -1)
    for part in groups.members(groups.renumber(condition[rows])):
        levels = groups.renumber(batch[rows[part]])
        with one_thread() if pool else nullcontext():
            codes = (
                states.match(points[part], levels, rng)
                if pool
                else _match(points[part], levels, min_size, rng)
            )
        found[rows[part]] = codes + groups.count(found)
    return found


def _label_of_group(labels: np.ndarray, found: np.ndarray) -> np.ndarray:
    votes = (groups.indicator(found).T @ groups.indicator(labels)).toarray()
    total = votes.sum(1)
    agreed = np.where(votes.max(1) >= AGREEMENT * total, votes.argmax(1), -1)
    return np.append(np.where(total > 0, agreed, groups.count(labels) + np.arange(len(votes))), -1)[
        found
    ]


def extend_labels(labels: np.ndarray, found: np.ndarray) -> np.ndarray:
    """Give unlabelled observations the label of their group, where its labelled members agree.

    A group with no labelled member becomes a new label. In a divided group, only the labels count.
    """
    return np.where(labels >= 0, labels, _label_of_group(labels, found))


def kinds_from(labels: Labels, found: np.ndarray, fine: bool) -> Labels:
    """Join what was labelled with what was matched. With `fine`, a label keeps the groups that it agrees with apart."""
    # The tag keeps the groups of separate matchings apart, if their objects are joined.
    tag = zlib.crc32(found.tobytes()) % 2**16
    names = [*labels.names, *(f"group {tag:04x}-{i + 1}" for i in range(groups.count(found)))]
    if not labels.names:
        return Labels(found, names)
    kinds = Labels(extend_labels(labels.codes, found), names)
    if not fine:
        return kinds
    inside = (kinds.codes == _label_of_group(labels.codes, found)) & (
        kinds.codes < len(labels.names)
    )
    return kinds.cross(Labels(np.where(inside, found + 1, 0), ["", *names[len(labels.names) :]]))
