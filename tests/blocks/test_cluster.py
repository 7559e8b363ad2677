"""A fit on dask.distributed, with two worker processes on loopback."""

import os

import dask.array as da
import numpy as np
import pytest
from distributed import Client, LocalCluster
from helpers import FIT, layer, shifted, study
from numpy.testing import assert_allclose

import ruviii as ruv

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def client():
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 50}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        Client(cluster) as client,
    ):
        yield client


@pytest.mark.parametrize("shape", [(1600, 100), (160, 3000)])
def test_a_worker_killed_during_the_fit_changes_nothing(client, tmp_path, shape):
    adata, marker = study(*shape), tmp_path / "killed"
    expected = layer(adata, k="auto")

    def die_once(block, block_id=None):
        if block_id[0] == 5 and not marker.exists():
            marker.write_text(str(os.getpid()))
            os._exit(1)
        return block

    adata.X = da.from_array(adata.X, (shape[0] // 8, -1)).map_blocks(
        die_once, meta=np.empty((0, 0))
    )
    client.wait_for_workers(2)
    workers = client.run(os.getpid).values()
    ruv.pp.ruviii(adata, **FIT)
    assert int(marker.read_text()) in workers
    assert_allclose(adata.layers["ruviii"].compute(), expected, atol=1e-9)


def test_the_matrix_is_not_sent_to_the_client(client, monkeypatch):
    adata, received, gather = study(240, 20_000), [], client.gather

    def size(item):
        return (
            sum(map(size, item)) if isinstance(item, list | tuple) else getattr(item, "nbytes", 0)
        )

    def counting(*args, **kwargs):
        result = gather(*args, **kwargs)
        received.append(size(result))
        return result

    adata.X = da.random.default_rng(0).normal(size=adata.shape, chunks=(30, -1))
    monkeypatch.setattr(client, "gather", counting)
    ruv.pp.ruviii(adata, **FIT, k=3, max_k=5)
    ruv.tl.pca(adata, 5)
    assert 0 < sum(received) < adata.X.nbytes / 4


def test_a_pooled_fit_survives_a_killed_worker(client, tmp_path):
    adata, marker = shifted(800, 100), tmp_path / "killed"
    expected = ruv.pp.recipe_single_cell(adata, "batch", write_layer=True, copy=True)

    def die_once(block, block_id=None):
        if block_id[0] == 5 and not marker.exists():
            marker.write_text("")
            os._exit(1)
        return block

    adata.X = da.from_array(adata.X, (100, -1)).map_blocks(die_once, meta=np.empty((0, 0)))
    ruv.pp.recipe_single_cell(adata, "batch", write_layer=True)
    assert marker.exists()
    assert_allclose(adata.layers["ruviii"].compute(), expected.layers["ruviii"], atol=1e-7)
