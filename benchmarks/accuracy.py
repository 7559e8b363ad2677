"""What the adjustment does to public studies and to simulations with known truth.

    python benchmarks/accuracy.py [FOLDER]

FOLDER holds the studies that docs/results.md describes. Without it they are left out.
So are the loaders' data sets, unless they are on disk already: nothing is downloaded.
"""

import sys
import time
import warnings
from itertools import combinations, product
from pathlib import Path

import anndata as ad
import numpy as np
import pandas as pd
from integration import normalised
from local import on_disk
from scipy.stats import wasserstein_distance

import ruviii as ruv

SEEDS = range(10)


def within(values, labels):
    table = pd.DataFrame(np.asarray(values))
    return table - table.groupby(np.asarray(labels)).transform("mean")


def share(values, labels):
    """Return the share of all genes' variance that lies between groups."""
    inside = (within(values, labels) ** 2).sum().sum()
    total = (within(values, np.zeros(len(values))) ** 2).sum().sum()
    return 1 - inside / total


def removed(adata):
    return adata.obsm["ruviii_W"] @ adata.varm["ruviii_alpha"].T


def error(adata):
    """Return the paper's q for a fit to simulated data."""
    truth = adata.obsm["W"] @ adata.varm["alpha"].T
    return np.linalg.norm(removed(adata) - truth, 2) / np.linalg.norm(truth, 2)


def tcga_measures(adata, values):
    subtype = adata.obs["subtype"]
    inside = within(values, subtype)
    quantities = {"library size": np.log2(adata.X.sum(1)), "purity": adata.obs["purity"]}
    found = {
        name: inside.corrwith(within(q, subtype)[0]).abs().median()
        for name, q in quantities.items()
    }
    return found | {"plate": share(inside, adata.obs["plate"]), "subtype": share(values, subtype)}


def standards(adata):
    """Return the standards' typical SD before and after, and the share of a dilution step kept."""
    before, after = (
        pd.DataFrame(values[:, adata.var["standard"]]).groupby(adata.obs["mixture"].to_numpy())
        for values in (adata.X, adata.layers["ruviii"])
    )
    steps = np.nanmedian(after.mean().diff() / before.mean().diff())
    return before.std().mean().median(), after.std().mean().median(), steps


def response_kept(adata):
    """Return the length of each cell type's response to interferon, after over before."""
    keys = [adata.obs["condition"], adata.obs["cell_type"]]
    means = [adata.to_df(layer).groupby(keys, observed=True).mean() for layer in (None, "ruviii")]
    before, after = (
        np.linalg.norm(table.loc["stim"] - table.loc["ctrl"], axis=1) for table in means
    )
    return after / before


def effect_kept(adata):
    """Return the share of the condition's mean effect that survives integration."""
    ruv.pp.recipe_single_cell(adata, "batch", within="condition", write_layer=True)
    before, after = (
        adata.to_df(layer).groupby(adata.obs["condition"], observed=True).mean().diff().iloc[1]
        for layer in (None, "ruviii")
    )
    return before @ after / (before @ before)


def anchored_distances(adata):
    """Return how far apart the batches are in the volunteer who is no anchor.

    That is the mean earth mover's distance: before, with `anchors`, and with only their batches.
    """
    others = ~adata.obs["anchor"].to_numpy(bool)
    adata.obs["known"] = adata.obs["batch"].where(~others)
    versions = [adata.X]
    for route in ({"batch": "batch", "anchors": "anchor"}, {"batch": "known"}):
        versions.append(ruv.get.adjusted(ruv.pp.recipe_single_cell(adata, **route, copy=True)))
    batches = [others & (adata.obs["batch"] == level) for level in adata.obs["batch"].unique()]
    pairs = list(combinations(batches, 2))
    return [
        np.mean([wasserstein_distance(gene[a], gene[b]) for a, b in pairs for gene in values.T])
        for values in versions
    ]


def small_study_measures(adata):
    """Return the batch's share within conditions, and the replicates' variance over its old one."""
    ruv.pp.recipe_bulk(adata, unwanted="batch", biology="condition")
    adjusted = adata.layers["ruviii"]
    logs = adata.layers["ruviii_log2"]
    stratum = adata.obs["batch"].astype(str) + adata.obs["condition"].astype(str)
    after, before = ((within(values, stratum) ** 2).sum().sum() for values in (adjusted, logs))
    return share(within(adjusted, adata.obs["condition"]), adata.obs["batch"]), after / before


def fit_error(adata, **options):
    return error(
        ruv.tl.fit(adata, **{"controls": "control", "replicates": "sample"} | options, copy=True)
    )


def simulations():
    for m, n_controls, size in [(84, 25, 3), (48, 25, 2), (96, 200, 4), (30, 25, 3)]:
        ratios = []
        for k, seed in product(range(2, 9), SEEDS):
            adata = ruv.datasets.simulate(
                m, k=k, n_controls=n_controls, n_replicates=size, rng=seed
            )
            ratios.append(fit_error(adata) / fit_error(adata, k=k))
        close = sum(ratio <= 1.1 for ratio in ratios)
        print(
            f"auto, m={m} in {size}s, {n_controls} controls: "
            f"{close}/{len(ratios)} within 10%, worst {max(ratios):.2f}"
        )


def chosen_controls():
    for columns in (
        {"unwanted": "batch", "biology": "group"},
        {"biology": "sample"},
        {"unwanted": "batch"},
    ):
        ratios = []
        for m, biology_sd, seed in product((96, 400), (1, 3), range(5)):
            adata = ruv.datasets.simulate(m, biology_sd=biology_sd, rng=seed)
            ruv.pp.negative_controls(adata, **columns)
            ratios.append(fit_error(adata, controls="negative_control") / fit_error(adata))
        print(
            f"chosen / true controls, {columns}: "
            f"median {np.median(ratios):.2f}, worst {max(ratios):.2f}"
        )


def lung():
    adata = ruv.datasets.lung()
    ruv.tl.fit(adata, controls="housekeeping", replicates="sample")
    print("lung: k =", adata.uns["ruviii"]["k"])


def crosslab():
    adata = ruv.datasets.crosslab()
    for k in (11, "auto"):
        start = time.perf_counter()
        ruv.pp.ruviii(adata, controls="complete_background", replicates="pair", k=k)
        seconds = time.perf_counter() - start
        lost = np.isnan(adata.layers["ruviii"]).sum() - np.isnan(adata.X).sum()
        print(
            f"crosslab, k={adata.uns['ruviii']['k']}: {np.round(standards(adata), 3)}, "
            f"{lost} lost, {seconds:.2f} s"
        )


def from_folder(folder):
    brain = ad.read_h5ad(folder / "brain_500.h5ad")
    for replicates in ("sample", "patient"):
        ruv.pp.ruviii(brain, controls="all", replicates=replicates)
        for name in ("lab", "region"):
            before, after = (
                share(values, brain.obs[name]) for values in (brain.X, brain.layers["ruviii"])
            )
            print(
                f"brain by {replicates}, k={brain.uns['ruviii']['k']}: "
                f"{name} {before:.2%} to {after:.2%}"
            )

    tcga = ad.read_h5ad(folder / "tcga_brca_100.h5ad")
    rows = {"before": tcga_measures(tcga, np.log2(tcga.X + 1))}
    for name, depth in {"after": [], "with depth named": ["ruviii_log2_library_size"]}.items():
        ruv.pp.recipe_bulk(tcga, unwanted="plate", continuous=["purity", *depth], biology="subtype")
        rows[name] = tcga_measures(tcga, tcga.layers["ruviii"])
    print(pd.DataFrame(rows).T.round(3).to_string())

    for name in ("embryo_chimera", "glioblastoma_lemur"):
        cells = normalised(ad.read_h5ad(folder / f"{name}.h5ad"))
        print(f"{name}: effect kept {effect_kept(cells):.3f}")
    print(
        "cytof_cytonorm:",
        np.round(anchored_distances(ad.read_h5ad(folder / "cytof_cytonorm.h5ad")), 3),
    )
    for name in ("bulk_pasilla",):
        print(f"{name}:", np.round(small_study_measures(ad.read_h5ad(folder / f"{name}.h5ad")), 3))

    pbmc = normalised(ad.read_h5ad(folder / "pbmc_ifn.h5ad"))
    for labels in (None, "cell_type"):
        options = {"within": "condition", "cell_type": labels, "write_layer": True, "copy": True}
        kept = [
            response_kept(ruv.pp.recipe_single_cell(pbmc, "donor", rng=seed, **options)).min()
            for seed in SEEDS
        ]
        print(f"interferon kept in the worst type, labels={labels}, by seed: {np.round(kept, 2)}")


if __name__ == "__main__":
    warnings.simplefilter("ignore", ruv.RuvWarning)
    simulations()
    chosen_controls()
    if on_disk("lung"):
        lung()
    if on_disk("crosslab"):
        crosslab()
    if len(sys.argv) > 1:
        from_folder(Path(sys.argv[1]))
