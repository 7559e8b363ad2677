"""Set-up shared by the tests and by the examples in docstrings."""

import os
import socket
from pathlib import Path

import matplotlib
import pytest

import ruviii

matplotlib.use("agg")

# Public data that is not in the repository. Tests that read it skip without it.
REAL_DATA = Path(os.environ.get("RUVIII_TEST_DATA", Path(__file__).parents[1] / "shared" / "data"))
DOWNLOADING_EXAMPLES = {"lung", "mixology", "crosslab", "housekeeping"}


@pytest.fixture
def real_data():
    if not (REAL_DATA / "upstream").is_dir():
        pytest.skip("needs the folder of real data, which RUVIII_TEST_DATA names")
    return REAL_DATA


@pytest.fixture(autouse=True)
def _isolated(request, monkeypatch, doctest_namespace):
    """Keep every test on this machine, and close its figures."""
    if request.node.name.rpartition("._published.")[2] in DOWNLOADING_EXAMPLES:
        request.getfixturevalue("real_data")
    doctest_namespace["ruv"] = ruviii
    monkeypatch.setenv("RUVIII_DATA", str(REAL_DATA / "upstream"))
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
