"""Counts through the command."""

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from count_studies import cells_with_truth, logs_of, samples_with_truth

import ruviii as ruv
from ruviii._cli import counts, main, running
from ruviii._core.inputs import normalise

CELLS = "cells in.h5ad --batch batch --n-comps 3 -o result"


@pytest.fixture(autouse=True)
def _in_a_folder_without_reports(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(running, "report", lambda *_, **__: None)


def run(line, adata):
    adata.write_h5ad("in.h5ad")
    assert main(line.split()) == 0
    return ad.read_h5ad("result/adjusted.h5ad")


def assert_as_in_python(result):
    again = ruv.pp.adjust_counts(result, copy=True).layers["ruviii_counts"]
    assert result.uns["ruviii"]["k"] > 0
    assert (again != result.layers["ruviii_counts"]).sum() == 0


def test_bulk_writes_a_table_of_whole_counts():
    adata = samples_with_truth(12, 200)
    adata.var_names = [f"g{number}" for number in range(200)]
    adata.to_df().T.to_csv("counts.tsv", sep="\t")
    adata.obs.to_csv("sheet.csv")
    line = "bulk counts.tsv --samples sheet.csv --unwanted batch --biology condition -o result"
    assert main(line.split()) == 0
    result = ad.read_h5ad("result/adjusted.h5ad")
    assert_as_in_python(result)
    table = pd.read_csv("result/adjusted_counts.tsv", sep="\t", index_col=0)
    assert (table.dtypes == np.int64).all()
    np.testing.assert_array_equal(table.T, result.layers["ruviii_counts"])


@pytest.mark.parametrize("form", ["csr", pytest.param("dense", marks=pytest.mark.slow)])
def test_raw_cells_are_normalised_and_their_variable_genes_marked(form, monkeypatch, capsys):
    monkeypatch.setattr(counts, "N_VARIABLE", 40)
    monkeypatch.setattr(normalise, "N_VARIABLE", 40)
    monkeypatch.setattr(normalise, "N_BINS", 3)
    monkeypatch.setattr(counts, "READ_ENTRIES", 9000)
    cells = cells_with_truth(300, 100)
    raw = cells.layers["counts"]
    result = run(CELLS, ad.AnnData(raw if form == "csr" else raw.toarray(), obs=cells.obs))
    said = capsys.readouterr().out
    assert "These are raw counts" in said
    assert "so 40 now are" in said
    assert (raw != result.X).sum() == 0
    assert abs(result.layers["ruviii_log1p"] - logs_of(raw)).max() < 1e-5
    assert result.var["highly_variable"][:30].mean() > 0.8  # the markers
    assert_as_in_python(result)


def test_logged_cells_get_adjusted_counts_only_if_they_have_raw_ones(capsys):
    cells = cells_with_truth(300, 100)
    result = run(CELLS, cells)
    assert_as_in_python(result)
    assert "ruviii_log1p" not in result.layers

    result.layers["umi"] = result.layers.pop("counts")
    assert "ruviii_counts" not in run(f"{CELLS} --force", result).layers  # the earlier fit's go
    assert "for want of raw ones" in capsys.readouterr().out
    assert "ruviii_counts" in run(f"{CELLS} --force --counts umi", result).layers


def test_a_users_layer_of_that_name_is_kept(capsys):
    cells = cells_with_truth(300, 100)
    cells.layers["ruviii_counts"] = cells.layers["truth"]
    assert (run(CELLS, cells).layers["ruviii_counts"] != cells.layers["truth"]).nnz == 0
    assert "its own layer" in capsys.readouterr().out


def test_the_intensities_of_cytometry_are_not_normalised_as_counts():
    intensities = np.random.default_rng(0).lognormal(3, 1.5, (300, 37))
    assert not counts._are_raw(intensities)
    assert counts._are_raw(np.where(intensities < 20, 0, intensities))
