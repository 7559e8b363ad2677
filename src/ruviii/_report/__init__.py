"""The HTML report, and the verdict and the summary of a gene list that the command prints too.

They build on `tl`, `get` and `pl`, with a few private helpers of those, and read the fit's entry in
`uns`. From the layers beneath they import only statistics, from `_core/metrics`.
"""

from .gene_list import summarise
from .page import report, write_report

__all__ = ["report", "summarise", "write_report"]
