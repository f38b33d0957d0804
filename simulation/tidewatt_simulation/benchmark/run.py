"""A whole benchmark: the runs that are still missing, and the files that it leaves."""

import sys
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from tidewatt_models.wording import counted, listed
from tidewatt_runtime.files.text import write_text
from tidewatt_simulation.benchmark.cases import TRACES, Case, chosen, load_cases, name_of, scenario_files
from tidewatt_simulation.benchmark.generated import write_generated
from tidewatt_simulation.benchmark.kept import KeptRuns
from tidewatt_simulation.benchmark.results import Results, suite_row, trace_row
from tidewatt_simulation.benchmark.runs import Figures, Job, jobs_of
from tidewatt_simulation.benchmark.table import markdown
from tidewatt_simulation.benchmark.targets import targets
from tidewatt_simulation.executor.tasks import Task, run_tasks
from tidewatt_simulation.executor.versions import code_versions
from tidewatt_simulation.executor.workers import Work
from tidewatt_simulation.output import scratch_in

TABLE, DATA = "benchmark.md", "benchmark.json"
_GENERATED = (
    "The traffic, intensity and PV are generated, not real, and the runs are short. "
    "The published figures need the real series: see benchmarks/series.md."
)
_TUNED = "The settings of fast sizing were chosen on the real llm traces and on year only."


def run_benchmark(
    folder: Path | None,
    out: Path,
    *,
    only: Sequence[str] = (),
    days: int | None = None,
    overrides: Mapping[str, Any] | None = None,
    hourly: bool | None = None,
    reuse: bool = False,
    workers: int | None = None,
    dask: str | None = None,
) -> Results:
    """Run the scenarios in `folder`, or generated ones, and write the table to `out`.

    With `reuse`, runs that other code left in `out` count too.
    """
    found = scenario_files(folder) if folder else write_generated(out / "generated")
    paths = chosen(found, only)
    cases = load_cases(paths, days, overrides or {})
    jobs = [job for case in cases for job in jobs_of(case, hourly)]
    with scratch_in(out) as scratch:
        figures = _figures(jobs, KeptRuns(out / "runs", reuse), Path(scratch), workers, dask)

    runs: defaultdict[tuple[str, float], dict[str, Figures]] = defaultdict(dict)
    for job in jobs:
        runs[job.case.name, job.violation_share][job.role] = figures[job.label]
    rows = [(job.case, job.violation_share) for job in jobs if job.role == "tidewatt"]
    traces = [trace_row(case, share, runs[case.name, share]) for case, share in rows if case.kind == TRACES]
    suite = [suite_row(case, share, runs[case.name, share]) for case, share in rows if case.kind != TRACES]
    left_out = [name_of(path) for path in found if path not in paths]
    results = Results(
        generated=not folder,
        code=code_versions(),
        overrides=dict(overrides or {}),
        traces=sorted(traces, key=lambda row: -row.set_share),
        suite=suite,
        targets=list(targets(traces, suite)),
        notes=[
            *([] if folder else [_GENERATED]),
            *_departures(cases, left_out, overrides or {}),
            _TUNED,
            *_run_notes({job.label: figures[job.label] for job in jobs}),
            *(f"{case.name}: {note}" for case in cases for note in case.notes),
        ],
    )
    write_text(out / DATA, results.model_dump_json(indent=1) + "\n")
    write_text(out / TABLE, markdown(results))
    return results


def _figures(
    jobs: Sequence[Job], kept: KeptRuns, scratch: Path, workers: int | None, dask: str | None
) -> dict[str, Figures]:
    """The figures of every job, by label. Each run is kept on disk as soon as it ends."""
    figures: dict[str, Figures] = {}
    missing: dict[str, Job] = {}

    def leader(job: Job) -> Figures | None:
        return figures[job.leader.label] if job.leader else None

    def awaited(job: Job) -> str | None:
        return job.leader.label if job.leader and job.leader.label in missing else None

    def prepare(job: Job) -> Work[Figures]:
        return job.work(leader(job))

    def on_done(label: str, result: Figures) -> None:
        kept.keep(missing[label], leader(missing[label]), result)
        figures[label] = result

    for job in jobs:
        if not awaited(job) and (earlier := kept.find(job, leader(job))):
            figures[job.label] = earlier
        else:
            missing[job.label] = job
    print(f"{counted(len(missing), 'run')} to make, and {len(figures)} kept from before", file=sys.stderr)
    longest_first = sorted(missing.values(), key=lambda job: -job.effort)
    tasks = [Task(job.label, partial(prepare, job), awaited(job)) for job in longest_first]
    run_tasks(tasks, on_done, scratch, workers, dask)
    return figures


def _departures(cases: Sequence[Case], left_out: Sequence[str], overrides: Mapping[str, Any]) -> Iterator[str]:
    """Sentences on what was left out, cut short or changed."""
    if left_out:
        yield f"Left out: {listed(left_out)}."
    if cut := [case for case in cases if case.scenario.days < case.full_days]:
        lengths = [f"{case.name} to {case.scenario.days} of {case.full_days} days" for case in cut]
        yield f"Cut short: {listed(lengths)}."
    if overrides:
        yield f"Changed: {listed([f'{key} = {value}' for key, value in overrides.items()])}."


def _run_notes(figures: Mapping[str, Figures]) -> Iterator[str]:
    if other := [label for label, run in figures.items() if run.code != code_versions()]:
        yield f"{len(other)} of the {len(figures)} runs were reused from other code; {DATA} gives each one's versions."
    for label, run in figures.items():
        if run.steps_in_fallback:
            yield f"{label}: ran {counted(run.steps_in_fallback, 'step')} on a fallback or the fail-safe."
