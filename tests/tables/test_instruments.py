"""The exports of instruments, and ordinary files that were once refused."""

import os
import signal
import subprocess
import sys

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_equal
from scipy import stats

import ruviii as ruv
from ruviii._cli import main


def write_lanes(folder, n_lanes=12):
    rng = np.random.default_rng(0)
    classes = ["Endogenous"] * 60 + ["Housekeeping"] * 12 + ["Positive", "Negative"] * 3
    counts = rng.poisson(rng.uniform(100, 900, 78) * rng.uniform(0.7, 1.4, (n_lanes, 1)))
    counts[1::2, :5] *= 3
    folder.mkdir()
    for lane, own in enumerate(counts):
        probes = [f"{kind},G{j},NM_{j},{own[j]}" for j, kind in enumerate(classes)]
        sections = {
            "Header": ["FileVersion,1.7"],
            "Sample_Attributes": [f"ID,tube {lane}", "Owner,"],
            "Lane_Attributes": [f"ID,{lane % 6 + 1}", f"CartridgeID,{['7', '7b'][lane // 6]}"],
            "Code_Summary": ["CodeClass,Name,Accession,Count", *probes],
            "Messages": [],
        }
        blocks = [
            "\n".join([f"<{name}>", *lines, f"</{name}>"]) for name, lines in sections.items()
        ]
        (folder / f"s{lane}.RCC").write_text("\n\n".join(blocks) + "\n")
    return counts


def test_a_folder_of_rcc_files(tmp_path):
    counts = write_lanes(tmp_path / "rcc")
    adata = ruv.read_table(tmp_path / "rcc")
    assert_equal(adata.X, counts)
    assert list(adata.obs_names) == [f"s{lane}" for lane in range(12)]
    assert list(adata.obs["lane"]) == [1, 2, 3, 4, 5, 6] * 2
    assert list(adata.obs["cartridge"]) == ["7"] * 6 + ["7b"] * 6
    assert list(adata.var_names[adata.var["housekeeping"]]) == [f"G{j}" for j in range(60, 72)]
    assert adata.var["CodeClass"].iloc[-1] == "Negative"
    path = tmp_path / "rcc" / "s3.RCC"
    path.write_text(path.read_text()[:900])
    with pytest.raises(ruv.InputError, match=r"s3\.RCC: the RCC file ends before"):
        ruv.read_table(tmp_path / "rcc")


def test_the_command_tests_only_the_endogenous_probes(tmp_path):
    write_lanes(tmp_path / "rcc")
    sheet = pd.DataFrame({"sample": [f"s{i}" for i in range(12)], "arm": ["a", "b"] * 6})
    sheet.to_csv(tmp_path / "sheet.csv", index=False)
    words = f"bulk {tmp_path}/rcc --samples {tmp_path}/sheet.csv --unwanted cartridge --biology arm"
    assert main(f"{words} --controls housekeeping --compare arm -o {tmp_path}/out".split()) == 0
    table = pd.read_csv(tmp_path / "out" / "compare.tsv", sep="\t")
    assert table["pvalue"][60:].isna().all()
    assert_allclose(table["fdr"][:60], stats.false_discovery_control(table["pvalue"][:60]))
    assert_allclose(table["effect"][:5], np.log2(3), atol=0.2)


@pytest.mark.parametrize("separator", ["\t", ","])
def test_the_export_of_msdial(separator, tmp_path):
    rows = [
        ["", "Class", "wt", "wt", "solvent", "NA", "NA"],
        ["", "File type", "Sample", "QC", "Blank", "NA", "NA"],
        ["", "Injection order", 3, 1, 2, "NA", "NA"],
        ["", "Batch ID", 1, 1, 2, "Average", "Average"],
        ["Alignment ID", "MS/MS spectrum", "a", "b", "solvent", "wt", "solvent"],
        *([j, "60.1:5", 10 + j, 20 + j, j, 15 + j, j] for j in range(5)),
    ]
    (tmp_path / "h.txt").write_text("".join(separator.join(map(str, row)) + "\n" for row in rows))
    adata = ruv.read_table(tmp_path / "h.txt")
    assert_equal(adata.X, np.add.outer([10, 20, 0], np.arange(5)))
    assert adata.obs.to_dict("list") == {
        "class": ["wt", "wt", "solvent"],
        "type": ["Sample", "QC", "Blank"],
        "order": [3, 1, 2],
        "batch": [1, 1, 2],
    }


def test_the_wide_table_of_olink(tmp_path):
    lines = [
        "study,version 1,,",
        "NPX data,,,",
        "Panel,Olink A,Olink A,Olink A",
        "Assay,IL6,TNF,Plate ID",
        "Uniprot ID,P1,P2,",
        "OlinkID,OID1,OID2,",
        "",
        "s1,1.5,-0.25,p1",
        "control,2.5,3.5,p1",
        "control,2.75,,p2",
        "",
        "LOD,0.5,0.75,",
    ]
    (tmp_path / "npx.csv").write_text("\n".join(lines))
    sheet = pd.DataFrame({"id": ["control-1", "s1", "control"], "arm": list("xyz")})
    adata = ruv.read_table(tmp_path / "npx.csv", sheet)
    assert_equal(adata.X, [[1.5, -0.25], [2.5, 3.5], [2.75, np.nan]])
    assert list(adata.obs["plate"]) == ["p1", "p1", "p2"]
    assert list(adata.obs["arm"]) == ["y", "z", "x"]
    assert adata.var["LOD"].to_dict() == {"IL6": 0.5, "TNF": 0.75}


@pytest.mark.parametrize(
    ("name", "shape"),
    [
        ("MSDIAL_Alignment_result_LC-MS.txt", (5, 230)),
        ("SKMEL2-DMSO-8h-R1_04.RCC", (1, 397)),
        ("npx_data1.xlsx", (160, 184)),
    ],
)
def test_real_exports(name, shape, real_data, tmp_path):
    adata = ruv.read_table(real_data / "tables" / name)
    assert adata.shape == shape
    adata.write_zarr(tmp_path / "saved.zarr")


@pytest.mark.parametrize("n_rows", [5, 400])
def test_headings_may_hold_line_breaks_and_slashes(n_rows, tmp_path):
    names = [f"WT\nrep {i}" for i in range(70)]
    counts = np.random.default_rng(0).poisson(np.arange(1, n_rows + 1)[:, None] * 20, (n_rows, 70))
    pd.DataFrame(counts, [f"g{j}" for j in range(n_rows)], names).to_csv(
        tmp_path / "t.csv", index_label="gene/probe"
    )
    sheet = pd.DataFrame({"sample": names, "dose": np.arange(70) % 2})
    adata = ruv.read_table(tmp_path / "t.csv", sheet)
    assert_equal(adata.X, counts.T)
    assert list(adata.obs_names) == names
    adata.write_zarr(tmp_path / "saved.zarr")
    assert list(ad.read_zarr(tmp_path / "saved.zarr").obs["dose"]) == [0, 1] * 35


@pytest.mark.parametrize("fault", ["g200,1\n", "g200,1,2,3\n", ",,\ng200,1,2\n", '"g2,0",1,2\n'])
def test_the_middle_of_a_long_file_is_still_checked(fault, tmp_path):
    rows = [f"g{j},{j + 1},{j + 2}\n" for j in range(400)]
    rows[200] = fault
    (tmp_path / "t.csv").write_text("gene,s1,s2\n" + "".join(rows))
    if fault.endswith(",1,2\n"):
        assert ruv.read_table(tmp_path / "t.csv").X[:, 199:202].tolist() == [
            [200, 1, 202],
            [201, 2, 203],
        ]
    else:
        with pytest.raises(ruv.InputError, match="line 202: it has"):
            ruv.read_table(tmp_path / "t.csv")


@pytest.mark.parametrize(
    ("files", "names"),
    [
        (["knock_out.txt", "wild_type.txt"], ["knock_out", "wild_type"]),
        (["a_sorted.txt", "b_sorted.txt"], ["a", "b"]),
        (["knock_out.sorted.counts.txt", "wt_counts.txt"], ["knock_out", "wt"]),
    ],
)
def test_names_are_cut_only_at_known_or_shared_endings(files, names, tmp_path):
    for name in files:
        (tmp_path / name).write_text("g1\t5\ng2\t7\n__no_feature\t1\n")
    assert list(ruv.read_table(tmp_path).obs_names) == names


def test_an_annotation_with_a_slash_can_be_saved(tmp_path):
    lines = ["#1.3", "2\t2\t0\t1", "id\ta\tb", "mg/kg\t1\t5", "g1\t3\t4", "g2\t6\t7"]
    (tmp_path / "t.gct").write_text("\n".join(lines))
    ruv.read_table(tmp_path / "t.gct").write_zarr(tmp_path / "saved.zarr")
    assert list(ad.read_zarr(tmp_path / "saved.zarr").obs["mg_kg"]) == [1, 5]


def test_stray_quotes_join_no_lines(tmp_path):
    rows = [f"g{j},{j + 1},{j + 2},{j + 3}\n" for j in range(300)]
    rows[30] = '5" y,1,2,3\n'
    (tmp_path / "t.csv").write_text('Title,"my study\ngene,s1,s2,s3\n' + "".join(rows))
    assert ruv.read_table(tmp_path / "t.csv").shape == (3, 300)


def test_the_decoys_of_maxquant(tmp_path):
    header = "Protein IDs\tLFQ intensity A\tLFQ intensity B\tDecoy\n"
    (tmp_path / "p.txt").write_text(header + "P1\t5\t6\t\nP2\t7\t8\t+\n")
    assert list(ruv.read_table(tmp_path / "p.txt").var["reverse"]) == [False, True]


@pytest.fixture
def words(tmp_path):
    ruv.datasets.simulate(12, 3000).write_h5ad(tmp_path / "in.h5ad")
    return f"adjust {tmp_path}/in.h5ad --replicates sample --controls all -o {tmp_path}/out".split()


@pytest.mark.slow
def test_a_full_disk_gives_a_short_error(words):
    resource = pytest.importorskip("resource")
    done = subprocess.run(
        [sys.executable, "-m", "ruviii", *words],
        capture_output=True,
        text=True,
        check=False,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (800_000, 800_000)),
    )
    assert done.returncode == 1
    assert "adjusted.h5ad could not be written (File too large)" in done.stderr
    assert "Traceback" not in done.stderr


def test_an_interrupt_that_the_writer_loses_still_stops_the_run(words, monkeypatch, tmp_path):
    def write(*_, **__):
        with pytest.raises(KeyboardInterrupt):
            os.kill(os.getpid(), signal.SIGINT)

    monkeypatch.setattr("ruviii._cli.stores.write", write)
    assert main(words) == 130
    assert not (tmp_path / "out").exists()


def test_a_file_that_is_too_large_is_not_called_cut_short(words, monkeypatch, capsys):
    def read(_):
        raise MemoryError

    monkeypatch.setattr(ad.io, "read_elem", read)
    assert main(words) == 1
    assert "too large for the memory" in capsys.readouterr().err
