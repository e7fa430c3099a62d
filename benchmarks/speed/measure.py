"""Timing and peak memory, each measurement in a fresh process on one thread."""

import io
import multiprocessing
import os
import resource
import subprocess
import sys
import tarfile
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")


@dataclass(frozen=True)
class Measured:
    seconds: float
    peak_mb: float  # of the whole process, with its libraries and its data
    result: object  # what the work returned, for checking that two rivals agree
    cpu_seconds: float  # of this process alone; other work on the machine disturbs it less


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


def in_turns(*rivals, rounds=25):
    """Prepare, for `measure`, work that calls rivals in turn and returns their seconds by round.

    A shared machine changes speed by a third from one second to the next, which would decide a
    close race between short calls unless each is compared with the one beside it.
    """
    works = [prepare() for prepare in rivals]

    def seconds(work):
        start = time.perf_counter()
        work()
        return time.perf_counter() - start

    return lambda: [[seconds(work) for work in works] for _ in range(rounds)]


@contextmanager
def checkout(commit):
    """Yield a folder with the package as it was at a commit, or None if git cannot supply it."""
    command = ["git", "-C", str(Path(__file__).parents[2]), "archive", commit, "causalsurv"]
    try:
        archive = subprocess.run(command, capture_output=True, check=True).stdout
    except (OSError, subprocess.CalledProcessError):
        yield None
        return
    with tempfile.TemporaryDirectory() as folder, tarfile.open(fileobj=io.BytesIO(archive)) as tar:
        for member in filter(tarfile.TarInfo.isfile, tar):
            path = Path(folder, member.name)
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(tar.extractfile(member).read())
        yield folder


@contextmanager
def importing_from(folder):
    """Make the processes that `measure` starts take the package from a `checkout`."""
    sys.path.insert(0, folder)  # a spawned process inherits it
    try:
        yield
    finally:
        sys.path.remove(folder)


def _run(prepare, args, repeats):
    work, seconds, cpu_seconds = prepare(*args), [], []
    for _ in range(repeats):
        start, cpu_start = time.perf_counter(), time.process_time()
        result = work()
        seconds.append(time.perf_counter() - start)
        cpu_seconds.append(time.process_time() - cpu_start)
    return Measured(min(seconds), _peak_mb(), result, min(cpu_seconds))


def _peak_mb():
    if sys.platform == "linux":  # getrusage there would count the parent's peak as well
        status = Path("/proc/self/status").read_text()
        return int(status.partition("VmHWM:")[2].split()[0]) / 2**10
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
