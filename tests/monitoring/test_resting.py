"""The rules for resting servers, on series as kube-prometheus-stack labels them."""

import pytest

from monitoring.shipped import ROOT, promtool_test

pytestmark = pytest.mark.prometheus
FILES = [ROOT / "deploy" / "alertmanager" / f"{name}.rules.yml" for name in ("resting", "targets")]
RESTING = 'count by (site, server) (ALERTS{alertname="TidewattServerResting"})'
DOWN = 'count by (job) (ALERTS{alertname="TargetDownUnplanned", alertstate="firing"})'


def cluster(mode, down):
    """Four nodes, of which tidewatt rests n1. Each has an exporter on its address, and a DaemonSet's pod."""
    series = {f'tidewatt_agent_server_resting{{site="a",mode="{mode}",server="n1",phase="off"}}': 1}
    for number in range(4):
        node, address, pod = f'node="n{number}"', f"192.0.2.{number}", f'namespace="logs",pod="p{number}"'
        series[f'kube_node_info{{{node},internal_ip="{address}"}}'] = series[f"kube_pod_info{{{node},{pod}}}"] = 1
        series[f'up{{job="node-exporter",instance="{address}:9100"}}'] = int(number not in down)
        series[f'up{{job="logs",instance="10.1.0.{number}:80",{pod}}}'] = int(number not in down)
    return series


def test_only_servers_that_really_rest_are_left_out(program, tmp_path):
    both = {'{job="node-exporter"}': 1, '{job="logs"}': 1}
    aliases = {'{site="a",server="n1"}': 1, '{site="a",server="192.0.2.1"}': 1}
    tests = {
        "it rests": (cluster("control", {1}), [(20, RESTING, aliases), (20, DOWN, {})]),
        "another is down too": (cluster("control", {1, 2}), [(20, DOWN, both)]),
        "it rests only in shadow": (cluster("shadow", {1}), [(20, RESTING, {}), (20, DOWN, both)]),
    }
    promtool_test(program("promtool"), tmp_path, tests, FILES)
