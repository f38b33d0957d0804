"""What the demo prints."""

import shlex
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path

from rich.console import Console
from rich.table import Table

from tidewatt_controller.overview.status import Status
from tidewatt_models.formats.messages import StepRecord
from tidewatt_models.ledger import booking
from tidewatt_models.ledger.bills import peak_warnings
from tidewatt_models.ledger.rows import LedgerRow
from tidewatt_models.ledger.summary import summary_of, unsettled_note
from tidewatt_simulation.demo.bill_display import bill_rows
from tidewatt_simulation.demo.service_display import service_lines, service_table, step_line
from tidewatt_simulation.inputs import Inputs
from tidewatt_simulation.world import World

_MOST_SITES_IN_A_LINE = 2


class Display:
    def __init__(self, inputs: Inputs, generated: bool) -> None:
        self._inputs = inputs
        self._generated = generated
        self._console = Console(markup=False, highlight=False, emoji=False, soft_wrap=True)
        self._broken: dict[str, int] = {}
        self._steps = self._steps_shown = 0

    def opening(self, world: World, hours: int, url: str, folder: Path) -> None:
        say = self._console.print
        data = "generated fleets and series" if self._generated else self._inputs.source
        say(f"tidewatt demo: a real coordinator and real agents on {len(world.sites)} simulated sites", style="bold")
        say(
            f"{'Resuming at' if world.step else 'Starting at'} {world.now:%Y-%m-%d %H:%M} UTC for {hours} h, on {data}."
        )
        for line in service_lines(self._inputs.scenario):
            say(line)
        for note in self._inputs.notes:
            say(f"Note: {note}")
        say(f"The status page is at {url}/ and the metrics at {url}/metrics.")
        say(f"In another terminal, try `tidewatt status --url {url}` and `tidewatt explain --url {url}`.")
        say(f"`tidewatt override` also needs --token-file {shlex.quote(str(folder / 'operator.token'))}.")
        say(f"Logs, and a prometheus.yml that scrapes every daemon, are in {folder}.\n")
        self._steps = round(hours / self._inputs.scenario.timing.step_hours)

    def step(self, records: Mapping[str, StepRecord], world: World, status: Status | None) -> None:
        self._steps_shown += 1
        groups = {name: [record] for name, record in records.items()}
        if len(groups) > _MOST_SITES_IN_A_LINE:
            groups = {"all sites": list(records.values())}
        columns = [
            f"{name} {_sum(cluster.active for record in group for cluster in record.clusters):5,.0f} on "
            f"{_sum(record.grid_kw for record in group):4,.0f} kW {_sum(map(booking.operating_kg, group)):4,.0f} kg"
            for name, group in groups.items()
        ]
        progress = f"{self._steps_shown:{len(str(self._steps))}}/{self._steps}"
        time = next(iter(records.values())).time
        self._console.print(f"{progress} {time:%a %H:%M} | {' | '.join(columns)}")
        if self._inputs.scenario.services:
            self._console.print(f"{'':{len(progress)}} {'':9} | {step_line(self._inputs.scenario, records.values())}")
        for event in self._events(records, world, status):
            self._console.print(f"{'':{len(progress)}} {event}", style="yellow")

    def _events(self, records: Mapping[str, StepRecord], world: World, status: Status | None) -> Iterable[str]:
        for name, site in world.sites.items():
            if records[name].sla_violated:
                yield f"{name}: the SLA was violated"
            broken = int(site.broken.sum())
            if change := broken - self._broken.get(name, 0):
                servers = "1 server" if abs(change) == 1 else f"{abs(change)} servers"
                yield f"{name}: {servers} {'failed' if change > 0 else 'repaired'}, {broken} now waiting for repair"
            self._broken[name] = broken
        if status:
            yield from (f"coordinator: {cause}" for cause in status.degraded)
            yield from (f"{name}: {cause}" for name, site in status.sites.items() for cause in site.degraded)

    def summary(self, rows: list[LedgerRow], world: World, faults: list[str]) -> None:
        hours = self._inputs.scenario.timing.step_hours
        measures: dict[str, Callable[[LedgerRow], float | None]] = {
            "Operating carbon, kg": lambda row: row.operating_kg,
            "Saved against always-on, kg": lambda row: row.saving.saved_kg if row.saving else None,
            "Embodied carbon, kg": lambda row: row.embodied_kg,
            "Grid energy, kWh": lambda row: hours * _sum([row.grid_kw]),
            "PV energy used, kWh": lambda row: hours * _sum([row.pv_used_kw]),
            "Interactive arrived, k rps x h": lambda row: hours * _sum([row.interactive_arrived_rps]) / 1000,
            "Interactive served, k rps x h": lambda row: hours * _sum([row.interactive_served_rps]) / 1000,
            "Batch run, k rps x h": lambda row: hours * _sum([row.batch_served_rps]) / 1000,
            "Batch late, k rps x h": lambda row: hours * _sum([row.batch_late_rps]) / 1000,
            "Server-hours on": lambda row: hours * _sum(cluster.active for cluster in row.clusters),
            "Steps that violated the SLA": lambda row: row.sla_violated,
        }
        names = list(world.sites) if len(world.sites) <= 2 * _MOST_SITES_IN_A_LINE else []
        table = Table(title=f"Summary of {self._steps_shown * hours:g} simulated hours, from the ledger")
        table.add_column("")
        for name in (*names, "Total"):
            table.add_column(name, justify="right")
        for label, measure in measures.items():
            by_site = [_sum(measure(row) for row in rows if row.site == name) for name in names]
            table.add_row(label, *(f"{value:,.0f}" for value in (*by_site, _sum(map(measure, rows)))))
        booked = summary_of(rows)
        for label, cells in bill_rows(booked, names).items():
            table.add_row(label, *cells)
        self._console.print()
        self._console.print(table)
        for warning in peak_warnings(booked.bills):
            self._console.print(warning, style="yellow")
        if booked.bill_totals and (note := unsettled_note(booked)):
            self._console.print(note)
        if self._inputs.scenario.services:
            self._console.print(service_table(self._inputs.scenario, rows))
        for fault in faults:
            self._console.print(fault, style="red")
        self._console.print("All of this was simulated. `tidewatt backtest` compares it with other policies.")


def _sum(values: Iterable[float | None]) -> float:
    return sum(value for value in values if value is not None)
