"""The time that one call takes."""

import time
from typing import NamedTuple


class Seconds(NamedTuple):
    wall: float
    cpu: float


def timed(function, *arguments, **options):
    wall = time.perf_counter()
    cpu = time.process_time()
    function(*arguments, **options)
    return Seconds(time.perf_counter() - wall, time.process_time() - cpu)
