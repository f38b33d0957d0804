"""Handing tasks to workers in order, with their progress on standard error."""

from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, wait
from contextlib import AbstractContextManager
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path
from typing import Generic

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeRemainingColumn

from tidewatt_models.errors import InputError
from tidewatt_simulation.executor.local import local_workers
from tidewatt_simulation.executor.workers import T, Work, Workers

_REFRESH_SECONDS = 0.5
_LINES_PER_TASK = 4  # of progress, where standard error is not a terminal


@dataclass(frozen=True)
class Task(Generic[T]):
    label: str
    prepare: Callable[[], Work[T]]  # called by the client when the task's turn comes, so waiting tasks hold no inputs
    after: str | None = None  # the label of a task that must end first


def run_tasks(
    tasks: Sequence[Task[T]],
    on_done: Callable[[str, T], None],
    scratch: Path,
    jobs: int | None = None,
    dask: str | None = None,
) -> None:
    """Start `tasks` in order, `jobs` at once, and give each label and result to `on_done`.

    They run on the Dask scheduler at the address `dask`, or else in local processes that keep their files in `scratch`.
    """
    if not tasks:
        return
    waiting = dict(enumerate(tasks))
    running: dict[Future[T], str] = {}
    ended: set[str | None] = {None}
    with _workers(len(tasks), scratch, jobs, dask) as workers, _Display([task.label for task in tasks]) as display:
        while waiting or running:
            ready = [number for number, task in waiting.items() if task.after in ended]
            assert ready or running, "a task waits for one that is not there"
            for number in ready[: max(0, workers.slots() - len(running))]:
                task = waiting.pop(number)
                running[workers.submit(task.prepare(), number)] = task.label
            for done in wait(running, _REFRESH_SECONDS, FIRST_COMPLETED).done:
                label = running.pop(done)
                on_done(label, workers.result(done, label))
                ended.add(label)
            display.show(workers.shares())


def _workers(tasks: int, scratch: Path, jobs: int | None, dask: str | None) -> AbstractContextManager[Workers]:
    if dask is None:
        return local_workers(tasks, scratch, jobs)
    if not dask.strip():
        raise InputError("--dask: the address is empty")
    if not find_spec("distributed"):
        raise InputError("--dask needs an extra: pip install 'tidewatt[dask]'")
    from tidewatt_simulation.executor.cluster import dask_workers

    return dask_workers(tasks, dask, jobs)


class _Display(Progress):
    """The progress display. On a terminal it shows the tasks that run, and one bar for all."""

    def __init__(self, labels: Sequence[str]) -> None:
        console = Console(stderr=True, markup=False, highlight=False, emoji=False)
        columns = (
            TextColumn("{task.description}", markup=False),
            BarColumn(),
            TaskProgressColumn(),
            TimeRemainingColumn(),
        )
        super().__init__(*columns, console=console, disable=not console.is_terminal)
        for label in labels:
            self.add_task(label, total=1, visible=False)
        self._all = self.add_task("All runs", total=len(labels))

    def show(self, shares: Sequence[float]) -> None:
        for task, share in zip(self.tasks[:-1], shares, strict=True):
            if self.disable and int(share * _LINES_PER_TASK) > int(task.completed * _LINES_PER_TASK):
                self.console.print(f"{task.description}: {share:.0%}")
            self.update(task.id, completed=share, visible=0 < share < 1)
        self.update(self._all, completed=sum(shares))
