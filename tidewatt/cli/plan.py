"""`tidewatt plan`: one plan for a problem file."""

from collections.abc import Iterator
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from tidewatt_models.errors import InputError

if TYPE_CHECKING:
    from tidewatt_models.formats.plan import Plan, Shortfall
    from tidewatt_models.formats.problem import Problem

app = typer.Typer()

_MOST_SHORTFALLS_SHOWN = 20
_ENDINGS = {"time_limit": "stopped at the time limit", "rule": "made by the fallback rule, as the solver had none"}


class Formulation(StrEnum):
    TIDEWATT = "tidewatt"
    PAPER = "paper"


@app.command()
def plan(
    file: Annotated[
        Path, typer.Argument(metavar="PROBLEM.json", help="The problem, with its sites, links, costs and reserve.")
    ],
    as_json: Annotated[bool, typer.Option("--json", help="Print the whole plan as JSON.")] = False,
    formulation: Annotated[
        Formulation, typer.Option(help="'paper' is the slow SOS2 and McCormick baseline.")
    ] = Formulation.TIDEWATT,
    exact: Annotated[
        bool, typer.Option("--exact", help="Run branch and bound in full. Give a time limit with it.")
    ] = False,
    time_limit: Annotated[
        float | None, typer.Option(metavar="SECONDS", help="After this time, return the best verified plan so far.")
    ] = None,
) -> None:
    """Make one plan. Exit status 1 means that it has shortfalls, or that the solver had none for some site."""
    from tidewatt_models.formats.problem import Problem
    from tidewatt_runtime.files.documents import read_json

    check_time_limit(time_limit)
    problem = Problem.parse(read_json(file), str(file))

    from tidewatt_models import planner  # only now, so that bad input is refused at once

    try:
        made = planner.plan(problem, time_limit_seconds=time_limit, formulation=formulation.value, exact=exact)
    except planner.PlanningError as error:
        typer.echo(f"{file}: {error}", err=True)
        raise typer.Exit(1) from None
    typer.echo(made.model_dump_json() if as_json else "\n".join(_summary(made, problem)))
    raise typer.Exit(1 if made.shortfalls or made.unsolved else 0)


def check_time_limit(seconds: float | None) -> None:
    if seconds is not None and not seconds > 0:
        raise InputError(f"--time-limit: should be a number of seconds above 0 (got {seconds})")


def _summary(made: "Plan", problem: "Problem") -> Iterator[str]:
    from tidewatt_models.wording import unsolved_words

    steps = len(made.sites[0].grid_kw)
    ending = f" ({_ENDINGS[made.termination]})" if made.termination in _ENDINGS else ""
    window = f"{steps} steps of {made.step_minutes} minutes from {made.start:%Y-%m-%d %H:%M} UTC"
    yield f"Plan for {window}: {made.status}{ending}"
    proof = "" if made.gap is None else f", at most {made.gap:.3%} above the optimum"
    yield f"Objective {made.objective:,.6g}{proof}"
    yield f"Carbon: {made.operating_kg:,.1f} kg operating, {made.embodied_kg:,.1f} kg embodied"
    for part in made.unsolved if made.termination != "rule" else ():
        yield f"The fallback stands in, as {unsolved_words(part)}"
    yield ""
    yield from _site_table(made, with_load=all(len(site.pools) == 1 for site in problem.sites))
    if problem.services:
        yield ""
        yield from _service_table(made, problem)
    if bill := list(_bill_lines(made, problem)):
        yield from ("", *bill)
    if made.shortfalls:
        yield ""
        yield "Shortfalls:"
        yield from _shortfall_lines(made.shortfalls, problem.work_units)


def _site_table(made: "Plan", *, with_load: bool) -> Iterator[str]:
    """The table of sites. It has no column of load where pools count in different units."""
    hours = made.step_minutes / 60
    width = max(len("site"), *(len(site.name) for site in made.sites))
    heading = f"{'mean load/s':>14}" if with_load else ""
    yield f"{'site':<{width}}{'servers on':>18}{heading}{'grid kWh':>12}{'PV kWh':>12}{'battery kWh':>13}"
    for site in made.sites:
        steps = range(len(site.grid_kw))
        active = [sum(cluster.active(step) for cluster in site.clusters) for step in steps]
        load = sum(sum(cluster.load_rps) for cluster in site.clusters) / len(steps)
        grid, pv, battery = (sum(kw) * hours for kw in (site.grid_kw, site.pv_used_kw, site.discharge_kw))
        servers = f"{min(active):,} to {max(active):,}"
        mean = f"{load:>14,.1f}" if with_load else ""
        yield f"{site.name:<{width}}{servers:>18}{mean}{grid:>12,.1f}{pv:>12,.1f}{battery:>13,.1f}"


def _service_table(made: "Plan", problem: "Problem") -> Iterator[str]:
    width = max(len("service"), *(len(service.name) for service in problem.services))
    yield f"{'service':<{width}}{'mean requests/s':>18}{'sent away':>12}"
    for name in (service.name for service in problem.services):
        arrived = sum(sum(site.demands[name].rps) for site in problem.sites if name in site.demands)
        sent = sum(sum(flow.rps) for flow in made.flows if flow.service == name)
        yield f"{name:<{width}}{arrived / problem.steps:>18,.1f}{sent / arrived if arrived else 0:>12.1%}"


def _bill_lines(made: "Plan", problem: "Problem") -> Iterator[str]:
    from tidewatt_models.physics.demand_charge import added_cost, peak_kw
    from tidewatt_models.wording import UNWEIGHED

    lines = []
    for site, planned in zip(problem.sites, made.sites, strict=True):
        for charge in site.demand_charges:
            peaks = f"{peak_kw(charge, planned.grid_kw):,.1f} kW against {charge.peak_so_far_kw:,.1f} so far"
            cost = added_cost(charge, planned.grid_kw)
            lines.append(f"Demand charge {charge.name} at {site.name}: a peak of {peaks}, which adds {cost:,.2f}")
        if site.battery and (price := site.battery.wear_cost_per_kwh):
            lines.append(f"Battery wear at {site.name}: {price * sum(planned.discharge_kw) * problem.step_hours:,.2f}")
    yield from lines
    if lines and not problem.costs.energy_weight:
        yield UNWEIGHED


def _shortfall_lines(shortfalls: "list[Shortfall]", work_units: dict[str, str]) -> Iterator[str]:
    from tidewatt_models.formats.plan import SHORTFALL_UNITS
    from tidewatt_models.wording import alike, in_unit

    groups = alike(shortfalls)
    for found in groups[:_MOST_SHORTFALLS_SHOWN]:
        worst = max(found, key=lambda shortfall: shortfall.amount)
        names = {"pool": worst.pool, "service": worst.service, "queue": worst.queue}
        what = f"{worst.kind} at {worst.site}" + "".join(f", {key} {name}" for key, name in names.items() if name)
        unit = in_unit(SHORTFALL_UNITS[worst.kind], of_pool=bool(worst.pool), unit=work_units.get(worst.pool or ""))
        amount = f"{worst.amount:,.6g} {unit}"
        yield f"  {what}: in {len(found)} of the steps, at worst {amount} at {worst.time:%Y-%m-%d %H:%M}"
    if len(groups) > _MOST_SHORTFALLS_SHOWN:
        yield f"  and {len(groups) - _MOST_SHORTFALLS_SHOWN} more; --json lists them all"
