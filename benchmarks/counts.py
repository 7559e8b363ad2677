"""Adjusted counts: how right they are, and what they cost.

Usage: counts.py [truth] [cells] [bulk] [speed] [scaling]   (default: all)
  truth    simulated cells, against the same cells without a batch effect
  cells    public sets of cells, by the tools that users run on counts
  bulk     public and simulated bulk studies, beside ComBat-seq if R has the package sva
  speed    50,000 × 20,000 cells: time over the recipe's, and memory beyond input and output
  scaling  ten times the cells
Public data is read from the folder RUVIII_TEST_DATA. With --cpu, times are those of the processor.
"""

import os
import shutil
import subprocess
import sys
import tempfile
import tracemalloc
import warnings
from itertools import product
from pathlib import Path

import anndata as ad
import numpy as np
import pandas as pd
import scanpy as sc
from cells import simulate_cells
from count_studies import cells_with_truth, differences_of_batches, logs_of, samples_with_truth
from scipy import sparse, stats
from timing import timed

import ruviii as ruv

DATA = Path(os.environ.get("RUVIII_TEST_DATA", Path(__file__).parents[2] / "shared" / "data"))
CELLS = ["pbmc_ifn", "kang_ifnb", "mixology_cells", "embryo_chimera", "worm_trajectory"]
BULK = ["bulk_pasilla", "bulk_bottomly", "microbiome_digesters"]
FDR = 0.05
USE_CPU = "--cpu" in sys.argv
COMBAT_SEQ = """
folder <- commandArgs(TRUE)[1]
counts <- t(as.matrix(read.csv(file.path(folder, "counts.csv"), header = FALSE)))
obs <- read.csv(file.path(folder, "obs.csv"), colClasses = "factor")
suppressMessages(library(sva))
kept <- model.matrix(~ ., obs[-1])
time <- system.time(out <- ComBat_seq(counts, obs$batch, covar_mod = kept))
write.table(t(out), file.path(folder, "out.csv"), sep = ",", row.names = FALSE, col.names = FALSE)
writeLines(format(c(time[["user.self"]], time[["elapsed"]])), file.path(folder, "time.txt"))
"""


def seconds(function, *arguments, **options):
    taken = timed(function, *arguments, **options)
    return taken.cpu if USE_CPU else taken.wall


def public(names):
    for name in names:
        if (DATA / f"{name}.h5ad").exists():
            yield name, ad.read_h5ad(DATA / f"{name}.h5ad")
        else:
            print(f"{name}: skipped, since it is not in {DATA}.")


def markers(counts, labels):
    """Return the pairs of label and gene that Scanpy calls higher."""
    adata = ad.AnnData(logs_of(counts), obs=labels.rename("label").to_frame())
    sc.tl.rank_genes_groups(adata, "label", method="wilcoxon", tie_correct=True)
    table = sc.get.rank_genes_groups_df(adata, None)
    called = table[(table["pvals_adj"] < FDR) & (table["scores"] > 0)]
    return set(zip(called["group"], called["names"], strict=True))


def truth():
    """Half of the genes are alike in both types. Where types lean, each favours one batch."""
    rows = []
    for lean, seed in product((0, 0.3), range(4)):
        adata = cells_with_truth(3000, 600, n_types=2, alike=0.5, lean=lean, rng=seed)
        ruv.pp.recipe_single_cell(adata, "batch", n_comps=5)
        ruv.pp.adjust_counts(adata)
        expected = markers(adata.layers["truth"], adata.obs["type"])
        alike = set(adata.var_names[adata.var["alike"]])
        true = {pair for pair in expected if pair[1] not in alike}
        for name in ("counts", "ruviii_counts", "truth"):
            called = markers(adata.layers[name], adata.obs["type"])
            z = differences_of_batches(adata.layers[name], adata.obs["batch"], adata.obs["type"])
            found = len(called & true) / len(true)
            false = sum(gene in alike for _, gene in called)
            scores = {**z.add_prefix("z of "), "found": found, "false": false}
            rows.append({"lean": lean, "layer": name, **scores})
    return pd.DataFrame(rows).groupby(["lean", "layer"], sort=False).mean()


def scores_of_cells(values, raw, obs):
    """Compare the two largest batches in their three commonest types, and look at the markers."""
    kind = obs["cell_type"].to_numpy()
    batch = obs["batch"].to_numpy()
    sizes = pd.crosstab(kind, batch)
    two = sizes.sum().nlargest(2).index
    called = []
    gaps = []
    for name in sizes[two].min(axis=1).nlargest(3).index:
        first, second = (values[(kind == name) & (batch == level), ::3] for level in two)
        pvalues = stats.mannwhitneyu(first, second, method="asymptotic").pvalue
        called.append(stats.false_discovery_control(np.nan_to_num(pvalues, nan=1)) < FDR)
        gaps.append(np.abs((first > 0).mean(0) - (second > 0).mean(0)))
    common = sizes.index[sizes.sum(axis=1) >= 20]
    before = np.array([(raw[kind == name] > 0).mean(0) for name in common])
    after = np.array([(values[kind == name] > 0).mean(0) for name in common])
    is_off = (before < 0.05) & (before.max(0) > 0.5)
    is_on = (before > 0.5) & is_off.any(0)
    return {
        "genes called": np.mean(called),
        "gap in detection": np.mean(gaps),
        "marker elsewhere": after[is_off].mean(),
        "marker in its type": after[is_on].mean(),
    }


def cells():
    rows = []
    for name, study in public(CELLS):
        raw = np.rint(study.to_df().to_numpy())
        raw = raw[:, (raw > 0).sum(0) >= len(raw) // 100]
        adata = ad.AnnData(logs_of(raw), obs=study.obs[["batch"]].copy())
        adata.layers["counts"] = sparse.csr_matrix(raw)
        sc.pp.highly_variable_genes(adata, n_top_genes=min(2000, adata.n_vars), batch_key="batch")
        ruv.pp.recipe_single_cell(adata, "batch")
        ruv.pp.adjust_counts(adata)
        results = {
            "unadjusted": adata.X.toarray(),
            "adjusted logs": ruv.get.adjusted(adata),
            "adjusted counts": logs_of(adata.layers["ruviii_counts"]).toarray(),
        }
        for method, values in results.items():
            rows.append({"data": name, "method": method, **scores_of_cells(values, raw, study.obs)})
    return pd.DataFrame(rows).groupby("method", sort=False).mean(numeric_only=True) if rows else ""


def ours(counts, obs):
    adata = ad.AnnData(counts.astype(float), obs=obs.copy())
    fitting = seconds(ruv.pp.recipe_bulk, adata, unwanted="batch", biology=list(obs.columns[1:]))
    own = seconds(ruv.pp.adjust_counts, adata)
    return adata.layers["ruviii_counts"], {"seconds": own, "with the fit": fitting + own}


def combat_seq(counts, obs):
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        np.savetxt(folder / "counts.csv", counts, "%d", ",")
        obs.to_csv(folder / "obs.csv", index=False)
        (folder / "run.R").write_text(COMBAT_SEQ)
        subprocess.run(["Rscript", folder / "run.R", folder], check=True, capture_output=True)
        processor, elapsed = np.loadtxt(folder / "time.txt")
        spent = {"seconds": processor if USE_CPU else elapsed}
        return np.loadtxt(folder / "out.csv", delimiter=","), spent


def has_sva():
    command = ["Rscript", "-e", 'quit(status = !nzchar(system.file(package = "sva")))']
    return shutil.which("Rscript") and not subprocess.run(command, check=False).returncode


def with_planted_effect(counts, obs):
    """Halve a tenth of the genes by thinning, in every other sample of each batch."""
    rng = np.random.default_rng(0)
    shuffled = obs.sample(frac=1, random_state=0).sort_values(list(obs.columns), kind="stable")
    arm = pd.Series(np.arange(len(obs)) % 2, shuffled.index)[obs.index].to_numpy()
    effect = rng.choice([-1, 0, 1], counts.shape[1], p=[0.05, 0.9, 0.05])
    is_halved = np.outer(2 * arm - 1, effect) < 0
    return rng.binomial(counts.astype(int), np.where(is_halved, 0.5, 1)), arm, effect


def scores_of_samples(counts, obs, arm, effect):
    logs = np.log2(counts + 1.0)
    logs -= np.median(logs - logs.mean(0), axis=1, keepdims=True)
    kept = pd.get_dummies(obs["condition"]).assign(arm=arm).to_numpy(float)
    full = np.column_stack([pd.get_dummies(obs["batch"]).to_numpy(float), kept])
    left = [((logs - x @ np.linalg.pinv(x) @ logs) ** 2).sum() for x in (kept, full)]
    return {"batch": 1 - left[1] / left[0], "effect": (np.linalg.pinv(full) @ logs)[-1] @ effect}


def bulk():
    methods = {"unadjusted": lambda counts, _: (counts, {}), "ruviii": ours}
    if has_sva():
        methods["ComBat-seq"] = combat_seq
    else:
        print("ComBat-seq: skipped, since R or its package sva is not installed.")
    warm_up = samples_with_truth(12, 200)
    ours(warm_up.X, warm_up.obs)  # R's loading of its packages isn't timed either
    rows = []
    for name, study in [*public(BULK), ("simulated", samples_with_truth(60, 5000))]:
        obs = study.obs[["batch", "condition"]]
        raw = np.rint(study.X[:, (study.X > 5).mean(0) >= 0.25])
        counts, arm, effect = with_planted_effect(raw, obs)
        planted = scores_of_samples(counts, obs, arm, effect)["effect"]
        for method, adjust in methods.items():
            adjusted, spent = adjust(counts, obs.assign(arm=arm.astype(str)))
            scores = scores_of_samples(adjusted, obs, arm, effect)
            scores["effect"] /= planted
            label = f"{name}, {raw.shape[0]} × {raw.shape[1]:,}"
            rows.append({"data": label, "method": method, **scores, **spent})
    return pd.DataFrame(rows).set_index(["data", "method"])


def simulated_cells(n_cells, n_genes):
    adata = simulate_cells(n_cells, n_genes=n_genes)
    counts = adata.X.expm1()
    units = np.minimum.reduceat(counts.data, counts.indptr[:-1])
    counts.data = np.rint(counts.data / np.repeat(units, np.diff(counts.indptr)))
    adata.layers["counts"] = counts
    return adata


def speed():
    adata = simulated_cells(50_000, 20_000)
    ruv.pp.recipe_single_cell(adata[:2000].copy(), "batch")  # which loads all that it imports
    recipe = seconds(ruv.pp.recipe_single_cell, adata, "batch")
    own = seconds(ruv.pp.adjust_counts, adata)
    tracemalloc.start()
    ruv.pp.adjust_counts(adata)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    result = adata.layers["ruviii_counts"]
    beyond = (peak - result.data.nbytes - result.indices.nbytes) / 1e9
    return pd.Series({"recipe, s": recipe, "counts, s": own, "ratio": own / recipe, "GB": beyond})


def scaling():
    times = {}
    for n_cells in (20_000, 200_000):
        adata = simulated_cells(n_cells, 2000)
        ruv.pp.recipe_single_cell(adata, "batch")
        times[f"{n_cells:,} cells, s"] = min(seconds(ruv.pp.adjust_counts, adata) for _ in range(2))
    few, many = times.values()
    return pd.Series({**times, "ratio": many / few})


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    benchmarks = {each.__name__: each for each in (truth, cells, bulk, speed, scaling)}
    for chosen in [word for word in sys.argv[1:] if word != "--cpu"] or benchmarks:
        table = benchmarks[chosen]()
        print(chosen, table.round(3).to_string() if len(table) else "", "", sep="\n", flush=True)
