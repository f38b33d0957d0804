"""Ready queries for common exporters.

`$selector` stands for the site's own label matchers, `$window` for the time over which rates are taken, and `$recent`
for the guard's shorter one.
"""

from typing import Literal, NamedTuple

from tidewatt_models.formats.messages import WorkUnit as WorkUnit

PresetName = Literal["node_exporter", "haproxy", "kubernetes"]
SITE_SELECTOR = "$site_selector"  # without a service's own
NODE_JOBS = "node|node[-_]exporter"
# Other sites' requests come in through front ends named from_*, and ours leave through servers named to_*.
OTHER_FRONT_ENDS = "from[-_].*|stats|metrics|prometheus"
OTHER_SITES = "to[-_].*"


class Preset(NamedTuple):
    work_unit: WorkUnit
    load: dict[str, str]  # of use only at a site that counts work in that unit
    servers: dict[str, str]
    guard: dict[str, str]


def _by_server(query: str) -> str:
    return f'label_replace({query}, "instance", "$1", "server", "(.*)")'


def _by_destination(query: str) -> str:
    return f'sum by (to) (label_replace({query}, "to", "$1", "server", "to[-_](.*)"))'


_BUSY_CORES = 'rate(node_cpu_seconds_total{mode!~"idle|iowait|steal",$selector}[$window])'
_CONTAINER_CORES = 'rate(container_cpu_usage_seconds_total{container!~"|POD",$selector}[$window])'
_AWAY, _LOCAL = f'server=~"{OTHER_SITES}",', f'server!~"{OTHER_SITES}",'
_OWN_REQUESTS = f'rate(haproxy_frontend_http_requests_total{{proxy!~"{OTHER_FRONT_ENDS}",$selector}}[$window])'
_LOCAL_RESPONSES = f"rate(haproxy_server_http_responses_total{{{_LOCAL}$selector}}[$window])"
_SENT_RESPONSES = f"rate(haproxy_server_http_responses_total{{{_AWAY}$selector}}[$window])"
_FAILED = 'code="5xx",'
_LEAST_RPS = 2  # a quieter site counts as this busy, so that one request cannot trip its guard


def _recent(counter: str, matchers: str = "") -> str:
    return f"sum without (code) (rate(haproxy_{counter}_total{{{matchers}$selector}}[$recent]))"


def _or_longer(query: str) -> str:
    """The query with a fallback to `$window`, in case scrapes are too rare to give `$recent` two samples."""
    return f"({query}) or ({query.replace('$recent', '$window')})"


def _sent(matchers: str = "") -> str:
    """A query for the rate of responses from other sites, plus the errors that HAProxy gave in their place."""
    responses = _recent("server_http_responses", matchers + _AWAY)
    return f"{responses} + {_recent('server_connection_errors', _AWAY)} + {_recent('server_response_errors', _AWAY)}"


def _own(matchers: str = "") -> str:
    """A query for the rate of local responses. It includes the routing back end, which gives an empty pool's 503."""
    return f"(sum({_recent('backend_http_responses', matchers)}) - (sum({_sent(matchers)}) or vector(0)))"


def _share(part: str, whole: str) -> str:
    return _or_longer(f"clamp_max(clamp_min({part}, 0) / clamp_min({whole}, {_LEAST_RPS}), 1)")


def _seconds(kind: str, matchers: str = "") -> str:
    stages = ("queue", "connect", "response")
    return " + ".join(f"haproxy_{kind}_{stage}_time_average_seconds{{{matchers}$selector}}" for stage in stages)


def _sent_latency_ms() -> str:
    rates = _recent("server_http_responses", _AWAY)
    waited = _by_destination(f"{rates} * ({_seconds('server', _AWAY)})")
    return _or_longer(f"1000 * {waited} / clamp_min({_by_destination(rates)}, {_LEAST_RPS})")


def _latency_ms() -> str:
    """HAProxy averages over its last requests, however old, so each average is weighted by its present rate.

    A back end's average follows sooner than its servers' do, but is of no use if it includes other sites.
    """
    routing = f"ignoring (server) haproxy_server_weight{{{_AWAY}$selector}}"
    pools = f"({_recent('backend_http_responses')} unless {routing})"
    servers = f"({_recent('server_http_responses', _LOCAL)} and {routing})"
    waited = f"{pools} * ({_seconds('backend')}) or {servers} * ({_seconds('server', _LOCAL)})"
    return _or_longer(f"1000 * sum({waited}) / clamp_min(sum({pools} or {servers}), {_LEAST_RPS})")


PRESETS: dict[PresetName, Preset] = {
    "node_exporter": Preset(
        "cores",
        load={
            "arrivals_rps": f"sum({_BUSY_CORES})",
            "served_rps": f"sum({_BUSY_CORES})",
            "server_load_rps": f"sum without (cpu, mode) ({_BUSY_CORES})",
        },
        servers={
            "up": f'up{{job=~"{NODE_JOBS}",$selector}}',
            "server_utilization": (
                f"sum without (cpu, mode) ({_BUSY_CORES})"
                ' / count without (cpu, mode) (node_cpu_seconds_total{mode="idle",$selector})'
            ),
            "server_power_kw": "max without (chip, sensor) (node_hwmon_power_average_watt{$selector}) / 1000",
        },
        guard={},
    ),
    "haproxy": Preset(
        "requests/s",
        load={
            "arrivals_rps": f"sum({_OWN_REQUESTS})",
            "served_rps": f"sum({_LOCAL_RESPONSES})",
            "server_load_rps": _by_server(f"sum by (server) ({_LOCAL_RESPONSES})"),
            "sent_rps": _by_destination(_SENT_RESPONSES),
        },
        servers={
            "up": _by_server(f'max by (server) (haproxy_server_status{{state=~"UP|DRAIN|NOLB",{_LOCAL}$selector}})'),
        },
        guard={
            "error_share": _share(_own(_FAILED), _own()),
            "sent_error_share": _share(_by_destination(_sent(_FAILED)), _by_destination(_sent())),
            "latency_ms": _latency_ms(),
            "sent_latency_ms": _sent_latency_ms(),
        },
    ),
    "kubernetes": Preset(
        "cores",
        load={
            "arrivals_rps": f"sum({_CONTAINER_CORES})",
            "served_rps": f"sum({_CONTAINER_CORES})",
            "server_load_rps": f"sum by (node) ({_CONTAINER_CORES})",
        },
        servers={
            "up": 'max by (node) (kube_node_status_condition{condition="Ready",status="true",$selector})',
            "server_utilization": (
                f"sum by (node) ({_CONTAINER_CORES})"
                ' / max by (node) (kube_node_status_capacity{resource="cpu",$selector})'
            ),
        },
        guard={
            "unschedulable_pods": (
                "sum(kube_pod_status_unschedulable{$selector}) or 0 * count(kube_node_status_condition{$site_selector})"
            ),
        },
    ),
}
