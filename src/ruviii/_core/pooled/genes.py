"""The role of each gene in a pooled model, and the pass that finds which genes have gaps.

A batch may never have measured a gene: it holds only NaN there, or the zeros of an outer join. A
gene that its donor has switched off is treated alike. Such a gene is adjusted among the other
batches, but says nothing of the factors or the states. Masks have one entry to a gene.
"""

from dataclasses import dataclass, replace

import numpy as np

from ..._blocks import Matrix, require_memory
from ..._messages import logger
from .. import groups
from ..inputs import switched_genes, unmeasured_genes
from ..inputs.first_pass import FirstPass, make_first_pass
from ..inputs.scale import warn_of_counts
from ..ruv3.estimator import States
from .design import PooledDesign

# The means, their deviations and a working copy are held at once.
COPIES_OF_MEANS = 3


@dataclass(frozen=True)
class GeneRoles:
    controls: np.ndarray  # Ŵ is measured on these
    matching: np.ndarray  # these decide the factors, and each cell's state
    known: np.ndarray  # the model has seen these; all others stay as they are
    gaps: np.ndarray  # some batch never measured these

    @classmethod
    def of(cls, controls: np.ndarray, matching: np.ndarray) -> "GeneRoles":
        return cls(controls, matching, np.ones_like(controls), np.zeros_like(controls))

    def with_gaps(self, gaps: np.ndarray) -> "GeneRoles":
        """Take the genes with gaps out of each role, unless that leaves the role empty."""

        def without_gaps(mask: np.ndarray) -> np.ndarray:
            left = mask & ~gaps
            return left if left.any() else mask

        controls = without_gaps(self.controls)
        return replace(self, controls=controls, matching=without_gaps(self.matching), gaps=gaps)

    def ranks(self, k: int, switched: np.ndarray) -> np.ndarray:
        """Return how many factors adjust each gene, or -1 if some batch never measured it."""
        return np.where(self.known, np.where(self.gaps & ~switched, -1, k), 0)


@dataclass(frozen=True)
class SampleMeans:
    values: np.ndarray  # pseudo-samples × genes, with the gaps filled
    unmeasured: np.ndarray  # batches × genes
    padded: np.ndarray  # those of them that hold zeros, and not NaN
    switched: np.ndarray  # the genes whose only gaps are where they are switched off
    first_pass: FirstPass

    @property
    def gaps(self) -> np.ndarray:
        gaps = self.unmeasured.sum(0) > 0
        return np.zeros_like(gaps) if gaps.all() else gaps  # then no gene is better than another

    def log_padding(self) -> None:
        if self.padded.any():
            logger.warning(
                "%s They say nothing of that batch's effect, and are left out of the PCs.",
                unmeasured_genes.describe(self.padded),
            )


def _absent(
    means: np.ndarray, design: PooledDesign, reference: States | None
) -> tuple[np.ndarray, np.ndarray]:
    """Flag the genes that each batch holds only as padding, and those that are switched off.

    A reference is one more witness.
    """
    sizes = design.sizes[: design.n_strata]
    state = design.stratum_state
    batch = design.stratum_batch
    n_batches = groups.count(batch)
    are_centred = (means < 0).any()
    if reference is not None:
        means = np.vstack([means, reference.centres])
        sizes = np.append(sizes, reference.sizes)
        state = np.append(state, np.arange(design.n_states))
        batch = np.append(batch, np.full(design.n_states, n_batches))
    padded = unmeasured_genes.unmeasured(
        means, sizes, state, batch, has_witness=reference is not None
    )
    if are_centred:  # then no value means that a gene is off
        return padded[:n_batches], np.zeros_like(padded[:n_batches])
    # The correction can leave a reference's centres a little below zero.
    is_off = switched_genes.off_in_logs(np.maximum(means, 0), sizes, state, batch, padded)
    # What is off in the reference gives the new batches nothing to be compared with.
    return padded[:n_batches], is_off[:n_batches] | is_off[n_batches:].any(0)


def sample_means(
    matrix: Matrix, design: PooledDesign, reference: States | None = None
) -> SampleMeans:
    """Average each pseudo-sample, in one pass. A `reference` holds the design's own states."""
    shape = (COPIES_OF_MEANS * len(design.sizes), matrix.shape[1])
    way_out = "Use fewer genes, or coarser batches or labels."
    require_memory(shape, np.dtype(float).itemsize, "The table of strata", way_out)
    first_pass = make_first_pass(matrix, design.membership)
    warn_of_counts(first_pass.value_sample)

    batch = design.stratum_batch
    of_strata = first_pass.averages[: design.n_strata]
    padded, is_off = _absent(of_strata, design, reference)
    unmeasured = padded | is_off
    of_strata[unmeasured[batch]] = np.nan
    if not first_pass.complete:
        n_measured = groups.indicator(batch).T @ ~np.isnan(of_strata)
        has_strata = groups.sizes(batch) > 0
        unmeasured = (n_measured == 0) & has_strata[:, None]
    switched = is_off.any(0) & ~(unmeasured & ~is_off).any(0)
    values = design.fill_gaps(first_pass.averages)
    return SampleMeans(values, unmeasured, padded, switched, first_pass)
