"""How well recipe_mass_spec joins repeats that it never saw, and how much of an effect it keeps.

    python benchmarks/drift.py FILE.h5ad ...

Each file needs log values, and "batch", "order", "sample" and "qc" in obs.
"""

import sys
import warnings
from pathlib import Path

import anndata as ad
import numpy as np
import pandas as pd

import ruviii as ruv


def typical_gap(values, labels):
    table = pd.DataFrame(values).sample(frac=1, random_state=0)
    groups = table.groupby(np.asarray(labels)[table.index])
    return pd.concat([groups.diff(step).abs() for step in range(1, 6)]).median()


def methods(values, obs):
    """Return the values as each method leaves them."""
    adata = ad.AnnData(values, obs=obs)
    table = pd.DataFrame(values)
    batch_means = table.groupby(obs["batch"].to_numpy()).transform("mean")
    plain = ruv.pp.ruviii(adata, controls="all", replicates="sample", copy=True)
    smoothed = ruv.pp.drift(adata, "order", batch="batch", qc="qc", copy=True)
    ruv.pp.recipe_mass_spec(adata, "batch", order="order", replicates="sample", qc="qc", log=False)
    return {
        "unadjusted": values,
        "centring": (table - batch_means).to_numpy(),
        "pp.ruviii": plain.layers["ruviii"],
        "pp.drift": smoothed.layers["drift"],
        "recipe": adata.layers["ruviii"],
    }


def judged(source):
    """Yield each method's error and the share of a planted effect that it keeps, twice.

    Each time, half of the repeated samples are hidden from it.
    """
    obs = source.obs
    rng = np.random.default_rng(1)
    values = np.asarray(source.X, float)[:, np.isfinite(source.X).mean(0) >= 0.5]
    real = ~obs["qc"].to_numpy()
    n_batches = obs[real].groupby("sample", observed=True)["batch"].nunique()
    repeated = n_batches.index[n_batches > 1]
    for half in (0, 1):
        hidden = obs["sample"].isin(repeated[half::2]).to_numpy()
        blind = obs.assign(sample=np.where(hidden, obs.index + " alone", obs["sample"].astype(str)))
        treated = real & (rng.random(len(obs))[obs["sample"].cat.codes] < 0.5)
        effect = (rng.random(values.shape[1]) < 0.1) * 0.5 * np.nanstd(values, 0)
        planted = methods(values + np.outer(treated, effect), blind)
        for name, plain in methods(values, blind).items():
            between_repeats = typical_gap(plain[hidden], obs["sample"][hidden])
            within_batches = typical_gap(plain[real], obs["batch"][real])
            error = (between_repeats / within_batches).median()
            change = planted[name] - plain
            left = np.nanmean(change[treated], 0) - np.nanmean(change[real & ~treated], 0)
            yield name, error, np.nansum(left * effect) / (effect @ effect)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    rows = [(Path(file).stem, *row) for file in sys.argv[1:] for row in judged(ad.read_h5ad(file))]
    table = pd.DataFrame(rows, columns=["data", "method", "error", "effect"])
    print(table.pivot_table(index="method", columns="data", sort=False).round(3).to_string())
