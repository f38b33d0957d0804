"""Trying each of one site's sources."""

import math
from collections.abc import Collection, Iterator, Sequence
from datetime import datetime, timedelta
from pathlib import Path

from tidewatt.onboarding.budgets import HourlySwing, budget_finding, load_swing_rps
from tidewatt.onboarding.check_access import agent_findings
from tidewatt.onboarding.check_actuators import actuator_findings
from tidewatt.onboarding.check_grid import grid_findings
from tidewatt.onboarding.check_guard import guard_findings
from tidewatt.onboarding.check_overlap import SiteReading
from tidewatt.onboarding.check_pools import pool_findings, selector_findings
from tidewatt.onboarding.check_power import power_finding
from tidewatt.onboarding.check_routed import RoutedServers, stranger_findings
from tidewatt.onboarding.check_tariff import tariff_findings
from tidewatt.onboarding.configs import UNHURRIED_SECONDS, copy_of_state
from tidewatt.onboarding.findings import CheckResult
from tidewatt.onboarding.guard_limits import GUARDED
from tidewatt.onboarding.promql import described
from tidewatt_agents.config import AgentConfig
from tidewatt_agents.ports import CARBON, PV
from tidewatt_agents.telemetry.feeds.build import build_feeds
from tidewatt_agents.telemetry.feeds.feed import Feed
from tidewatt_agents.telemetry.fleet.fleet import LiveFleet
from tidewatt_agents.telemetry.poll import refresh
from tidewatt_agents.telemetry.prometheus.quantities import queue_quantity
from tidewatt_agents.telemetry.prometheus.readers import Reader, Readers
from tidewatt_agents.telemetry.records import pool_loads
from tidewatt_agents.telemetry.site_inventory import stoppable
from tidewatt_agents.telemetry.steps import Steps
from tidewatt_models.errors import InputError
from tidewatt_models.formats.problem import Cluster
from tidewatt_models.formats.services import DEFAULT
from tidewatt_models.wording import counted
from tidewatt_runtime.files.inventory_rows import all_counted
from tidewatt_runtime.files.table import key

_GOOD_HISTORY = timedelta(days=7)  # a whole week's rhythm
_SHOWN_READINGS = ("arrivals_rps", "served_rps", "power_kw", "grid_kw", "pv_kw", "battery_kw", "battery_soc")
_NEEDED_ONLY_IN_CONTROL = {*GUARDED, "sent_rps", "sent_error_share", "sent_latency_ms", "link_latency_ms"}


class SiteCheck:
    """Reads everything once. Where the agent would stop at a bad inventory or secret, it goes on."""

    def __init__(self, config: AgentConfig, outbound_rps: float | None = None) -> None:
        """`outbound_rps` is the capacity of the site's links, if the coordinator's file is at hand."""
        self._config = config
        self._outbound_rps = outbound_rps
        self._live = live = config.live()
        self._clock = clock = config.clock()
        self._now = clock.now()
        self._readers, self._feeds = Readers(live, clock), build_feeds(live, clock)
        self._gauges = self._readers.site.gauges
        polls = [*self._readers.past_polls, self._gauges.utilization_poll, *(one.poll for one in self._feeds.values())]
        refresh(polls, self._now, UNHURRIED_SECONDS)
        refresh(self._readers.present_polls, self._now, UNHURRIED_SECONDS)  # last, so that they have not aged
        self._all_readings = {reader.prefix: reader.gauges.readings() for reader in self._readers.each}
        self._readings = self._all_readings[""]
        self._drains_pods: dict[str, int] = {}  # by pool, where a drain can tell
        self._servers: frozenset[str] = frozenset()

    @property
    def reading(self) -> SiteReading:
        """What the site counts as its own. Its servers are known once `findings` has run."""
        return SiteReading(self._live, self._now, self._readers.means, self._servers)

    @property
    def link_latency_ms(self) -> dict[str, float]:
        return self._readings.link_latency_ms or {}

    def past(self, query: str, service: str = DEFAULT) -> Steps:
        reader = self._readers.services.get(service)
        return reader.recorder.means.get(query, {}) if reader else {}

    def findings(self) -> Iterator[CheckResult]:
        yield from self._prometheus()
        with copy_of_state(self._config) as state_dir:
            yield from self._fleet(state_dir)
        for service in self._live.all_services:
            prefix, pods = self._readers.services[service.name].prefix, self._drains_pods.get(service.pool)
            for found in guard_findings(self._config, self._all_readings[prefix], pods, self._now, service.name):
                yield found._replace(subject=prefix + found.subject)
        for signal, feed in self._feeds.items():
            yield self._feed(signal, feed)
        yield from self._boot()
        yield from self._ledger()
        yield from tariff_findings(self._live, self._readers.site.recorder.slots, self._now)
        yield from grid_findings(self._config, self._now)
        yield from agent_findings(self._config)

    def _prometheus(self) -> Iterator[CheckResult]:
        for reader in self._readers.each:
            if fault := reader.gauges.poll.fault:
                text = f"{self._live.prometheus.url}: {fault}; see [prometheus]"
                yield CheckResult("fail", f"{reader.prefix}prometheus", text)
                if reader is self._readers.site:
                    return
            else:
                yield from (found._replace(subject=reader.prefix + found.subject) for found in self._queries(reader))
        yield from selector_findings(self._config, self._now)

    def _queries(self, reader: Reader) -> Iterator[CheckResult]:
        readings = self._all_readings[reader.prefix]
        for name in _SHOWN_READINGS:
            if (value := getattr(readings, name)) is not None:
                odd = name == "battery_soc" and not 0 <= value <= 1
                text = f"{value:,.4g} now" if abs(value) < 1000 else f"{value:,.0f} now"
                yield CheckResult(
                    "fail" if odd else "ok", name, text + (", but it must lie between 0 and 1" if odd else "")
                )
        if links := sorted((readings.link_latency_ms or {}).items()):
            yield CheckResult("ok", "link_latency_ms", "; ".join(f"{ms:,.4g} now to {to}" for to, ms in links))
        for queue, backlog in readings.backlog.items():
            text = f"{sum(work.rps_hours for work in backlog):,.1f} waiting, with {len(backlog)} deadlines"
            yield CheckResult("ok", queue_quantity(queue, "backlog_rps_hours"), text)
        for name, fault in (reader.recorder.faults | readings.faults).items():
            query = reader.view.queries.get(name, "").replace("$selector", self._live.prometheus.selector)
            text = fault + (f". {described(query)}" if query else "")
            yield CheckResult("warn" if name in _NEEDED_ONLY_IN_CONTROL else "fail", name, text)
        if failure := reader.gauges.utilization_poll.fault:
            yield CheckResult("fail", "server_utilization", failure)
        if failure := reader.recorder.poll.fault:
            yield CheckResult("fail", "history", f"{failure}; raise deadline_seconds, or use recording rules")
        elif "arrivals_rps" in reader.recorder.means:
            yield self._history(reader.recorder.means["arrivals_rps"])

    def _history(self, arrivals: Steps) -> CheckResult:
        known = len(arrivals) * self._live.timing.step
        text = f"{known / timedelta(days=1):.1f} days of arrivals, of the {self._config.backfill_days} asked for"
        if known < _GOOD_HISTORY:
            return CheckResult(
                "warn", "history", f"{text}; until there is a week, forecasts are rough and margins wide"
            )
        return CheckResult("ok", "history", text)

    def _fleet(self, state_dir: Path) -> Iterator[CheckResult]:
        try:
            fleet = LiveFleet(self._live, state_dir, self._clock)
        except InputError as error:
            yield CheckResult("fail", "inventory", str(error))
            return
        fleet.look(self._now, self._readings.up, {}, {})
        inventory, (clusters, _) = fleet.inventory, fleet.clusters()
        self._servers = frozenset(inventory.names.tolist())
        text = f"{counted(len(inventory), 'server')} of {counted(len(inventory.rows_by_model), 'model')}"
        text += f", in {counted(len(clusters), 'cluster')}"
        yield CheckResult("ok", "inventory", text)
        chosen = tuple(all_counted(key(column)) for pool in self._live.pools.values() for column in pool.servers)
        yield from (
            CheckResult("warn", "inventory", one) for one in inventory.assumptions if not one.startswith(chosen)
        )
        yield from pool_findings(self._config, fleet)
        if fleet.up is not None:
            text = f"{len(fleet.up):,} servers up, {len(fleet.off):,} off on purpose, {len(fleet.failed):,} failed"
            yield CheckResult("ok", "up", text)
        yield from (CheckResult("fail" if fleet.up is None else "warn", "up", fault) for fault in fleet.faults())
        routed = RoutedServers(self._config, fleet, self._now)
        self._drains_pods = routed.unschedulable_pods
        yield from routed.findings()
        yield from stranger_findings(self._live, fleet, self._now)
        yield from self._capacity(fleet, clusters, routed.unknown)
        yield from self._budgets(fleet, clusters)
        if not self._gauges.poll.fault:
            yield power_finding(self._live, fleet, self._readers.means, self._now)
        yield from actuator_findings(self._config, fleet)

    def _arrivals(self, pool: str) -> Steps:
        """A pool's past arrivals in its own unit, for the steps in which all its services' are known."""
        pasts = {name: self.past("arrivals_rps", name) for name in self._live.views}
        times = {time for past in pasts.values() for time in past}
        loads = {time: pool_loads(self._live, {name: past.get(time) for name, past in pasts.items()}) for time in times}
        return {time: rps for time, load in loads.items() if (rps := load[pool]) is not None}

    def _capacity(
        self, fleet: LiveFleet, clusters: Sequence[Cluster], unknown: Collection[str]
    ) -> Iterator[CheckResult]:
        for name, pool in self._live.all_pools.items():
            if arrivals := self._arrivals(name):
                each_rps = {cluster.name: cluster.capacity_rps for cluster in clusters if cluster.pool == name}
                capacity = sum(
                    each_rps.get(own, 0.0) for server, own in fleet.assignment.items() if server not in unknown
                )
                peak = max(arrivals.values())
                subject, what, mend = "capacity", "fleet", "; check rate_rps"
                if self._live.pools:
                    subject, what, mend = f"pools.{name}.capacity", "pool", f"{mend} and work_per_request"
                text = f"the {what} can carry {capacity:,.0f} {pool.work_unit}, and arrivals peaked at {peak:,.0f}"
                yield CheckResult("warn", subject, text + mend) if peak > capacity else CheckResult("ok", subject, text)

    def _budgets(self, fleet: LiveFleet, clusters: Sequence[Cluster]) -> Iterator[CheckResult]:
        """Compare the site's stop and wake budgets with the hourly swings of all its pools together."""
        config, swings = self._config, []
        may_stop = stoppable(fleet, config.control, config.vital_hosts())
        for name, pool in fleet.pools.items():
            if swing_rps := self._swing_rps(name):
                server_rps = sum(one.capacity_rps * one.servers for one in clusters if one.pool == name) / len(
                    pool.rows
                )
                most = len(may_stop.intersection(fleet.inventory.names[pool.rows].tolist()))
                swings.append([min(most, rps * (1 + config.control.margin) / server_rps) for rps in swing_rps])
        if swings:
            servers = HourlySwing(*map(sum, zip(*swings, strict=True)))
            yield budget_finding(servers, config.control, timedelta(seconds=config.cycle_seconds))

    def _swing_rps(self, pool: str) -> HourlySwing | None:
        """How far a plan may move a pool's load in an hour, by holding back batch and moving traffic."""
        rules, means = self._config.rules, self._readers.means
        queues = [
            means.get(queue_quantity(one.name, "arrivals_rps"), {}) for one in rules.site.queues if one.pool == pool
        ]
        most_rps = {time: sum(queue.get(time, 0.0) for queue in queues) for time in self._arrivals(pool)}
        least_rps = dict.fromkeys(most_rps, 0.0)
        for service in (one for one in rules.all_services if one.pool == pool):
            arrived, served = (self.past(query, service.name) for query in ("arrivals_rps", "served_rps"))
            outbound_rps = self._outbound_rps
            if outbound_rps is None:
                outbound_rps = math.inf if self._config.wiring.router_of(service.name) else 0.0
            for time in most_rps:
                rps, served_rps = arrived[time], served.get(time, arrived[time])
                staying_rps = rps - min(rules.movable_share(service) * rps, outbound_rps)
                most_rps[time] += service.work_per_request * max(rps, served_rps)
                least_rps[time] += service.work_per_request * min(staying_rps, served_rps)
        return load_swing_rps(most_rps, least_rps)

    def _boot(self) -> Iterator[CheckResult]:
        config = self._config
        limits = (
            ("timing.lead_minutes", config.timing.lead_minutes, "servers would be late for their step"),
            (
                "failures.boot_minutes",
                config.failures.boot_minutes,
                "a server that is still booting would count as failed",
            ),
        )
        for name, minutes, harm in limits:
            if (boot_minutes := config.site.boot_minutes) > minutes:
                text = f"a boot takes {boot_minutes:g} minutes, but {name} is {minutes:g}, so {harm}; raise it"
                yield CheckResult("warn", "boot", text)

    def _feed(self, signal: str, feed: Feed) -> CheckResult:
        timing, subject = self._live.timing, signal.partition("_")[0]
        window = feed.window(timing.window_start(self._now), timing.steps, self._now)
        if window.degraded:
            return CheckResult("fail" if feed.poll.fault else "warn", subject, "; ".join(window.degraded))
        past = feed.cached.past
        unit = {CARBON: f"g/kWh ({self._live.carbon.signal})", PV: "kW"}.get(signal, "per kWh")
        latest = f"{past[max(past)]:,.4g} {unit} in {_hour(max(past))}, " if past else ""
        return CheckResult(
            "ok",
            subject,
            f"{feed.role.name}: {latest}{len(past) * timing.step / timedelta(days=1):.1f} days of history, and a "
            f"forecast for {timing.steps - window.estimated_steps} of {timing.steps} steps"
            + ("; the rest is estimated" if window.estimated_steps else ""),
        )

    def _ledger(self) -> Iterator[CheckResult]:
        """Whether operating carbon can be booked."""
        live = self._live
        lacking = ["battery_kw"] if live.site.battery and "battery_kw" not in live.queries else []
        queues_known = all(queue.served_rps for queue in live.prometheus.queues.values())
        unserved = [name for name, view in live.views.items() if "served_rps" not in view.queries]
        if "power_kw" not in live.queries and (unserved or not queues_known):
            lacking.append(
                f"power_kw (or served_rps, for {'each service' if live.services else 'the site'} and each queue)"
            )
        elif live.services and unserved:
            yield CheckResult("warn", "ledger", f"carbon cannot be shared out without served_rps for {unserved[0]!r}")
        if lacking and "grid_kw" not in live.queries:
            yield CheckResult("warn", "ledger", f"carbon cannot be booked without grid_kw, or {' and '.join(lacking)}")


def _hour(time: datetime) -> str:
    return f"the step from {time:%H:%M} UTC"
