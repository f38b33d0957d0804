"""Events from a mock of a utility's server. Times are hours from noon."""

import logging
import threading
import time

import pytest

from grid.coordinated import NOW
from live.harness import HOUR, mock_server, site_config
from support.openadr import CLIENT, LIMIT, SECRET, SUBSCRIPTION, Vtn, event, in_units, interval, stored
from tidewatt.onboarding.check_grid import grid_findings
from tidewatt_agents.grid.openadr.settings import OpenAdrSettings
from tidewatt_agents.grid.openadr.source import OpenAdr
from tidewatt_models.formats.timing import Timing
from tidewatt_runtime.clock import ManualClock

NOW_FOR_EVER = {"start": "0001-01-01", "each": "P9999Y"}
FEBRUARY = 26 * 24 + 12


class Polled:
    def __init__(self, folder, mock):
        self.folder, self.mock, self.vtn, self.clock = folder, mock, mock.answer, ManualClock(NOW)
        (folder / "oauth").write_text(SECRET)
        self.table = {"url": mock.url, "client_id": CLIENT, "client_secret": {"file": str(folder / "oauth")}}
        self.start()

    def start(self, **settings):
        settings = OpenAdrSettings.parse(self.table | {"deadline_seconds": 5} | settings, "[grid.openadr]")
        self.source = OpenAdr(settings, Timing(), self.clock, self.folder)

    def poll(self, *events, at=0):
        self.vtn.events = list(events) or self.vtn.events
        self.clock.advance(HOUR)  # for the poll to be due
        self.clock.jump(NOW + at * HOUR - self.clock.now())
        self.source.poll.start_if_due(self.clock.now()).join()
        self.events = self.source.events(self.clock.now())
        return self.events and sorted(
            ((one.start - NOW) / HOUR, (one.end - NOW) / HOUR, one.limit_kw) for one in self.events
        )


@pytest.fixture
def polled(tmp_path):
    with mock_server(Vtn()) as mock:
        yield Polled(tmp_path, mock)


OWN_TIMES = [interval([9], duration="PT30M"), interval([8]), interval([7], start="2026-01-05T18:00:00+01:00")]


@pytest.mark.parametrize(
    ("events", "limits"),
    [
        ([event("a", 10, 8, 8, each="PT30M")], [(1, 1.5, 10), (1.5, 2.5, 8)]),
        ([event("a", intervals=OWN_TIMES)], [(1, 1.5, 9), (1.5, 2.5, 8), (5, 6, 7)]),
        ([event("a", intervals=[interval([3, 2, 1])], each="PT3H")], [(1, 2, 3), (2, 3, 2), (3, 4, 1)]),
        ([event("a", 0.5, units="MW")], [(1, 2, 500)]),
        ([event("a", 0)], [(1, 2, 0)]),
        ([event("a", 5, start="0001-01-01T00:00:00", each="PT2H")], [(-0.5, 1.5, 5)]),  # it was issued at 11:30
        ([event("a", 5, **NOW_FOR_EVER)], [(-0.5, FEBRUARY, 5)]),
        ([event("a", 5, 6, duration="PT3H30M")], [(1, 2, 5), (2, 3, 6), (3, 4, 5), (4, 4.5, 6)]),
        ([event("a", 5, 6, duration="PT30M")], [(1, 1.5, 5)]),
        ([event("a", 5, duration="PT0S")], [(1, 2, 5)]),
        (
            [event("a", 5, each="PT3H"), event("b", 9, start="2026-01-05T14:00:00Z", priority=3)],
            [(1, 2, 5), (2, 3, 9), (3, 4, 5)],
        ),
        ([event("a", 5, priority=1), event("b", 9, priority=0)], [(1, 2, 9)]),
        ([event("a", 9), event("b", 5)], [(1, 2, 5)]),
        (
            [event("a", 9), event("b", 4, kind=SUBSCRIPTION, priority=0, **NOW_FOR_EVER)],
            [(-0.5, 1, 4), (1, 2, 9), (2, FEBRUARY, 4)],
        ),
        ([event("a", "dear", kind="PRICE", each="soon"), event("b", 5, start="2026-01-05T10:00:00Z")], []),
    ],
)
def test_events_become_limits(polled, events, limits):
    assert (polled.poll(*events), polled.source.degraded) == (limits, [])


def test_levels_and_emergencies_count_only_by_the_users_mapping(polled):
    levels = event("a", 0, 1, 2, kind="SIMPLE", units=None)
    alert = event("b", "Storm", kind="ALERT_GRID_EMERGENCY", units=None)
    assert (polled.poll(levels, alert), len(polled.source.degraded)) == ([], 3)
    polled.start(simple_limits_kw={"2": 30}, emergency_limit_kw=10, kind="firm")
    assert polled.poll() == [(1, 2, 10), (3, 4, 30)]
    assert polled.source.degraded == ["OpenADR event 'a' is not kept at level 1, which simple_limits_kw lacks"]
    assert {one.kind for one in polled.events} == {"firm"}


def test_units_may_come_from_the_program_and_only_the_sites_program_and_targets_count(polled):
    polled.vtn.programs[0]["payloadDescriptors"] = in_units(LIMIT, "MW")
    polled.vtn.programs.append(stored("PROGRAM", "p2") | {"programName": "Other"})
    polled.start(program="Flex", targets=["feeder-4"])
    ours = event("b", 7, targets=["feeder-4"], start="2026-01-05T15:00:00Z")
    others = event("c", 1, targets=["feeder-5"]), event("d", 1, programID="p2")
    assert polled.poll(event("a", 2, units=None), ours, *others) == [(1, 2, 2000), (3, 4, 7)]
    polled.start(program="Flux")
    assert len(polled.poll()) == 2
    assert "there is no program 'Flux'; the server shows 'Flex', 'Other'" in polled.source.degraded[0]


@pytest.mark.parametrize(
    "cancelled",
    [[], [event("a", 5, each="PT0S")], [event("a", intervals=OWN_TIMES, start="0001-01-01", each="PT0S")]],
)
def test_deletion_or_zero_length_calls_an_event_off(polled, cancelled):
    assert polled.poll(event("a", 5))
    polled.vtn.events = cancelled
    assert (polled.poll(), polled.source.degraded) == ([], [])


@pytest.mark.parametrize(
    ("bad", "cause"),
    [
        (event("a", 5, units="KVA"), "is in 'KVA'"),
        (event("a", 5, units=None), "has no units"),
        (event("a", -5), "at least 0"),
        (event("a", "5"), "at least 0"),
        (event("a", float("nan")), "at least 0"),
        (event("a", 5, each="-PT1H"), "should be a duration"),
        (event("a", 5, each=None), "interval 1 has no duration"),
        (event("a", 5, start="2026-01-05T13:00:00"), "timezone"),
        (event("a", 5, 6, each="PT1S", duration="P9999Y"), "shorter than a minute"),
        (event("a", intervals=[interval([1] * 10_001)]), "at most 10000"),
    ],
)
def test_a_bad_event_is_named_holds_as_it_was_and_hides_no_other(polled, bad, cause):
    polled.poll(event("a", 5))
    polled.start()
    assert polled.poll(bad, event("b", 7, start="2026-01-05T15:00:00Z")) == [(1, 2, 5), (3, 4, 7)]
    [said] = polled.source.degraded
    assert said.startswith("OpenADR event 'a' holds as it last was: ")
    assert cause in said


def test_an_event_that_runs_keeps_its_id_and_start_whatever_changes_around_it(polled):
    long, short = event("a", 5, each="PT5H"), event("b", 9, start="2026-01-05T14:00:00Z", priority=0)
    polled.poll(long, short)
    last_part = polled.events[-1]
    polled.start()
    polled.poll(long, at=3.5)  # the server no longer lists the one that is over
    assert polled.events == [last_part]
    assert polled.poll(event("a", 4, each="PT5H"), at=4) == [(4, 6, 4)]
    assert polled.events[0].id != last_part.id


def test_every_page_is_read_and_a_deletion_between_pages_calls_no_other_event_off(polled):
    polled.vtn.most = 2
    polled.poll(*(event(f"e{hour}", hour, start=f"2026-01-05T{hour}:00:00Z") for hour in range(13, 18)))
    assert len(polled.events) == 5

    def deleting(request):
        if request.path == "/events" and request.query["skip"] == "2" and len(polled.vtn.events) == 5:
            del polled.vtn.events[0]
        return polled.vtn(request)

    polled.mock.answer = deleting
    assert {14, 15, 16, 17} <= {kw for *_, kw in polled.poll()}
    assert [kw for *_, kw in polled.poll()] == [14, 15, 16, 17]


@pytest.mark.parametrize(
    "reply", [(404, None), (200, None), {"events": []}, [event(f"e{n}", 1, kind="PRICE") for n in range(50)], [None]]
)
def test_a_failed_poll_calls_nothing_off_even_after_a_restart(polled, reply):
    before = polled.poll(event("a", 9), event("b", 4, kind=SUBSCRIPTION, **NOW_FOR_EVER))
    polled.mock.answer = lambda request: reply if request.path == "/events" else polled.vtn(request)
    polled.start()
    assert polled.poll() == before
    assert polled.source.degraded
    assert polled.poll(at=FEBRUARY + 1) == [(FEBRUARY + 1, FEBRUARY + 28 * 24, 4)]


def test_a_server_that_hangs_does_not_hold_the_cycle_up(polled):
    let_go = threading.Event()
    polled.mock.answer = lambda request: let_go.wait(10) and polled.vtn(request)
    assert polled.source.events(NOW) is None
    let_go.set()
    while not polled.source.poll.tried:
        time.sleep(0.01)
    assert polled.source.events(NOW) == []


def test_a_token_is_reused_and_renewed_once_it_is_withdrawn(polled):
    for _ in range(2):
        polled.poll(event("a", 5))
    assert len(polled.vtn.tokens) == 1
    polled.vtn.tokens[0] = "withdrawn"
    assert (polled.poll(event("a", 6)), polled.source.degraded) == ([(1, 2, 6)], [])


def test_a_secret_that_the_server_quotes_reaches_no_message(polled, caplog):
    caplog.set_level(logging.DEBUG)
    (polled.folder / "oauth").write_text("wr0ng +/one")
    assert polled.poll() is None
    assert "HTTP 401" in polled.source.degraded[0]
    assert "wr0ng" not in caplog.text + polled.source.degraded[0]


def test_the_secret_goes_to_another_address_only_if_the_file_names_it(polled):
    with mock_server(polled.vtn) as other:
        polled.vtn.token_url = f"{other.url}/auth/token"
        assert (polled.poll(), other.requests) == (None, [])
        assert "give it as token_url" in polled.source.degraded[0]
        polled.start(token_url=polled.vtn.token_url)
        assert (polled.poll(), len(other.requests)) == ([], 1)


def test_check_tries_the_server(polled):
    polled.vtn.events = [event("a", 5), event("b", 5, units="KVA")]
    config = site_config(polled.folder, polled.mock.url, grid={"openadr": polled.table | {"kind": "firm"}})
    found = list(grid_findings(config, NOW))
    assert [one.status for one in found] == ["ok", "warn", "warn", "warn"]
    assert found[0].text == "1 limit ahead; the first is 5 kW from 2026-01-05 13:00 UTC to 2026-01-05 14:00 UTC"
    (polled.folder / "oauth").write_text("wrong")
    assert next(grid_findings(config, NOW)).status == "fail"
