"""Studies with a known truth, for the tests of gene lists."""

import anndata as ad
import numpy as np
import pytest
from scipy import sparse

import ruviii as ruv

N_GENES = 1000
NUMBERS = ["mean", "effect", "se", "t", "pvalue", "fdr", "n_seen", "n_seen_baseline"]


def bulk(n=(6, 6), effect=0.0, logs=0.0, depth=1.0, level=8, rng=0, **obs):
    """Return negative binomial counts of two arms, with a coefficient of variation of 0.2."""
    rng = np.random.default_rng(rng)
    arm = np.repeat([0, 1], n)
    mean = 2 ** (rng.normal(level, 1.5, N_GENES) + np.outer(arm, effect * np.ones(N_GENES)) + logs)
    mean *= (np.exp(rng.normal(0, 0.3, len(arm))) * depth**arm)[:, None]
    counts = rng.poisson(rng.gamma(25, mean / 25)).astype(float)
    return ad.AnnData(counts, obs={"arm": np.array(["a", "b"])[arm], **obs})


def gene_list(adata, **options):
    ruv.pp.recipe_bulk(adata, biology="arm")
    return ruv.tl.compare(adata, "arm", **options)


def planted(share, size=1.5, up_only=False):
    effect = np.where(np.arange(N_GENES) < share * N_GENES, size, 0.0)
    return effect if up_only else effect * np.resize([1, -1], N_GENES)


def assert_true_list(table, effect, power):
    effect = effect[table["pvalue"].notna()]
    table = table.dropna()
    assert len(table) > 0.9 * N_GENES
    found = (table["fdr"] < 0.05).to_numpy()
    true = effect != 0
    assert found[true].mean() >= power
    assert found[~true].sum() <= 0.1 * found.sum()
    assert table["effect"][true] @ effect[true] / (effect @ effect) == pytest.approx(1, abs=0.05)
    assert abs(table["effect"][~true].median()) < 0.04
    assert table["t"][~true].std() == pytest.approx(1, abs=0.12)


def with_hidden_factors(lean, n_factors=2, rng=1):
    rng = np.random.default_rng(rng)
    scores = rng.normal(size=(24, n_factors))
    scores = scores - scores.reshape(2, 12, -1).mean(1).repeat(12, 0)
    scores += lean * np.repeat([0, 1], 12)[:, None]
    return scores @ rng.normal(0, 0.3, (n_factors, N_GENES))


def donors(depth=0.4, n_cells=40, rng=0):
    """Return log-normalised cells of eight donors. Twenty genes are four times higher in arm b."""
    rng = np.random.default_rng(rng)
    donor = np.repeat(np.arange(8), n_cells)
    rate = np.exp(rng.normal(0, 1, 200) + rng.normal(0, 0.1, (8, 200)))[donor]
    rate[donor < 4, :20] /= 4
    rate *= np.exp(rng.normal(0, 0.3, (len(donor), 1))) * np.where(donor < 4, 1, depth)[:, None]
    counts = rng.poisson(rate).astype(np.float32)
    obs = {"donor": donor.astype(str), "arm": np.where(donor < 4, "a", "b"), "type": "T"}
    adata = ad.AnnData(np.log1p(counts / counts.sum(1, keepdims=True) * 1e4), obs=obs)
    adata.layers["counts"] = sparse.csr_matrix(counts)
    return adata


def fit_cells(adata):
    ruv.pp.prps(adata, "donor", biology="type", within="arm", pool=True)
    ruv.tl.fit(adata, controls="all", prps="prps", pool=True, k=1)
    return adata
