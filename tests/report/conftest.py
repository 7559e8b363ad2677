import html
import re

import pytest

import ruviii as ruv
from ruviii._report import figures


@pytest.fixture
def words(tmp_path, monkeypatch):
    """Return a function that gives the text of a report. Drawing takes long, and is left out."""
    monkeypatch.setattr(figures, "_draw", lambda title, text, _: figures.Picture(title, text, ""))

    def read(adata, **options):
        ruv.report(adata, tmp_path / "report.html", **options)
        body = (tmp_path / "report.html").read_text("utf-8").partition("<body>")[2]
        return " ".join(html.unescape(re.sub("<[^>]*>", " ", body)).split())

    return read
