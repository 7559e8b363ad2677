"""Files as people save them, to tables.

One file is read in steps, which `wide.py` takes in turn:

1. Find the grid: `files`, `encodings` and `workbooks` give lines, `headers` and `grid` a table.
2. Recognise the layout: `layouts`, with `tools` for programs, and `framed` for GCT and GEO.
3. Read the values: `values`, with `cells` and `decimals`.
4. Choose the columns: `choosing` where they are named, and `belonging` or `turned` where they are
   not. All know the usual headings through `words`. Then `rows` names the rows, and `building` puts
   the parts together.
5. Join the sheet: `sheets`, with `matching`.

`long` and `folders` build a table of the same kind from a long file, or from many files.
"""

from .reading import read_table

__all__ = ["read_table"]
