"""Array types, seeds, what is stored, and the guards of `pp.adjust_counts`."""

import anndata as ad
import dask.array as da
import numpy as np
import pytest
from count_studies import cells_with_truth, samples_with_truth
from helpers import IN_MEMORY, STORED, contents, quiet
from scipy import sparse

import ruviii as ruv
from ruviii._blocks import sizes


def array(values):
    values = values.compute() if isinstance(values, da.Array) else values
    return values.toarray() if sparse.issparse(values) else np.asarray(values)


def counts_of(adata, **options):
    with quiet():  # mapped cells are without their reference
        return array(ruv.pp.adjust_counts(adata, copy=True, **options).layers["ruviii_counts"])


@pytest.fixture(scope="module")
def studies():
    """Return fitted studies whose counts are in a layer, each with its adjusted counts."""
    cells = cells_with_truth(390, 61, depths=(0.7, 1, 1.4))
    del cells.layers["truth"]
    query = cells[cells.obs["batch"] == "2"].copy()
    cells = cells[cells.obs["batch"] != "2"].copy()
    ruv.pp.recipe_single_cell(cells, "batch", n_comps=3)
    with quiet():
        ruv.pp.apply(query, cells, write_layer=False)
    samples = samples_with_truth(24, 301)
    samples.layers["counts"] = samples.X.copy()
    ruv.pp.recipe_bulk(samples, unwanted="batch", biology="condition", layer="counts")
    made = {"cells": cells, "mapped": query, "samples": samples}
    return {name: (adata, counts_of(adata)) for name, adata in made.items()}


@pytest.fixture
def cells(studies):
    return studies["cells"][0].copy()


@pytest.fixture
def small_blocks(shrink_blocks, monkeypatch):
    shrink_blocks()
    monkeypatch.setattr(sizes, "CAST_ENTRIES", 1500)


def stored_twice(values):
    """Return a CSR matrix in which each count is split over two entries."""
    once = sparse.csr_matrix(values)
    halves = np.column_stack([once.data // 2, once.data - once.data // 2]).ravel()
    return sparse.csr_matrix((halves, once.indices.repeat(2), 2 * once.indptr), once.shape)


FORMS = IN_MEMORY | {"integers": lambda x: x.astype(np.int32), "stored twice": stored_twice}


@pytest.mark.usefixtures("small_blocks")
@pytest.mark.parametrize("name", ["cells", "mapped", "samples"])
@pytest.mark.parametrize(
    "form", ["fortran", "csc_array", "dask_csr", "dask", "integers", "stored twice"]
)
def test_one_seed_gives_one_result_in_every_form(studies, name, form):
    adata, expected = studies[name]
    adata = adata.copy()
    raw = array(adata.layers["counts"])
    adata.layers["counts"] = FORMS[form](raw)
    if form in IN_MEMORY:
        adata.X = FORMS[form](array(adata.X))
    with quiet():
        ruv.pp.adjust_counts(adata)
    result = adata.layers["ruviii_counts"]
    assert isinstance(result, da.Array) == form.startswith("dask")
    in_memory = result.compute() if form.startswith("dask") else result
    assert sparse.issparse(in_memory) == (form in {"csc_array", "dask_csr", "stored twice"})
    assert not sparse.issparse(in_memory) or in_memory.data.all()
    np.testing.assert_array_equal(array(in_memory), expected)
    np.testing.assert_array_equal(array(adata.layers["counts"]), raw)


@pytest.mark.slow
@pytest.mark.parametrize("form", STORED)
def test_files_give_the_same_counts(studies, cells, form, tmp_path):
    cells.X = STORED[form](array(cells.X))
    cells.layers["counts"] = STORED[form](array(cells.layers["counts"]))
    cells.write_h5ad(tmp_path / "cells.h5ad")
    backed = ad.read_h5ad(tmp_path / "cells.h5ad", backed="r")
    ruv.pp.adjust_counts(backed)
    np.testing.assert_array_equal(array(backed.layers["ruviii_counts"]), studies["cells"][1])
    cells.write_zarr(tmp_path / "cells.zarr")
    lazy = ad.experimental.read_lazy(tmp_path / "cells.zarr")
    ruv.pp.adjust_counts(lazy)
    lazy.write_zarr(tmp_path / "out.zarr")
    written = ad.read_zarr(tmp_path / "out.zarr").layers["ruviii_counts"]
    np.testing.assert_array_equal(array(written), studies["cells"][1])


@pytest.mark.slow
def test_a_cluster_gives_the_same_counts(studies):
    from distributed import Client

    options = {"n_workers": 1, "host": "127.0.0.1", "dashboard_address": None}
    with Client(threads_per_worker=2, **options):
        for adata, expected in studies.values():
            adata = adata.copy()
            adata.layers["counts"] = FORMS["dask_csr"](array(adata.layers["counts"]))
            adata.X = FORMS["dask_csr"](array(adata.X))
            np.testing.assert_array_equal(counts_of(adata), expected)


@pytest.mark.parametrize("name", ["cells", "samples"])
def test_another_seed_gives_other_counts(studies, name):
    adata, first = studies[name]
    assert (counts_of(adata, rng=1) != first).mean() > 0.1
    assert "ruviii_counts" not in adata.layers


def test_the_layer_survives_a_file_and_goes_with_its_fit(cells, tmp_path):
    ruv.pp.adjust_counts(cells, rng=3)
    cells.write_h5ad(tmp_path / "cells.h5ad")
    again = ad.read_h5ad(tmp_path / "cells.h5ad")
    assert again.uns["ruviii"]["adjusted_counts"] == {"counts": "counts", "rng": 3}
    ruv.pp.adjust_counts(again, rng=3)
    assert (again.layers["ruviii_counts"] != cells.layers["ruviii_counts"]).nnz == 0
    ruv.tl.fit(again, controls="all", prps="prps_ruviii", pool=True, k=1)
    assert "ruviii_counts" not in again.layers


def test_missing_counts_stay_missing(cells):
    counts = array(cells.layers["counts"])
    counts[::3, 40] = np.nan
    cells.layers["counts"] = counts
    np.testing.assert_array_equal(np.isnan(counts_of(cells)), np.isnan(counts))


def assert_refused(adata, message, **options):
    before = contents(adata)
    with pytest.raises(ruv.InputError, match=message):
        ruv.pp.adjust_counts(adata, **options)
    np.testing.assert_equal(contents(adata), before)


def with_a_negative(adata):
    counts = array(adata.layers["counts"])
    counts[1, 0] = -1  # in none of the rows that are looked at first
    return counts


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda adata: adata.X.expm1(), "normalised values"),
        (lambda adata: adata.X.copy(), "the fit's logs"),
        (lambda adata: adata.layers["counts"][::-1], "behind the fit"),
        (with_a_negative, "negative"),
    ],
)
def test_values_that_are_not_the_raw_counts_are_refused(cells, spoil, message):
    cells.layers["counts"] = spoil(cells)
    assert_refused(cells, f"{message}.*raw counts in `counts`")


def test_counts_in_another_layer_are_found_or_may_be_named(studies, cells):
    cells.layers["umi"] = cells.layers.pop("counts")
    np.testing.assert_array_equal(counts_of(cells), studies["cells"][1])
    np.testing.assert_array_equal(counts_of(cells, counts="umi"), studies["cells"][1])


def test_a_users_layer_of_that_name_is_kept(cells):
    cells.layers["ruviii_counts"] = cells.layers["counts"].copy()
    assert_refused(cells, "would be overwritten")


def test_adjusted_counts_are_no_input(cells):
    ruv.pp.adjust_counts(cells)
    assert_refused(cells, "holds adjusted counts", counts="ruviii_counts")
    cells.obs["sample"] = (np.arange(cells.n_obs) % 6).astype(str)
    cells.obs["arm"] = (np.arange(cells.n_obs) % 2).astype(str)
    with pytest.raises(ruv.InputError, match="holds adjusted counts"):
        ruv.tl.compare(cells, "arm", sample="sample", counts="ruviii_counts")


def test_a_lost_batch_column_is_refused(cells):
    del cells.obs["batch"]
    assert_refused(cells, "'batch', which `obs` has lost")


def test_an_unpooled_fit_of_cells_is_refused():
    adata = cells_with_truth(240, 60, depths=(0.3, 0.5))
    with quiet():
        ruv.tl.fit(adata, controls="all", replicates="type", k=1)
    assert_refused(adata, "is unpooled")


def test_a_fit_on_another_transformation_is_refused():
    adata = samples_with_truth(12, 100)
    adata.layers["counts"] = adata.X.copy()
    adata.X = np.log2(adata.X + 8)
    ruv.tl.fit(adata, controls="all", replicates="condition", k=1)
    assert_refused(adata, r"not log\(1 \+ scaled counts\)")
