import gc
import multiprocessing
import os
import shutil
import sys
from functools import lru_cache
from pathlib import Path

import pytest
import trustme
from hypothesis import settings
from xdist.scheduler import LoadFileScheduling

from support.forks import forker
from support.postgres import find_programs, running_postgres
from support.warm import warm_python
from tidewatt_models.planner import kept, model, period, sensitivity

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")

NO_REFERENCE = "needs the reference cases and data: set TIDEWATT_REFERENCE to their folder"


@pytest.fixture(scope="session", autouse=True)
def _each_shape_compiled_once():
    """It takes a second, and no plan changes a compiled model."""
    once = lru_cache(200)(model.compile_model)
    with pytest.MonkeyPatch.context() as patch:
        for user in (kept, period, sensitivity):
            patch.setattr(user, "compile_model", once)
        yield


@pytest.fixture(scope="session", autouse=True)
def _no_wait_for_the_disk():
    """Only a power cut could tell, and no test makes one."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(os, "fsync", lambda _: None)
        yield


@pytest.fixture(scope="session", autouse=True)
def _one_system_authority(tmp_path_factory):
    """Each new client reads them all, which takes longer than its request, and no test leaves this machine."""
    path = tmp_path_factory.mktemp("authorities") / "system.crt"
    trustme.CA().cert_pem.write_to_path(path)
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("SSL_CERT_FILE", str(path))
        yield


@pytest.fixture(scope="session")
def reference():
    """The folder of reference cases and data, which is not part of this repository."""
    folder = Path(os.environ.get("TIDEWATT_REFERENCE", Path(__file__).parents[2] / "shared"))
    if not (folder / "cases").is_dir():
        pytest.skip(NO_REFERENCE)
    return folder


@pytest.fixture(scope="session")
def program():
    """The path of an outside program, by name."""

    def find(name):
        return shutil.which(name) or pytest.skip(f"needs the program {name}")

    return find


@pytest.fixture(scope="session")
def postgres():
    with running_postgres(find_programs() or pytest.skip("needs the PostgreSQL server's programs")) as server:
        yield server


@pytest.fixture(params=["sqlite", pytest.param("postgres", marks=pytest.mark.postgres)])
def database_url(request):
    """None for SQLite."""
    return request.getfixturevalue("postgres").new_database() if request.param == "postgres" else None


@pytest.fixture(scope="session")
def fork():
    with forker() as start:
        yield start


@pytest.fixture
def warm_workers():
    """The workers of a backtest that runs in this process need no imports."""
    multiprocessing.set_executable(warm_python())
    yield
    multiprocessing.set_executable(sys.executable)


@pytest.fixture
def installation(fork, tmp_path):
    from support.installation import Installation

    with Installation(fork, tmp_path) as made:
        yield made


class _ByFile(LoadFileScheduling):
    """The actuators' files go to one worker together, so that they share an API server."""

    def _split_scope(self, nodeid):
        return "actuators" if nodeid.startswith("tests/actuators/") else super()._split_scope(nodeid)


def pytest_xdist_make_scheduler(config, log):
    return _ByFile(config, log)


@pytest.hookimpl(trylast=True)
def pytest_collection_modifyitems(items):
    """Or one worker would be left alone with a slow file at the end."""
    items.sort(key=lambda item: item.get_closest_marker("slow") is None)


def pytest_collection_finish():
    gc.freeze()  # or each full collection walks through all that was imported


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item, call):
    report = yield
    # A clean clone has no reference folder. One that is named must be there.
    excused = NO_REFERENCE in str(report.longrepr) and "TIDEWATT_REFERENCE" not in os.environ
    if report.skipped and os.environ.get("CI") and not excused:
        report.outcome = "failed"
        report.longrepr = f"a skip fails in CI: {report.longrepr}"
    return report
