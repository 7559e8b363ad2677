"""From labels to named pseudo-samples and sets, for each unwanted variable.

For a batch column, a set is one kind of observation, and its pseudo-samples are that kind's means
in each level. For a quantity, a set is one kind in one batch, and its pseudo-samples are the means
of its low and its high values. `strata.py` makes the groups; here they are named and checked.

Everything is a code for each observation, with -1 for one that is in no pseudo-sample.
"""

from dataclasses import dataclass

import numpy as np

from ..._messages import Argument, Cure, Fact, InputError, TooFewError, examples, warn
from .. import groups
from ..labels import Labels, crossed
from .strata import across_levels, ends_of_strata, unlinked_levels


@dataclass(frozen=True)
class PseudoSamples:
    """Each observation's pseudo-sample and set, for one unwanted variable."""

    samples: Labels
    sets: Labels


def build(
    kinds: Labels,
    factors: dict[str, Labels],
    quantities: dict[str, np.ndarray],
    condition: Labels,
    *,
    size: int | None,
    min_size: int,
    most: int,
    rng: np.random.Generator,
) -> dict[str, PseudoSamples]:
    """Make the pseudo-samples of each variable, with a set for each kind of observation."""

    def across(alike: Labels, levels: Labels) -> PseudoSamples:
        samples, sets = across_levels(alike.codes, levels.codes, size, min_size, most, rng)
        return _named(samples, sets, alike, levels)

    batch = crossed(factors, len(kinds.codes))
    kinds = kinds.cross(condition)
    made = {}
    for name, levels in factors.items():
        made[name] = across(kinds, levels)
        _check_links(name, levels, made[name].sets.codes, condition.codes)
    for name, values in quantities.items():
        strata, ends = ends_of_strata(kinds.codes, batch.codes, values, min_size, rng)
        made[name] = across(_strata_labels(strata, kinds, batch), Labels(ends, ["low", "high"]))
        if not made[name].sets.names:
            raise TooFewError(
                Fact(
                    Argument("continuous"),
                    f" column {name!r} gives no set: no biology has {2 * min_size} observations "
                    "that differ in it.",
                ),
                Cure("Use coarser ", Argument("biology"), "."),
                Cure("A lower ", Argument("min_size"), " may help."),
            )
    return made


def _check_links(name: str, levels: Labels, sets: np.ndarray, condition: np.ndarray) -> None:
    if (sets < 0).all():
        raise InputError(
            f"No group of observations in one level of {name!r} matches a group in another.",
            Cure("Give ", Argument("biology"), ", even for some of the observations."),
        )
    unlinked = unlinked_levels(groups.indicator(sets), levels.codes, condition)
    if len(unlinked):
        names = examples([levels.names[i] for i in unlinked], 20)
        warn(
            f"No set links {name!r} level {names} to the others, so that effect cannot be learned.",
            Cure("Label more observations, or add samples that bridge the levels."),
            Cure("A lower ", Argument("min_size"), " may help."),
        )


def _strata_labels(strata: np.ndarray, kinds: Labels, batch: Labels) -> Labels:
    names = []
    for rows in groups.members(strata):
        batches = np.unique(batch.codes[rows])
        where = batch.names[batches[0]] if len(batches) == 1 and batches[0] >= 0 else "pooled"
        names.append(", ".join(filter(None, [kinds.names[kinds.codes[rows[0]]], where])))
    return Labels(strata, names)


def _named(samples: np.ndarray, sets: np.ndarray, kinds: Labels, levels: Labels) -> PseudoSamples:
    set_names = [kinds.names[kinds.codes[i]] for i in groups.first_rows(sets)]
    sample_names = [
        f"{set_names[sets[i]]} | {levels.names[levels.codes[i]]} | {number + 1}"
        for number, i in enumerate(groups.first_rows(samples))
    ]
    return PseudoSamples(Labels(samples, sample_names), Labels(sets, set_names))
