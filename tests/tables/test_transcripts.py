"""Transcripts summed to genes, and counts scaled to equal lengths, against tximport."""

import numpy as np
import pandas as pd
import pytest
from helpers import DATA
from numpy.testing import assert_allclose

import ruviii as ruv

INPUT = pd.read_csv(DATA / "tximport_input.csv")
EXPECTED = pd.read_csv(DATA / "tximport_counts.csv", index_col=0).T
PAIRS = INPUT[["transcript", "gene"]].drop_duplicates()
TOOLS = {
    "{}/quant.sf": ["Name", "EffectiveLength", "NumReads", "TPM"],
    "{}/abundance.tsv": ["target_id", "eff_length", "est_counts", "tpm"],
    "{}.isoforms.results": ["transcript_id", "effective_length", "expected_count", "TPM"],
}


def write(folder, pattern="{}/quant.sf", rows=INPUT, header=None):
    for sample, own in rows.groupby("sample"):
        path = folder / "quants" / pattern.format(sample)
        path.parent.mkdir(parents=True, exist_ok=True)
        table = own[["transcript", "length", "count"]].assign(tpm=own["count"] / own["length"])
        table.to_csv(path, sep="\t", index=False, header=header or TOOLS[pattern])
    return folder / "quants"


@pytest.mark.parametrize("pattern", TOOLS)
def test_the_counts_of_genes_are_those_of_tximport(pattern, tmp_path, caplog):
    adata = ruv.read_table(write(tmp_path, pattern), genes=PAIRS)
    assert_allclose(adata.to_df()[EXPECTED.columns], EXPECTED, rtol=1e-9)
    assert "scaled to its gene's mean length" in caplog.text


@pytest.mark.parametrize(
    "form", ["no header", "turned", "no versions", "three columns", "row names"]
)
def test_the_table_of_genes_may_come_in_many_forms(form, tmp_path):
    pairs = {
        "turned": PAIRS[["gene", "transcript"]],
        "no versions": PAIRS.assign(transcript=PAIRS["transcript"].str[:3]),
        "three columns": PAIRS.assign(symbol="x"),
    }.get(form, PAIRS)
    pairs.to_csv(tmp_path / "pairs.csv", index=form == "row names", header=form != "no header")
    adata = ruv.read_table(write(tmp_path), genes=tmp_path / "pairs.csv")
    assert_allclose(adata.to_df()[EXPECTED.columns], EXPECTED, rtol=1e-9)


def test_what_the_table_lacks_or_gets_wrong_is_named(tmp_path):
    folder = write(tmp_path)
    with pytest.warns(ruv.RuvWarning, match=r"lacks 1 transcripts .* 'T24\.1'"):
        ruv.read_table(folder, genes=PAIRS[:-1])
    PAIRS.replace("G8", "NA").to_csv(tmp_path / "pairs.csv")
    with pytest.warns(ruv.RuvWarning, match="lacks 2 transcripts"):
        assert ruv.read_table(folder, genes=tmp_path / "pairs.csv").n_vars == 8
    with pytest.raises(ruv.InputError, match="has none of the features"):
        ruv.read_table(folder, genes="other" + PAIRS)
    with pytest.raises(ruv.InputError, match=r"several genes for 'T01\.1'"):
        ruv.read_table(folder, genes=pd.concat([PAIRS, PAIRS[:1].assign(gene="G8")]))


def test_transcripts_are_called_so_and_left_as_they_are(tmp_path, caplog):
    adata = ruv.read_table(write(tmp_path))
    assert_allclose(adata.X.ravel(), INPUT["count"])
    assert "The features are transcripts" in caplog.text


def test_a_longer_isoform_is_no_more_expression(tmp_path):
    rows = INPUT.assign(length=1000.0, count=100.0)
    is_switched = (rows["transcript"] == "T01.1") & rows["sample"].isin(["c", "d"])
    rows.loc[is_switched, ["length", "count"]] *= 2
    header = ["gene_id", "effective_length", "expected_count", "TPM"]
    folder = write(tmp_path, "{}.genes.results", rows, header)
    counts = ruv.read_table(folder).X
    assert_allclose(counts[:, 0] / counts[:, 1], 1.5)
    assert_allclose(counts.sum(1), [2400, 2400, 2500, 2500])
    assert np.array_equal(
        ruv.read_table(folder, columns="expected_count").X[:, 0], [100, 100, 200, 200]
    )
