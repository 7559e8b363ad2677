"""What `tl.check_samples` flags: in real studies, after swaps, and in clean simulations.

python benchmarks/samples.py FOLDER
"""

import logging
import sys
import warnings
from pathlib import Path
from time import perf_counter

import anndata as ad
import numpy as np
import pandas as pd

import ruviii as ruv

# The biology, the batch and the repeats of each study.
STUDIES = {
    "bulk_yeast": ("condition", None, None),
    "bulk_bottomly": ("condition", "batch", None),
    "bulk_pasilla": ("condition", "batch", None),
    "bulk_airway": ("condition", "subject", None),
    "bulk_breast": ("condition", "batch", None),
    "array_all": ("condition", None, None),
    "prot_alzheimer": ("condition", "batch", None),
    "brain_500": ("region", "lab", "sample"),
    "metab_mtbls79": (None, "batch", "sample"),
    "metab_bioheart": (None, "batch", "sample"),
    "lung": (None, "cartridge", "sample"),
}
N_SWAPS = 10
N_CLEAN = 20


def clean_study(n_samples, kind="counts", effect=1.0, hidden=0.15, n_genes=2000, rng=0):
    """Return two groups over batches, with unequal depths and two factors that nobody named."""
    rng = np.random.default_rng(rng)
    group = np.arange(n_samples) % 2
    batch = np.arange(n_samples) // 2 % min(n_samples // 6, 8)
    logs = rng.normal(7, 2, n_genes) + rng.normal(0, 0.3, (8, n_genes))[batch]
    logs += np.outer(group, rng.normal(0, effect, n_genes) * (rng.random(n_genes) < 0.1))
    logs += rng.normal(size=(n_samples, 2)) @ rng.normal(0, hidden, (2, n_genes))
    logs += rng.normal(size=logs.shape) * rng.lognormal(-1.2, 0.4, n_genes)
    logs += rng.normal(0, 0.5, (n_samples, 1))
    values = rng.poisson(2**logs).astype(float) if kind == "counts" else logs
    if kind == "intensities":
        values = np.where(logs + rng.normal(0, 0.5, logs.shape) > 5, 2 ** (logs + 10), 0)
    obs = pd.DataFrame({"group": group, "batch": batch}).astype(str)
    return ad.AnnData(values, obs=obs.rename(index="s{}".format))


def swapped(adata, column, rng):
    """Return a copy in which two samples of different groups have traded values, and their rows."""
    labels = adata.obs[column].to_numpy(str)
    is_shared = adata.obs[column].notna().to_numpy() & pd.Series(labels).duplicated(keep=False)
    first = rng.choice(np.flatnonzero(is_shared))
    second = rng.choice(np.flatnonzero(is_shared & (labels != labels[first])))
    changed = adata.copy()
    changed.obs.iloc[[first, second], changed.obs.columns.get_loc(column)] = (
        adata.obs[column].iloc[[second, first]].to_numpy()
    )
    return changed, [first, second]


def real(folder):
    for name, (biology, batch, repeats) in STUDIES.items():
        adata = ad.read_h5ad(folder / f"{name}.h5ad")
        columns = {"biology": biology, "unwanted": batch, "replicates": repeats}
        problems = ruv.tl.check_samples(adata, **columns)["problem"]
        row = {"samples": adata.n_obs, "flagged": (problems != "").sum()}
        row |= {word: problems.str.contains(word).sum() for word in ("looks like", "unlike")}
        if "outlier" in adata.obs:
            row["of the authors'"] = (problems[adata.obs["outlier"]] != "").sum()
        rng = np.random.default_rng(0)
        named, others = [], []
        for _ in range(N_SWAPS):
            changed, rows = swapped(adata, repeats or biology, rng)
            said = ruv.tl.check_samples(changed, **columns)["problem"]
            named.append(said.iloc[rows].str.contains("like").mean())
            others.append(((said != "") & (problems == "")).drop(said.index[rows]).sum())
        yield name, row | {"swaps named": np.mean(named), "others, at most": max(others)}


def clean():
    for kind in ("counts", "logs", "intensities"):
        for effect in (0, 1):
            row = {}
            for size in (6, 8, 12, 24, 100, 500):
                studies = (clean_study(size, kind, effect, rng=seed) for seed in range(N_CLEAN))
                tables = (
                    ruv.tl.check_samples(one, biology="group", unwanted="batch") for one in studies
                )
                row[size] = np.mean([table["flagged"].any() for table in tables])
            yield (kind, effect), row


def seconds(function, adata):
    times = []
    for _ in range(3):
        start = perf_counter()
        function(adata, biology="group", unwanted="batch")
        times.append(perf_counter() - start)
    return min(times)


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    warnings.simplefilter("ignore")
    print(pd.DataFrame(dict(real(Path(sys.argv[1])))).T.round(2).to_string())
    print("Clean studies with any flag", pd.DataFrame(dict(clean())).T.round(2), sep="\n")
    for size in (12, 100, 500):
        study = clean_study(size, n_genes=20_000)
        ratio = seconds(ruv.tl.check_samples, study) / seconds(ruv.pp.recipe_bulk, study)
        print(f"{size} samples: {ratio:.2f} of the recipe's time")
