"""The pooled model: a cell = its state's centre + a shift for its state and batch + noise.

The shifts lie in the span of k factors α̂, so the result has the paper's form Y − Ŵα̂. Fitting the
model and mapping new batches onto it take the same steps:

1. Give the anchors their states: from `pp.prps` in a fit, and from `assignment.py` in a mapping,
   which first sets aside the kinds that the reference lacks (`novelty.py`).
2. Average the strata (`design.py`), and set aside the genes with gaps (`genes.py`).
3. Take the strata's deviations from their states' centres. A fit estimates those centres.
4. Learn factors from the deviations (`factors.py`), if they exceed noise (`rank.py`).
5. Fit the shifts (`shifts.py`), and blend them for each cell (`membership.py`).
6. Say which cells were matched (`matched.py`).

Y is observations × genes, Ŵ is observations × k, α̂ is k × genes, and centres are states × genes.
"""

from dataclasses import dataclass, replace

import numpy as np

from ..._blocks import Matrix
from ..._messages import Argument, Cure, Fact, InputError, logger, warn
from .. import groups, linalg
from ..inputs.first_pass import make_first_pass
from ..inputs.scale import warn_of_counts
from ..matching.states import FULL_VOTE
from ..matching.unlabelled import LEAST_PER_BATCH, SAMPLE_SIZE
from ..ruv3 import w_hat
from ..ruv3.estimator import Fit, K, States, no_factors
from . import membership, rank
from .assignment import assign
from .design import PooledDesign
from .factors import ShiftFactors, leading_factors
from .genes import GeneRoles, SampleMeans, sample_means
from .matched import linking_states
from .membership import Placement
from .novelty import Novelty, find_new
from .shifts import fit_shifts
from .study import CellAnnotations, ModelColumns

# A new batch makes the whole move alone, so its cells blend fewer states than in a fit. With the
# fit's softness, mapped cells mix 0.01 less on average.
MAPPED_SOFTNESS = 3.0


@dataclass(frozen=True)
class PooledModel:
    alpha: np.ndarray
    mean: np.ndarray  # of each gene
    states: States
    genes: GeneRoles
    columns: ModelColumns

    @classmethod
    def fit(
        cls,
        matrix: Matrix,
        study: CellAnnotations,
        kinds: np.ndarray,
        *,
        labelled: np.ndarray,
        genes: GeneRoles,
        columns: ModelColumns,
        k: K,
        max_k: int,
        rng: np.random.Generator,
    ) -> Fit:
        """Learn the model from observations whose `kinds` are known, and estimate their Ŵ.

        The `labelled` ones have their kind from the user, and not from a matching.
        """
        design = PooledDesign(study, study.states_from(kinds))
        if not design.freedom:
            raise InputError(
                Fact(
                    "No set of ", Argument("prps"), " holds two batches among these observations."
                ),
                Cure("Run `ruv.pp.prps` again."),
            )
        means = sample_means(matrix, design)
        means.log_padding()
        genes = genes.with_gaps(means.gaps)
        learned = _learn_factors(matrix, design, means, genes, k, max_k, rng)
        factors = learned.factors
        shifts = fit_shifts(design, learned.deviations, centres_known=False)

        # A state's mean holds the shifts of the batches that it comes from.
        to_genes = factors.to_genes()
        mean_shifts = design.state_means(shifts.overall[design.stratum_batch])
        centres = design.state_means(means.values) - mean_shifts @ to_genes
        states = States(centres, design.state_sizes, design.state_conditions, genes.matching)

        mean = means.first_pass.mean
        placement = Placement.of(matrix, states, mean)
        blend = membership.blended_shifts(design, placement, shifts, factors)
        z = blend.z
        if factors.k:
            if (study.batch < 0).any():
                own_z = membership.project(matrix, genes.controls, mean, factors.q)
                z[study.batch < 0] = membership.shifts_without_a_batch(
                    design, placement, shifts, own_z, factors.coordinates(centres - mean)
                )
            # Each gene keeps its mean. The centres move with the cells.
            mean_z = z.mean(0)
            z -= mean_z
            states = replace(states, centres=centres + mean_z @ to_genes)

        links = linking_states(design.state, study.batch, study.condition, labelled)
        state = np.where(design.state >= 0, design.state, blend.likeliest_state)
        matched = np.append(links, False)[state]
        if columns.anchors is None:  # a label with no state is one that no set could be made of
            matched[labelled & (kinds < 0)] = False
        model = cls(factors.alpha, mean, states, genes, columns)
        return model._as_fit(z, matched, factors, learned.profile, means)

    @classmethod
    def of_one_batch(
        cls, matrix: Matrix, kinds: np.ndarray, condition: np.ndarray, genes: GeneRoles
    ) -> Fit:
        """Return the fit with k = 0 that has only states, for others to be mapped onto."""
        state = groups.combine(kinds, condition)
        first_pass = make_first_pass(matrix, groups.indicator(state))
        warn_of_counts(first_pass.value_sample)
        centres = np.where(np.isnan(first_pass.averages), first_pass.mean, first_pass.averages)
        conditions = condition[groups.first_rows(state)]
        states = States(centres, groups.sizes(state), conditions, genes.matching)
        return replace(no_factors(matrix), controls=genes.controls, states=states)

    def on_genes(self, source: np.ndarray) -> "PooledModel":
        """Return the model for other genes, given each one's position among ours, or -1."""
        known = source >= 0
        matching = known & self.genes.matching[source]
        if not matching.any():
            raise InputError(
                "`adata` has none of the genes that the reference was matched on.",
                Cure("Keep more genes."),
            )
        controls = known & self.genes.controls[source]
        centres = np.where(known, self.states.centres[:, source], 0)
        return replace(
            self,
            alpha=np.where(known, self.alpha[:, source], 0),
            mean=np.where(known, self.mean[source], 0),
            states=replace(self.states, centres=centres, genes=matching),
            genes=replace(GeneRoles.of(controls, matching), known=known),
        )

    def map(
        self, matrix: Matrix, study: CellAnnotations, *, max_k: int, rng: np.random.Generator
    ) -> Fit:
        """Estimate Ŵ for new batches. α̂ is the model's, and then factors for what is new."""
        _warn_of_small_batches(study)
        strata = self._new_strata(matrix, study, self.states.genes, rng)
        genes = self.genes.with_gaps(strata.means.gaps)
        if (genes.matching != self.states.genes).any():  # gaps had a say in the states
            strata = self._new_strata(matrix, study, genes.matching, rng)
        design = strata.design
        is_new = strata.novelty.is_new
        strata.means.log_padding()

        factors = ShiftFactors.of(self.alpha, genes.controls)
        if factors.k < len(self.alpha):  # too few controls are left without those that have gaps
            factors = ShiftFactors.of(self.alpha, self.genes.controls)
        deviations, precision = self._deviations(strata)
        r = deviations * np.sqrt(precision)[:, None]

        noise = rank.split_spectra(matrix, genes.matching, design, rng)
        if rank.exceeds_noise(rank.singular_values(r[:, genes.matching]), noise):
            factors = _with_new_factors(factors, r, genes, max(max_k, len(study.levels)))
            shifts = fit_shifts(design, factors.coordinates(deviations), centres_known=True)
            placement = strata.placement
            z = membership.blended_shifts(design, placement, shifts, factors, MAPPED_SOFTNESS).z
            z[is_new] = shifts.overall[study.batch[is_new]]
            _warn_of_lone_kinds(study, strata.novelty.is_only_kind)
        else:
            logger.warning(
                "The new data doesn't differ from the reference beyond chance, so it is unchanged."
            )
            z = np.zeros((matrix.shape[0], factors.k))
        extended = replace(self, alpha=factors.alpha, genes=genes)
        return extended._as_fit(z, ~is_new, factors, factors.profile(z.T @ z), strata.means)

    def _new_strata(
        self, matrix: Matrix, study: CellAnnotations, matching: np.ndarray, rng: np.random.Generator
    ) -> "_NewStrata":
        """Give a sample of the anchors their states, and average them. New kinds get none."""
        states = replace(self.states, genes=matching)
        sample = groups.sample_evenly(study.parts, SAMPLE_SIZE, LEAST_PER_BATCH, rng)
        placement = Placement.of(matrix, states, self.mean)
        if not np.isfinite(placement.points).all():
            make_first_pass(matrix)  # which raises an error that says what is wrong
        novelty = find_new(matrix, study, sample, states, rng)
        is_new = novelty.is_new

        defining = study.anchors & ~is_new
        # Where every anchor looks new, they are still all that is known of their batch.
        defining |= study.anchors & (np.bincount(study.batch, defining) == 0)[study.batch]
        assigned = assign(study, sample[defining[sample]], placement, states)
        design = PooledDesign(study, study.states_from(assigned))
        # The design numbers only the states that the new cells have.
        own = assigned[groups.first_rows(design.state)]
        targets = States(states.centres[own], states.sizes[own], states.condition[own], matching)
        placement = replace(placement, centres=placement.centres[own])
        return _NewStrata(
            design, sample_means(matrix, design, targets), targets, placement, novelty
        )

    def _deviations(self, new: "_NewStrata") -> tuple[np.ndarray, np.ndarray]:
        """Return the deviations of new pseudo-samples, and the precision of each.

        A stratum is compared with the model's centre, and a half with the other half.
        """
        design = new.design
        strata = slice(design.n_strata)
        deviations = design.deviations(new.means.values)
        deviations[strata] = new.means.values[strata] - new.targets.centres[design.stratum_state]
        deviations[strata][new.means.unmeasured[design.stratum_batch]] = 0
        deviations[:, new.means.unmeasured.all(0) | ~self.genes.known] = 0
        precision = design.sizes.copy()
        target_sizes = new.targets.sizes[design.stratum_state]
        precision[strata] = 1 / (1 / design.sizes[strata] + 1 / target_sizes)
        return deviations, precision

    def _as_fit(
        self,
        z: np.ndarray,
        matched: np.ndarray,
        factors: ShiftFactors,
        profile: dict[str, np.ndarray],
        means: SampleMeans,
    ) -> Fit:
        return Fit(
            w=w_hat.w_from_z(z, factors.t, factors.k, overwrite=True),
            alpha=self.alpha,
            mean=self.mean,
            controls=factors.controls,
            t=factors.t,
            gene_ranks=self.genes.ranks(factors.k, means.switched),
            profile=profile,
            value_sample=means.first_pass.value_sample,
            complete=True,
            states=self.states,
            matched=matched,
            switched=means.switched,
        )


@dataclass(frozen=True)
class _NewStrata:
    design: PooledDesign
    means: SampleMeans
    targets: States  # the reference's, for each state of the design
    placement: Placement
    novelty: Novelty


def _warn_of_small_batches(study: CellAnnotations) -> None:
    fewest = groups.sizes(study.batch[study.anchors]).min()
    if fewest < FULL_VOTE:
        warn(
            f"A new batch has only {fewest} observations to define its correction, so much of "
            "what is removed is their own noise and biology.",
            Cure("Map whole batches, or join the small ones."),
        )


def _warn_of_lone_kinds(study: CellAnnotations, is_only_kind: np.ndarray) -> None:
    """Warn of the batches whose whole correction rests on one kind of observation."""
    n_anchors = np.bincount(study.batch, study.anchors)
    n_of_only_kind = np.bincount(study.batch, study.anchors & is_only_kind)
    # Smaller batches have had their own warning.
    is_doubtful = (n_of_only_kind == n_anchors) & (n_anchors >= FULL_VOTE)
    if is_doubtful.any():
        warn(
            f"{is_doubtful.sum()} of {len(is_doubtful)} new batches hold only one kind of cell, "
            "and were moved far to reach the reference. A type that the reference lacks would "
            "look the same, and would be marked as matched.",
            Cure("Check their markers in the unadjusted values before you transfer labels."),
            Cure("If other cell types were run with them, map them all as one batch."),
        )


@dataclass(frozen=True)
class _Learned:
    factors: ShiftFactors  # at the chosen k
    deviations: np.ndarray  # pseudo-samples × k, in the factors' coordinates
    profile: dict[str, np.ndarray]  # up to the largest k that was tried


def _largest_k(k: K, max_k: int, freedom: int) -> int:
    if k == "max":
        return freedom
    if isinstance(k, int):
        return min(max(k, max_k), freedom)
    return min(max_k, freedom)


def _learn_factors(
    matrix: Matrix,
    design: PooledDesign,
    means: SampleMeans,
    genes: GeneRoles,
    k: K,
    max_k: int,
    rng: np.random.Generator,
) -> _Learned:
    """Estimate α̂ from the differences between the strata of each state, and choose k."""
    r = design.contrasts(means.values)
    largest_difference = np.maximum(r.max(0), -r.min(0))
    r[:, largest_difference <= linalg.NEGLIGIBLE_LENGTH * np.abs(means.first_pass.mean)] = 0
    leading = leading_factors(r, genes.matching, _largest_k(k, max_k, design.freedom))
    del r  # it is as large as the means
    observed = leading.singular_values[: design.freedom]
    factors = ShiftFactors.of(leading.alpha, genes.controls)

    if len(leading.alpha) and not factors.k and k != 0:
        raise InputError(
            Fact(Argument("controls"), " don't differ between batches, so they cannot measure Ŵ."),
            Cure("Choose genes that are expressed, or ", Argument("controls", "all"), "."),
        )

    deviations = design.deviations(factors.coordinates(means.values))
    profile = factors.profile((deviations.T * design.sizes) @ deviations)
    profile["eigenvalue"] = observed[: factors.k] ** 2
    n_controls = int(genes.controls.sum())
    if k == "auto":
        noise = rank.shuffled_spectra(matrix, genes.matching, design, rng)
        profile["shuffled_eigenvalue"][: noise.shape[1]] = (noise**2).mean(0)[: factors.k]
        chosen = rank.auto_k(observed, noise, factors.k, n_controls)
    elif isinstance(k, int):
        chosen = rank.given_k(k, factors.k, n_controls, int(design.sizes.sum()))
    elif k == "k_hat" and factors.k:
        chosen = int(profile["norm"].argmax()) + 1
    else:
        chosen = factors.k
    return _Learned(factors.first(chosen), deviations[:, :chosen], profile)


def _with_new_factors(
    factors: ShiftFactors, r: np.ndarray, genes: GeneRoles, most: int
) -> ShiftFactors:
    """Append up to `most` factors for the part of R that the known ones leave."""
    unexplained = r - factors.coordinates(r) @ factors.to_genes()
    if np.abs(unexplained[:, genes.matching]).max() <= linalg.NEGLIGIBLE_LENGTH * np.abs(r).max():
        return factors
    new = leading_factors(unexplained, genes.matching, most).alpha
    return ShiftFactors.of(np.vstack([factors.alpha, new]), factors.controls)
