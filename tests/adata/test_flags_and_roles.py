"""Flags as sample sheets hold them, and the columns that a fit remembers."""

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from helpers import fitted

import ruviii as ruv
from ruviii._adata.arguments.genes import read_flags, read_positions
from ruviii._adata.roles import read_roles
from ruviii._adata.stored import fits, reading


@pytest.mark.parametrize("dtype", [object, "string", "category"])
def test_flags_of_observations_may_say_yes_and_no(dtype):
    adata = ad.AnnData(np.zeros((9, 2)))
    words = ["yes", "No", "Y", "n", " YES ", "N", "y", None, "TRUE"]
    adata.obs["qc"] = pd.Series(words, adata.obs_names, dtype=dtype)
    assert list(np.flatnonzero(read_flags(adata, "qc", "qc"))) == [0, 2, 4, 6, 8]
    adata.obs["qc"] = [*words[:-1], "maybe"]
    with pytest.raises(ruv.InputError, match="not True and False"):
        read_flags(adata, "qc", "qc")


def test_genes_named_y_and_n_are_not_flags():
    adata = ad.AnnData(np.zeros((3, 2)), var=pd.DataFrame(index=["y", "N"]))
    assert list(read_positions(adata, ["N", "y"], "genes")) == [1, 0]
    adata.var["symbol"] = adata.var_names
    with pytest.raises(ruv.InputError, match="not True and False"):
        read_positions(adata, "symbol", "genes")
    adata.var_names = ["w", "Ubx"]
    with pytest.raises(ruv.InputError, match="none of the 2 names"):
        read_positions(adata, ["N", "y"], "genes")


@pytest.mark.parametrize("role", ["qc", "blank"])
def test_a_column_of_flags_keeps_its_role_while_obs_has_it(role):
    adata = fitted()

    def column():
        return getattr(read_roles(adata, reading.read_fit(adata, "ruviii")), role)

    adata.obs["marked"] = True
    assert column() is None
    fits.note_params(adata, "ruviii", {role: "marked"})
    assert column() == "marked"
    del adata.obs["marked"]
    assert column() is None
