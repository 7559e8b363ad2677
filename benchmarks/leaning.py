"""Integration where donors lean to different stages, beside harmonypy, and its spread over seeds.

    python benchmarks/leaning.py [FILE.h5ad ...]

The files, which need obs["batch"], are used only for the seeds.
"""

import logging
import sys
from pathlib import Path

import anndata as ad
import numpy as np
import pandas as pd
from count_studies import differentiating
from integration import N_NEIGHBOURS, N_PCS, harmony, normalised, plain_pcs, score
from sklearn.neighbors import kneighbors_graph

import ruviii as ruv

STUDIES = {
    "10 donors, much overlap": {"n_donors": 10, "spread": 0.35},
    "10 donors, little overlap": {"n_donors": 10},
    "4 time points": {"n_donors": 4},
    "8 donors, beside a distant type": {"far_share": 0.15},
}
N_SEEDS = 5


def order(pcs, stage):
    """Return the R² of a cell's stage on the mean stage of its neighbours."""
    has_stage = ~np.isnan(stage)
    neighbours = kneighbors_graph(pcs[has_stage], N_NEIGHBOURS)
    return np.corrcoef(neighbours @ stage[has_stage], stage[has_stage])[0, 1] ** 2


def ours(cells, seed=0):
    ruv.pp.recipe_single_cell(cells, "batch", rng=seed)
    return cells.obsm["X_pca_ruviii"][:, :N_PCS]


def stages():
    for name, options in STUDIES.items():
        for seed in range(3):
            cells = differentiating(n_cells=2400, rng=seed, **options)
            stage = cells.obs["stage"].to_numpy()
            bins = np.nan_to_num(stage * 8, nan=-1).astype(int)
            for label, method in {
                "unadjusted": plain_pcs,
                "Harmony": harmony,
                "ours": ours,
            }.items():
                pcs = method(cells)
                yield name, label, order(pcs, stage), score(pcs, bins, cells.obs["batch"])[1]


def over_seeds(cells):
    """Return the range of k, and how far two seeds' results lie apart."""
    ks = []
    corrections = []
    for seed in range(N_SEEDS):
        ours(cells, seed)
        ks.append(cells.uns["ruviii"]["k"])
        corrections.append(cells.obsm["ruviii_W"] @ cells.varm["ruviii_alpha"].T)
    gap = np.mean([np.linalg.norm(other - corrections[0]) for other in corrections[1:]])
    adjusted = ruv.get.adjusted(cells)
    return {
        "least k": min(ks),
        "most k": max(ks),
        "gap over the correction": gap / np.linalg.norm(corrections[0]),
        "gap over the data's spread": gap / np.linalg.norm(adjusted - adjusted.mean(0)),
    }


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    table = pd.DataFrame(stages(), columns=["study", "method", "order", "mixing"])
    print(table.groupby(["study", "method"], sort=False).mean().unstack().round(2).to_string())
    studies = {"simulated": differentiating(n_cells=2400)}
    studies |= {Path(name).stem: normalised(ad.read_h5ad(name)) for name in sys.argv[1:]}
    seeds = pd.DataFrame({name: over_seeds(cells) for name, cells in studies.items()})
    print(seeds.T.round(2).to_string())
