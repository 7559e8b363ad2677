"""An atlas that grows: fit, map, join, map, join, save, reopen and subset."""

import tempfile
from pathlib import Path

import anndata as ad
import numpy as np
import pandas as pd
from helpers import quiet
from hypothesis import Phase, example, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_equal

import ruviii as ruv

N_GENES = 40
N_CELLS = 90
TRUTH = np.random.default_rng(0)
TYPE_MEANS = 6 + TRUTH.normal(0, 1.5, (3, N_GENES))
RESPONSE = TRUTH.normal(0, 0.5, N_GENES)
SLOPES = TRUTH.normal(0, 0.3, N_GENES)
LACKING = [f"gene {number}" for number in range(8)]
LACKS = st.sampled_from(["nothing", "absent", "zeros", "nan"])


def batch_of(number, effect, within, continuous, lack="nothing"):
    rng = np.random.default_rng(number)
    rows = np.arange(N_CELLS)
    obs = pd.DataFrame({"batch": str(number), "type": rows % 3, "arm": rows % 2})
    obs["depth"] = rng.normal(size=N_CELLS)
    obs.index = [f"{number}-{row}" for row in rows]
    truth = TYPE_MEANS[obs["type"]] + rng.normal(0, 0.1, (N_CELLS, N_GENES))
    if within:
        truth += np.outer(obs["arm"], RESPONSE)
    values = truth + effect * rng.normal(size=N_GENES)
    if continuous:
        values += np.outer(obs["depth"], SLOPES)
    # Few distinct values, as counts have, so that stamps repeat.
    adata = ad.AnnData(np.round(values * 4) / 4, obs=obs, layers={"truth": truth})
    adata.var_names = [f"gene {gene}" for gene in range(N_GENES)]
    if lack == "absent":
        return adata[:, len(LACKING) :].copy()
    if lack != "nothing":
        adata.X[:, : len(LACKING)] = 0 if lack == "zeros" else np.nan
    return adata


def table(adata):
    return pd.DataFrame(ruv.get.adjusted(adata), adata.obs_names, adata.var_names)


# Shrinking a failure would take minutes.
@settings(max_examples=8, derandomize=True, deadline=None, phases=[Phase.explicit, Phase.generate])
@example(k="auto", within=False, continuous=True, lacks=("nothing",) * 2, new_first=False, seed=1)
@example(k=0, within=False, continuous=False, lacks=("zeros", "absent"), new_first=False, seed=0)
@example(k="auto", within=True, continuous=True, lacks=("nan", "zeros"), new_first=True, seed=0)
@given(
    k=st.sampled_from([0, "auto"]),
    within=st.booleans(),
    continuous=st.booleans(),
    lacks=st.tuples(LACKS, LACKS),
    new_first=st.booleans(),
    seed=st.integers(0, 99),
)
def test_each_part_keeps_its_values(k, within, continuous, lacks, new_first, seed):
    continuous = continuous and k != 0
    effect = 0 if k == 0 else 0.5
    atlas = ad.concat([batch_of(number, effect, within, continuous) for number in (0, 1)])
    roles = {"within": "arm" if within else None, "continuous": "depth" if continuous else None}
    ruv.pp.recipe_single_cell(atlas, "batch", cell_type="type", k=k, n_comps=2, **roles)
    parts = [table(atlas)]
    level = (parts[0] - atlas.layers["truth"]).mean()
    pcs = pd.DataFrame(atlas.obsm["X_pca_ruviii"]).groupby(np.arange(atlas.n_obs) % 6).mean()

    for number, lack in enumerate(lacks, start=2):
        new = batch_of(number, 0.5, within, continuous, lack)
        with quiet():
            ruv.pp.apply(new, atlas, batch="batch", write_layer=False)
        parts.append(table(new))
        error = (parts[-1] - new.layers["truth"] - level).drop(columns=LACKING)
        assert np.sqrt((error**2).to_numpy().mean()) < 0.2  # the shift was 0.5
        own = pd.DataFrame(new.obsm["X_pca_ruviii"]).groupby(np.arange(N_CELLS) % 6).mean()
        assert np.std((own - pcs).to_numpy()) < 0.1 * np.std(pcs.to_numpy())
        both = [new, atlas] if new_first else [atlas, new]
        atlas = ad.concat(both, merge="first", uns_merge="first")

    with tempfile.TemporaryDirectory() as folder:
        atlas.write_h5ad(Path(folder) / "atlas.h5ad")
        atlas = ad.read_h5ad(Path(folder) / "atlas.h5ad")
    assert atlas.obs["ruviii_matched"].all()
    rng = np.random.default_rng(seed)
    batches = rng.choice(["0", "1", "2", "3"], rng.integers(1, 4), replace=False)
    some_rows = rng.permutation(np.flatnonzero(atlas.obs["batch"].isin(batches)))[:70]
    for part in (atlas, atlas[some_rows, rng.permutation(atlas.n_vars)[:20]].copy()):
        expected = pd.concat(parts).loc[part.obs_names, part.var_names]
        assert_allclose(table(part), expected, atol=1e-9)

    ruv.tl.pca(atlas, 2)
    is_used = atlas.varm["PCs_ruviii"].any(axis=1)
    has_gaps = atlas.var_names.isin(LACKING) & (set(lacks) != {"nothing"})
    assert_equal(is_used, ~has_gaps)


def test_a_gene_with_the_mean_of_a_lacking_one_has_no_gaps():
    atlas = ad.concat([batch_of(number, 0.5, False, False) for number in (0, 1)])
    atlas.X[:, -1] = atlas.X[:, 0]
    ruv.pp.recipe_single_cell(atlas, "batch", cell_type="type", n_comps=2)
    new = batch_of(2, 0.5, False, False)
    new.X[:, -1] = new.X[:, 0]
    new.X[:, 0] = np.nan
    with quiet():
        ruv.pp.apply(new, atlas, batch="batch", write_layer=False)
    joined = ad.concat([atlas, new], merge="first", uns_merge="first")
    ruv.tl.pca(joined, 2)
    assert_equal(joined.varm["PCs_ruviii"].any(axis=1), np.arange(N_GENES) > 0)
