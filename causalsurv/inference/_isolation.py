"""The conditions under which a replicate runs, whichever process or thread it lands on."""

import threading
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import Any

import numpy as np
from threadpoolctl import ThreadpoolController


@cache
def _thread_pools() -> Any:
    return ThreadpoolController()


class _Isolation:
    """Warning filters and BLAS limits belong to the process, so its threads share one change."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.logs: dict[int, list[tuple[str, str]]] = {}
        self.changes = ExitStack()

    def begin(self) -> None:
        # The number of BLAS threads changes the order of sums, and so the last digits.
        self.changes.enter_context(_thread_pools().limit(limits=1))
        self.changes.enter_context(warnings.catch_warnings())
        warnings.simplefilter("always")
        original = warnings.showwarning

        def record(message: Any, category: type[Warning], *where: Any, **more: Any) -> None:
            log = self.logs.get(threading.get_ident())
            if log is None:
                original(message, category, *where, **more)
            elif (category.__name__, str(message)) not in log:
                log.append((category.__name__, str(message)))

        warnings.showwarning = record


_STATE = _Isolation()


@contextmanager
def isolated() -> Iterator[list[tuple[str, str]]]:
    """Run on one BLAS thread, collecting this thread's warnings as (category, message)."""
    thread = threading.get_ident()
    with _STATE.lock:
        if not _STATE.logs:
            _STATE.begin()
        outer = _STATE.logs.get(thread)
        log = _STATE.logs[thread] = []
    try:
        with np.errstate(all="warn", under="ignore"):  # NumPy's defaults, as in a new process
            yield log
    finally:
        with _STATE.lock:
            del _STATE.logs[thread]
            if outer is not None:
                _STATE.logs[thread] = outer
            if not _STATE.logs:
                _STATE.changes.close()
