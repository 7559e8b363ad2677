"""What is stored: its format, its survival, and that nothing is lost."""

from functools import cache

import anndata as ad
import numpy as np
import pytest
from helpers import (
    DATA,
    FIT,
    contents,
    fitted,
    layer,
    literal_with_prps,
    quiet,
    sparse_study,
    study,
)
from numpy.testing import assert_allclose, assert_equal
from scipy import sparse

import ruviii as ruv

READERS = {
    "get.adjusted": ruv.get.adjusted,
    "tl.pca": ruv.tl.pca,
    "tl.assess": ruv.tl.assess,
    "tl.differential": lambda adata: ruv.tl.differential(adata, "group"),
    "pl.pca": lambda adata: ruv.pl.pca(adata, color="batch", show=False),
    "pl.rle": lambda adata: ruv.pl.rle(adata, color="batch", show=False),
}


@cache
def _analysed():
    adata = study(96, 60, n_groups=2)
    ruv.pp.prps(adata, "batch", biology="group")
    ruv.pp.negative_controls(adata, unwanted="batch", biology="group")
    ruv.pp.ruviii(adata, **FIT, prps="prps")
    ruv.tl.pca(adata, 5)
    return adata


def analysed():
    return _analysed().copy()


def numbers(result):
    """Return what a reader gave, or what it drew."""
    if isinstance(result, list):
        return [
            [np.asarray(c.get_offsets()) for c in ax.collections] + [ax.get_ylim()] for ax in result
        ]
    return contents(result)


def test_the_format():
    adata = fitted(max_k=9)
    entry = adata.uns["ruviii"]
    assert (entry["format_version"], entry["k"], entry["params"]["k"]) == (1, 3, 3)
    assert list(entry["k_profile"]) == ["k", "norm", "eigenvalue", "heldout_error"]
    assert len(entry["k_profile"]) == 9
    assert (adata.obsm["ruviii_W"].shape, adata.varm["ruviii_alpha"].shape) == ((48, 3), (120, 3))
    assert_equal(adata.var["ruviii_control"].to_numpy(), adata.var["control"].to_numpy())
    assert_allclose(adata.var["ruviii_mean"], adata.X.mean(0))
    assert_equal(adata.X, study().X)


@pytest.mark.parametrize("kind", ["h5ad", "zarr"])
def test_everything_survives_a_file(kind, tmp_path):
    adata = analysed()
    path = tmp_path / f"study.{kind}"
    before = contents(adata)
    getattr(adata, f"write_{kind}")(path)
    reopened = getattr(ad, f"read_{kind}")(path)
    assert_equal(contents(reopened), before)
    with quiet():
        for name, reader in READERS.items():
            assert_equal(numbers(reader(reopened)), numbers(reader(adata)), name)
    assert_equal(contents(reopened), contents(adata))
    for plot in (ruv.pl.k_profile, ruv.pl.factors, ruv.pl.design):
        assert plot(reopened, show=False) is not None
    assert_allclose(layer(reopened, prps="prps", k="auto"), adata.layers["ruviii"])


def test_a_file_of_format_1_opens_whole():
    adata = ad.read_h5ad(DATA / "format_1.h5ad")
    stored = adata.layers["ruviii"]
    assert_allclose(stored, literal_with_prps(adata, 3, "sample"), atol=1e-8)
    assert_allclose(ruv.get.adjusted(adata), stored)
    assert_allclose(ruv.get.adjusted(adata, k=2), literal_with_prps(adata, 2, "sample"), atol=1e-8)
    assert_allclose(ruv.pp.apply(adata, adata, copy=True).layers["ruviii"], stored)
    assert_allclose(layer(adata, prps="prps"), stored)
    assert ruv.tl.assess(adata).query("variable == 'batch'")["fitted"].any()
    adata.X = adata.X * 2
    with pytest.raises(ruv.InputError, match="no longer belongs"):
        ruv.get.adjusted(adata)


def test_a_newer_format_is_refused():
    adata = analysed()
    for key in ("ruviii", "prps"):
        adata.uns[key]["format_version"] = 5
    others = [ruv.pl.k_profile, ruv.pl.design, lambda a: ruv.pp.apply(study(), a), fitted]
    for reader in [*READERS.values(), *others, lambda a: fitted(a, prps="prps", key_added="new")]:
        with pytest.raises(ruv.InputError, match=r"version 5, which is newer.*Upgrade"):
            reader(adata)


@pytest.mark.parametrize("reader", READERS)
@pytest.mark.parametrize("change", ["scale", "normalise", "layer"])
def test_a_changed_matrix_is_noticed_even_in_a_subset(reader, change):
    adata = analysed()[::3, ::2].copy()
    x = adata.X
    adata.X = {
        "scale": x - x.mean(0),
        "normalise": x / x.sum(1)[:, None],
        "layer": adata.layers["ruviii"],
    }[change]
    with pytest.raises(ruv.InputError, match="no longer belongs to `X`"):
        READERS[reader](adata)


def test_subsets_renaming_and_conversion_still_belong():
    adata = fitted(sparse_study(600, 300))
    part = adata[np.random.default_rng(0).permutation(600)[:200], ::-3].copy()
    part.obs_names = part.obs_names + "-1"
    part.var_names = part.var_names.str.upper()
    part.X = sparse.csr_matrix(part.X.astype(np.float32))
    assert_allclose(ruv.get.adjusted(part), part.layers["ruviii"], atol=1e-5)
    part.X = part.X.log1p()
    with pytest.raises(ruv.InputError, match="no longer belongs"):
        ruv.get.adjusted(part)


def test_a_second_fit_replaces_the_first_whole_and_spares_other_keys():
    adata = analysed()
    fresh = study(96, 60, n_groups=2)
    ruv.pp.ruviii(adata, **FIT, k=1, key_added="other")
    ruv.tl.pca(adata, 2, key="other")
    ruv.tl.fit(adata, **FIT, k=2)
    ruv.tl.fit(fresh, **FIT, k=2)
    assert_equal(contents(adata.uns["ruviii"]), contents(fresh.uns["ruviii"]))
    assert set(adata.obsm) == {"W", "ruviii_W", "other_W", "X_pca_other"}
    assert set(adata.varm) == {"alpha", "beta", "ruviii_alpha", "other_alpha", "PCs_other"}
    assert set(adata.layers) - {None} == {"other"}
    assert_allclose(ruv.get.adjusted(adata, key="other"), adata.layers["other"])


def test_keys_never_take_anothers_place():
    adata = analysed()
    adata.obs["mine_batch_set"] = 1
    adata.var["flags"] = True
    for call in (
        lambda: fitted(adata, key_added="prps"),
        lambda: fitted(adata, key_added="negative"),
        lambda: ruv.pp.prps(adata, "batch", biology="group", key_added="ruviii"),
        lambda: ruv.pp.prps(adata, "batch", biology="group", key_added="mine"),
        lambda: ruv.pp.negative_controls(adata, genes="control", key_added="flags"),
    ):
        with pytest.raises(ruv.InputError, match="would overwrite"):
            call()


class InterruptedUns(dict):
    """Interrupts the last write of a step, when all else is in place."""

    armed = None

    def __setitem__(self, key, value):
        if key == self.armed:
            self.armed = None
            raise KeyboardInterrupt
        super().__setitem__(key, value)


@pytest.mark.parametrize(
    ("key", "step"),
    [
        ("ruviii", lambda adata: ruv.tl.fit(adata, **FIT, k=1)),
        ("ruviii", lambda adata: ruv.tl.pca(adata, 2)),
        ("ruviii", lambda adata: ruv.pp.apply(adata, fitted(adata, k=1))),
        ("ruviii", lambda adata: ruv.pp.recipe_single_cell(adata, "batch", cell_type="group")),
        ("ruviii", lambda adata: ruv.pp.recipe_bulk(adata, replicates="sample", layer="counts")),
        ("prps", lambda adata: ruv.pp.prps(adata, "group", biology="batch")),
        ("negative_control", lambda adata: ruv.pp.negative_controls(adata, genes="control")),
    ],
)
def test_an_interrupt_leaves_the_object_as_it_was(key, step):
    adata = analysed()
    adata.layers["counts"] = np.round(2 ** (adata.X / 2))
    before = contents(adata)
    adata.uns = InterruptedUns(adata.uns)
    adata.uns.armed = key
    with pytest.raises(KeyboardInterrupt):
        step(adata)
    assert_equal(contents(adata), before)


def test_copy_leaves_the_original_alone():
    adata = study()
    before = contents(adata)
    assert "ruviii" in ruv.pp.ruviii(adata, **FIT, copy=True).layers
    assert_equal(contents(adata), before)


def test_a_file_of_format_2_opens_whole():
    adata = ad.read_h5ad(DATA / "format_2.h5ad")
    assert adata.uns["ruviii"]["format_version"] == 2
    assert_allclose(ruv.get.adjusted(adata), adata.layers["ruviii"])
    mapped = ruv.pp.apply(adata, adata, batch="batch", copy=True)
    assert np.std(mapped.layers["ruviii"] - adata.layers["ruviii"]) < 0.3 * np.std(
        adata.X - adata.layers["ruviii"]
    )
    adata.X = adata.X * 2
    with pytest.raises(ruv.InputError, match="no longer belongs"):
        ruv.get.adjusted(adata)


def test_a_file_of_format_3_opens_whole():
    adata = ad.read_h5ad(DATA / "format_3.h5ad")
    assert adata.uns["ruviii"]["format_version"] == 3
    assert_allclose(ruv.get.adjusted(adata), adata.layers["ruviii"])
    samples = adata[~adata.obs["blank"]].copy()
    with quiet():
        tables = [ruv.tl.assess(runs, biology="group") for runs in (adata, samples)]
    assert_allclose(tables[0]["after"], tables[1]["after"])


def test_references_of_format_4_still_map():
    """Each file holds a few new observations in `uns`, and their adjusted means."""
    for kind in ("cells", "samples"):
        reference = ad.read_h5ad(DATA / f"format_4_{kind}.h5ad")
        example = reference.uns["example"]
        new = ad.AnnData(example["X"], obs=example["obs"])
        ruv.pp.apply(new, reference, batch="batch")
        assert_allclose(new.layers["ruviii"].mean(0), example["means"], atol=0.05)
        if kind == "cells":
            new.layers["counts"] = example["counts"]
            ruv.pp.adjust_counts(new, reference=reference)
            ruv.tl.transfer_labels(new, reference, "type")
            assert list(new.obs["type_predicted"]) == list(new.obs["type"])
