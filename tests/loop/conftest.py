from contextlib import ExitStack, closing

import pytest

from support.scenarios import inputs_of
from tidewatt_models.planner import RollingPlanner
from tidewatt_simulation.backtest.loop import Loop


@pytest.fixture(scope="session")
def solve():
    return RollingPlanner().plan


@pytest.fixture
def new_loop(tmp_path, solve):
    """The real agents and coordinator on a small scenario. By default `dirty` can send 500 requests/s to `clean`.

    A tick is a whole step, and a step is planned as it begins.
    """
    with ExitStack() as loops:

        def start(sites=None, planner=solve, **changes):
            return loops.enter_context(
                closing(Loop(inputs_of(tmp_path, sites, tick_minutes=60, **changes), planner, tmp_path, ledger=True))
            )

        yield start
