"""Work in one thread leaves nothing behind for the others."""

import re
import warnings
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from threading import Event, Thread

import dask.array as da
import numpy as np
import pytest
from dask.callbacks import Callback
from threadpoolctl import ThreadpoolController

import ruviii as ruv
from ruviii._blocks import Job, as_matrix, threads
from ruviii._messages import muted, warn


@contextmanager
def held_by_another_thread(make_context):
    """Enter a context in a second thread. Yield the function that makes it leave."""
    entered, may_leave = Event(), Event()

    def hold():
        with make_context():
            entered.set()
            may_leave.wait(10)

    def leave():
        may_leave.set()
        thread.join()

    thread = Thread(target=hold)
    thread.start()
    entered.wait(10)
    try:
        yield leave
    finally:
        leave()


def test_a_step_that_is_muted_in_one_thread_silences_no_other():
    with (
        pytest.warns(ruv.RuvWarning, match="Still heard"),
        held_by_another_thread(muted),
    ):
        warn("Still heard.")


def test_recipes_on_two_threads_leave_the_filters_for_our_warnings_alone():
    def run(seed):
        adata = ruv.datasets.simulate(48, 300, n_replicates=1, rng=seed)
        adata.X = np.round(2 ** (adata.X / 2 + 3))
        ruv.pp.recipe_bulk(adata, unwanted="batch", biology="group")
        return adata.layers["ruviii"]

    before = [rule for rule in warnings.filters if rule[2] is ruv.RuvWarning]
    with ThreadPoolExecutor(2) as pool:
        results = list(pool.map(run, [0, 1, 0, 1]))
    assert [rule for rule in warnings.filters if rule[2] is ruv.RuvWarning] == before
    np.testing.assert_allclose(results[2], run(0), atol=1e-9)


def test_only_the_command_changes_the_warning_filters():
    pattern = re.compile(r"catch_warnings|simplefilter|filterwarnings")
    source = Path(ruv.__file__).parent
    found = [path for path in source.rglob("*.py") if pattern.search(path.read_text("utf-8"))]
    assert found == [source / "_cli" / "__init__.py"]


def test_limits_that_end_out_of_order_are_restored():
    with ThreadpoolController().select(user_api="blas").limit(limits=2):
        allowed = threads.cores()
        with (
            held_by_another_thread(lambda: threads.blas_threads(1)) as leave,
            threads.blas_threads(1),
        ):
            leave()
        assert threads.cores() == allowed


def test_a_pass_over_dask_neither_adds_nor_takes_global_callbacks():
    def count_callbacks(block):
        return [len(Callback.active)]

    matrix = as_matrix(da.ones((40, 3), chunks=(20, 3)))
    started = []
    # The user's own, which another thread may be using too.
    with Callback(start=started.append):
        (counts,) = matrix.run(Job(count_callbacks), label="Testing")
    assert counts == [1, 1]
    assert len(started) == 1
