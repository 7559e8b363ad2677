"""The folder of results, whose files appear together or not at all."""

import io
import re
import shutil
import signal
import traceback
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, redirect_stderr
from pathlib import Path
from uuid import uuid4

import anndata as ad
import pandas as pd

from .._messages import Argument, Cure, InputError, examples
from .._tables.shapes.folder_files import is_zarr
from .._tables.writing import write_tsv
from .counts import ADJUSTED

RESULTS = (
    "adjusted.h5ad",
    "adjusted.tsv",
    "adjusted_counts.tsv",
    "factors.tsv",
    "compare.tsv",
    "samples.tsv",
    "features.tsv",
    "labels.tsv",
    "reference.h5ad",
    "report.html",
)


def check_folder(folder: Path, inputs: Iterable[Path], force: bool) -> None:
    if folder.exists() and not folder.is_dir():
        raise InputError(
            f"{folder} is a file.", Cure("Give a folder for ", Argument("output"), ".")
        )
    earlier = [folder / name for name in RESULTS if (folder / name).exists()]
    for source in filter(Path.exists, inputs):
        is_a_result = any(source.samefile(result) for result in earlier)
        holds_folder = is_zarr(source) and folder.resolve().is_relative_to(source.resolve())
        # A later run would take the results for samples.
        is_the_folder = folder.exists() and source.samefile(folder)
        if is_a_result or holds_folder or is_the_folder:
            raise InputError(
                f"The results would overwrite the input, {source}.",
                Cure("Give another folder for ", Argument("output"), "."),
            )
    if earlier and not force:
        raise InputError(
            f"{folder} already holds {examples(path.name for path in earlier)}.",
            Cure("Give ", Argument("force"), " to replace them."),
        )


@contextmanager
def _uninterrupted() -> Iterator[None]:
    usual_handlers = {}
    for number in (signal.SIGINT, signal.SIGTERM):
        usual_handlers[number] = signal.signal(number, signal.SIG_IGN)
    try:
        yield
    finally:
        for number, handler in usual_handlers.items():
            signal.signal(number, handler)


@contextmanager
def writing_hdf5(name: str) -> Iterator[None]:
    """Make a failed or interrupted write end the run as any other does.

    h5py loses an interrupt that comes while it tidies up, and tells of a full disk at length.
    """
    signals: list[int] = []

    def interrupt(number: int, _: object) -> None:
        signals.append(number)
        raise KeyboardInterrupt

    usual = {number: signal.signal(number, interrupt) for number in (signal.SIGINT, signal.SIGTERM)}
    try:
        with redirect_stderr(io.StringIO()):  # where it prints the errors that it cannot raise
            try:
                yield
            except (OSError, RuntimeError) as error:
                found = re.search(r"error message = '([^']*)'", str(error))
                cause = found[1] if found else str(error).partition("\n")[0]
                traceback.clear_frames(error.__traceback__)  # which closes what they hold
                raise InputError(
                    f"{name} could not be written ({cause}).",
                    Cure("Make room on the disk, or give another ", Argument("output"), "."),
                ) from None
    finally:
        for number, handler in usual.items():
            signal.signal(number, handler)
        if signals:
            raise KeyboardInterrupt


@contextmanager
def staged(folder: Path) -> Iterator[Path]:
    """Yield a hidden folder, whose files take their places only if the block ends well."""
    # It must be on the folder's own disk, where a move takes no time.
    nearest = next(path for path in (folder, *folder.absolute().parents) if path.is_dir())
    stage = nearest / f".ruviii-{uuid4().hex}"
    stage.mkdir()
    try:
        yield stage
        with _uninterrupted():
            folder.mkdir(parents=True, exist_ok=True)
            for name in RESULTS:
                if (stage / name).exists():
                    (stage / name).replace(folder / name)
                else:  # it would be taken for a result of this run
                    (folder / name).unlink(missing_ok=True)
    finally:
        shutil.rmtree(stage, ignore_errors=True)


def write_factors(adata: ad.AnnData, path: Path) -> None:
    factors = adata.obsm["ruviii_W"]
    names = [f"W{number + 1}" for number in range(factors.shape[1])]
    write_tsv(pd.DataFrame(factors, adata.obs_names, names), path, "sample")


def write_features(adata: ad.AnnData, path: Path) -> None:
    """Write the measures of each feature that the mass spectrometry recipe gave, if any."""
    table = adata.var.filter(regex="^ruviii_(share_gaps|qc_rsd_.*|blank_ratio)$")
    if len(table.columns):
        table = table.rename(columns=lambda name: name.removeprefix("ruviii_"))
        write_tsv(table, path, adata.var_names.name or "feature")


def write_values(adata: ad.AnnData, path: Path, samples_in: str) -> None:
    _write_table(adata, adata.to_df("ruviii"), path, samples_in)


def write_counts(adata: ad.AnnData, path: Path, samples_in: str) -> None:
    table = adata.to_df(ADJUSTED)
    whole_numbers = "Int64" if table.isna().any(axis=None) else "int64"
    _write_table(adata, table.astype(whole_numbers), path, samples_in)


def _write_table(adata: ad.AnnData, table: pd.DataFrame, path: Path, samples_in: str) -> None:
    if samples_in == "columns":
        write_tsv(table.T, path, adata.var_names.name or "feature")
    else:
        write_tsv(table, path, adata.obs_names.name or "sample")


def write_h5ad(adata: ad.AnnData, path: Path) -> None:
    for annotations in (adata.obs, adata.var):  # HDF5 takes a slash for a folder
        annotations.columns = [str(name).replace("/", "_") for name in annotations.columns]
    adata.write_h5ad(path)
