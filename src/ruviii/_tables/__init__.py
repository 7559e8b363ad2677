"""Files as people save them, to tables."""

from .reading import read_table

__all__ = ["read_table"]
