"""The guard's limits in `init`, and what `check` says of the guard, of flows and of servers without routed load."""

import subprocess
from datetime import UTC, datetime
from types import SimpleNamespace

import numpy as np
import pytest
from typer.testing import CliRunner

from live.harness import DAY, MINUTE, NOON, SERVERS
from live.test_onboarding_limits import site  # noqa: F401
from support.prometheus import prometheus
from support.receiver import SECRET, receiver
from tidewatt.cli import app
from tidewatt.onboarding.check import check
from tidewatt.onboarding.check_guard import guard_findings
from tidewatt.onboarding.configs import load_configs
from tidewatt.onboarding.guard_limits import GUARDED, from_samples
from tidewatt_agents.actuators.protocols import DriverSettings
from tidewatt_agents.actuators.settings import ActuatorSettings, Drivers
from tidewatt_agents.telemetry.prometheus.gauges import Readings


def days(*peaks):
    """Each day is at half of its peak, but for one minute."""
    samples = np.outer(peaks, np.full(1440, 0.5))
    samples[:, 700] = peaks
    return samples


@pytest.mark.parametrize(
    ("name", "peaks", "limit", "words"),
    [
        ("error_share", [0, 0, 0.001], 0.01, "peaked at 0.1% on 3 ordinary days"),
        ("error_share", [0.006, 0.0111, 0.9, 0.008], 0.023, "1 day with up to 90% counted as an outage"),
        ("error_share", [0.03] * 3, 0.05, "no more than 5% is proposed"),
        ("error_share", [0.2] * 3, 0.05, "ordinary days will trip the guard"),
        ("latency_ms", [100, 120, 4000, 9000], 240, "2 days with up to 9,000 ms"),
        ("latency_ms", [3, 4, 5], 50, "peaked at 5 ms"),
        ("latency_ms", [100, np.nan, 4000], None, "covers 2 days, and 3 are needed"),
        ("latency_ms", [np.nan] * 5, None, "no history of it in the last 5 days"),
        ("unschedulable_pods", [0, 0, 40], 0, "1 day with up to 40"),
        ("unschedulable_pods", [2, 3, 1], 6, "peaked at 3"),
    ],
)
def test_a_limit_is_twice_the_highest_ordinary_peak(name, peaks, limit, words):
    proposal = from_samples(name, days(*peaks))
    assert (proposal.limit, words in proposal.basis) == (limit, True), proposal


def test_no_ordinary_day_trips_and_every_outage_does_whatever_the_gaps():
    for seed in range(60):
        random = np.random.default_rng(seed)
        name, level = [("error_share", 0.004), ("latency_ms", 200)][seed % 2]
        count = random.integers(3, 15)
        quiet = level * random.uniform(0.5, 1.4, (count, 1)) * random.uniform(0, 1, (count, 1440))
        samples = np.where(random.random(quiet.shape) < 0.3, np.nan, quiet)
        for day in random.permutation(count)[: random.integers(count // 2 + 1)]:
            samples[day, : random.integers(1, 1441)] = level * random.uniform(5, 200)
        assert quiet.max() < from_samples(name, samples).limit < 5 * level, seed


def history(now):
    """Five days, scraped once a minute. Site a fails 0.8% of 100 requests/s, and 40% for an hour two days ago."""
    for name, ms in (("a", 120), ("b", 400)):
        pool = f'dc="{name}",proxy="pool"'
        failed, answered = 0, 0
        for minute in range(-5 * 1440 + 10, 1):
            outage = name == "a" and -3000 <= minute < -2940
            share = 0.4 if outage else 0.008 if name == "a" else 0
            failed, answered = failed + 6000 * share, answered + 6000 * (1 - share)
            values = {
                f'haproxy_backend_http_responses_total{{{pool},code="5xx"}}': failed,
                f'haproxy_backend_http_responses_total{{{pool},code="2xx"}}': answered,
                f"haproxy_backend_queue_time_average_seconds{{{pool}}}": 5 if outage else 0,
                f"haproxy_backend_connect_time_average_seconds{{{pool}}}": 0,
                f"haproxy_backend_response_time_average_seconds{{{pool}}}": ms / 1000,
            }
            if name == "b":
                values['kube_pod_status_unschedulable{dc="b"}'] = 2 * (minute % 1440 == 100)
            yield from ((series, now + minute * MINUTE, value) for series, value in values.items())


def init(folder, url, *flags):
    done = CliRunner().invoke(app, ["init", str(folder), "--prometheus", url, *flags])
    assert done.exit_code == 0, done.output
    agents = load_configs(sorted(folder.glob("*.toml"))).agents.values()
    return done.output, *agents


@pytest.mark.prometheus
def test_init_proposes_each_sites_limits_from_a_real_prometheus(program, tmp_path):
    now = datetime.now(UTC).replace(second=0, microsecond=0)
    lines = (f"{series} {value} {time.timestamp() - 20:.0f}\n" for series, time, value in sorted(history(now)))
    (tmp_path / "metrics").write_text("".join(lines) + "# EOF\n")
    command = [program("promtool"), "tsdb", "create-blocks-from", "--max-block-duration=200h", "openmetrics"]
    subprocess.run([*command, tmp_path / "metrics", tmp_path / "data"], check=True, capture_output=True)
    with prometheus(program("prometheus"), tmp_path, {}) as url:
        flags = "--site-label", "dc", "--days", "6", *(f"--site={name}" for name in "abc")
        output, a, b, c = init(tmp_path / "sites", url, *flags)
        _, cores = init(tmp_path / "cores", url, "--site=a", "--work-unit=cores", *flags[:4])
    limits = [[getattr(one.control.guard, name) for name in GUARDED] for one in (a, b, c, cores)]
    assert limits == [[0.016, 240, 0], [0.01, 800, 4], [0.01, None, 0], [0.016, 240, 0]]
    assert "error_share: 1.6%, since it peaked at 0.8% on 4 ordinary days; 1 day with up to 40% counted" in output
    assert "latency_ms: no limit, since there is no history of it in the last 6 days" in output
    assert b.prometheus.selector == 'dc="b"'
    guarded = [sorted(GUARDED.keys() & one.live().queries.keys()) for one in (a, b, cores)]
    assert guarded == [["error_share", "latency_ms"], sorted(GUARDED), ["error_share", "latency_ms"]]
    assert "node_cpu" in cores.live().queries["arrivals_rps"]


def test_init_writes_its_files_when_prometheus_refuses_and_asks_it_once(tmp_path, serve):
    mock = serve(lambda _: (401, "no\n[pv]\x1b[2J"))
    output, a, b = init(tmp_path / "refused", mock.url, "--site=a", "--site=b")
    assert "the default of 1%, since Prometheus gave no history: HTTP 401" in output
    assert "no --site-label tells them apart" in output
    assert (len(mock.requests), a.control.guard.model_fields_set, "error_share" in b.live().queries) == (1, set(), True)
    output, _ = init(tmp_path / "unread", mock.url, "--days=0", "--work-unit=cores")
    assert (len(mock.requests), "no history was read" in output) == (1, True)
    assert "give the guard nothing to watch" in (tmp_path / "unread" / "site-1.toml").read_text()


@pytest.fixture
def checked(site, resources, tmp_path):  # noqa: F811
    """The findings by subject. The site has a drain that knows all servers but web9 and web10."""
    plant = resources.enter_context(receiver(SERVERS[:8]))
    (tmp_path / "hook").write_text(SECRET)

    def run(queries=(), guard=None, days=1, **modes):
        hook = {"driver": "webhook", "url": plant.url, "secret": {"file": str(tmp_path / "hook")}}
        actuators = {role: hook | {"mode": mode} for role, mode in modes.items()}
        actuators |= {"drain": [actuators["power"]]} if "power" in modes else {}
        path = site(
            backfill_days=days,
            actuators=actuators,
            control={"opt_in": {"model": ["r1"]}, "guard": guard or {}},
            prometheus={"queries": {name: name for name in queries}},
        )
        return {found.subject: f"{found.status}: {found.text}" for found in check([path])["site a"]}

    run.plant = plant
    return run


def test_check_warns_of_a_site_that_may_do_harm_without_a_guard(checked, telemetry):
    assert "guard" not in checked()
    assert checked(power="control")["guard"].startswith("warn: tidewatt may stop servers without a guard")
    assert checked(routing="shadow")["guard"].startswith("warn: once in control, tidewatt may move traffic")
    telemetry.values["latency_ms"] = 80
    found = checked(["error_share", "latency_ms"], power="control")
    assert found["error_share"].startswith("warn: matches no series")
    assert found["latency_ms"].startswith("warn: 80 ms now, but it has no limit")
    assert found["guard"].startswith("warn")
    assert checked(["latency_ms"], {"latency_ms": 90}, power="control")["guard"] == "ok: it watches latency_ms"
    assert "there is no query" in checked(guard={"latency_ms": 90})["latency_ms"]


def test_check_compares_the_limits_with_the_present_and_with_ordinary_days(checked, telemetry):
    telemetry.values |= {"error_share": 0.02, "unschedulable_pods": 0}
    telemetry.values["latency_ms"] = lambda time: 9000 if time == NOON - DAY else 300 if time.hour == 18 else 80
    found = checked(GUARDED, {"latency_ms": 200}, days=3)
    assert found["error_share"].startswith("warn: 2% now, and the limit is 1%, so the guard would trip at once")
    assert "an ordinary day would breach; history suggests latency_ms = 600," in found["latency_ms"]
    assert found["unschedulable_pods"] == "ok: 0 now, and the limit is 0"
    assert checked(["latency_ms"], {"latency_ms": 600}, days=3)["latency_ms"].startswith("ok")


def test_check_names_the_servers_that_are_up_but_carry_no_routed_load(checked, telemetry):
    """Each server carries 14 requests/s."""
    found = checked(power="shadow")
    assert found["routed"].startswith("warn: no routed load reaches 2 servers, 'web10' and 'web9'")
    assert "can carry 112 " in found["capacity"]
    telemetry.down = {"web9", "web10"}
    assert checked(power="shadow")["routed"].startswith("ok")
    checked.plant.status = 403
    assert "routed" not in checked(power="shadow")
    telemetry.values["server_load_rps"] = [({"instance": name}, 0) for name in SERVERS[1:8]]
    assert checked(["server_load_rps"])["routed"].startswith("warn: no routed load seems to reach 1 server, 'web1'")


def test_check_counts_a_drains_pods_as_a_guard_and_no_limit_excuses_them(configure):
    config = configure(control={"guard": {"unschedulable_pods": 5}})
    for pods, expected in ((None, []), (0, [("ok", "guard")]), (1, [("warn", "pods"), ("ok", "guard")])):
        found = [one[:2] for one in guard_findings(config, Readings(), pods, NOON)]
        assert [one for one in found if one[1] != "unschedulable_pods"] == expected


def test_check_warns_of_jobs_whose_queue_has_no_actuator(checked, monkeypatch):
    strays = {}
    gate = SimpleNamespace(read=list, admit=print, interrupt=print, strays=lambda: strays)
    monkeypatch.setattr(ActuatorSettings, "build", lambda *_, **__: Drivers(gates={"night": gate}))
    monkeypatch.setattr(ActuatorSettings, "each", lambda _: {"batch.night": DriverSettings()})
    assert checked()["batch.night"].startswith("ok")
    strays["nihgt"] = []
    assert checked()["batch.night"].startswith("warn: in shadow; jobs wait for the queue 'nihgt'")


def test_check_warns_of_traffic_in_control_whose_flows_are_not_measured(checked, telemetry):
    assert "sent_rps" not in checked(routing="shadow")
    assert "flows are not measured" in checked(routing="control")["sent_rps"]
    telemetry.values["sent_rps"] = [({"to": "a"}, 28)]
    assert "flows are not measured" in checked(["sent_rps"], routing="control")["sent_rps"]
    telemetry.values["sent_rps"] += [({"to": "west"}, 12)]
    assert checked(["sent_rps"], routing="control")["sent_rps"] == "ok: 12.0 now to west"
