"""A whole backtest: its policies, variants and sweeps, and the files that it leaves."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from tidewatt_models.errors import InputError
from tidewatt_models.wording import counted, dated
from tidewatt_runtime.files.documents import read_toml
from tidewatt_runtime.files.text import write_text
from tidewatt_simulation.backtest import trade_off
from tidewatt_simulation.backtest.policies import POLICIES
from tidewatt_simulation.backtest.pool import run_jobs
from tidewatt_simulation.backtest.replay import Result, Run
from tidewatt_simulation.backtest.settling import settle, settling_prices
from tidewatt_simulation.backtest.summary import Summary, SweepPoint
from tidewatt_simulation.backtest.tables import COLUMNS, join_tables, table_names
from tidewatt_simulation.backtest.variants import BASE, variants_of
from tidewatt_simulation.inputs import load_inputs
from tidewatt_simulation.output import REPORT, SUMMARY, scratch_in
from tidewatt_simulation.overrides import with_overrides
from tidewatt_simulation.report.backtest import backtest_report

PRODUCT = "tidewatt"
VARIANT_DAYS = 28


def run_backtest(
    path: Path,
    out: Path,
    policies: Sequence[str] = (),
    days: int | None = None,
    overrides: Mapping[str, Any] | None = None,
    sweeps: Sequence[tuple[str, Sequence[Any]]] = (),
    variant_days: int | None = None,
    workers: int | None = None,
    *,
    ticks: bool = False,
    dask: str | None = None,
    carbon_prices: Sequence[float] | None = None,
) -> Summary:
    """Run the scenario at `path`, and write its files to `out`. Earlier ones stay until every run has ended."""
    for name in policies:
        if name not in POLICIES:
            raise InputError(f"there is no policy {name!r}, only {', '.join(POLICIES)}")
    document = with_overrides(read_toml(path), overrides or {})
    inputs = load_inputs(path, document, days)
    prices = settling_prices(inputs)
    scenario = inputs.scenario
    names = [name for name in POLICIES if name in policies or not policies]
    jobs = [replace(job, ticks=ticks) for job in _policy_jobs(names, path, document, days)]

    if variant_days is None:
        variant_days = 0 if policies else VARIANT_DAYS
    variant_days = min(variant_days, scenario.days)
    labels = {variant.label: variant for variant in variants_of(scenario)} if variant_days else {}
    base_is_run = variant_days == scenario.days and PRODUCT in names
    jobs += [
        Run(label, variant.policy, path, document, variant_days)
        for label, variant in labels.items()
        if not (label == BASE and base_is_run)
    ]

    if carbon_prices is not None:
        prices_per_kg = trade_off.carbon_prices(inputs, carbon_prices)
    else:
        prices_per_kg = trade_off.usual_carbon_prices(inputs) if variant_days else []
    priced_days = variant_days or scenario.days
    priced = {f"{PRODUCT} at {price!r} a kg": price for price in prices_per_kg}
    jobs += [Run(label, trade_off.at_carbon_price(priced[label]), path, document, priced_days) for label in priced]
    rivals = {
        name: name if name in names and priced_days == scenario.days else f"{name}, {counted(priced_days, 'day')}"
        for name in (trade_off.RIVALS if priced else ())
    }
    jobs += [Run(label, POLICIES[name], path, document, priced_days) for name, label in rivals.items() if label != name]

    swept = names if policies else [PRODUCT]
    points = {f" with {key} = {value}": (key, value) for key, values in sweeps for value in values}
    swept_prices = {}
    for suffix, (key, value) in points.items():
        changed = with_overrides(document, {key: value})
        swept_prices[suffix] = settling_prices(load_inputs(path, changed, days))
        jobs += _policy_jobs(swept, path, changed, days, suffix)

    with scratch_in(out) as scratch:
        results = run_jobs(jobs, Path(scratch), workers, dask)
        if base_is_run:
            results[BASE] = results[PRODUCT]
        curve = trade_off.TradeOff(
            days=priced_days,
            currency=next(iter(scenario.currencies), None),
            points=[
                trade_off.PricePoint(carbon_per_kg=price, totals=settle(results[label].totals, prices))
                for label, price in priced.items()
            ],
            rivals={name: settle(results[label].totals, prices) for name, label in rivals.items()},
        )
        summary = Summary(
            scenario=path.name,
            start=scenario.start,
            days=scenario.days,
            seed=scenario.seed,
            carbon_signal=scenario.carbon_signal,
            overrides=dict(overrides or {}),
            notes=[*inputs.notes, *(note for name in names for note in _guard_notes(name, results[name]))],
            settling_prices=prices,
            policies={name: settle(results[name].totals, prices) for name in names},
            variant_days=variant_days,
            variants={label: settle(results[label].totals, prices) for label in labels},
            sweep=[
                SweepPoint(
                    key=key,
                    value=value,
                    settling_prices=swept_prices[suffix],
                    policies={name: settle(results[name + suffix].totals, swept_prices[suffix]) for name in swept},
                )
                for suffix, (key, value) in points.items()
            ],
            trade_off=curve if priced else None,
            forecast_errors=next(
                (results[name].forecast_errors for name in names if results[name].forecast_errors), []
            ),
        )
        tables = table_names(ticks=ticks, services=bool(scenario.services))
        join_tables((results[name].folder for name in names), Path(scratch), tables)
        for name in COLUMNS:
            if name in tables:
                Path(scratch, name).replace(out / name)
            else:
                (out / name).unlink(missing_ok=True)  # an earlier run's would pass for this one's
    write_text(out / SUMMARY, summary.model_dump_json(indent=1) + "\n")
    write_text(out / REPORT, backtest_report(summary, inputs, out))
    return summary


def _guard_notes(policy: str, result: Result) -> Iterator[str]:
    for site, guard in result.guards.items():
        if guard.since:
            note = f"Under {policy}, the guard of {site} tripped {counted(guard.trips, 'time')}."
            note += f" The last was at {dated(guard.since)}: {guard.cause}."
            if guard.trusted_share < 1:
                note += f" It ended up counting on {guard.trusted_share:.0%} of the calibrated rate."
            yield note


def _policy_jobs(
    names: Sequence[str], path: Path, document: dict[str, Any], days: int | None, suffix: str = ""
) -> list[Run]:
    """A run for each policy. tidewatt comes first, because the oracle has to wait for how it ends."""
    needed = [PRODUCT] if {PRODUCT, "oracle"} & set(names) else []
    needed += [name for name in reversed(names) if name != PRODUCT]
    return [
        Run(name + suffix, POLICIES[name], path, document, days, PRODUCT + suffix if name == "oracle" else None)
        for name in needed
    ]
