"""Run a job of the project. Each makes its own environment under .venv, with nothing but Python.

demo       adjust the bladder study, and write demo/report.html
test       run the tests; further arguments go to pytest
slow       run the slow tests: clusters, browsers, calibration and real studies
lint       run ruff and mypy
docs       build the manual into docs/_build/html
tutorials  run the notebooks; with --save, keep their new output
lowest     run the tests on the oldest versions that pyproject.toml allows (needs Python 3.11)
package    install the wheel and a git URL outside the checkout, and run the demo and the
           command from each
bench      run benchmarks/NAME.py, as in `bench speed bulk`
"""

import os
import subprocess
import sys
import tempfile
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
PIP_INSTALL = ["-m", "pip", "install", "--quiet", "--quiet", "--disable-pip-version-check"]
PYTEST = ["-m", "pytest", "--numprocesses=auto", "--maxprocesses=4", "--dist=worksteal", "-m"]


def call(*command, cwd=ROOT):
    if code := subprocess.call([str(part) for part in command], cwd=cwd):
        sys.exit(code)


def environment(folder, *requirements):
    """Return the Python of an environment that has these requirements, making it if need be."""
    python = folder / ("Scripts/python.exe" if os.name == "nt" else "bin/python")
    stamp = folder / "installed.txt"
    wanted = f"{ROOT}{requirements}" + (ROOT / "pyproject.toml").read_text("utf-8")
    if not (python.exists() and stamp.exists() and stamp.read_text("utf-8") == wanted):
        print(f"Setting up {folder} ...", flush=True)
        venv.create(folder, clear=True, with_pip=True, symlinks=os.name != "nt")
        call(python, *PIP_INSTALL, *requirements)
        stamp.write_text(wanted, "utf-8")
    return python


def checkout(name, extras="", *more):
    """Return a Python with this checkout installed. RUVIII_PINS adds requirements."""
    folder = ROOT / ".venv" / "{}-{}.{}".format(name, *sys.version_info)
    return environment(
        folder, "--editable", f".{extras}", *more, *os.environ.get("RUVIII_PINS", "").split()
    )


def demo(*arguments):
    call(checkout("demo"), "examples/bladder.py", *arguments)


def test(*arguments):
    call(checkout("test", "[test]"), *PYTEST, "not slow", *arguments)


def slow(*arguments):
    call(checkout("test", "[test]"), *PYTEST, "slow", *arguments)


def lint():
    python = checkout("dev", "[dev]")
    for command in (["ruff", "check"], ["ruff", "format", "--check"], ["mypy"]):
        call(python, "-m", *command)


def docs():
    options = ["-W", "--keep-going", "-q", "-E"]
    call(checkout("dev", "[dev]"), "-m", "sphinx", *options, "docs", "docs/_build/html")


def tutorials(*arguments):
    call(checkout("dev", "[dev]"), "scripts/run_tutorials.py", *arguments)


def lowest(*arguments):
    import tomllib  # here, so that an older Python gets the message below

    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    declared = project["dependencies"].copy()
    for extra in ("dask", "datasets", "test"):
        declared += project["optional-dependencies"][extra]
    pins = [requirement.replace(">=", "==") for requirement in declared if ">=" in requirement]
    call(checkout("lowest", "[test]", *pins), *PYTEST, "not slow", *arguments)


def package():
    with tempfile.TemporaryDirectory() as temporary:
        outside = Path(temporary)
        call(checkout("dev", "[dev]"), "-m", "build", "--outdir", outside)
        for name, source in {
            "wheel": next(outside.glob("*.whl")),
            "git": f"git+{ROOT.as_uri()}",
        }.items():
            python = environment(outside / name, source)
            call(python, ROOT / "examples/bladder.py", outside / f"{name}-demo", cwd=outside)
            call(python, ROOT / "scripts/check_install.py", cwd=outside)


def bench(name="speed", *arguments):
    # harmonypy is under the GPL, so it is no extra of the package.
    peers = ["scib-metrics", "scanorama"] if name == "scib" else []
    call(
        checkout("scib" if peers else "bench", "[test]", "harmonypy", *peers),
        f"benchmarks/{name}.py",
        *arguments,
    )


if __name__ == "__main__":
    jobs = {
        job.__name__: job
        for job in (demo, test, slow, lint, docs, tutorials, lowest, package, bench)
    }
    if sys.version_info < (3, 11):  # noqa: UP036
        sys.exit("ruviii needs Python 3.11 or later.")
    if len(sys.argv) < 2 or sys.argv[1] not in jobs:
        sys.exit(__doc__)
    jobs[sys.argv[1]](*sys.argv[2:])
