"""The workers of an existing Dask cluster.

A scheduler unpickles what it is sent, and need not have tidewatt. So a task travels as bytes, beside a small function
that is pickled by value and checks the worker's versions before it opens them.
"""

import asyncio
import pickle
import threading
import time
import uuid
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import dask
import distributed
from dask.utils import parse_timedelta
from distributed.versions import VersionMismatchWarning, get_versions

from tidewatt_models.errors import InputError
from tidewatt_simulation.executor.versions import code_versions
from tidewatt_simulation.executor.workers import T, Work, Workers, carry_out

_PROGRESS_STEP = 0.01  # each report is a message through the scheduler
_ADVICE = "every worker needs the same tidewatt and libraries as this command"
_one_at_a_time = threading.Lock()  # in a worker: limits on threads hold for the whole process, and so does the GIL


@contextmanager
def dask_workers(tasks: int, address: str, jobs: int | None) -> Iterator[Workers]:
    """The workers of the scheduler at `address`. Whatever still runs when the block ends is cancelled."""
    patience_seconds = parse_timedelta(dask.config.get("distributed.comm.timeouts.connect"))
    # Asked first, since a client that fails to start against another version hangs for a minute as it closes.
    _check_protocol(f"--dask {address}: the scheduler", _scheduler_versions(address, patience_seconds))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", VersionMismatchWarning)  # those that matter are refused by name
        warnings.filterwarnings("ignore", "Sending large graph")
        try:
            client = distributed.Client(address, timeout=patience_seconds, set_as_default=False, name="tidewatt")
        except OSError as error:
            raise InputError(f"--dask {address}: cannot reach a scheduler: {error}") from None
        with client:
            cluster = _Cluster(client, address, tasks, jobs, patience_seconds)
            cluster.check_workers()
            yield cluster


def _scheduler_versions(address: str, patience_seconds: float) -> Any:
    async def ask() -> Any:
        arguments = distributed.Security().get_connection_args("client")
        async with distributed.rpc(address, connection_args=arguments, timeout=patience_seconds) as scheduler:
            return await asyncio.wait_for(scheduler.versions(), 2 * patience_seconds)

    with ThreadPoolExecutor(1) as thread:  # in a notebook, this thread has an event loop already
        try:
            return thread.submit(asyncio.run, ask()).result()
        except ValueError as error:
            raise InputError(f"--dask {address}: should look like tcp://HOST:8786 ({error})") from None
        except Exception as error:  # whatever else listens there can make Dask raise anything
            raise InputError(f"--dask {address}: cannot reach a scheduler: {str(error) or 'no answer'}") from None


def _check_protocol(peer: str, versions: dict[str, Any]) -> None:
    def protocol(packages: dict[str, str]) -> str:
        return f"Python {'.'.join(packages['python'].split('.')[:2])} and distributed {packages['distributed']}"

    theirs, ours = protocol(versions["packages"]), protocol(get_versions()["packages"])
    if theirs != ours:
        raise InputError(f"{peer} has {theirs}, but this command has {ours}")


class _Cluster:
    def __init__(self, client: Any, address: str, tasks: int, jobs: int | None, patience_seconds: float) -> None:
        self._client, self._place, self._jobs = client, f"--dask {address}", jobs
        self._executor = client.get_executor(pure=False)
        self._patience_seconds = patience_seconds
        self._had_workers_at = time.monotonic()
        self._shares = [0.0] * tasks
        self._topic = f"tidewatt-progress-{uuid.uuid4().hex}"
        client.subscribe_topic(self._topic, lambda event: self._shares.__setitem__(*event[1]))

    def check_workers(self) -> None:
        """Check the versions of the present workers. One that joins later is checked with its first task."""
        with self._connected():
            for name, versions in self._client.get_versions()["workers"].items():
                _check_protocol(f"{self._place}: the worker {name}", versions)
            for name, (refusal, _) in self._client.run(_entry(), code_versions()).items():
                self._refuse(f"the worker {name}", refusal)

    def submit(self, work: Work[T], number: int) -> Future[T]:
        task = pickle.dumps((_work, (work, self._topic, number)))
        with self._connected():
            future: Future[T] = self._executor.submit(_entry(), code_versions(), task)
        return future

    def result(self, future: Future[Any], label: str) -> Any:
        try:
            refusal, result = future.result()
        except distributed.KilledWorker:
            raise InputError(f"{self._place}: {label}: every worker that tried it died; check their memory") from None
        except CancelledError:
            raise InputError(f"{self._place}: {label}: the scheduler was lost, or cancelled it") from None
        self._refuse("a worker that has just joined", refusal)
        return pickle.loads(result)

    def slots(self) -> int:
        with self._connected():
            workers = len(self._client.nthreads())
        if workers:
            self._had_workers_at = time.monotonic()
        elif time.monotonic() - self._had_workers_at > self._patience_seconds:
            raise InputError(f"{self._place}: the cluster has had no worker for {self._patience_seconds:g} s")
        return self._jobs or max(1, workers)  # a waiting task makes an adaptive cluster grow

    def shares(self) -> Sequence[float]:
        return list(self._shares)

    def _refuse(self, worker: str, refusal: str | None) -> None:
        if refusal:
            raise InputError(f"{self._place}: {worker} {refusal}; {_ADVICE}")

    @contextmanager
    def _connected(self) -> Iterator[None]:
        try:
            yield
        except InputError:
            raise
        except Exception as error:  # a client that has lost its scheduler raises errors of many kinds
            cause = f"the cluster failed: {error}"
            if isinstance(error, OSError) or self._client.status != "running":
                cause = "the scheduler was lost"
            raise InputError(f"{self._place}: {cause}") from None


def _entry() -> Callable[..., tuple[str | None, bytes | None]]:
    def tidewatt(wanted: dict[str, str], task: bytes | None = None) -> tuple[str | None, bytes | None]:
        """Why this worker may not run the task, or else the task's result. It uses nothing from this module."""
        import pickle

        try:
            from tidewatt_simulation.executor.versions import code_versions

            found = code_versions()
        except ImportError as error:
            return f"has no tidewatt, or an older one ({error})", None
        for name, version in wanted.items():
            if found.get(name) != version:
                return f"has {name} {found.get(name)}, not {version}", None
        if task is None:
            return None, None
        function, arguments = pickle.loads(task)
        return None, pickle.dumps(function(*arguments))

    return tidewatt


def _work(work: Work[T], topic: str, number: int) -> T:
    worker = distributed.get_worker()
    key, reported = worker.get_current_task(), 0.0

    def on_progress(share: float) -> None:
        nonlocal reported
        if worker.state.tasks[key].state == "cancelled":  # Dask cannot stop a thread, which could run on for an hour
            raise CancelledError
        if share >= min(1.0, reported + _PROGRESS_STEP):
            reported = share
            worker.log_event(topic, (number, share))

    with _one_at_a_time:
        return carry_out(work, Path(worker.local_directory), on_progress)
