"""The three studies, and how our results stand beside the paper's claims."""

from functools import partial
from pathlib import Path

import numpy as np

from tidewatt_models.base import Record
from tidewatt_models.errors import InputError
from tidewatt_runtime.files.text import write_text
from tidewatt_simulation.example import write_example
from tidewatt_simulation.executor.tasks import Task, run_tasks
from tidewatt_simulation.executor.workers import OnProgress, Work
from tidewatt_simulation.inputs import Inputs, load_inputs
from tidewatt_simulation.output import REPORT, SUMMARY, scratch_in
from tidewatt_simulation.report import study_charts
from tidewatt_simulation.report.page import percent, render
from tidewatt_simulation.study.days import Days, Method, plan_days
from tidewatt_simulation.study.delays import Delays, draw_delays

_METHODS = {"M1": Method(migrates=False, sees_age=False), "M2": Method(sees_age=False), "proposed": Method()}
_UTILIZATIONS = (0.5, 0.6, 0.7)


class PaperClaim(Record):
    measure: str
    paper: str
    ours: str


class Outcome(Record):
    operating_kg: float
    embodied_kg: float
    total_kg: float
    mean_active_servers: float
    backup_share: float
    sla_violation_share: float | None  # none where no failures were drawn
    days_short: int


class Study(Record):
    scenario: str
    days: int
    carbon: dict[str, Outcome]
    reserve: dict[str, Outcome]
    utilization: dict[str, Outcome]
    claims: list[PaperClaim]


def run_paper_study(
    scenario: Path | None, out: Path, days: int, workers: int | None = None, dask: str | None = None
) -> Study:
    with_backups = {f"{u:g}": Method(backups=True, utilization=u) for u in _UTILIZATIONS}
    planned: dict[str, Days] = {}
    with scratch_in(out) as scratch:
        inputs = load_inputs(scenario or write_example(Path(scratch)), days=days)
        if inputs.scenario.services:
            raise InputError(f"{inputs.source}: has services, which the paper does not; use tidewatt backtest")

        def work(method: Method) -> Work[Days]:
            return partial(_plan, inputs, method)

        methods = _METHODS | {f"u = {name}": method for name, method in with_backups.items()}
        tasks = [Task(label, partial(work, method)) for label, method in methods.items()]
        run_tasks(tasks, planned.__setitem__, Path(scratch), workers, dask)
    carbon = {name: planned[name] for name in _METHODS}
    utilization = {name: planned[f"u = {name}"] for name in with_backups}
    reserve = {"without backups": carbon["proposed"], "with backups": utilization["0.7"]}
    delays = {name: draw_delays(run, inputs.scenario.seed) for name, run in (reserve | utilization).items()}
    outcomes = {name: _outcome(run, delays.get(name)) for name, run in (carbon | reserve | utilization).items()}
    study = Study(
        scenario=scenario.name if scenario else "two generated sites",
        days=days,
        carbon={name: outcomes[name] for name in carbon},
        reserve={name: outcomes[name] for name in reserve},
        utilization={name: outcomes[name] for name in utilization},
        claims=_claims(outcomes, delays["with backups"]),
    )
    hours = inputs.scenario.timing.step_hours
    page = render(
        "study.html",
        study=study,
        carbon_chart=study_charts.carbon(carbon),
        load_chart=study_charts.load_profiles(carbon, hours),
        cluster_chart=study_charts.cluster_hours(carbon),
        delay_chart=study_charts.delays({name: delays[name] for name in reserve}, hours),
        backup_chart=study_charts.backups(reserve["with backups"], hours),
        utilization_chart=study_charts.carbon({f"u = {name}": run for name, run in utilization.items()}),
        servers_chart=study_charts.active_servers(utilization, hours),
    )
    write_text(out / SUMMARY, study.model_dump_json(indent=1) + "\n")
    write_text(out / REPORT, page)
    return study


def _plan(inputs: Inputs, method: Method, folder: Path, on_progress: OnProgress) -> Days:
    return plan_days(inputs, method)


def _outcome(run: Days, delays: Delays | None) -> Outcome:
    active, primary = (
        sum(getattr(site, field).sum(axis=0) for site in run.sites.values()) for field in ("active", "primary")
    )
    return Outcome(
        operating_kg=run.operating_kg,
        embodied_kg=run.embodied_kg,
        total_kg=run.operating_kg + run.embodied_kg,
        mean_active_servers=float(np.mean(active)),
        backup_share=float(np.sum(active - primary) / max(np.sum(active), 1)),
        sla_violation_share=delays.violation_share if delays else None,
        days_short=run.days_short,
    )


def _claims(runs: dict[str, Outcome], delays: Delays) -> list[PaperClaim]:
    def change(name: str, against: str, measure: str) -> str:
        before = getattr(runs[against], measure)
        return f"{getattr(runs[name], measure) / before - 1:+.0%}" if before else "n/a"

    def least(measure: str) -> str:
        return min((f"{u:g}" for u in _UTILIZATIONS), key=lambda name: getattr(runs[name], measure))

    rows = [
        ("Total carbon against M1", "-21%", change("proposed", "M1", "total_kg")),
        ("Operating carbon against M1", "up to -36%", change("proposed", "M1", "operating_kg")),
        ("Embodied carbon against M1", "-6%", change("proposed", "M1", "embodied_kg")),
        ("M2's embodied carbon against the proposed method's", "up to +16%", change("M2", "proposed", "embodied_kg")),
        ("SLA violations without backups", "constant", percent(runs["without backups"].sla_violation_share)),
        ("SLA violations with backups", "under 1%", percent(delays.violation_share, 2)),
        ("Delay over its bound with backups, at the 99.9th percentile", "+5% at worst", f"{delays.rise(0.999):+.0%}"),
        ("Utilisation with the least carbon", "0.6", least("total_kg")),
        ("Utilisation with the fewest servers", "0.6", least("mean_active_servers")),
    ]
    return [PaperClaim(measure=measure, paper=paper, ours=ours) for measure, paper, ours in rows]
