"""A fit keeps the warnings that it gave, so that a report can weigh them."""

import anndata as ad
import numpy as np
import pytest
from helpers import FIT, fitted, shifted, study

import ruviii as ruv


def with_a_condition():
    adata = shifted(240, 30)
    adata.obs["donor"] = (np.arange(240) % 2 + 2 * adata.obs["batch"].factorize()[0]).astype(str)
    return adata


def counts():
    adata = study()
    adata.X = np.round(2**adata.X)
    return adata


def tpm():
    adata = counts()
    adata.X *= 1e6 / adata.X.sum(1, keepdims=True)
    return adata


CALLS = {
    "ruviii": lambda: ruv.pp.ruviii(counts(), **FIT, key_added="mine", copy=True),
    "fit": lambda: ruv.tl.fit(counts(), **FIT, key_added="mine", copy=True),
    "apply": lambda: ruv.pp.apply(counts(), fitted(key_added="mine"), key="mine", copy=True),
    "cells": lambda: ruv.pp.recipe_single_cell(
        with_a_condition(), "donor", key_added="mine", copy=True
    ),
    "bulk": lambda: ruv.pp.recipe_bulk(
        tpm(), unwanted="batch", biology="group", key_added="mine", copy=True
    ),
    "mass_spec": lambda: ruv.pp.recipe_mass_spec(
        counts(), "batch", log=False, key_added="mine", copy=True
    ),
}


@pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)
def test_the_stored_warnings_are_those_that_were_shown(call):
    with pytest.warns(ruv.RuvWarning) as caught:
        adata = call()
    shown = [str(one.message) for one in caught if one.category is ruv.RuvWarning]
    assert list(adata.uns["mine"]["warnings"]) == list(dict.fromkeys(shown))


def test_warnings_survive_a_file_and_go_with_the_fit(tmp_path):
    adata = counts()
    with pytest.warns(ruv.RuvWarning):
        ruv.tl.fit(adata=adata, **FIT)
    adata.write_h5ad(tmp_path / "fit.h5ad")
    adata = ad.read_h5ad(tmp_path / "fit.h5ad")
    assert "look like raw counts" in adata.uns["ruviii"]["warnings"][0]
    adata.X = np.log2(adata.X + 1)
    ruv.tl.fit(adata, **FIT)
    assert "warnings" not in adata.uns["ruviii"]


@pytest.mark.filterwarnings("error::ruviii.RuvWarning")
def test_none_is_a_fair_name_for_a_treatment():
    adata = study(n_groups=2)
    is_first = adata.obs["group"] == "group_0"
    adata.obs["dose"] = np.where(is_first, "none", "high")
    ruv.pp.prps(adata, "batch", biology="dose")
    adata.obs["dose"] = np.where(is_first, "None", "high")  # as `astype(str)` leaves a gap
    with pytest.warns(ruv.RuvWarning, match="looks like a missing value"):
        ruv.pp.prps(adata, "batch", biology="dose")
