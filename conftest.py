"""Set-up shared by the tests and by the examples in docstrings."""

import os
import socket
import sys
from pathlib import Path

# Small products gain nothing from threads, and on a busy machine they wait on each other.
for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ.setdefault(name, "1")

import matplotlib
import numpy as np
import pytest

import ruviii

matplotlib.use("agg")

# Public data that is not in the repository. Tests that read it skip without it.
REAL_DATA = Path(os.environ.get("RUVIII_TEST_DATA", Path(__file__).parents[1] / "shared" / "data"))
DOWNLOADING_EXAMPLES = {
    "_published.crosslab",
    "_published.gastric",
    "_published.housekeeping",
    "_published.lung",
    "_published.mixology",
    "_studies.pasilla",
    "_studies.pasilla_files",
    "_studies.pigs",
    "_studies.tmt",
}


def pytest_addoption(parser):
    parser.addoption("--seed", type=int, default=0, help="draw every simulated study afresh")


def pytest_configure(config):
    """With --seed, mix that number into every seed that a test gives, directly or as `rng`."""
    offset = config.getoption("--seed")
    if not offset:
        return
    default_rng = np.random.default_rng

    def reseeded(seed=None):
        caller = sys._getframe(1)
        is_ours = Path(caller.f_code.co_filename).parts.count("site-packages") == 0
        is_fixed = caller.f_globals["__name__"].startswith("ruviii.")
        if caller.f_code.co_name == "read_rng":
            is_fixed = False
        if is_ours and not is_fixed and isinstance(seed, int | np.integer | list):
            seed = [*np.ravel(seed).tolist(), 1000 + offset]
        return default_rng(seed)

    np.random.default_rng = reseeded


def pytest_collection_modifyitems(config, items):
    if config.getoption("--seed"):  # an example shows the output of its own seed
        items[:] = [item for item in items if not isinstance(item, pytest.DoctestItem)]


@pytest.fixture
def real_data():
    if not (REAL_DATA / "upstream").is_dir():
        pytest.skip("needs the folder of real data, which RUVIII_TEST_DATA names")
    return REAL_DATA


@pytest.fixture
def shrink_blocks(monkeypatch):
    """Return a function that makes small matrices take many blocks, chunks, tasks and threads."""

    def shrink():
        from ruviii._blocks import sizes, threads

        small = {
            "CHUNK": 900,
            "CACHE": 500,
            "BLOCK": 4000,
            "VIEW": 4000,
            "STRIP": 7000,
            "TASK": 3000,
        }
        for name, entries in small.items():
            monkeypatch.setattr(sizes, f"{name}_ENTRIES", entries)
        monkeypatch.setattr(threads, "cores", lambda: 2)

    return shrink


@pytest.fixture(autouse=True)
def _isolated(request, monkeypatch, doctest_namespace):
    """Keep every test on this machine, and close its figures."""
    if request.node.name.removeprefix("ruviii.datasets.") in DOWNLOADING_EXAMPLES:
        request.getfixturevalue("real_data")
    doctest_namespace["ruv"] = ruviii
    monkeypatch.setenv(
        "RUVIII_DATA", str(REAL_DATA / ("tables" if "gastric" in request.node.name else "upstream"))
    )
    monkeypatch.setenv("no_proxy", "*")
    look_up = socket.getaddrinfo

    def loopback_only(host, *args, **kwargs):
        if host not in {None, "localhost", "127.0.0.1", "::1"}:
            raise socket.gaierror(f"tests may not look up {host}")
        return look_up(host, *args, **kwargs)

    monkeypatch.setattr(socket, "getaddrinfo", loopback_only)
    yield
    import matplotlib.pyplot as plt

    plt.close("all")
