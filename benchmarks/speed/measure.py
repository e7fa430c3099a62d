"""Timing and peak memory, each measurement in a fresh process on one thread."""

import multiprocessing
import os
import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from pathlib import Path

THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")


@dataclass(frozen=True)
class Measured:
    seconds: float
    peak_mb: float  # of the whole process, with its libraries and its data
    result: object  # what the work returned, for checking that two rivals agree


@dataclass(frozen=True)
class Figure:
    """One line of the report."""

    work: str
    measured: str
    target: str
    met: bool


def measure(prepare, *args, repeats=3):
    """Time the function that `prepare(*args)` returns; keep the best of `repeats` calls.

    `prepare` must be a module-level function. What it does itself is not timed.
    """
    os.environ.update(dict.fromkeys(THREAD_VARIABLES, "1"))
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_run, prepare, args, repeats).result()


def _run(prepare, args, repeats):
    work, seconds = prepare(*args), []
    for _ in range(repeats):
        start = time.perf_counter()
        result = work()
        seconds.append(time.perf_counter() - start)
    return Measured(min(seconds), _peak_mb(), result)


def _peak_mb():
    if sys.platform == "linux":  # getrusage there would count the parent's peak as well
        status = Path("/proc/self/status").read_text()
        return int(status.partition("VmHWM:")[2].split()[0]) / 2**10
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
