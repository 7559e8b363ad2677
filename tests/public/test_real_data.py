"""Results on public studies. They skip where the data is absent."""

import anndata as ad
import numpy as np
import pytest
from accuracy import (
    anchored_distances,
    effect_kept,
    response_kept,
    share,
    small_study_measures,
    standards,
    tcga_measures,
)
from helpers import quiet
from integration import normalised, score, task_data
from numpy.testing import assert_equal

import ruviii as ruv

pytestmark = pytest.mark.slow


@pytest.fixture
def read(real_data):
    return lambda name: ad.read_h5ad(real_data / f"{name}.h5ad")


def test_brain(read):
    adata = read("brain_500")
    lab = adata.obs["lab"]
    region = adata.obs["region"]
    assert share(adata.X, lab) > 0.9

    def adjusted(replicates):
        return ruv.pp.ruviii(adata, controls="all", replicates=replicates, copy=True).layers[
            "ruviii"
        ]

    technical = adjusted("sample")
    bio = adjusted("patient")
    assert max(share(technical, lab), share(bio, lab), share(bio, region)) < 0.01
    assert share(technical, region) > 0.2


def test_lung(read):
    adata = read("lung")
    options = {"controls": "housekeeping", "replicates": "sample"}
    ruv.tl.fit(adata, **options)
    assert adata.uns["ruviii"]["k"] <= 4
    with pytest.warns(ruv.RuvWarning, match="k=13 is over half"):
        ruv.tl.fit(adata, **options, k="max")


@pytest.mark.parametrize("depth", [[], ["ruviii_log2_library_size"]])
def test_tcga(read, depth):
    adata = read("tcga_brca_100")
    ruv.pp.recipe_bulk(adata, unwanted="plate", continuous=["purity", *depth], biology="subtype")
    found = tcga_measures(adata, adata.layers["ruviii"])
    assert found["library size"] < (0.05 if depth else 0.07)  # it is 0.41 in the raw logs
    assert found["purity"] < 0.05
    assert found["plate"] < 0.065
    assert found["subtype"] > 0.17


@pytest.mark.parametrize(("k", "most"), [(11, 0.511), ("auto", 0.55)])
def test_crosslab(read, k, most):
    adata = read("crosslab")
    ruv.pp.ruviii(adata, controls="complete_background", replicates="pair", k=k)
    assert_equal(np.isnan(adata.layers["ruviii"]), np.isnan(adata.X))
    _, spread, steps = standards(adata)
    assert spread <= most
    assert steps == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize("labels", [None, "cell_type"])
def test_the_interferon_response_is_kept(read, labels):
    adata = normalised(read("pbmc_ifn"))
    ruv.pp.recipe_single_cell(
        adata, "donor", within="condition", cell_type=labels, write_layer=True
    )
    assert response_kept(adata).min() >= 0.9


# Harmony's purity and mixing on these cells, from benchmarks/integration.py.
@pytest.mark.parametrize(
    ("name", "task", "purity", "mixing"),
    [("pancreas", "unshared", 0.938, 0.829), ("pbmc_ifn", "no labels", 0.870, 0.757)],
)
def test_integration_beats_harmony(read, name, task, purity, mixing):
    cells = task_data(normalised(read(name)), task)
    with quiet():
        ruv.pp.recipe_single_cell(cells, "batch")
    ours = score(cells.obsm["X_pca_ruviii"][:, :20], cells.obs["cell_type"], cells.obs["batch"])
    assert ours[0] >= purity - 0.02
    assert ours[1] >= mixing + 0.03


def test_a_knockout_survives_within_and_is_named_without(read):
    adata = normalised(read("embryo_chimera"))
    with pytest.warns(ruv.RuvWarning, match="'condition' is constant within each batch"):
        ruv.pp.recipe_single_cell(adata, "batch")
    assert effect_kept(adata) > 0.9


def test_anchors_in_cytometry(read):
    assert max(anchored_distances(read("cytof_cytonorm"))[1:]) <= 0.108


@pytest.mark.parametrize("name", ["bulk_pasilla", "bulk_zebrafish"])
def test_small_studies(read, name):
    with quiet():
        batch, spread = small_study_measures(read(name))
    assert batch < 0.15
    assert 0.9 < spread < 1.05


@pytest.mark.filterwarnings("error:.*(look like|another way|TPM):ruviii.RuvWarning")
@pytest.mark.filterwarnings("ignore:^(?!.*(look like|another way|TPM)):ruviii.RuvWarning")
def test_no_real_study_raises_a_false_alarm_about_its_scale(real_data):
    for path in sorted(real_data.glob("*.h5ad")):
        adata = ad.read_h5ad(path)
        if path.stem.startswith(("bulk", "tcga")):
            adata.X = np.log2(adata.X + 1.0)
        elif adata.X.max() > 50:
            adata = normalised(adata)
        names = adata.obs.columns.intersection(["batch", "lab", "site", "cartridge", "year"])
        if names.empty or adata.obs[names[0]].nunique() == 1:
            continue
        batch = adata.obs[names[0]]
        for level in batch.unique()[:5]:
            reference = adata[batch != level].copy()
            position = np.arange(reference.n_obs)
            reference.obs["pair"] = np.where(position < 40, position // 2, None)
            ruv.tl.fit(reference, controls="all", replicates="pair", k=1, max_k=1)
            assert ruv.pp.apply(adata[batch == level], reference, copy=True).uns["ruviii"]["k"] == 1


@pytest.mark.parametrize(
    ("file", "shape"),
    [
        ("featureCounts.txt", (6, 1378)),
        ("pasilla_gene_counts.tsv", (7, 14599)),
        ("htseq_one_sample.tsv", (1, 7124)),
        ("report.pg_matrix.tsv", (12, 3000)),
        ("proteinGroups.txt", (36, 122)),
        ("p100.gct", (96, 96)),
    ],
)
def test_files_as_pipelines_write_them(real_data, file, shape):
    assert ruv.read_table(real_data / "tables" / file).shape == shape


@pytest.mark.parametrize("technology", ["celseq2", "indrop"])
def test_known_cells_of_another_technology_are_matched(read, technology):
    adata = normalised(read("pancreas"))
    is_new = adata.obs["batch"] == technology
    for seed in range(3):
        reference = ruv.pp.recipe_single_cell(adata[~is_new], "batch", rng=seed, copy=True)
        new = ruv.pp.apply(adata[is_new], reference, write_layer=False, copy=True)
        assert new.obs["ruviii_matched"].mean() >= 0.85  # the aim that docs/cells.md states
