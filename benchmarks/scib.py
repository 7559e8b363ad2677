"""Integration as scib-metrics judges it, beside Harmony, Scanorama and ComBat.

    python3 scripts/run.py bench scib FILE.h5ad ...

The job makes an environment of its own. Each file needs obs["batch"] and obs["cell_type"],
which no method is given.
"""

import sys
import warnings
from pathlib import Path

import anndata as ad
import numpy as np
import pandas as pd
import scanorama
from integration import N_PCS, harmony, normalised, ours, plain_pcs, task_data
from scib_metrics.benchmark import Benchmarker


def combat(cells):
    import scanpy as sc

    dense = ad.AnnData(cells.to_df().to_numpy(), obs=cells.obs)
    sc.pp.combat(dense, "batch")
    dense.X = np.nan_to_num(dense.X)
    return plain_pcs(dense)


def stitched(cells):
    rows = list(cells.obs.groupby("batch", observed=True).indices.values())
    values = cells.to_df().to_numpy()
    parts = scanorama.integrate(
        [values[own] for own in rows], [list(cells.var_names)] * len(rows), dimred=N_PCS, verbose=0
    )[0]
    return np.vstack(parts)[np.argsort(np.concatenate(rows))]


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    methods = {
        "Unadjusted": plain_pcs,
        "ComBat": combat,
        "Scanorama": stitched,
        "Harmony": harmony,
        "ruviii": ours,
    }
    tables = {}
    for path in map(Path, sys.argv[1:]):
        cells = task_data(normalised(ad.read_h5ad(path)), "no labels")
        if "highly_variable" in cells.var:
            cells = cells[:, cells.var["highly_variable"]].copy()
        for name, method in methods.items():
            cells.obsm[name] = np.asarray(method(cells), np.float32)
        judge = Benchmarker(
            cells,
            "batch",
            "cell_type",
            list(methods),
            pre_integrated_embedding_obsm_key="Unadjusted",
            progress_bar=False,
        )
        judge.benchmark()
        table = judge.get_results(min_max_scale=False).loc[list(methods)]
        tables[path.stem] = table[["Batch correction", "Bio conservation", "Total"]].astype(float)
        print(path.stem, tables[path.stem].round(3).to_string(), sep="\n", flush=True)
    print(
        "Mean", pd.concat(tables).groupby(level=1, sort=False).mean().round(3).to_string(), sep="\n"
    )
