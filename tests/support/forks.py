"""Starts `tidewatt` commands as real processes in a fraction of a second, by forking one that has done the imports."""

import gc
import json
import os
import signal
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import psutil


@contextmanager
def forker():
    """Gives `start(arguments, log, quick_solver)`. A quick solver runs inside the coordinator, and imports nothing."""
    environment = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}  # a fork copies no thread
    pipe = subprocess.PIPE
    with subprocess.Popen(
        [sys.executable, "-P", __file__], stdin=pipe, stdout=pipe, text=True, env=environment
    ) as parent:

        def start(arguments, log, quick_solver=True):
            print(json.dumps([list(map(str, arguments)), str(log), quick_solver]), file=parent.stdin, flush=True)
            return psutil.Process(int(parent.stdout.readline()))

        yield start


def _serve():
    import tidewatt_agents.daemon  # noqa: F401
    import tidewatt_controller.store.postgres  # noqa: F401
    from tidewatt import cli
    from tidewatt_controller import daemon
    from tidewatt_controller.planning.rules import InProcessRules
    from tidewatt_models.planner import RollingPlanner

    class QuickSolver(RollingPlanner, InProcessRules):
        __call__ = RollingPlanner.plan
        start = close = lambda _: None

    os.fsync = lambda _: None  # only a power cut could tell
    gc.freeze()
    signal.signal(signal.SIGCHLD, signal.SIG_IGN)  # so that no zombie is left
    for line in sys.stdin:
        if pid := os.fork():
            print(pid, flush=True)
            continue
        arguments, log, quick_solver = json.loads(line)
        signal.signal(signal.SIGCHLD, signal.SIG_DFL)
        with Path(log).open("ab") as output:
            for descriptor in (1, 2):
                os.dup2(output.fileno(), descriptor)
        if quick_solver:
            daemon.SolverProcess = lambda *_, **__: QuickSolver()
        sys.argv = ["tidewatt", *arguments]
        cli.main()


if __name__ == "__main__":
    _serve()
