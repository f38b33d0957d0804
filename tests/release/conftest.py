import io
import os
import runpy
import subprocess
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
def release_fork(tmp_path_factory):
    """As `fork`, but it starts the release's commands, whose code comes from this repository's history."""
    root, folder = Path(__file__).parents[2], tmp_path_factory.mktemp("release")
    try:
        archive = subprocess.run(["git", "archive", RELEASE], cwd=root, capture_output=True, check=True).stdout
    except (FileNotFoundError, subprocess.CalledProcessError):
        pytest.skip(f"needs git, and a history that holds the release, {RELEASE}")
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        for entry in filter(tarfile.TarInfo.isfile, files):
            (folder / entry.name).parent.mkdir(parents=True, exist_ok=True)
            (folder / entry.name).write_bytes(files.extractfile(entry).read())
    with ExitStack() as stack:
        with pytest.MonkeyPatch.context() as patch:
            patch.setenv("PYTHONPATH", os.pathsep.join(str(folder / part) for part in PATHS))
            start = stack.enter_context(runpy.run_path(str(folder / "tests/support/forks.py"))["forker"]())
        yield start
