"""The HAProxy preset's errors, latency and flows. One real HAProxy plays many sites, and a selector picks one."""

import asyncio
import time
from contextlib import ExitStack
from datetime import UTC, datetime, timedelta

import pytest

from support.haproxy import get, short_folder
from support.processes import free_port, running, wait_for
from support.prometheus import prometheus, query, victoria_metrics
from tidewatt_agents.telemetry.prometheus.client import Prometheus
from tidewatt_agents.telemetry.prometheus.settings import PrometheusSettings
from tidewatt_models.errors import InputError

pytestmark = [pytest.mark.prometheus, pytest.mark.haproxy]

SERVERS = {"prometheus": prometheus, "victoria-metrics": victoria_metrics}
# These series are younger than a rate's window. VictoriaMetrics divides by their age, and Prometheus by the window.
young_series_as_in_prometheus = pytest.mark.parametrize("read", ["prometheus"], indirect=True)
REQUESTS = 240  # for each site: 4 a second, over the guard's minute
HOME = "server to_home {site}.from"

# Each site's back end that routes, and its pool. Servers of equal weight take turns.
SITES = {
    "well": ([HOME, "server to_west ok"], ["server a ok"]),
    "failing": ([HOME], ["server a ok", "server b ok", "server c ok", "server d error"]),
    "refused": ([HOME], ["server a ok", "server b absent"]),
    "hanging": ([HOME], ["timeout server 300ms", "server a hang"]),
    "queueing": ([HOME], ["timeout queue 300ms", "timeout server 1s", "server a hang maxconn 1"]),
    "empty": ([HOME], ["server a ok disabled"]),
    "dark": ([f"{HOME} disabled"], ["server a ok disabled"]),
    "sending": ([HOME, "server to_west error", "server to_north absent"], ["server a ok"]),
    "both": ([HOME, "server to_west error"], ["server a ok", "server b ok", "server c error"]),
    "mixed": (["server a ok", "server b error", "server to_west error", "server to_north absent"], []),
    "alone": (["server a ok", "server b error"], []),
    "slow": ([HOME, "server to_west ok"], ["server a slow"]),
    "far": ([HOME, "server to_west slow"], ["server a ok"]),
    "slowmixed": (["server a slow", "server to_west ok"], []),
    "farmixed": (["server a ok", "server to_west slow"], []),
}
TIMED = ["slow", "far", "slowmixed", "farmixed"]  # HAProxy's averages need a thousand requests


def haproxy_config(folder, port):
    def section(site, lines):
        for line in lines:
            words = line.format(site=site).split()
            yield "  " + " ".join(
                [*words[:2], f"unix@{folder}/{words[2]}", *words[3:]] if words[0] == "server" else words
            )

    lines = [
        "global\n  nbthread 1\n  maxconn 900",
        "defaults\n  mode http\n  retries 0\n  balance roundrobin",
        *(f"  timeout {what} 30s" for what in ("connect", "client", "server")),
        f"frontend stats\n  bind 127.0.0.1:{port}\n  http-request use-service prometheus-exporter",
        f"frontend ok\n  bind unix@{folder}/ok\n  http-request return status 200",
        f"frontend error\n  bind unix@{folder}/error\n  http-request return status 500",
        f"frontend slow\n  bind unix@{folder}/slow\n  timeout tarpit 200ms\n  http-request tarpit deny_status 200",
        f"frontend hang\n  bind unix@{folder}/hang\n  timeout tarpit 2s\n  http-request tarpit deny_status 200",
    ]
    for site, (legs, pool) in SITES.items():
        lines += [f"frontend users.{site}\n  bind unix@{folder}/{site}.users\n  default_backend sites.{site}"]
        lines += [f"frontend from_sites.{site}\n  bind unix@{folder}/{site}.from\n  default_backend pool.{site}"]
        lines += [f"backend sites.{site}", *section(site, legs), f"backend pool.{site}", *section(site, pool)]
    return "\n".join(lines) + "\n"


@pytest.fixture(scope="module")
def scraped(program, tmp_path_factory):
    """The address of each server that has scraped the load, and a time just after its last request."""
    with ExitStack() as stack:
        folder, port = stack.enter_context(short_folder()), free_port()
        config = folder / "haproxy.cfg"
        config.write_text(haproxy_config(folder, port))
        stack.enter_context(running(program("haproxy"), "-db", "-f", config, log=folder / "haproxy.log"))
        job = {"job_name": "haproxy", "scrape_interval": "1s", "static_configs": [{"targets": [f"127.0.0.1:{port}"]}]}
        urls = {
            name: stack.enter_context(start(program(name), tmp_path_factory.mktemp(name), {"scrape_configs": [job]}))
            for name, start in SERVERS.items()
        }
        wait_for(lambda: all(query(url, "up == 1") for url in urls.values()))

        async def load():
            for site in [*SITES, *TIMED * 9]:
                await asyncio.gather(*(get(folder / f"{site}.users") for _ in range(REQUESTS)))

        asyncio.run(load())
        ended = time.time()
        wait_for(lambda: all(query(url, f"timestamp(up) > {ended + 6}") for url in urls.values()))
        yield urls, datetime.fromtimestamp(ended + 6, UTC)


@pytest.fixture(params=SERVERS)
def read(request, scraped):
    """A query's values by destination, or its one value, `later` seconds after the last request."""
    url, now = scraped[0][request.param], scraped[1]

    def values(site, name, later=0, **changes):
        settings = PrometheusSettings(url=url, presets=["haproxy"], selector=f'proxy=~".*[.]{site}"', **changes)
        found = Prometheus(settings).at(settings.queries_in("requests/s")[name], now + timedelta(seconds=later))
        by_destination = {series.labels.get("to"): series.value for series in found}
        return by_destination.get(None, by_destination)

    return values


@pytest.mark.parametrize(
    ("site", "share"),
    [
        ("well", 0),
        ("failing", 1 / 4),
        ("refused", 1 / 2),
        ("hanging", 1),
        ("queueing", 1),
        ("empty", 1),
        ("dark", 1),
        ("sending", 0),
        ("both", 1 / 3),
        ("mixed", 1 / 2),
        ("alone", 1 / 2),
    ],
)
def test_every_error_of_the_sites_own_counts_once_and_no_other_sites_does(read, site, share):
    assert read(site, "error_share") == pytest.approx(share, abs=0.005)


def test_flows_and_their_errors_go_by_destination(read):
    assert read("both", "sent_error_share") == pytest.approx({"home": 1 / 3, "west": 1}, abs=0.005)
    arrivals_rps = read("sending", "arrivals_rps")
    assert read("sending", "sent_rps") == pytest.approx(
        {"home": arrivals_rps / 3, "west": arrivals_rps / 3, "north": 0}
    )
    assert read("alone", "sent_rps") == read("alone", "sent_error_share") == {}


@young_series_as_in_prometheus
def test_few_requests_count_for_less(read):
    # Eighty requests in a minute are fewer than the least that a share is taken of, which is 120.
    assert read("sending", "sent_error_share") == pytest.approx({"home": 0, "west": 2 / 3, "north": 2 / 3}, rel=0.1)
    assert read("sending", "arrivals_rps") == pytest.approx(REQUESTS / 300, rel=0.1)


@pytest.mark.parametrize(("slow", "far"), [("slow", "far"), ("slowmixed", "farmixed")])
def test_latency_is_that_of_the_sites_own_servers(read, slow, far):
    assert read(slow, "latency_ms") >= 190
    assert read(far, "latency_ms") < read(slow, "latency_ms") / 2
    assert read(far, "sent_latency_ms")["west"] > 2 * read(slow, "sent_latency_ms")["west"]


def test_an_idle_site_has_no_errors_and_no_latency(read):
    for site in SITES:
        assert [read(site, name, rate_window_seconds=3) for name in ("error_share", "latency_ms")] == [0, 0], site


@young_series_as_in_prometheus
def test_scrapes_too_rare_for_the_guards_minute_still_give_readings(read):
    assert read("dark", "error_share", later=90) == pytest.approx(REQUESTS / 600, rel=0.1)
    assert read("slow", "latency_ms", later=90) > 0


def test_no_exporter_is_not_a_healthy_site(read):
    assert read("nowhere", "error_share") == read("nowhere", "latency_ms") == {}


@pytest.mark.parametrize("seconds", [0, 301, "1m"])
def test_an_impossible_window_is_refused(seconds):
    with pytest.raises(InputError, match="rate_window_seconds"):
        PrometheusSettings.parse({"url": "http://127.0.0.1:1", "rate_window_seconds": seconds}, "agent.toml")
