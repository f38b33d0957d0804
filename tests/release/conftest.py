import io
import os
import runpy
import subprocess
import sys
import tarfile
from contextlib import ExitStack
from pathlib import Path

import pytest

from release.record import PATHS, RELEASE
from release.stores import StoredInstallation


@pytest.fixture
def upgraded(fork, tmp_path):
    with StoredInstallation(fork, tmp_path) as installation:
        yield installation


@pytest.fixture(scope="session")
def release_folder(tmp_path_factory):
    """The release's code, from this repository's history."""
    root, folder = Path(__file__).parents[2], tmp_path_factory.mktemp("release")
    try:
        archive = subprocess.run(["git", "archive", RELEASE], cwd=root, capture_output=True, check=True).stdout
    except (FileNotFoundError, subprocess.CalledProcessError):
        pytest.skip(f"needs git, and a history that holds the release, {RELEASE}")
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        for entry in filter(tarfile.TarInfo.isfile, files):
            (folder / entry.name).parent.mkdir(parents=True, exist_ok=True)
            (folder / entry.name).write_bytes(files.extractfile(entry).read())
    return folder


def python_path(folder):
    return os.pathsep.join(str(folder / part) for part in PATHS)


@pytest.fixture(scope="session")
def release_python(release_folder):
    """Runs a program on some input against the release, and gives what it prints."""

    def run(program, text):
        command, environment = [sys.executable, "-P", "-c", program], {"PYTHONPATH": python_path(release_folder)}
        done = subprocess.run(
            command, input=text, stdout=subprocess.PIPE, text=True, env=os.environ | environment, check=True
        )
        return done.stdout

    return run


@pytest.fixture(scope="session")
def release_fork(release_folder):
    """As `fork`, but it starts the release's commands."""
    with ExitStack() as stack:
        with pytest.MonkeyPatch.context() as patch:
            patch.setenv("PYTHONPATH", python_path(release_folder))
            start = stack.enter_context(runpy.run_path(str(release_folder / "tests/support/forks.py"))["forker"]())
        yield start
