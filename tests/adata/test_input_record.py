"""A fit records what it was made from, and every later step goes by that."""

import anndata as ad
import numpy as np
import pytest
from count_studies import cells_with_truth, logs_of, samples_with_truth
from helpers import DATA, fitted, quiet, study
from numpy.testing import assert_allclose

import ruviii as ruv
from ruviii._adata.counts.finding import find_counts
from ruviii._adata.stored import inputs, reading
from ruviii._adata.stored.inputs import Input
from ruviii._core.inputs.classify import scale_of


def recorded(adata, key="ruviii"):
    return inputs.read_input(adata, key, reading.read_fit_and_matrix(adata, key)[1])


def bulk():
    adata = samples_with_truth(12, 200)
    adata.layers["reads"] = adata.X.copy()
    return ruv.pp.recipe_bulk(
        adata, unwanted="batch", biology="condition", layer="reads", copy=True
    )


def cells(**options):
    adata = cells_with_truth(300, 100)
    adata.uns["log1p"] = {"base": None}
    with quiet():
        return ruv.pp.recipe_single_cell(adata, "batch", n_comps=3, copy=True, **options)


def mass_spec():
    return ruv.pp.recipe_mass_spec(study(), "batch", log=False, copy=True)


@pytest.mark.parametrize(
    ("make", "expected"),
    [
        (bulk, Input("bulk", False, "logs", 2.0, "reads")),
        (cells, Input("single_cell", True, "logs", np.e, "counts")),
        (mass_spec, Input("mass_spec", False, "logs", 2.0)),
        (fitted, Input("none", False, "logs")),
    ],
)
def test_each_fit_records_its_input_and_it_survives_a_file(make, expected, tmp_path):
    make().write_h5ad(tmp_path / "fit.h5ad")
    assert recorded(ad.read_h5ad(tmp_path / "fit.h5ad")) == expected


@pytest.mark.parametrize("make", [cells, lambda: cells(pool=False), mass_spec, fitted])
def test_a_fit_without_the_record_is_read_as_one_with_it(make):
    adata = make()
    expected = recorded(adata)
    del adata.uns["ruviii"]["input"]
    assert recorded(adata) == expected


def test_the_fits_of_earlier_releases_are_recognised():
    found = set()
    for path in DATA.glob("format_*.h5ad"):
        adata = ad.read_h5ad(path)
        keys = [key.removesuffix("_W") for key in adata.obsm if key.endswith("_W")]
        found |= {recorded(adata, key).recipe for key in keys}
    assert found >= {"none", "mass_spec"}


def test_the_name_of_a_layer_does_not_change_the_test():
    pvalues = []
    for name in ("logs", "ruviii_log2"):
        adata = study(n_groups=2, n_replicates=2)
        adata.layers[name] = adata.X / 2 + 6
        pvalues.append(ruv.tl.compare(fitted(adata, layer=name), "group")["pvalue"])
    assert_allclose(*pvalues)


def test_a_few_cells_of_a_fit_are_still_cells():
    few = cells(pool=False)[:40].copy()
    with pytest.raises(ruv.InputError, match="look like cells"):
        ruv.tl.compare(few, "type")


@pytest.mark.parametrize(("n_rows", "are_cells"), [(150, False), (250, True)])
def test_sparse_rows_are_the_same_thing_to_every_step(n_rows, are_cells):
    counts = np.random.default_rng(0).poisson(0.4, (n_rows, 200))
    adata = ad.AnnData(logs_of(counts), layers={"counts": counts})
    adata.obs["pair"] = (np.arange(n_rows) // 2).astype(str)
    adata.obs["arm"] = (np.arange(n_rows) // 2 % 2).astype(str)
    ruv.tl.fit(adata, controls="all", replicates="pair", k=1)
    for step in (ruv.pp.adjust_counts, lambda data: ruv.tl.compare(data, "arm")):
        if are_cells:
            with pytest.raises(ruv.InputError, match="cells"):
                step(adata)
        else:
            step(adata)


def test_the_classifier_knows_the_usual_scales():
    rng = np.random.default_rng(0)
    reads = rng.poisson(rng.lognormal(4, 2, (8, 500))).astype(float)
    umis = rng.poisson(rng.lognormal(-1.5, 1, (8, 500))).astype(float)
    estimates = reads * rng.uniform(0.9, 1.1, reads.shape)
    for counts in (reads, umis, estimates):
        assert scale_of(counts) == "counts"
        assert scale_of(counts / counts.sum(1, keepdims=True) * 1e6) == "normalised"
        assert scale_of(np.log2(counts + 1)) == "logs"
    intensities = rng.normal(30, 3, (8, 500))
    for logs in (intensities, intensities.round(), intensities - 30):
        assert scale_of(logs) == "logs"


def plain_fit_of_cells(scaled=False):
    counts = np.random.default_rng(0).poisson(0.4, (600, 200))
    logs = logs_of(counts).toarray()
    adata = ad.AnnData(logs - logs.mean(0) if scaled else logs, layers={"counts": counts})
    adata.obs["pair"] = (np.arange(600) // 2).astype(str)
    ruv.tl.fit(adata, controls="all", replicates="pair", k=1)
    return adata


def test_scaled_cells_are_known_by_their_counts():
    assert recorded(plain_fit_of_cells(scaled=True)).are_cells


def test_a_few_cells_of_an_older_file_and_those_mapped_onto_it_are_cells():
    reference = plain_fit_of_cells()
    del reference.uns["ruviii"]["input"]
    assert recorded(reference[:50].copy()).are_cells
    query = ad.AnnData(reference.X[:50])
    with quiet():
        ruv.pp.apply(query, reference)
    assert recorded(query).are_cells


def test_counts_are_found_under_any_name():
    adata = cells()
    expected = ruv.pp.adjust_counts(adata, copy=True).layers["ruviii_counts"]
    adata.layers["raw"] = adata.layers.pop("counts")
    matrix = reading.read_fit_and_matrix(adata, "ruviii")[1]
    assert find_counts(adata, recorded(adata), matrix, None).layer == "raw"
    assert (ruv.pp.adjust_counts(adata, copy=True).layers["ruviii_counts"] != expected).nnz == 0


def test_samples_that_are_mapped_onto_the_bulk_recipe_are_tested_as_its_own_are():
    reference = bulk()
    query = ad.AnnData(reference.X, obs=reference.obs[["batch", "condition"]])
    query.layers["ruviii_log2"] = reference.layers["ruviii_log2"]
    ruv.pp.apply(query, reference)
    own, theirs = (
        ruv.tl.compare(adata, "condition", covariates="batch") for adata in (query, reference)
    )
    assert_allclose(own["pvalue"], theirs["pvalue"])
