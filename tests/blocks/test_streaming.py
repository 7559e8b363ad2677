"""Every form of matrix gives the same answer, in few passes and little memory."""

import tracemalloc

import anndata as ad
import dask.array as da
import numpy as np
import pytest
from helpers import (
    FIT,
    FORMS,
    IN_MEMORY,
    fitted,
    in_form,
    layer,
    literal,
    quiet,
    sparse_study,
    study,
)
from numpy.testing import assert_allclose
from scipy import sparse

import ruviii as ruv


def workflow(adata):
    ruv.pp.prps(adata, "batch", biology="group", size=6)
    ruv.pp.negative_controls(adata, unwanted="batch", biology="group", n_hidden=0)
    ruv.pp.ruviii(adata, controls="negative_control", replicates="sample", prps="prps", max_k=8)
    ruv.tl.pca(adata, 4)
    with quiet():
        table = ruv.tl.assess(adata)
    genes = ruv.get.adjusted(adata, genes=["gene_8", "gene_1"])
    adata.obs["arm"] = np.where(
        np.arange(adata.n_obs) % 7 == 3, None, np.where(np.arange(adata.n_obs) % 3, "a", "b")
    )
    test, scores = ruv.tl.differential(adata, "arm"), adata.var["negative_control_score"]
    fewer = ruv.get.adjusted(adata, k=1)
    return [
        adata.layers["ruviii"],
        genes,
        fewer,
        adata.obsm["X_pca_ruviii"],
        table["after"],
        test,
        scores,
    ]


@pytest.mark.parametrize("case", ["tall", "wide", "gaps"])
@pytest.mark.parametrize(
    "form",
    [pytest.param(f, marks=[pytest.mark.slow] * ("lazy" in f or "dask" in f)) for f in FORMS],
)
def test_all_forms_agree_in_small_blocks(form, case, tmp_path, shrink_blocks):
    adata = sparse_study(60, 200) if case == "wide" else sparse_study()
    if case == "gaps":
        adata.X[:, ::4][np.random.default_rng(0).random((240, 23)) < 0.1] = np.nan
    other = in_form(adata, form, tmp_path)
    with quiet():
        whole = workflow(adata)
        shrink_blocks()
        for ours, expected in zip(workflow(other), whole, strict=True):
            assert_allclose(np.asarray(ours), expected, atol=1e-8)
    assert isinstance(other.layers["ruviii"], da.Array) == ("dask" in form or "lazy" in form)


@pytest.mark.parametrize("form", ["csc_array", "backed csr", "lazy csr"])
def test_matching_agrees_across_forms(form, tmp_path):
    adata = sparse_study()
    adata.X = adata.X.astype(np.float32)
    other = in_form(adata, form, tmp_path)
    for each in (adata, other):
        ruv.pp.prps(each, "batch")
    assert list(other.obs["prps_batch_set"].cat.codes) == list(
        adata.obs["prps_batch_set"].cat.codes
    )


@pytest.mark.parametrize("form", ["fortran", "csr_matrix", "dask"])
def test_float32_stays_float32(form):
    adata = sparse_study()
    expected = layer(adata)
    adata.X = IN_MEMORY[form](adata.X.astype(np.float32))
    assert layer(adata).dtype == np.float32
    assert_allclose(layer(adata), expected, atol=1e-4)


def test_a_lazy_layer_streams_to_zarr_and_reopens_lazily(tmp_path):
    adata = in_form(sparse_study(), "lazy csr", tmp_path)
    ruv.pp.prps(adata, "batch", biology="group")
    ruv.pp.ruviii(adata, **FIT, k=3)
    adata.write_zarr(tmp_path / "adjusted.zarr")
    expected = layer(sparse_study())
    assert_allclose(ad.read_zarr(tmp_path / "adjusted.zarr").layers["ruviii"], expected, atol=1e-9)
    again = ad.experimental.read_lazy(tmp_path / "adjusted.zarr")
    assert_allclose(ruv.get.adjusted(again).compute(), expected, atol=1e-9)
    with quiet():  # a batch may by chance have no count of some gene
        ruv.tl.fit(again, controls="all", prps="prps", k=2)
    assert len(ruv.pl.k_profile(again, show=False)) == 2


@pytest.mark.parametrize(
    ("shape", "design", "most"),
    [((400, 50), "prps", 2), ((400, 50), "real", 6), ((80, 300), "real", 5)],
)
def test_passes_are_few(shape, design, most):
    adata, reads = study(*shape), []
    ruv.pp.prps(adata, "batch", biology="group", size=5)
    adata.X = da.from_array(adata.X, (40, -1)).map_blocks(
        lambda x: reads.append(1) or x, meta=np.empty((0, 0))
    )
    ruv.tl.fit(adata, **({"controls": "control", "prps": "prps"} if design == "prps" else FIT))
    assert len(reads) <= most * adata.X.numblocks[0]


@pytest.mark.parametrize("shape", [(12_000, 1000), (400, 60_000)])
def test_sparse_input_is_never_dense_as_a_whole(shape, monkeypatch):
    monkeypatch.setattr("ruviii._blocks.sizes.CHUNK_ENTRIES", 2**19)
    adata = ad.AnnData(
        sparse.random(*shape, 0.01, format="csr", random_state=np.random.default_rng(0))
    )
    adata.obs["sample"] = np.arange(shape[0]) // 2 % 200
    adata.obs["sample"] = adata.obs["sample"].where(np.arange(shape[0]) < 400)
    tracemalloc.start()
    ruv.tl.fit(adata, controls="all", replicates="sample", k=2, max_k=5)
    ruv.tl.pca(adata, 5)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 0.6 * 8 * shape[0] * shape[1]


@pytest.fixture
def truncated(monkeypatch):
    monkeypatch.setattr("ruviii._core.linalg.EXACT_SIDE", 10)
    monkeypatch.setattr("ruviii._core.linalg.KRYLOV_SPARE", 10)


@pytest.mark.usefixtures("truncated")
@pytest.mark.parametrize("form", ["fortran", "csr_array"])
def test_truncated_solver_equals_the_equations(form):
    adata = sparse_study(600, 500)
    w, alpha, _ = literal(adata.X, adata.obs["sample"], adata.var["control"].to_numpy(), 3)
    expected, adata.X = adata.X - w @ alpha, IN_MEMORY[form](adata.X)
    assert_allclose(layer(adata, max_k=8), expected, atol=1e-8)
    assert 3 <= fitted(adata, k="auto", max_k=8).uns["ruviii"]["k"] <= 8


@pytest.mark.usefixtures("truncated")
def test_truncated_solver_on_pseudo_samples_and_at_low_rank():
    adata = study(900, 400, noise_sd=0)
    ruv.pp.prps(adata, "batch", biology="group", size=2, min_size=2)
    assert_allclose(
        layer(adata, replicates=None, prps="prps", max_k=6), layer(adata, max_k=6), atol=1e-7
    )


@pytest.mark.usefixtures("truncated")
def test_truncated_solver_admits_inexact_factors(monkeypatch):
    monkeypatch.setattr("ruviii._core.linalg.KRYLOV_PASSES", 4)
    with pytest.warns(ruv.RuvWarning, match="left factor 4 of 8 inexact"):
        fitted(study(600, 500), k=8, max_k=8)


@pytest.mark.parametrize("solver", ["tall", "wide", "truncated"])
@pytest.mark.parametrize("form", ["fortran", "csr_array"])
def test_pca_equals_that_of_the_layer(solver, form, request):
    if solver == "truncated":
        request.getfixturevalue("truncated")
    adata = sparse_study(*{"tall": (240, 90), "wide": (60, 300), "truncated": (500, 600)}[solver])
    adata.var["highly_variable"] = marked = np.arange(adata.n_vars) % 3 > 0
    adata.X = IN_MEMORY[form](adata.X)
    adata = fitted(adata)[7:].copy()  # so that Ŵ is no longer centred
    for options, genes in [({}, marked), ({"mask_var": None}, np.ones_like(marked))]:
        ruv.tl.pca(adata, 6, **options)
        values = adata.layers["ruviii"][:, genes]
        u, s, vt = np.linalg.svd(values - values.mean(0), full_matrices=False)
        signs = np.sign((vt[:6].T * adata.varm["PCs_ruviii"][genes]).sum(0))
        exact = slice(2 if solver == "truncated" else 6)  # the others are noise
        assert_allclose(
            (adata.obsm["X_pca_ruviii"] * signs)[:, exact], (u * s)[:, exact], atol=1e-7
        )
        assert_allclose(
            adata.uns["ruviii"]["pca"]["variance_ratio"], s[:6] ** 2 / (s**2).sum(), rtol=1e-4
        )
        assert not adata.varm["PCs_ruviii"][~genes].any()


def test_a_layer_too_large_is_refused_before_any_work(monkeypatch):
    with quiet():
        adata = fitted(study(4000, 100))
    monkeypatch.setattr("ruviii._blocks.memory.available_bytes", lambda: 10**6)
    assert ruv.get.adjusted(adata, genes=["gene_0"]).shape == (4000, 1)
    monkeypatch.setattr("ruviii._core.ruv3.estimator.fit", None)
    with pytest.raises(
        ruv.InputError, match=r"4,000 × 100, needs 3.2 MB.*tl\.fit.*tl\.pca.*get\.adjusted.*dask"
    ):
        ruv.pp.ruviii(adata, **FIT)


@pytest.mark.parametrize("form", ["fortran", "dask"])
def test_progress_shows_only_for_long_work_and_can_be_turned_off(form, monkeypatch, capsys):
    adata = study()
    adata.X = IN_MEMORY[form](adata.X)
    monkeypatch.setattr(ruv.settings, "progress", True)
    monkeypatch.setattr("sys.stderr.isatty", lambda: True)
    monkeypatch.setattr("ruviii._messages.QUIET_SECONDS", 1000)
    fitted(adata)
    assert capsys.readouterr().err == ""
    monkeypatch.setattr("ruviii._messages.QUIET_SECONDS", 0)
    monkeypatch.setattr("sys.stderr.isatty", lambda: False)  # a log or a pipe
    fitted(adata)
    assert capsys.readouterr().err == ""
    monkeypatch.setattr("sys.stderr.isatty", lambda: True)
    fitted(adata)
    assert "Averaging" in capsys.readouterr().err
    ruv.settings.progress = False
    fitted(adata)
    assert capsys.readouterr().err == ""
