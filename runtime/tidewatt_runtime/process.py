"""A daemon's life as a process: being told to stop, and being alone in its state folder."""

import fcntl
import os
import signal
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path

from tidewatt_models.errors import InputError
from tidewatt_runtime.files.text import make_folder, remove_cut_writes

# Set by a parent that holds our standard input open, so that we stop even if it is killed.
STOP_WITH_PARENT = "TIDEWATT_STOP_WITH_PARENT"

_INTERRUPT_SECONDS = 3.0  # both from the request to stop
_EXIT_SECONDS = 8.0


@cache
def stop_event() -> threading.Event:
    """The process's one event that is set on SIGTERM and SIGINT. Call it first from the main thread."""
    stop = threading.Event()
    for number in (signal.SIGTERM, signal.SIGINT):
        # From a thread: the handler may interrupt the main thread while that holds the event's lock.
        signal.signal(number, lambda *_: threading.Thread(target=stop.set).start())

    def watch_parent() -> None:
        while os.read(0, 1024):
            pass
        stop.set()

    if os.environ.get(STOP_WITH_PARENT):
        threading.Thread(target=watch_parent, name="parent", daemon=True).start()
    return stop


def enforce_stop() -> None:
    """End the process in time once it is told to stop, whatever hangs. That is safe, as its state survives a kill.

    First the main thread is interrupted, so that it still saves and closes what it can.
    """
    stop, main = stop_event(), threading.get_ident()
    signal.signal(signal.SIGALRM, lambda *_: sys.exit(0))

    def watch() -> None:
        stop.wait()
        asked_at = time.monotonic()
        time.sleep(_INTERRUPT_SECONDS)
        if threading.main_thread().is_alive():
            signal.pthread_kill(main, signal.SIGALRM)
        time.sleep(max(0.0, asked_at + _EXIT_SECONDS - time.monotonic()))
        _kill_children()
        os._exit(0)

    threading.Thread(target=watch, name="stop", daemon=True).start()


def _kill_children() -> None:
    for stat in Path("/proc").glob("[0-9]*/stat"):
        with suppress(OSError):
            if int(stat.read_bytes().rpartition(b")")[2].split()[1]) == os.getpid():
                os.kill(int(stat.parent.name), signal.SIGKILL)


def in_use(folder: Path) -> bool:
    """Whether a process has `sole_use` of it. True if that cannot be told."""
    try:
        with (folder / "lock").open("rb") as lock:
            fcntl.flock(lock, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except OSError as error:
        return not isinstance(error, FileNotFoundError)
    return False


@contextmanager
def sole_use(folder: Path) -> Iterator[None]:
    """Refuse a second writer. The lock goes with the process, however that ends."""
    make_folder(folder)
    try:
        lock = (folder / "lock").open("ab", buffering=0)
    except OSError as error:
        raise InputError(f"{folder}: cannot be written: {error.strerror}") from None
    with lock:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise InputError(f"{folder}: another tidewatt process is using this folder") from None
        with suppress(OSError):  # for people, who want to send a signal
            lock.truncate(0)
            lock.write(b"%d\n" % os.getpid())
        remove_cut_writes(folder)
        try:
            yield
        finally:
            with suppress(OSError):
                lock.truncate(0)
