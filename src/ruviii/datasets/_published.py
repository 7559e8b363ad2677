"""Loaders of published studies. Their labels are their authors'."""

from typing import Any, Literal

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from .._messages import Argument, Cure, Fact, InputError
from ._download import fetch
from ._reading import as_text, categories, read_rda, read_sheet

PROTOCOL_OF_MIXOLOGY_BATCH = {
    "sc_celseq2": "CEL-seq2",
    "sc_dropseq": "Drop-seq",
    "sc_celseq2_5cl_p1": "CEL-seq2",
    "sc_celseq2_5cl_p2": "CEL-seq2",
    "sc_celseq2_5cl_p3": "CEL-seq2",
}


def lung() -> AnnData:
    """Load 162 Nanostring assays of lung tissue, with technical replicates (Molania et al. 2019).

    Returns
    -------
    AnnData
        162 × 614 log2 counts, and ``layers["counts"]``. `obs` has ``sample``, which names the
        replicates, ``cartridge`` and ``tissue``. `var` has ``probe_class``, ``housekeeping`` and
        ``endogenous``.

    Examples
    --------
    >>> int(ruv.datasets.lung().var["housekeeping"].sum())
    13
    """
    table = pd.read_csv(fetch("LungCancer_Nanostring_RawCounts.txt"), sep="\t")
    sheet = pd.read_csv(fetch("LungCancer_Nanostring_SampleInformation.txt"), sep="\t")
    obs = categories(
        sheet,
        sheet["SampleNames"],
        sample="Patient.barcodes",
        cartridge="Cartridges",
        tissue="Tissues",
    )
    cartridges = obs["cartridge"].cat
    obs["cartridge"] = cartridges.reorder_categories(sorted(cartridges.categories, key=int))
    var = categories(table, table["Name"], probe_class="Code.Class")
    var["housekeeping"] = var["probe_class"] == "Housekeeping"
    var["endogenous"] = var["probe_class"] == "Endogenous"
    counts = np.ascontiguousarray(table[obs.index].to_numpy().T)
    return AnnData(np.log2(counts), obs=obs, var=var, layers={"counts": counts})


def mixology() -> AnnData:
    """Load 1,021 cells of five lung cancer lines, from five batches.

    The study is Tian et al. (2019), under the MIT licence. Its authors called the lines from
    genotypes. Doublets, and genes absent from any batch, are left out.

    Returns
    -------
    AnnData
        1,021 × 11,533 sparse UMI counts, with ``batch``, ``cell_type`` and ``protocol`` in `obs`.
        Two lines are absent from two batches.

    Examples
    --------
    >>> ruv.datasets.mixology().shape
    (1021, 11533)
    """
    tables = []  # genes × cells
    sheets = []
    for batch, protocol in PROTOCOL_OF_MIXOLOGY_BATCH.items():
        sheet = pd.read_csv(fetch(f"{batch}.metadata.csv.gz"))
        singlets = sheet[sheet["demuxlet_cls"] == "SNG"]
        table = pd.read_csv(fetch(f"{batch}.count.csv.gz"))
        tables.append(table[singlets.index])
        sheets.append(singlets.assign(batch=batch, protocol=protocol))
    counts = pd.concat(tables, axis=1, join="inner").sort_index()
    cells = pd.concat(sheets)
    names = [f"{batch}:{cell}" for cell, batch in cells["batch"].items()]
    obs = categories(
        cells, names, batch="batch", cell_type="cell_line_demuxlet", protocol="protocol"
    )
    var = pd.DataFrame(index=as_text(counts.index))
    return AnnData(sparse.csr_matrix(counts.to_numpy(np.float32).T), obs=obs, var=var)


def crosslab() -> AnnData:
    """Load 208 proteomics runs from ten sites (Collins et al. 2017).

    They come from the R package RUVIIIC, under the MIT licence. It needs the ``datasets`` extra.

    Returns
    -------
    AnnData
        208 × 1,026 log2 intensities, 42% missing. `obs` has ``site``, ``mixture`` and the replicate
        ``pair``. `var` flags each diluted ``standard``, and the ``complete_background`` peptides
        that serve as controls.

    Examples
    --------
    >>> ruv.datasets.crosslab().shape
    (208, 1026)
    """
    objects = read_rda("crossLab.rda")
    table = objects["peptideData"]
    peptides = table.select_dtypes("number")
    with np.errstate(invalid="ignore"):  # R's NA is a signalling NaN
        values = np.ascontiguousarray(np.log2(peptides.to_numpy(float)))
    var = pd.DataFrame(index=as_text(peptides.columns))
    var["standard"] = var.index.isin(as_text(objects["sisPeptides"]))
    has_gaps = np.isnan(values).any(axis=0)
    var["complete_background"] = ~var["standard"] & ~has_gaps
    obs = categories(table, table["filename"], site="site", mixture="mixture", pair="grouping")
    return AnnData(values, obs=obs, var=var)


def _names_along(matrix: Any, axis: int, default: pd.Index) -> Any:
    """Return the row or column names of an R matrix. One without names is read as a bare array."""
    if hasattr(matrix, "dims") and matrix.dims[axis] in matrix.coords:
        return matrix.coords[matrix.dims[axis]]
    return default


def brain() -> AnnData:
    """Load the paper's 84 brain arrays, from three labs (Vawter et al. 2004).

    It needs the ``datasets`` extra. This loader is tested only on a small file of the same
    structure, not on the published file.

    Returns
    -------
    AnnData
        84 × 12,600 log2 intensities. `obs` has ``patient``, ``sex``, ``region``, ``lab``,
        ``chip_version`` and ``sample`` (patient × region). `var` has ``symbol``, ``chromosome`` and
        ``gene_type``, and the flags ``housekeeping``, ``spike_in`` and ``xy``.

    Examples
    --------
    >>> adata = ruv.datasets.brain()  # doctest: +SKIP
    >>> ruv.pp.ruviii(adata, controls="spike_in", replicates="sample", k=10)  # doctest: +SKIP
    """
    objects = read_rda("brain.rda")
    values = objects["Y.norm"]
    samples = objects["sampleinfo"]
    genes = objects["geneinfo"]
    obs = categories(
        samples,
        _names_along(values, 0, samples.index),
        patient="patient",
        sex="gender",
        region="region",
        lab="lab",
        chip_version="chip.version",
    )
    pairs = zip(obs["patient"], obs["region"], strict=True)
    obs["sample"] = pd.Categorical([f"{patient}, {region}" for patient, region in pairs])
    gene_names = _names_along(values, 1, genes.index)
    var = categories(genes, gene_names, symbol="sym", chromosome="chrom", gene_type="genetype")
    flag_columns = {"housekeeping": "hkctl", "spike_in": "spikectl", "xy": "pctl"}
    for new_name, old_name in flag_columns.items():
        var[new_name] = genes[old_name].astype("boolean").to_numpy(bool, na_value=False)
    return AnnData(np.array(values, float, order="C"), obs=obs, var=var)


def housekeeping(species: Literal["human", "mouse"] = "human") -> list[str]:
    """Load the housekeeping genes of HRT Atlas (Hounkpe et al. 2021; MIT licence).

    Parameters
    ----------
    species
        Whose genes.

    Returns
    -------
    list of str
        Sorted gene symbols, for ``controls`` or for :func:`ruviii.pp.negative_controls`.

    Examples
    --------
    >>> "GAPDH" in ruv.datasets.housekeeping(), len(ruv.datasets.housekeeping("mouse"))
    (True, 3277)
    """
    if species not in {"human", "mouse"}:
        raise InputError(
            Fact(Argument("species"), f" is {species!r}."), Cure('Give "human" or "mouse".')
        )
    table = pd.read_csv(fetch(f"Housekeeping_Genes{species.title()}.csv"), sep=";")
    symbols = table.iloc[:, 1]  # each file heads this column differently
    return sorted(set(as_text(symbols)))


def gastric() -> AnnData:
    """Load 140 NMR runs of urine from a gastric cancer study, with pooled QCs.

    The file is that of the CIMCB metabolomics workflow tutorial, which states no licence.

    Returns
    -------
    AnnData
        140 × 149 concentrations, with NaN for missing values. `obs` has ``qc``, the ``group`` of
        each sample (GC, BN or HE), and ``order``, the position in the table. `var` has each
        metabolite's ``label``.

    Examples
    --------
    >>> int(ruv.datasets.gastric().obs["qc"].sum())
    17
    """
    path = fetch("GastricCancer_NMR.xlsx")
    runs = read_sheet(path, "Data")
    peaks = read_sheet(path, "Peak")
    obs = pd.DataFrame(index=pd.Index(as_text(runs["SampleID"]), name="SampleID"))
    obs["order"] = runs["Idx"].to_numpy(np.int64)
    obs["qc"] = (runs["SampleType"] == "QC").to_numpy()
    obs["group"] = pd.Categorical(as_text(runs["Class"])).remove_categories("QC")
    var = pd.DataFrame({"label": as_text(peaks["Label"])}, index=as_text(peaks["Name"]))
    values = np.ascontiguousarray(runs[var.index].to_numpy(float))
    return AnnData(values, obs=obs, var=var)
