"""Simulated, bundled and downloaded data."""

import hashlib
import shutil
import sys
import threading
from functools import partial
from http.server import HTTPServer, SimpleHTTPRequestHandler
from types import SimpleNamespace

import anndata as ad
import numpy as np
import pytest
from helpers import DATA, contents
from numpy.testing import assert_allclose, assert_equal

import ruviii as ruv
from ruviii.datasets import _download


@pytest.mark.parametrize(("distribution", "skewed"), [("normal", False), ("pareto", True)])
def test_simulated_data_is_its_truth_plus_noise(distribution, skewed):
    adata = ruv.datasets.simulate(200, noise_sd=0.5, distribution=distribution)
    biology = adata.varm["beta"].T[adata.obs["group"].cat.codes]
    noise = adata.X - adata.var["mu"].to_numpy() - biology - adata.obsm["W"] @ adata.varm["alpha"].T
    assert_allclose([noise.mean(), noise.std()], [0, 0.5], atol=0.02)
    assert ((noise**3).mean() > 0.2) == skewed
    assert not biology[:, adata.var["control"]].any()
    assert_allclose(adata.obsm["W"].sum(0), 0, atol=1e-10)


def test_bladder():
    adata = ruv.datasets.bladder()
    assert adata.obs["status"].value_counts().to_dict() == {"Cancer": 40, "Biopsy": 9, "Normal": 8}
    assert list(adata.obs["batch"].value_counts().sort_index()) == [11, 18, 4, 5, 19]
    assert adata.var["affx"].sum() == 68
    assert_allclose(
        [adata.X.min(), adata.X.max()], [2.769673, 14.026953], atol=1e-6
    )  # as R prints them


@pytest.mark.parametrize(
    ("name", "file"), [("lung", "lung"), ("mixology", "mixology_cells"), ("crosslab", "crosslab")]
)
def test_loaders_equal_independent_conversions(name, file, real_data, tmp_path):
    ours, theirs = getattr(ruv.datasets, name)(), ad.read_h5ad(real_data / f"{file}.h5ad")
    assert ours.shape == theirs.shape
    theirs = theirs[ours.obs_names, ours.var_names]
    assert_allclose(ours.to_df(), theirs.to_df())
    for mine, other in ((ours.obs, theirs.obs), (ours.var, theirs.var)):
        for column in mine:
            assert list(mine[column].astype(str)) == list(other[column].astype(str))
    ours.write_h5ad(tmp_path / "saved.h5ad")


class Busy(SimpleHTTPRequestHandler):
    refusals = 0

    def do_GET(self):
        if Busy.refusals:
            Busy.refusals -= 1
            return self.send_error(503)
        return super().do_GET()


@pytest.fixture
def served_brain(tmp_path, monkeypatch):
    """Serve a small brain file on loopback, in place of the published one."""
    (tmp_path / "site").mkdir()
    content = shutil.copy(DATA / "small_brain.rda", tmp_path / "site" / "brain.rda").read_bytes()
    server = HTTPServer(("127.0.0.1", 0), partial(Busy, directory=tmp_path / "site"))
    threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
    blob = hashlib.sha1(f"blob {len(content)}\0".encode() + content).hexdigest()
    source = {
        "method": "git-blob",
        "checksum": blob,
        "url": f"http://127.0.0.1:{server.server_port}/brain.rda",
    }
    monkeypatch.setitem(_download.sources(), "brain.rda", source)
    monkeypatch.setenv("RUVIII_DATA", str(tmp_path / "cache"))
    monkeypatch.setattr("pooch.core.time", SimpleNamespace(sleep=lambda _: None))
    yield tmp_path / "site" / "brain.rda", tmp_path / "cache" / "brain.rda"
    server.shutdown()
    server.server_close()


def test_brain_downloads_once(served_brain):
    published, cached = served_brain
    adata = ruv.datasets.brain()
    assert (adata.shape, adata["array2.CEL", "1003_at"].X.item()) == ((24, 60), 12.5)
    assert adata.obs.nunique().to_dict() == {
        "patient": 4,
        "sex": 2,
        "region": 2,
        "lab": 3,
        "chip_version": 1,
        "sample": 8,
    }
    assert adata.var[["spike_in", "housekeeping", "xy"]].sum().tolist() == [20, 20, 10]
    assert adata.var["symbol"].isna().sum() == 1
    published.unlink()
    assert_equal(contents(ruv.datasets.brain()), contents(adata))
    cached.write_bytes(b"damaged")
    with pytest.raises(OSError, match=r"fails its checksum\. Delete it"):
        ruv.datasets.brain()


def test_a_bad_or_failed_download_says_what_to_put_where(served_brain):
    published, cached = served_brain
    for damage in (lambda: published.write_bytes(b"other"), published.unlink):
        damage()
        with pytest.raises(
            OSError, match=r"Get http://127.0.0.1.*brain.rda by other means"
        ) as caught:
            ruv.datasets.brain()
        assert str(cached) in str(caught.value)
        assert not cached.exists()


def test_the_brain_analysis_draws_its_figures(served_brain, tmp_path):
    import paper_brain

    counts = paper_brain.analyse(ruv.datasets.brain(), 2, tmp_path)
    assert {path.name for path in tmp_path.glob("*.png")} == {
        f"brain_figure_{n}.png" for n in (4, 5, 6)
    }
    assert np.isfinite(counts.to_numpy()).all()


def test_a_missing_extra_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "rdata", None)
    with pytest.raises(ImportError, match=r"pip install \"\.\[datasets\]\""):
        ruv.datasets.crosslab()


def test_a_busy_server_is_tried_again(served_brain, monkeypatch):
    monkeypatch.setattr(Busy, "refusals", 2)
    assert ruv.datasets.brain().shape == (24, 60)


def test_an_unwritable_cache_is_named_before_the_download(served_brain, monkeypatch):
    monkeypatch.setattr(Busy, "refusals", 1)
    monkeypatch.setenv("RUVIII_DATA", str(served_brain[0] / "inside a file"))
    with pytest.raises(OSError, match="Set RUVIII_DATA"):
        ruv.datasets.brain()
    assert Busy.refusals == 1
