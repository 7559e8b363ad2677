"""Files of one sample each."""

import gzip

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_equal

import ruviii as ruv

GENES = ["007", "NA", "g3"]
NAMES = ["s.1", "s.2", "s.9", "s.10"]
COUNTS = np.arange(12).reshape(4, 3) * 100 + 1000


def tsv(columns, **options):
    return pd.DataFrame(columns).to_csv(sep="\t", index=False, **options)


def salmon(counts):
    lengths = {"Length": [5, 6, 7], "EffectiveLength": counts / 7}
    return tsv({"Name": GENES, **lengths, "TPM": counts / 9, "NumReads": counts * 1.0})


def kallisto(counts):
    return tsv({"target_id": GENES, "length": 5, "est_counts": counts, "tpm": counts / 9})


def rsem(counts):
    ids = {"gene_id": GENES, "transcript_id(s)": "a,b"}
    return tsv({**ids, "expected_count": counts, "TPM": counts / 9, "FPKM": 1})


def htseq(counts):
    return tsv({"": [*GENES, "__no_feature"], "n": [*counts, counts[0] + 1]}, header=False)


def feature_counts(counts):
    return f"# Program {counts}\n" + tsv({"Geneid": GENES, "Length": 5, f"{counts[0]}.bam": counts})


def star(counts, share_forward=0.05):
    forward = np.round(counts * share_forward).astype(int)
    columns = {"": GENES, "both": counts, "forward": forward, "reverse": counts - forward}
    return "N_unmapped\t9\t9\t9\nN_noFeature\t1\t900000\t3\n" + tsv(columns, header=False)


def write(folder, pattern, texts):
    paths = [folder / pattern.format(name) for name in NAMES]
    for path, text in zip(paths, texts, strict=True):
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(gzip.compress(text.encode()) if path.suffix == ".gz" else text.encode())
    return paths


@pytest.mark.parametrize(
    ("pattern", "tool", "var"),
    [
        ("{}_quant/quant.sf", salmon, ["Length"]),
        ("{}/kallisto/abundance.tsv", kallisto, ["length"]),
        ("{}.genes.results.gz", rsem, ["transcript_id(s)", "FPKM"]),
        ("{}_htseq.counts", htseq, []),
        ("{}.txt", feature_counts, ["Length"]),
    ],
)
def test_a_folder_or_a_list(tmp_path, pattern, tool, var):
    paths = write(tmp_path, pattern, map(tool, COUNTS))
    (tmp_path / "README.txt").write_text("Counts")
    if tool is rsem:
        (tmp_path / "s.1.isoforms.results").write_text("")
    pd.DataFrame({"sample": NAMES, "n": range(4)})[::-1].to_csv(tmp_path / "a.csv", index=False)
    adata = ruv.read_table(tmp_path, tmp_path / "a.csv")
    assert_equal(adata.X, COUNTS)
    assert adata.obs["n"].to_dict() == dict(zip(NAMES, range(4), strict=True))
    assert list(adata.var_names) == GENES
    assert list(adata.var) == var
    listed = ruv.read_table(paths[::-1])
    assert list(listed.obs_names) == NAMES[::-1]
    assert_equal(listed.X, COUNTS[::-1])
    if tool is htseq:
        assert_equal(adata.obs["no_feature"].to_numpy(), COUNTS[:, 0] + 1)


def test_another_quantity(tmp_path):
    write(tmp_path, "{}/quant.sf", map(salmon, COUNTS))
    np.testing.assert_allclose(ruv.read_table(tmp_path, columns="TPM").X, COUNTS / 9)


@pytest.mark.parametrize(
    ("share_forward", "column", "share"),
    [(0.05, "stranded_second", 0.95), (0.9, "stranded_first", 0.9), (0.5, "unstranded", 1)],
)
def test_the_strand_is_chosen_from_the_data(tmp_path, caplog, share_forward, column, share):
    paths = write(tmp_path, "{}ReadsPerGene.out.tab", [star(row, share_forward) for row in COUNTS])
    adata = ruv.read_table(tmp_path)
    assert list(adata.obs_names) == NAMES
    assert_equal(adata.X, np.round(COUNTS * share))
    assert caplog.text.count(f"from the column {column!r}") == 1
    assert_equal(ruv.read_table(paths[0]).X, adata.X[:1])
    assert_equal(ruv.read_table(tmp_path, columns="unstranded").X, COUNTS)


def test_strands_in_doubt(tmp_path):
    write(tmp_path, "{}/ReadsPerGene.out.tab", map(star, COUNTS, [0, 0, 0, 0.5]))
    with pytest.warns(ruv.RuvWarning, match=r"differ in strand.*s\.10.*suits 'unstranded'"):
        adata = ruv.read_table(tmp_path)
    assert_equal(adata.X, COUNTS)
    assert list(adata.obs["strand"]) == ["stranded_second"] * 3 + ["unstranded"]
    write(tmp_path, "{}/ReadsPerGene.out.tab", map(star, COUNTS, [0.3] * 4))
    with pytest.warns(ruv.RuvWarning, match="70% of the reads.*'unstranded'"):
        ruv.read_table(tmp_path)


def test_features_in_another_order_are_matched_by_name(tmp_path):
    texts = list(map(kallisto, COUNTS))
    header, *rows = texts[3].splitlines()
    write(tmp_path, "{}.tsv", [*texts[:3], "\n".join([header, *rows[1:], rows[0]])])
    assert_equal(ruv.read_table(tmp_path).X, COUNTS)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda text: text.replace("g3", "g4"), r": its features differ.*lacks 'g3'"),
        (lambda text: text + "g4\t5\t1\t1.5\n", r": its features differ.*has 'g4'"),
        (lambda text: text.replace("2000", "many"), r", line 3: 'many'"),
        (lambda text: text.replace("2000", "inf"), r", line 3: 'inf'"),
        (lambda text: text.rsplit("\t", 1)[0], r", line 4: it has 3 fields"),
        (lambda text: text.replace("est_counts", "NumReads"), r": it is from salmon"),
    ],
)
def test_a_file_that_differs_is_named(tmp_path, change, message):
    texts = list(map(kallisto, COUNTS))
    write(tmp_path, "{}.tsv", [*texts[:3], change(texts[3])])
    with pytest.raises(ruv.InputError, match=r"s\.10\.tsv" + message):
        ruv.read_table(tmp_path)


def test_a_run_that_did_not_finish_is_named(tmp_path):
    write(tmp_path, "{}/cmd_info.json", ["{}"] * 4)
    write(tmp_path, "{}/quant.sf", map(salmon, COUNTS))[1].unlink()
    with pytest.warns(ruv.RuvWarning, match=r"'s\.2' have no quant\.sf"):
        assert ruv.read_table(tmp_path).n_obs == 3


@pytest.mark.parametrize(
    ("files", "message"),
    [
        ({}, "no tables in this folder"),
        ({"matrix.mtx.gz": "", "barcodes.tsv.gz": ""}, "10x Genomics"),
        ({"a.csv": "gene,s1,s2\nx,1,2\n"}, "should hold one sample"),
        ({"a.csv": "x,1\ny,2\n", "a.txt": "x,1\ny,2\n"}, "would name the same sample"),
    ],
)
def test_other_folders(tmp_path, files, message):
    for name, text in files.items():
        (tmp_path / name).write_text(text)
    with pytest.raises(ruv.InputError, match=message):
        ruv.read_table(tmp_path)


def test_thousands_in_a_later_file_are_not_taken_for_decimals(tmp_path):
    write(tmp_path, "{}.txt", [*["a\t5\nb\t900\n"] * 3, "a\t5\nb\t1.200\n"])
    with pytest.warns(ruv.RuvWarning, match=r"s\.10\.txt: '1.200' was read with decimals"):
        ruv.read_table(tmp_path)


def test_other_tables_in_the_folder(tmp_path):
    write(tmp_path, "{}.txt", map(htseq, COUNTS))
    write(tmp_path, "old/{}_v1.txt", map(htseq, COUNTS + 1))
    assert_equal(ruv.read_table(tmp_path).X, COUNTS)
    write(tmp_path, "{}/quant.sf", map(salmon, COUNTS + 2))
    write(tmp_path, "{}/abundance.tsv", map(kallisto, COUNTS))
    with pytest.warns(ruv.RuvWarning, match="'quant.sf' was read, not 'abundance.tsv'"):
        assert_equal(ruv.read_table(tmp_path).X, COUNTS + 2)


def test_files_that_are_left_out_are_named(tmp_path, caplog):
    (tmp_path / "rerun").mkdir()
    for name, counts in zip(
        ["a.txt", "log-phase.txt", "b.cnt", "rerun/c.txt"], COUNTS, strict=True
    ):
        (tmp_path / name).write_text(htseq(counts))
    assert_equal(ruv.read_table(tmp_path).X, COUNTS[:2])
    assert "'rerun/c.txt', 'b.cnt' are left out" in caplog.text


def test_a_file_of_another_quantity(tmp_path):
    for name, heading in zip("abcd", ["count", "count", "count", "TPM"], strict=True):
        (tmp_path / f"{name}.txt").write_text(f"gene\t{heading}\ng1\t5\ng2\t7\n")
    with pytest.warns(ruv.RuvWarning, match="holds 'TPM'"):
        ruv.read_table(tmp_path)


def test_a_loose_file_beside_the_samples_folders(tmp_path):
    write(tmp_path, "{}/quant.sf", map(salmon, COUNTS))
    write(tmp_path, "{}/quant.genes.sf", map(salmon, COUNTS))
    (tmp_path / "late.sf").write_text(salmon(COUNTS[0]))
    with pytest.warns(ruv.RuvWarning, match=r"the files 'late\.sf' are left out"):
        assert_equal(ruv.read_table(tmp_path).X, COUNTS)


def test_a_loose_file_is_not_named_after_the_folder_of_all(tmp_path):
    write(tmp_path, "{}/quant.sf", map(salmon, COUNTS))
    (tmp_path / "t_quant.sf").write_text(salmon(COUNTS[0]))
    assert list(ruv.read_table(tmp_path).obs_names) == [*NAMES, "t"]
