"""Check an installation that has no extras, from outside the checkout."""

import sys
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
print("The installation works.")
