"""Which cells are flagged as unmatched, and what becomes of them, against a known truth."""

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from helpers import contents, quiet
from numpy.testing import assert_allclose, assert_equal

import ruviii as ruv
from ruviii._core.pooled.matched import linking_states
from ruviii._core.pooled.novelty import Clusters, new_clusters

N_GENES = 60
TRUTH = np.random.default_rng(0)
TYPE_MEANS = 6 + TRUTH.normal(0, 1, (5, N_GENES))
BATCH_SHIFTS = TRUTH.normal(0, 0.25, (6, N_GENES))
RESPONSE = TRUTH.normal(0, 0.3, N_GENES)
NOISE = 0.3


def simulate(counts, first_batch=0):
    """Return cells from batches × types of counts."""
    counts = np.array(counts)
    batch, kind = (np.repeat(codes.ravel(), counts.ravel()) for codes in np.indices(counts.shape))
    batch += first_batch
    noise = np.random.default_rng([1, first_batch]).normal(0, NOISE, (len(kind), N_GENES))
    truth = TYPE_MEANS[kind] + noise
    names = [f"{first_batch}-{row}" for row in range(len(kind))]
    obs = pd.DataFrame({"batch": batch.astype(str), "type": kind.astype(str)}, index=names)
    return ad.AnnData(truth + BATCH_SHIFTS[batch], obs=obs, layers={"truth": truth})


def fit(adata, **options):
    return ruv.pp.recipe_single_cell(adata, "batch", copy=True, **({"n_comps": 4} | options))


def matched(adata):
    assert adata.obs["ruviii_matched"].dtype == bool
    return adata.obs["ruviii_matched"].to_numpy()


@pytest.fixture(scope="module")
def reference():
    return fit(simulate([[60, 60, 60, 60]] * 2))


@pytest.mark.parametrize("labels", [None, "type"])
def test_a_type_of_one_batch_is_flagged_named_and_tabled(labels, caplog, monkeypatch):
    # Half of the cells lie outside the sample that is matched.
    monkeypatch.setattr("ruviii._core.matching.unlabelled.SAMPLE_SIZE", 400)
    adata = fit(simulate([[150, 150, 100], [200, 200, 0]]), cell_type=labels)
    is_shared = (adata.obs["type"] != "2").to_numpy()
    assert not matched(adata)[~is_shared].any()
    assert matched(adata)[is_shared].mean() > 0.9
    assert "of a batch ('0'), have no match in another batch" in caplog.text

    table = ruv.tl.assess(adata, biology="type", max_obs=100)
    shares = table[table["measure"] == "share matched"].set_index("variable")["after"]
    for column in ("batch", "type"):
        for level, share in adata.obs.groupby(column)["ruviii_matched"].mean().items():
            assert shares[f"{column}: {level}"] == pytest.approx(share)
    assert "type: 2 0%" in ruv.pl.assess(table, show=False)[0].figure.get_supxlabel()


def test_a_label_in_two_batches_is_a_match_however_unequal_they_are():
    assert matched(fit(simulate([[60, 200], [60, 4]]), cell_type="type")).all()


def test_a_large_batch_is_not_flagged_because_the_other_is_small():
    assert matched(fit(simulate([[500, 500], [8, 8]]))).mean() > 0.95


def test_a_few_labels_join_what_the_matching_left_apart():
    adata = simulate([[80, 80, 80, 0], [80, 80, 0, 80]])
    is_changed = adata.obs["type"].isin(["2", "3"]).to_numpy()
    assert matched(fit(adata))[is_changed].mean() < 0.02  # some seeds leave a stray cell
    adata.obs["few"] = np.where(is_changed & (np.arange(adata.n_obs) % 5 == 0), "one type", None)
    result = fit(adata, cell_type="few")
    assert matched(result)[is_changed].mean() > 0.9
    means = pd.DataFrame(ruv.get.adjusted(result)).groupby(adata.obs["type"].to_numpy()).mean()
    assert np.std(means.loc["2"] - means.loc["3"]) < 0.2 * np.std(TYPE_MEANS[2] - TYPE_MEANS[3])


@pytest.mark.parametrize("n_new", [0, 30, 250])
def test_a_new_type_gets_only_its_batchs_shift(reference, n_new, monkeypatch):
    monkeypatch.setattr("ruviii._core.pooled.model.SAMPLE_SIZE", 200)
    new = simulate([[60, 60, 60, 0, n_new]], first_batch=3)
    with quiet():
        ruv.pp.apply(new, reference)
    is_new = (new.obs["type"] == "4").to_numpy()
    assert_equal(matched(new), ~is_new)
    expected = new.layers["truth"] + BATCH_SHIFTS[:2].mean(0)
    assert np.std(new.layers["ruviii"] - expected) < 0.1
    removed = (new.X - new.layers["ruviii"])[is_new]
    assert_allclose(removed - removed[:1], 0, atol=1e-9)


@pytest.mark.parametrize("lack", ["absent", 0, np.nan])
def test_genes_that_new_cells_lack_do_not_shrink_their_pcs(reference, lack):
    new = simulate([[60, 60, 60, 60]], first_batch=3)
    expected = ruv.pp.apply(new, reference, copy=True).obsm["X_pca_ruviii"][:, :3]
    if lack == "absent":
        new = new[:, 25:].copy()
    else:
        new.X[:, :25] = lack
    with quiet():
        ruv.pp.apply(new, reference)
    assert np.std(new.obsm["X_pca_ruviii"][:, :3] - expected) < 0.1 * np.std(expected)
    assert matched(new).all()
    if lack != "absent":
        assert list(new.var["ruviii_status"]) == ["partial"] * 25 + ["full"] * 35


def case_control(first_batch=0):
    adata = simulate([[40, 40, 40]] * 2, first_batch)
    is_case = np.arange(adata.n_obs) % 2 == 0
    adata.obs["arm"] = np.where(is_case, "case", "control")
    adata.X += np.outer(is_case, RESPONSE)
    return adata


def gap_between_arms(values, adata):
    is_case = (adata.obs["arm"] == "case").to_numpy()
    return values[is_case].mean(0) - values[~is_case].mean(0)


def test_aligned_pcs_lose_the_condition_and_the_genes_keep_it():
    adata = fit(case_control(), within="arm", align_conditions=True)
    assert_equal(ruv.get.adjusted(adata), ruv.get.adjusted(fit(case_control(), within="arm")))
    new = ruv.pp.apply(case_control(3), adata, batch="batch", copy=True)
    size = np.linalg.norm(RESPONSE)
    for cells in (adata, new):
        assert_allclose(gap_between_arms(ruv.get.adjusted(cells), cells), RESPONSE, atol=0.15)
        assert np.linalg.norm(gap_between_arms(cells.obsm["X_pca_ruviii"], cells)) > 0.9 * size
        aligned = cells.obsm["X_pca_ruviii_aligned"]
        assert np.linalg.norm(gap_between_arms(aligned, cells)) < 0.1 * size

    refitted = fit(adata, within="arm")
    slots = (refitted.obs, refitted.var, refitted.obsm, refitted.varm, refitted.uns)
    assert not [name for slot in slots for name in slot if "aligned" in name]


def test_the_warning_of_a_lost_condition_offers_both_cures():
    adata = simulate([[20, 20]] * 4)
    adata.obs["arm"] = adata.obs["batch"] < "2"
    with pytest.warns(ruv.RuvWarning, match="`within`.*`align_conditions=True`"):
        fit(adata, cell_type="type")


def test_nothing_of_the_users_is_replaced():
    adata = case_control()
    options = {"cell_type": "type", "within": "arm"}
    own = fit(adata, key_added="ruviii_aligned", **options)
    assert "X_pca_ruviii_aligned" in fit(fit(own, **options), **options).obsm
    with pytest.raises(ruv.InputError, match="would overwrite the fit 'ruviii_aligned'"):
        fit(own, align_conditions=True, **options)

    adata.obs["ruviii_matched"] = True
    ruv.tl.fit(adata, controls="all", replicates="type", k=1)
    before = contents(adata)
    with pytest.raises(ruv.InputError, match=r"overwrite `obs\['ruviii_matched'\]`"):
        ruv.pp.recipe_single_cell(adata, "batch")
    with pytest.raises(ruv.InputError, match="no conditions to align"):
        ruv.pp.recipe_single_cell(adata, "batch", align_conditions=True, key_added="other")
    assert_equal(contents(adata), before)


def test_controls_that_show_no_batch_effect_are_refused():
    adata = simulate([[30, 30]] * 2)
    adata.X[:, :10] = 0
    with pytest.raises(ruv.InputError, match="`controls` don't differ between batches"):
        fit(adata, cell_type="type", controls=np.arange(N_GENES) < 10)


def test_k_hat_is_the_peak_of_the_profile():
    adata = simulate([[30, 30, 30]] * 6)
    entry = fit(adata, cell_type="type", k="k_hat", controls=np.arange(N_GENES) < 20).uns["ruviii"]
    norms = entry["k_profile"]["norm"]
    assert entry["k"] == norms.argmax() + 1


@pytest.mark.parametrize("labels", [None, "type"])
@pytest.mark.parametrize("fill", [0, 3.7, np.nan])
def test_empty_and_constant_genes_change_nothing_for_the_others(fill, labels):
    adata = simulate([[50, 50, 50]] * 2)
    is_real = np.arange(N_GENES + 20) % 4 > 0
    values = np.full((adata.n_obs, len(is_real)), float(fill))
    values[:, is_real] = adata.X
    padded = fit(ad.AnnData(values, obs=adata.obs), cell_type=labels)
    plain = fit(adata, cell_type=labels)
    assert_allclose(ruv.get.adjusted(padded)[:, is_real], ruv.get.adjusted(plain), atol=1e-6)
    assert_allclose(ruv.get.adjusted(padded)[:, ~is_real], fill)
    assert_allclose(padded.obsm["X_pca_ruviii"], plain.obsm["X_pca_ruviii"], atol=1e-5)
    assert_equal(matched(padded), matched(plain))


def test_a_tiny_batch_does_not_unmatch_what_large_batches_share():
    counts = [[200, 200, 20], [200, 200, 20], [0, 0, 2]]
    state = np.concatenate([np.repeat(np.arange(3), row) for row in counts])
    batch = np.repeat(np.arange(3), np.sum(counts, axis=1))
    unlabelled = np.zeros(len(state), bool)
    assert linking_states(state, batch, np.zeros_like(batch), unlabelled).all()


def test_a_state_of_one_stray_cell_does_not_explain_a_new_type():
    rng = np.random.default_rng(0)
    types = 8 * np.eye(5, 1000)
    codes = np.repeat(np.arange(5), 100)
    clusters = Clusters.of(types[codes] + rng.normal(0, 0.4, (500, 1000)), codes)
    stray = types[4] + rng.normal(0, 0.4, 1000)
    centres = np.vstack([types[:4], stray])
    novelty = new_clusters(clusters, centres, np.array([200, 200, 200, 200, 1]))
    assert list(novelty.is_new) == [False] * 4 + [True]


def test_a_batch_of_one_type_that_is_moved_far_gives_a_warning(reference):
    new = simulate([[60, 60, 60, 0, 0], [0, 0, 0, 0, 120]], first_batch=3)
    with pytest.warns(ruv.RuvWarning, match="1 of 2 new batches hold only one kind"):
        ruv.pp.apply(new, reference, batch="batch")
    # Any warning fails these: a known type that is near, and a reference of that type alone.
    assert matched(ruv.pp.apply(simulate([[120]], 3), reference, copy=True)).all()
    assert matched(ruv.pp.apply(simulate([[120]], 3), fit(simulate([[200]] * 2)), copy=True)).all()


def test_one_condition_leaves_all_genes_as_controls():
    adata = simulate([[60, 60]] * 2)
    adata.obs["arm"] = "control"
    with quiet():
        expected = ruv.get.adjusted(fit(adata, pool=False))
        assert_equal(ruv.get.adjusted(fit(adata, pool=False, within="arm")), expected)


def test_a_k_that_the_controls_cannot_give_is_not_advised():
    adata = simulate([[30, 30]] * 6)
    with pytest.warns(ruv.RuvWarning, match="k=1 leaves .* Give more `controls`: .* 5 factors"):
        fit(adata, cell_type="type", controls=np.arange(N_GENES) < 1)


def test_genes_that_a_new_batch_never_measured_do_not_make_its_types_new():
    # The markers of one type are missing from the new batch, which an outer join fills with zeros.
    # They are too few to be recognised as such.
    markers = np.arange(N_GENES) < 4
    reference = simulate([[60, 60, 60, 60]] * 2)
    reference.X[np.ix_(reference.obs["type"] == "0", markers)] += 8
    query = simulate([[60, 60, 60, 60]], first_batch=2)
    query.X[:, markers] = 0
    with quiet():
        ruv.pp.apply(query, fit(reference))
    assert matched(query).all()
