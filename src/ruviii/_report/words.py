"""How the page writes names."""

from collections.abc import Iterable


def quoted(names: Iterable[str]) -> str:
    """Return “a”, or “a” and “b”, or “a”, “b” and “c”."""
    *first, last = (f"“{name}”" for name in names)
    return f"{', '.join(first)} and {last}" if first else last


def in_words(column: str, key: str) -> str:
    """Name a column that a recipe made, such as "ruviii_specimen", as a reader would."""
    if not column.startswith(f"{key}_"):
        return column
    return column.removeprefix(f"{key}_").replace("_", " ")
