"""Rebuild the bladder data of the wheel. Needs Rscript and Debian's r-bioc-bladderbatch."""

import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

EXPORT = """
suppressMessages(library(bladderbatch)); data(bladderdata)
write.csv(exprs(bladderEset), "values.csv"); write.csv(pData(bladderEset), "samples.csv")
"""

with tempfile.TemporaryDirectory() as folder:
    subprocess.run(["Rscript", "-e", EXPORT], cwd=folder, check=True)
    values = pd.read_csv(Path(folder, "values.csv"), index_col=0).T
    samples = pd.read_csv(Path(folder, "samples.csv"), index_col=0).loc[values.index]

np.savez_compressed(
    Path(__file__).parents[1] / "src/ruviii/datasets/bladder.npz",
    values=np.ascontiguousarray(values.to_numpy(np.float32)),
    samples=values.index.to_numpy(str),
    probes=values.columns.to_numpy(str),
    batch=samples["batch"].to_numpy(str),
    status=samples["cancer"].to_numpy(str),
    outcome=samples["outcome"].to_numpy(str),
)
