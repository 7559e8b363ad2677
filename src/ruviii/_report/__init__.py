"""The HTML report. It calls only public functions."""

from .page import report

__all__ = ["report"]
