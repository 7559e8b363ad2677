"""Check an installation that has no extras, from outside the checkout."""

import subprocess
import sys
import tempfile
from importlib.resources import files
from pathlib import Path

import ruviii as ruv

assert Path(ruv.__file__).is_relative_to(sys.prefix), "ruviii was imported from the checkout"
assert files("ruviii").joinpath("py.typed").is_file()
assert files("ruviii.datasets").joinpath("sources.tsv").is_file()
assert len(files("ruviii.datasets").joinpath("bladder.npz").read_bytes()) < 5e6

adata = ruv.datasets.simulate(300, 200)
ruv.pp.recipe_single_cell(adata, "batch")
assert adata.obsm["X_pca_ruviii"].shape == (300, 50)

message = ""
try:
    ruv.datasets.crosslab()
except ImportError as error:
    message = str(error)
assert "'datasets' extra" in message


with tempfile.TemporaryDirectory() as folder:
    study = ruv.datasets.simulate(24, 100)
    study.to_df().T.to_csv(f"{folder}/logs.csv")
    study.obs.to_csv(f"{folder}/sheet.csv")
    line = "adjust logs.csv --samples sheet.csv --replicates sample --controls all"
    commands = {
        "program": [Path(sys.executable).with_name("ruviii")],
        "module": [sys.executable, "-m", "ruviii"],
    }
    for name, command in commands.items():
        subprocess.run([*command, *line.split(), "-o", name], cwd=folder, check=True)
        assert ruv.read_table(f"{folder}/{name}/adjusted.tsv").shape == (24, 100)
        assert Path(folder, name, "report.html").is_file()
print("The installation works.")
