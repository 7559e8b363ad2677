"""The memory that is available, and blocks that are joined safely."""

from types import SimpleNamespace

import anndata as ad
import dask.array as da
import numpy as np
import psutil
import pytest
from helpers import FIT, layer, study
from numpy.testing import assert_allclose, assert_equal
from scipy import sparse

import ruviii as ruv
from ruviii._blocks import lazy, memory


@pytest.mark.parametrize(
    ("line", "root", "limit", "field"),
    [
        ("0::/job/step", "", "memory.max", "anon"),
        ("4:memory:/job/step", "memory", "memory.limit_in_bytes", "total_rss"),
    ],
)
def test_available_memory_is_the_least_of_the_limits(
    line, root, limit, field, tmp_path, monkeypatch
):
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(available=5000))
    monkeypatch.setattr(memory, "CGROUPS", tmp_path)
    monkeypatch.setattr(memory, "MEMBERSHIP", tmp_path / "membership")
    assert memory.available_bytes() == 5000
    (tmp_path / "membership").write_text(f"3:cpu:/other\n{line}\n")
    for folder, value in (("job", "3000"), ("job/step", "max")):
        (tmp_path / root / folder).mkdir(parents=True)
        (tmp_path / root / folder / limit).write_text(value)
        (tmp_path / root / folder / "memory.stat").write_text(f"{field} 1000\nfile 500")
    assert memory.available_bytes() == 2000


@pytest.mark.skipif(not hasattr(psutil.Process, "rlimit"), reason="needs Linux")
def test_a_ulimit_counts(monkeypatch):
    limits = {psutil.RLIMIT_AS: psutil.Process().memory_info().vms + 10**8}
    monkeypatch.setattr(
        psutil.Process, "rlimit", lambda _, which: (limits.get(which, psutil.RLIM_INFINITY), -1)
    )
    assert 5e7 < memory.available_bytes() < 1.5e8


def test_small_chunks_of_w_give_the_same_layer(shrink_blocks):
    adata = study(400, 30)
    expected = layer(adata)
    shrink_blocks()
    assert_allclose(layer(adata), expected, atol=1e-9)


def test_a_layer_larger_than_any_machine_is_refused():
    adata = ad.AnnData(sparse.csr_matrix((400_000, 400_000)))
    adata.obs["sample"] = np.where(np.arange(400_000) < 4, "a", None)
    with pytest.raises(ruv.InputError, match=r"needs 1,280\.0 GB"):
        ruv.pp.ruviii(adata, controls="all", replicates="sample")


def test_joining_dask_results_leaves_them_fit_for_a_second_try():
    parts = [(np.ones(2), [1]), (np.ones(2), [2])]
    for _ in range(2):
        assert_equal(lazy._join_all(parts), ([2, 2], [1, 2]))


def test_small_lazy_tasks_give_the_same_layer(shrink_blocks):
    adata, expected = study(), layer(study())
    shrink_blocks()
    adata.X = da.from_array(adata.X, (40, -1))
    assert_allclose(layer(adata), expected, atol=1e-9)


def test_counts_are_logged_in_small_chunks(shrink_blocks):
    adata = study()
    adata.X = np.round(2 ** (adata.X / 2 + 2))
    expected = ruv.pp.recipe_bulk(adata, copy=True).layers["ruviii_log2"]
    shrink_blocks()
    ruv.pp.recipe_bulk(adata)
    assert_allclose(adata.layers["ruviii_log2"], expected)


@pytest.mark.filterwarnings("ignore:.*masked")
def test_masked_values_are_missing():
    adata, masked = study(), study()
    adata.X[3, 50] = np.nan
    masked.X = np.ma.masked_array(masked.X, np.isnan(adata.X))
    ruv.tl.fit(masked, **FIT, k=3)
    assert_allclose(ruv.get.adjusted(masked), layer(adata))
