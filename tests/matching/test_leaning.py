"""Donors that lean to different stages keep those stages, in a fit and in a mapping."""

import numpy as np
import pytest
from count_studies import cells_with_truth, differentiating
from helpers import FORMS, in_form, quiet
from leaning import order
from numpy.testing import assert_allclose
from sklearn.neighbors import KNeighborsRegressor

import ruviii as ruv
from ruviii._core.matching.leaning import trusted_part
from ruviii._core.metrics.neighbours import mixing


def integrated(adata, **options):
    return ruv.pp.recipe_single_cell(adata, "batch", n_comps=15, **options) or adata


@pytest.mark.parametrize("options", [{}, {"n_donors": 4}, {"n_donors": 2, "spread": 0.3}], ids=str)
def test_the_stages_keep_their_order_and_the_donors_mix(options):
    adata = integrated(differentiating(**options))
    pcs = adata.obsm["X_pca_ruviii"]
    stage = adata.obs["stage"].to_numpy()
    assert order(pcs, stage) > 0.85
    bins = np.nan_to_num(stage * 8, nan=-1).astype(int)
    assert mixing(pcs, adata.obs["batch"].cat.codes.to_numpy(int), bins + 1) > 0.85


def test_stages_beside_a_distant_type_are_often_kept():
    studies = [integrated(differentiating(far_share=0.15, rng=seed)) for seed in range(9)]
    orders = [order(one.obsm["X_pca_ruviii"], one.obs["stage"].to_numpy()) for one in studies]
    assert np.quantile(orders, 0.75) > 0.8


@pytest.mark.parametrize("donor", ["1", "6"])
def test_a_mapped_donor_keeps_its_stages(donor):
    adata = differentiating()
    is_new = (adata.obs["batch"] == donor).to_numpy()
    atlas = integrated(adata[~is_new].copy())
    with quiet():
        new = ruv.pp.apply(adata[is_new], atlas, batch="batch", copy=True)
    neighbours = KNeighborsRegressor(15).fit(atlas.obsm["X_pca_ruviii"], atlas.obs["stage"])
    error = neighbours.predict(new.obsm["X_pca_ruviii"]) - new.obs["stage"]
    assert abs(error.mean()) < 0.1  # the donor lies 0.33 from the others' mean stage


@pytest.mark.parametrize("seed", [0, 1, 2])
def test_batches_that_start_in_clusters_of_their_own_are_still_joined(seed):
    adata = integrated(cells_with_truth(3000, 600, n_types=2, alike=0.5, rng=seed))
    assert adata.obs["ruviii_matched"].mean() > 0.85


def test_only_the_axis_of_the_lean_is_doubted():
    shifts = np.array([[1.0, 1, 1], [-1, -1, -1]])
    leans = np.array([[4.0, 0, 0], [-4, 0, 0]])

    def trust(in_strata):
        spread = {"in_batches": np.diag([9.0, 1, 1]), "in_strata": np.diag([in_strata, 1, 1])}
        return trusted_part(shifts, leans, np.ones(2), **spread)

    assert_allclose(trust(2.0), np.diag([0, 1, 1]), atol=0.01)
    # Between distinct types, nothing is left inside the strata to mislead.
    assert_allclose(trust(0.001), np.eye(3), atol=0.01)


@pytest.mark.parametrize("form", [*FORMS, "float64"])
def test_the_same_values_give_the_same_fit(form, tmp_path):
    def correction(adata):
        integrated(adata)
        return adata.obsm["ruviii_W"] @ adata.varm["ruviii_alpha"].T

    adata = differentiating(n_donors=3, spread=1, n_cells=900, n_genes=300)
    adata.X = adata.X.toarray()
    del adata.layers["counts"]
    other = in_form(adata, "fortran" if form == "float64" else form, tmp_path)
    if form == "float64":
        other.X = other.X.astype(float)
    assert_allclose(correction(other), correction(adata), atol=1e-3)


def test_k_is_steady_over_seeds():
    adata = differentiating(n_donors=4, spread=1, n_cells=2400, n_genes=500)
    ks = [integrated(adata, rng=seed).uns["ruviii"]["k"] for seed in range(4)]
    assert 3 <= min(ks) <= max(ks) <= 15  # four donors differ in three directions


def test_an_erased_axis_is_a_concern_without_labels():
    adata = differentiating()

    def check():
        table = ruv.tl.assess(adata, unwanted="batch")
        return table.set_index("measure").loc["main axis erased"]

    integrated(adata)
    assert check()["after"] < 0.05
    # One label for all stages says that the donors hold the same cells.
    adata.obs["all"] = "alike"
    ruv.pp.prps(adata, "batch", biology="all", pool=True, min_size=1)
    ruv.tl.fit(adata, controls="all", prps="prps", pool=True)
    with pytest.warns(ruv.RuvWarning, match="sliding the batches"):
        erased = check()
    stage = adata.obs["stage"]
    between = stage.groupby(adata.obs["batch"], observed=True).transform("mean").var() / stage.var()
    assert erased["concern"]
    assert erased["after"] == pytest.approx(between, abs=0.12)
