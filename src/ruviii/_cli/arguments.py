"""The command's flags, which take the names of the functions' arguments."""

from argparse import (
    Action,
    ArgumentError,
    ArgumentParser,
    BooleanOptionalAction,
    Namespace,
    RawDescriptionHelpFormatter,
)
from collections.abc import Iterable
from dataclasses import dataclass, field
from fractions import Fraction
from pathlib import Path
from typing import Any

from .. import __version__


def number_or_rule(text: str) -> int | str:
    return int(text) if text.isdecimal() else text


class _AddContrast(Action):
    """Turns ``dosed none=-1 high=1`` into ``{"dosed": {"none": -1.0, "high": 1.0}}``."""

    def __call__(
        self, parser: ArgumentParser, namespace: Namespace, words: Any, flag: str | None = None
    ) -> None:
        name, *terms = words
        weights = {}
        for term in terms:
            level, _, weight = term.rpartition("=")
            try:
                weights[level] = float(Fraction(weight))  # thirds are typed as 1/3
            except (ValueError, ZeroDivisionError):
                raise ArgumentError(self, f"{term!r} is not LEVEL=WEIGHT") from None
        contrasts = getattr(namespace, self.dest) or {}
        if "=" in name or "" in weights or not terms:
            raise ArgumentError(self, "give a name, and then LEVEL=WEIGHT for each level")
        if name in contrasts or len(weights) < len(terms):
            raise ArgumentError(self, f"{name!r}, or one of its levels, is given twice")
        setattr(namespace, self.dest, contrasts | {name: weights})


def _columns(text: str) -> dict[str, Any]:
    return {"nargs": "+", "action": "extend", "metavar": "COLUMN", "help": text}


def _marks(text: str) -> dict[str, Any]:
    return {"metavar": MARKS, "help": f"{text}: a yes/no column, or such as type=QC"}


MARKS = "COLUMN[=VALUE]"
ADJUSTING: dict[str, dict[str, Any]] = {
    "unwanted": _columns("categories of unwanted variation, such as the batch"),
    "batch": _columns("the batches"),
    "continuous": _columns("unwanted quantities"),
    "biology": _columns("the biology to keep"),
    "cell_type": _columns("labels, for all cells or some"),
    "within": _columns("conditions that are never compared as replicates"),
    "replicates": _columns("the specimen of each observation, so that repeats share a label"),
    "anchors": _marks("a reference sample that was run in every batch"),
    "order": {"metavar": "COLUMN", "help": "the run order"},
    "qc": _marks("the pooled QCs"),
    "blank": _marks("solvent blanks, empty channels and conditioning runs"),
    "loading": {
        "action": BooleanOptionalAction,
        "help": "remove each run's overall level (default: decide from the data)",
    },
    "prps": {"nargs": "+", "metavar": "KEY", "help": "pseudo-samples that the input already holds"},
    "controls": {
        "nargs": "+",
        "metavar": "NAME",
        "help": "negative controls: names, a true/false column, or 'all'",
    },
    "k": {"type": number_or_rule, "help": "the number of unwanted factors (default: auto)"},
    "max_k": {"type": int, "help": "the largest k to consider"},
    "min_size": {"type": int, "help": "no longer has an effect"},
    "n_comps": {"type": int, "help": "the number of principal components"},
    "pool": {
        "action": BooleanOptionalAction,
        "help": "subtract only what the batch predicts among like cells",
    },
    "align_conditions": {
        "action": "store_true",
        "default": None,
        "help": "also give principal components in which the conditions are aligned",
    },
    "log": {
        "action": BooleanOptionalAction,
        "help": "take log2; --no-log is for values that are logs already",
    },
    "reference": {"type": Path, "metavar": "FILE", "help": "a reference.h5ad or an adjusted.h5ad"},
    "layer": {"help": "the layer of an h5ad or zarr input, if not X"},
    "rng": {"type": int, "metavar": "SEED", "help": "the seed (default: 0)"},
}
READING: dict[str, dict[str, Any]] = {
    "samples": {"type": Path, "metavar": "FILE", "help": "the sample sheet"},
    "columns": {
        "nargs": "+",
        "metavar": "NAME",
        "help": "the columns of values: names, or patterns such as '* Intensity'",
    },
    "index": {"metavar": "COLUMN", "help": "the column that names the rows"},
    "long": {
        "nargs": 3,
        "metavar": ("SAMPLE", "FEATURE", "VALUE"),
        "help": "these columns of a table with a row for each sample and feature",
    },
    "genes": {"type": Path, "metavar": "FILE", "help": "two columns: transcripts and their genes"},
    "samples_in": {"choices": ["columns", "rows"], "help": "which way round the table is"},
    "sheet": {"help": "the sheet of a workbook"},
    "decimal": {"metavar": "MARK", "help": "'.' or ',', where the file leaves it in doubt"},
    "encoding": {"help": "the code page, where the file leaves it in doubt"},
}
TESTING: dict[str, dict[str, Any]] = {
    "sample": _columns("the independent unit, such as the donor"),
    "groupby": {"metavar": "COLUMN", "help": "groups, such as cell types, to test separately"},
    "covariates": _columns("further terms of the model"),
    "baseline": {"metavar": "LEVEL", "help": "the level that effects are measured from"},
    "interaction": {
        "metavar": "COLUMN",
        "help": "test whether the effect differs between its levels",
    },
    "contrasts": {
        "nargs": "+",
        "action": _AddContrast,
        "metavar": ("NAME", "LEVEL=WEIGHT"),
        "help": "such as: dosed none=-1 low=0.5 high=0.5; repeat the flag for more",
    },
    "joint": {"action": "store_true", "default": None, "help": "one F test of all the contrasts"},
    "min_cells": {"type": int, "help": "the fewest cells of a specimen in a group (default: 10)"},
    "n_hidden": {"type": int, "help": "the most hidden factors to learn; 0 gives the plain test"},
    "test_controls": {
        "nargs": "+",
        "metavar": "NAME",
        "help": "genes that don't respond: names, a true/false column, or 'all' for most genes",
    },
    "min_effect": {"type": float, "metavar": "SIZE", "help": "test whether effects exceed this"},
    "gene_symbols": {"metavar": "COLUMN", "help": "the annotation that names genes in the report"},
    "counts": {"metavar": "LAYER", "help": "the layer of raw counts, in an h5ad or zarr input"},
}


@dataclass(frozen=True)
class Command:
    function: str  # in `ruviii.pp`
    purpose: str
    example: str
    optional: list[str]  # keys of ADJUSTING
    required: list[str] = field(default_factory=list)

    @property
    def flags(self) -> list[str]:
        return [*self.required, *self.optional]


COMMANDS = {
    "bulk": Command(
        function="recipe_bulk",
        purpose="adjust bulk counts, or with --no-log their logs",
        example="counts.tsv --samples sheet.csv --unwanted batch --biology condition -o result",
        optional=[
            *["unwanted", "continuous", "biology", "replicates", "within"],
            *["controls", "k", "log", "min_size", "layer", "rng"],
        ],
    ),
    "cells": Command(
        function="recipe_single_cell",
        purpose="integrate raw or log-normalised cells, streamed from disk",
        example="cells.h5ad --batch sample --within condition -o result",
        optional=[
            *["batch", "cell_type", "within", "align_conditions", "continuous", "anchors"],
            *["controls", "k", "pool", "n_comps", "layer", "rng"],
        ],
    ),
    "mass-spec": Command(
        function="recipe_mass_spec",
        purpose="adjust mass spectrometry intensities",
        example="peaks.csv --samples runs.csv --batch batch --order order --qc is_qc -o result",
        optional=[
            *["batch", "order", "replicates", "qc", "blank", "biology"],
            *["controls", "loading", "k", "log", "layer", "rng"],
        ],
    ),
    "adjust": Command(
        function="ruviii",
        purpose="run plain RUV-III on log values",
        example="logs.tsv --samples sheet.csv --replicates specimen --controls all -o result",
        required=["controls"],
        optional=["replicates", "prps", "k", "max_k", "pool", "layer", "rng"],
    ),
    "map": Command(
        function="apply",
        purpose="adjust new cells or samples with a reference, and transfer its labels",
        example="new.h5ad --reference atlas/reference.h5ad --batch sample -o result",
        required=["reference"],
        optional=["batch", "layer"],
    ),
}
# The commands that also write adjusted counts.
ADJUST_COUNTS = {"bulk", "cells"}
STYLE: dict[str, Any] = {"formatter_class": RawDescriptionHelpFormatter, "allow_abbrev": False}


def _add_flag(group: Any, name: str, **options: Any) -> None:
    """Accept both ``--cell-type`` and, as the function spells it, ``--cell_type``."""
    spellings = [f"--{name.replace('_', '-')}"]
    if "_" in name:
        spellings.append(f"--{name}")
    group.add_argument(*spellings, **options)


def _add_command(subparsers: Any, name: str, command: Command) -> None:
    purpose = command.purpose[0].upper() + command.purpose[1:]
    subparser = subparsers.add_parser(
        name,
        help=command.purpose,
        usage=f"ruviii {name} INPUT -o FOLDER [options]",
        description=f"{purpose}, with ruviii.pp.{command.function}.",
        epilog=f"example:\n  ruviii {name} {command.example}",
        **STYLE,
    )
    subparser.add_argument(
        "input",
        type=Path,
        nargs="+",
        metavar="INPUT",
        help="a table, an h5ad file, a zarr store, or files of one sample each or their folder",
    )
    subparser.add_argument(
        "-o", "--output", type=Path, required=True, metavar="FOLDER", help="where the results go"
    )
    subparser.add_argument(
        "--force", action="store_true", help="replace earlier results in that folder"
    )

    reading = subparser.add_argument_group("reading a table")
    for flag, options in READING.items():
        _add_flag(reading, flag, **options)

    adjusting = subparser.add_argument_group("adjusting")
    if name != "cells":
        text = "samples to leave out, by name"
        adjusting.add_argument("--exclude", **_columns(text) | {"metavar": "SAMPLE"})
    for flag in command.flags:
        _add_flag(adjusting, flag, required=flag in command.required, **ADJUSTING[flag])

    if name == "map":
        text = "the reference's columns to transfer (default: all those of a reference.h5ad)"
        adjusting.add_argument("--labels", **_columns(text))
    else:
        sharing = subparser.add_argument_group("sharing")
        text = "also write reference.h5ad, for `ruviii map`"
        _add_flag(sharing, "write_reference", action="store_true", help=text)
        if name == "cells":
            text = "the labels that it holds (default: --cell-type)"
            sharing.add_argument("--labels", **_columns(text))

    judging = subparser.add_argument_group("judging")
    judging.add_argument(
        "--check", **_columns("biology for the report to check, such as sex; the fit never sees it")
    )

    testing = subparser.add_argument_group("testing")
    testing.add_argument("--compare", metavar="FACTOR", help="test each gene against this column")
    for flag, options in TESTING.items():
        _add_flag(testing, flag, **options)


def parser() -> ArgumentParser:
    top = ArgumentParser(
        "ruviii",
        description="Remove unwanted variation with RUV-III, and write the result with a report.",
        epilog=f"example:\n  ruviii bulk {COMMANDS['bulk'].example}",
        **STYLE,
    )
    top.add_argument("--version", action="version", version=f"ruviii {__version__}")
    subparsers = top.add_subparsers(dest="command", required=True)
    for name, command in COMMANDS.items():
        _add_command(subparsers, name, command)
    return top


def given(arguments: Namespace, flags: Iterable[str]) -> dict[str, Any]:
    """Return those of these flags that the user gave, with their values."""
    values = {flag: getattr(arguments, flag) for flag in flags}
    return {flag: value for flag, value in values.items() if value is not None}
