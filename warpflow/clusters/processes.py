"""How a process that runs tasks on this machine is set up."""

import ctypes
import multiprocessing
import os
import platform
import signal
import sys
import threading
from concurrent.futures import ProcessPoolExecutor
from multiprocessing.connection import wait

# Each process compiles the kernels and keeps the compiler's memory, so further cores become threads.
MOST_PROCESSES = 16
#: glibc's malloc keeps freed memory up to these sizes. Handing it back costs a page fault for every 4 kB reused.
MALLOC_MMAP_THRESHOLD, MALLOC_TRIM_THRESHOLD = 32 * 2**20, 256 * 2**20
_M_TRIM_THRESHOLD, _M_TOP_PAD, _M_MMAP_THRESHOLD = -1, -2, -3


def can_fork() -> bool:
    """Forking is unsafe beside other threads, and with the system libraries of macOS."""
    return sys.platform == "linux" and threading.active_count() == 1


def parent_sentinel() -> int:
    parent = multiprocessing.parent_process()
    assert parent is not None
    return parent.sentinel


def _end_with_parent() -> None:
    wait([parent_sentinel()])
    os._exit(0)


def prepare_for_tasks() -> None:
    """For a worker, or a command that runs tasks on its own threads."""
    # blosc makes a lock for processes. Only fork's locks leave no semaphore after a kill.
    if "fork" in multiprocessing.get_all_start_methods():
        multiprocessing.set_start_method("fork", force=True)
    if platform.libc_ver()[0] == "glibc":
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(_M_MMAP_THRESHOLD, MALLOC_MMAP_THRESHOLD)
        mallopt(_M_TRIM_THRESHOLD, MALLOC_TRIM_THRESHOLD)
        # A thread's heaps ignore the threshold, and are kept only if this is as large as one of them.
        mallopt(_M_TOP_PAD, 64 * 2**20)


def become_worker() -> None:
    threading.Thread(target=_end_with_parent, daemon=True).start()
    prepare_for_tasks()


def leave_signals_to_driver() -> None:
    # Ctrl-C reaches the whole process group, and is the driver's to handle.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    for name in ("SIGTERM", "SIGHUP"):
        if hasattr(signal, name) and callable(signal.getsignal(getattr(signal, name))):
            signal.signal(getattr(signal, name), signal.SIG_DFL)


def _become_fork() -> None:
    leave_signals_to_driver()
    become_worker()


def forked_pool(size: int) -> ProcessPoolExecutor:
    """For a command between two graphs. Its only other threads are then zarr's, which are idle and expect forks."""
    pool = ProcessPoolExecutor(size, multiprocessing.get_context("fork"), _become_fork)
    # The first task makes every fork, and must come before the progress display starts its thread.
    pool.submit(int)
    return pool
