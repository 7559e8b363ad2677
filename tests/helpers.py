"""Independent references for the tests, and small studies."""

import warnings
from contextlib import contextmanager
from pathlib import Path

import anndata as ad
import dask.array as da
import numpy as np
import pandas as pd
from scipy import sparse

import ruviii as ruv

DATA = Path(__file__).parent / "data"
FIT = {"controls": "control", "replicates": "sample"}


def literal(y, sets, controls, k, n_real=None):
    """Return Ŵ, α̂ and the eigenvalues, by the paper's section 1.2 with every matrix formed."""
    m = pd.get_dummies(np.asarray(sets)).to_numpy(float)
    residual = (np.eye(len(y)) - m @ np.linalg.inv(m.T @ m) @ m.T) @ y
    u, s, _ = np.linalg.svd(residual, full_matrices=False)
    alpha = u[:, :k].T @ residual
    real, a = y[:n_real], alpha[:, controls]
    centring = np.eye(len(real)) - 1 / len(real)
    return centring @ real[:, controls] @ a.T @ np.linalg.inv(a @ a.T), alpha, s**2


def literal_with_prps(adata, k, replicates=None, variables=("prps_batch",)):
    """Return the adjusted matrix, after adding each pseudo-sample of `obs` as a row."""
    y, obs = np.asarray(adata.X), adata.obs
    rows, sets = list(y), [f"real {s}" for s in (obs[replicates] if replicates else range(len(y)))]
    for name in variables:
        for (_, label), places in obs.groupby(
            [f"{name}_sample", f"{name}_set"], observed=True
        ).indices.items():
            rows.append(y[places].mean(0))
            sets.append(f"{name} {label}")
    w, alpha, _ = literal(np.array(rows), sets, adata.var["control"].to_numpy(), k, len(y))
    return y - w @ alpha


def study(n_obs=48, n_vars=120, **options):
    return ruv.datasets.simulate(n_obs, n_vars, **{"n_controls": n_vars // 3} | options)


def fitted(adata=None, **options):
    return ruv.pp.ruviii(study() if adata is None else adata, copy=True, **FIT | {"k": 3} | options)


def layer(adata, **options):
    return np.asarray(fitted(adata, **options).layers["ruviii"])


def sparse_study(n_obs=240, n_vars=90):
    adata = study(n_obs, n_vars)
    adata.X[adata.X < 8] = 0
    return adata


def cells(n_cells=900, n_batches=3, n_types=4, n_genes=300, rng=0):
    """Return log-normalised UMI counts. The first fifth of the genes is alike in all types."""
    rng = np.random.default_rng(rng)
    batch, kind = rng.integers(n_batches, size=n_cells), rng.integers(n_types, size=n_cells)
    control = np.arange(n_genes) < n_genes // 5
    logs = rng.normal(0, 1, n_genes) + (rng.normal(0, 0.7, (n_types, n_genes)) * ~control)[kind]
    counts = rng.poisson(np.exp(logs + rng.normal(0, 0.4, (n_batches, n_genes))[batch]))
    adata = ad.AnnData(
        sparse.csr_matrix(np.log1p(counts / counts.sum(1, keepdims=True) * 500).astype(np.float32))
    )
    adata.obs["batch"], adata.obs["type"] = (
        pd.Categorical(batch.astype(str)),
        pd.Categorical(kind.astype(str)),
    )
    adata.var["control"] = control
    return adata


@contextmanager
def quiet():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ruv.RuvWarning)
        yield


def contents(item):
    """Return everything in an AnnData, in a form that numpy.testing.assert_equal compares."""
    if isinstance(item, ad.AnnData):
        slots = ("X", "obs", "var", "obsm", "varm", "layers", "uns")
        return {slot: contents(getattr(item, slot)) for slot in slots}
    if isinstance(item, pd.DataFrame):
        columns = {
            name: [None if pd.isna(v) else v for v in column] for name, column in item.items()
        }
        return {"index": list(item.index), "order": list(item.columns), "columns": columns}
    if hasattr(item, "keys") and not sparse.issparse(item):
        return {key: contents(item[key]) for key in item if key is not None}
    return item.toarray() if sparse.issparse(item) else np.asarray(item).tolist()


IN_MEMORY = {
    "fortran": np.asfortranarray,
    "csr_matrix": sparse.csr_matrix,
    "csc_matrix": sparse.csc_matrix,
    "csr_array": sparse.csr_array,
    "csc_array": sparse.csc_array,
    "dask": lambda x: da.from_array(x, (37, 25)),
    "dask_csr": lambda x: da.from_array(x, (50, -1)).map_blocks(sparse.csr_matrix),
}
STORED = {"dense": np.asarray, "csr": sparse.csr_matrix, "csc": sparse.csc_matrix}
FORMS = [*IN_MEMORY, *(f"{how} {kind}" for how in ("backed", "lazy") for kind in STORED)]


def in_form(adata, form, folder):
    how, _, kind = form.partition(" ")
    adata = adata.copy()
    adata.X = (STORED[kind] if kind else IN_MEMORY[form])(adata.X)
    if how == "backed":
        adata.write_h5ad(folder / "data.h5ad")
        return ad.read_h5ad(folder / "data.h5ad", backed="r")
    if how == "lazy":
        adata.write_zarr(folder / "data.zarr")
        return ad.experimental.read_lazy(folder / "data.zarr")
    return adata


def shifted(n_cells=900, n_genes=200, n_batches=3, effect=0.6, rng=0):
    """Return normal values of three types, shifted by batch. The layer "truth" lacks the shifts."""
    known, rng = np.random.default_rng(0), np.random.default_rng([1, rng])
    batch, kind = rng.integers(n_batches, size=n_cells), rng.integers(3, size=n_cells)
    truth = known.normal(size=(3, n_genes))[kind] + rng.normal(size=(n_cells, n_genes))
    obs = {"batch": pd.Categorical(batch.astype(str)), "type": pd.Categorical(kind.astype(str))}
    return ad.AnnData(
        truth + effect * known.normal(size=(n_batches, n_genes))[batch],
        obs=obs,
        layers={"truth": truth},
    )


def usually(test):
    """Run a test on three seeds, and allow one to fail.

    It is for a check that a true test of significance must fail in one study of twenty.
    """

    def on_three_seeds():
        failures = []
        for seed in range(3):
            try:
                test(seed)
            except AssertionError as failure:
                failures.append(failure)
        if len(failures) > 1:
            raise failures[0]

    return on_three_seeds
