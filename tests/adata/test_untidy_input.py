"""Untidy input gives the clean result, a warning by name, or a clear error."""

import warnings

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from helpers import FIT, contents, fitted, layer, quiet, study
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_equal
from scipy import sparse

import ruviii as ruv

pytestmark = pytest.mark.filterwarnings("ignore:.*names are not unique")


def whole_numbers():
    adata = study(n_groups=2)
    adata.X = np.round(adata.X - 8)
    return adata


def everything(adata, **options):
    """Run each public computation, and return the numbers."""
    ruv.pp.prps(adata, "batch", key_added="matched", min_size=2, **options)
    ruv.pp.prps(adata, "batch", biology="group", size=3)
    ruv.pp.negative_controls(adata, unwanted="batch", biology="group", **options)
    ruv.pp.ruviii(adata, **FIT, prps="prps", **options)
    ruv.tl.pca(adata, 3)
    applied = ruv.pp.apply(adata, adata, copy=True, **options)
    return [
        adata.layers["ruviii"],
        applied.layers["ruviii"],
        ruv.get.adjusted(adata),
        adata.obsm["X_pca_ruviii"],
        adata.var["negative_control_score"],
        ruv.tl.differential(adata, "group")["t_after"].abs(),
        ruv.tl.assess(adata)["after"],
    ]


@pytest.fixture(scope="module")
def clean():
    with quiet():
        return everything(whole_numbers())


def scrambled(x):
    """Return a CSR matrix with each entry split in two, and its indices in falling order."""
    m, n = x.shape
    halves = np.tile(x[:, ::-1] / 2, 2).ravel()
    return sparse.csr_matrix(
        (halves, np.tile(np.arange(n)[::-1], 2 * m), np.arange(m + 1) * 2 * n), shape=x.shape
    )


def read_only(x):
    x.flags.writeable = False
    return x


def relabel(convert):
    def change(adata):
        for name in ("sample", "batch", "group"):
            adata.obs[name] = convert(adata.obs[name].cat.codes.astype(int))

    return change


def reflag(convert):
    return lambda adata: setattr(
        adata, "var", adata.var.assign(control=convert(adata.var["control"]))
    )


def rematrix(convert):
    return lambda adata: setattr(adata, "X", convert(adata.X))


CHANGES = {
    "integers": rematrix(lambda x: x.astype(np.int8)),
    "float16": rematrix(lambda x: x.astype(np.float16)),
    "read-only": rematrix(read_only),
    "unsorted and duplicate indices": rematrix(scrambled),
    "duplicate obs_names": lambda adata: setattr(adata, "obs_names", ["x"] * 48),
    "duplicate var_names": lambda adata: setattr(adata, "var_names", ["x"] * 120),
    "integer labels": relabel(lambda codes: 7 - codes),
    "float labels": relabel(lambda codes: codes / 3),
    "nullable labels": relabel(lambda codes: codes.astype("Int64")),
    "dates": relabel(lambda codes: pd.to_datetime(codes, unit="D")),
    "odd characters": relabel(lambda codes: codes.map(lambda c: f"_$é/{c} | ,\n\\")),
    "mixed types": relabel(lambda codes: codes.map(lambda c: c if c % 2 else f"s{c}")),
    "unused categories": relabel(lambda codes: pd.Categorical(codes, range(30, -5, -1))),
    "flags 0 and 1": reflag(lambda flags: flags.astype(int)),
    "nullable flags": reflag(lambda flags: flags.astype("boolean").where(flags)),
    "flags after a merge": reflag(lambda flags: flags.astype(object).where(flags)),
    "flags as text": reflag(lambda flags: flags.astype(str)),
    "flags as categories": reflag(lambda flags: flags.astype(str).str.upper().astype("category")),
}


@pytest.mark.parametrize("change", CHANGES)
def test_same_result_as_clean_input(change, clean):
    adata = whole_numbers()
    CHANGES[change](adata)
    with quiet():
        for ours, expected in zip(everything(adata), clean, strict=True):
            assert_allclose(ours, expected, atol=1e-3 if change == "float16" else 1e-8)


def test_a_view_and_a_layer_without_x(clean):
    parent = ad.concat([whole_numbers(), whole_numbers()], merge="same")
    parent.uns["mine"] = {"a": 1}
    before = contents(parent)
    no_x = whole_numbers()
    no_x.layers["logs"] = no_x.X
    no_x.X = None
    with quiet():
        for results in (everything(parent[:48]), everything(no_x, layer="logs")):
            for ours, expected in zip(results, clean, strict=True):
                assert_allclose(ours, expected, atol=1e-8)
    assert_equal(contents(parent), before)


def test_the_users_sparse_arrays_are_not_rearranged():
    adata = whole_numbers()
    adata.X = scrambled(adata.X)
    indices = adata.X.indices.copy()
    data = adata.X.data.copy()
    with quiet():
        everything(adata)
    assert_equal((adata.X.indices, adata.X.data), (indices, data))


def test_columns_that_would_collide_if_joined():
    adata = study()
    pairs = [(f"{i // 2}, x", "y") if i % 2 else (f"{i // 2}", "x, y") for i in np.arange(48) // 4]
    adata.obs[["a", "b"]] = pairs
    assert_allclose(layer(adata, replicates=["a", "b"]), layer(adata))
    with quiet():
        ruv.pp.prps(adata, "batch", biology=["a", "b"], min_size=1)
    assert adata.obs["prps_batch_set"].nunique() == 12


def test_every_way_to_name_controls():
    adata = study()
    flags = adata.var["control"]
    names = adata.var_names[flags]
    for controls in (
        flags,
        flags.to_numpy(),
        list(flags),
        flags[::-1],
        names,
        set(names),
        [*names, names[0]],
    ):
        assert_equal(
            fitted(adata, controls=controls).var["ruviii_control"].to_numpy(), flags.to_numpy()
        )


@pytest.mark.parametrize("design", [{}, {"replicates": None, "prps": "prps"}])
@pytest.mark.parametrize("shape", [(48, 120), (400, 30)])
@pytest.mark.filterwarnings("ignore:.*nothing to do with")
def test_constant_genes_pass_through_and_change_nothing(design, shape):
    adata = study(*shape)
    with quiet():
        ruv.pp.prps(adata, "batch", biology="group")
    wider = ad.AnnData(
        np.hstack([np.tile([0, 0.1, 7.7], (shape[0], 1)), adata.X]), obs=adata.obs, uns=adata.uns
    )
    options = {"controls": "all", "k": "auto", **design}
    assert_equal(layer(wider, **options)[:, :3], wider.X[:, :3])
    assert_allclose(layer(wider, **options)[:, 3:], layer(adata, **options), atol=1e-8)


def test_a_batch_of_one_and_exact_duplicates():
    adata = study(120)
    adata.obs["batch"] = ["lone", *adata.obs["batch"][1:]]
    for biology in ("group", None):
        with pytest.warns(ruv.RuvWarning, match="'lone'"):
            ruv.pp.prps(adata, "batch", biology=biology)
        assert np.isfinite(layer(adata, replicates=None, prps="prps")).all()
    twice = ad.concat([adata, adata], merge="same")
    assert_allclose(layer(twice)[:120], layer(adata), atol=1e-8)
    twice.obs["sample"] = np.tile(np.arange(120), 2)
    with pytest.raises(ruv.InputError, match="identical within every set"):
        fitted(twice)


@pytest.mark.parametrize(
    "convert",
    [
        lambda x: np.round(2**x),
        lambda x: 2.0**x,
        lambda x: sparse.csr_matrix((x - 7).clip(0).round()),
    ],
)
def test_counts_warn(convert):
    adata = study()
    adata.X = convert(adata.X)
    for call in (lambda: fitted(adata), lambda: ruv.pp.apply(adata, fitted())):
        with pytest.warns(ruv.RuvWarning, match="look like raw counts|in another way") as caught:
            call()
        assert any("raw counts" in str(one.message) for one in caught)
        assert caught[0].filename.endswith(("helpers.py", "test_untidy_input.py"))


def test_duplicate_names_bring_no_further_warning():
    adata = study()
    adata.obs.index = ["x"] * 48
    with warnings.catch_warnings(action="error"):
        ruv.pp.ruviii(adata, **FIT)
    assert_equal(adata.layers["ruviii"], layer(study()))


def test_a_partial_match_warns():
    with pytest.warns(
        ruv.RuvWarning, match="20 of 22 names match a gene, and 2 do not: 'ACTB', 'B2M'"
    ):
        fitted(controls=[*(f"gene_{j}" for j in range(20)), "ACTB", "B2M"])


@pytest.mark.parametrize("label", ["", "NA", "nan", "Sample_1", "sample_1 "])
def test_doubtful_labels_warn(label):
    adata = study()
    adata.obs["sample"] = [label, label, *adata.obs["sample"][2:]]
    with pytest.warns(ruv.RuvWarning, match=f"column 'sample' has .*{label!r}"):
        fitted(adata)


def spoiled(value):
    def call(adata):
        adata = adata.copy()
        adata.X[3, 4] = value
        return ruv.tl.fit(adata, **FIT)

    return call


def fit(**options):
    return lambda adata: ruv.pp.ruviii(adata, **FIT | options)


def prps(*unwanted, **options):
    return lambda adata: ruv.pp.prps(adata, *unwanted, **{"biology": "group"} | options)


ERRORS = {
    "`replicates`: there is no column 'Sampel'.*Did you mean 'sample'": fit(replicates="Sampel"),
    "`controls`: there is no column 'controls'.*'control'": fit(controls="controls"),
    "`layer`: there is no layer 'log'.*'logs'": fit(layer="log"),
    "`replicates` holds values": fit(replicates=list(range(48))),
    "needs replicates": fit(replicates=None),
    "no replicated sample": fit(replicates="barcode"),
    "`replicates` column 'depth' looks continuous": fit(replicates="depth"),
    "`prps`: `uns` has no result 'prps'": fit(prps="prps"),
    "Given: 'GENE_1'. In `var_names`: 'gene_0'.*differ in case": fit(controls=["GENE_1"]),
    "given names are Ensembl ids": fit(controls=["ENSG00000075624"]),
    "mask of length 2, but there are 120": fit(controls=[True, False]),
    "`controls` selects no gene": fit(controls=np.zeros(120, bool)),
    "`controls` column 'mu' holds": fit(controls="mu"),
    **{
        f"`k` is {k!r}. Give a whole number": fit(k=k)
        for k in (0, -1, 2.5, True, "3", None, np.nan)
    },
    "`max_k` is 0": fit(max_k=0),
    "`rng` is -1": fit(rng=-1),
    "without slashes": fit(key_added="a/b"),
    "would overwrite the input layer": fit(layer="logs", key_added="logs"),
    r"would overwrite `layers\['logs'\]`": fit(key_added="logs"),
    "1 infinite values": spoiled(-np.inf),
    "`adata` is empty": lambda adata: fit()(adata[:0]),
    "is a DataFrame, not an AnnData": lambda adata: fit()(adata.to_df()),
    "`unwanted` column 'barcode' looks like barcodes": prps("barcode"),
    "`unwanted` column 'depth' looks continuous": prps("depth"),
    "`biology` column 'barcode' looks like barcodes": prps("batch", biology="barcode"),
    "'site' is wholly confounded with the biology": prps("site"),
    "'group' is named both as unwanted": prps("group"),
    "`continuous` column 'batch' holds text": prps(continuous="batch"),
    "`min_size=30`": prps("batch", min_size=30),
    "Name the unwanted variation": prps(),
    "wholly confounded": lambda adata: ruv.pp.negative_controls(
        adata, unwanted="site", biology="group"
    ),
    "To choose controls from the data": ruv.pp.negative_controls,
    "`cell_type`: there is no column": lambda adata: ruv.pp.recipe_single_cell(
        adata, "batch", cell_type="x"
    ),
    "k=30 is above the limit": lambda adata: ruv.pp.recipe_single_cell(
        adata, "batch", cell_type="group", k=30
    ),
    "Run `ruv.pp.ruviii` or `ruv.tl.fit`": ruv.tl.pca,
}


@pytest.mark.parametrize("message", ERRORS)
def test_errors_say_what_is_wrong_and_change_nothing(message):
    adata = study()
    adata.obs["barcode"] = adata.obs_names
    adata.obs["depth"] = adata.obsm["W"][:, 0]
    adata.obs["site"] = adata.obs["group"].cat.codes
    adata.layers["logs"] = adata.X.copy()
    before = contents(adata)
    with quiet(), pytest.raises(ruv.InputError, match=message):
        ERRORS[message](adata)
    assert_equal(contents(adata), before)


@pytest.mark.slow
@settings(max_examples=60, derandomize=True, deadline=None, database=None)
@given(st.data())
def test_any_input_gives_finite_values_or_our_error(data):
    def one_of(*choices):
        return data.draw(st.sampled_from(choices))

    m = one_of(30, 12, 70, 5, 2, 1)
    n = one_of(20, 60, 4, 2, 1)
    rng = np.random.default_rng(data.draw(st.integers(0, 999)))
    x = np.abs(rng.normal(4, one_of(2, 2, 2, 0), (m, n))) * (
        rng.random((m, n)) < one_of(1, 0.5, 0.05)
    )
    x = x[rng.integers(m, size=m) if one_of(False, False, True) else slice(None)]
    x = x.astype(one_of(np.float64, np.float32, np.float16, np.uint8))
    if x.dtype.kind == "f":
        x[rng.random((m, n)) < one_of(0, 0.1, 0.7)] = np.nan
    adata = ad.AnnData(sparse.csc_matrix(x) if x.dtype != np.float16 and one_of(True, False) else x)
    for name, levels in {"sample": one_of(3, 10, 1), "batch": one_of(2, 4), "group": 2}.items():
        adata.obs[name] = pd.Series(rng.integers(levels, size=m), adata.obs_names).mask(
            rng.random(m) < one_of(0, 0.3)
        )
    adata.obs["depth"] = rng.normal(size=m)
    fit = {
        "controls": one_of("all", rng.random(n) < 0.5),
        "k": one_of("auto", "max", "k_hat", 1, 3),
    }
    told = {
        "unwanted": one_of("batch", None),
        "continuous": one_of(None, "depth"),
        "biology": one_of("group", None),
    }
    steps = [
        lambda: ruv.pp.prps(
            adata, **told, min_size=one_of(1, 3), match_unlabelled=one_of(False, True)
        ),
        lambda: ruv.pp.negative_controls(adata, **told),
        one_of(
            lambda: ruv.pp.ruviii(adata, replicates="sample", **fit),
            lambda: ruv.pp.ruviii(adata, prps="prps", **fit),
            lambda: ruv.pp.recipe_bulk(adata, **told),
            lambda: ruv.pp.recipe_single_cell(adata, "batch", write_layer=True),
        ),
        lambda: ruv.tl.pca(adata),
        lambda: ruv.tl.assess(adata, biology="group", unwanted="batch", continuous="depth"),
        lambda: ruv.tl.differential(adata, "group"),
        lambda: ruv.tl.compare(
            adata, "group", sample=one_of(None, "sample"), groupby=one_of(None, "batch")
        ),
        lambda: ruv.pp.apply(adata, adata.copy()),
    ]
    for step in steps:
        before = contents(adata)
        try:
            with quiet():
                step()
        except ruv.InputError:
            assert_equal(contents(adata), before)
        if "ruviii" in adata.layers:
            assert_equal(np.isfinite(adata.layers["ruviii"]), np.isfinite(x))
        assert all(np.isfinite(values).all() for values in adata.obsm.values())
