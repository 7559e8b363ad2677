"""The simulations of the paper's section 5.1, with the package's estimator.

    python benchmarks/paper_simulations.py [--datasets 100] [--large 100] [--out FOLDER]

Each finished data set is saved, so the command resumes where it stopped, and a larger count adds
to it.
"""

import argparse
import warnings
from itertools import pairwise, product
from pathlib import Path

import anndata as ad
import numpy as np
import pandas as pd
from paper_figures import draw_all
from tqdm import tqdm

import ruviii as ruv

SIZES = [2**power for power in range(4, 10)]
DISTRIBUTIONS = ["normal", "pareto"]
TRUE_K = 3


def control_counts(m):
    return {"m²/8": m * m // 8, "m^1.5/2": round(m**1.5 / 2), "2m": 2 * m}


def compress(y, alpha, counts):
    """Rotate the genes between each two counts of controls onto as few columns as there are rows.

    This keeps the Gram matrices, through which alone the estimator and the spectral norm see genes.
    Returns Y, α, and for each column the count of controls that first includes it.
    """
    parts = []
    tiers = []
    for start, stop in pairwise([0, *sorted(set(counts)), y.shape[1]]):
        a, b = y[:, start:stop], alpha[:, start:stop]
        cross = b @ a.T
        values, vectors = np.linalg.eigh(np.block([[a @ a.T, cross.T], [cross, b @ b.T]]))
        parts.append((vectors * np.sqrt(np.maximum(values, 0)))[:, -(stop - start) :])
        tiers += [stop] * parts[-1].shape[1]
    both = np.hstack(parts)
    return both[: len(y)], both[len(y) :], np.array(tiers)


def spectral_norm(matrix):
    return np.sqrt(np.linalg.eigvalsh(matrix @ matrix.T)[-1])


def relative_error(adata, truth, k=None):
    """The paper's q."""
    return spectral_norm(adata.X - ruv.get.adjusted(adata, k=k) - truth) / spectral_norm(truth)


def replicate_errors(y, truth, sets, controls):
    """Yield each rule for k, the k that it gave, and q."""
    adata = ad.AnnData(y)
    adata.obs["set"] = sets
    ruv.tl.fit(adata, controls=controls, replicates="set", k="max")
    profile = adata.uns["ruviii"]["k_profile"]
    rules = {
        "1": 1,
        "2": 2,
        "3": 3,
        "10": 10,
        "max": len(profile),
        "k_hat": int(profile["norm"].argmax()) + 1,
    }
    errors = {k: relative_error(adata, truth, k) for k in set(rules.values())}
    yield from ((rule, k, errors[k]) for rule, k in rules.items())
    ruv.tl.fit(adata, controls=controls, replicates="set", k="auto")
    yield "auto", adata.uns["ruviii"]["k"], relative_error(adata, truth)


def drift_error(y, w, alpha, controls, rng):
    """Return q for PRPS: subtypes of four assays that drift, each half a pseudo-sample."""
    m = len(y)
    drift = (
        np.repeat(rng.random((m // 4, TRUE_K)), 4, axis=0)
        * np.tile(np.linspace(-1, 1, 4), m // 4)[:, None]
    )
    adata = ad.AnnData(y + drift @ alpha)
    adata.obs["subtype"] = np.arange(m) // 4
    adata.obs["half"] = np.arange(m) % 4 // 2
    ruv.pp.prps(adata, "half", biology="subtype", min_size=2)
    ruv.tl.fit(adata, controls=controls, prps="prps", k=TRUE_K)
    return relative_error(adata, (w + drift) @ alpha)


def one_data_set(m, distribution, number):
    rng = np.random.default_rng([m, DISTRIBUTIONS.index(distribution), number])
    data = ruv.datasets.simulate(
        m, m * m, k=TRUE_K, biology_sd=0, batch_sd=0, distribution=distribution, rng=rng
    )
    data.X -= data.var["mu"].to_numpy()
    w = data.obsm["W"]
    counts = control_counts(m)
    y, alpha, tiers = compress(data.X, data.varm["alpha"].T, counts.values())
    structures = {"samples": np.arange(m) // 4, "replicates": np.arange(m) % 4}
    with warnings.catch_warnings():
        # Few controls are the point of some settings.
        warnings.simplefilter("ignore", ruv.RuvWarning)
        rows = [
            (structure, scaling, *result)
            for (structure, sets), (scaling, count) in product(structures.items(), counts.items())
            for result in replicate_errors(y, w @ alpha, sets, tiers <= count)
        ]
        if distribution == "normal":
            error = drift_error(y, w, alpha, tiers <= counts["m²/8"], rng)
            rows.append(("prps", "m²/8", "3", TRUE_K, error))
    table = pd.DataFrame(rows, columns=["structure", "controls", "rule", "k", "q"])
    return table.assign(m=m, distribution=distribution, number=number)


def run(folder, counts):
    """Run what is not yet saved, and return all results. `counts` maps m to its data sets."""
    (folder / "runs").mkdir(parents=True, exist_ok=True)
    jobs = [
        (m, kind, i) for m, count in counts.items() for i in range(count) for kind in DISTRIBUTIONS
    ]
    paths = {job: folder / "runs" / "{}_{}_{}.csv".format(*job) for job in jobs}
    for job in tqdm([job for job in jobs if not paths[job].exists()], disable=None):
        unfinished = paths[job].with_suffix(".part")
        one_data_set(*job).to_csv(unfinished, index=False)
        unfinished.replace(paths[job])
    return pd.concat(pd.read_csv(path, dtype={"rule": str}) for path in paths.values())


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--datasets", type=int, default=100, help="data sets for each setting")
    parser.add_argument("--large", type=int, help="data sets where m is above 128, if fewer")
    parser.add_argument("--max-m", type=int, default=512)
    parser.add_argument("--out", type=Path, default=Path(__file__).parent / "results" / "paper")
    arguments = parser.parse_args()
    ruv.settings.progress = False
    large = arguments.large or arguments.datasets
    wanted = {m: arguments.datasets if m <= 128 else large for m in SIZES if m <= arguments.max_m}
    print(draw_all(run(arguments.out, wanted), arguments.out).round(3).to_string())
