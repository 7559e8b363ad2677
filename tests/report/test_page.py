"""The page's sections, for each kind of data and of storage."""

import os
import shutil

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from helpers import DATA, contents, fitted, in_form, quiet, shifted, study
from numpy.testing import assert_allclose, assert_equal

import ruviii as ruv
from ruviii._report import figures, mass_spec, measures, significance
from ruviii._report.study import AssessedFit
from ruviii.pl._figure import EmptyFigure

LABEL = "<img src=x onerror=alert(1)>"
ROLES = {"biology": "group", "unwanted": "batch"}


@pytest.fixture(scope="module")
def cells():
    """Three batches, of which the last has a type of its own."""
    adata = shifted(600, 80)
    is_alone = ((adata.obs["batch"] == "2") & (adata.obs["type"] == "0")).to_numpy()
    adata.X[is_alone] += 3 * np.random.default_rng(5).normal(size=80)
    adata.obs["kind"] = np.where(is_alone, "alone", adata.obs["type"])
    with quiet():
        ruv.pp.recipe_single_cell(adata, "batch", n_comps=10)
    return adata


@pytest.fixture(scope="module")
def runs():
    """Runs in shuffled rows, with drift, a known loading, QCs and two blanks."""
    rng = np.random.default_rng(0)
    order = rng.permutation(60)
    is_qc = order % 5 == 0
    is_blank = np.isin(order, [1, 31])
    loading = rng.normal(0, 0.7, 60)
    biology = rng.normal(size=(60, 80)) * ~is_qc[:, None]
    drift = np.outer(order % 30 / 30, rng.normal(size=80))
    logs = 15 + 0.3 * biology + drift + loading[:, None] + rng.normal(0, 0.05, (60, 80))
    logs[is_blank] -= 8
    obs = {"batch": (order // 30).astype(str), "order": order, "blank": is_blank}
    adata = ad.AnnData(2**logs)
    adata.obs = adata.obs.assign(**obs, qc=np.where(is_qc, "Yes", "No"), truth=loading)
    with quiet():
        ruv.pp.recipe_mass_spec(adata, "batch", order="order", qc="qc", blank="blank", loading=True)
    return adata


def test_each_measure_is_shown_with_its_meaning(words):
    adata = fitted()
    page = words(adata, **ROLES)
    table = ruv.tl.assess(adata, **ROLES).query("kind != 'check'")
    for name in table["measure"]:
        assert " ".join(measures.WORDS[name]) in page
    batch = table.iloc[0]
    assert f"batch {batch.before:.1%} {batch.after:.1%} fall" in page
    assert page.index("Checks that passed") < page.index("Parameters") < page.index("Versions")


def test_cells_show_mixing_structure_and_the_unmatched(cells, words):
    page = words(cells, biology="kind")
    with quiet():
        table = ruv.tl.assess(cells, biology="kind").set_index("measure")
    mixing = table.loc["mixing"]
    kept = table.loc["neighbours kept"]
    among = "batch, among cells of the same “kind”"
    assert f"{among} * {mixing.before:.2f} {mixing.after:.2f} rise Structure kept" in page
    assert f"batch {kept.before:.2f} {kept.after:.2f} not fall" in page
    assert f"{(~cells.obs['ruviii_matched']).sum()} of the cells" in page
    assert "Group Unmatched kind: alone 100% batch: 2 " in page


def test_batches_of_cells_that_stay_apart_are_a_concern(cells, words):
    unmoved = cells.copy()
    unmoved.varm["ruviii_alpha"] *= 0.01
    assert "still lie apart" in words(unmoved)
    assert "still lie apart" not in words(cells)


def test_mass_spectrometry_shows_drift_loading_and_qcs(runs, words):
    page = words(runs)
    with quiet():
        rsd = ruv.tl.assess(runs).set_index("measure").loc["RSD of QCs"]
    assert "58 observations" in page
    assert "Drift The features that drift most" in page
    assert "It was removed." in page
    assert "ruviii_specimen" not in page.partition("Parameters")[0]
    assert f"qc * {rsd.before:.1%} {rsd.after:.1%} fall" in page

    with quiet():
        assessed = AssessedFit.of(runs, "ruviii", None, None)
    figure = EmptyFigure()
    mass_spec.qc_precision(assessed, figure)
    medians = [np.median(line.get_xdata()) for line in figure.axes[0].lines]
    assert_allclose(medians, [100 * rsd.before, 100 * rsd.after], rtol=1e-4)

    figure = EmptyFigure()
    mass_spec.loading(assessed, figure)
    samples, qcs = (dots.get_offsets() for dots in figure.axes[0].collections)
    injected = runs.obs.query("not blank").sort_values("order")
    is_qc = (injected["qc"] == "Yes").to_numpy()
    assert_equal(np.asarray(qcs[:, 0]), np.flatnonzero(is_qc) + 1)
    assert np.corrcoef(samples[:, 1], injected["truth"][~is_qc])[0, 1] > 0.98


def test_runs_get_nothing_that_is_meant_for_cells_or_for_a_choice_of_k(words):
    adata = study(64, 60, n_batches=2, n_replicates=1)
    adata.obs["order"] = range(64)
    with quiet():
        ruv.pp.recipe_mass_spec(adata, "batch", log=False)
    page = words(adata)
    assert "Structure kept" not in page
    assert "Choice of k" not in page
    with pytest.raises(ruv.InputError, match="looks like barcodes") as error:
        words(adata, unwanted="order")
    assert "continuous" not in str(error.value)


def test_held_out_repeats_count_only_if_they_saw_every_step(runs, words):
    assert "Nothing independent" in words(runs)
    checked = runs.copy()
    errors = pd.DataFrame({"drift": [False, True], "k": 0, "error": [0.8, 0.2]})
    checked.uns["ruviii"]["choice"]["errors"] = errors
    assert "came 75% closer" in words(checked)


@pytest.mark.parametrize("version", [1, 2])
def test_fits_of_earlier_releases(version, words):
    adata = ad.read_h5ad(DATA / f"format_{version}.h5ad")
    keys = [key for key, entry in adata.uns.items() if "k" in entry and "k_profile" in entry]
    assert keys
    for key in keys:
        assert f"{adata.n_obs} observations × {adata.n_vars} features" in words(adata, key=key)


@pytest.mark.parametrize("form", ["backed csr", pytest.param("lazy dense", marks=pytest.mark.slow)])
def test_storage_changes_no_word(form, words, tmp_path, monkeypatch):
    monkeypatch.setattr(significance, "MOST_ROWS", 40)
    adata = fitted()
    before = contents(adata)
    expected = words(adata, **ROLES)
    assert_equal(contents(adata), before)
    assert words(in_form(adata, form, tmp_path), **ROLES) == expected


def test_only_a_page_is_replaced(tmp_path):
    (tmp_path / "data.csv").write_text("mine")
    with pytest.raises(ruv.InputError, match=r"an \.html file"):
        ruv.report(fitted(), tmp_path / "data.csv")
    assert (tmp_path / "data.csv").read_text() == "mine"


def write_with_odd_labels(path):
    adata = study(96, 200, n_groups=2)
    adata.var_names = [f"{LABEL}{number:040}" for number in range(200)]
    adata.obs[LABEL] = adata.obs["batch"]
    adata.obs["group"] = adata.obs["group"].cat.rename_categories([LABEL, "other"])
    adata = fitted(adata)
    ruv.report(adata, path, biology="group", unwanted=LABEL, table=ruv.tl.compare(adata, "group"))


@pytest.mark.usefixtures("words")
def test_labels_stay_text(tmp_path):
    write_with_odd_labels(tmp_path / "a.html")
    page = (tmp_path / "a.html").read_text("utf-8")
    assert LABEL not in page
    assert "than in “&lt;img src=x" in page


@pytest.mark.slow
def test_every_picture_can_be_drawn(cells, runs, tmp_path):
    for adata, n_pictures in [(cells, 4), (runs, 6)]:
        ruv.report(adata, tmp_path / "a.html")
        page = (tmp_path / "a.html").read_text("utf-8")
        assert page.count("data:image/png") == n_pictures


@pytest.mark.slow
@pytest.mark.skipif(
    not (shutil.which("chromium") and shutil.which("chromedriver")), reason="needs Chromium"
)
def test_the_page_in_a_browser(tmp_path):
    from selenium import webdriver

    write_with_odd_labels(tmp_path / "a.html")
    options = webdriver.ChromeOptions()
    options.binary_location = shutil.which("chromium")
    flags = [
        "headless",
        "disable-gpu",
        "disable-quic",
        "no-first-run",
        "disable-background-networking",
        "disable-component-update",
        "disable-sync",
        "host-resolver-rules=MAP * ~NOTFOUND",
    ]
    if os.geteuid() == 0:
        flags.append("no-sandbox")
    for flag in flags:
        options.add_argument(f"--{flag}")
    service = webdriver.ChromeService(shutil.which("chromedriver"))
    with webdriver.Chrome(options, service) as browser:
        ask = browser.execute_script
        for width in (1280, 375):
            metrics = {"width": width, "height": 700, "deviceScaleFactor": 1, "mobile": False}
            browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", metrics)
            browser.get((tmp_path / "a.html").as_uri())
            assert ask("return [...document.images].map(i => i.naturalWidth > 0)") == [True] * 7
            # Text of 10 points is then at least 9 pixels high.
            shrinkage = ask("return [...document.images].map(i => i.width / i.naturalWidth)")
            assert min(shrinkage) * figures.DOTS_PER_INCH * 10 / 72 >= 9
            assert ask("return performance.getEntriesByType('resource').length") == 0
            verdict = browser.find_element("id", "verdict")
            assert LABEL in verdict.text
            assert verdict.location["y"] < 300

            settings = browser.find_element("id", "settings")
            assert settings.text.split() == ["Parameters", "Versions"]
            for fold in settings.find_elements("tag name", "summary"):
                fold.click()
            assert "numpy" in settings.text
            assert ask("return document.documentElement.scrollWidth") <= width
