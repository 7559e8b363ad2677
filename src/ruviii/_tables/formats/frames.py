"""A table that its format wraps in lines about its columns."""

from dataclasses import dataclass

from ..parse.grid import Grid
from .tools import Tool


@dataclass(frozen=True)
class Frame:
    grid: Grid
    columns: dict[int, str]  # those of values, and their names
    about_columns: dict[str, dict[int, str]]
    missing_code: int | None = None
    index: int | None = None  # the column that names the rows, where the format fixes it
    samples_in: str = "columns"
    tool: Tool | None = None  # for a file of one sample
