"""Adjusting new observations with a stored fit."""

import anndata as ad
import numpy as np
import pytest
from accuracy import error
from helpers import fitted, shifted, study
from numpy.testing import assert_allclose, assert_equal

import ruviii as ruv


@pytest.fixture
def reference():
    return fitted()


def test_one_observation_gets_what_it_gets_among_all(reference):
    genes = np.random.default_rng(0).permutation(120)
    alone = ruv.pp.apply(study()[[7]][:, genes], reference, copy=True)
    assert_allclose(alone.layers["ruviii"], reference.layers["ruviii"][[7]][:, genes], atol=1e-10)
    assert_allclose(
        ruv.get.adjusted(alone, k=2), ruv.get.adjusted(reference, k=2)[[7]][:, genes], atol=1e-10
    )


def test_new_observations_lose_their_unwanted_variation():
    adata = study(200, 600)
    new = ruv.pp.apply(adata[100:], fitted(adata[:100]), copy=True)
    assert error(new) < 0.25
    ruv.tl.pca(new, 3)
    assert "SD between replicates" not in set(ruv.tl.assess(new, unwanted="batch")["measure"])


def test_absent_controls_are_counted_and_the_rest_are_used(reference):
    new = study()[:, 10:].copy()
    with pytest.warns(ruv.RuvWarning, match="10 of the fit's 40 controls are absent"):
        ruv.pp.apply(new, reference)
    alpha = reference.varm["ruviii_alpha"][10:40]
    centred = (reference.X - reference.X.mean(0))[:, 10:40]
    assert_allclose(
        new.obsm["ruviii_W"], np.linalg.lstsq(alpha, centred.T, rcond=None)[0].T, atol=1e-10
    )
    for adata, source in [(study()[:, 35:], reference), (study(), reference[:, 35:])]:
        with pytest.raises(
            ruv.InputError, match=r"35 of the fit's 40 controls are absent.*too few"
        ):
            ruv.pp.apply(adata, source)


def test_a_missing_control_counts_as_absent_in_its_row_alone(reference):
    new = study()
    new.X[0, :10] = np.nan
    ruv.pp.apply(new, reference)
    with pytest.warns(ruv.RuvWarning, match="absent"):
        without = ruv.pp.apply(study()[:1, 10:], reference, copy=True)
    assert_allclose(new.layers["ruviii"][:1, 10:], without.layers["ruviii"], atol=1e-8)
    assert_allclose(new.layers["ruviii"][1:], reference.layers["ruviii"][1:], atol=1e-10)
    assert np.isnan(new.layers["ruviii"][0, :10]).all()


def test_unknown_genes_stay_and_are_flagged(reference):
    new = study()
    with pytest.warns(ruv.RuvWarning, match="20 of 120 genes are not in the reference"):
        ruv.pp.apply(new, reference[:, :100])
    assert_equal(new.layers["ruviii"][:, 100:], new.X[:, 100:])
    assert list(new.var["ruviii_status"]) == ["full"] * 100 + ["none"] * 20


def test_names_that_cannot_be_matched(reference):
    new = study()
    new.var_names = new.var_names.str.upper()
    with pytest.raises(ruv.InputError, match="differ in case"):
        ruv.pp.apply(new, reference)
    new.var_names = ["gene_1", *reference.var_names[1:]]
    with pytest.raises(ruv.InputError, match="duplicate names: 'gene_1'"):
        ruv.pp.apply(new, reference)


def test_a_mapped_batch_of_a_joined_atlas_is_not_called_unlinked():
    adata = shifted(450, 60)
    is_new = adata.obs["batch"] == "2"
    reference, new = adata[~is_new].copy(), adata[is_new].copy()
    ruv.pp.recipe_single_cell(reference, "batch", cell_type="type", n_comps=5)
    ruv.pp.apply(new, reference, batch="batch")
    atlas = ad.concat([reference, new], join="outer", merge="first", uns_merge="first")
    assert not ruv.tl.assess(atlas)["concern"].any()
