"""Simulated, bundled and downloaded data."""

import hashlib
import os
import shutil
import stat
import sys
import threading
import warnings
from functools import partial
from http.server import HTTPServer, SimpleHTTPRequestHandler

import anndata as ad
import numpy as np
import pandas as pd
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
    range_in_r = [2.769673, 14.026953]
    assert_allclose([adata.X.min(), adata.X.max()], range_in_r, atol=1e-6)


@pytest.mark.parametrize(
    ("name", "file"), [("lung", "lung"), ("mixology", "mixology_cells"), ("crosslab", "crosslab")]
)
def test_loaders_equal_independent_conversions(name, file, real_data, tmp_path):
    ours = getattr(ruv.datasets, name)()
    theirs = ad.read_h5ad(real_data / f"{file}.h5ad")
    assert ours.shape == theirs.shape
    theirs = theirs[ours.obs_names, ours.var_names]
    assert_allclose(ours.to_df(), theirs.to_df())
    for mine, other in ((ours.obs, theirs.obs), (ours.var, theirs.var)):
        for column in mine:
            assert list(mine[column].astype(str)) == list(other[column].astype(str))
    ours.write_h5ad(tmp_path / "saved.h5ad")


def load_quietly(loader, tmp_path):
    """Load a study, which must give no warning, and must be fit to save."""
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        adata = loader()
    adata.write_h5ad(tmp_path / "saved.h5ad")
    return adata


def assert_same_labels(ours, theirs, columns):
    assert list(ours.obs_names) == list(theirs.obs_names)
    assert list(ours.var_names) == list(theirs.var_names)
    for our_column, their_column in columns.items():
        assert list(ours.obs[our_column]) == list(theirs.obs[their_column])


def test_pigs_equal_an_independent_conversion(real_data, tmp_path):
    ours = load_quietly(ruv.datasets.pigs, tmp_path)
    theirs = ad.read_h5ad(real_data / "airway_pigs.h5ad")
    columns = {"pig": "batch", "genotype": "condition", "cell_type": "cell_type"}
    assert_same_labels(ours, theirs, columns)
    assert_equal(ours.X.toarray(), theirs.to_df().to_numpy())
    assert ours.obs["genotype"].cat.categories[0] == "WT"  # the default baseline of a test


def test_pasilla_equals_an_independent_conversion(real_data, tmp_path):
    ours = load_quietly(ruv.datasets.pasilla, tmp_path)
    theirs = ad.read_h5ad(real_data / "bulk_pasilla.h5ad")
    assert_same_labels(ours, theirs, {"type": "batch", "condition": "condition"})
    assert_equal(ours.X, theirs.to_df().to_numpy())
    assert ours.obs["condition"].cat.categories[0] == "untreated"


@pytest.mark.usefixtures("real_data")
def test_the_files_of_pasilla_read_as_its_loader_does():
    read = ruv.read_table(*ruv.datasets.pasilla_files())
    read.obs_names = read.obs_names.str.removesuffix("fb")  # the sheet's spelling
    loaded = ruv.datasets.pasilla()
    assert_same_labels(read, loaded, {"type": "type", "condition": "condition"})
    assert_equal(read.X, loaded.X)


def test_tmt_equals_an_independent_conversion(real_data, tmp_path):
    ours = load_quietly(ruv.datasets.tmt, tmp_path)
    theirs = ad.read_h5ad(real_data / "tmt_plubell.h5ad")
    assert_same_labels(ours, theirs, {"plex": "batch", "channel": "channel", "label": "label"})
    assert_allclose(np.log2(ours.X), theirs.X, rtol=1e-6)
    their_words = {"bridge": "reference", "group pool": "group_pool"}
    assert list(ours.obs["kind"].astype(str).replace(their_words)) == list(theirs.obs["kind"])
    assert list(ours.obs["sample"].astype(str).replace("bridge", "pool")) == list(
        theirs.obs["sample"]
    )
    assert list(ours.obs["group"].astype(object).fillna("pool")) == list(theirs.obs["condition"])
    assert ours.var.loc["sp|A2A432|CUL4B_MOUSE", "gene"] == "Cul4b"


@pytest.mark.filterwarnings("ignore:Unknown extension")  # from the reference's own read
def test_gastric_equals_its_sheets_and_gives_no_warning(real_data):
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        adata = ruv.datasets.gastric()
    sheets = pd.read_excel(real_data / "tables" / "GastricCancer_NMR.xlsx", sheet_name=None)
    runs = sheets["Data"].dropna(how="all").set_index("SampleID")
    assert adata.shape == (140, 149)
    assert_equal(adata.X, runs.loc[adata.obs_names, adata.var_names].to_numpy(float))
    assert list(adata.obs["order"]) == list(runs["Idx"])
    assert list(adata.obs["group"].astype(object).fillna("QC")) == list(runs["Class"])
    assert list(adata.var["label"]) == list(sheets["Peak"]["Label"])


HANG_UP = "hang up"


class Handler(SimpleHTTPRequestHandler):
    """Gives each of the server's `failures` in turn, and then the file."""

    def do_GET(self):
        self.server.n_requests += 1
        if not self.server.failures:
            super().do_GET()
            return
        failure = self.server.failures.pop(0)
        if failure != HANG_UP:
            self.send_error(failure)


@pytest.fixture
def server(tmp_path, monkeypatch):
    """Serve a small brain file on loopback, in place of the published one."""
    site = tmp_path / "site"
    site.mkdir()
    server = HTTPServer(("127.0.0.1", 0), partial(Handler, directory=site))
    server.failures = []
    server.n_requests = 0
    server.published = shutil.copy(DATA / "small_brain.rda", site / "brain.rda")
    server.cached = tmp_path / "cache" / "brain.rda"
    threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()

    content = server.published.read_bytes()
    source = {
        "method": "git-blob",
        "checksum": hashlib.sha1(f"blob {len(content)}\0".encode() + content).hexdigest(),
        "url": f"http://127.0.0.1:{server.server_port}/brain.rda",
    }
    monkeypatch.setitem(_download.sources(), "brain.rda", source)
    monkeypatch.setenv("RUVIII_DATA", str(server.cached.parent))
    monkeypatch.setattr(_download, "RETRY_WAITS_SECONDS", (0, 0, 0))
    yield server
    server.shutdown()
    server.server_close()


def test_brain_downloads_once(server):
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
    assert_equal(contents(ruv.datasets.brain()), contents(adata))
    assert server.n_requests == 1
    server.cached.write_bytes(b"damaged")
    with pytest.raises(OSError, match=r"fails its checksum\. Delete it"):
        ruv.datasets.brain()


def test_a_wrong_file_is_not_kept_and_the_error_says_what_to_put_where(server):
    server.published.write_bytes(b"other")
    with pytest.raises(OSError, match=r"Get http://127.0.0.1.*brain.rda by other means") as caught:
        ruv.datasets.brain()
    assert str(server.cached) in str(caught.value)
    assert not list(server.cached.parent.iterdir())


def test_the_brain_analysis_draws_its_figures(server, tmp_path):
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


@pytest.mark.parametrize("failures", [[503, 503], [429, 500, 502], [HANG_UP]])
def test_a_busy_server_is_tried_again(server, failures):
    server.failures = list(failures)
    assert _download.fetch("brain.rda").read_bytes() == server.published.read_bytes()
    assert server.n_requests == len(failures) + 1


def test_a_server_that_stays_busy_is_given_up(server):
    server.failures = [503] * 10
    with pytest.raises(OSError, match=r"503.*by other means"):
        ruv.datasets.brain()
    assert server.n_requests == 4


@pytest.mark.parametrize("status", [401, 403, 404, 410, 501])
def test_a_lasting_refusal_is_not_tried_again(server, status):
    server.failures = [status]
    with pytest.raises(OSError, match=rf"\({status} .*by other means"):
        ruv.datasets.brain()
    assert server.n_requests == 1
    assert not server.cached.exists()


@pytest.mark.skipif(os.name != "posix", reason="modes are POSIX's")
@pytest.mark.parametrize(("umask", "mode"), [(0o002, 0o664), (0o027, 0o640)])
def test_a_download_gets_the_mode_that_the_umask_allows(server, umask, mode):
    earlier = os.umask(umask)
    try:
        path = _download.fetch("brain.rda")
    finally:
        os.umask(earlier)
    assert stat.S_IMODE(path.stat().st_mode) == mode
    assert list(path.parent.iterdir()) == [path]


def test_an_unwritable_cache_is_named_before_the_download(server, monkeypatch):
    monkeypatch.setenv("RUVIII_DATA", str(server.published / "inside a file"))
    with pytest.raises(OSError, match="Set RUVIII_DATA"):
        ruv.datasets.brain()
    assert server.n_requests == 0
