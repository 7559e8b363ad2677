"""Gene lists from raw counts, beside edgeR and voom: are they true, and how much do they find?

    python benchmarks/gene_lists.py accuracy [FOLDER]   simulations, and real studies from FOLDER
    python benchmarks/gene_lists.py whole FOLDER        the real effects of whole studies
    python benchmarks/gene_lists.py speed

It needs Rscript with edgeR. FOLDER holds the studies that docs/results.md describes.
"""

import logging
import subprocess
import sys
import tempfile
import time
import warnings
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import anndata as ad
import numpy as np
import pandas as pd
from scipy import sparse, stats
from timing import timed

import ruviii as ruv

N_GENES = 2000
N_STUDIES = 8
N_NULL_STUDIES = 20


@dataclass
class Study:
    counts: np.ndarray  # samples × genes
    arm: np.ndarray
    batch: np.ndarray
    truth: np.ndarray  # log2 fold changes
    controls: str | None = None  # what the test is told


def fold_changes(rng, n_genes, changed, up):
    signs = np.where(rng.random(n_genes) < up, 1, -1)
    return (rng.random(n_genes) < changed) * signs * rng.uniform(0.5, 2, n_genes)


def simulated(
    rng,
    n,
    changed=0.1,
    up=0.5,
    depth=1,
    lean=None,
    poor=0,
    n_batches=1,
    size=N_GENES,
    controls=None,
):
    """Return negative binomial counts. `lean` is how far a hidden factor differs between arms."""
    arm = np.repeat([0, 1], n)
    batch = np.arange(2 * n) % n_batches
    truth = fold_changes(rng, size, changed, up)
    level = rng.uniform(-2, 12, size)
    logs = level + np.outer(arm, truth) + rng.normal(0, 0.4, (n_batches, size))[batch]
    if lean is not None:
        logs += np.outer(rng.normal(lean * arm), rng.laplace(0, 0.25, size))
    logs[:poor] += rng.normal(0, 1, (poor, size))
    means = 2**logs * (rng.lognormal(0, 0.3, 2 * n) * depth**arm)[:, None]
    shape = 1 / (0.03 + 0.2 / (1 + 2**level) ** 0.5) * rng.gamma(5, 1 / 5, size)
    return Study(rng.poisson(rng.gamma(shape, means / shape)), arm, batch, truth, controls)


def dealt(rng, counts, batch, changed=0.1, up=0.5, depth=1):
    """Deal real samples into arms within their batches, and plant effects by dropping reads."""
    counts = np.rint(counts[:, rng.permutation(counts.shape[1])[:N_GENES]]).astype(int)
    order = np.lexsort((rng.random(len(batch)), batch))
    arm = np.argsort(order) % 2
    truth = fold_changes(rng, counts.shape[1], changed, up)
    losses = np.where(arm[:, None] == 1, np.maximum(-truth, 0), np.maximum(truth, 0))
    kept = 2**-losses * (depth**arm)[:, None]
    return Study(rng.binomial(counts, kept), arm, batch, truth)


def real_scenarios(folder):
    mice = ad.read_h5ad(folder / "bulk_bottomly.h5ad")
    mice = mice[mice.obs["condition"] != "DBA/2J"]
    of_mice = partial(dealt, counts=np.asarray(mice.X), batch=pd.factorize(mice.obs["batch"])[0])
    cells = ad.read_h5ad(folder / "kang_8donors.h5ad")
    cells = cells[cells.obs["cell_type"].str.startswith("CD14")]
    sums = (cells.X.T @ pd.get_dummies(cells.obs["donor"]).to_numpy(float)).T
    of_donors = partial(dealt, counts=sums, batch=np.zeros(len(sums), int))
    return {
        "Mice, 5 v 5": of_mice,
        "Mice, 30% of the genes up": partial(of_mice, changed=0.3, up=1),
        "Mice, no effect": partial(of_mice, changed=0),
        "Monocytes, 4 v 4 donors, one arm half as deep": partial(of_donors, depth=0.5),
        "Monocytes, no effect": partial(of_donors, changed=0, depth=0.5),
    }


SIMULATIONS = {
    "3 v 3": partial(simulated, n=3),
    "3 v 3, no effect": partial(simulated, n=3, changed=0),
    "6 v 6 in two batches": partial(simulated, n=6, n_batches=2),
    "6 v 6, one arm a fifth as deep": partial(simulated, n=6, depth=0.2),
    "6 v 6, 30% of the genes up": partial(simulated, n=6, changed=0.3, up=1),
    "6 v 6, one poor sample": partial(simulated, n=6, poor=1),
    "10 v 10, a hidden factor": partial(simulated, n=10, lean=0),
    "10 v 10, one that leans to an arm": partial(simulated, n=10, lean=1),
    "The same, with controls='all'": partial(simulated, n=10, lean=1, controls="all"),
}


def with_ruviii(study):
    """Return the seconds taken, and each gene's effect and p-value."""
    obs = {"arm": np.array(["a", "b"])[study.arm], "batch": study.batch.astype(str)}
    adata = ad.AnnData(study.counts.astype(float), obs=obs)
    started = time.perf_counter()
    ruv.pp.recipe_bulk(adata, unwanted="batch", biology="arm")
    table = ruv.tl.compare(adata, "arm", controls=study.controls)
    return time.perf_counter() - started, table["effect"].to_numpy(), table["pvalue"].to_numpy()


def with_r(studies, methods):
    """Yield the same for each study, by method."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        for i, study in enumerate(studies):
            study.counts.astype(float).tofile(folder / f"{i}.counts")
            pd.DataFrame({"arm": study.arm, "batch": study.batch}).to_csv(folder / f"{i}.csv")
        subprocess.run(["Rscript", Path(__file__).with_suffix(".R"), folder, *methods], check=True)
        for i in range(len(studies)):
            results = {method: np.fromfile(folder / f"{i}.{method}") for method in methods}
            yield {method: (one[0], *one[1:].reshape(2, -1)) for method, one in results.items()}


def is_found(pvalue):
    tested = np.isfinite(pvalue)
    found = np.zeros(len(pvalue), bool)
    found[tested] = stats.false_discovery_control(pvalue[tested]) < 0.05
    return found


def judge(study, effect, pvalue, findable):
    tested = np.isfinite(pvalue)
    found = is_found(pvalue)
    figures = {"false": (found & (study.truth == 0)).sum() / max(found.sum(), 1)}
    changed = (study.truth != 0) & findable
    if changed.any():
        truth = study.truth[changed & tested]
        figures["power"] = found[changed].mean()
        figures["slope"] = effect[changed & tested] @ truth / (truth @ truth)
    return figures


def accuracy(folder=None):
    scenarios = SIMULATIONS | (real_scenarios(Path(folder)) if folder else {})
    rows = []
    for number, (name, make) in enumerate(scenarios.items()):
        repeats = N_NULL_STUDIES if "no effect" in name else N_STUDIES
        studies = [make(np.random.default_rng([number, i])) for i in range(repeats)]
        for study, peers in zip(studies, with_r(studies, ["edgeR", "voom"]), strict=True):
            findable = np.isfinite(peers["edgeR"][2])
            for method, (_, effect, pvalue) in ({"ruviii": with_ruviii(study)} | peers).items():
                figures = judge(study, effect, pvalue, findable)
                rows.append({"study": name, "method": method, **figures})
    means = pd.DataFrame(rows).groupby(["study", "method"], sort=False).mean()
    print(means.unstack(sort=False).round(2).to_string())


def whole(folder):
    """Count the genes that each method finds, and the share of edgeR's that we find too."""
    for name in ("bulk_breast", "bulk_bottomly", "bulk_yeast", "bulk_pasilla"):
        adata = ad.read_h5ad(Path(folder) / f"{name}.h5ad")
        arm = pd.factorize(adata.obs["condition"])[0]
        has_batch = name in {"bulk_bottomly", "bulk_pasilla"}
        batch = pd.factorize(adata.obs["batch"])[0] if has_batch else 0 * arm
        study = Study(np.asarray(adata.X), arm, batch, np.zeros(adata.n_vars))
        results = {"ruviii": with_ruviii(study)} | next(with_r([study], ["edgeR", "voom"]))
        found = {method: is_found(pvalue) for method, (*_, pvalue) in results.items()}
        counts = {method: int(flags.sum()) for method, flags in found.items()}
        print(name, counts, f"{found['ruviii'][found['edgeR']].mean():.2f}")


def atlas(rng, n_cells=50_000, n_genes=20_000):
    """Return sparse cells of 10 types from 12 donors, with about 7% of the counts not zero."""
    donor = rng.integers(12, size=n_cells)
    kind = rng.integers(10, size=n_cells)
    of_types = np.exp(rng.normal(-3.4, 1.2, n_genes) + rng.normal(0, 0.6, (10, n_genes)))
    of_donors = np.exp(rng.normal(0, 0.2, (12, n_genes)))
    parts = np.array_split(np.arange(n_cells), 50)
    counts = sparse.vstack(
        [
            sparse.csr_matrix(
                rng.poisson(of_types[kind[rows]] * of_donors[donor[rows]]), dtype="f4"
            )
            for rows in parts
        ]
    )
    logs = sparse.diags(1e4 / np.ravel(counts.sum(1))).astype("f4") @ counts
    obs = {"donor": donor.astype(str), "type": kind.astype(str), "arm": donor % 2 == 1}
    var = {"highly_variable": np.arange(n_genes) < 2000}
    logs.sort_indices()
    return ad.AnnData(logs.log1p(), obs=obs, var=var, layers={"counts": counts})


def speed():
    rng = np.random.default_rng(0)
    seconds = []
    for n_batches in (10, 100):
        study = simulated(rng, 5 * n_batches, lean=0, n_batches=n_batches, size=10_000)
        adata = ad.AnnData(
            study.counts, obs={"arm": study.arm == 1, "batch": study.batch.astype(str)}
        )
        seconds.append(timed(ruv.tl.compare, adata, "arm", covariates="batch").wall)
    print("100 samples in 10 batches take {:.1f} s, and 1,000 in 100 {:.1f} s".format(*seconds))

    study = simulated(rng, 100, lean=0, n_batches=4, size=60_000)
    ours = with_ruviii(study)[0]
    theirs = next(with_r([study], ["edgeR"]))["edgeR"][0]
    print(f"60,000 genes × 200 samples: {ours:.1f} s, against {theirs:.1f} s for edgeR")

    cells = atlas(rng)
    recipe = timed(ruv.pp.recipe_single_cell, cells, "donor", within="arm").wall
    test = partial(timed, ruv.tl.compare, cells, "arm", sample="donor", groupby="type")
    from_counts = test().wall
    del cells.layers["counts"]
    print(
        f"50,000 cells × 20,000 genes: the recipe takes {recipe:.1f} s, and the test by cell type "
        f"{from_counts:.1f} s, or {test().wall:.1f} s without a layer of counts"
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    logging.disable(logging.WARNING)
    jobs = {"accuracy": accuracy, "whole": whole, "speed": speed}
    if len(sys.argv) < 2 or sys.argv[1] not in jobs:
        sys.exit(__doc__)
    jobs[sys.argv[1]](*sys.argv[2:])
