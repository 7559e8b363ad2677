"""Run the tutorials. Those that download run only from a filled cache, which RUVIII_DATA names."""

import argparse
import os
import re
import sys
import tempfile
from pathlib import Path

import nbformat
from nbclient import NotebookClient

ROOT = Path(__file__).resolve().parents[1]
DEFAULT_CACHE = ROOT.parent / "shared" / "data" / "upstream"
# A warning starts with the path of its source, and ends with the line that gave it.
WARNING = re.compile(r"^\S+:\d+: (?P<message>.*\n)(  .*\n)?", flags=re.MULTILINE)


def run(notebook, folder):
    """Run a notebook in a folder of its own, which also takes its temporary files."""
    client = NotebookClient(notebook, timeout=900, record_timing=False, coalesce_streams=True)
    client.execute(cwd=folder, env=os.environ | {"TMPDIR": folder})


def save(notebook, path, local_folders):
    """Keep a notebook's output, which must not name a folder of the computer that ran it."""
    for cell in notebook.cells:
        for output in cell.get("outputs", []):
            if output.get("name") == "stderr":
                output["text"] = WARNING.sub(r"\g<message>", output["text"])
    text = nbformat.writes(notebook)
    for folder in local_folders:
        if f"{folder}/" in text:
            sys.exit(f"{path.name}: not saved, because its output names {folder}")
    nbformat.write(notebook, path)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("numbers", nargs="*", help="the tutorials to run (default: all)")
    parser.add_argument("--save", action="store_true", help="keep the new output")
    options = parser.parse_args()

    cache = Path(os.environ.get("RUVIII_DATA", DEFAULT_CACHE)).expanduser().resolve()
    os.environ["RUVIII_DATA"] = str(cache)
    os.environ["RUVIII_PROGRESS"] = "0"
    # A tutorial calls the command, which must be that of this environment.
    os.environ["PATH"] = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"

    for path in sorted((ROOT / "tutorials").glob("*.ipynb")):
        number = path.name.partition("_")[0]
        if options.numbers and number not in options.numbers:
            continue
        notebook = nbformat.read(path, as_version=4)
        if notebook.metadata.get("downloads") and not any(cache.glob("*")):
            print(f"{path.name}: skipped, for want of RUVIII_DATA")
            continue
        with tempfile.TemporaryDirectory() as folder:
            run(notebook, folder)
        print(f"{path.name}: ran", flush=True)
        if options.save:
            save(notebook, path, local_folders=[ROOT, cache, folder, sys.prefix])


if __name__ == "__main__":
    main()
