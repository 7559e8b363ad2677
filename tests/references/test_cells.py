"""References of cells: what they hold, that they serve as the whole does, and labels."""

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from count_studies import cells_with_truth
from helpers import contents, quiet
from numpy.testing import assert_allclose, assert_equal

import ruviii as ruv
from ruviii._cli import main


def study(**options):
    adata = cells_with_truth(1500, 200, n_types=4, depths=(1, 1.3, 0.8), effect=0.3, **options)
    del adata.layers["truth"]
    is_new = (adata.obs["batch"] == "2").to_numpy()
    return adata[~is_new].copy(), adata[is_new].copy()


def fit(atlas, batch="batch", **options):
    return ruv.pp.recipe_single_cell(atlas, batch, n_comps=10, copy=True, **options)


def mapped(new, reference):
    new = ruv.pp.apply(new, reference, batch="batch", copy=True)
    ruv.pp.adjust_counts(new, reference=reference)
    ruv.tl.transfer_labels(new, reference, "type")
    return new


def saved(reference, folder):
    reference.write_h5ad(folder / "reference.h5ad")
    return ad.read_h5ad(folder / "reference.h5ad")


def assert_same(one, other):
    assert_allclose(one.layers["ruviii"], other.layers["ruviii"], atol=1e-5)
    assert_allclose(one.obsm["X_pca_ruviii"], other.obsm["X_pca_ruviii"], atol=1e-3)
    assert (one.layers["ruviii_counts"] != other.layers["ruviii_counts"]).nnz == 0
    assert list(one.obs["type_predicted"]) == list(other.obs["type_predicted"])
    assert_allclose(one.obs["type_confidence"], other.obs["type_confidence"], atol=0.04)


@pytest.mark.parametrize("kind", ["plain", "labelled", "aligned", "one batch", "grown"])
def test_a_saved_reference_serves_as_the_whole_does(kind, tmp_path):
    old, new = study()
    for part in (old, new):
        part.obs["arm"] = np.arange(part.n_obs) % 2
    options = {
        "labelled": {"cell_type": "type"},
        "aligned": {"within": "arm", "align_conditions": True},
    }
    atlas = fit(
        old[old.obs["batch"] == "0"] if kind == "one batch" else old, **options.get(kind, {})
    )
    if kind == "grown":
        first = ruv.pp.apply(new[:200], atlas, batch="batch", copy=True)
        atlas = ad.concat([atlas, first], merge="first", uns_merge="first")
    before = contents(atlas)
    reference = saved(ruv.get.reference(atlas, labels=["type", "batch"]), tmp_path)
    assert_equal(contents(atlas), before)
    from_small = mapped(new, reference)
    assert_same(from_small, mapped(new, atlas))
    assert ("X_pca_ruviii_aligned" in from_small.obsm) == (kind == "aligned")
    is_right = from_small.obs["type_predicted"].astype(str) == new.obs["type"].astype(str)
    assert is_right.mean() > 0.98
    assert (from_small.obs["type_confidence"] >= 0.9).mean() > 0.85


def test_it_holds_no_cell():
    old, _ = study()
    old.obs["type"] = old.obs["type"].astype(str).mask(np.arange(old.n_obs) == 0, "one alone")
    with quiet():
        atlas = fit(old, None, cell_type="type")
    reference = ruv.get.reference(atlas, labels="type")
    assert reference.X is None
    assert not set(reference.layers) - {None}
    assert not set(reference.obs_names) & set(atlas.obs_names)
    assert list(reference.obs) == ["type"]
    assert not reference.uns["ruviii"]["fingerprint"].size
    alone = atlas.X[0].toarray()
    assert np.abs(atlas.varm["ruviii_states"].T - alone).max(1).min() < 1e-4
    assert np.abs(reference.varm["ruviii_states"].T - alone).max(1).min() > 1
    with pytest.raises(ruv.InputError, match="holds no values"):
        ruv.get.adjusted(reference)


def test_a_type_that_the_reference_lacks_has_a_low_confidence():
    old, new = study()
    with quiet():
        new = mapped(new, fit(old[old.obs["type"] != "3"]))
    is_lacking = new.obs["type"] == "3"
    assert (new.obs["type_confidence"][is_lacking] < 0.5).mean() > 0.9
    assert (new.obs["type_confidence"][~is_lacking] >= 0.9).mean() > 0.85


@pytest.mark.parametrize("batch", ["batch", None])
def test_one_batch_is_left_alone_and_others_are_moved_onto_it(batch, tmp_path):
    old, new = study()
    atlas = fit(old[old.obs["batch"] == "0"], batch, cell_type="type", write_layer=True)
    assert atlas.uns["ruviii"]["k"] == 0
    assert_allclose(atlas.layers["ruviii"], atlas.X.toarray())
    ruv.report(atlas, tmp_path / "report.html")
    new = mapped(new, atlas)
    wanted = atlas.layers["ruviii"][atlas.obs["type"] == "1"].mean(0)
    before, after = (
        x[new.obs["type"] == "1"].mean(0) for x in (new.X.toarray(), new.layers["ruviii"])
    )
    assert np.std(after - wanted) < 0.5 * np.std(before - wanted)
    with pytest.raises(ruv.InputError, match="is for several batches"):
        fit(old, None, k=3)


def test_labels_need_a_mapping_and_spare_the_users_columns():
    old, new = study()
    atlas = fit(old)
    for cells in (new, fit(new)):
        with pytest.raises(ruv.InputError, match="not on the PCs of this reference"):
            ruv.tl.transfer_labels(cells, atlas, "type")
    new = mapped(new, atlas)
    ruv.tl.transfer_labels(new, atlas, "type")  # its own columns are replaced
    new.obs["batch_predicted"] = "mine"
    with pytest.raises(ruv.InputError, match="would overwrite"):
        ruv.tl.transfer_labels(new, atlas, "batch")
    with pytest.raises(ruv.InputError, match="is not in the reference"):
        ruv.tl.transfer_labels(new, ruv.get.reference(atlas), "type")


def test_a_condition_that_groups_the_new_batches_is_named():
    old, new = study()
    new.obs["sample"] = np.arange(new.n_obs) % 4
    new.obs["status"] = np.where(new.obs["sample"] < 2, "ill", "well")
    with pytest.warns(ruv.RuvWarning, match="'status' is constant within each batch"):
        ruv.pp.apply(new, fit(old), batch="sample")


def test_a_quantity_may_be_constant_in_the_new_cells():
    old, new = study()
    old.obs["quality"] = np.random.default_rng(0).normal(size=old.n_obs)
    atlas = fit(old, continuous="quality")
    with quiet():
        without = ruv.pp.apply(new, atlas, copy=True)
    new.obs["quality"] = 1.5
    assert_allclose(ruv.pp.apply(new, atlas, copy=True).layers["ruviii"], without.layers["ruviii"])


def test_the_command_writes_a_reference_and_maps_onto_it(tmp_path, capsys):
    for name, part in zip(("old", "new"), study(), strict=True):
        ad.AnnData(part.layers["counts"], obs=part.obs).write_h5ad(tmp_path / f"{name}.h5ad")
    first = (
        f"cells {tmp_path}/old.h5ad --batch batch --write-reference --labels type -o {tmp_path}/a"
    )
    assert main(first.split()) == 0
    then = f"map {tmp_path}/new.h5ad --reference {tmp_path}/a/reference.h5ad -o {tmp_path}/b"
    assert main(then.split()) == 0
    assert "with a confidence of 0.9" in capsys.readouterr().out
    result = ad.read_h5ad(tmp_path / "b" / "adjusted.h5ad")
    labels = pd.read_csv(tmp_path / "b" / "labels.tsv", sep="\t", dtype=str)
    assert (labels["type_predicted"].to_numpy() == result.obs["type"].to_numpy(str)).mean() > 0.98
    depths = [layer.sum(1).mean() for layer in (result.layers["ruviii_counts"], result.X)]
    assert depths[0] / depths[1] == pytest.approx(np.sqrt(1.3) / 0.8, rel=0.12)
