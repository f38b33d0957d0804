"""Whatever is done to one value of a sound message, it is refused by name or it does no harm."""

import copy
import json
from contextlib import closing, suppress
from functools import reduce
from operator import getitem

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from support.scenarios import both_ways, inputs_of, lively_sites
from tidewatt_controller.api.ledger_csv import as_csv
from tidewatt_controller.metrics.collector import Metrics
from tidewatt_controller.overview.pages import Pages
from tidewatt_models.errors import InputError
from tidewatt_models.formats.messages import Assignment, Report
from tidewatt_models.rules import fallback_plan
from tidewatt_runtime.http.body import MAX_DEPTH, parse_body
from tidewatt_simulation.backtest.loop import Loop

ODD = st.sampled_from([None, True, -1, 0, 1, 5e-324, 1e-9, 1e12, 1e300, float("nan"), "", "new", "\0", [], {}, [0]])
JSON = st.recursive(
    st.none() | st.booleans() | st.integers() | st.text('[]{}",\\é'),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text('[]{"\\'), inner, max_size=3),
)


def places(data, path=()):
    parts = data.items() if isinstance(data, dict) else enumerate(data[:2]) if isinstance(data, list) else ()
    return [place for key, part in parts for place in [(*path, key), *places(part, (*path, key))]]


def spoiled(message, data):
    body = copy.deepcopy(message)
    *parents, last = data.draw(st.sampled_from(places(body)))
    reduce(getitem, parents, body)[last] = data.draw(ODD)
    return body


def after_one_step(folder):
    inputs = inputs_of(folder, lively_sites(), links=both_ways(), window_hours=3)
    with closing(Loop(inputs, fallback_plan, folder, ledger=True)) as made:
        made.decide()
        made.step = made.advance()["dirty"]
        made.decide()
        made.report = made.coordinator.sites()["dirty"].report
        made.metrics = Metrics(made.coordinator)
        yield made


@pytest.fixture(scope="module")
def loop(tmp_path_factory):
    yield from after_one_step(tmp_path_factory.mktemp("messages"))


@pytest.fixture(scope="module")
def still_loop(tmp_path_factory):
    """Its clock never moves, so no drain times out."""
    yield from after_one_step(tmp_path_factory.mktemp("plans"))


def test_messages_survive_the_wire_unchanged(loop):
    for message in (loop.report.replace(steps=[loop.step]), loop.coordinator.assignment("dirty")):
        assert type(message).parse(parse_body(message.model_dump_json().encode()), "wire") == message


@settings(max_examples=300)
@given(st.data())
def test_a_spoiled_report_never_stops_the_coordinator(loop, data):
    coordinator = loop.coordinator
    loop.step = loop.step.replace(time=loop.step.time - coordinator.timing.step)
    body = spoiled(loop.report.replace(steps=[loop.step]).model_dump(mode="json"), data)
    with suppress(InputError):
        coordinator.receive("dirty", Report.parse(body, "the report", tolerant=True))
    loop.clock.advance(coordinator.timing.step / 100)
    loop.clock.jump(-coordinator.timing.step / 100)
    coordinator.receive("clean", coordinator.sites()["clean"].report)
    coordinator._triggers.want_plan("a test")
    assert "clean" in [site.name for site in coordinator.cycle() and coordinator.plan.sites]
    assert "nan" not in as_csv(coordinator.store.ledger.rows(limit=1, end=loop.step.end))
    assert Pages(coordinator).status()
    assert list(loop.metrics.registry.collect())


@settings(max_examples=300)
@given(st.data())
def test_a_spoiled_plan_is_refused_or_can_be_followed(still_loop, data):
    agent, share = still_loop.agents["clean"], still_loop.coordinator.assignment("clean")
    share = share.replace(epoch=agent._memory.state.highest_rank[0] + 1)
    body = spoiled(share.model_dump(mode="json"), data)
    agent._uplink.fetch = lambda: Assignment.parse(body, "the plan", tolerant=True)
    agent.follow()
    expected = "cannot fetch the plan: the plan", "refused", "its "
    assert [cause for cause in agent.degraded if not cause.startswith(expected)] == []
    assert all(0 <= count <= 500 for count in agent.control.real.counts.values())


@given(JSON, st.integers(0, 40))
def test_a_body_is_read_as_json_reads_it_up_to_the_limit_on_nesting(value, wraps):
    def depth(data):
        parts = data.values() if isinstance(data, dict) else data
        return 1 + max(map(depth, parts), default=0) if isinstance(data, dict | list) else 0

    value = reduce(lambda inner, _: [inner], range(wraps), value)
    if depth(value) <= MAX_DEPTH:
        assert parse_body(json.dumps(value).encode()) == value
    else:
        with pytest.raises(InputError, match="nested too deeply"):
            parse_body(json.dumps(value).encode())
