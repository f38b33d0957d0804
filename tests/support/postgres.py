"""A real PostgreSQL server on loopback."""

import itertools
import os
import pwd
import shutil
import signal
import subprocess
import tempfile
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil
import psycopg

from support.processes import free_port, wait_for

PASSWORD = "the-database-password"


def find_programs():
    """The folder of the newest server, or None. Debian keeps it off PATH."""
    found = sorted(Path("/usr/lib/postgresql").glob("*/bin/initdb"), key=lambda path: float(path.parts[-3]))
    initdb = found[-1] if found else shutil.which("initdb")
    return Path(initdb).resolve().parent if initdb else None


class Postgres:
    """Its databases belong to the role `tidewatt`, which is no superuser."""

    def __init__(self, programs, folder):
        self.port = free_port()
        self._programs, self._folder = programs, folder
        self._numbers = itertools.count(1)
        self._process = None
        self._options = {"cwd": folder}
        if os.geteuid() == 0:  # the server refuses to run as root
            nobody = pwd.getpwnam("nobody")
            os.chown(folder, nobody.pw_uid, nobody.pw_gid)
            self._options |= {"user": nobody.pw_uid, "group": nobody.pw_gid, "extra_groups": []}
        if (folder / "data").exists():  # a benchmark keeps its databases
            return
        initdb = [programs / "initdb", "-D", "data", "-U", "admin", "-E", "UTF8", "--locale=C", "--no-sync"]
        subprocess.run(initdb, check=True, capture_output=True, **self._options)
        (folder / "data/pg_hba.conf").write_text("host all admin 127.0.0.1/32 trust\nhost all all 127.0.0.1/32 md5\n")

    def start(self):
        settings = [f"port={self.port}", "listen_addresses=127.0.0.1", "unix_socket_directories=", "fsync=off"]
        command = [self._programs / "postgres", "-D", "data", *(f"--{setting}" for setting in settings)]
        with (self._folder / "log").open("ab") as log:
            self._process = subprocess.Popen(command, stdout=log, stderr=log, **self._options)
        wait_for(self._answers)

    def _answers(self):
        assert self._process.poll() is None, (self._folder / "log").read_text()
        with suppress(psycopg.OperationalError):
            return self.sql("SELECT 1")

    def stop(self):
        """As in a crash: no client is waited for."""
        if self._process:
            self._process.send_signal(signal.SIGQUIT)
            self._process.wait(30)
            self._process = None

    @contextmanager
    def away(self):
        self.stop()
        try:
            yield
        finally:
            self.start()

    @contextmanager
    def frozen(self):
        """Connections stay open and new ones are accepted, but nothing answers."""
        server = psutil.Process(self._process.pid)
        server.suspend()
        processes = server.children()
        try:
            for process in processes:
                with suppress(psutil.NoSuchProcess):
                    process.suspend()
            yield
        finally:
            for process in (*processes, server):
                with suppress(psutil.NoSuchProcess):
                    process.resume()

    def sql(self, statement, url=None):
        """The rows of a statement, run in the database at `url`, or else as the administrator."""
        with psycopg.connect(url or f"postgresql://admin@127.0.0.1:{self.port}/postgres", autocommit=True) as session:
            cursor = session.execute(statement)
            return cursor.fetchall() if cursor.description else None

    def new_database(self):
        """The URL of an empty database. It holds the password, so a configuration takes it as a secret."""
        name = f"tidewatt_{next(self._numbers)}"
        self.sql(f"CREATE DATABASE {name} OWNER tidewatt")
        return f"postgresql://tidewatt:{PASSWORD}@127.0.0.1:{self.port}/{name}"


@contextmanager
def running_postgres(programs=None):
    # Not under pytest's folder, which another user cannot enter.
    with tempfile.TemporaryDirectory(prefix="tidewatt-postgres-") as folder:
        server = Postgres(programs or find_programs(), Path(folder))
        try:
            server.start()
            server.sql(f"CREATE ROLE tidewatt LOGIN PASSWORD '{PASSWORD}'")
            yield server
        finally:
            server.stop()
