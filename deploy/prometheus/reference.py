"""The reference of all metrics. `python deploy/prometheus/reference.py > docs/metrics.md` renews it."""

from collections.abc import Mapping

from tidewatt_agents import api as agent_api
from tidewatt_agents import metrics as agent
from tidewatt_agents.reconcile import metrics as control
from tidewatt_controller.api import standby
from tidewatt_controller.metrics import specs as coordinator
from tidewatt_runtime import guard_metrics
from tidewatt_runtime.http import gate
from tidewatt_runtime.metrics import Spec, type_of, with_twins

PAGE = """\
# Metrics

<!-- Generated from the code: python deploy/prometheus/reference.py > docs/metrics.md -->

Both daemons serve `/metrics`. [Monitoring](monitoring.md) covers scraping, dashboards and alerts.

- What is unknown has no sample. It is never 0.
- Labels take their values from a fixed list, the configuration or the inventory. Only `tidewatt_agent_server_resting`
  and `tidewatt_agent_resting_address_info` have a series for each server, and only while that server rests.
- Each metric with the label `cluster` has a twin with the same values and the label `server_cluster`. Prefer the twin,
  since [Thanos may overwrite `cluster`](monitoring.md).
- `signal` is `average` or `marginal`, and for a plan also `mixed`. Never add carbon over signals.
- `rps` stands for the sites' `work_unit`. Power is in kW and carbon in kg, as everywhere in tidewatt.
- Times are in seconds. `promtool check metrics` passes on both daemons.

## The coordinator

A standby gives only those under [leadership](#leadership).

{coordinator}
## The agent

{agent}"""

COORDINATOR = {
    "Leadership": standby.SPECS,
    "The plan": coordinator.PLAN | coordinator.SOLVES,
    "Sites": coordinator.SITES,
    "Guards": guard_metrics.SPECS,
    "The last step, and its plan": coordinator.LAST_STEP,
    "The fleet": coordinator.FLEET,
    "The ledger": coordinator.LEDGER,
    "The bill": coordinator.BILL,
    "Grid events": coordinator.GRID,
    "Services and pools": coordinator.SERVICES,
    "Calls to the coordinator": gate.SPECS,
}
AGENT = {
    "Every site": agent.SPECS,
    "Live sites": agent.LIVE_SPECS,
    "Services, pools and links": agent.SERVICE_SPECS,
    "Control": control.SPECS,
    "The guard": guard_metrics.SPECS,
    "Calls to the agent": agent_api.SITE_SPECS,
}
NOTES = {
    "Guards": "These repeat [each agent's own](#the-guard), and are missing while a site is silent.",
    "The guard": "See [the guard](control.md#the-guard). `mode` is `shadow` if it has nothing to undo.",
    "The last step, and its plan": "After a restart these are missing until the next step has finished.",
    "The ledger": "These are [the ledger's](ledger.md) sums, which survive a restart. A saving is negative for a loss.",
    "The bill": "These are [the ledger's](ledger.md#the-bill) too. Money needs a tariff. Never add it over currencies.",
    "Services, pools and links": "Only at a site that has them. A service's `rps` is its own requests/s.",
    "Services and pools": (
        "These need `[[services]]`. Totals are [the ledger's shares](ledger.md#by-service). At a site with services, "
        "the site's own loads and backlog are missing where they would add different units, and so is its planned "
        "interactive load served."
    ),
    "Control": "Live sites only. `mode` is `control`, or `shadow` for what an actuator would do.",
}


def tables(prefix: str, sections: Mapping[str, Mapping[str, Spec]]) -> str:
    parts = []
    for heading, specs in sections.items():
        lines = [f"### {heading}", "", *([NOTES[heading], ""] if heading in NOTES else [])]
        lines += ["| Metric | Type | Labels | Meaning |", "|---|---|---|---|"]
        for name, spec in with_twins(specs).items():
            labels = ", ".join(f"`{label}`" for label in spec.labels)
            lines.append(f"| `{prefix}{name}` | {type_of(name, spec)} | {labels} | {spec.help} |")
        parts.append("\n".join(lines) + "\n")
    return "\n".join(parts)


if __name__ == "__main__":
    print(PAGE.format(coordinator=tables(coordinator.PREFIX, COORDINATOR), agent=tables(agent.PREFIX, AGENT)), end="")
