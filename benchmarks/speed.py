"""Speed and memory against the peers, as ratios within one run.

    python benchmarks/speed.py [bulk] [cells] [million] [large]

Each measurement on cells runs in a fresh process, so that its peak memory is its own.
The data (3 GB) goes in a temporary folder, or stays in the one that --data names.
"""

import argparse
import multiprocessing
import resource
import sys
import tempfile
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import anndata as ad
import h5py
import numpy as np
import pandas as pd
from cells import simulate_cells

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
        start = time.perf_counter()
        functions[which]()
        times[repeat, which] = time.perf_counter() - start
    return times.min(0)


def bulk():
    fours = ruv.datasets.simulate(1000, 20_000, k=10, n_controls=1000, n_replicates=4)
    pairs = ruv.datasets.simulate(2000, 20_000, k=10, n_controls=1000, n_replicates=2)
    pairs.obs["sample"] = np.where(np.arange(2000) < 200, np.arange(2000) // 2, np.arange(2000))

    def adjust(adata, k):
        return lambda: ruv.pp.ruviii(adata, controls="control", replicates="sample", k=k)

    product, copy, fixed, auto = best_times(
        lambda: fours.X @ fours.X.T, fours.X.copy, adjust(fours, 10), adjust(fours, "auto")
    )
    detail = f"{fixed:.2f} s; product {product:.2f} s, copy {copy:.3f} s"
    report("1,000 × 20,000 in fours: time / (product + copy)", fixed / (product + copy), 2, detail=detail)
    report('  k="auto" / fixed k', auto / fixed, 3, detail=f"{auto:.2f} s")
    copy, fixed, auto = best_times(pairs.X.copy, adjust(pairs, 10), adjust(pairs, "auto"))
    report("2,000 × 20,000, 100 pairs: time / copy", fixed / copy, 4, detail=f"{fixed:.2f} s; copy {copy:.3f} s")
    report('  k="auto" / fixed k', auto / fixed, 3, detail=f"{auto:.2f} s")


def to_pcs(adata):
    ruv.pp.prps(adata, "batch", biology="cell_type")
    ruv.tl.fit(adata, controls="all", prps="prps")
    ruv.tl.pca(adata, 50)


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


def pca_then_harmony(adata):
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
    adata = ad.experimental.read_lazy(path) if source == "dask" else ad.read_h5ad(path, backed=source)
    start = time.perf_counter()
    work(adata)
    seconds, unit = time.perf_counter() - start, 1 if sys.platform == "darwin" else 1024
    return seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9


def measure(work, path, source=None):
    """Return the seconds, and the whole process's peak memory in GB."""
    # A spawned process would inherit this one's peak.
    with ProcessPoolExecutor(1, multiprocessing.get_context("forkserver")) as pool:
        return pool.submit(_measure, work, path, source).result()


def cells_file(folder, parts=1, n_batches=8):
    path = folder / f"cells_{parts}_{n_batches}.h5ad"
    if not path.exists():
        first, sheets = simulate_cells(N_CELLS, n_batches), []
        first.write_h5ad(path)
        with h5py.File(path, "r+") as file:
            for part in range(1, parts):
                more = simulate_cells(N_CELLS, n_batches, part)
                ad.io.sparse_dataset(file["X"]).append(more.X)
                sheets.append(more.obs)
            ad.io.write_elem(file, "obs", pd.concat([first.obs, *sheets]))
    return path


def cells(folder):
    path = cells_file(folder)
    (peer, _), (ours, _), (blind, _) = (measure(work, path) for work in (pca_then_harmony, to_pcs, no_labels))
    report(
        "100,000 cells to PCs: (PCA + Harmony) / ours",
        peer / ours,
        3,
        False,
        f"{ours:.1f} s against {peer:.1f} s",
    )
    report("  with no labels", peer / blind, 1, False, f"{blind:.1f} s")
    (peer, theirs), (ours, peak) = measure(combat, path), measure(to_layer, path)
    report(
        "100,000 cells to a layer: ComBat / ours",
        peer / ours,
        15,
        False,
        f"{ours:.1f} s against {peer:.1f} s",
    )
    report("  peak memory: ours / ComBat", peak / theirs, 0.25, detail=f"{peak:.1f} GB against {theirs:.1f} GB")


def million(folder):
    for name, source in (("backed", "r"), ("read_lazy", "dask")):
        (small, _), (large, peak) = (measure(to_pcs, cells_file(folder, parts), source) for parts in (1, 10))
        report(
            f"1,000,000 cells to PCs, {name}: time / 100,000",
            large / small,
            12,
            detail=f"{large:.0f} s, {small:.1f} s",
        )
        report("  peak memory, GB", peak, 2)


def large(folder):
    for label, work, path in (
        ("100,000 cells, types as replicates: fit, s", types_as_replicates, cells_file(folder)),
        ("100,000 cells, 20,000 pseudo-samples: fit, s", many_pseudo_samples, cells_file(folder)),
        ("100,000 cells in 200 batches, no labels: to PCs, s", no_labels, cells_file(folder, n_batches=200)),
    ):
        seconds, peak = measure(work, path)
        report(label, seconds, detail=f"{peak:.1f} GB")


if __name__ == "__main__":
    cases = {"bulk": lambda _: bulk(), "cells": cells, "million": million, "large": large}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("cases", nargs="*", default=list(cases))
    parser.add_argument("--data", type=Path)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as temporary:
        folder = arguments.data or Path(temporary)
        folder.mkdir(parents=True, exist_ok=True)
        for case in arguments.cases:
            cases[case](folder)
