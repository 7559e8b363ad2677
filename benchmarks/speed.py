"""Speed and memory against the peers, as ratios within one run.

    python benchmarks/speed.py [cells] [million] [batches] [layer] [bulk] [drift] [large]

In `cells` the methods take turns in this process, three times, and each one's best time counts.
Every other measurement on cells runs in a fresh process, so that its peak memory is its own.
The data (4 GB) goes in a temporary folder, or stays in the one that --data names.
"""

import argparse
import multiprocessing
import resource
import sys
import tempfile
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import anndata as ad
import h5py
import numpy as np
import pandas as pd
from cells import simulate_cells, simulate_log_counts
from timing import timed

import ruviii as ruv

N_CELLS = 100_000


def report(work, measured, target=None, at_most=True, detail=""):
    verdict = ""
    if target is not None:
        met = measured <= target if at_most else measured >= target
        verdict = f"target {'≤' if at_most else '≥'} {target:g}: {'met' if met else 'MISSED'}"
    print(f"{work:62} {measured:7.2f}   {verdict:22} {detail}", flush=True)


def best_times(*functions, repeats=9):
    """Time the functions in turn, so that a slow spell of the machine hits them all."""
    times = np.empty((repeats, len(functions)))
    for repeat, which in np.ndindex(times.shape):
        times[repeat, which] = timed(functions[which]).wall
    return times.min(0)


def bulk(_):
    fours = ruv.datasets.simulate(1000, 20_000, k=10, n_controls=1000, n_replicates=4)
    pairs = ruv.datasets.simulate(2000, 20_000, k=10, n_controls=1000, n_replicates=2)
    pairs.obs["sample"] = np.where(np.arange(2000) < 200, np.arange(2000) // 2, np.arange(2000))

    def adjust(adata, k):
        return lambda: ruv.pp.ruviii(adata, controls="control", replicates="sample", k=k)

    product, copy, fixed, auto = best_times(
        lambda: fours.X @ fours.X.T, fours.X.copy, adjust(fours, 10), adjust(fours, "auto")
    )
    detail = f"{fixed:.2f} s; product {product:.2f} s, copy {copy:.3f} s"
    report(
        "1,000 × 20,000 in fours: time / (product + copy)",
        fixed / (product + copy),
        2,
        detail=detail,
    )
    report('  k="auto" / fixed k', auto / fixed, 3, detail=f"{auto:.2f} s")
    copy, fixed, auto = best_times(pairs.X.copy, adjust(pairs, 10), adjust(pairs, "auto"))
    report(
        "2,000 × 20,000, 100 pairs: time / copy",
        fixed / copy,
        4,
        detail=f"{fixed:.2f} s; copy {copy:.3f} s",
    )
    report('  k="auto" / fixed k', auto / fixed, 3, detail=f"{auto:.2f} s")


def labelled(adata):
    ruv.pp.recipe_single_cell(adata, "batch", cell_type="cell_type")


def to_layer(adata):
    ruv.pp.prps(adata, "batch", biology="cell_type")
    ruv.pp.ruviii(adata, controls="all", prps="prps")


def no_labels(adata):
    ruv.pp.recipe_single_cell(adata, "batch")


def types_as_replicates(adata):
    ruv.tl.fit(adata, controls="all", replicates="cell_type")


def many_pseudo_samples(adata):
    ruv.pp.prps(adata, "batch", biology="cell_type", size=4, max_samples=20_000)
    ruv.tl.fit(adata, controls="all", prps="prps")


def pca_then_harmonypy(adata):
    import harmonypy
    import scanpy as sc

    sc.pp.pca(adata, 50)
    harmonypy.run_harmony(adata.obsm["X_pca"], adata.obs, "batch", verbose=False)


def combat(adata):
    import scanpy as sc

    sc.pp.combat(adata, "batch")


def _measure(work, path, source):
    warnings.simplefilter("ignore")
    ruv.settings.progress = False
    work(simulate_cells(2000))  # imports and compilation are not the work
    adata = (
        ad.experimental.read_lazy(path) if source == "dask" else ad.read_h5ad(path, backed=source)
    )
    seconds = timed(work, adata).wall
    unit = 1 if sys.platform == "darwin" else 1024
    return seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9


def measure(work, path, source=None):
    """Return the seconds, and the whole process's peak memory in GB."""
    # A spawned process would inherit this one's peak.
    with ProcessPoolExecutor(1, multiprocessing.get_context("forkserver")) as pool:
        return pool.submit(_measure, work, path, source).result()


def cells_file(folder, parts=1, n_batches=8, n_cells=N_CELLS, n_genes=2000):
    path = folder / f"cells_{parts * n_cells}_{n_genes}_{n_batches}.h5ad"
    if not path.exists():
        first = simulate_cells(n_cells, n_batches, n_genes=n_genes)
        sheets = []
        first.write_h5ad(path)
        with h5py.File(path, "r+") as file:
            for part in range(1, parts):
                more = simulate_cells(n_cells, n_batches, part, n_genes)
                ad.io.sparse_dataset(file["X"]).append(more.X)
                sheets.append(more.obs)
            ad.io.write_elem(file, "obs", pd.concat([first.obs, *sheets]))
    return path


def cells(folder):
    for name, shape, target in (
        ("50,000 × 20,000, 2,000 marked", (50_000, 20_000), 2.5),
        ("100,000 × 2,000", (N_CELLS, 2000), 4),
    ):
        adata = simulate_log_counts(*shape)
        works = (no_labels, pca_then_harmonypy, labelled)
        ours, peer, with_labels = best_times(*(partial(work, adata) for work in works), repeats=3)
        detail = f"{ours:.1f} s against {peer:.1f} s"
        report(f"{name}: (PCA + harmonypy) / ours", peer / ours, target, False, detail)
        report("  with labels", peer / with_labels, detail=f"{with_labels:.1f} s")

        path = folder / "log_counts.h5ad"
        ad.AnnData(adata.X, obs=adata.obs[["batch"]], var=adata.var).write_h5ad(path)
        _, peak = measure(no_labels, path)
        report("  peak memory, GB", peak, round(1.5 * path.stat().st_size / 1e9 + 0.5, 2))


def layer(folder):
    peer, theirs = measure(combat, cells_file(folder))
    ours, peak = measure(to_layer, cells_file(folder))
    report(
        "100,000 cells to a layer: ComBat / ours",
        peer / ours,
        15,
        False,
        f"{ours:.1f} s against {peer:.1f} s",
    )
    report(
        "  peak memory: ours / ComBat",
        peak / theirs,
        0.25,
        detail=f"{peak:.1f} GB against {theirs:.1f} GB",
    )


def million(folder):
    small = measure(no_labels, cells_file(folder))[0]
    backed, peak = measure(no_labels, cells_file(folder, 10), "r")
    lazy, lazy_peak = measure(no_labels, cells_file(folder, 10), "dask")
    report(
        "1,000,000 × 2,000, backed: time / 100,000 in memory",
        backed / small,
        8,
        detail=f"{backed:.0f} s, {small:.1f} s",
    )
    report("  peak memory, GB", peak, 2)
    report("  read_lazy / backed", lazy / backed, 1.5, detail=f"{lazy:.0f} s, {lazy_peak:.1f} GB")


def batches(folder):
    times = [measure(no_labels, cells_file(folder, n_batches=n))[0] for n in (8, 80, 800)]
    for name, fewer, more in zip(("80 / 8", "800 / 80"), times, times[1:], strict=False):
        report(
            f"100,000 cells, batches {name}",
            more / fewer,
            10,
            detail=f"{more:.1f} s against {fewer:.1f} s",
        )


def drift(_):
    rng = np.random.default_rng(0)
    times = {}
    for n_runs, n_features in ((2000, 10_000), (2000, 5000), (1000, 10_000)):
        values = rng.normal(size=(n_runs, n_features)) + np.outer(
            np.sin(np.arange(n_runs) / 30), rng.normal(size=n_features)
        )
        values[rng.random(values.shape) < 0.2] = np.nan
        runs = np.arange(n_runs)
        adata = ad.AnnData(values, obs={"order": runs, "batch": runs // 100, "qc": runs % 10 == 0})
        times[adata.shape] = timed(ruv.pp.drift, adata, "order", batch="batch", qc="qc").wall
    whole = times.pop((2000, 10_000))
    for name, half in zip(("features", "batches"), times.values(), strict=True):
        report(
            f"Drift of 2,000 × 10,000: time / half the {name}",
            whole / half,
            detail=f"{whole:.1f} s",
        )


def large(folder):
    for label, work, path in (
        ("100,000 cells, types as replicates: fit, s", types_as_replicates, cells_file(folder)),
        ("100,000 cells, 20,000 pseudo-samples: fit, s", many_pseudo_samples, cells_file(folder)),
    ):
        seconds, peak = measure(work, path)
        report(label, seconds, detail=f"{peak:.1f} GB")


if __name__ == "__main__":
    cases = {case.__name__: case for case in (cells, million, batches, layer, bulk, drift, large)}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("cases", nargs="*", default=list(cases))
    parser.add_argument("--data", type=Path)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as temporary:
        folder = arguments.data or Path(temporary)
        folder.mkdir(parents=True, exist_ok=True)
        for case in arguments.cases:
            cases[case](folder)
