"""Running jobs side by side, with their progress on standard error."""

import multiprocessing
import os
import signal
import threading
from collections.abc import Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ProcessPoolExecutor, wait
from dataclasses import replace
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeRemainingColumn
from threadpoolctl import threadpool_limits

from tidewatt_simulation.backtest.replay import Result, Run, replay

_REFRESH_SECONDS = 0.5
_LINES_PER_JOB = 4  # of progress, where standard error is not a terminal
_shares: Any = None  # in a worker: the array of each job's progress that it shares with the parent


def run_jobs(jobs: Sequence[Run], scratch: Path, workers: int | None = None) -> dict[str, Result]:
    """Results by label. A job that ends like another waits for it. Each gets its own folder in `scratch`."""
    context = multiprocessing.get_context("spawn")
    shares = context.RawArray("d", len(jobs))
    lifeline, held = context.Pipe(duplex=False)
    results: dict[str, Result] = {}
    waiting = dict(enumerate(jobs))
    running: dict[Future[Result], Run] = {}
    workers = min(workers or _cores(), len(jobs))
    pool = ProcessPoolExecutor(workers, context, _start_worker, (shares, lifeline))
    with lifeline, pool, held, _Display(jobs) as display:
        while waiting or running:
            ready = [number for number, job in waiting.items() if job.ends_like in (None, *results)]
            for number in ready[: workers - len(running)]:
                job = waiting.pop(number)
                if job.ends_like:
                    job = replace(job, endings=results[job.ends_like].totals.endings)
                running[pool.submit(_work, job, number, scratch / str(number))] = job
            for done in wait(running, _REFRESH_SECONDS, FIRST_COMPLETED).done:
                results[running.pop(done).label] = done.result()
            display.show(list(shares))
        pool.shutdown()
    return results


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _start_worker(shares: Any, lifeline: Connection) -> None:
    global _shares
    _shares = shares
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threadpool_limits(1)  # more threads would only fight the other workers, and could change the last digits

    def end_with_parent() -> None:
        lifeline.poll(None)  # the parent's end closes when it gives up or dies
        os._exit(1)

    threading.Thread(target=end_with_parent, daemon=True).start()


def _work(job: Run, number: int, folder: Path) -> Result:
    folder.mkdir()
    return replay(job, folder, lambda share: _shares.__setitem__(number, share))


class _Display(Progress):
    def __init__(self, jobs: Sequence[Run]) -> None:
        console = Console(stderr=True, markup=False, highlight=False)
        columns = (
            TextColumn("{task.description}", markup=False),
            BarColumn(),
            TaskProgressColumn(),
            TimeRemainingColumn(),
        )
        super().__init__(*columns, console=console, disable=not console.is_terminal)
        for job in jobs:
            self.add_task(job.label, total=1)

    def show(self, shares: Sequence[float]) -> None:
        for task, share in zip(self.tasks, shares, strict=True):
            if self.disable and int(share * _LINES_PER_JOB) > int(task.completed * _LINES_PER_JOB):
                self.console.print(f"{task.description}: {share:.0%}")
            self.update(task.id, completed=share)
