"""Pooled fits, against simulations with known truth."""

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from accuracy import share
from helpers import cells, contents, in_form, quiet, shifted
from integration import score
from numpy.testing import assert_allclose, assert_equal
from scipy import sparse

import ruviii as ruv


def integrated(adata, batch="batch", **options):
    ruv.pp.recipe_single_cell(adata, batch, **options)
    return np.asarray(ruv.get.adjusted(adata))


def distance(values, truth):
    return np.sqrt(np.var(values - truth, axis=0).mean())


@pytest.mark.parametrize("labels", [None, "type", "some"])
def test_it_removes_the_shifts_and_leaves_each_cells_own_noise(labels):
    adata = shifted()
    adata.obs["some"] = adata.obs["type"].where(np.arange(900) % 3 == 0)
    after = integrated(adata, cell_type=labels)
    assert distance(after, adata.layers["truth"]) < 0.25 * distance(adata.X, adata.layers["truth"])
    assert_allclose(after.mean(0), adata.X.mean(0), atol=1e-9)


def test_it_equals_the_equations_where_types_lie_far_apart():
    adata = shifted(360, 60)
    adata.obs["batch"] = np.arange(360) % 3
    adata.obs["type"] = np.arange(360) // 120
    adata.X = np.random.default_rng(1).normal(size=(360, 60))
    adata.X += 9 * np.random.default_rng(2).normal(size=(3, 60))[adata.obs["type"]]
    table = adata.to_df()
    batch, kind = (adata.obs[name] for name in ("batch", "type"))
    d = table.groupby([kind, batch]).transform("mean") - table.groupby(kind).transform("mean")
    overall = d.groupby(batch).transform("mean")
    expected = table - overall - (d - overall) * 40 / (40 + 2)
    assert_allclose(integrated(adata, cell_type="type", k="max"), expected, atol=1e-5)
    top = np.linalg.svd(d)[2][:2]
    assert_allclose(
        ruv.get.adjusted(adata, k=2), table - (table - expected).to_numpy() @ top.T @ top, atol=1e-5
    )


@pytest.mark.parametrize("kind", ["h5ad", "zarr"])
@pytest.mark.parametrize("labels", [None, "type"])
def test_with_nothing_to_remove_nothing_changes_and_every_reader_copes(
    labels, kind, caplog, tmp_path
):
    adata = shifted(400, 100, effect=0)
    assert_equal(integrated(adata, cell_type=labels, write_layer=True), adata.X)
    assert "batches don't differ" in caplog.text
    getattr(adata, f"write_{kind}")(tmp_path / f"a.{kind}")
    adata = getattr(ad, f"read_{kind}")(tmp_path / f"a.{kind}")
    assert adata.uns["ruviii"]["k"] == 0
    table = ruv.tl.assess(adata).query("kind != 'check'")
    assert_allclose(table["before"], table["after"])
    for plot in (
        ruv.pl.pca,
        ruv.pl.rle,
        ruv.pl.k_profile,
        ruv.pl.factors,
        ruv.pl.design,
        ruv.pl.assess,
    ):
        assert plot(adata, show=False) is not None
    new = ruv.pp.apply(shifted(400, 100), adata, batch="batch", copy=True)
    assert share(new.layers["ruviii"], new.obs["batch"]) < 0.01


def test_unequal_composition_is_no_batch_effect():
    adata = shifted(1500, effect=0)
    adata = adata[
        (adata.obs["batch"].cat.codes != adata.obs["type"].cat.codes) | (np.arange(1500) % 5 == 0)
    ].copy()
    assert_equal(integrated(adata), adata.X)


@pytest.mark.parametrize("seed", range(4))
def test_many_batches_that_agree_are_left_alone(seed):
    # Over a thousand strata get a single shuffle, which has no standard deviation to go by.
    adata = shifted(4000, 40, n_batches=60, effect=0, rng=seed)
    adata.obs["state"] = (np.arange(4000) % 7 + 7 * adata.obs["type"].cat.codes).astype(str)
    ruv.pp.recipe_single_cell(adata, "batch", cell_type="state", n_comps=2)
    assert adata.uns["ruviii"]["k"] == 0


def test_an_unpooled_fit_without_labels_names_the_condition_that_it_removes():
    adata = shifted(400, 60, n_batches=4)
    adata.obs["treatment"] = np.where(adata.obs["batch"].isin(["0", "1"]), "drug", "placebo")
    ruv.pp.prps(adata, "batch")
    with pytest.warns(ruv.RuvWarning, match="'treatment' .*constant within each batch"):
        ruv.tl.fit(adata, controls="all", prps="prps", k=3)


def test_an_unpooled_fit_says_when_doing_nothing_is_better():
    adata = ad.AnnData(
        np.random.default_rng(0).normal(size=(60, 200)), obs={"sample": np.arange(60) // 3}
    )
    with pytest.warns(ruv.RuvWarning, match="better than doing nothing"):
        ruv.tl.fit(adata, controls="all", replicates="sample")
    assert adata.uns["ruviii"]["k"] == 1


def case_control():
    adata = shifted(1200, n_batches=4)
    adata.obs["arm"] = np.where(adata.obs["batch"].cat.codes < 2, "case", "control")
    adata.obs["alias"] = adata.obs["batch"].astype(str) + " again"
    adata.X[(adata.obs["arm"] == "case").to_numpy(), :10] += 2
    return adata


@pytest.mark.parametrize("pool", [True, False])
def test_a_condition_that_groups_the_batches_is_named_once(pool):
    with pytest.warns(
        ruv.RuvWarning, match="^'arm' is constant within each batch.*`within`"
    ) as caught:
        integrated(case_control(), pool=pool)
    assert len(caught) == 1


def test_batches_nested_in_a_condition_keep_it_and_bring_no_warning():
    adata = case_control()
    after = integrated(adata, within="arm")
    case = (adata.obs["arm"] == "case").to_numpy()
    assert_allclose(after[case].mean(0), adata.X[case].mean(0), atol=0.02)
    assert share(after[case], adata.obs["batch"][case]) < 0.005
    assert not ruv.tl.assess(adata)["concern"].any()


def test_a_condition_spread_unevenly_over_batches_is_freed_of_them():
    adata = shifted(1200, n_batches=2)
    adata.obs["arm"] = treated = np.random.default_rng(5).random(1200) < np.where(
        adata.obs["batch"] == "0", 0.8, 0.2
    )
    truth = adata.layers["truth"]
    error = integrated(adata, within="arm", cell_type="type") - truth
    assert np.std(error[treated].mean(0) - error[~treated].mean(0)) < 0.1


def test_two_batch_columns_one_with_gaps_and_a_quantity():
    adata = shifted(1500, n_batches=4)
    rng = np.random.default_rng(3)
    day = np.where(adata.obs["batch"].cat.codes < 2, rng.integers(2, size=1500), -1)
    adata.obs["day"] = pd.Categorical.from_codes(day, ["mon", "tue"])
    adata.obs["depth"] = rng.normal(size=1500)
    adata.X += np.outer(np.where(day < 0, 0, day - 0.5), rng.normal(0, 1, 200))
    adata.X += np.outer(adata.obs["depth"], rng.normal(0, 0.5, 200))
    for labels in (None, "type"):
        after = integrated(adata, ["batch", "day"], continuous="depth", cell_type=labels)
        assert distance(after, adata.layers["truth"]) < 0.3 * distance(
            adata.X, adata.layers["truth"]
        )


def test_thirty_cells_beside_three_thousand():
    adata = shifted(6000, n_batches=2)
    adata = adata[
        (adata.obs["batch"] == "0") | (adata.obs.groupby("batch", observed=True).cumcount() < 30)
    ].copy()
    error = integrated(adata) - adata.layers["truth"]
    small = (adata.obs["batch"] == "1").to_numpy()
    assert (
        np.std(error[small].mean(0) - error[~small].mean(0)) < 0.3
    )  # it was 0.85, and chance leaves 0.18


def test_an_effect_peculiar_to_one_type_is_removed():
    adata = shifted(1200, n_batches=2)
    moved = ((adata.obs["batch"] == "1") & (adata.obs["type"] == "0")).to_numpy()
    adata.X[moved] += np.random.default_rng(9).normal(0, 0.3, 200)
    integrated(adata)
    purity, mixing = score(
        adata.obsm["X_pca_ruviii"][:, :20], adata.obs["type"], adata.obs["batch"]
    )
    assert purity > 0.99
    assert mixing > 0.85


def test_an_effect_of_too_high_a_rank_is_named_with_its_cure():
    adata = shifted(3000, 200, n_batches=150)
    with pytest.warns(ruv.RuvWarning, match=r"k=50 leaves \d+% .*`k=1\d\d`"):
        integrated(adata, cell_type="type")
    assert (
        share(integrated(adata, cell_type="type", k=149), adata.obs["batch"]) < 149 / 3000
    )  # chance


def test_anchors_define_the_correction_of_every_sample():
    adata = shifted(1200)
    adata.obs["anchor"] = anchor = np.arange(1200) % 2 == 0
    adata.obs["known"] = adata.obs["batch"].where(anchor)
    assert share(integrated(adata, "known")[~anchor], adata.obs["batch"][~anchor]) < 0.01
    response = np.outer(~anchor & (adata.obs["batch"] == "0"), np.arange(200) < 10)
    adata.X += response
    after = integrated(adata, anchors="anchor") - response
    assert distance(after, adata.layers["truth"]) < 0.3 * distance(adata.X, adata.layers["truth"])
    assert (
        abs(
            (after - adata.layers["truth"])[response > 0].mean()
            - (after - adata.layers["truth"])[:, :10].mean()
        )
        < 0.1
    )


@pytest.mark.parametrize("fill", [0, np.nan])
def test_genes_that_a_batch_never_measured_drag_no_other(fill):
    adata = shifted()
    lacking = (adata.obs["batch"] == "2").to_numpy()
    adata.X += 6
    adata.X[lacking, :30] = fill
    after = integrated(adata, cell_type="type")
    assert_allclose(after[~lacking, :30].mean(0), adata.X[~lacking, :30].mean(0), atol=0.05)
    assert share(after[~lacking, :30], adata.obs["batch"][~lacking]) < 0.005
    assert list(adata.var["ruviii_status"]) == ["partial"] * 30 + ["full"] * 170
    assert not adata.varm["PCs_ruviii"][:30].any()
    if fill == 0:
        with pytest.warns(ruv.RuvWarning, match="30 genes are zero.*outer join"):
            integrated(adata, cell_type="type", pool=False)


@pytest.mark.parametrize(
    "form", ["fortran", "csc_array", "backed csr", pytest.param("lazy csr", marks=pytest.mark.slow)]
)
def test_every_form_gives_the_same_in_small_blocks(form, tmp_path, shrink_blocks):
    adata = cells(300, n_genes=120)
    adata.X = adata.X.toarray().astype(float)
    adata.var["highly_variable"] = np.arange(120) % 3 == 0
    other = in_form(adata, form, tmp_path)
    expected = integrated(adata)
    shrink_blocks()
    assert_allclose(integrated(other), expected, atol=1e-6)
    assert_allclose(other.obsm["X_pca_ruviii"], adata.obsm["X_pca_ruviii"], atol=1e-5)


def test_plain_pseudo_samples_can_be_pooled_and_replicates_cannot():
    adata = shifted()
    ruv.pp.prps(adata, "batch", biology="type")
    ruv.pp.ruviii(adata, controls="all", prps="prps", pool=True)
    assert_allclose(adata.layers["ruviii"], integrated(shifted(), cell_type="type"), atol=1e-8)
    with pytest.raises(ruv.InputError, match="one key in `prps`"):
        ruv.tl.fit(adata, controls="all", replicates="type", pool=True)
    with pytest.warns(ruv.RuvWarning, match="only 6 directions"):
        ruv.tl.fit(adata, controls="all", prps="prps", pool=True, k=20)


def test_assess_sees_both_too_little_and_too_much():
    adata = cells()

    def measures(**options):
        with quiet():
            table = ruv.tl.assess(
                ruv.pp.recipe_single_cell(adata, "batch", cell_type="type", copy=True, **options)
            )
        return table.query("kind == 'integration'").set_index("measure")

    right = measures()
    little = measures(k=1)
    much = measures(k=40, pool=False)
    assert (
        right.loc["mixing", "before"]
        < little.loc["mixing", "after"]
        < 0.7
        < right.loc["mixing", "after"]
    )
    assert much.loc["neighbours kept", "after"] < right.loc["neighbours kept", "after"]


@pytest.fixture
def atlas():
    adata = shifted(1500, n_batches=5)
    old, new = (adata[(adata.obs["batch"].cat.codes < 3) == side].copy() for side in (True, False))
    ruv.pp.recipe_single_cell(old, "batch", n_comps=8)
    return old, new


def test_new_batches_land_on_the_reference_and_its_axes(atlas):
    old, new = atlas
    before = contents(old)
    ruv.pp.apply(new, old, batch="batch")
    assert_equal(contents(old), before)
    reference = ruv.get.adjusted(old)
    truth = np.vstack([old.layers["truth"], new.layers["truth"]])
    assert distance(np.vstack([reference, new.layers["ruviii"]]), truth) < 0.25
    assert_allclose(
        new.obsm["X_pca_ruviii"],
        (new.layers["ruviii"] - reference.mean(0)) @ old.varm["PCs_ruviii"],
        atol=1e-8,
    )


def test_one_type_alone_maps_onto_its_own_kind(atlas):
    old, new = atlas
    new = new[(new.obs["type"] == "1") & (new.obs["batch"] == "4")].copy()
    with pytest.warns(ruv.RuvWarning, match="only one kind of cell"):
        ruv.pp.apply(new, old)
    own = ruv.get.adjusted(old)[old.obs["type"] == "1"].mean(0)
    assert np.std(new.layers["ruviii"].mean(0) - own) < 0.15


def test_more_of_the_same_batch_is_left_as_it_is():
    adata = shifted(1200, effect=0)
    old = ruv.pp.recipe_single_cell(adata[:900], "batch", cell_type="type", copy=True)
    new = ruv.pp.apply(adata[900:], old, copy=True)
    assert_equal(new.layers["ruviii"], new.X)


@pytest.mark.parametrize("order", [1, -1])
def test_a_reference_joined_with_mapped_cells_gives_each_its_own_values(atlas, order):
    ruv.pp.apply(atlas[1], atlas[0], batch="batch")
    joined = ad.concat(atlas[::order], merge="first", uns_merge="first")[::-2].copy()
    expected = np.vstack([ruv.get.adjusted(part) for part in atlas[::order]])[::-2]
    assert_allclose(ruv.get.adjusted(joined), expected, atol=1e-9)


def test_a_new_condition_is_named():
    adata = case_control()
    old = ruv.pp.recipe_single_cell(adata, "batch", within="arm", copy=True)
    adata.obs["arm"] = "treated"
    with pytest.warns(ruv.RuvWarning, match="none of the reference's conditions"):
        ruv.pp.apply(adata, old, batch="batch")


@pytest.mark.parametrize("convert", [np.asarray, sparse.csr_array])
def test_the_quick_solver_holds_the_exact_variance(convert, monkeypatch):
    monkeypatch.setattr("ruviii._core.adjusted.quick.FEWEST_ROWS", 100)
    monkeypatch.setattr("ruviii._core.adjusted.quick.START_GENES", 100)
    adata = cells(2500, n_genes=400)
    adata.X = convert(adata.X.toarray())
    values = integrated(adata, cell_type="type", n_comps=12)
    values -= values.mean(0)
    squares = np.linalg.svd(values.astype(float), compute_uv=False) ** 2
    pca = adata.uns["ruviii"]["pca"]
    assert 0.999 < pca["variance"].sum() * 2499 / squares[:12].sum() < 1 - 1e-7
    assert_allclose(pca["variance_ratio"][:3], squares[:3] / squares.sum(), rtol=1e-3)
    for kept in (2**27, 0):
        monkeypatch.setattr("ruviii._core.adjusted.quick.KEPT_ENTRIES", kept)
        monkeypatch.setattr("ruviii._blocks.sizes.BLOCK_ENTRIES", 10**5)
        ruv.tl.pca(adata, 12)
        assert_allclose(adata.obsm["X_pca_ruviii"], values @ adata.varm["PCs_ruviii"], atol=1e-3)
    ruv.tl.pca(adata, 12, exact=True)
    assert_allclose(adata.uns["ruviii"]["pca"]["variance"] * 2499, squares[:12], rtol=1e-5)
    monkeypatch.setattr("ruviii._core.adjusted.quick.MOST_PASSES", 1)
    with pytest.warns(ruv.RuvWarning, match="has not converged"):
        ruv.tl.pca(adata, 12)


def test_a_handful_of_new_cells_is_named(atlas):
    with pytest.warns(ruv.RuvWarning, match="only 3 observations"):
        ruv.pp.apply(atlas[1][:3].copy(), atlas[0])


def test_a_condition_is_named_where_only_one_batch_has_labels_and_where_they_were_dropped():
    adata = case_control()
    adata.obs["some"] = adata.obs["type"].where(adata.obs["batch"] == "0")
    with pytest.warns(ruv.RuvWarning, match="^'arm' is constant"):
        integrated(adata, cell_type="some")
    del adata.obs["some"]
    with pytest.warns(ruv.RuvWarning, match="^'arm' is constant"):
        ruv.tl.fit(adata, controls="all", prps="prps_ruviii", pool=True)
