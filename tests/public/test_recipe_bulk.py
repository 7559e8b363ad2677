"""From counts to an adjusted layer."""

import numpy as np
import pytest
from accuracy import share, within
from helpers import contents, study
from numpy.testing import assert_allclose, assert_equal

import ruviii as ruv


@pytest.mark.parametrize(
    "told", [{"unwanted": "batch", "biology": "group"}, {"replicates": "sample"}]
)
def test_bulk_recipe_removes_library_size_and_can_be_rerun(told):
    adata, rng = study(120, 300, noise_sd=0.5), np.random.default_rng(0)
    depth = rng.normal(0, 1.5, 120)
    adata.X = counts = rng.poisson(2 ** (adata.X / 3 + 6 + depth[:, None]))
    ruv.pp.recipe_bulk(adata, **told)
    assert_equal(adata.X, counts)
    assert_allclose(adata.layers["ruviii_log2"], np.log2(counts + 1))
    group = adata.obs["group"]
    assert (
        within(adata.layers["ruviii"], group).corrwith(within(depth, group)[0]).abs().median() < 0.1
    )
    assert share(adata.layers["ruviii"], group) > 0.5
    first = contents(adata)
    ruv.pp.recipe_bulk(adata, **told)
    assert_equal(contents(adata), first)


def test_bulk_recipe_notices_logs():
    adata = study()
    adata.X -= adata.X.min()
    with pytest.warns(ruv.RuvWarning, match="look like logs already"):
        ruv.pp.recipe_bulk(adata, replicates="sample")
    adata.X -= 5
    with pytest.raises(ruv.InputError, match="negative values"):
        ruv.pp.recipe_bulk(adata, replicates="sample")
