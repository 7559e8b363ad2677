"""Simulated counts whose truth is known, for the benchmark and the tests of adjusted counts."""

import anndata as ad
import numpy as np
import pandas as pd
from scipy import sparse

# The variance of a cell's expression of a gene, over its squared mean.
DISPERSION = 0.3
# Each type has so many markers, which are off in all other types.
N_MARKERS = 10


def logs_of(counts):
    """Normalise and log, as Scanpy does."""
    counts = sparse.csr_matrix(counts, dtype=np.float32)
    totals = np.maximum(np.asarray(counts.sum(axis=1)), 1)
    return counts.multiply(np.float32(1e4) / totals).tocsr().log1p()


def drawn(rng, means):
    """Draw negative binomial counts."""
    return rng.poisson(rng.gamma(1 / DISPERSION, DISPERSION * means)).astype(np.float32)


def type_means(rng, n_types, n_genes):
    """Return types × genes. The first genes are the markers, type by type."""
    means = np.exp(rng.normal(-0.5, 1.1, n_genes) + rng.normal(0, 0.5, (n_types, n_genes)))
    means[:, : n_types * N_MARKERS] = 4 * np.repeat(np.eye(n_types), N_MARKERS, axis=1)
    return means


def as_cells(counts, **columns):
    obs = pd.DataFrame(columns, index=[f"cell {number}" for number in range(len(counts))])
    for name, column in obs.items():
        if column.dtype.kind == "i":
            obs[name] = column.astype(str).astype("category")
    return ad.AnnData(logs_of(counts), obs=obs, layers={"counts": sparse.csr_matrix(counts)})


def cells_with_truth(
    n_cells=3000, n_genes=300, n_types=3, depths=(0.7, 1.4), effect=0.4, alike=0, lean=0, rng=0
):
    """Return cells whose batches differ in depth and in each gene, by a log-normal `effect`.

    The layer "truth" holds counts of the same cells with no batch effect. A share of the genes,
    which `var["alike"]` marks, doesn't differ between types. A share `lean` of the cells is put
    into a batch that depends on its type.
    """
    rng = np.random.default_rng(rng)
    kind = rng.integers(n_types, size=n_cells)
    batch = rng.integers(len(depths), size=n_cells)
    batch = np.where(np.arange(n_cells) < lean * n_cells, kind % len(depths), batch)
    types = type_means(rng, n_types, n_genes)
    sizes = rng.lognormal(0, 0.25, (n_cells, 1))
    effects = rng.lognormal(0, effect, (len(depths), n_genes))
    # What the batches have in common can't be told from biology, so it is part of the truth.
    shares = np.bincount(batch) / n_cells
    common = shares @ effects * np.exp(shares @ np.log(depths))
    is_alike = np.arange(n_genes) >= (1 - alike) * n_genes
    if alike:  # with equal totals, so that they stay alike once the cells are normalised
        totals = types[:, ~is_alike] @ common[~is_alike]
        types *= (totals[0] / totals)[:, None]
        types[:, is_alike] = types[0, is_alike]
    means = types[kind] * sizes
    counts = drawn(rng, means * (effects * np.array(depths)[:, None])[batch])
    adata = as_cells(counts, batch=batch, type=kind)
    adata.var["alike"] = is_alike
    adata.layers["truth"] = sparse.csr_matrix(drawn(rng, means * common))
    return adata


def z_scores(first, second):
    """Compare the means, variances and shares of zeros of two sets of cells, gene by gene."""
    statistics = {
        "mean": lambda counts: counts,
        "variance": lambda counts: (counts - counts.mean(0)) ** 2,
        "zeros": lambda counts: counts == 0,
    }
    expressed = first.any(0) | second.any(0)
    scores = {}
    for name, statistic in statistics.items():
        a = statistic(first[:, expressed].astype(float))
        b = statistic(second[:, expressed].astype(float))
        error = np.sqrt(a.var(0) / len(a) + b.var(0) / len(b))
        scores[name] = (a.mean(0) - b.mean(0)) / np.maximum(error, 1e-9)
    return pd.DataFrame(scores)


def differences_of_batches(counts, batch, kind):
    """Return the root mean square z between two batches, within types. Chance gives 1."""
    counts = sparse.csr_matrix(counts).toarray()
    batch = np.asarray(batch)
    in_first = batch == batch[0]
    kind = np.asarray(kind)
    scores = [
        z_scores(counts[(kind == name) & in_first], counts[(kind == name) & ~in_first])
        for name in np.unique(kind)
    ]
    return np.sqrt((pd.concat(scores) ** 2).mean())


def samples_with_truth(n_samples=24, n_genes=2000, n_batches=3, rng=0):
    """Return bulk counts. `var["effect"]` is the log2 fold change of the condition."""
    rng = np.random.default_rng(rng)
    batch = np.arange(n_samples) % n_batches
    treated = np.arange(n_samples) // n_batches % 2
    effect = rng.choice([-1.0, 0.0, 1.0], n_genes, p=[0.05, 0.9, 0.05])
    logs = rng.normal(7, 2, n_genes) + np.outer(treated, effect)
    logs += rng.normal(0, 0.5, (n_batches, n_genes))[batch] + rng.normal(0, 0.4, (n_samples, 1))
    counts = rng.poisson(rng.gamma(25, 2**logs / 25)).astype(float)
    obs = pd.DataFrame({"batch": batch, "condition": treated}).astype(str).astype("category")
    obs.index = [f"sample {number}" for number in range(n_samples)]
    adata = ad.AnnData(counts, obs=obs)
    adata.var["effect"] = effect
    return adata


def differentiating(n_donors=8, spread=0.18, far_share=0.0, n_cells=1600, n_genes=400, rng=0):
    """Return cells of one differentiation, from donors that lean to different stages of it.

    A share `far_share` of each donor's cells is of a distant type, which has no stage. The first
    gene is a marker of late stages, with no effect of the donor.
    """
    rng = np.random.default_rng(rng)
    donor = np.repeat(np.arange(n_donors), n_cells // n_donors)
    stage = np.linspace(0.1, 0.9, n_donors)[donor] + rng.normal(0, spread, len(donor))
    stage = stage.clip(0, 1)
    is_far = rng.random(len(donor)) < far_share
    programme, far_type = rng.normal(0, 1.5, (2, n_genes)) * (rng.random((2, n_genes)) < 0.3)
    logs = np.where(is_far[:, None], 1.5 * far_type, np.outer(stage, programme))
    logs += rng.normal(-0.5, 1, n_genes) + rng.normal(0, 0.3, (n_donors, n_genes))[donor]
    means = np.exp(logs)
    means[:, 0] = 0.2 + 40 / (1 + np.exp(-20 * (stage - 0.65))) * ~is_far
    counts = rng.poisson(means).astype(np.float32)
    return as_cells(counts, batch=donor, stage=np.where(is_far, np.nan, stage))
