"""Adjusted counts of cells, against simulations whose truth is known."""

import anndata as ad
import numpy as np
import pytest
from count_studies import (
    DISPERSION,
    N_MARKERS,
    as_cells,
    cells_with_truth,
    differences_of_batches,
    drawn,
    logs_of,
    type_means,
    z_scores,
)
from helpers import quiet

import ruviii as ruv
from ruviii._blocks import as_matrix
from ruviii._core.counts.sums import sum_counts

N_GENES = 150
N_CELLS = 1200
# Between two draws of the same counts, the root mean square of z is 1.04 ± 0.055.
ALIKE = 1.25


def adjusted(adata, batch="batch", **options):
    ruv.pp.recipe_single_cell(adata, batch, n_comps=5, **options)
    ruv.pp.adjust_counts(adata)
    return adata.layers["ruviii_counts"].toarray()


def profile(counts):
    """Return the log of each gene's share, for the genes that are no markers."""
    totals = counts.sum(0)[3 * N_MARKERS :] + 0.5
    return np.log(totals / totals.sum())


def change(counts, rows):
    return profile(counts[rows]) - profile(counts[~rows])


def share_of(effect, observed):
    """Return how much of a planted effect is in an observed change."""
    return np.polyfit(effect[3 * N_MARKERS :], observed, 1)[0]


class Study:
    """The parts from which each test makes its own cells."""

    def __init__(self, n_batches=2, n_cells=N_CELLS):
        self.rng = np.random.default_rng(0)
        self.kind = self.rng.integers(3, size=n_cells)
        self.batch = self.rng.integers(n_batches, size=n_cells)
        self.types = type_means(self.rng, 3, N_GENES)
        self.effects = self.rng.normal(0, 0.4, (n_batches, N_GENES))

    def effect(self, size=0.4):
        return self.rng.normal(0, size, N_GENES)

    def cells(self, logs=0.0, **columns):
        counts = drawn(self.rng, self.types[self.kind] * np.exp(self.effects[self.batch] + logs))
        return as_cells(counts, batch=self.batch, type=self.kind, **columns)

    def batch_left(self, counts, rows=True):
        """Return the share of the first two batches' difference that is left, within types."""
        shares = []
        for kind in np.unique(self.kind[rows & (self.batch == 0)]):
            chosen = rows & (self.kind == kind) & (self.batch < 2)
            observed = change(counts[chosen], self.batch[chosen] == 1)
            shares.append(share_of(self.effects[1] - self.effects[0], observed))
        return np.mean(shares)


@pytest.fixture(scope="module")
def fitted():
    adata = cells_with_truth(2400, N_GENES)
    adjusted(adata)
    return adata


def test_batches_get_the_same_means_variances_and_zeros(fitted):
    groups = fitted.obs["batch"], fitted.obs["type"]
    assert (differences_of_batches(fitted.layers["counts"], *groups) > 3).all()
    assert (differences_of_batches(fitted.layers["ruviii_counts"], *groups) < ALIKE).all()


def test_the_counts_are_distributed_as_those_without_a_batch_effect(fitted):
    both = np.vstack([fitted.layers[name].toarray() for name in ("ruviii_counts", "truth")])
    is_truth = np.repeat([False, True], fitted.n_obs)
    assert (differences_of_batches(both, is_truth, np.tile(fitted.obs["type"], 2)) < ALIKE).all()


def test_a_gene_that_is_off_in_a_type_stays_off(fitted):
    counts = fitted.layers["ruviii_counts"].toarray()
    for kind in range(3):
        markers = counts[:, kind * N_MARKERS : (kind + 1) * N_MARKERS]
        is_own = (fitted.obs["type"] == str(kind)).to_numpy()
        assert (markers[~is_own] > 0).mean() < 0.001
        assert (markers[is_own] > 0).mean() > 0.85


def test_the_dispersions_are_found(fitted):
    strata = fitted.obs.groupby(["batch", "type"], observed=True).ngroup().to_numpy()
    found = sum_counts(as_matrix(fitted.layers["counts"]), strata).dispersion
    assert np.median(found) == pytest.approx(DISPERSION, abs=0.04)


def test_deeper_cells_gain_more(fitted):
    rows = (fitted.obs["batch"] == "0").to_numpy()
    before = fitted.layers["counts"][rows].toarray().sum(1)
    after = fitted.layers["ruviii_counts"][rows].toarray().sum(1)
    assert np.polyfit(np.log(before), np.log(after), 1)[0] == pytest.approx(1, abs=0.08)


@pytest.mark.slow
def test_genes_that_are_alike_in_all_types_stay_alike():
    adata = cells_with_truth(1000, 1500, n_types=2, depths=(0.5, 2), alike=0.8)
    counts = adjusted(adata)[:, adata.var["alike"]]
    is_first = (adata.obs["type"] == "0").to_numpy()
    assert z_scores(counts[is_first], counts[~is_first])["mean"].std() < ALIKE


def test_with_nothing_to_remove_the_counts_come_back():
    adata = cells_with_truth(600, N_GENES, depths=(1, 1), effect=0)
    counts = adjusted(adata)
    assert adata.uns["ruviii"]["k"] == 0
    np.testing.assert_array_equal(counts, adata.layers["counts"].toarray())
    assert not np.shares_memory(adata.layers["ruviii_counts"].data, adata.layers["counts"].data)


def test_what_a_small_k_leaves_is_left():
    study = Study(n_batches=3)
    study.effects[2] += study.effect(0.7)
    counts = adjusted(study.cells(), k=1, cell_type="type")
    assert study.batch_left(counts) > 0.8
    third = study.effects[2] - study.effects[:2].mean(0)
    assert abs(share_of(third, change(counts, study.batch == 2))) < 0.1


@pytest.mark.slow
def test_an_effect_on_one_type_is_removed_from_that_type():
    study = Study(n_cells=2400)
    effect = study.effect()
    is_hit = (study.kind == 0) & (study.batch == 1)
    counts = adjusted(study.cells(np.outer(is_hit, effect)), cell_type="type")
    for kind in range(3):
        rows = study.kind == kind
        assert abs(share_of(effect, change(counts[rows], study.batch[rows] == 1))) < 0.12


@pytest.mark.parametrize("nested", [True, False])
def test_a_condition_keeps_its_fold_changes(nested):
    study = Study(n_batches=4)
    treated = study.batch >= 2 if nested else study.rng.random(N_CELLS) < (study.batch + 1) / 5
    effect = study.effect()
    adata = study.cells(np.outer(treated, effect), treated=treated)
    counts = adjusted(adata, within="treated")
    assert abs(study.batch_left(counts, ~treated)) < 0.1
    if nested:  # what the batches of a condition share can't be told from it
        before = change(adata.layers["counts"].toarray(), treated)
        assert np.std(change(counts, treated) - before) < 0.08  # the effect has 0.4
    else:
        assert share_of(effect, change(counts, treated)) == pytest.approx(1, abs=0.07)


def test_a_type_in_one_batch_loses_only_that_batchs_effect():
    study = Study()
    study.batch[study.kind == 2] = 1
    counts = adjusted(study.cells())
    fold_changes = profile(counts[study.kind == 2]) - profile(counts[study.kind == 0])
    truth = np.log(study.types[2] / np.maximum(study.types[0], 1e-9) + 1e-9)
    assert share_of(truth, fold_changes) == pytest.approx(1, abs=0.05)
    errors = fold_changes - truth[3 * N_MARKERS :]
    assert abs(share_of(study.effects[1] - study.effects[0], errors)) < 0.08


def test_markers_that_a_lone_type_sheds_into_its_batch_stay_in_that_type():
    study = Study()
    study.batch[study.kind == 2] = 1
    markers = slice(2 * N_MARKERS, 3 * N_MARKERS)
    study.effects[:, markers] = 0
    study.types[:2, markers] = 0.01
    logs = np.zeros((N_CELLS, N_GENES))
    logs[(study.batch == 1) & (study.kind < 2), markers] = 3
    adata = study.cells(logs)
    counts = adjusted(adata, cell_type="type")
    before = adata.layers["counts"][study.kind == 2][:, markers].mean()
    assert counts[study.kind == 2, markers].mean() == pytest.approx(before, rel=0.3)


def test_a_gene_that_a_batch_never_measured_is_not_invented():
    study = Study(n_batches=3)
    lacking = np.arange(N_GENES) % 6 == 0
    adata = study.cells(np.where(np.outer(study.batch == 2, lacking), -np.inf, 0))
    counts = adjusted(adata, cell_type="type")
    assert not counts[study.batch == 2][:, lacking].any()
    rows = study.batch < 2
    before = adata.layers["counts"].toarray()[rows][:, lacking].sum()
    assert counts[rows][:, lacking].sum() == pytest.approx(before, rel=0.1)
    assert abs(study.batch_left(counts)) < 0.06


def test_anchors_alone_define_the_correction():
    study = Study(n_cells=2000)
    is_anchor = study.rng.random(2000) < 0.5
    effect = study.effect()
    logs = np.outer(~is_anchor & (study.batch == 1), effect)
    logs[~is_anchor, -1] = -np.inf
    counts = adjusted(study.cells(logs, anchor=is_anchor), anchors="anchor")
    assert abs(study.batch_left(counts, is_anchor)) < 0.06
    assert abs(study.batch_left(counts, ~is_anchor)) < 0.15
    kept = share_of(effect[:-1], change(counts[~is_anchor, :-1], study.batch[~is_anchor] == 1))
    assert kept == pytest.approx(1, abs=0.22)
    assert not counts[~is_anchor, -1].any()


def test_a_quantity_is_removed():
    study = Study()
    stress = study.rng.normal(size=N_CELLS) + study.batch
    effect = study.effect(0.25)
    adata = study.cells(np.outer(stress, effect), stress=stress)
    counts = adjusted(adata, continuous="stress", cell_type="type")
    before = share_of(effect, change(adata.layers["counts"].toarray(), stress > 0.5))
    assert abs(share_of(effect, change(counts, stress > 0.5))) < 0.1 * before


@pytest.mark.slow
def test_several_batch_columns_are_removed():
    study = Study()
    lane = study.rng.integers(2, size=N_CELLS)
    effect = study.effect()
    counts = adjusted(study.cells(np.outer(lane, effect), lane=lane), ["batch", "lane"])
    assert abs(study.batch_left(counts)) < 0.06
    assert abs(share_of(effect, change(counts, lane == 1))) < 0.1


@pytest.mark.slow
def test_cells_without_a_batch_are_adjusted_too():
    study = Study()
    adata = study.cells()
    unknown = np.arange(N_CELLS) % 3 == 0
    adata.obs.loc[unknown, "batch"] = np.nan
    with quiet():
        counts = adjusted(adata)
    assert abs(study.batch_left(counts, unknown)) < 0.15


@pytest.fixture(scope="module", params=[0.5, pytest.param(2.0, marks=pytest.mark.slow)])
def mapping(request):
    adata = cells_with_truth(2400, N_GENES, depths=(0.9, 1.1, request.param))
    reference = adata[adata.obs["batch"] != "2"].copy()
    query = adata[adata.obs["batch"] == "2"].copy()
    adjusted(reference)
    with quiet():
        ruv.pp.apply(query, reference, write_layer=False)
    with pytest.warns(ruv.RuvWarning, match="depth may be off.*as `reference`"):
        ruv.pp.adjust_counts(query)
    return reference, query


def assert_near(first, second):
    """From centres alone, the depth is found only roughly, and the genes' shares closely."""
    for kind in "012":
        counts = [
            adata.layers["ruviii_counts"][(adata.obs["type"] == kind).to_numpy()].toarray()
            for adata in (first, second)
        ]
        assert counts[1].mean() / counts[0].mean() == pytest.approx(1, abs=0.35)
        assert np.median(np.abs(profile(counts[1]) - profile(counts[0]))) < 0.15


def test_mapped_cells_come_near_the_counts_of_the_reference(mapping):
    assert_near(*mapping)


def test_mapped_cells_that_are_joined_to_their_reference_get_its_counts(mapping):
    joined = ad.concat(mapping, label="part", join="outer", merge="first", uns_merge="first")
    ruv.pp.adjust_counts(joined)
    groups = joined.obs["part"], joined.obs["type"]
    assert (differences_of_batches(joined.layers["ruviii_counts"], *groups) < ALIKE).all()
    before = mapping[0].layers["ruviii_counts"]
    differs = joined.layers["ruviii_counts"][: before.shape[0]] != before
    assert differs.mean() < 0.02  # the genes' dispersions now come from all cells


def test_the_reference_may_be_given_and_may_have_other_genes(mapping):
    reference, whole = mapping
    genes = reference.var_names[:120][::-1]
    query = as_cells(whole.layers["counts"].toarray(), type=whole.obs["type"].to_numpy())
    query = query[:, [*genes, *reference.var_names[120:130]]].copy()
    query.var_names = [*genes, *"abcdefghij"]
    with quiet():
        ruv.pp.apply(query, reference, write_layer=False)
    ruv.pp.adjust_counts(query, reference=reference)
    both = np.vstack(
        [each[:, genes].layers["ruviii_counts"].toarray() for each in (reference, query)]
    )
    is_new = np.arange(len(both)) >= reference.n_obs
    kind = np.concatenate([reference.obs["type"], query.obs["type"]])
    assert (differences_of_batches(both, is_new, kind)[["mean", "zeros"]] < ALIKE).all()
    # From 150 genes the dispersion is found a tenth too low, and the variances follow by 4%.
    for each in "012":
        theirs, own = (both[(kind == each) & (is_new == side)] for side in (False, True))
        is_on = theirs.mean(0) > 0.5
        ratios = own[:, is_on].var(0) / theirs[:, is_on].var(0)
        assert np.median(ratios) == pytest.approx(0.96, abs=0.2)
    # Genes that the reference lacks follow the depth.
    gain = query.layers["ruviii_counts"].sum(0) / query.layers["counts"].sum(0)
    depth = both[is_new].sum() / query.layers["counts"][:, :120].sum()
    np.testing.assert_allclose(gain[0, 120:].mean(), depth, rtol=0.08)


def test_the_padded_genes_of_a_reference_do_not_lower_those_of_mapped_cells():
    study = Study(n_batches=3)
    lacking = np.arange(N_GENES) % 6 == 0
    adata = study.cells(np.where(np.outer(study.batch == 1, lacking), -np.inf, 0))
    reference = adata[study.batch < 2].copy()
    query = adata[study.batch == 2].copy()
    with quiet():
        counts = adjusted(reference, cell_type="type")
        ruv.pp.apply(query, reference, write_layer=False)
    ruv.pp.adjust_counts(query, reference=reference)
    expected = counts[reference.obs["batch"] == "0"][:, lacking].mean()
    assert query.layers["ruviii_counts"][:, lacking].mean() == pytest.approx(expected, rel=0.08)


def test_a_wrong_reference_is_refused(mapping, fitted):
    reference, query = mapping
    for wrong in (fitted, query):
        with pytest.raises(ruv.InputError, match="not the fitted data"):
            ruv.pp.adjust_counts(query, reference=wrong)
    with pytest.raises(ruv.InputError, match="only for data that"):
        ruv.pp.adjust_counts(fitted, reference=reference)
    bare = reference.copy()
    del bare.layers["counts"]
    with pytest.raises(ruv.InputError, match="In `reference`: The raw counts"):
        ruv.pp.adjust_counts(query, reference=bare)


def test_an_effect_on_one_type_is_removed_from_the_mapped_cells_of_that_type():
    study = Study(n_batches=3, n_cells=3600)
    effect = study.effect(0.3)
    adata = study.cells(np.outer((study.kind == 0) & (study.batch == 2), effect))
    reference = adata[study.batch < 2].copy()
    query = adata[study.batch == 2].copy()
    with quiet():
        theirs = adjusted(reference, cell_type="type")
        ruv.pp.apply(query, reference, write_layer=False)
    ruv.pp.adjust_counts(query, reference=reference)
    own = query.layers["ruviii_counts"].toarray()
    left = profile(own[query.obs["type"] == "0"]) - profile(theirs[reference.obs["type"] == "0"])
    # The batch's one effect alone would leave two thirds, which the other types don't share.
    assert share_of(effect, left) < 0.3


def test_mapped_cells_keep_their_condition():
    study = Study(n_batches=3)
    treated = study.rng.random(N_CELLS) < 0.5
    effect = study.effect(0.12)
    adata = study.cells(np.outer(treated, effect), treated=treated)
    reference = adata[study.batch < 2].copy()
    query = adata[study.batch == 2].copy()
    ruv.pp.recipe_single_cell(reference, "batch", within="treated", cell_type="type", n_comps=5)
    with quiet():
        ruv.pp.apply(query, reference, write_layer=False)
    ruv.pp.adjust_counts(query, reference=reference)
    counts = query.layers["ruviii_counts"].toarray()
    assert share_of(effect, change(counts, treated[study.batch == 2])) == pytest.approx(1, abs=0.2)


@pytest.mark.slow
def test_a_mapped_type_that_the_reference_lacks_keeps_its_own_markers():
    study = Study(n_batches=3, n_cells=1800)
    study.kind[(study.kind == 2) & (study.batch < 2)] = 0
    adata = study.cells()
    reference = adata[study.batch < 2].copy()
    query = adata[study.batch == 2].copy()
    ruv.pp.recipe_single_cell(reference, "batch", n_comps=5)
    with quiet():
        ruv.pp.apply(query, reference, write_layer=False)
    ruv.pp.adjust_counts(query, reference=reference)
    is_new = study.kind[study.batch == 2] == 2
    after = query.layers["ruviii_counts"][is_new].toarray()
    before = query.layers["counts"][is_new].toarray()
    own = slice(2 * N_MARKERS, 3 * N_MARKERS)
    assert after[:, own].sum() == pytest.approx(before[:, own].sum(), rel=0.3)
    assert (after[:, : 2 * N_MARKERS] > 0).mean() < 0.01


def test_a_subset_of_one_batch_is_still_moved(fitted):
    parts = [fitted[fitted.obs["batch"] == batch].copy() for batch in "01"]
    with pytest.warns(ruv.RuvWarning, match="subset afterwards"):
        ruv.pp.adjust_counts(parts[0], rng=1)
    assert_near(*parts)


def test_only_a_subset_that_lacks_batches_is_warned_of():
    adata = cells_with_truth(900, 100, depths=(0.5, 0.7, 1.5, 2))
    whole = adjusted(adata, cell_type="type")
    with pytest.warns(ruv.RuvWarning, match="won't match those of the other cells"):
        ruv.pp.adjust_counts(adata[adata.obs["batch"].isin(["0", "1"])].copy())
    rows = (adata.obs["type"] != "0").to_numpy()
    part = ruv.pp.adjust_counts(adata[rows], copy=True).layers["ruviii_counts"]
    assert part.mean() == pytest.approx(whole[rows].mean(), rel=0.04)


def test_small_estimates_keep_their_mean(fitted):
    counts = fitted.layers["counts"].toarray()
    shared = slice(-20, None)  # as if most of their reads fitted other genes as well
    counts[:, shared] *= 0.15
    adata = as_cells(counts, batch=fitted.obs["batch"].to_numpy(), type=fitted.obs["type"].values)
    expected = 0.15 * fitted.layers["ruviii_counts"][:, shared].mean()
    found = adjusted(adata, cell_type="type")
    assert not (found % 1).any()
    assert found[:, shared].mean() == pytest.approx(expected, rel=0.05)


def test_the_logs_of_the_counts_follow_the_adjusted_logs(fitted):
    moved = logs_of(fitted.layers["ruviii_counts"]).toarray() - fitted.X.toarray()
    by_fit = ruv.get.adjusted(fitted) - fitted.X.toarray()
    rows = (fitted.obs["batch"] == "0").to_numpy()
    assert np.corrcoef(moved[rows].mean(0), by_fit[rows].mean(0))[0, 1] > 0.9
