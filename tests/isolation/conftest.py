from contextlib import ExitStack, closing

import pytest

from isolation.company import Company
from isolation.fleet import Fleet
from tidewatt_models import planner


@pytest.fixture
def solve():
    """The coordinator's planner."""
    return planner.plan


@pytest.fixture
def new_fleet(tmp_path, solve):
    with ExitStack() as fleets:
        yield lambda planner=solve, **settings: fleets.enter_context(closing(Fleet(tmp_path, planner, **settings)))


@pytest.fixture
def new_company(tmp_path, solve):
    with ExitStack() as fleets:
        yield lambda planner=solve, **settings: fleets.enter_context(closing(Company(tmp_path, planner, **settings)))
