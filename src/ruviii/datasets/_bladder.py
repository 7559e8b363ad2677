from importlib.resources import files

import numpy as np
import pandas as pd
from anndata import AnnData


def bladder() -> AnnData:
    """Load 57 bladder tissue arrays from five batches. They ship with the package.

    The study is Dyrskjøt et al. (2004), as Jeffrey T. Leek prepared it for the Bioconductor package
    bladderbatch 1.36.0, under the Artistic License 2.0. It is kept in single precision.

    Returns
    -------
    AnnData
        57 × 22,283 log2 intensities, with ``batch``, ``status`` (Cancer, Normal or Biopsy) and
        ``outcome`` in `obs`. ``var["affx"]`` flags the 68 Affymetrix control probes.

    Examples
    --------
    >>> ruv.datasets.bladder().shape
    (57, 22283)
    """
    with files(__package__).joinpath("bladder.npz").open("rb") as file, np.load(file) as data:
        values = data["values"].astype(float)
        obs = pd.DataFrame(index=data["samples"].tolist())
        for name in ("batch", "status", "outcome"):
            obs[name] = pd.Categorical(data[name].tolist())
        probes = pd.Index(data["probes"].tolist())
    var = pd.DataFrame({"affx": probes.str.startswith("AFFX")}, index=probes)
    return AnnData(values, obs=obs, var=var)
