"""No module of the package imports itself by way of others, not even inside a function."""

import ast
from graphlib import CycleError, TopologicalSorter
from importlib.util import resolve_name
from pathlib import Path

import pytest

import ruviii


def modules_of(folder):
    """Return the path of each module by its name. A package's module is its __init__.py."""
    modules = {}
    for path in folder.rglob("*.py"):
        parts = path.relative_to(folder.parent).with_suffix("").parts
        modules[".".join(parts).removesuffix(".__init__")] = path
    return modules


def imported_by(name, modules):
    path = modules[name]
    package = name if path.name == "__init__.py" else name.rpartition(".")[0]
    imported = set()
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Import):
            imported.update(alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            source = resolve_name("." * node.level + (node.module or ""), package)
            for alias in node.names:
                submodule = f"{source}.{alias.name}"
                imported.add(submodule if submodule in modules else source)
    return imported & modules.keys()


def find_circle(folder):
    modules = modules_of(folder)
    graph = {name: imported_by(name, modules) for name in modules}
    try:
        TopologicalSorter(graph).prepare()
    except CycleError as error:
        return error.args[1]
    return []


def test_the_package_has_no_import_circle():
    assert find_circle(Path(ruviii.__file__).parent) == []


@pytest.mark.parametrize(
    ("code", "circle"),
    [
        ("def late():\n    from .a import x", {"toy.a", "toy.b"}),
        ("import toy.a", {"toy.a", "toy.b"}),
        ("from . import x", {"toy", "toy.a", "toy.b"}),
        ("import os", set()),
    ],
)
def test_circles_are_found(tmp_path, code, circle):
    folder = tmp_path / "toy"
    folder.mkdir()
    (folder / "__init__.py").write_text("from .a import x")
    (folder / "a.py").write_text("from . import b\nx = 1")
    (folder / "b.py").write_text(code)
    assert set(find_circle(folder)) == circle
