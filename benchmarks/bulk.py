"""The bulk recipe beside a linear model, ComBat and ComBat-seq: what is kept, and what is left?

    python benchmarks/bulk.py accuracy [FOLDER]   simulations, and real studies from FOLDER
    python benchmarks/bulk.py speed

ComBat is Scanpy's. ComBat-seq needs Rscript with the package sva.
"""

import logging
import sys
import warnings
from functools import partial
from pathlib import Path

import anndata as ad
import numpy as np
import pandas as pd
import scanpy as sc
from bulk_studies import planted, simulated
from counts import combat_seq, has_sva
from timing import timed

import ruviii as ruv

N_STUDIES = 3
SIMULATIONS = {
    "12 in 2 batches": partial(simulated, 12, 2),
    "52 in 4": partial(simulated, 52, 4),
    "120 in 12": partial(simulated, 120, 12),
    "48 in 4, graded within batches": partial(simulated, 48, 4, graded=0.25),
    "48 in 4, no batch effect": partial(simulated, 48, 4, strength=0),
}


def normalised(counts):
    return ruv.pp.recipe_bulk(ad.AnnData(counts), copy=True).layers["ruviii_log2"]


def ours(adata):
    return ruv.pp.recipe_bulk(adata, unwanted="batch", biology="condition", copy=True).layers[
        "ruviii"
    ]


def linear(adata):
    """This is limma's removeBatchEffect, with the condition in its design."""
    logs = normalised(adata.X)
    batches = pd.get_dummies(adata.obs["batch"], drop_first=True).to_numpy(float)
    design = np.hstack([pd.get_dummies(adata.obs["condition"]).to_numpy(float), batches])
    return logs - batches @ np.linalg.lstsq(design, logs, rcond=None)[0][2:]


def combat(adata):
    logs = ad.AnnData(normalised(adata.X), obs=adata.obs.astype("category"))
    logs.obs["treated"] = (logs.obs["condition"] == "1").astype(float)
    return sc.pp.combat(logs, "batch", covariates=["treated"], inplace=False)


def accuracy(folder=None):
    methods = {"ruviii": ours, "linear": linear, "ComBat": combat}
    if has_sva():
        methods["ComBat-seq"] = lambda adata: normalised(combat_seq(adata.X, adata.obs)[0])
    scenarios = dict(SIMULATIONS)
    if folder:
        for name, n in (("yeast", 48), ("breast", 48)):
            real = ad.read_h5ad(Path(folder) / f"bulk_{name}.h5ad")
            scenarios[f"{name}, {n} in 4"] = partial(planted, real, n, 4)
    rows = []
    for name, make in scenarios.items():
        for study in (make(rng=seed) for seed in range(N_STUDIES)):
            for method, adjust in methods.items():
                logs = adjust(study.adata)
                figures = {"kept": study.kept(logs), "error": study.error(logs)}
                rows.append({"study": name, "method": method, **figures})
    means = pd.DataFrame(rows).groupby(["study", "method"], sort=False).mean()
    print(means.unstack(sort=False).round(3).to_string())


def speed():
    adata = simulated(1000, 50, n_genes=20_000).adata
    own = timed(ruv.pp.recipe_bulk, adata, unwanted="batch", biology="condition").wall
    logs = ad.AnnData(adata.layers["ruviii_log2"], obs=adata.obs[["batch"]].astype("category"))
    theirs = timed(sc.pp.combat, logs, "batch").wall
    print(f"1,000 × 20,000 in 50 batches: {own:.1f} s, against {theirs:.1f} s for sc.pp.combat")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    logging.disable(logging.WARNING)
    jobs = {"accuracy": accuracy, "speed": speed}
    if len(sys.argv) < 2 or sys.argv[1] not in jobs:
        sys.exit(__doc__)
    jobs[sys.argv[1]](*sys.argv[2:])
