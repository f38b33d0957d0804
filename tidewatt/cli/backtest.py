"""Backtests, and the paper's studies."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

if TYPE_CHECKING:
    from rich.table import Table

    from tidewatt_simulation.backtest.summary import Summary
    from tidewatt_simulation.backtest.trade_off import TradeOff

app = typer.Typer()
study = typer.Typer(help="Repeat published studies.", no_args_is_help=True)
app.add_typer(study, name="study")

Changes = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY=VALUE", help="Change a value of the scenario, as in sites.*.pue=1.2."),
]
Jobs = Annotated[
    int | None,
    typer.Option(
        "--jobs", min=1, metavar="N", help="How many runs go at once. By default, one for each core or Dask worker."
    ),
]
Dask = Annotated[str | None, typer.Option(metavar="ADDRESS", help="Run on this Dask scheduler's workers.")]

# Broken by hand, so that the table fits 80 columns with no figure cut short.
_HEADINGS = (
    *("Settled\noperating\nt", "Settled\nembodied\nt", "Settled\ntotal\nt"),
    *("Batch\nleft\nundone", "Charge\nchange\nkWh", "Ticks\nviolating\nSLA", "Late\nbatch"),
)
_MONEY_HEADINGS = (
    *("Grid\nkWh", "Top\npeak\nkW", "Energy\ncost", "Demand\ncharges"),
    *("Fixed", "Wear", "Left", "Settled\ncost"),
)
_TRADE_OFF_HEADINGS = (
    *("Settled\noperating\nt", "Settled\ntotal\nt", "Grid\nkWh", "Top\npeak\nkW"),
    *("Settled\ncost", "Cost of a\nfurther\ntonne"),
)
_SERVICE_HEADINGS = (
    *("Oper-\nating\nt", "Embod-\nied\nt", "Total\nmg per\nrequest", "Served\naway"),
    *("Added\nms, mean\n(most)", "Crossed\na limit", "Ticks\nviolating\nSLA"),
)


@app.command()
def backtest(
    scenario: Annotated[Path, typer.Argument(metavar="SCENARIO.toml")],
    out: Annotated[
        Path, typer.Option(metavar="DIR", help="The folder for report.html, summary.json and the CSV files.")
    ],
    policy: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME",
            help="A policy to run: always-on, autoscaler, static, shift, paper, greedy, tidewatt or oracle. "
            "Repeatable. By default, all run.",
        ),
    ] = None,
    days: Annotated[
        int | None, typer.Option(min=1, metavar="N", help="How many days to run, in place of the scenario's number.")
    ] = None,
    changes: Changes = None,
    sweep: Annotated[
        list[str] | None, typer.Option(metavar="KEY=A,B,...", help="Run again for each value of one key.")
    ] = None,
    variant_days: Annotated[
        int | None,
        typer.Option(
            min=0,
            metavar="N",
            help="Days for the extra runs that show what each lever saves. By default 28, or 0 with --policy.",
        ),
    ] = None,
    workers: Jobs = None,
    dask: Dask = None,
    ticks: Annotated[
        bool, typer.Option("--ticks", help="Also write ticks.csv, with a row for each policy, tick and site.")
    ] = False,
    carbon_prices: Annotated[
        str | None, typer.Option(metavar="A,B,...", help="Draw carbon against cost, at these prices of a kg of carbon.")
    ] = None,
) -> None:
    """Replay a scenario in closed loop, and compare policies."""
    from tidewatt_simulation.backtest.run import run_backtest
    from tidewatt_simulation.output import REPORT
    from tidewatt_simulation.overrides import parse_assignment, parse_changes, parse_values

    overrides = parse_changes(changes or [])
    sweeps = [parse_assignment(text, "--sweep") for text in sweep or []]
    prices = None if carbon_prices is None else parse_values(carbon_prices)
    arguments = scenario, out, policy or (), days, overrides, sweeps, variant_days, workers
    summary = run_backtest(*arguments, ticks=ticks, dask=dask, carbon_prices=prices)
    _show(summary)
    typer.echo(f"The report is {out / REPORT}")


@study.command()
def paper(
    out: Annotated[Path, typer.Option(metavar="DIR", help="The folder for report.html and summary.json.")] = Path(
        "paper-study"
    ),
    scenario: Annotated[
        Path | None, typer.Option(metavar="FILE", help="The scenario to study. By default, two generated sites.")
    ] = None,
    days: Annotated[int, typer.Option(min=1, metavar="N", help="How many days to run.")] = 7,
    workers: Jobs = None,
    dask: Dask = None,
) -> None:
    """Repeat the three studies of Zhang, Song and Sahoo: carbon, backups and utilisation."""
    from tidewatt_simulation.output import REPORT
    from tidewatt_simulation.study.run import run_paper_study

    for claim in run_paper_study(scenario, out, days, workers, dask).claims:
        typer.echo(f"{claim.measure}: {claim.ours} (the paper: {claim.paper})")
    typer.echo(f"The report is {out / REPORT}")


def _show(summary: "Summary") -> None:
    from rich.box import SIMPLE_HEAD
    from rich.console import Console
    from rich.table import Table

    from tidewatt_simulation.report.money import notes, peak_warning
    from tidewatt_simulation.report.page import IDLE_POWER, compared, counted, percent, tonnes

    runs = summary.runs
    table = Table(
        box=SIMPLE_HEAD,
        pad_edge=False,
        collapse_padding=True,
        title=f"{counted(summary.days, 'simulated day')} of {summary.scenario}",
    )
    table.add_column("Policy", overflow="fold")
    for heading in _HEADINGS:
        table.add_column(heading, justify="right", no_wrap=True)
    for name, run in runs.items():
        carbon = (tonnes(kg) for kg in (run.settled_operating_kg, run.settled_embodied_kg, run.settled_total_kg))
        ending = percent(run.unfinished_batch_share, 2), f"{run.battery_change_kwh:z,.0f}"
        table.add_row(
            name, *carbon, *ending, percent(run.sla_violation_tick_share, 3), percent(run.late_batch_share, 3)
        )
    console = Console(markup=False, highlight=False, emoji=False)
    if savings := summary.savings_against_autoscaler:
        console.print("Settled operating carbon against the autoscaler:")
        for name in sorted(savings, key=lambda name: name != "tidewatt"):
            console.print(f"  {name:<10} {compared(savings[name])}")
        console.print()
    console.print(table)
    console.print("Settled carbon includes the batch left undone and the change of charge.")
    console.print(_money_table(summary))
    for note in notes(summary):
        console.print(note)
    for name in summary.policies:
        if warning := peak_warning(summary, name):
            console.print(f"Warning: {warning}")
    for name, run in summary.policies.items():
        if run.grid_events:
            kept = sum(bool(event.kept) for event in run.grid_events)
            console.print(f"{name} kept {kept} of {counted(len(run.grid_events), 'grid event')}.")
    if summary.trade_off:
        console.print(_trade_off_table(summary.trade_off))
    if any(run.services for run in runs.values()):
        console.print(_service_table(summary))
        console.print(IDLE_POWER)
    if summary.too_short_to_rank:
        console.print("Note: much was left to settle, at a cautious price. Run more days to rank close policies.")
    for note in summary.notes:
        console.print(f"Note: {note}")
    for name, run in runs.items():
        if run.steps_in_fallback:
            console.print(f"Note: {name} ran {run.steps_in_fallback} steps on a fallback or the fail-safe.")


def _money_table(summary: "Summary") -> "Table":
    from rich.box import SIMPLE_HEAD
    from rich.table import Table

    from tidewatt_simulation.report.money import by_currency

    bills = [bill for run in summary.runs.values() for bill in run.bills.values()]
    priced = any(bill.energy_cost is not None or bill.wear_cost for bill in bills)
    headings = _MONEY_HEADINGS if priced else _MONEY_HEADINGS[:2]
    table = Table(box=SIMPLE_HEAD, pad_edge=False, collapse_padding=True)
    table.add_column("Policy", overflow="fold")
    for heading in headings:
        table.add_column(heading, justify="right", no_wrap=True)
    for name, run in summary.runs.items():
        for currency, cells in by_currency(run):
            table.add_row(f"{name}, {currency}" if currency else name, *cells[: len(headings)])
    return table


def _trade_off_table(trade_off: "TradeOff") -> "Table":
    from rich.box import SIMPLE_HEAD
    from rich.table import Table

    from tidewatt_simulation.report.money import trade_off_rows
    from tidewatt_simulation.report.page import counted, figure, tonnes

    title = f"Carbon against cost over {counted(trade_off.days, 'day')}, by the price of a kg of carbon"
    table = Table(box=SIMPLE_HEAD, pad_edge=False, collapse_padding=True, title=title)
    table.add_column("Policy", overflow="fold")
    for heading in _TRADE_OFF_HEADINGS:
        table.add_column(heading, justify="right", no_wrap=True)
    for row in trade_off_rows(trade_off):
        run, further = row.totals, "" if row.cost_per_tonne is None else figure(row.cost_per_tonne)
        amounts = map(figure, (run.grid_kwh, max(run.peak_kw.values()), run.settled_cost))
        table.add_row(row.label, tonnes(run.settled_operating_kg), tonnes(run.settled_total_kg), *amounts, further)
    return table


def _service_table(summary: "Summary") -> "Table":
    from rich.box import SIMPLE_HEAD
    from rich.table import Table

    from tidewatt_simulation.report.page import figure, milligrams, percent, requests, tonnes

    table = Table(box=SIMPLE_HEAD, pad_edge=False, collapse_padding=True, title="By service, with nothing settled")
    table.add_column("Policy and service", overflow="fold")
    for heading in _SERVICE_HEADINGS:
        table.add_column(heading, justify="right", no_wrap=True)
    for label, run in summary.runs.items():
        table.add_row(label)
        for name, one in run.services.items():
            carbon = tonnes(one.operating_kg), tonnes(one.embodied_kg), milligrams(one.total_g_per_request)
            added = f"{figure(one.mean_added_latency_ms, 1)} ({figure(one.highest_added_latency_ms)})"
            kept = requests(one.crossed_requests), percent(one.sla_violation_tick_share, 3)
            table.add_row(f"  {name}", *carbon, percent(one.served_away_share), added, *kept)
        for kind, other in run.other_carbon.items():
            table.add_row(f"  ({kind})", tonnes(other.operating_kg), tonnes(other.embodied_kg))
    return table
