"""Objects as users handle them: joined, subset, rescaled and reopened."""

import sys
import tracemalloc
from functools import cache

import anndata as ad
import dask.array as da
import numpy as np
import pandas as pd
import pytest
import zarr
from helpers import FIT, cells, fitted, layer, quiet, shifted, study
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib.colors import to_hex
from numpy.testing import assert_allclose, assert_equal
from scipy import sparse

import ruviii as ruv

MERGES = [None, "same", "first", "unique", "only"]


@cache
def _halves(**options):
    adata = shifted(240, 40, n_batches=4)
    parts = [adata[(adata.obs["batch"].cat.codes < 2) == side].copy() for side in (True, False)]
    return [
        ruv.pp.recipe_single_cell(part, "batch", n_comps=3, copy=True, **options) for part in parts
    ]


def halves(**options):
    """Return two parts of one study, each with a fit of its own."""
    return [part.copy() for part in _halves(**options)]


@cache
def adjusted_without_history():
    joined = ad.concat(halves())
    fresh = ad.AnnData(joined.X, obs=joined.obs[["batch"]])
    ruv.pp.recipe_single_cell(fresh, "batch", n_comps=3)
    return ruv.get.adjusted(fresh)


@pytest.mark.parametrize("pool", [True, False])
@pytest.mark.parametrize("merge", MERGES)
def test_two_fits_joined_are_refused_and_can_be_fitted_again(merge, pool):
    joined = ad.concat(halves(k=1, pool=pool), merge=merge, uns_merge=merge)
    with pytest.raises(ruv.InputError, match=r"[Jj]oin"):
        ruv.get.adjusted(joined)
    with pytest.raises(ruv.InputError, match=r"[Jj]oin"):
        ruv.tl.fit(joined, controls="all", prps="prps_ruviii")
    ruv.pp.recipe_single_cell(joined, "batch", n_comps=3)
    assert_equal(ruv.get.adjusted(joined), adjusted_without_history())


def test_fits_of_different_genes_joined_are_refused():
    parts = [fitted(study()[:, side::2].copy()) for side in (0, 1)]
    with pytest.raises(ruv.InputError, match="genes: some were joined"):
        ruv.get.adjusted(ad.concat(parts, axis=1, merge="first", uns_merge="first"))


def test_an_aggregate_can_be_fitted_and_a_users_column_is_still_safe():
    import scanpy as sc

    adata = study(96)
    adata.X = np.round(2 ** (adata.X / 2 + 2))
    ruv.pp.recipe_bulk(adata, unwanted="batch", biology="group")
    summed = sc.get.aggregate(adata, ["sample", "batch", "group"], "sum")
    ruv.pp.recipe_bulk(summed, unwanted="batch", biology="group", layer="sum")
    plain = ad.AnnData(summed.layers["sum"], obs=summed.obs[["batch", "group"]])
    ruv.pp.recipe_bulk(plain, unwanted="batch", biology="group")
    assert_allclose(summed.layers["ruviii"], plain.layers["ruviii"])
    joined = ad.concat(halves())
    joined.obs["prps_ruviii_batch_sample"] = "mine"
    with pytest.raises(ruv.InputError, match="would overwrite"):
        ruv.pp.recipe_single_cell(joined, "batch")


def test_an_unpooled_reference_joined_with_what_it_adjusted():
    old = fitted(study()[:32].copy())
    joined = ad.concat(
        [old, ruv.pp.apply(study()[32:], old, copy=True)], merge="first", uns_merge="first"
    )
    assert_allclose(ruv.get.adjusted(joined), joined.layers["ruviii"])


def test_any_small_subset_that_was_scaled_is_noticed():
    adata = fitted(study(4000, 30, n_replicates=100), k=2)
    for start in range(1, 4000, 400):
        part = adata[start : start + 3].copy()
        assert_allclose(ruv.get.adjusted(part), part.layers["ruviii"])
        part.X = part.X - part.X.mean(0)
        with pytest.raises(ruv.InputError, match="no longer belongs"):
            ruv.get.adjusted(part)


def test_apply_takes_the_references_layer():
    adata = study()
    adata.layers["logs"] = adata.X
    adata.X = adata.X * 0
    reference = fitted(adata, layer="logs")
    assert_allclose(
        ruv.pp.apply(adata, reference, copy=True).layers["ruviii"], reference.layers["ruviii"]
    )


@cache
def reference_of_cells(pool):
    new = cells(300)
    reference = ruv.pp.recipe_single_cell(new, "batch", cell_type="type", pool=pool, copy=True)
    ruv.pp.apply(new, reference)  # on the reference's own scale, nothing warns
    return reference


@pytest.mark.parametrize("pool", [True, False])
@pytest.mark.parametrize(
    "change",
    [
        lambda x: np.log1p(np.expm1(x) * 20),
        lambda x: x / np.log(2),
        lambda x: (x - x.mean(0)) / x.std(0),
    ],
)
def test_apply_notices_another_normalisation(change, pool):
    new = cells(300)
    reference = reference_of_cells(pool)
    new.X = change(new.X.toarray())
    with pytest.warns(ruv.RuvWarning) as caught:
        ruv.pp.apply(new, reference)
    assert "normalised in another way" in str(caught[0].message)


@pytest.mark.parametrize("genes", [slice(None), slice(None, None, 3)])
def test_a_forgotten_log_is_noticed_in_small_values(genes):
    adata = cells(300)
    adata.X = adata.X.expm1() / 10
    with pytest.warns(ruv.RuvWarning, match="normalised but not logged"):
        ruv.pp.recipe_single_cell(adata[:, genes].copy(), "batch", cell_type="type")


def test_tpm_is_named_and_its_rounding_is_no_library_size():
    adata = study(96)
    adata.X = (2**adata.X / (2**adata.X).sum(1, keepdims=True) * 1e6).astype(np.float32)
    with pytest.warns(ruv.RuvWarning, match="TPM"):
        ruv.pp.recipe_bulk(adata, unwanted="batch", biology="group")
    assert list(adata.uns["prps_ruviii"]["summary"]["variable"]) == ["batch"]


def test_a_recipe_speaks_of_its_own_arguments():
    adata = shifted(90, 30)
    adata.obs["site"] = adata.obs["type"].cat.codes
    with pytest.raises(ruv.InputError, match=r"^`batch` column 'site' is wholly confounded"):
        ruv.pp.recipe_single_cell(adata, "site", cell_type="type")
    adata.obs["batch"] = np.where(adata.obs["type"] == "0", "island", adata.obs["batch"])
    with pytest.warns(ruv.RuvWarning, match="'island'.*bridge the levels.$"):
        ruv.pp.recipe_single_cell(adata, "batch", cell_type="type", k=1)


def test_text_is_in_natural_order_before_and_after_saving(tmp_path):
    adata = fitted(study(n_groups=2))
    adata.obs["day"] = np.where(adata.obs["group"] == "group_0", "day10", "day2")
    for _ in range(2):
        assert ruv.tl.differential(adata, "day").attrs["contrast"] == "day10 - day2"
        assert set(ruv.tl.compare(adata, "day")["contrast"]) == {"day10 - day2"}
        legend = ruv.pl.pca(adata, color="day", show=False)[1].get_legend()
        assert [text.get_text() for text in legend.get_texts()] == ["day2", "day10"]
        adata.write_h5ad(tmp_path / "a.h5ad")


@pytest.mark.parametrize(
    ("palette", "first"),
    [
        (["gold2", "grey40"], "#eec900"),
        ({"group_1": "red", "group_0": "blue"}, "#0000ff"),
        (["what", "?"], "#1f77b4"),
    ],
)
def test_palettes_that_scanpy_accepts(palette, first):
    adata = fitted(study(n_groups=2))
    adata.uns["group_colors"] = palette
    legend = ruv.pl.pca(adata, color="group", show=False)[1].get_legend()
    assert to_hex(legend.legend_handles[0].get_color()) == first


@pytest.mark.parametrize("kind", ["h5ad", "zarr"])
def test_a_lazily_reopened_object_writes_again(kind, tmp_path):
    getattr(halves()[0], f"write_{kind}")(tmp_path / f"a.{kind}")
    lazy = ad.experimental.read_lazy(tmp_path / f"a.{kind}")
    ruv.tl.pca(lazy, 2)
    lazy.write_zarr(tmp_path / "b.zarr")
    assert_allclose(
        ruv.get.adjusted(ad.read_zarr(tmp_path / "b.zarr")), ruv.get.adjusted(halves()[0])
    )


def peak_of(work):
    tracemalloc.start()
    try:
        return work(), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("convert", [np.asarray, sparse.csr_matrix])
def test_views_of_files_and_wide_files_are_streamed(convert, tmp_path, monkeypatch):
    adata = fitted(study(200, 8000, n_replicates=2), k=2, max_k=2)
    ad.AnnData(convert(adata.X), obs=adata.obs, var=adata.var[["control"]]).write_h5ad(
        tmp_path / "a.h5ad"
    )
    for name in ("BLOCK", "CHUNK"):
        monkeypatch.setattr(f"ruviii._blocks.sizes.{name}_ENTRIES", 2**15)
    backed = ad.read_h5ad(tmp_path / "a.h5ad", backed="r")
    _, peak = peak_of(lambda: ruv.tl.fit(backed, **FIT, k=2, max_k=2))
    assert peak < 0.7 * (tmp_path / "a.h5ad").stat().st_size
    view = backed[::-1, 5:]
    values, peak = peak_of(lambda: ruv.get.adjusted(view, genes=["gene_7"]))
    assert peak < 0.4 * adata.X.nbytes
    assert_allclose(values[:, 0], adata.layers["ruviii"][::-1, 7])


def test_mixed_chunks_and_a_zarr_array(tmp_path):
    adata = study()
    expected = layer(study())
    mixed = da.concatenate(
        [da.from_array(adata.X[:24]), da.from_array(adata.X[24:]).map_blocks(sparse.csr_matrix)]
    )
    for x in (mixed, zarr.create_array(tmp_path / "x.zarr", data=adata.X)):
        other = ad.AnnData(x, obs=adata.obs, var=adata.var)
        assert_allclose(layer(other), expected, atol=1e-9)
        assert "ruviii" not in other.uns


@pytest.mark.skipif(
    sys.version_info[:3] == (3, 13, 0), reason="mudata cannot be imported on this Python"
)
def test_a_modality_of_a_mudata():
    from mudata import MuData

    adata = study()
    expected = layer(study())
    both = MuData({"rna": adata, "other": ad.AnnData(np.zeros((48, 2)), obs=adata.obs[[]])})
    ruv.pp.ruviii(both["rna"], **FIT, k=3)
    assert_allclose(ruv.get.adjusted(both[:10]["rna"]), expected[:10])


@pytest.mark.parametrize(
    "box",
    [tuple, set, iter, np.array, pd.Index, pd.Series, lambda names: dict.fromkeys(names).keys()],
)
def test_any_container_of_names(box):
    adata = study(96, n_groups=2)
    ruv.pp.recipe_single_cell(
        adata, box(["batch"]), cell_type=box(["group"]), controls=box(list(adata.var_names[:40]))
    )
    assert adata.var["ruviii_control"].sum() == 40
    ruv.tl.fit(adata, controls="control", replicates=box(["sample", "group"]), k=3)
    assert list(adata.uns["ruviii"]["params"]["replicates"]) in (
        ["sample", "group"],
        ["group", "sample"],
    )
    adata.obsm["table"] = adata.obs[["batch"]]
    expected = ruv.tl.compare(adata, "group", sample="sample", covariates="table")["t"]
    assert_allclose(
        ruv.tl.compare(adata, "group", sample=box(["sample"]), covariates=box(["table"]))["t"],
        expected,
    )
    assert "SD between replicates" in set(
        ruv.tl.assess(adata, replicates=box(["sample", "group"]))["measure"]
    )
    with pytest.raises(ruv.InputError, match="holds values"):
        ruv.tl.differential(adata, "group", covariates=adata.obsm["W"])


@pytest.mark.filterwarnings("ignore:.*names are not unique")
@settings(max_examples=30, derandomize=True, deadline=None, database=None)
@given(st.data())
def test_any_chain_of_handling_gives_the_right_values_or_our_error(tmp_path_factory, data):
    def one_of(*choices):
        return data.draw(st.sampled_from(choices))

    def refit(adata):
        with quiet():
            ruv.pp.recipe_single_cell(
                adata, "batch", cell_type="type", k=2, n_comps=2, pool=one_of(True, False)
            )
        adata.layers["right"] = ruv.get.adjusted(adata)
        return adata

    def reopen(adata):
        path = tmp_path_factory.mktemp("chain") / "a.h5ad"
        adata.write_h5ad(path)
        return ad.read_h5ad(path)

    def join(adata):
        other = shifted(120, 40, rng=one_of(1, 2))
        if one_of(True, False):
            other = refit(other)
        else:
            other = other[:, adata.var_names].copy()
            try:
                with quiet():
                    ruv.pp.apply(other, adata, batch="batch")
            except ruv.InputError:
                return adata
            other.layers["right"] = other.layers["ruviii"]
        return ad.concat(
            [adata, other][:: one_of(1, -1)],
            merge=one_of(*MERGES[:3]),
            uns_merge=one_of(*MERGES[:3]),
        )

    rng = np.random.default_rng(0)
    steps = [
        refit,
        reopen,
        join,
        lambda a: a[rng.permutation(a.n_obs)[3:]].copy(),
        lambda a: a[:, ::-1][:, 2:].copy(),
    ]
    adata = refit(shifted(120, 40))
    joined = False
    for step in data.draw(st.lists(st.sampled_from(steps), min_size=2, max_size=4)):
        adata = step(adata)
        if step is join:
            joined = True
        elif step is refit:
            joined = False
        try:
            assert_allclose(ruv.get.adjusted(adata), adata.layers["right"], atol=1e-8)
        except ruv.InputError:
            assert joined


@pytest.mark.parametrize("change", [lambda x: x * np.log(2), lambda x: x + 6])
def test_apply_notices_another_scale_in_dense_data(change):
    adata = study()
    adata.X += 3 * adata.var["mu"].to_numpy()
    reference = fitted(adata)
    adata.X = change(adata.X)
    with pytest.warns(ruv.RuvWarning, match="normalised in another way"):
        ruv.pp.apply(adata, reference)
