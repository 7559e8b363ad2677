"""The command."""

import os
import shlex
import subprocess
import sys

import anndata as ad
import h5py
import numpy as np
import pandas as pd
import pytest
from helpers import cells, shifted, study
from numpy.testing import assert_allclose, assert_equal

import ruviii as ruv
from ruviii._cli import main
from ruviii._messages import Argument, Cure, Fact, logger, warn
from ruviii._report import figures

BULK = "bulk counts.tsv --samples sheet.csv --unwanted batch --biology group -o result"


@pytest.fixture
def counts(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(ruv.settings, "progress", True)
    adata = study(96, 60, n_groups=2, n_replicates=1)
    adata.X = np.round(2 ** (adata.X / 2 + 2))
    adata.var_names = ["=1+1", "@x", *adata.var_names[2:]]
    adata.to_df().T.to_csv("counts.tsv", sep="\t")
    adata.obs.assign(order=range(96))[::-1].to_csv("sheet.csv")
    return adata


@pytest.fixture
def no_report(monkeypatch):
    monkeypatch.setattr("ruviii._cli.running.report", lambda _, to, *__: to.write_text("page"))


@pytest.fixture
def no_pictures(monkeypatch):
    monkeypatch.setattr(figures, "_draw", lambda title, text, _: figures.Picture(title, text, ""))


def test_bulk_gives_what_the_functions_give(counts, tmp_path, capsys):
    assert main(f"{BULK} --compare group".split()) == 0
    ruv.pp.recipe_bulk(counts, unwanted="batch", biology="group")
    assert sorted(os.listdir("result")) == [
        "adjusted.h5ad",
        "adjusted.tsv",
        "adjusted_counts.tsv",
        "compare.tsv",
        "factors.tsv",
        "report.html",
        "samples.tsv",
    ]
    back = ruv.read_table("result/adjusted.tsv")
    assert list(back.var_names) == list(counts.var_names)
    assert_allclose(back.X, counts.layers["ruviii"])
    assert_allclose(ruv.get.adjusted(ad.read_h5ad("result/adjusted.h5ad")), back.X)
    assert_allclose(
        pd.read_csv("result/factors.tsv", sep="\t", index_col=0), counts.obsm["ruviii_W"], atol=1e-9
    )
    table = pd.read_csv("result/compare.tsv", sep="\t")
    assert list(table["gene"][:2]) == ["'=1+1", "'@x"]
    assert_allclose(table["t"], ruv.tl.compare(counts, "group")["t"])
    printed = capsys.readouterr()
    assert printed.err == ""
    found = table[table["fdr"] < 0.05]
    numbers = f"{(found['effect'] > 0).sum()} up and {(found['effect'] < 0).sum()} down"
    baseline, level = sorted(set(counts.obs["group"]))
    page = (tmp_path / "result" / "report.html").read_text("utf-8")
    for said in ("~ group + batch", numbers, f"higher in “{level}” than in “{baseline}”"):
        assert said in printed.out
        assert said in page


@pytest.mark.usefixtures("no_pictures")
def test_the_verdict_is_printed_and_checks_unseen_biology(counts, capsys):
    is_male = np.random.default_rng(0).random(96) < 0.5
    counts.obs.assign(sex=is_male, site=counts.obs["batch"]).to_csv("sheet.csv")
    assert main(f"{BULK} --check sex".split()) == 0
    headline = "The biology of “group” is kept. The overall effect of “sex” is no more than chance"
    assert f"Verdict: {headline}" in capsys.readouterr().out
    assert list(ad.read_h5ad("result/adjusted.h5ad").uns["ruviii"]["params"]["biology"]) == [
        "group"
    ]

    assert main(f"{BULK} --check site --force".split()) == 0
    printed = capsys.readouterr().out
    assert "Verdict: Check this result before you use it" in printed
    assert "\n  - The biology “site” is constant within each “batch”" in printed

    assert main(f"{BULK} --check batch --force".split()) != 0
    assert "--check names 'batch', which is to be removed" in capsys.readouterr().err


@pytest.mark.usefixtures("no_pictures")
def test_the_groups_of_a_test_of_cells_are_checked_as_biology(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    adata = shifted(240, 40, n_batches=4)
    adata.X = np.round(np.exp(adata.X / 2 + 1))
    adata.obs["arm"] = (adata.obs["batch"].astype(int) % 2).astype(str)
    adata.write_h5ad("cells.h5ad")
    test = "--compare arm --sample batch --groupby type"
    assert (
        main(f"cells cells.h5ad --batch batch --within arm --n-comps 5 {test} -o out".split()) == 0
    )
    assert "Read 240 cells" in capsys.readouterr().out
    assert "The biology “type” explained" in (tmp_path / "out" / "report.html").read_text("utf-8")


@pytest.mark.usefixtures("no_report")
def test_nothing_is_overwritten_without_force_and_the_input_never(counts, tmp_path, capsys):
    assert main(f"{BULK} --compare group".split()) == 0
    assert main(BULK.split()) == 1
    assert "--force" in capsys.readouterr().err
    assert main(f"{BULK} --force".split()) == 0
    assert not (tmp_path / "result" / "compare.tsv").exists()
    assert main(f"{BULK.replace('counts.tsv', 'result/adjusted.tsv')} --force".split()) == 1
    assert "overwrite the input" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("change", "says"),
    [
        ("--within what", "--within: there is no column"),
        ("--compare what", "--compare: there is no"),
        ("--check what", "--check: there is no"),
        ("--check order", "--check column 'order' looks like"),
        ("--k x", "--k is"),
    ],
)
def test_bad_input_gives_a_short_message(counts, change, says, capsys):
    assert main(f"{BULK} {change}".split()) == 1
    assert capsys.readouterr().err.startswith(f"ruviii: error: {says}")
    assert sorted(os.listdir()) == ["counts.tsv", "sheet.csv"]


def test_arguments_become_flags_and_labels_stay_as_typed(counts, monkeypatch, capsys):
    label = "`min_size` and `k=3`"  # a user's label that looks like our arguments

    def recipe(adata, **_):
        fact = Fact(Argument("min_size"), f" is too large for {label!r}.")
        cures = [Cure("Try ", Argument("k", 2), " or ", Argument("biology", ["a b", "c"]), ".")]
        warn(fact, *cures)
        warn(fact, *cures)
        logger.warning("%s is in the log.", label)
        raise ruv.InputError(Fact(Argument("force", True), ", not ", Argument("copy", True), "."))

    monkeypatch.setattr(ruv.pp, "recipe_bulk", recipe)
    assert main(BULK.split()) == 1
    assert capsys.readouterr().err.splitlines() == [
        f"ruviii: warning: --min-size is too large for {label!r}. Try --k 2 or --biology 'a b' c.",
        f"ruviii: note: {label} is in the log.",
        "ruviii: error: --force, not `copy=True`.",
    ]
    assert not logger.handlers


def test_an_interrupt_leaves_nothing(counts, monkeypatch):
    def interrupted(_, path, *__):
        path.write_text("half")
        raise KeyboardInterrupt

    monkeypatch.setattr("ruviii._cli.running.report", interrupted)
    assert main(f"{BULK} --compare group".split()) == 130
    assert sorted(os.listdir()) == ["counts.tsv", "sheet.csv"]


def test_mass_spec_keeps_samples_in_rows(counts, tmp_path):
    counts.to_df().to_csv("peaks.csv")
    line = "mass-spec peaks.csv --samples sheet.csv --batch batch --order order -o result"
    assert main(line.split()) == 0
    assert ruv.read_table("result/adjusted.tsv", samples_in="rows").shape == (96, 60)
    assert "<h3>Drift</h3>" in (tmp_path / "result" / "report.html").read_text("utf-8")


@pytest.mark.usefixtures("no_report")
@pytest.mark.parametrize("kind", ["h5ad", "zarr"])
def test_cells_are_streamed_and_all_of_the_input_is_kept(counts, kind):
    adata = cells(300, n_genes=100)
    adata.layers["other"] = adata.X * 2
    adata.raw = adata
    getattr(adata, f"write_{kind}")(f"cells.{kind}")
    assert main(f"cells cells.{kind} --batch batch --cell-type type -o result".split()) == 0
    result = ad.read_h5ad("result/adjusted.h5ad")
    ruv.pp.recipe_single_cell(adata, "batch", cell_type="type")
    assert_allclose(ruv.get.adjusted(result), ruv.get.adjusted(adata), atol=1e-5)
    assert_equal(result.layers["other"].toarray(), 2 * result.raw.X.toarray())
    assert not os.path.exists("result/adjusted.tsv")
    line = "adjust result/adjusted.h5ad --prps prps_ruviii --controls all --k 2 -o b"
    assert main(line.split()) == 0
    assert_allclose(
        ad.read_h5ad("b/adjusted.h5ad").layers["ruviii"],
        ruv.read_table("b/adjusted.tsv", samples_in="rows").X,
        atol=1e-5,
    )


@pytest.fixture
def given(counts, monkeypatch):
    """Return a function that runs the command up to its recipe, and returns what that was given."""

    def run(line):
        seen = {}

        def recipe(adata, **options):
            seen.update(options, adata=adata)
            raise KeyboardInterrupt

        monkeypatch.setattr(ruv.pp, "recipe_mass_spec", recipe)
        assert main(["mass-spec", *shlex.split(line), "-o", "result"]) == 130
        return seen

    return run


def test_it_says_what_it_read_and_drops_flagged_rows(given, tmp_path, capsys):
    (tmp_path / "p.csv").write_text(
        "Protein IDs,Intensity a,Intensity b,Reverse,Potential contaminant\n"
        "P1,1,2,,\nP2,3,4,+,\nP3,5,6,,+\nCON__P4,7,8,,\nP5,9,10,,+\n"
    )
    assert given("p.csv --controls P5")["adata"].to_df().to_dict("list") == {
        "P1": [1, 2],
        "P5": [9, 10],
    }
    said = capsys.readouterr()
    assert "3 flagged rows are dropped: 1 decoys and 2 contaminants" in said.err
    assert said.out.splitlines() == [
        "Read 2 samples: 'a', 'b'",
        "Read 2 features: 'P1', 'P5'",
        "Columns set aside: 'Reverse', 'Potential contaminant'",
        "Rows set aside: 'P2', 'P3', 'CON__P4'",
    ]
    assert "P3" in given("p.csv --controls contaminant")["adata"].var_names


def test_the_controls_of_reading_are_flags(given, tmp_path, capsys):
    (tmp_path / "long.csv").write_text("Run,Protein id,v\na,p,1\na,q,2\nb,p,3\nb,q,4\n")
    assert main(["mass-spec", "long.csv", "-o", "result"]) == 1
    assert "--long Run 'Protein id' v." in capsys.readouterr().err
    assert_equal(given("long.csv --long Run 'Protein id' v")["adata"].X, [[1, 2], [3, 4]])
    for name in "ab":
        (tmp_path / f"{name}.csv").write_bytes("id,name,u,v\nx,Café,1,2\n".encode("cp1252"))
    adata = given("a.csv b.csv --columns v --index name")["adata"]
    assert adata.to_df().to_dict() == {"Café": {"a": 2, "b": 2}}
    assert "If that is wrong, give --encoding." in capsys.readouterr().err


def test_a_value_of_a_column_marks_the_qcs(given, tmp_path, capsys):
    (tmp_path / "t.csv").write_text("gene,a,b,c,d\nx,1,2,3,4\n")
    (tmp_path / "s.csv").write_text("name,type,code\na,QC,1\nb,QC2,0\nc,qc,2\nd,,1\n")
    for flag, expected in [("type=QC", [1, 0, 1, 0]), ("code=1", [1, 0, 0, 1])]:
        seen = given(f"t.csv --samples s.csv --qc {flag}")
        assert list(seen["adata"].obs[seen["qc"]]) == expected
    assert main(["mass-spec", "t.csv", "--samples", "s.csv", "--qc", "type=pool", "-o", "r"]) == 1
    assert "--qc: column 'type' has no 'pool'. It has 'QC'" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("paths", "says"),
    [
        (["mod/rna/X", "obs/name"], "a MuData, with the modalities 'rna'"),
        (["matrix/barcodes", "matrix/indptr"], "from 10x Genomics. Read it with"),
    ],
)
def test_other_hdf5_files_are_told_what_they_are(counts, paths, says, capsys):
    with h5py.File("other.h5", "w") as file:
        for path in paths:
            file[path] = [0]
    assert main(["cells", "other.h5", "--batch", "batch", "-o", "result"]) == 1
    assert says in capsys.readouterr().err
    assert not os.path.exists("result")


@pytest.mark.usefixtures("no_report")
@pytest.mark.parametrize("compression", [None, "lzf"])
def test_the_inputs_compression_is_kept(counts, compression):
    study().write_h5ad("in.h5ad", compression=compression)
    line = "adjust in.h5ad --replicates sample --controls control --k 2 -o result"
    assert main(line.split()) == 0
    with h5py.File("result/adjusted.h5ad") as file:
        assert file["X"].compression == compression
        assert file["layers/ruviii"].compression == compression


@pytest.mark.usefixtures("no_report")
def test_the_flags_of_a_test_reach_it(counts):
    adata = cells(400, n_genes=60)
    adata.layers["umi"] = adata.X.expm1().rint()
    adata.obs["donor"] = [f"d{number % 12}" for number in range(400)]
    adata.obs["dose"] = np.arange(400) % 3
    adata.obs["arm"] = np.array(["a", "b"])[np.arange(400) % 12 // 6]
    adata.write_h5ad("cells.h5ad")
    line = (
        "cells cells.h5ad --batch batch --cell-type type --n-comps 3 -o result --compare dose "
        "--within arm --align-conditions "
        "--sample donor --counts umi --min-cells 5 --n-hidden 0 --interaction arm --joint "
        "--contrasts dosed 0=-1 1=1/2 2=0.5 --contrasts more 1=-1 2=1"
    )
    assert main(line.split()) == 0
    expected = ruv.tl.compare(
        ad.read_h5ad("result/adjusted.h5ad"),
        "dose",
        sample="donor",
        counts="umi",
        min_cells=5,
        n_hidden=0,
        interaction="arm",
        joint=True,
        contrasts={"dosed": {0: -1, 1: 0.5, 2: 0.5}, "more": {1: -1, 2: 1}},
    )
    assert "X_pca_ruviii_aligned" in ad.read_h5ad("result/adjusted.h5ad").obsm
    assert expected["F"].notna().any()
    assert_allclose(pd.read_csv("result/compare.tsv", sep="\t")["F"], expected["F"], rtol=1e-6)


@pytest.mark.parametrize("words", ["a=-1 b=1", "name a", "name a=x", "name a=1 a=-1", "name"])
def test_a_contrast_needs_a_name_and_weights(words):
    with pytest.raises(SystemExit, match="2"):
        main(f"{BULK} --compare group --contrasts {words}".split())


def test_help_has_an_example_and_loads_no_library():
    result = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "ruviii", "bulk", "--help"],
        capture_output=True,
        text=True,
    )
    assert "ruviii bulk counts.tsv" in result.stdout
    assert "numpy" not in result.stderr


def test_a_console_that_lacks_a_letter_does_not_stop_the_run(tmp_path):
    (tmp_path / "t.csv").write_text("gene,β1,β2\nx,1,2\n", "utf-8")
    result = subprocess.run(
        [sys.executable, "-m", "ruviii", "bulk", "t.csv", "--compare", "what", "-o", "result"],
        capture_output=True,
        cwd=tmp_path,
        env=os.environ | {"PYTHONIOENCODING": "cp1252"},  # as a pipe has on Windows
    )
    assert b"Read 2 samples" in result.stdout
    assert b"there is no column 'what'" in result.stderr
