"""Ready queries for common exporters. `$selector` stands for the site's own label matchers."""

from typing import Literal, NamedTuple

from tidewatt_models.formats.messages import WorkUnit as WorkUnit

PresetName = Literal["node_exporter", "haproxy", "kubernetes"]


class Preset(NamedTuple):
    work_unit: WorkUnit
    load: dict[str, str]  # of use only at a site that counts work in that unit
    servers: dict[str, str]
    guard: dict[str, str]


def _by_server(query: str) -> str:
    return f'label_replace({query}, "instance", "$1", "server", "(.*)")'


def _by_destination(query: str) -> str:
    return f'sum by (to) (label_replace({query}, "to", "$1", "server", "to[-_](.*)"))'


_BUSY_CORES = 'rate(node_cpu_seconds_total{mode!~"idle|iowait|steal",$selector}[5m])'
_CONTAINER_CORES = 'rate(container_cpu_usage_seconds_total{container!~"|POD",$selector}[5m])'
# Other sites' requests come in through front ends named from_*, and ours leave through servers named to_*.
_OWN_REQUESTS = 'rate(haproxy_frontend_http_requests_total{proxy!~"from[-_].*|stats|metrics|prometheus",$selector}[5m])'
_LOCAL_RESPONSES = 'rate(haproxy_server_http_responses_total{server!~"to[-_].*",$selector}[5m])'
_ANSWERED = 'rate(haproxy_backend_http_responses_total{proxy!~"to[-_].*",$selector}[1m])'
_FAILED = _ANSWERED.replace("{", '{code="5xx",')

PRESETS: dict[PresetName, Preset] = {
    "node_exporter": Preset(
        "cores",
        load={
            "arrivals_rps": f"sum({_BUSY_CORES})",
            "served_rps": f"sum({_BUSY_CORES})",
            "server_load_rps": f"sum without (cpu, mode) ({_BUSY_CORES})",
        },
        servers={
            "up": 'up{job=~"node|node[-_]exporter",$selector}',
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
            "sent_rps": _by_destination('rate(haproxy_server_http_responses_total{server=~"to[-_].*",$selector}[5m])'),
        },
        servers={
            "up": _by_server(
                'max by (server) (haproxy_server_status{state=~"UP|DRAIN|NOLB",server!~"to[-_].*",$selector})'
            ),
        },
        guard={
            "error_share": f"sum({_FAILED}) / clamp_min(sum({_ANSWERED}), 2)",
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
                "sum(kube_pod_status_unschedulable{$selector}) or 0 * count(kube_node_status_condition{$selector})"
            ),
        },
    ),
}
