"""`tidewatt curtail`, through the coordinator and at the site."""

import json

import pytest

from grid.coordinated import NOW, Coordinated, run
from live.harness import HOUR, site_config
from tidewatt_agents.grid.curtailments import CurtailmentFile
from tidewatt_agents.reconcile.pause import PauseFile
from tidewatt_models.errors import InputError
from tidewatt_models.formats.grid import GridReport
from tidewatt_models.formats.heartbeat import Heartbeat, Override, OverrideRequest
from tidewatt_models.formats.messages import Levers
from tidewatt_runtime.clock import FileClock
from tidewatt_runtime.process import sole_use

CURTAIL = ("curtail", "east", "--limit-kw", 40, "--hours", 2, "--by", "kim")


@pytest.fixture
def served(tmp_path, monkeypatch):
    with Coordinated(tmp_path, monkeypatch) as made:
        made.report()
        yield made


def events(served, site="east"):
    return served.coordinator.exchange(site, Heartbeat()).grid_events


def test_a_curtailment_is_numbered_listed_and_lifted_with_the_overrides_and_survives_a_restart(served):
    run("override", "pin", "west", "web")
    made = run(*CURTAIL, "--reason", "storm")
    assert made.stdout.startswith("2: curtail of east, voluntary limit of 40 kW, from 2026-01-05T12:00:00Z, until")
    assert made.stderr == ""
    served.restart()
    [event] = events(served)
    assert (event.source, event.limit_kw, event.start, event.end) == ("operator", 40, NOW, NOW + 2 * HOUR)
    assert (event.reason, events(served, "west")) == ("storm", [])
    assert [line[:10] for line in run("override", "list").stdout.splitlines()] == ["1: pin of ", "2: curtail"]
    assert "limit of 40 kW" in run("override", "lift", 2, "--by", "lee").stdout
    served.restart()
    assert events(served) == []
    [kept] = json.loads(run("override", "list", "--ended", "--json").stdout)["curtailments"]
    assert (kept["by"], kept["lifted_by"]) == ("kim", "lee")


def test_an_agent_whose_clock_is_behind_is_not_told_that_a_limit_was_called_off(served):
    run(*CURTAIL)
    served.clock.advance(2 * HOUR + HOUR / 12)
    assert [one.end for one in events(served)] == [NOW + 2 * HOUR]
    served.clock.advance(HOUR)
    assert events(served) == []


def test_without_the_operators_token_it_says_how_to_give_one(served, monkeypatch):
    monkeypatch.delenv("TIDEWATT_OPERATOR_TOKEN")
    with pytest.raises(InputError, match=r"operator_token\. Give --token-file"):
        run(*CURTAIL)


def test_the_retention_forgets_ended_ones_but_no_number_is_used_twice(served):
    for _ in range(2):
        run(*CURTAIL)
    served.clock.advance(3 * HOUR)
    served.coordinator.overrides.forget(served.clock.now())
    served.restart()
    assert [one.id for one in served.coordinator.overrides.curtailments(ended=True)] == [2]
    assert run(*CURTAIL).stdout.startswith("3: ")


@pytest.mark.parametrize(
    ("report", "warning"),
    [
        ({"levers": Levers()}, "no lever in control"),
        ({"paused": True}, "is paused"),
        ({"grid": GridReport(firm_floor_kw=0)}, "no reading of its draw"),
        ({"grid": GridReport(grid_kw=50)}, "no firm_floor_kw"),
        ({"grid": GridReport(grid_kw=50, firm_floor_kw=45)}, "floor of 45 kW"),
    ],
)
def test_it_warns_of_what_stands_in_the_way(served, report, warning):
    served.report(**report)
    [said] = run(*CURTAIL, "--firm").stderr.splitlines()
    assert warning in said


def test_it_warns_of_silence_and_of_a_pause_only_if_that_lasts_into_the_limit(served):
    served.coordinator.overrides.add(OverrideRequest(kind="pause", by="lee", end=NOW + HOUR), {})
    assert "is paused" in run(*CURTAIL).stderr
    assert run(*CURTAIL, "--start", "2026-01-05T14:00+01:00").stderr == ""
    served.clock.advance(HOUR)
    assert "is silent" in run(*CURTAIL).stderr


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        (("--limit-kw", -1), "limit_kw: should be greater than or equal to 0"),
        (("--limit-kw", "nan"), "limit_kw: should be a finite number"),
        (("--hours", 0), "hours: should be greater than"),
        (("--hours", 1e9), "hours: should be less than"),
        (("--start", "2026-01-05T13:00"), "timezone"),
        (("--start", "2026-01-05T09:00Z"), "has passed"),
        (("--start", "2200-12-31T23:00Z"), "between the years"),
    ],
)
def test_bad_input_stores_nothing(served, changes, cause):
    with pytest.raises(InputError, match=cause):
        run(*CURTAIL, *changes)
    assert served.coordinator.store.overrides() == []


def test_an_unknown_site_and_an_older_agent_are_refused(served):
    with pytest.raises(InputError, match="there is no site 'north'"):
        run("curtail", "north", *CURTAIL[2:])
    served.report(grid=None)
    with pytest.raises(InputError, match="too old to keep a limit"):
        run(*CURTAIL)


def test_the_release_reads_every_reply_that_holds_one(served, release_python):
    run(*CURTAIL)
    heartbeat = served.http.post("/v1/sites/east/standing", json={}, headers={"Authorization": "Bearer east"}).json()
    listed = served.http.get("/v1/overrides").json()
    lifted = served.http.post("/v1/overrides/1/lift", json={"by": "lee"}).json()
    program = """
import json, sys
from tidewatt.cli.operate import _line
from tidewatt_models.control import Guidance, Override
heartbeat, listed, lifted = json.load(sys.stdin)
print(Guidance.parse(heartbeat, "", tolerant=True).overrides, [Override.parse(one, "") for one in listed["overrides"]])
print(_line(lifted))
"""
    assert heartbeat["grid_events"]
    assert release_python(program, json.dumps([heartbeat, listed, lifted])).startswith("[] []\n1: curtail of east")


def test_at_the_site_it_needs_no_coordinator(tmp_path):
    FileClock(tmp_path / "clock").set(NOW)
    site_config(tmp_path, "http://127.0.0.1:1", clock_file="clock", site={"name": "east"})
    here, source = ("--config", tmp_path / "agent.toml"), CurtailmentFile(tmp_path)
    assert source.events(NOW) == []
    with pytest.raises(InputError, match="is for the site 'east', not 'west'"):
        run("curtail", "west", *CURTAIL[2:], *here)
    PauseFile(tmp_path).begin(Override(kind="pause", by="lee", id=0, made_at=NOW))
    warnings = run(*CURTAIL, "--firm", *here).stderr
    assert all(words in warnings for words in ("no lever", "is paused", "no firm_floor_kw", "No agent is running"))
    with sole_use(tmp_path):
        assert "No agent" not in run("curtail", "--limit-kw", 30, "--hours", 1, "--by", "kim", *here).stderr
    assert [(one.source, one.kind, one.limit_kw) for one in source.events(NOW)] == [
        ("site", "firm", 40),
        ("site", "voluntary", 30),
    ]
    run("override", "lift", 1, "--by", "lee", *here)
    assert [one.limit_kw for one in source.events(NOW)] == [30]
    assert source.events(NOW + HOUR) == []
    assert "lifted by lee" in run("override", "list", "--ended", *here).stdout

    (tmp_path / "curtailments.json").write_text('{"curtailments": [')
    assert source.events(NOW) is None
    assert "curtailments.json" in source.degraded[0]
    with pytest.raises(InputError, match=r"curtailments\.json"):
        run(*CURTAIL, *here)
    assert (tmp_path / "curtailments.json").read_text() == '{"curtailments": ['
