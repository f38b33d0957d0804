"""Four days of known history up to noon, on a real Prometheus."""

import math
from contextlib import contextmanager

from live.harness import DAY, MINUTE, NOON
from support.prometheus import backfill, prometheus

FIRST = NOON - 4 * DAY
SCRAPE = 2 * MINUTE
# Name: model, requests/s at full load, idle and peak watts. Each has two cores.
FLEET = {"a1": ("small", 50, 80, 200), "a2": ("small", 50, 80, 200), "b1": ('big "X"', 120, 150, 450)}


def utilization(time):
    return 0.4 + 0.25 * math.sin(2 * math.pi * (time - NOON) / DAY)


def open_metrics():
    gauges, counters = {}, {}
    for name, (_, rate_rps, idle_w, peak_w) in FLEET.items():
        node = f'job="node",instance="{name}:9100"'
        gauges[f"up{{{node}}}"] = lambda _: 1
        gauges[f"node_hwmon_power_average_watt{{{node}}}"] = lambda u, a=idle_w, b=peak_w: a + (b - a) * u
        gauges[f'kube_node_status_capacity{{node="{name}",resource="cpu"}}'] = lambda _: 2
        for status in ("true", "false"):
            ready = f'kube_node_status_condition{{node="{name}",condition="Ready",status="{status}"}}'
            gauges[ready] = lambda _, on=(status == "true") != (name == "a2"): int(on)
        for cpu in "01":
            counters[f'node_cpu_seconds_total{{{node},cpu="{cpu}",mode="user"}}'] = lambda u: u
            counters[f'node_cpu_seconds_total{{{node},cpu="{cpu}",mode="idle"}}'] = lambda u: 1 - u
        for container in ("app", ""):  # the second is the pod's own total
            counters[f'container_cpu_usage_seconds_total{{node="{name}",container="{container}"}}'] = lambda u: 2 * u
        counters[f'haproxy_server_http_responses_total{{server="{name}"}}'] = lambda u, rate=rate_rps: rate * u
    counters['haproxy_frontend_http_requests_total{proxy="web"}'] = lambda u: 220 * u
    times = [FIRST + index * SCRAPE for index in range(4 * DAY // SCRAPE + 1)]
    for series, value_at in (gauges | counters).items():
        total = 0
        for time in times:
            total += value_at(utilization(time - SCRAPE / 2)) * SCRAPE.total_seconds()
            yield f"{series} {total if series in counters else value_at(utilization(time))} {time.timestamp():.0f}\n"
    yield "# EOF\n"


@contextmanager
def prometheus_with_history(program, folder):
    backfill(program("promtool"), folder, open_metrics())
    with prometheus(program("prometheus"), folder, {}) as address:
        yield address
