"""The whole chain on the real clock, from users' requests through Prometheus and the daemons to the servers' power."""

import time

import pytest

from chain.deployment import Deployment, Pace
from chain.estate import WEB_SERVERS, Estate
from support.processes import wait_for
from support.prometheus import query

pytestmark = [pytest.mark.prometheus, pytest.mark.haproxy, pytest.mark.slow]

PACE = Pace(cycle_seconds=4, scrape_seconds=1, rate_window_seconds=10, lead_minutes=1, shift_per_minute=1)
BOOT_SECONDS = 10
CARBON = {"east": 600, "west": 100}
LAST_SECONDS = 4


@pytest.fixture
def chain(program, tmp_path):
    with (
        Estate(program("haproxy"), BOOT_SECONDS, seconds=600) as estate,
        Deployment(program, tmp_path, estate, PACE, lambda site, _: CARBON[site]) as deployment,
    ):
        yield deployment
        print(deployment.logs())


def share_sent(estate):
    return estate.share_sent("east", since=time.time() - LAST_SECONDS)


def first_reading_of_errors(chain):
    """By what Prometheus answered to each agent, and not by the agent's own word."""
    return min(
        at
        for at, promql in chain.queries()
        if "haproxy_backend_http_responses_total" in promql and "5xx" in promql
        if any(float(series["value"][1]) > 0 for series in query(chain.prometheus_url, promql, time=at))
    )


def test_traffic_moves_and_servers_stop_unnoticed_and_errors_end_soon_once_servers_slow_down(chain):
    estate = chain.estate
    east, west = estate.sites.values()

    wait_for(lambda: share_sent(estate) > 0.95 and len(east.off) == WEB_SERVERS - 1, 180)
    time.sleep(2 * PACE.cycle_seconds)
    assert west.off
    assert estate.failures() == []
    assert chain.get("coordinator", "/v1/status").json()["degraded"] == []

    for site in (east, west):
        for machine in site.machines.values():
            machine.rate_rps /= 2
    wait_for(estate.failures)
    wait_for(lambda: not east.off and not west.off and share_sent(estate) == 0, 120)
    time.sleep(2 * PACE.cycle_seconds)

    errors_lasted = estate.failures()[-1].at - first_reading_of_errors(chain)
    print(f"{len(estate.failures())} of {len(estate.requests)} failed, until {errors_lasted:.1f} s after the reading")
    assert errors_lasted <= BOOT_SECONDS + 2 * PACE.cycle_seconds
    assert chain.get("coordinator", "/v1/status").json()["sites"]["west"]["guard"]["tripped"]
