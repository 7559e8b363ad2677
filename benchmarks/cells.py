"""Simulated single cells for the benchmarks."""

import anndata as ad
import numpy as np
import pandas as pd
from scipy import sparse

N_MARKED = 2000
N_TYPES = 12


def simulate_cells(
    n_cells: int, n_batches: int = 8, part: int = 0, n_genes: int = 2000
) -> ad.AnnData:
    """Return log-normalised float32 cells, about 13% non-zero. Parts share types and batches."""
    truth = np.random.default_rng(0)
    base = truth.normal(-2.63, 1.25, n_genes)
    markers = (truth.random((N_TYPES, n_genes)) < 0.08) * truth.normal(0, 1.3, (N_TYPES, n_genes))
    programmes = truth.normal(0, 0.1, (5, n_genes))
    shifts = truth.normal(0, 0.35, (n_batches, n_genes))
    rng = np.random.default_rng([1, part])
    batch = rng.integers(n_batches, size=n_cells)
    kind = rng.integers(N_TYPES, size=n_cells)
    blocks = []
    for rows in np.array_split(np.arange(n_cells), max(1, n_cells * n_genes // 10**7)):
        logs = base + markers[kind[rows]] + shifts[batch[rows]] + rng.normal(0, 0.3, (len(rows), 1))
        counts = rng.poisson(np.exp(logs + rng.normal(size=(len(rows), 5)) @ programmes))
        block = sparse.csr_matrix(counts.astype(np.float32))
        block.data *= np.repeat(1e4 / counts.sum(1), np.diff(block.indptr))
        blocks.append(block.log1p())
    obs = {
        "batch": pd.Categorical.from_codes(batch, [f"batch {i}" for i in range(n_batches)]),
        "cell_type": pd.Categorical.from_codes(kind, [f"type {i}" for i in range(N_TYPES)]),
    }
    names = [f"{part}-{i}" for i in range(n_cells)]
    adata = ad.AnnData(sparse.vstack(blocks, format="csr"), obs=pd.DataFrame(obs, index=names))
    if n_genes > N_MARKED:
        variable = np.exp(base + markers).std(0) / np.exp(base / 2)
        adata.var["highly_variable"] = variable >= np.sort(variable)[-N_MARKED]
    return adata


def simulate_log_counts(n_cells: int, n_genes: int) -> ad.AnnData:
    """Return the logs of Poisson counts, in eight batches that differ in three directions.

    Unlike in `simulate_cells`, all cells have one depth and the marked genes are ordinary ones.
    """
    n_batches = 8
    n_directions = 3
    rng = np.random.default_rng(0)
    kind = rng.integers(N_TYPES, size=n_cells)
    batch = rng.integers(n_batches, size=n_cells)
    base = rng.normal(-2.6, 1, n_genes)
    type_effects = rng.normal(0, 0.7, (N_TYPES, n_genes))
    batch_scores = rng.normal(0, 0.35, (n_batches, n_directions))
    batch_effects = batch_scores @ rng.normal(0, 0.6, (n_directions, n_genes))
    means = np.exp(base + type_effects[:, None] + batch_effects)  # types × batches × genes

    blocks = []
    for rows in np.array_split(np.arange(n_cells), max(1, n_cells * n_genes // 10**7)):
        counts = rng.poisson(means[kind[rows], batch[rows]])
        blocks.append(sparse.csr_matrix(counts.astype(np.float32)).log1p())
    adata = ad.AnnData(sparse.vstack(blocks, format="csr"))
    adata.obs["batch"] = pd.Categorical(batch.astype(str))
    adata.obs["cell_type"] = pd.Categorical(kind.astype(str))
    if n_genes > N_MARKED:
        adata.var["highly_variable"] = np.arange(n_genes) % (n_genes // N_MARKED) == 0
    return adata
