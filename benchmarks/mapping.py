"""Which cells are flagged as unmatched, how aligned PCs mix, and how quickly cells are mapped.

    python benchmarks/mapping.py flags FILE.h5ad ...    each needs obs["batch"] and obs["cell_type"]
    python benchmarks/mapping.py aligned FILE.h5ad      it needs obs["donor"] and obs["condition"]
    python benchmarks/mapping.py speed

`flags` tries each common type in turn. In a fit, the type stays only in the batch that has most of
it. In a mapping, that batch is the query, and the reference is all other batches without the type.
A file of two batches is split by obs["donor"] for the mapping, so that the reference has both.
"""

import argparse
import logging
import warnings
from pathlib import Path

import anndata as ad
import numpy as np
import pandas as pd
from cells import simulate_cells
from integration import N_PCS, normalised, score
from timing import timed

import ruviii as ruv

# A common type has this share of all cells.
COMMON = 0.1
# The response is measured on the genes that respond most.
N_RESPONDING = 50
N_CELLS = 100_000


def flag_rates(adata, is_special):
    flagged = ~adata.obs["ruviii_matched"].to_numpy()
    of_type = flagged[is_special].mean() if is_special.any() else np.nan
    return of_type, flagged[~is_special].mean()


def richest(adata, column, is_special):
    """Return the mask of the level of a column that has most of some cells, or most of all."""
    levels = adata.obs[column]
    counted = levels[is_special] if is_special.any() else levels
    return (levels == counted.value_counts().idxmax()).to_numpy()


def in_a_fit(adata, is_special):
    kept = ~is_special | richest(adata, "batch", is_special)
    cells = ruv.pp.recipe_single_cell(adata[kept], "batch", n_comps=2, copy=True)
    return flag_rates(cells, is_special[kept])


def in_a_mapping(adata, is_special):
    column = "batch" if adata.obs["batch"].nunique() > 2 else "donor"
    is_new = richest(adata, column, is_special)
    reference = adata[~is_new & ~is_special].copy()
    ruv.pp.recipe_single_cell(reference, "batch", n_comps=2)
    new = ruv.pp.apply(adata[is_new], reference, batch="batch", write_layer=False, copy=True)
    return flag_rates(new, is_special[is_new])


def flags(paths):
    rows = []
    for path in paths:
        adata = normalised(ad.read_h5ad(path))
        shares = adata.obs["cell_type"].value_counts(normalize=True)
        for name in ["(none)", *shares.index[shares >= COMMON]]:
            is_special = (adata.obs["cell_type"] == name).to_numpy()
            rates = [*in_a_fit(adata, is_special), *in_a_mapping(adata, is_special)]
            rows.append([path.stem, name, *rates])
    columns = ["data", "type", "fit: type", "fit: others", "mapping: type", "mapping: others"]
    print(pd.DataFrame(rows, columns=columns).round(2).to_string(index=False))
    print("Targets: at least 0.6 of the type, and at most 0.15 of the others.")


def response(values, obs):
    """Return each gene's difference between two conditions, averaged over types and donors."""
    keys = [obs[name].to_numpy() for name in ("condition", "cell_type", "donor")]
    means = pd.DataFrame(values).groupby(keys).mean()
    first, second = means.index.levels[0]
    return (means.loc[second] - means.loc[first]).mean().to_numpy()


def aligned(paths):
    for path in paths:
        adata = normalised(ad.read_h5ad(path))
        ruv.pp.recipe_single_cell(adata, "donor", within="condition", align_conditions=True)
        obs = adata.obs
        for name in ("X_pca_ruviii", "X_pca_ruviii_aligned"):
            purity, mixing = score(adata.obsm[name][:, :N_PCS], obs["cell_type"], obs["condition"])
            print(f"{path.stem}, {name}: conditions mix at {mixing:.3f}, purity {purity:.3f}")
        before = response(adata.to_df().to_numpy(), obs)
        after = response(ruv.get.adjusted(adata), obs)
        genes = np.argsort(-np.abs(before))[:N_RESPONDING]
        kept = after[genes] @ before[genes] / (before[genes] @ before[genes])
        print(f"The genes keep {kept:.1%} of the response. Targets: 0.8 when aligned, and 90%.")


def seconds(work):
    """Return the wall time and the CPU time of the quicker of two runs."""
    return np.min([timed(work), timed(work)], axis=0)


def speed(_):
    adata = simulate_cells(N_CELLS * 3 // 2, n_batches=12)
    is_new = adata.obs["batch"].cat.codes.to_numpy() < 8
    reference = ruv.pp.recipe_single_cell(adata[~is_new], "batch", copy=True)
    new = adata[is_new].copy()
    fitting = seconds(lambda: ruv.pp.recipe_single_cell(new, "batch"))
    mapping = seconds(lambda: ruv.pp.apply(new, reference, batch="batch", write_layer=False))
    for clock, fitted, mapped in zip(("wall", "CPU"), fitting, mapping, strict=True):
        print(f"{new.n_obs:,} cells, {clock}: mapped in {mapped:.1f} s, fitted in {fitted:.1f} s")


if __name__ == "__main__":
    jobs = {"flags": flags, "aligned": aligned, "speed": speed}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("job", choices=jobs)
    parser.add_argument("files", nargs="*", type=Path)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", ruv.RuvWarning)
    logging.getLogger("ruviii").setLevel(logging.ERROR)
    jobs[arguments.job](arguments.files)
