"""The command's flags for mass spectrometry reach the recipe."""

import anndata as ad
import numpy as np
import pandas as pd
import pytest

from ruviii._cli import main


@pytest.mark.parametrize(("flag", "left"), [("--loading", 0), ("--no-loading", 1)])
def test_loading_and_blanks(flag, left, tmp_path, monkeypatch):
    monkeypatch.setattr("ruviii._cli.running.report", lambda *_, **__: None)
    rng = np.random.default_rng(0)
    names = [f"run{i}" for i in range(12)]
    is_heavy = np.arange(12) % 2 == 0
    logs = rng.normal(20, 2, 60) + rng.normal(0, 0.1, (12, 60)) + is_heavy[:, None]
    logs[11] -= 8
    pd.DataFrame(2**logs.T, [f"p{i}" for i in range(60)], names).to_csv(tmp_path / "peaks.csv")
    sheet = pd.DataFrame({"run": names, "type": ["sample"] * 11 + ["solvent"]})
    sheet.to_csv(tmp_path / "runs.csv", index=False)
    files = [tmp_path / "peaks.csv", "--samples", tmp_path / "runs.csv", "-o", tmp_path / "out"]
    assert main(["mass-spec", *map(str, files), "--blank", "type=solvent", flag]) == 0

    levels = ad.read_h5ad(tmp_path / "out" / "adjusted.h5ad").layers["ruviii"].mean(1)
    assert levels[0] - levels[1] == pytest.approx(left, abs=0.1)
    assert levels[1] - levels[11] > 7
