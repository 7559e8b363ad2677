"""A published study for each recipe, as it was measured: cells, RNA-seq and proteomics."""

from io import StringIO
from pathlib import Path

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from ._download import fetch
from ._reading import as_text, categories, read_rda

# The parts of the pigs' SingleCellExperiment, which rdata has no Python types for.
BIOCONDUCTOR_CLASSES = (
    "CompressedGRangesList",
    "DFrame",
    "GRanges",
    "IRanges",
    "PartitioningByEnd",
    "Rle",
    "Seqinfo",
    "SimpleAssays",
    "SimpleList",
    "SingleCellExperiment",
    "dgCMatrix",
    "package_version",
)

# Lines of the TMT table, from 0. The channels' labels stand just above the header.
TMT_LABEL_LINE = 3
TMT_HEADER_LINE = 4
# The heading of a channel's intensities, such as TotInt_126C_PAMI_GMCSF_A_TMT_20161027.
TMT_HEADING = r"^TotInt_(?P<channel>\w+)_PAMI_GMCSF_(?P<plex>[A-D])_"
# The two channels whose labels say that they repeat a mouse of another plex.
MOUSE_OF_REPEAT = {"R1_DG14": "DDC_GM_14", "R2_DW17": "DDC_WT_17"}


def pigs() -> AnnData:
    """Load 2,722 airway cells of three CFTR-knockout and four wild-type pigs.

    The study is Thurman et al. (2021), as in the R package aggregateBioVar, under the GPL-3. That
    holds only three cell types, and the genes of ion transport. Genes that were never counted are
    left out. It needs the ``datasets`` extra.

    Returns
    -------
    AnnData
        2,722 × 1,275 sparse UMI counts. `obs` has the ``pig``, its ``genotype`` (WT or CFTRKO), and
        the authors' ``cell_type``.

    Examples
    --------
    >>> ruv.datasets.pigs().shape
    (2722, 1275)
    """
    experiment = read_rda("small_airway.rda", BIOCONDUCTOR_CLASSES)["small_airway"]
    stored = experiment.assays.data.listData["counts"]
    genes, cells = stored.Dimnames
    # R's compressed columns of genes × cells are compressed rows of cells × genes.
    counts = sparse.csr_matrix(
        (stored.x, stored.i, stored.p), shape=(len(cells), len(genes)), dtype=np.float32
    )
    sheet = pd.DataFrame(experiment.colData.listData)
    obs = categories(sheet, cells, pig="orig.ident", genotype="Genotype", cell_type="celltype")
    obs["genotype"] = obs["genotype"].cat.reorder_categories(["WT", "CFTRKO"])
    counted = counts.getnnz(axis=0) > 0
    return AnnData(counts[:, counted], obs=obs, var=pd.DataFrame(index=as_text(genes[counted])))


def pasilla_files() -> tuple[Path, Path]:
    """Get the files of :func:`pasilla` as they were published, to try the command on.

    Returns
    -------
    tuple of Path
        The table of counts and the sample sheet, as :func:`ruviii.read_table` takes them.

    Examples
    --------
    >>> [path.name for path in ruv.datasets.pasilla_files()]
    ['pasilla_gene_counts.tsv', 'pasilla_sample_annotation.csv']
    """
    return fetch("pasilla_gene_counts.tsv"), fetch("pasilla_sample_annotation.csv")


def pasilla() -> AnnData:
    """Load seven RNA-seq samples of fly cells, three with the gene *pasilla* knocked down.

    The study is Brooks et al. (2011), as in the R package pasilla, under the LGPL.

    Returns
    -------
    AnnData
        7 × 14,599 read counts. `obs` has the ``condition`` (untreated or treated), and the ``type``
        of library (single-read or paired-end), which is the batch.

    Examples
    --------
    >>> ruv.datasets.pasilla().shape
    (7, 14599)
    """
    table_path, sheet_path = pasilla_files()
    table = pd.read_csv(table_path, sep="\t", index_col="gene_id")
    sheet = pd.read_csv(sheet_path, index_col="file")
    sheet.index = sheet.index.str.removesuffix("fb")
    obs = categories(sheet.loc[table.columns], table.columns, condition="condition", type="type")
    obs["condition"] = obs["condition"].cat.reorder_categories(["untreated", "treated"])
    counts = np.ascontiguousarray(table.to_numpy().T)
    return AnnData(counts, obs=obs, var=pd.DataFrame(index=as_text(table.index)))


def _describe_channel(label: str) -> dict[str, str | None]:
    """Read what a TMT channel holds from its label, such as HF_WT_7, p_HF_WT or pool_c1."""
    if label.startswith("pool_"):
        return {"kind": "bridge", "sample": "bridge", "group": None}
    if label.startswith("p_"):
        return {"kind": "group pool", "sample": label, "group": label.removeprefix("p_")}
    mouse = MOUSE_OF_REPEAT.get(label, label)
    kind = "repeat" if label in MOUSE_OF_REPEAT else "mouse"
    return {"kind": kind, "sample": mouse, "group": mouse.rpartition("_")[0]}


def tmt() -> AnnData:
    """Load four TMT 10-plexes of mouse fat tissue, joined by bridge channels.

    The table is that of the repository pwilmart/Plubell_2017_PAW, under the MIT licence, which
    gives Plubell et al. (2017) as its source. Contaminants, decoys and proteins with no intensity
    are left out. Only ``label`` is the authors' own: the columns ``kind``, ``sample`` and ``group``
    are model-labelled from it.

    Returns
    -------
    AnnData
        40 × 4,337 intensities, not normalised, with NaN for missing values. `obs` has ``plex``,
        ``channel`` and ``label``. ``kind`` tells the 24 mice from the 8 channels of the bridge, the
        6 pools of one ``group`` each, and the 2 repeats. Channels of the same material share a
        ``sample``. `var` has each protein's ``gene``, where the table names one.

    Examples
    --------
    >>> int((ruv.datasets.tmt().obs["kind"] == "bridge").sum())
    8
    """
    path = fetch("PAW_labeled_grouped_protein_summary_TMT_8.txt")
    lines = path.read_text("ascii").splitlines()
    table = pd.read_csv(StringIO("\n".join(lines[TMT_HEADER_LINE:])), sep="\t")

    sheet = table.columns.str.extract(TMT_HEADING)
    sheet["label"] = lines[TMT_LABEL_LINE].split("\t")
    sheet = sheet.set_index(table.columns).dropna()
    contents = pd.DataFrame([_describe_channel(label) for label in sheet["label"]], sheet.index)
    sheet = sheet.join(contents)
    names = sheet["plex"] + "_" + sheet["channel"]
    obs = categories(sheet, names, **{column: column for column in sheet.columns})

    is_unflagged = table["Filter"].str.strip() == ""
    is_measured = (table[sheet.index] > 0).any(axis=1)
    proteins = table[is_unflagged & is_measured]
    genes = proteins["Description"].str.extract(r"GN=(?P<gene>\S+)")
    var = categories(genes, proteins["Accession"], gene="gene")
    intensities = np.array(proteins[sheet.index].T, float, order="C")
    intensities[intensities == 0] = np.nan
    return AnnData(intensities, obs=obs, var=var)
