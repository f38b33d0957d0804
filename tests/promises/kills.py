"""Killing both daemons at random instants, while overrides, events and ledger rows pour in."""

import itertools
import math
import threading
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import httpx

from live.harness import HOUR, NOON
from support.installation import event, hours
from support.processes import wait_for
from tidewatt_agents.telemetry.fleet.outage_files import OutageFiles
from tidewatt_models.formats.timing import stamp

_PACE_SECONDS = 0.02
_STEP_SECONDS = 0.7


class Load:
    """`east` is a real agent in control. The rows of `west` are sent from here, and again until acknowledged."""

    def __init__(self, installation, database):
        self.coordinator = installation.coordinator(sites=("east", "west"), database=database, database_lease=1)
        self.agent = installation.agent()
        self.overrides, self.events, self.rows, self.steps = [], 0, 0, 0
        self.ending = threading.Event()
        self._installation = installation

    def _succeeds(self, call, *arguments, **options):
        time.sleep(_PACE_SECONDS)
        with suppress(httpx.TransportError):
            reply = call(*arguments, **options)
            assert reply.is_success or reply.status_code == 503, reply.text
            return reply.is_success
        return False

    def _insist(self, call, *arguments, **options):
        wait_for(lambda: self._succeeds(call, *arguments, **options))

    def make_overrides(self):
        """Each is sent once, and ends within hours."""
        for number in itertools.takewhile(lambda _: not self.ending.is_set(), itertools.count()):
            end = stamp(self._installation.clock.now() + 9 * HOUR)
            if self._succeeds(self.coordinator.override, "drain", site="west", reason=str(number), end=end):
                self.overrides.append(str(number))
            time.sleep(3 * _PACE_SECONDS)

    def send_events(self):
        while not self.ending.is_set():
            for status in ("failed", "repaired"):
                self._insist(event, self.agent, status)
            self.events += 1

    def send_rows(self):
        """Back in time, so that they never run out."""
        while not self.ending.is_set():
            step = {
                "time": stamp(NOON - (self.rows + 1) * HOUR),
                "step_minutes": 60,
                "grid_kw": 10,
                "carbon_g_per_kwh": 100,
            }
            report = {"sent_at": stamp(NOON), "start": stamp(NOON), "step_minutes": 60, "steps": [step]}
            headers = {"Authorization": "Bearer token-of-west"}
            self._insist(self.coordinator.http.post, "/v1/sites/west/report", json=report, headers=headers)
            self.rows += 1

    def pass_hours(self):
        while not self.ending.wait(_STEP_SECONDS):
            self._installation.advance()
            self.steps += 1


def kill_at_random(installation, database, kills, random):
    """What was acknowledged, and what of it is lost or counted twice."""
    load = Load(installation, database)
    daemons, killed = (load.coordinator.start(), load.agent.start()), Counter()
    wait_for(lambda: load.agent.state("following"))
    with ThreadPoolExecutor(4) as threads:
        work = [threads.submit(one) for one in (load.make_overrides, load.send_events, load.send_rows, load.pass_hours)]
        try:
            for number in range(kills):
                time.sleep(random.uniform(0, 1.6))
                # In turns of two, so that some kills fall while a daemon starts.
                daemon = daemons[number // 2 % 2]
                assert daemon.process.is_running(), daemon.log.read_text()[-3000:]
                daemon.kill()
                daemon.start(wait=random.random() < 0.7)
                killed[f"kills of the {daemon.role}"] += 1
        finally:
            load.ending.set()
    for done in work:
        done.result()
    counts = {"overrides": len(load.overrides), "events": 2 * load.events, "ledger rows": load.rows + load.steps}
    return killed | Counter(counts), _audit(load)


def _audit(load):
    coordinator, agent = load.coordinator, load.agent
    with suppress(AssertionError):  # the audit says what is missing
        wait_for(lambda: len(hours(coordinator)) >= load.steps and agent.state("following"), 60)
    reasons = Counter(one["reason"] for one in coordinator.get("/v1/overrides", ended=True)["overrides"])
    failures = OutageFiles(agent.config.parent).software_failures()
    west_kg = coordinator.metric('operating_carbon_kg_total{signal="average",site="west"}')
    rules = {
        "the agent follows a plan again": agent.state("following"),
        "every override is stored once": all(reasons[one] == 1 for one in load.overrides),
        "every event is counted once": sum(failures.values()) == load.events,
        "the agent's hours are booked once": hours(coordinator) == list(range(load.steps)),
        "the other site's hours are booked once": hours(coordinator, "west") == list(range(-load.rows, 0)),
        "the totals count each row once": math.isclose(west_kg, load.rows)
        and coordinator.metric('ledger_steps_total{signal="average",site="east"}') == load.steps,
        "no file was damaged": not list(agent.config.parents[1].rglob("*.damaged-*")),
    }
    return [rule for rule, kept in rules.items() if not kept]
