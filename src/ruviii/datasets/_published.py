"""Loaders of published studies. Their labels are their authors'."""

from typing import Any, Literal

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from .._messages import Argument, Cure, Fact, InputError, optional_import
from .._tables import read_table
from ._download import fetch

MIXOLOGY_BATCHES = {
    "sc_celseq2": "CEL-seq2",
    "sc_dropseq": "Drop-seq",
    "sc_celseq2_5cl_p1": "CEL-seq2",
    "sc_celseq2_5cl_p2": "CEL-seq2",
    "sc_celseq2_5cl_p3": "CEL-seq2",
}


def _text(values: Any) -> list[str]:
    return [str(value) for value in np.asarray(values)]


def _labels(table: pd.DataFrame, index: Any, **columns: str) -> pd.DataFrame:
    """Return some columns as categories, under new names."""
    found = {
        new: table[old].astype(object).map(str, na_action="ignore") for new, old in columns.items()
    }
    return pd.DataFrame(
        {name: pd.Categorical(list(values)) for name, values in found.items()}, index=_text(index)
    )


def _read_rda(name: str) -> dict[str, Any]:
    rdata = optional_import("rdata", "datasets")
    # Older R files don't declare their encoding. ASCII is a part of UTF-8.
    return dict(rdata.read_rda(fetch(name), default_encoding="utf_8"))


def lung() -> AnnData:
    """Load 162 Nanostring assays of lung tissue, with technical replicates (Molania et al. 2019).

    Returns
    -------
    AnnData
        162 × 614 log2 counts, and ``layers["counts"]``. `obs` has ``sample``, which names the replicates,
        ``cartridge`` and ``tissue``. `var` has ``probe_class``, ``housekeeping`` and ``endogenous``.

    Examples
    --------
    >>> int(ruv.datasets.lung().var["housekeeping"].sum())
    13
    """
    table = pd.read_csv(fetch("LungCancer_Nanostring_RawCounts.txt"), sep="\t")
    sheet = pd.read_csv(fetch("LungCancer_Nanostring_SampleInformation.txt"), sep="\t")
    obs = _labels(
        sheet,
        sheet["SampleNames"],
        sample="Patient.barcodes",
        cartridge="Cartridges",
        tissue="Tissues",
    )
    obs["cartridge"] = obs["cartridge"].cat.reorder_categories(
        sorted(obs["cartridge"].cat.categories, key=int)
    )
    var = _labels(table, table["Name"], probe_class="Code.Class")
    var["housekeeping"], var["endogenous"] = (
        var["probe_class"] == kind for kind in ("Housekeeping", "Endogenous")
    )
    counts = np.ascontiguousarray(table[obs.index].to_numpy().T)
    return AnnData(np.log2(counts), obs=obs, var=var, layers={"counts": counts})


def mixology() -> AnnData:
    """Load 1,021 cells of five lung cancer lines, from five batches (Tian et al. 2019; MIT licence).

    Its authors called the lines from genotypes. Doublets, and genes absent from any batch, are left out.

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
    counts, sheets = [], []
    for batch, protocol in MIXOLOGY_BATCHES.items():
        sheet = pd.read_csv(fetch(f"{batch}.metadata.csv.gz")).query("demuxlet_cls == 'SNG'")
        counts.append(pd.read_csv(fetch(f"{batch}.count.csv.gz"))[sheet.index])
        sheets.append(sheet.assign(batch=batch, protocol=protocol))
    table, sheet = pd.concat(counts, axis=1, join="inner").sort_index(), pd.concat(sheets)
    names = [f"{batch}:{cell}" for cell, batch in sheet["batch"].items()]
    return AnnData(
        sparse.csr_matrix(table.to_numpy(np.float32).T),
        obs=_labels(
            sheet, names, batch="batch", cell_type="cell_line_demuxlet", protocol="protocol"
        ),
        var=pd.DataFrame(index=_text(table.index)),
    )


def crosslab() -> AnnData:
    """Load 208 proteomics runs from ten sites (Collins et al. 2017), from the R package RUVIIIC (MIT licence).

    It needs the ``datasets`` extra.

    Returns
    -------
    AnnData
        208 × 1,026 log2 intensities, 42% missing. `obs` has ``site``, ``mixture`` and the replicate ``pair``.
        `var` flags each diluted ``standard``, and the ``complete_background`` peptides that serve as controls.

    Examples
    --------
    >>> ruv.datasets.crosslab().shape
    (208, 1026)
    """
    objects = _read_rda("crossLab.rda")
    table = objects["peptideData"]
    peptides = table.select_dtypes("number")
    with np.errstate(invalid="ignore"):  # R's NA is a signalling NaN
        values = np.ascontiguousarray(np.log2(peptides.to_numpy(float)))
    var = pd.DataFrame(index=_text(peptides.columns))
    var["standard"] = var.index.isin(_text(objects["sisPeptides"]))
    var["complete_background"] = ~var["standard"] & ~np.isnan(values).any(0)
    return AnnData(
        values,
        obs=_labels(table, table["filename"], site="site", mixture="mixture", pair="grouping"),
        var=var,
    )


def brain() -> AnnData:
    """Load the paper's 84 brain arrays, from three labs (Vawter et al. 2004).

    It needs the ``datasets`` extra. This loader is tested only on a small file of the same structure,
    not on the published file.

    Returns
    -------
    AnnData
        84 × 12,600 log2 intensities. `obs` has ``patient``, ``sex``, ``region``, ``lab``, ``chip_version`` and
        ``sample`` (patient × region). `var` has ``symbol``, ``chromosome`` and ``gene_type``, and the flags
        ``housekeeping``, ``spike_in`` and ``xy``.

    Examples
    --------
    >>> adata = ruv.datasets.brain()  # doctest: +SKIP
    >>> ruv.pp.ruviii(adata, controls="spike_in", replicates="sample", k=10)  # doctest: +SKIP
    """
    objects = _read_rda("brain.rda")
    values, samples, genes = objects["Y.norm"], objects["sampleinfo"], objects["geneinfo"]
    names = [table.index for table in (samples, genes)]
    for axis, dimension in enumerate(getattr(values, "dims", ())):
        if dimension in values.coords:
            names[axis] = values.coords[dimension]
    obs = _labels(
        samples,
        names[0],
        patient="patient",
        sex="gender",
        region="region",
        lab="lab",
        chip_version="chip.version",
    )
    obs["sample"] = pd.Categorical(
        [f"{a}, {b}" for a, b in zip(obs["patient"], obs["region"], strict=True)]
    )
    var = _labels(genes, names[1], symbol="sym", chromosome="chrom", gene_type="genetype")
    for new, old in {"housekeeping": "hkctl", "spike_in": "spikectl", "xy": "pctl"}.items():
        var[new] = genes[old].astype("boolean").to_numpy(bool, na_value=False)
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
    return sorted(set(_text(table.iloc[:, 1])))


def gastric() -> AnnData:
    """Load 140 NMR runs of urine from a gastric cancer study, with pooled QCs.

    The file is that of the CIMCB metabolomics workflow tutorial, which states no licence.

    Returns
    -------
    AnnData
        140 × 149 concentrations, with NaN for missing values. `obs` has ``qc``, the ``group`` of each sample
        (GC, BN or HE), and ``order``, the position in the table. `var` has each metabolite's ``label``.

    Examples
    --------
    >>> int(ruv.datasets.gastric().obs["qc"].sum())
    17
    """
    path = fetch("GastricCancer_NMR.xlsx")
    table = read_table(path, samples_in="rows", sheet="Data")
    labels = pd.read_excel(path, "Peak", index_col="Name", engine="openpyxl")["Label"]
    qc = table.obs["SampleType"] == "QC"
    obs = pd.DataFrame(
        {
            "order": table.obs["Idx"],
            "qc": qc,
            "group": table.obs["Class"].cat.remove_categories("QC"),
        }
    )
    return AnnData(
        table.X,
        obs=obs,
        var=pd.DataFrame({"label": _text(labels[table.var_names])}, table.var_names),
    )
