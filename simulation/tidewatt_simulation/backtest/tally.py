"""Running totals of one policy. Their size does not depend on the number of days."""

from collections import Counter, defaultdict
from collections.abc import Mapping
from operator import not_
from statistics import fmean

from pydantic import Field

from tidewatt_models.base import Record
from tidewatt_models.formats.messages import StepRecord
from tidewatt_models.ledger import booking
from tidewatt_simulation.backtest.autoscaler_site import AutoscalerSetting
from tidewatt_simulation.backtest.bills import SiteBill, SiteMeter, total
from tidewatt_simulation.backtest.event_tally import EventOutcome, EventTally
from tidewatt_simulation.backtest.services import OtherCarbon, ServiceRow, ServiceTally, ServiceTotals
from tidewatt_simulation.inputs import Inputs


class Ending(Record):
    """What a site is left with at the end of a run."""

    backlog_rps_hours: float
    """The batch work that still waits."""
    soc: float | None
    """The battery's state of charge. It is null without a battery."""


class RunTotals(Record):
    """The figures of one run, over all its sites."""

    operating_kg: float
    """The carbon from grid energy."""
    embodied_kg: float
    """The embodied carbon."""
    total_kg: float
    """The sum of operating and embodied carbon."""
    sla_violation_tick_share: float
    """The share of site-ticks that violated the SLA. `sla.violation_share` is the limit on this figure."""
    sla_violation_share: float
    """The share of site-steps that violated the SLA, judged on each step's means."""
    late_batch_share: float
    """The share of the batch work that missed its deadline."""
    server_starts: int | float
    """How often a server was switched on. The oracle's count need not be whole."""
    server_starts_per_day: float
    """The starts, divided by the days of the run."""
    server_hours: float
    """The hours for which servers were powered, whether they served or not."""
    sla_violation_ticks: int
    """The number of site-ticks that violated the SLA."""
    sla_violations: int
    """The number of site-steps that violated the SLA."""
    dropped_share: float
    """The share of interactive arrivals that the servers could not take at any delay."""
    grid_kwh: float
    """The energy drawn from the grid."""
    energy_cost: float | None
    """The cost of that energy. It is null unless every site has prices, in one currency."""
    demand_cost: float | None = None
    """The demand charges. It is null unless every site has a tariff, in one currency."""
    peak_kw: dict[str, float] = Field(default_factory=dict)
    """By site, the highest mean draw over a metering interval, which is 15 minutes without a tariff."""
    bills: dict[str, SiteBill] = Field(default_factory=dict)
    """Each site's bill."""
    unfinished_batch_rps_hours: float
    """The batch work that still waits at the end."""
    unfinished_batch_share: float
    """That work as a share of all the batch that arrived."""
    battery_change_kwh: float
    """The energy stored at the end, less that at the start."""
    battery_change_kwh_by_site: dict[str, float]
    """The same for each site that has a battery."""
    steps_short: int
    """The number of steps whose plan named a shortfall."""
    steps_in_fallback: int
    """The number of steps in which the solver failed, or a site followed no plan."""
    endings: dict[str, Ending]
    """What each site is left with."""
    settings: dict[str, AutoscalerSetting] | None = Field(default=None, exclude_if=lambda settings: not settings)
    """For the autoscaler only, the setting that was chosen for each site or `site/pool`."""
    services: dict[str, ServiceTotals] = Field(default_factory=dict, exclude_if=not_)
    """The totals of each service, if the scenario has services."""
    other_carbon: dict[str, OtherCarbon] = Field(default_factory=dict, exclude_if=not_)
    """With services, the carbon that belongs to none of them: that of `batch` and of `idle` pools."""
    grid_events: list[EventOutcome] = Field(default_factory=list, exclude_if=not_)
    """How each grid event was kept."""


class RunTally:
    def __init__(self, inputs: Inputs) -> None:
        self._inputs = inputs
        self._sums: defaultdict[str, float] = defaultdict(float)
        self._server_days: dict[str, dict[str, float]] = {}
        self.counts: Counter[str] = Counter()
        self.services = ServiceTally(inputs.scenario) if inputs.scenario.services else None
        self.meters = {site.spec.name: SiteMeter(site, inputs.scenario) for site in inputs.sites}
        self.events = EventTally(inputs.scenario)
        self._batch_weights: defaultdict[str, float] = defaultdict(lambda: 1.0)  # by site

    def book_services(self, site: str, record: StepRecord) -> list[ServiceRow]:
        """Add one site's step to the services' totals, and return its rows. Call it before `book`."""
        if self.services is None:
            return []
        if record.queues and site not in self._batch_weights:
            # Pools differ in their units, so the shares of batch are taken on servers' worth of work.
            own = [one for one in record.clusters if one.pool == record.queues[0].pool]
            self._batch_weights[site] = 1 / fmean(one.rate_rps or 1.0 for one in own)
        return self.services.book(site, record, booking.pool_embodied_kg(record, self._earlier_today(site, record)))

    def _earlier_today(self, site: str, record: StepRecord) -> dict[str, float]:
        return {} if record.time.hour == record.time.minute == 0 else self._server_days.get(site, {})

    def book(self, site: str, record: StepRecord) -> tuple[float, float]:
        """Add one site's step, and return its operating and embodied kg."""
        earlier = self._earlier_today(site, record)
        operating_kg, embodied_kg = booking.operating_kg(record), booking.embodied_kg(record, earlier)
        assert operating_kg is not None, "a simulated site measures everything"
        assert embodied_kg is not None
        self._server_days[site] = booking.server_days(record, earlier)
        hours = record.step_minutes / 60
        for name in ("interactive_arrived_rps", "interactive_dropped_rps", "grid_kw"):
            self._sums[name] += getattr(record, name) * hours
        for name in ("batch_arrived_rps", "batch_late_rps"):
            self._sums[name] += getattr(record, name) * hours * self._batch_weights[site]
        self._sums["operating_kg"] += operating_kg
        self._sums["embodied_kg"] += embodied_kg
        self._sums["starts"] += sum(cluster.starts for cluster in record.clusters)
        self._sums["server_hours"] += sum(cluster.active for cluster in record.clusters) * hours
        if record.price_per_kwh is not None and record.grid_kw is not None:
            self._sums["cost"] += record.price_per_kwh * record.grid_kw * hours
        self.counts.update(site_steps=1, violations=int(bool(record.sla_violated)))
        return operating_kg, embodied_kg

    def count_ticks(self, ticks: int, violations: int) -> None:
        """Add `ticks` site-ticks. In `violations` of them, load that cannot yield exceeded the serving capacity."""
        self.counts.update(site_ticks=ticks, tick_violations=violations)

    def totals(self, endings: Mapping[str, Ending]) -> RunTotals:
        """The figures of a run that left its sites with `endings`, by name."""
        sums, specs = self._sums, [site.spec for site in self._inputs.sites]
        change_kwh = {
            spec.name: (soc - spec.battery.soc) * spec.battery.capacity_kwh
            for spec in specs
            if spec.battery and spec.battery.capacity_kwh and (soc := endings[spec.name].soc) is not None
        }
        unfinished_rps_hours = sum(ending.backlog_rps_hours for ending in endings.values())
        unfinished = sum(ending.backlog_rps_hours * self._batch_weights[site] for site, ending in endings.items())
        bills = {name: meter.bill() for name, meter in self.meters.items()}
        energy_cost = sums["cost"] if all(spec.price_per_kwh is not None for spec in specs) else None
        one_currency = len(self._inputs.scenario.currencies) == 1
        if any(spec.tariff for spec in specs):  # its price may change within a step
            energy_cost = total(bill.energy_cost for bill in bills.values()) if one_currency else None
        return RunTotals(
            operating_kg=sums["operating_kg"],
            embodied_kg=sums["embodied_kg"],
            total_kg=sums["operating_kg"] + sums["embodied_kg"],
            sla_violation_tick_share=self.counts["tick_violations"] / self.counts["site_ticks"],
            sla_violation_share=self.counts["violations"] / self.counts["site_steps"],
            late_batch_share=_share(sums["batch_late_rps"], sums["batch_arrived_rps"]),
            server_starts=int(sums["starts"]) if sums["starts"].is_integer() else sums["starts"],
            server_starts_per_day=sums["starts"] / self._inputs.scenario.days,
            server_hours=sums["server_hours"],
            sla_violation_ticks=self.counts["tick_violations"],
            sla_violations=self.counts["violations"],
            dropped_share=_share(sums["interactive_dropped_rps"], sums["interactive_arrived_rps"]),
            grid_kwh=sums["grid_kw"],
            energy_cost=energy_cost,
            demand_cost=total(bill.demand_cost for bill in bills.values()) if one_currency else None,
            peak_kw={name: meter.peak_kw for name, meter in self.meters.items()},
            bills=bills,
            unfinished_batch_rps_hours=unfinished_rps_hours,
            unfinished_batch_share=_share(unfinished, sums["batch_arrived_rps"]),
            battery_change_kwh=sum(change_kwh.values()),
            battery_change_kwh_by_site=change_kwh,
            steps_short=self.counts["short"],
            steps_in_fallback=self.counts["fallback"],
            endings=dict(endings),
            grid_events=self.events.outcomes(),
            services=self.services.totals() if self.services else {},
            other_carbon=self.services.other_carbon() if self.services else {},
        )


def _share(part: float, whole: float) -> float:
    return part / whole if whole else 0.0
