"""A stand-in for `python` that runs tidewatt in a fork of a process that has done the imports, which take seconds.

The program still has a process of its own, with the caller's files, folder and environment, and so have the daemons,
solvers and workers that it starts. It is no child of the caller, though. So a test of the process tree, of a limit or
of a cold start uses `sys.executable`.
"""

import atexit
import fcntl
import gc
import importlib
import json
import multiprocessing
import os
import pkgutil
import runpy
import select
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from functools import cache
from pathlib import Path

_PACKAGES = ("tidewatt", *(f"tidewatt_{part}" for part in ("agents", "controller", "models", "runtime", "simulation")))
_NOT_LOADED = ("__main__", ".migrations", "worker", ".executor.cluster")  # run as scripts, or needs Dask


@cache
def warm_python():
    """The path of the stand-in. Its server ends with this process."""
    folder = Path(tempfile.mkdtemp(prefix="tw-"))
    python = folder / "python"
    python.write_text(f"#!{sys.executable} -IS\n{Path(__file__).with_name('warm_client.py').read_text()}")
    python.chmod(0o700)
    environment = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}  # a fork copies no thread
    with socket.create_server(str(folder / "socket"), family=socket.AF_UNIX) as listener:
        command = [sys.executable, "-P", __file__, str(python), str(listener.fileno())]
        server = subprocess.Popen(
            command, stdin=subprocess.PIPE, stdout=subprocess.DEVNULL, pass_fds=[listener.fileno()], env=environment
        )
    atexit.register(shutil.rmtree, folder)
    atexit.register(server.wait)
    atexit.register(server.kill)
    subprocess.run([python, "-m", "tidewatt", "--version"], capture_output=True, check=True)  # until it is ready
    return str(python)


def _import_all():
    for package in map(importlib.import_module, _PACKAGES):
        for module in pkgutil.walk_packages(package.__path__, f"{package.__name__}."):
            if not any(part in module.name for part in _NOT_LOADED):
                importlib.import_module(module.name)


def _next_client(listener):
    """It returns in a fork, once for each client."""
    signal.signal(signal.SIGCHLD, signal.SIG_IGN)  # so that no zombie is left
    while sys.stdin not in select.select([sys.stdin, listener], [], [])[0]:
        client, _ = listener.accept()
        if not os.fork():
            signal.signal(signal.SIGCHLD, signal.SIG_DFL)
            listener.close()
            return client
        client.close()
    os._exit(0)


def _watch(client, pid):
    """Tell the client the program's id and then its status, or kill the program if the client goes first."""
    try:
        with suppress(ConnectionError):  # it may have gone while it waited for its turn
            client.sendall(b"%d\n" % pid)
        if client in select.select([client, os.pidfd_open(pid)], [], [])[0]:
            os.kill(pid, signal.SIGKILL)
        client.sendall(b"%d\n" % os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1]))
    finally:
        os._exit(0)


def _take_place_of(client):
    """Take on the client's open files, folder and environment, and give its arguments and its moved socket."""
    _, received, *_ = socket.recv_fds(client, 1, 250)
    with client.makefile() as lines:
        arguments, numbers, folder, environment, leads_session = json.loads(lines.readline())
    received.append(client.detach())
    *aside, moved = [fcntl.fcntl(descriptor, fcntl.F_DUPFD, max(numbers) + 1) for descriptor in received]
    for descriptor in received:
        os.close(descriptor)
    for descriptor, number in zip(aside, numbers, strict=True):
        os.dup2(descriptor, number)
        os.close(descriptor)
    if leads_session:  # or a solver, which lowers its priority, would yield to every test
        os.setsid()
    os.chdir(folder)
    os.environ.clear()
    os.environ.update(environment)
    time.tzset()
    tempfile.tempdir = None
    return arguments, socket.socket(fileno=moved)


def _serve(python, listener):
    sys.executable = python
    multiprocessing.set_executable(python)
    os.fsync = lambda _: None  # only a power cut could tell
    gc.disable()
    _import_all()
    gc.freeze()
    gc.enable()
    (flag, program, *rest), client = _take_place_of(_next_client(listener))
    if pid := os.fork():
        _watch(client, pid)
    client.close()
    sys.argv = [flag, *rest]
    if flag == "-m":
        runpy.run_module(program, run_name="__main__", alter_sys=True)
    else:
        exec(program, {})


if __name__ == "__main__":
    _serve(sys.argv[1], socket.socket(fileno=int(sys.argv[2])))
