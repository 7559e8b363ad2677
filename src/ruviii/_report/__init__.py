"""The HTML report, and its summary of a gene list. They call only public functions."""

from .gene_list import summarise
from .page import report

__all__ = ["report", "summarise"]
