"""The script behind `warm_python`. It hands its work to the server, passes signals on, and ends as the program does."""

import json
import os
import signal
import socket
import sys
from contextlib import suppress
from pathlib import Path


def is_open(descriptor):
    try:
        return os.get_inheritable(descriptor)
    except OSError:  # the listing's own
        return False


def main():
    start = next((place for place, word in enumerate(sys.argv) if word in ("-m", "-c")), None)
    arguments = sys.argv[start:]
    if not start or not arguments[1].startswith(("tidewatt", "from multiprocessing.spawn")):
        os.execv(sys.executable, [sys.executable, *sys.argv[1:]])
    descriptors = list(filter(is_open, (int(entry.name) for entry in Path("/proc/self/fd").iterdir())))
    with socket.socket(socket.AF_UNIX) as server, server.makefile() as answers:
        server.connect(str(Path(__file__).with_name("socket")))
        socket.send_fds(server, [b"\n"], descriptors)
        place = [descriptors, str(Path.cwd()), dict(os.environ), os.getsid(0) == os.getpid()]
        server.sendall(json.dumps([arguments, *place]).encode() + b"\n")
        pid = int(answers.readline())
        for number in (signal.SIGTERM, signal.SIGINT, signal.SIGHUP):
            signal.signal(number, lambda number, _: pass_on(number, pid))
        status = int(answers.readline())
    if status < 0:
        if -status != signal.SIGKILL:
            signal.signal(-status, signal.SIG_DFL)
        signal.raise_signal(-status)
    sys.exit(status)


def pass_on(number, pid):
    with suppress(ProcessLookupError):
        os.kill(pid, number)


if __name__ == "__main__":
    main()
