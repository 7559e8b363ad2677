"""The package as a whole: its layers, its public surface, and the README."""

import ast
import inspect
import re
import subprocess
import sys
from importlib.metadata import version
from importlib.util import resolve_name
from pathlib import Path

import pytest

import ruviii as ruv

ROOT, SOURCE = Path(__file__).parents[1], Path(ruv.__file__).parent
LAYERS = [
    {"_messages"},
    {"_blocks"},
    {"_core"},
    {"_adata"},
    {"_tables"},
    {"tl", "get", "datasets"},
    {"pp", "pl"},
    {"_report"},
    {"_cli"},
    {"__main__"},
]
PUBLIC = {
    f"{space}.{name}": getattr(getattr(ruv, space), name)
    for space in ("pp", "tl", "get", "pl", "datasets")
    for name in getattr(ruv, space).__all__
} | {"read_table": ruv.read_table, "report": ruv.report}


def imports(path):
    package = ".".join(["ruviii", *path.relative_to(SOURCE).parts[:-1]])
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            module = resolve_name("." * node.level + (node.module or ""), package)
            yield from (f"{module}.{alias.name}" for alias in node.names)


def test_imports_point_down():
    height = {name: i for i, names in enumerate(LAYERS) for name in names}
    for path in set(SOURCE.rglob("*.py")) - {SOURCE / "__init__.py"}:
        own = path.relative_to(SOURCE).parts[0].removesuffix(".py")
        for top, part, *_ in (f"{name}.".split(".") for name in imports(path)):
            assert top != "ruviii" or part == own or height.get(part, 0) < height[own], path
            assert (
                top != "anndata" or height[own] >= height["_adata"] or path.name == "sources.py"
            ), path
            assert top != "matplotlib" or own in {"pl", "_report", "_cli"}, path
            assert top != "scanpy", path


def test_the_report_and_the_command_leave_the_stored_format_and_the_fits_to_public_functions():
    beneath = ("ruviii._adata", "ruviii._blocks", "ruviii._core")
    allowed = {"_report": "ruviii._core.metrics.", "_cli": "ruviii._core.inputs."}
    for package, exception in allowed.items():
        for path in (SOURCE / package).rglob("*.py"):
            used = [name for name in imports(path) if name.startswith(beneath)]
            assert all(name.startswith(exception) for name in used), path


# What each folder may import from its siblings. Shared modules import no folder.
FOLDERS = {
    "_core": {
        "": set(),
        "inputs": set(),
        "adjusted": {"inputs"},
        "ruv3": {"adjusted", "inputs"},
        "prps": set(),
        "matching": {"adjusted", "inputs"},
        "controls": {"inputs", "ruv3"},
        "pooled": {"inputs", "matching", "ruv3"},
        "mass_spec": {"inputs", "ruv3"},
        "metrics": {"adjusted", "prps", "ruv3"},
        "de": {"inputs", "ruv3"},
        "bulk": {"de", "inputs", "ruv3"},
        "counts": {"inputs", "ruv3"},
        "screening": {"inputs"},
        "mapping": {"bulk", "de", "matching", "metrics", "ruv3"},
    },
    "_adata": {
        "": {"arguments", "stored"},
        "arguments": set(),
        "stored": {"arguments"},
        "counts": {"arguments", "stored"},
        "fit": {"arguments", "stored"},
        "de": {"arguments", "counts", "stored"},
        "mapping": {"arguments", "stored"},
    },
    "_tables": {
        "": {"io", "parse", "sample_sheet", "shapes"},
        "io": set(),
        "parse": {"io"},
        "formats": {"io", "parse"},
        "columns": {"formats", "parse"},
        "sample_sheet": {"io", "parse"},
        "shapes": {"columns", "formats", "io", "parse", "sample_sheet"},
    },
}


@pytest.mark.parametrize("package", FOLDERS)
def test_folders_import_only_what_they_build_on(package):
    for path in (SOURCE / package).rglob("*.py"):
        own = "" if path.parent.name == package else path.parent.name
        used = {
            name.split(".")[2] for name in imports(path) if name.startswith(f"ruviii.{package}.")
        }
        assert used & FOLDERS[package].keys() <= {own, *FOLDERS[package][own]}, path


def test_array_types_are_told_apart_in_one_place():
    pattern = re.compile(
        r"issparse|__dask_graph__|isMaskedArray|CS[RC]Dataset|isinstance\((block|data), np.ndarray"
    )
    assert [
        path.name for path in SOURCE.rglob("*.py") if pattern.search(path.read_text("utf-8"))
    ] == ["sources.py"]


def test_heavy_libraries_load_only_when_needed():
    code = (
        "import sys, ruviii; ruviii.pp, ruviii.tl; "
        "print(*{'matplotlib', 'sklearn', 'scanpy'} & {*sys.modules})"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == ""


def test_the_interface_only_grows():
    """Programs depend on what interface.txt lists. Add to it, and never change it."""
    for line in (ROOT / "tests" / "interface.txt").read_text().splitlines():
        name, *promised = line.split()
        parameters = inspect.signature(PUBLIC[name]).parameters.values()
        now = [
            p.name + ("" if p.default is p.empty else f"={p.default!r}".replace(" ", ""))
            for p in parameters
        ]
        positional = [p.kind != p.KEYWORD_ONLY for p in parameters].count(True)
        # An argument that was required may gain a default.
        now = [
            item.partition("=")[0] if item.partition("=")[0] in promised else item for item in now
        ]
        assert promised[: promised.index("*")] == now[:positional][: promised.index("*")], name
        assert set(promised) - {"*"} <= set(now), name
        assert all("=" in added for added in set(now) - set(promised)), name


@pytest.mark.parametrize("name", PUBLIC)
def test_each_function_has_an_example_and_a_page(name):
    assert f"ruv.{name}(" in PUBLIC[name].__doc__
    assert name in (ROOT / "docs" / "api.md").read_text("utf-8").split()


def test_versions_agree():
    assert version("ruviii") == ruv.__version__
    assert f"version: {ruv.__version__}" in (ROOT / "CITATION.cff").read_text("utf-8")


@pytest.mark.filterwarnings("ignore:FigureCanvasAgg is non-interactive")
def test_readme_examples_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    examples, names = (
        re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text("utf-8"), re.DOTALL),
        {},
    )
    for example in examples:
        exec(example, names)
    assert names["adata"].layers["ruviii"].shape == (57, 22283)
