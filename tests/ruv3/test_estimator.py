"""The estimator against R, the paper's equations, and its own invariances."""

import anndata as ad
import numpy as np
import pytest
from accuracy import error, removed
from helpers import DATA, FIT, fitted, layer, literal, quiet, study
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import ruviii as ruv

seeded = settings(max_examples=20, derandomize=True, deadline=None, database=None)
seeds = st.integers(0, 10**6)


@pytest.mark.parametrize("name", ["balanced", "unbalanced", "tall", "prps"])
def test_equals_r(name):
    data = np.load(DATA / f"{name}.npz")
    adata, prps = ad.AnnData(data["Y"]), None
    adata.obs["sample"], adata.var["control"] = data["replicates"], data["controls"]
    if name == "prps":
        adata.obs["biology"], adata.obs["batch"], prps = data["biology"], data["batch"], "prps"
        ruv.pp.prps(adata, "batch", biology="biology")
    for key in [key for key in data if key.startswith("k")]:
        with quiet():
            ours = layer(adata, k=int(key[1:]), prps=prps)
        assert_allclose(ours - ours.mean(0), data[key] - data[key].mean(0), atol=1e-8, rtol=0)


@pytest.mark.parametrize("offset", [0, 1e5])
@pytest.mark.parametrize(
    "shape", [(24, 300), (300, 45), (700, 750)], ids=["wide", "tall", "square"]
)
@pytest.mark.parametrize("ragged", [False, True])
def test_equals_the_equations(shape, ragged, offset):
    adata = study(*shape)
    if ragged:
        adata.obs["sample"] = np.random.default_rng(0).geometric(6 / shape[0], shape[0])
    y, sets, controls = adata.X.copy(), adata.obs["sample"], adata.var["control"].to_numpy()
    adata.X = y + offset
    result = fitted(adata, k=5, max_k=7)

    w, alpha, eigenvalues = literal(y, sets, controls, 5)
    signs = np.sign((alpha * result.varm["ruviii_alpha"].T).sum(1))
    assert_allclose(result.obsm["ruviii_W"] * signs, w, atol=1e-8, rtol=0)
    assert_allclose(result.varm["ruviii_alpha"] * signs, alpha.T, atol=1e-8, rtol=0)
    assert_allclose(result.layers["ruviii"], y + offset - w @ alpha, atol=1e-8, rtol=0)
    profile = result.uns["ruviii"]["k_profile"]
    norms = [(np.matmul(*literal(y, sets, controls, k)[:2]) ** 2).sum() for k in range(1, 8)]
    assert list(profile["k"]) == list(range(1, 8))
    assert_allclose(profile["norm"], norms, rtol=1e-8)
    assert_allclose(profile["eigenvalue"], eigenvalues[:7], rtol=1e-8)
    assert profile["heldout_error"].isna().all()


@seeded
@given(seeds, st.integers(12, 70), st.integers(24, 60))
def test_order_does_not_matter(seed, m, n):
    adata, rng = study(m, n, rng=seed), np.random.default_rng(seed)
    rows, genes = rng.permutation(m), rng.permutation(n)
    shuffled, plain = fitted(adata[rows][:, genes]), fitted(adata)[rows][:, genes]
    assert_allclose(shuffled.layers["ruviii"], plain.layers["ruviii"], atol=1e-8)
    assert_allclose(shuffled.obsm["ruviii_W"], plain.obsm["ruviii_W"], atol=1e-8)  # signs too


@seeded
@given(seeds, st.integers(1, 6))
def test_gene_means_are_kept(seed, k):
    adata = study(rng=seed)
    assert_allclose(layer(adata, k=k).mean(0), adata.X.mean(0), atol=1e-10)


@seeded
@given(seeds, st.floats(0.1, 30))
def test_biology_leaves_the_estimate_unchanged(seed, size):
    adata = study(rng=seed)
    expected = removed(fitted(adata))
    biology = (
        np.random.default_rng(seed).normal(0, size, (12, 120)) * ~adata.var["control"].to_numpy()
    )
    adata.X = adata.X + biology[adata.obs["sample"].cat.codes]
    assert_allclose(removed(fitted(adata)), expected, atol=1e-8)


def test_unlabelled_observations_join_no_set_and_are_adjusted():
    adata = study()
    adata.obs["sample"] = adata.obs["sample"].mask(np.arange(48) < 9)
    sets = np.where(np.arange(48) < 9, -1 - np.arange(48), np.arange(48) // 4)
    w, alpha, _ = literal(adata.X, sets, adata.var["control"].to_numpy(), 3)
    assert_allclose(layer(adata), adata.X - w @ alpha, atol=1e-8)


def test_smaller_k_from_a_subset_equals_a_fit_with_that_k():
    adata = study()
    part = fitted(adata, k=8)[5:20, 30:]  # most controls are gone
    values = ruv.get.adjusted(part, genes=["gene_99", "gene_31"], k=2)
    assert_allclose(values, layer(adata, k=2)[5:20][:, [99, 31]], atol=1e-9)
    with pytest.raises(ruv.InputError, match="limit of 8"):
        ruv.get.adjusted(part, k=9)
    with pytest.raises(ruv.InputError, match="'gene_1'"):
        ruv.get.adjusted(part, genes=["gene_99", "gene_1"])


@pytest.mark.parametrize("k", range(2, 9))
@pytest.mark.parametrize(("m", "n_controls", "size"), [(84, 25, 3), (48, 25, 2), (96, 300, 4)])
def test_auto_is_as_good_as_the_true_k(k, m, n_controls, size):
    adata = ruv.datasets.simulate(m, 1000, k=k, n_controls=n_controls, n_replicates=size, rng=k)
    auto = fitted(adata, k="auto")
    assert error(auto) <= 1.1 * error(fitted(adata, k=k))
    assert auto.uns["ruviii"]["k"] == auto.uns["ruviii"]["k_profile"]["heldout_error"].idxmin() + 1


@pytest.mark.parametrize("shape", [(60, 400), (2600, 60)])
def test_auto_with_all_genes_as_controls(shape):
    assert fitted(study(*shape, k=4), controls="all", k="auto").uns["ruviii"]["k"] == 4


def test_heldout_error_equals_explicit_prediction(monkeypatch):
    adata, folds = study(40, 60), np.where(np.arange(40) % 4 == 0, -1, np.arange(40) % 5)
    monkeypatch.setattr("ruviii._core.ruv3.heldout.assign_folds", lambda *_: folds)
    y, sets, controls = adata.X, np.arange(40) // 4, adata.var["control"].to_numpy()
    expected = np.zeros(6)
    for fold, k in np.ndindex(5, 6):
        train = folds != fold
        alpha = literal(y[train], sets[train], controls, k + 1)[1]
        for i in np.flatnonzero(~train):
            deviation = y[i] - y[train & (sets == sets[i])].mean(0)
            w = np.linalg.lstsq(alpha[:, controls].T, deviation[controls], rcond=None)[0]
            expected[k] += ((deviation - w @ alpha)[~controls] ** 2).sum() / (30 * 40)
    assert_allclose(
        fitted(adata, k="auto", max_k=6).uns["ruviii"]["k_profile"]["heldout_error"], expected
    )


@pytest.mark.parametrize(("m", "n", "k"), [(6, 300, 1), (8, 300, 2), (8, 45, 1)])
def test_a_tiny_design_falls_back_on_half_its_freedom_and_says_so(m, n, k):
    with pytest.warns(ruv.RuvWarning, match=f"falls back on k={k}"):
        assert fitted(study(m, n, n_replicates=2), k="auto").uns["ruviii"]["k"] == k


def test_the_papers_rules():
    adata = study(40, 600)
    most = fitted(adata, k="max", max_k=5).uns["ruviii"]
    assert most["k"] == len(most["k_profile"]) == 30
    assert fitted(adata, k="k_hat").uns["ruviii"]["k"] == most["k_profile"]["norm"].idxmax() + 1


@pytest.mark.parametrize("k", ["max", "k_hat", 20])
def test_few_controls_for_k_warn(k):
    with pytest.warns(ruv.RuvWarning, match=r"over half the number of usable controls \(25\)"):
        fitted(study(84, 500, n_controls=25), k=k)


def test_limits_name_their_cause():
    with pytest.raises(ruv.InputError, match="limit of 36, set by the replicates"):
        fitted(k=37)
    with pytest.raises(ruv.InputError, match="limit of 10, set by the number of controls"):
        fitted(study(n_controls=10), k=11)
    for dtype in (np.float64, np.float32):
        exact = study(noise_sd=0)
        exact.X = exact.X.astype(dtype)
        with pytest.raises(ruv.InputError, match="limit of 3, set by the numerical rank"):
            fitted(exact, k=4)
        assert error(fitted(exact, k="max")) < 1e-5


def test_fit_alone_stores_no_layer_and_gives_the_same_values():
    adata = study()
    assert ruv.tl.fit(adata, **FIT, k=3) is None
    assert "ruviii" not in adata.layers
    assert_allclose(ruv.get.adjusted(adata), layer(study()))
