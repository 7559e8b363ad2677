"""Blank runs take no part in a measure, a test, a plot or the report."""

import anndata as ad
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from helpers import FIT, contents, study
from matplotlib.text import Text
from numpy.testing import assert_equal

import ruviii as ruv
from ruviii._report import figures
from ruviii._report.significance import chance_shares
from ruviii._report.study import AssessedFit
from ruviii._report.verdict import judge

ROLES = {"biology": "group", "unwanted": "batch"}


@pytest.fixture(scope="module")
def marked():
    """A fit with six far weaker runs, labelled as samples are. Two have a batch to themselves."""
    adata = study(n_groups=2)
    adata.obs["blank"] = np.arange(48) % 8 == 1
    adata.obs["qc"] = np.arange(48) < 8
    adata.obs["batch"] = adata.obs["batch"].cat.add_categories("wash")
    adata.obs.loc[["obs_1", "obs_9"], "batch"] = "wash"
    adata.X[adata.obs["blank"]] -= 6
    ruv.tl.fit(adata, **FIT, k=3)
    adata.uns["ruviii"]["params"]["blank"] = "blank"
    return adata


@pytest.fixture(scope="module")
def samples(marked):
    """The same fit, with the blanks cut out by hand and no word of them."""
    adata = marked[~marked.obs["blank"]].copy()
    del adata.uns["ruviii"]["params"]["blank"]
    return adata


def test_the_assessment_and_the_test(marked, samples):
    before = contents(marked)
    pd.testing.assert_frame_equal(
        ruv.tl.assess(marked, qc="qc", **ROLES), ruv.tl.assess(samples, qc="qc", **ROLES)
    )
    pd.testing.assert_frame_equal(
        ruv.tl.differential(marked, "group"), ruv.tl.differential(samples, "group")
    )
    assert_equal(contents(marked), before)


def test_a_subset_of_a_file(marked, samples, tmp_path):
    marked.copy().write_h5ad(tmp_path / "runs.h5ad")
    backed = ad.read_h5ad(tmp_path / "runs.h5ad", backed="r")
    pd.testing.assert_frame_equal(
        ruv.tl.differential(backed[:40], "group"), ruv.tl.differential(samples[:35], "group")
    )


def test_nothing_but_blanks_is_refused(marked):
    with pytest.raises(ruv.InputError, match="marks all these runs as blanks"):
        ruv.tl.assess(marked[marked.obs["blank"]])


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("pca", {"color": "batch"}),
        ("rle", {"color": "batch"}),
        ("factors", {"color": "batch"}),
        ("design", ROLES),
    ],
)
def test_plots(marked, samples, name, options):
    def drawn(adata):
        axes = np.ravel(getattr(ruv.pl, name)(adata, **options, show=False))
        limits = [ax.dataLim.bounds for ax in axes]
        return limits, [text.get_text() for text in plt.gcf().findobj(Text)]

    assert drawn(marked) == drawn(samples)


def test_the_report_counts_and_judges_the_samples_alone(marked, samples, tmp_path, monkeypatch):
    study_of = {"key": "ruviii", **ROLES}
    assert chance_shares(AssessedFit.of(marked, **study_of)) == {"batch": 3 / 41, "group": 1 / 41}
    assert judge(AssessedFit.of(marked, **study_of)) == judge(AssessedFit.of(samples, **study_of))
    monkeypatch.setattr(figures, "_draw", lambda title, *_: figures.Picture(title, "", ""))
    ruv.report(marked, tmp_path / "report.html", **ROLES)
    page = (tmp_path / "report.html").read_text("utf-8")
    assert "42 observations" in page
    assert "Blank runs left out: 6." in page
