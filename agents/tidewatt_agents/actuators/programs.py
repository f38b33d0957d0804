"""Running outside programs: with no shell and no terminal, and with limits on their time and output."""

import math
import os
import selectors
import signal
import subprocess
import time
from collections import deque
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import PurePath
from typing import NamedTuple

from tidewatt_agents.actuators.protocols import DriverError

_POLL_SECONDS = 0.01


class NoAnswerError(DriverError):
    """The program did not end in time."""


class NotRunnableError(DriverError):
    """The program is not installed, or may not be run."""


class Output(NamedTuple):
    status: int
    stdout: bytes
    stderr: bytes


class _Child:
    def __init__(self, command: Sequence[str], environment: Mapping[str, str]) -> None:
        self.name, self.started_at = PurePath(command[0]).name, time.monotonic()
        pipe = subprocess.PIPE
        try:
            # In its own session it cannot open our terminal, and it can be killed with all that it has started.
            self.process = subprocess.Popen(
                command, stdin=subprocess.DEVNULL, stdout=pipe, stderr=pipe, env=environment, start_new_session=True
            )
        except OSError as error:
            raise NotRunnableError(f"{self.name} cannot be run: {error.strerror}") from None
        except ValueError:
            raise NotRunnableError(f"{self.name} cannot be run: an argument or a variable is not valid") from None
        assert self.process.stdout
        assert self.process.stderr
        self.received = {self.process.stdout: bytearray(), self.process.stderr: bytearray()}
        for one in self.received:
            os.set_blocking(one.fileno(), False)

    def receive(self, most_bytes: int) -> None:
        for pipe, received in self.received.items():
            with suppress(BlockingIOError):
                while not pipe.closed:
                    received += (chunk := os.read(pipe.fileno(), 2**16))
                    if len(received) > most_bytes:
                        raise DriverError(f"{self.name} wrote more than {most_bytes // 2**20} MiB")
                    if not chunk:
                        pipe.close()

    def close(self) -> None:
        if self.process.returncode is None:
            with suppress(ProcessLookupError, PermissionError):
                os.killpg(self.process.pid, signal.SIGKILL)
            with suppress(subprocess.TimeoutExpired):
                self.process.wait(1)
        for pipe in self.received:
            pipe.close()


class Runner:
    """Runs programs without threads, so an interrupted daemon leaves no child. Its errors never quote an argument."""

    def __init__(self, environment: Mapping[str, str], deadline_seconds: float, most_mib: int = 1) -> None:
        self._environment = environment
        self._deadline_seconds = deadline_seconds
        self._most_bytes = most_mib * 2**20

    def run(self, command: Sequence[str]) -> Output:
        result = self.run_all({"": command})[""]
        if isinstance(result, DriverError):
            raise result
        return result

    def run_all(
        self, commands: Mapping[str, Sequence[str]], at_once: int = 1, start_within_seconds: float = math.inf
    ) -> dict[str, Output | DriverError]:
        """The result of each command, by its key. One whose turn has not come in time is left out."""
        waiting, last_start = deque(commands), time.monotonic() + start_within_seconds
        running: dict[str, _Child] = {}
        results: dict[str, Output | DriverError] = {}
        try:
            while True:
                while waiting and len(running) < at_once and time.monotonic() < last_start:
                    key = waiting.popleft()
                    try:
                        running[key] = _Child(commands[key], self._environment)
                    except NotRunnableError as error:
                        results[key] = error
                if not running:
                    return results
                _wait_for_output(list(running.values()))
                for key, child in list(running.items()):
                    if (result := self._result(child)) is not None:
                        results[key] = result
                        running.pop(key).close()
        finally:
            for child in running.values():
                child.close()

    def _result(self, child: _Child) -> Output | DriverError | None:
        """The child's result, or None while it runs. It ends at its exit, even if a grandchild holds the pipes."""
        status = child.process.poll()
        try:
            child.receive(self._most_bytes)
        except DriverError as error:
            return error
        if status is not None:
            return Output(status, *map(bytes, child.received.values()))
        if time.monotonic() - child.started_at > self._deadline_seconds:
            return NoAnswerError(f"{child.name} gave no answer within {self._deadline_seconds:g} s")
        return None


def _wait_for_output(children: Sequence[_Child]) -> None:
    with selectors.DefaultSelector() as selector:
        for pipe in (pipe for child in children for pipe in child.received if not pipe.closed):
            selector.register(pipe, selectors.EVENT_READ)
        selector.select(_POLL_SECONDS)
