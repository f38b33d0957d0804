"""The rules, dashboards and reference as they are committed, and promtool's tests on made-up series."""

import json
import re
import subprocess
from pathlib import Path

import yaml

ROOT = Path(__file__).parents[2]
RULES_FILE = ROOT / "deploy" / "prometheus" / "alerts.rules.yml"
GRAFANA = ROOT / "deploy" / "grafana"

RULES = {rule["alert"]: rule for group in yaml.safe_load(RULES_FILE.read_text())["groups"] for rule in group["rules"]}
DASHBOARDS = {path.stem: json.loads(path.read_text()) for path in sorted((GRAFANA / "dashboards").glob("*.json"))}
PANELS = [(name, panel) for name, board in DASHBOARDS.items() for panel in board["panels"] if panel["type"] != "row"]
REFERENCE = {
    name: (kind, set(re.findall(r"\w+", labels)))
    for name, kind, labels in re.findall(
        r"^\| `(\w+)` \| (\w+) \|(.*?)\|", (ROOT / "docs/metrics.md").read_text(), re.M
    )
}


def undocumented(promql):
    """The metrics that a query names, and the labels that it selects them by, which the reference lacks."""
    lacking = []
    for name, matchers in re.findall(r"\b(tidewatt_\w+)(\{.*?\})?", promql):
        documented = REFERENCE.get(re.sub(r"(?<=_seconds)_(sum|count|bucket)$", "", name))
        if not documented or set(re.findall(r'(\w+)[=!~]+"', matchers)) - documented[1] - {"job", "instance"}:
            lacking.append(name + matchers)
    return lacking


def promtool_test(promtool, folder, tests, rule_files=(RULES_FILE,)):
    """`tests` maps a name to series, and to checks: a minute, a query, and its value for each set of labels."""

    def notation(values, minutes):
        return values.replace("...", f"x{minutes}") if isinstance(values, str) else f"{values}+0x{minutes}"

    groups = [
        {
            "name": name,
            "interval": "1m",
            "input_series": [
                {"series": key, "values": notation(values, max(check[0] for check in checks))}
                for key, values in series.items()
                if values is not None
            ],
            "promql_expr_test": [
                {
                    "eval_time": f"{minute}m",
                    "expr": expr,
                    "exp_samples": [{"labels": labels, "value": value} for labels, value in samples.items()],
                }
                for minute, expr, samples in checks
            ],
        }
        for name, (series, checks) in tests.items()
    ]
    path = folder / "test.yml"
    path.write_text(
        json.dumps({"rule_files": list(map(str, rule_files)), "evaluation_interval": "5m", "tests": groups})
    )
    done = subprocess.run([promtool, "test", "rules", path], capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
