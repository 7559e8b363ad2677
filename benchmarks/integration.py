"""Single-cell integration and reference mapping beside harmonypy, on the same cells and genes.

    python benchmarks/integration.py [FILE.h5ad ...] [--seeds N]

Each file needs obs["batch"] and obs["cell_type"]. With none, it uses ruv.datasets.mixology(),
if that is on disk already.
"""

import argparse
import warnings
from pathlib import Path

import anndata as ad
import numpy as np
import pandas as pd
from local import on_disk
from sklearn.neighbors import KNeighborsClassifier, kneighbors_graph

import ruviii as ruv

N_PCS = 20
N_NEIGHBOURS = 15  # Scanpy's default
LEAST_CELLS = 20  # a rarer type could not fill its cells' neighbourhoods


def score(embedding, types, batches, scored=None):
    """Return purity and mixing among each scored cell's nearest neighbours.

    Purity is the share of neighbours of the cell's own type, averaged over types that aren't rare.
    Mixing is the share from other batches, over what perfect mixing within each type would give.
    """
    cells = pd.DataFrame({"type": np.asarray(types), "batch": np.asarray(batches)})
    source, neighbour = kneighbors_graph(embedding, N_NEIGHBOURS).nonzero()
    for name in ("type", "batch"):
        labels = cells[name].to_numpy()
        cells[f"own_{name}"] = (
            np.bincount(source, labels[source] == labels[neighbour]) / N_NEIGHBOURS
        )
    cells["kin"] = cells.groupby("type")["type"].transform("size")
    cells["elsewhere"] = cells["kin"] - cells.groupby(["type", "batch"])["type"].transform("size")
    cells = cells if scored is None else cells[scored]
    purity = cells[cells["kin"] >= LEAST_CELLS].groupby("type")["own_type"].mean().mean()
    shared = cells[cells["elsewhere"] > 0]
    if_perfectly_mixed = (shared["elsewhere"] / (shared["kin"] - 1)).sum()
    return purity, min(1, (1 - shared["own_batch"]).sum() / if_perfectly_mixed)


def normalised(adata):
    import scanpy as sc

    adata.X = adata.X.astype(np.float32)
    if adata.X.max() > 50:
        sc.pp.normalize_total(adata, target_sum=10_000)
        sc.pp.log1p(adata)
    sc.pp.filter_genes(adata, min_cells=3)
    if adata.n_vars > 2600:
        sc.pp.highly_variable_genes(adata, n_top_genes=2000, batch_key="batch")
    return adata


def task_data(adata, task):
    """Return the cells of a task, with the labels that it allows in obs["given"]."""
    types = adata.obs["cell_type"]
    batches = adata.obs["batch"]
    keep = np.ones(adata.n_obs, bool)
    if task == "unshared":  # the second commonest type stays only in the batch that has most of it
        special = types == types.value_counts().index[1]
        keep = ~special | (batches == batches[special].value_counts().idxmax())
    cells = adata[keep].copy()
    hidden = np.random.default_rng(0).random(cells.n_obs) < (0.5 if task == "half labels" else 1)
    cells.obs["given"] = cells.obs["cell_type"].mask(hidden)
    return cells


def plain_pcs(cells):
    import scanpy as sc

    return sc.pp.pca(cells, N_PCS, copy=True).obsm["X_pca"]


def harmony(cells):
    import harmonypy

    corrected = np.asarray(
        harmonypy.run_harmony(plain_pcs(cells), cells.obs, "batch", verbose=False).Z_corr
    )
    return corrected if len(corrected) == cells.n_obs else corrected.T


def ours(cells, seed=0):
    labels = "given" if cells.obs["given"].notna().any() else None
    ruv.pp.recipe_single_cell(cells, "batch", cell_type=labels, rng=seed)
    return cells.obsm["X_pca_ruviii"][:, :N_PCS]


def shared_neighbours(first, second):
    return (
        kneighbors_graph(first, N_NEIGHBOURS).multiply(kneighbors_graph(second, N_NEIGHBOURS)).sum()
        / N_NEIGHBOURS
    )


def integration(adata, seeds):
    for task in ("no labels", "unshared", "half labels"):
        cells = task_data(adata, task)
        batches = [
            rows
            for rows in cells.obs.groupby("batch", observed=True).indices.values()
            if len(rows) >= 50
        ]
        own = [plain_pcs(cells[rows]) for rows in batches]
        labels = cells.obs["cell_type"], cells.obs["batch"], cells.obs["given"].isna().to_numpy()
        for method, seed, pcs in [
            ("Harmony", 0, harmony(cells)),
            *(("ruviii", i, ours(cells, i)) for i in range(seeds)),
        ]:
            kept = sum(
                shared_neighbours(pcs[rows], alone)
                for rows, alone in zip(batches, own, strict=True)
            )
            yield task, method, seed, *score(pcs, *labels), kept / sum(map(len, batches))


def nothing_to_remove(adata):
    """Return the share of neighbours that stay, where one batch is dealt at random into three."""
    cells = task_data(adata[adata.obs["batch"] == adata.obs["batch"].mode()[0]], "no labels")
    cells.obs["batch"] = pd.Categorical(np.random.default_rng(0).choice(list("abc"), cells.n_obs))
    return [
        shared_neighbours(method(cells), plain_pcs(cells)) / cells.n_obs
        for method in (harmony, ours)
    ]


def mapping(adata):
    """Return mean mixing and label transfer: of Harmony on all, and of each batch mapped alone."""
    together = harmony(adata)
    types = adata.obs["cell_type"].to_numpy()
    rows = []
    for level in adata.obs["batch"].unique():
        new = (adata.obs["batch"] == level).to_numpy()
        mapped = np.empty_like(together)
        reference = task_data(adata[~new], "no labels")
        mapped[~new] = ours(reference)
        mapped[new] = ruv.pp.apply(adata[new], reference, copy=True).obsm["X_pca_ruviii"][:, :N_PCS]
        for pcs in (together, mapped):
            right = (
                KNeighborsClassifier(N_NEIGHBOURS)
                .fit(pcs[~new], types[~new])
                .score(pcs[new], types[new])
            )
            rows.append((score(pcs, types, new, new)[1], right))
    return np.mean(rows[::2], 0), np.mean(rows[1::2], 0)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("files", nargs="*", type=Path)
    parser.add_argument("--seeds", type=int, default=1)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", ruv.RuvWarning)
    studies = {path.stem: ad.read_h5ad(path) for path in arguments.files}
    if not studies:
        if not on_disk("mixology"):
            parser.exit()
        studies = {"mixology": ruv.datasets.mixology()}
    rows = []
    measures = ["purity", "mixing", "kept"]
    for name, adata in studies.items():
        adata = normalised(adata)
        rows += [(name, *row) for row in integration(adata, arguments.seeds)]
        print(
            f"{name}, Harmony then ruviii. Unchanged:",
            np.round(nothing_to_remove(adata), 3),
            flush=True,
        )
        if adata.obs["batch"].nunique() > 4:
            print("  Mapped, mixing and labels:", *np.round(mapping(adata), 3))
    table = pd.DataFrame(rows, columns=["data", "task", "method", "seed", *measures])
    first = table[table["seed"] == 0].pivot(
        index=["task", "data"], columns="method", values=measures
    )
    print(first.round(3).to_string(), first.groupby("task").mean().round(3).to_string(), sep="\n\n")
    gains = table[table["method"] == "ruviii"].set_index(["task", "data", "seed"])[measures]
    gains = gains.sub(first.xs("Harmony", axis=1, level="method")).groupby(["task", "seed"])
    print("\nAgainst Harmony, by seed", gains.agg(["min", "mean"]).round(3).to_string(), sep="\n")
