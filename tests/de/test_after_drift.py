"""A test of values whose drift was removed allows for the curves that were fitted."""

import anndata as ad
import numpy as np
from numpy.testing import assert_allclose

import ruviii as ruv


def test_each_batch_gets_as_many_curves_as_it_has_room_for():
    rng = np.random.default_rng(0)
    order = np.r_[0:40, 0:14].astype(float)
    batch = np.repeat([0, 1], [40, 14])
    ill = rng.permutation(54) % 2 == 0
    logs = 20 + rng.normal(0, 0.2, (54, 30)) + np.outer(order / 20, rng.normal(size=30))
    adata = ad.AnnData(logs, obs={"order": order, "batch": batch.astype(str), "ill": ill})
    ruv.pp.recipe_mass_spec(adata, "batch", order="order", log=False, loading=False)
    table = ruv.tl.compare(adata, "ill")

    first = [(batch == 0) * order**power for power in range(4)]
    second = [(batch == 1) * order**power for power in range(2)]
    design = np.column_stack([ill, *first, *second])
    expected = np.linalg.lstsq(design, adata.layers["ruviii_drift"], rcond=None)[0][0]
    assert table.attrs["model"].startswith("~ ill + batch + drift, on 54")
    assert_allclose(table["effect"], expected, atol=1e-8)
