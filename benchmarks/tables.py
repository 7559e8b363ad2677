"""The speed of `read_table` against pandas, as ratios of CPU time within one run.

    python benchmarks/tables.py [wide] [salmon] [star] [long] [--genes N] [--samples N]

The files (2.5 GB at the default size) go in a temporary folder.
"""

import argparse
import logging
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from timing import timed

import ruviii as ruv

TARGET = 2
N_DISTINCT = 10  # files of one sample that are simulated, and then copied


def simulate_counts(n_genes, n_samples):
    rng = np.random.default_rng(0)
    counts = rng.poisson(np.exp(rng.normal(3, 2, (n_genes, 1))), (n_genes, n_samples))
    genes = [f"ENSG{number:011}.{number % 20}" for number in range(n_genes)]
    return pd.DataFrame(counts, genes).add_prefix("sample_")


def compare(work, with_pandas, with_ruviii, target=TARGET, repeats=2):
    seconds = {with_pandas: np.inf, with_ruviii: np.inf}
    for _ in range(repeats):
        for function in seconds:
            seconds[function] = min(seconds[function], timed(function).cpu)
    ratio = seconds[with_ruviii] / seconds[with_pandas]
    verdict = ""
    if target is not None:
        verdict = f"target ≤ {target}: {'met' if ratio <= target else 'MISSED'}"
    print(f"{work:52} {ratio:5.2f}   {verdict:20} {seconds[with_ruviii]:.1f} s", flush=True)


def wide(folder, n_genes, n_samples):
    path = folder / "counts.csv"
    simulate_counts(n_genes, n_samples).to_csv(path)
    compare(
        f"{n_genes:,} × {n_samples:,} counts / read_csv",
        lambda: pd.read_csv(path, index_col=0),
        lambda: ruv.read_table(path),
    )


def compare_files(tool, folder, texts, name, n_samples, column, **options):
    paths = [folder / f"sample_{number}" / name for number in range(n_samples)]
    for number, path in enumerate(paths):
        path.parent.mkdir()
        path.write_text(texts[number % len(texts)])
    compare(
        f"{n_samples:,} files of {tool} / a loop of read_csv",
        lambda: [pd.read_csv(path, sep="\t", **options)[column].to_numpy() for path in paths],
        lambda: ruv.read_table(folder),
        repeats=1,
    )


def salmon(folder, n_genes, n_samples):
    texts = []
    for _, counts in simulate_counts(n_genes, N_DISTINCT).items():
        columns = {"Length": 1500, "EffectiveLength": 1320.5, "TPM": counts / 7, "NumReads": counts}
        table = pd.DataFrame(columns).astype({"NumReads": float})
        texts.append(table.to_csv(sep="\t", index_label="Name", float_format="%.3f"))
    compare_files("salmon", folder, texts, "quant.sf", n_samples, "NumReads")


def star(folder, n_genes, n_samples):
    rows = ["N_unmapped", "N_multimapping", "N_noFeature", "N_ambiguous"]
    unassigned = "".join(f"{row}\t900\t900\t900\n" for row in rows)
    texts = []
    for _, counts in simulate_counts(n_genes, N_DISTINCT).items():
        table = pd.concat([counts + counts // 50, counts // 50, counts], axis=1)
        texts.append(unassigned + table.to_csv(sep="\t", header=False))
    compare_files("STAR", folder, texts, "ReadsPerGene.out.tab", n_samples, 3, header=None)


def long(folder, n_genes, n_samples):
    path = folder / "long.csv"
    counts = simulate_counts(n_genes // 3, n_samples // 10)
    counts.stack().rename_axis(["gene", "sample"]).rename("count").to_csv(path)
    compare(
        f"A long table of {counts.size:,} rows / read_csv and pivot",
        lambda: pd.read_csv(path).pivot(index="sample", columns="gene", values="count"),
        lambda: ruv.read_table(path, long=("sample", "gene", "count")),
        target=3,
    )


PARTS = {part.__name__: part for part in (wide, salmon, star, long)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(PARTS))
    parser.add_argument("--genes", type=int, default=60_000)
    parser.add_argument("--samples", type=int, default=1000)
    arguments = parser.parse_args()
    logging.getLogger("ruviii").setLevel(logging.ERROR)
    for name in arguments.parts or PARTS:
        with tempfile.TemporaryDirectory() as folder:
            PARTS[name](Path(folder), arguments.genes, arguments.samples)
