"""Worker processes on this machine."""

import logging
import multiprocessing
import os
import signal
import threading
from collections.abc import Iterator, Sequence
from concurrent.futures import Future, ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from contextlib import contextmanager
from dataclasses import dataclass
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any

from tidewatt_models.errors import InputError
from tidewatt_simulation.executor.workers import T, Work, Workers, carry_out

_shares: Any = None  # in a worker: the array of each task's progress that it shares with the parent


@contextmanager
def local_workers(tasks: int, scratch: Path, jobs: int | None) -> Iterator[Workers]:
    """Worker processes that end with the block, whatever they are doing."""
    context = multiprocessing.get_context("spawn")
    shares = context.RawArray("d", tasks)
    lifeline, held = context.Pipe(duplex=False)
    count = min(jobs or _cores(), tasks)
    with lifeline, ProcessPoolExecutor(count, context, _start_worker, (shares, lifeline)) as pool, held:
        yield _Processes(pool, count, scratch, shares)
        pool.shutdown()


@dataclass(frozen=True)
class _Processes:
    pool: ProcessPoolExecutor
    count: int
    scratch: Path
    progress: Any

    def submit(self, work: Work[T], number: int) -> Future[T]:
        return self.pool.submit(_work, work, number, self.scratch)

    def result(self, future: Future[T], label: str) -> T:
        try:
            return future.result()
        except BrokenProcessPool:
            raise InputError(f"{label}: a worker process died; if memory ran out, give fewer --jobs") from None

    def slots(self) -> int:
        return self.count

    def shares(self) -> Sequence[float]:
        return list(self.progress)


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _start_worker(shares: Any, lifeline: Connection) -> None:
    global _shares
    _shares = shares
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    logging.getLogger("tidewatt_agents").addHandler(logging.NullHandler())  # its lines name no run, site or time

    def end_with_parent() -> None:
        lifeline.poll(None)  # the parent's end closes when it gives up or dies
        os._exit(1)

    threading.Thread(target=end_with_parent, daemon=True).start()


def _work(work: Work[T], number: int, scratch: Path) -> T:
    return carry_out(work, scratch, lambda share: _shares.__setitem__(number, share))
