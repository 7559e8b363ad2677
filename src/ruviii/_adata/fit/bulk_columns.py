"""The `obs` columns of the bulk recipe, as a plan and as words."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from anndata import AnnData

from ..._blocks import Matrix
from ..._core import groups
from ..._core.bulk import plan
from ..._core.bulk.factors import Found
from ..._core.bulk.plan import Evidence, Plan
from ..._core.inputs.first_pass import make_first_pass
from ..._core.ruv3.design import Design
from ..._core.ruv3.estimator import warn_of_holes
from ..._messages import Argument, Cure, Fact, InputError, examples, warn
from ..arguments.labels import read_each, read_numbers
from ..arguments.plain import Columns
from ..arguments.values import column_names, read_column
from ..roles import crossed_codes
from .discordant import LEFT_OUT, find_discordant

# Whole numbers with more distinct values than this are a quantity, unless all are repeated.
MOST_LEVELS = 10


def is_quantity(column: pd.Series) -> bool:
    """Tell an age or a dose from the codes of groups. A few doses are kept whole, as groups."""
    if column.dtype.kind not in "fiu":
        return False
    distinct = np.unique(column.dropna().to_numpy(float))
    if (distinct % 1).any():
        return len(distinct) > 2
    are_subjects = column.value_counts().min() > 1
    return len(distinct) > MOST_LEVELS and not are_subjects


def _replicates_within_biology(adata: AnnData, replicates: list[str], kept: list[str]) -> list[str]:
    """Return the columns of the replicate sets, split wherever a set would cross the biology."""
    if not replicates:
        return []
    read_each(adata, replicates, "replicates", small_groups=True)
    sets = crossed_codes(adata, replicates)
    across = [
        name for name in kept if not groups.is_function_of(crossed_codes(adata, [name]), sets)
    ]
    names = [*replicates, *across]
    still_replicated = groups.sizes(crossed_codes(adata, names)).max(initial=0) > 1
    if not across and not still_replicated:
        warn(
            Fact(Argument("replicates"), f" ({examples(replicates)}) joins no two samples."),
            Cure("Give the repeats of a sample one label, or leave it out."),
        )
    elif across:
        outcome = "are split by it" if still_replicated else "are not used"
        warn(
            Fact(
                Argument("replicates"),
                f" ({examples(replicates)}) joins samples that differ in {examples(across)}. "
                f"That difference would be removed, so the sets {outcome}.",
            ),
            Cure("Give only repeated measurements of one sample as ", Argument("replicates"), "."),
            Cure(
                "If these are subjects, give them to `ruv.tl.compare` as its sample, to pair them."
            ),
        )
    return names if still_replicated else []


@dataclass(frozen=True)
class BulkColumns:
    unwanted: list[str]
    continuous: list[str]
    biology: list[str]  # groups
    quantities: list[str]  # the rest of the biology
    within: list[str]
    replicates: list[str]

    @classmethod
    def read(
        cls,
        adata: AnnData,
        unwanted: Columns,
        continuous: Columns,
        biology: Columns,
        within: Columns,
        replicates: Columns,
    ) -> "BulkColumns":
        batches = column_names(adata, unwanted, "unwanted")
        numbers = column_names(adata, continuous, "continuous")
        biologies = column_names(adata, biology, "biology")
        conditions = column_names(adata, within, "within")
        repeats = column_names(adata, replicates, "replicates")
        both = [name for name in [*batches, *numbers] if name in [*biologies, *conditions]]
        if both:
            raise InputError(
                f"{examples(both)} is named as unwanted, and as biology to keep.",
                Cure("Give it one role."),
            )
        quantities = [name for name in biologies if is_quantity(read_column(adata, name))]
        return cls(
            unwanted=[name for name in batches if read_column(adata, name).nunique() != 1],
            continuous=numbers,
            biology=[name for name in biologies if name not in quantities],
            quantities=quantities,
            within=conditions,
            replicates=_replicates_within_biology(adata, repeats, [*biologies, *conditions]),
        )

    @property
    def kept(self) -> list[str]:
        return [*self.biology, *self.within]

    def concordant_sets(self, adata: AnnData, logs: np.ndarray) -> np.ndarray | None:
        """Return the replicate sets, in which a repeat that is unlike its twins stands alone."""
        if not self.replicates:
            return None
        sets = crossed_codes(adata, self.replicates)
        batches = [crossed_codes(adata, [name]) for name in self.unwanted]
        is_discordant = find_discordant(
            adata, logs, np.arange(adata.n_obs), sets, batches, LEFT_OUT
        )
        return groups.renumber(np.where(is_discordant, len(sets) + np.arange(len(sets)), sets))

    def plan(self, adata: AnnData, sets: np.ndarray | None, has_listed_controls: bool) -> Plan:
        groupings = read_each(adata, self.biology, "biology", small_groups=True)
        conditions = read_each(adata, self.within, "within", small_groups=True)
        within = [labels.codes for labels in conditions.values()]
        biology = [labels.codes for labels in groupings.values()]
        biology += read_numbers(adata, self.quantities, "biology").values()
        batches = read_each(adata, self.unwanted, "unwanted")
        unwanted = {name: labels.codes for name, labels in batches.items()}
        unwanted |= read_numbers(adata, self.continuous, "continuous")
        made = plan.make(adata.n_obs, biology, within, unwanted, sets, has_listed_controls)
        if made.confounded:
            self._tell_of_confounding(made.confounded)
        return made

    def _tell_of_confounding(self, contrasts_left: dict[str, int]) -> None:
        biology = examples([*self.kept, *self.quantities])
        bridge = Cure(
            "Run some samples again in another batch, and give ", Argument("replicates"), "."
        )
        wholly = [name for name, count in contrasts_left.items() if not count]
        if wholly:
            raise InputError(
                f"{examples(wholly)} is wholly confounded with the biology ({biology}), so nothing "
                "can tell the two apart.",
                bridge,
            )
        warn(
            f"Some levels of {examples(contrasts_left)} share no biology ({biology}) with the "
            "others. How those differ cannot be told from it, and stays in the values.",
            bridge,
            Cure(
                "If the batches are nested in a condition, give that in ", Argument("within"), "."
            ),
        )

    def warn_of_unmeasured_genes(self, adata: AnnData, logs: Matrix) -> None:
        """Look for the zeros of an outer join, in the means of each batch and biology."""
        if not self.unwanted:
            return
        batch = crossed_codes(adata, self.unwanted[:1])
        biology = groups.renumber(crossed_codes(adata, self.kept) + 1)
        strata = Design.build(np.full(adata.n_obs, -1), [(batch, biology)])
        warn_of_holes(strata, make_first_pass(logs, strata.pseudo).averages, batch)

    def summary(self, made: Plan, found: Found, normalised_by: str | None) -> str:
        """Say in a sentence what was done."""
        steps = [] if normalised_by is None else [f"normalised by {normalised_by}"]
        names = examples([*self.unwanted, *self.continuous], 10)
        n_further = len(found.fit.alpha) - found.n_named
        if found.n_named:
            graded = ", graded within batches" if found.named.n_graded else ""
            steps.append(f"removed the effect of {names} (k={found.n_named}{graded})")
        elif made.unwanted.size:
            steps.append(f"found no effect of {names} to remove")
        if n_further:
            shown_by = {
                Evidence.REPLICATES: "that the replicates show",
                Evidence.CONTROLS: "that the controls show",
                Evidence.NONE: "as asked, which nothing shows to be unwanted",
            }
            steps.append(f"removed the factors (k={n_further}) {shown_by[made.evidence]}")
        elif made.evidence is Evidence.CONTROLS:
            steps.append("found no factor in the controls, which takes a few dozen of them")
        elif not made.unwanted.size:
            steps.append("removed nothing, since no batch, quantity, replicate or control is named")
        if self.quantities:
            steps.append(f"kept a slope over {examples(self.quantities, 10)}")
        sentence = ", and ".join(steps)
        return f"{sentence[0].upper()}{sentence[1:]}."
