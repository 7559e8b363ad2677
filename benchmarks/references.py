"""Labels, sizes and predictions with a reference.

python benchmarks/references.py labels FILE.h5ad ...   (with obs["batch"] and obs["cell_type"])
python benchmarks/references.py size
python benchmarks/references.py prediction FILE.h5ad BATCH LABEL ...   (counts)
"""

import logging
import sys
import tempfile
import warnings
from pathlib import Path

import anndata as ad
import numpy as np
import pandas as pd
from cells import simulate_cells
from integration import N_NEIGHBOURS, harmony, normalised
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import KFold, LeaveOneGroupOut
from sklearn.neighbors import KNeighborsClassifier

import ruviii as ruv

CONFIDENT = 0.9
COMMON = 0.1  # a type with this share of the cells


def held_out(adata, missing=None):
    """Return each cell's label and confidence, from a reference of the other batches."""
    parts = []
    for level in adata.obs["batch"].unique():
        is_new = adata.obs["batch"] == level
        atlas = adata[~is_new & (adata.obs["cell_type"] != missing)].copy()
        ruv.pp.recipe_single_cell(atlas, "batch")
        reference = ruv.get.reference(atlas, labels="cell_type")
        new = ruv.pp.apply(adata[is_new], reference, write_layer=False, copy=True)
        ruv.tl.transfer_labels(new, reference, "cell_type")
        parts.append(new.obs)
    obs = pd.concat(parts)
    is_right = obs["cell_type_predicted"].astype(str) == obs["cell_type"].astype(str)
    return is_right, obs["cell_type_confidence"] >= CONFIDENT


def after_harmony(adata):
    pcs = harmony(adata)
    types = adata.obs["cell_type"].to_numpy(str)
    n_right = 0
    for old, new in LeaveOneGroupOut().split(pcs, groups=adata.obs["batch"]):
        classifier = KNeighborsClassifier(N_NEIGHBOURS).fit(pcs[old], types[old])
        n_right += (classifier.predict(pcs[new]) == types[new]).sum()
    return n_right / adata.n_obs


def labels(*paths):
    rows = {}
    for path in map(Path, paths):
        adata = normalised(ad.read_h5ad(path))
        is_right, is_confident = held_out(adata)
        shares = adata.obs["cell_type"].value_counts(normalize=True)
        without = {name: held_out(adata, name) for name in shares.index[shares >= COMMON]}
        precisions = pd.Series(
            {name: right[sure].mean() for name, (right, sure) in without.items()}
        )
        print(path.stem, "without each type:", precisions.round(3).to_dict())
        rows[path.stem] = {
            "right": is_right.mean(),
            "after Harmony": after_harmony(adata),
            "confident": is_confident.mean(),
            "right of those": is_right[is_confident].mean(),
            "a type missing: mean": precisions.mean(),
            "worst": precisions.min(),
        }
    print(pd.DataFrame(rows).T.round(3).to_string())


def size():
    for n_cells in (25_000, 50_000):
        atlas = simulate_cells(n_cells, n_genes=20_000)
        atlas.layers["counts"] = atlas.X.expm1()
        ruv.pp.recipe_single_cell(atlas, "batch")
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder) / "reference.h5ad"
            ruv.get.reference(atlas, labels="cell_type").write_h5ad(path)
            k = atlas.uns["ruviii"]["k"]
            print(f"{n_cells:,} cells, k={k}: {path.stat().st_size / 1e6:.1f} MB")


def accuracy(adata, folds, batch, label, way):
    """Fit inside each fold, apply to the rest without its labels, and classify that."""
    n_right = 0
    for old, new in folds:
        train, test = adata[old].copy(), adata[new].copy()
        truth = test.obs.pop(label).to_numpy(str)
        ruv.pp.recipe_bulk(train, unwanted=batch, biology=label)
        ruv.pp.apply(test, train, batch=batch if way == "own shift" else None)
        layer = "ruviii_log2" if way == "no correction" else "ruviii"
        model = LogisticRegression(max_iter=1000).fit(train.layers[layer], train.obs[label])
        n_right += (model.predict(test.layers[layer]) == truth).sum()
    return n_right / adata.n_obs


def leaked(adata, folds, batch):
    """Adjust all samples with their labels first, and only then cross-validate."""
    adjusted = ruv.pp.recipe_bulk(adata, unwanted=batch, biology="random", copy=True)
    values, truth = adjusted.layers["ruviii"], adata.obs["random"].to_numpy(str)
    models = ((LogisticRegression(max_iter=1000).fit(values[a], truth[a]), b) for a, b in folds)
    return sum((model.predict(values[b]) == truth[b]).sum() for model, b in models) / adata.n_obs


def prediction(*words):
    rows = {}
    for path, batch, label in zip(words[::3], words[1::3], words[2::3], strict=True):
        adata = ad.read_h5ad(path)
        adata = adata[adata.obs[label].notna(), (adata.X > 5).mean(0) > 0.25].copy()
        by_batch = list(LeaveOneGroupOut().split(adata.X, groups=adata.obs[batch]))
        ways = ("no correction", "stored factors", "own shift")
        row = {way: accuracy(adata, by_batch, batch, label, way) for way in ways}
        inside, before = [], []
        for seed in range(10):
            adata.obs["random"] = np.random.default_rng(seed).permutation(adata.n_obs) % 2
            adata.obs["random"] = adata.obs["random"].astype(str)
            folds = list(KFold(5, shuffle=True, random_state=seed).split(adata.X))
            inside.append(accuracy(adata, folds, batch, "random", "stored factors"))
            before.append(leaked(adata, folds, batch))
        random = {"random: inside folds": np.mean(inside), "before folds": np.mean(before)}
        rows[Path(path).stem] = row | random
    print(pd.DataFrame(rows).T.round(2).to_string())


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    warnings.simplefilter("ignore")
    {"labels": labels, "size": size, "prediction": prediction}[sys.argv[1]](*sys.argv[2:])
