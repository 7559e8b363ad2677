"""The report shares no state with the rest of the process."""

import threading
from concurrent.futures import ThreadPoolExecutor

import matplotlib.pyplot as plt
import pytest
from helpers import fitted, study

import ruviii as ruv
from ruviii._report import figures


def test_two_reports_on_two_threads_equal_those_made_alone(tmp_path, monkeypatch):
    def refuse(*_, **__):
        pytest.fail("the report used pyplot")

    studies = [fitted(study(12, 60, rng=seed), k=seed) for seed in (1, 2)]
    monkeypatch.setattr(figures, "DOTS_PER_INCH", 30)

    def report(number):
        path = tmp_path / f"{number}.html"
        ruv.report(studies[number], path)
        return path.read_text("utf-8")

    with monkeypatch.context() as patch:
        for name in ("figure", "subplots", "gcf", "close", "ioff", "show"):
            patch.setattr(plt, name, refuse)
        alone = [report(0), report(1)]

        # Both threads start each figure at the same moment.
        barrier = threading.Barrier(2, timeout=60)
        draw = figures._draw

        def draw_together(*arguments):
            barrier.wait()
            return draw(*arguments)

        patch.setattr(figures, "_draw", draw_together)
        with ThreadPoolExecutor(2) as pool:
            together = list(pool.map(report, [0, 1]))

    assert [page.count("data:image/png") for page in alone] == [3, 3]
    assert alone[0] != alone[1]
    assert together == alone
    assert not plt.get_fignums()
