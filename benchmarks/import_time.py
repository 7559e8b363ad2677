"""The cost of importing ruviii, against anndata: python benchmarks/import_time.py"""

import subprocess
import sys
from functools import partial

from speed import best_times, report

STATEMENTS = ["import anndata", "import ruviii", "from ruviii import pp, tl, get"]
times = best_times(
    *(partial(subprocess.check_call, [sys.executable, "-c", code]) for code in STATEMENTS)
)
report(
    f"{STATEMENTS[1]} / {STATEMENTS[0]}",
    times[1] / times[0],
    1.2,
    detail=f"anndata takes {times[0]:.2f} s",
)
report(f"{STATEMENTS[2]} / {STATEMENTS[0]}", times[2] / times[0])
