"""The command's flags, which take the names of the functions' arguments."""

from argparse import ArgumentParser, BooleanOptionalAction, RawDescriptionHelpFormatter
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from .. import __version__


def number_or_rule(text: str) -> int | str:
    return int(text) if text.isdecimal() else text


def _columns(text: str) -> dict[str, Any]:
    return {"nargs": "+", "action": "extend", "metavar": "COLUMN", "help": text}


FLAGS: dict[str, dict[str, Any]] = {
    "unwanted": _columns("categories of unwanted variation, such as the batch"),
    "batch": _columns("the batches"),
    "continuous": _columns("unwanted quantities"),
    "biology": _columns("the biology to keep"),
    "cell_type": _columns("labels, for all cells or some"),
    "within": _columns("conditions that are never compared as replicates"),
    "replicates": _columns("the specimen of each observation, so that repeats share a label"),
    "anchors": {
        "metavar": "COLUMN",
        "help": "true for a reference sample that was run in every batch",
    },
    "order": {"metavar": "COLUMN", "help": "the run order"},
    "qc": {"metavar": "COLUMN", "help": "true for the pooled QCs"},
    "prps": {"nargs": "+", "metavar": "KEY", "help": "pseudo-samples that the input already holds"},
    "controls": {
        "nargs": "+",
        "metavar": "NAME",
        "help": "negative controls: names, a true/false column, or 'all'",
    },
    "k": {"type": number_or_rule, "help": "the number of unwanted factors (default: auto)"},
    "max_k": {"type": int, "help": "the largest k to consider"},
    "min_size": {"type": int, "help": "the fewest observations in a pseudo-sample"},
    "n_comps": {"type": int, "help": "the number of principal components"},
    "pool": {
        "action": BooleanOptionalAction,
        "help": "subtract only what the batch predicts among like cells",
    },
    "log": {
        "action": BooleanOptionalAction,
        "help": "take log2; --no-log is for values that are logs already",
    },
    "layer": {"help": "the layer of an h5ad or zarr input, if not X"},
    "rng": {"type": int, "metavar": "SEED", "help": "the seed (default: 0)"},
}
READING: dict[str, dict[str, Any]] = {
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
}


@dataclass(frozen=True)
class Command:
    function: str
    purpose: str
    flags: str  # a star marks one that is required
    example: str


COMMANDS = {
    "bulk": Command(
        "recipe_bulk",
        "adjust raw bulk counts",
        "unwanted continuous biology replicates within controls k min_size layer rng",
        "counts.tsv --samples sheet.csv --unwanted batch --biology condition -o result",
    ),
    "cells": Command(
        "recipe_single_cell",
        "integrate log-normalised cells, streamed from disk",
        "batch* cell_type within continuous anchors controls k pool n_comps layer rng",
        "cells.h5ad --batch sample --within condition -o result",
    ),
    "mass-spec": Command(
        "recipe_mass_spec",
        "adjust mass spectrometry intensities",
        "batch order replicates qc biology controls k log layer rng",
        "peaks.csv --samples runs.csv --batch batch --order order --qc is_qc -o result",
    ),
    "adjust": Command(
        "ruviii",
        "run plain RUV-III on log values",
        "controls* replicates prps k max_k pool layer rng",
        "logs.tsv --samples sheet.csv --replicates specimen --controls all -o result",
    ),
}


def _add(group: Any, name: str, options: dict[str, Any]) -> None:
    group.add_argument(*dict.fromkeys([f"--{name.replace('_', '-')}", f"--{name}"]), **options)


def parser() -> ArgumentParser:
    style: dict[str, Any] = {"formatter_class": RawDescriptionHelpFormatter, "allow_abbrev": False}
    top = ArgumentParser(
        "ruviii",
        description="Remove unwanted variation with RUV-III, and write the result with a report.",
        epilog=f"example:\n  ruviii bulk {COMMANDS['bulk'].example}",
        **style,
    )
    top.add_argument("--version", action="version", version=f"ruviii {__version__}")
    commands = top.add_subparsers(dest="command", required=True)
    for name, command in COMMANDS.items():
        own = commands.add_parser(
            name,
            help=command.purpose,
            usage=f"ruviii {name} INPUT -o FOLDER [options]",
            description=f"{command.purpose[0].upper()}{command.purpose[1:]}, with ruviii.pp.{command.function}.",
            epilog=f"example:\n  ruviii {name} {command.example}",
            **style,
        )
        own.add_argument(
            "input", type=Path, metavar="INPUT", help="a table, an h5ad file or a zarr store"
        )
        own.add_argument(
            "-o",
            "--output",
            type=Path,
            required=True,
            metavar="FOLDER",
            help="where the results go",
        )
        own.add_argument(
            "--force", action="store_true", help="replace earlier results in that folder"
        )
        reading, adjusting, testing = map(
            own.add_argument_group, ("reading a table", "adjusting", "testing")
        )
        reading.add_argument("--samples", type=Path, metavar="FILE", help="the sample sheet")
        testing.add_argument(
            "--compare", metavar="FACTOR", help="test each gene against this column"
        )
        for flag in command.flags.split():
            _add(
                adjusting,
                flag.rstrip("*"),
                {**FLAGS[flag.rstrip("*")], "required": flag.endswith("*")},
            )
        for group, flags in ((reading, READING), (testing, TESTING)):
            for flag, options in flags.items():
                _add(group, flag, options)
    return top
