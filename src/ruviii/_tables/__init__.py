"""Files as people save them, to tables.

One file is read in steps, a folder to each, which `shapes/wide.py` takes in turn:

1. `io` gives the file's lines, and `parse` finds the grid in them.
2. `formats` recognises the program that wrote it, if that is known.
3. `parse` reads the values.
4. `columns` chooses those that hold the samples. It knows the usual headings through `words.py`.
5. `sample_sheet` joins the sheet.

`shapes` also builds a table of the same kind from a long file, or from many files.
"""

from .reading import read_table

__all__ = ["read_table"]
