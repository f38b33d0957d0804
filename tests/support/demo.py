import sys
from contextlib import contextmanager

import httpx
import psutil

from support.processes import free_port, running, wait_for
from support.warm import warm_python


@contextmanager
def demo(folder, *flags, cold=False):
    """`tidewatt demo`, with its state in `folder`/state and its output in `folder`/log.

    Only if it starts `cold` are its daemons its children, and then it is checked that none outlives it.
    """
    port = free_port()
    python = sys.executable if cold else warm_python()
    command = [python, "-m", "tidewatt", "demo", "--port", port, "--state", folder / "state", *flags]
    with running(*command, log=folder / "log") as process, httpx.Client(base_url=f"http://127.0.0.1:{port}") as client:
        wait_for(lambda: client.get("/readyz").is_success, 150)
        children = psutil.Process(process.pid).children(recursive=True)
        yield client, process
    assert not psutil.wait_procs(children, timeout=20)[1], "no child outlives the demo"
