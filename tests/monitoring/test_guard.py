"""What an operator sees of a guard's report: the verdict, the page, the command and the metrics."""

import itertools
import json
from datetime import timedelta

import pytest
from typer.testing import CliRunner

from monitoring.test_readings import START, watched  # noqa: F401
from tidewatt.cli import app
from tidewatt.cli.remote import Remote
from tidewatt_controller.overview.pages import Pages
from tidewatt_controller.overview.verdict import survey
from tidewatt_models.formats.timing import stamp

TRIP = {
    "watches": ["errors"],
    "since": stamp(START),
    "cause": "12% of requests fail, and the limit is 1%",
    "breached": ["errors"],
    "last_change": "stopped <b>web7</b>",
    "last_change_at": stamp(START - timedelta(minutes=3)),
    "last_change_lever": "servers",
    "trips": 1,
}
WHEN_AND_WHY = "at 2026-03-02 00:00 UTC: 12% of requests fail, and the limit is 1%."
CHANGE = "In its last change before that, at 2026-03-01 23:57 UTC, tidewatt stopped <b>web7</b>."
OWN = "guard: for old coordinators"


@pytest.fixture
def site(watched):  # noqa: F811
    def report(degraded=(), **guard):
        levers = {"routing": not guard.get("in_shadow")}
        watched.report([800] * 3, guard=TRIP | guard, levers=levers, degraded=list(degraded))
        return [trouble.removeprefix("a: ") for trouble in survey(watched.coordinator)[0].troubles if trouble[0] == "a"]

    watched.troubles = report
    return watched


def test_a_trip_is_told_once_and_first_with_its_cause_and_the_last_change(site):
    troubles = site.troubles(["the feed is old", OWN], tripped=True)
    assert troubles == [f"the guard tripped {WHEN_AND_WHY} {CHANGE}", "the feed is old"]
    overview = survey(site.coordinator)[0]
    assert (overview.troubles[0], overview.guard_notes) == (f"a: {troubles[0]}", [])
    assert overview.verdict.endswith("service is at risk")
    assert any("At a the guard outranks the plan" in sentence for sentence in overview.doing)
    page = Pages(site.coordinator).status()
    assert ("stopped &lt;b&gt;web7" in page, "<b>web7" in page, ">tripped</td>" in page) == (True, False, True)


def test_each_state_has_its_words_and_only_a_quiet_guard_leaves_the_site_healthy(site):
    flags = "in_shadow", "tripped", "releasing", "unhelped", "distrusts"
    for values in itertools.product((False, True), repeat=len(flags)):
        shadow, tripped, releasing, unhelped, distrusts = values
        text = " ".join(site.troubles(**dict(zip(flags[:4], values, strict=False)), trusted_share=1 - distrusts / 4))
        expected = {
            "would have tripped": shadow and tripped,
            "the guard tripped": not shadow and tripped,
            "is releasing": not shadow and releasing and not tripped,
            "waking everything did not help": not shadow and tripped and unhelped,
            "the calibrated rate looks too high: breaches have followed stops, so servers count for 75%": (
                not shadow and distrusts
            ),
        }
        assert {words: words in text for words in expected} == expected, values
        assert bool(text) == any(expected.values()) == site.value("site_degraded"), values
        assert ("service is at risk" in survey(site.coordinator)[0].verdict) == (tripped and not shadow), values


def test_a_cause_that_the_report_does_not_explain_is_kept(site):
    assert site.troubles([OWN]) == [OWN]
    site.report([800] * 3, degraded=[OWN])
    assert survey(site.coordinator)[0].sites[0].troubles == [OWN]
    assert site.value("guard_needed") is None


def test_past_trips_and_a_guard_without_readings_are_notes(site):
    def notes(**guard):
        assert site.troubles(**guard) == []
        return survey(site.coordinator)[0].guard_notes

    assert notes() == [f"a: The guard has tripped once {WHEN_AND_WHY}"]
    assert notes(in_shadow=True, trips=3) == [f"a: The guard would have tripped 3 times, last {WHEN_AND_WHY}"]
    assert "has no reading" in notes(trips=0, watches=[])[0]
    assert notes(trips=0) == notes(trips=0, watches=[], in_shadow=True) == []


def test_a_silent_sites_trip_stays_in_the_status_and_leaves_the_metrics(site):
    site.troubles(tripped=True)
    assert site.value("guard_tripped", mode="control") == 1
    site.clock.advance(timedelta(minutes=6))
    assert survey(site.coordinator)[0].troubles[0].startswith("a: when last heard from, the guard tripped")
    assert site.value("guard_tripped", mode="control") is None


def test_labels_come_from_fixed_lists(site):
    def info(**guard):
        site.troubles(**{"tripped": True} | guard)
        [family] = [one for one in site.metrics.registry.collect() if one.name == "tidewatt_guard_trip_info"]
        return [tuple(sample.labels[key] for key in ("mode", "cause", "last_change")) for sample in family.samples]

    assert info(breached=["pods", "errors"]) == [("control", "errors,pods", "servers")]
    assert info(breached=["a newer reading"], last_change_lever="a newer lever") == [("control", "other", "other")]
    assert info(in_shadow=True, last_change=None, last_change_lever=None) == [("shadow", "errors", "none")]
    assert info(tripped=False) == []
    assert site.value("guard_trip_timestamp_seconds") - site.value("guard_change_timestamp_seconds") == 180
    assert [site.value("guard_watching", reading=name) for name in ("errors", "latency", "pods")] == [1, 0, 0]


def test_the_command_shows_the_trip_as_text_and_as_json(site, monkeypatch):
    site.troubles(tripped=True)
    monkeypatch.setattr(Remote, "get", lambda *_: survey(site.coordinator)[0].model_dump(mode="json"))
    text, data = (CliRunner().invoke(app, ["status", *flags]) for flags in ([], ["--json"]))
    assert (text.exit_code, data.exit_code) == (1, 1)
    assert text.stdout.splitlines()[1] == f"  ! a: the guard tripped {WHEN_AND_WHY} {CHANGE}"
    assert any(line.startswith("a ") and line.endswith("  tripped") for line in text.stdout.splitlines())
    assert json.loads(data.stdout)["sites"][0]["guard"].items() >= {"tripped": True, "cause": TRIP["cause"]}.items()
