"""Run the tutorials. Those that download run only from a filled cache, which RUVIII_DATA names."""

import os
import re
import shutil
import sys
import tempfile
from pathlib import Path

import nbformat
from nbclient import NotebookClient

ROOT = Path(__file__).resolve().parents[1]
if "RUVIII_DATA" not in os.environ:
    gathered = tempfile.TemporaryDirectory()
    os.environ["RUVIII_DATA"] = gathered.name
    for pattern in ("upstream/*", "tables/*.xlsx"):
        for file in (ROOT.parent / "shared" / "data").glob(pattern):
            shutil.copy(file, gathered.name)
filled = any(Path(os.environ["RUVIII_DATA"]).glob("*"))
os.environ["RUVIII_PROGRESS"] = "0"

for path in sorted((ROOT / "tutorials").glob("*.ipynb")):
    if (numbers := [word for word in sys.argv if word.isdigit()]) and path.name.partition("_")[
        0
    ] not in numbers:
        continue
    notebook = nbformat.read(path, as_version=4)
    if notebook.metadata.get("downloads") and not filled:
        print(f"{path.name}: skipped, for want of RUVIII_DATA")
        continue
    NotebookClient(notebook, timeout=900, record_timing=False, coalesce_streams=True).execute()
    print(f"{path.name}: ran", flush=True)
    if "--save" in sys.argv:
        for output in (output for cell in notebook.cells for output in cell.get("outputs", [])):
            if (
                output.get("name") == "stderr"
            ):  # a warning starts with a local path, and ends with its line
                output["text"] = re.sub(
                    r"^\S+:\d+: (.*\n)(  .*\n)?", r"\1", output["text"], flags=re.MULTILINE
                )
        nbformat.write(notebook, path)
