"""Biology for PRPS where labels are lacking: groups of like observations from several batches.

A sample of the observations is placed on a few axes (`embedding.py`), and each condition is matched
on its own: by `states.py` for a pooled fit, and otherwise by `joint_groups.py`. Labels that some
observations have are then passed on to their groups.

Labels and groups are a code for each observation, with -1 for none.
"""

import zlib

import numpy as np

from ..._blocks import Matrix
from ..._blocks.threads import blas_threads
from ..._messages import Argument, Cure, warn
from .. import groups
from ..labels import Labels
from . import embedding, joint_groups, states

# Groups are found in a sample of this size, so that their cost stops growing with the study.
SAMPLE_SIZE = 20_000
# But each batch gives this many if it can, so that its common types all show.
LEAST_PER_BATCH = 150
# A batch of fewer observations fills only two or three groups, which then mix kinds.
SMALL_BATCH = 20
# The share of a group's labels that must agree. It allows a few wrong labels, but not two types.
AGREEMENT = 0.85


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
    """Return a group for each observation of a sample, and -1 for the rest."""
    batch_in_condition = groups.drop_small(groups.combine(batch, condition), min_size)
    matched = np.full(len(batch), -1)
    if (batch_in_condition < 0).all():
        return matched
    typical_size = np.median(groups.sizes(batch_in_condition))
    if typical_size < SMALL_BATCH:
        warn(
            f"The typical batch has only {typical_size:.0f} observations, too few to match "
            "reliably without labels: biology that differs between batches may be removed.",
            Cure("Give ", Argument("biology"), " if you can."),
        )

    rows = groups.sample_evenly(batch_in_condition, SAMPLE_SIZE, LEAST_PER_BATCH, rng)
    sampled = groups.renumber(batch_in_condition[rows])
    quantities = [values[rows] for values in quantities]
    if pool:
        points = embedding.quick_points(matrix, rows, genes, sampled, quantities, rng)
    else:
        points = embedding.exact_points(matrix.subset(rows), genes, sampled, quantities)

    for part in groups.members(groups.renumber(condition[rows])):
        levels = groups.renumber(batch[rows[part]])
        if pool:
            with blas_threads(1):  # in many small steps, more threads only wait for each other
                codes = states.match(points[part], levels, rng)
        else:
            codes = joint_groups.match(points[part], levels, min_size, rng)
        matched[rows[part]] = codes + groups.count(matched)
    return matched


def _label_of_group(labels: np.ndarray, matched: np.ndarray) -> np.ndarray:
    """Return for each observation the label that its group agrees on, or -1.

    A group with no labelled member gets a new label of its own.
    """
    votes = (groups.indicator(matched).T @ groups.indicator(labels)).toarray()
    n_votes = votes.sum(1)
    agreed = np.where(votes.max(1) >= AGREEMENT * n_votes, votes.argmax(1), -1)
    new = groups.count(labels) + np.arange(len(votes))
    of_group = np.where(n_votes > 0, agreed, new)
    return np.append(of_group, -1)[matched]


def extend_labels(labels: np.ndarray, matched: np.ndarray) -> np.ndarray:
    """Give unlabelled observations the label of their group. Given labels never change."""
    return np.where(labels >= 0, labels, _label_of_group(labels, matched))


def _group_names(matched: np.ndarray) -> list[str]:
    # The tag keeps the groups of separate matchings apart, if their objects are joined.
    tag = zlib.crc32(matched.tobytes()) % 2**16
    return [f"group {tag:04x}-{number + 1}" for number in range(groups.count(matched))]


def kinds_from(labels: Labels, matched: np.ndarray) -> Labels:
    """Join what was labelled with what was matched."""
    codes = extend_labels(labels.codes, matched) if labels.names else matched
    return Labels(codes, [*labels.names, *_group_names(matched)])


def states_from(labels: Labels, matched: np.ndarray) -> Labels:
    """Return the kinds, with each label split into the matched groups that agree with it."""
    kinds = kinds_from(labels, matched)
    if not labels.names:
        return kinds
    has_label = kinds.codes < len(labels.names)
    agrees = has_label & (kinds.codes == _label_of_group(labels.codes, matched))
    return kinds.cross(Labels(np.where(agrees, matched + 1, 0), ["", *_group_names(matched)]))
