"""The command's gene list."""

import numpy as np
import pandas as pd
from de_studies import N_GENES, bulk
from numpy.testing import assert_allclose

import ruviii as ruv
from ruviii._cli import main, running

COMMAND = "bulk counts.tsv --samples sheet.csv --biology arm --compare arm -o out"


def test_the_list_has_the_annotations_and_takes_the_tests_options(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(running, "report", lambda *_: None)
    adata = bulk(effect=2.0 * (np.arange(N_GENES) >= 40))
    adata.obs_names = [f"s{row}" for row in range(12)]
    adata.var_names = [f"ENSG{gene}" for gene in range(N_GENES)]
    table = adata.to_df().T.astype(int).rename_axis("gene_id")
    table.insert(0, "gene_name", [f"SYM{gene}" for gene in range(N_GENES)])
    table.to_csv("counts.tsv", sep="\t")
    adata.obs.to_csv("sheet.csv", index_label="sample")
    controls = list(adata.var_names[:40])

    assert main([*COMMAND.split(), "--test-controls", "absent"]) != 0
    assert "--test-controls" in capsys.readouterr().err
    assert main([*COMMAND.split(), "--min-effect", "1", "--test-controls", *controls]) == 0
    assert "Top: SYM" in capsys.readouterr().out
    written = pd.read_table("out/compare.tsv")
    assert list(written["gene_name"]) == list(table["gene_name"])
    assert not [name for name in written if "ruviii" in name]
    expected = ruv.tl.compare(adata, "arm", controls=controls, min_effect=1)
    assert_allclose(written["pvalue"], expected["pvalue"], rtol=1e-4)
