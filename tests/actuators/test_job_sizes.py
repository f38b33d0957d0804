"""A Job that has only a queue's label, on the real API server. Every size is worked out by hand."""

from datetime import UTC, datetime, timedelta

import pytest

from live.harness import NOON, Loop, Telemetry, mock_server, site_config
from support.kubernetes import PODS
from support.stepping import Stepper
from tidewatt_agents.actuators.kubernetes.jobs import JobSettings, KubernetesJobs
from tidewatt_models.errors import InputError
from tidewatt_runtime.clock import ManualClock

pytestmark = pytest.mark.kubernetes
JOBS, GPU, HOUR = "/apis/batch/v1/namespaces/default/jobs", "nvidia.com/gpu", timedelta(hours=1)


@pytest.fixture(autouse=True)
def _empty(cluster):
    cluster.clear(JOBS, PODS)
    yield
    cluster.clear(JOBS)


def asks(cpu=None, limits=None, **more):
    return {"image": "none", "resources": {"requests": {"cpu": cpu} if cpu else {}, "limits": limits}} | more


def job(cluster, name="a", containers=None, init=(), pod=None, notes=None, cron_job=None, status=None, **spec):
    def named(prefix, listed):
        return [one | {"name": f"{prefix}{number}"} for number, one in enumerate(listed)]

    template = {"containers": named("c", containers or [asks("2")]), "initContainers": named("i", init)}
    about = {"name": name, "labels": {"tidewatt/queue": "batch"}}
    about["annotations"] = {f"tidewatt/{key}": text for key, text in (notes or {}).items()}
    if cron_job:
        owner = {"apiVersion": "batch/v1", "kind": "CronJob", "name": cron_job, "uid": cron_job, "controller": True}
        about["ownerReferences"] = [owner]
    spec = {"suspend": True, "template": {"spec": template | {"restartPolicy": "Never"} | (pod or {})}} | spec
    cluster.create(JOBS, {"metadata": about, "spec": spec}, status)


def gate(cluster, counts_cores=True, **more):
    settings = JobSettings(driver="kubernetes", kubeconfig=cluster.kubeconfig, deadline_seconds=60, **more)
    return KubernetesJobs(settings, "batch", counts_cores=counts_cores)


def by_name(driver):
    return {one.id.split("/")[1]: one for one in driver.read()}


SIDECAR = {"restartPolicy": "Always"}
CORES = {
    "two containers": ({"containers": [asks("1500m"), asks("0.25")]}, 1.75),
    "a limit alone": ({"containers": [asks(limits={"cpu": "3"})]}, 3),
    "a request below its limit": ({"containers": [asks("1", {"cpu": "3"})]}, 1),
    "a larger init container": ({"init": [asks("5"), asks("3"), asks()]}, 5),
    "a sidecar": ({"init": [asks("1"), asks("500m", **SIDECAR)]}, 2.5),
    "an init container beside a sidecar": ({"init": [asks("500m", **SIDECAR), asks("4")]}, 4.5),
    "a request of the whole pod": (
        {"containers": [asks(), asks("1")], "pod": {"resources": asks("6")["resources"]}},
        6,
    ),
    "a limit of the whole pod": ({"containers": [asks()], "pod": {"resources": {"limits": {"cpu": "7"}}}}, 7),
    "a work queue": ({"parallelism": 4}, 8),
    "fewer completions": ({"parallelism": 4, "completions": 3}, 6),
    "more completions": ({"parallelism": 4, "completions": 10}, 8),
    "nearly done": ({"parallelism": 4, "completions": 10, "status": {"succeeded": 9}}, 2),
    "an annotation": ({"parallelism": 4, "notes": {"rps": "11"}}, 11),
    "an unreadable annotation": ({"notes": {"rps": "many"}}, None),
    "no request": ({"containers": [asks()]}, None),
    "a request of zero": ({"containers": [asks("0")]}, None),
    "only a helper's request": ({"containers": [asks(), asks("10m")]}, None),
    "only an init container's": ({"containers": [asks()], "init": [asks("1")]}, None),
    "no pods": ({"parallelism": 0}, None),
    "beyond any number": ({"containers": [asks("1e30")]}, None),
}


@pytest.mark.parametrize("case", CORES)
def test_the_size_in_cores(cluster, case):
    spec, cores = CORES[case]
    job(cluster, **spec)
    assert [one.rps for one in gate(cluster).read()] == [cores]


def test_in_another_unit_the_resource_that_counts_for_most_gives_the_size(cluster):
    job(cluster, "gpus", [asks("8", {GPU: "2"}), asks()], parallelism=3)
    job(cluster, "both", [asks("100", {GPU: "1"})])
    job(cluster, "cores", [asks("4")])
    sizes = by_name(gate(cluster, False, rps_per_unit={GPU: 900, "cpu": 10}))
    assert {name: one.rps for name, one in sizes.items()} == {"gpus": 3 * 2 * 900, "both": 1000, "cores": 40}

    [warning] = gate(cluster, False, rps_per_unit={GPU: 900}).setup_warnings([], 10)
    assert warning.startswith("1 jobs, such as 'default/cores/")
    assert warning.endswith(f"give their containers requests for {GPU}")
    [warning] = gate(cluster, False).setup_warnings([], 10)
    assert warning.startswith("3 jobs")
    assert "say in rps_per_unit" in warning


def test_how_long_a_job_is_expected_to_run(cluster):
    def stamp(hours_ago):
        return f"{now - hours_ago * HOUR:%FT%TZ}"

    def ended(kinds, hours):
        conditions = [{"type": kind, "status": "True"} for kind in kinds]
        done = {"completionTime": stamp(10 - hours)} if "Complete" in kinds else {}
        return {"suspend": False, "status": {"startTime": stamp(10), "conditions": conditions} | done}

    now, complete = datetime.now(UTC), ("SuccessCriteriaMet", "Complete")
    job(cluster, "monday", cron_job="report", **ended(complete, 3))
    job(cluster, "tuesday", cron_job="report", **ended(complete, 2))
    job(cluster, "failed", cron_job="other", **ended(("FailureTarget", "Failed"), 0))
    job(cluster, "by-hand", **ended(complete, 9))
    cases = {
        "annotated": ({"notes": {"hours": "7"}, "cron_job": "report", "activeDeadlineSeconds": 60}, 7),
        "again": ({"cron_job": "report", "activeDeadlineSeconds": 36000}, 3),
        "again-limited": ({"cron_job": "report", "activeDeadlineSeconds": 3600}, 1),
        "first-success": ({"cron_job": "other"}, 0.5),
        "limited": ({"activeDeadlineSeconds": 9000}, 2.5),
        "limited-pods": ({"pod": {"activeDeadlineSeconds": 7200}, "parallelism": 4, "completions": 10}, 6),
        "rounds": ({"parallelism": 4, "completions": 10}, 1.5),
        "overdue": ({"suspend": False, "status": {"startTime": stamp(4)}}, 5),
    }
    for name, (spec, _) in cases.items():
        job(cluster, name, **spec)
    found = {name: one.hours for name, one in by_name(gate(cluster, pod_hours=0.5)).items()}
    assert found == pytest.approx({name: hours for name, (_, hours) in cases.items()}, abs=0.05)


def test_a_label_is_enough_to_be_held_until_the_plan_or_the_queues_deadline_says_so(cluster):
    job(cluster, "held", parallelism=3)
    job(cluster, "long", activeDeadlineSeconds=23 * 3600)  # with an hour of slack, it must start now
    driver = gate(cluster)
    site = Stepper(["n1", "n2"], gates={"batch": driver})
    site.step(batch_rps=0)
    jobs = by_name(driver)
    assert (jobs["held"].admitted, jobs["long"].admitted, site.real.journal.faults) == (False, True, {})
    backlog = {(work.deadline, work.rps_hours) for work in site.real.queues["batch"].backlog(datetime.now(UTC))}
    assert backlog == {(jobs["held"].submitted + 24 * HOUR, 6), (jobs["long"].submitted + 24 * HOUR, 46)}
    site.step(batch_rps=8)
    assert by_name(driver)["held"].admitted


def test_a_job_that_asks_for_more_than_the_pool_has_is_left_to_kubernetes_and_reported(cluster):
    job(cluster, "wide", parallelism=11)
    job(cluster, "typo", [asks("500M")])
    job(cluster, "fits", parallelism=10)
    driver = gate(cluster)
    site = Stepper(["n1", "n2"], gates={"batch": driver})  # they carry 20
    site.step(batch_rps=0)
    assert {name for name, one in by_name(driver).items() if one.admitted} == {"wide", "typo"}
    assert [work.rps_hours for work in site.real.queues["batch"].backlog(datetime.now(UTC))] == [20]
    assert "request more than their pool has" in site.real.journal.faults["batch.batch"]


def queue_tables(cluster, **queue):
    driver = {"driver": "kubernetes", "kubeconfig": str(cluster.kubeconfig), "deadline_seconds": 60}
    return {"site": {"queues": [{"name": "batch"} | queue]}, "actuators": {"batch": {"batch": driver}}}


@pytest.mark.parametrize(("site_unit", "pool_unit", "rps"), [("requests/s", "cores", 2), ("cores", "tokens/s", None)])
def test_cores_are_the_size_only_if_the_queues_own_pool_counts_them(cluster, tmp_path, site_unit, pool_unit, rps):
    job(cluster)
    tables = {
        "work_unit": site_unit,
        "pools": {"jobs": {"work_unit": pool_unit}},
        "services": {"web": {"pool": "jobs", "queries": {"arrivals_rps": "arrivals"}}},
        "prometheus": {"queries": {"arrivals_rps": None, "served_rps": None}},
    }
    config = site_config(tmp_path / "a", "http://127.0.0.1:1", **queue_tables(cluster, pool="jobs"), **tables)
    assert [one.rps for one in config.drivers().gates["batch"].read()] == [rps]


def test_a_queue_of_jobs_needs_no_query(cluster, tmp_path, monkeypatch):
    job(cluster, parallelism=3)
    with mock_server(Telemetry()) as monitor:
        now = datetime.now(UTC)
        config = site_config(tmp_path / "a", monitor.url, now, work_unit="cores", **queue_tables(cluster))
        monkeypatch.setattr("live.harness.Drivers", config.drivers)
        loop = Loop(tmp_path, ManualClock(now), [config])
        loop.turn()
        report = loop.store.reports()["a"]
        assert (report.backlog_rps_hours, [queue.name for queue in report.outlook.batch]) == (6, ["batch"])
        assert "batch" not in loop.degraded()


@pytest.mark.parametrize(
    ("driver", "queries", "cause"),
    [
        ("webhook", None, r"queue 'batch' needs backlog_rps_hours and deadline in \[prometheus.queues.batch\]"),
        ("webhook", {"arrivals_rps": "jobs"}, "queue 'batch' needs backlog_rps_hours and deadline"),
        ("slurm", {"backlog_rps_hours": "backlog"}, "give both backlog_rps_hours and deadline, or neither"),
    ],
)
def test_a_queue_whose_backlog_nothing_would_tell_is_refused(tmp_path, driver, queries, cause):
    hook = {"url": "http://127.0.0.1:1", "secret": {"file": "secret"}} if driver == "webhook" else {}
    tables = {"site": {"queues": [{"name": "batch"}]}, "actuators": {"batch": {"batch": {"driver": driver} | hook}}}
    tables |= {"prometheus": {"queues": {"batch": queries}}} if queries else {}
    with pytest.raises(InputError, match=cause):
        site_config(tmp_path / "a", "http://127.0.0.1:1", NOON, **tables)


def test_a_job_that_the_first_release_admitted_at_once_never_waits_for_ever(cluster):
    """The pool carries 20, and requests always take 5 of that."""
    late, interruptible = {"deadline": "2020-01-01T00:00:00Z"}, {"interruptible": "true"}
    job(cluster, "no-hours", notes={"rps": "21"})
    job(cluster, "overdue", parallelism=9, notes=late | interruptible)
    job(cluster, "has-time", parallelism=9, activeDeadlineSeconds=23 * 3600)
    job(cluster, "stated", notes={"rps": "18", "hours": "1"} | late)
    driver = gate(cluster)
    site = Stepper(["n1", "n2"], gates={"batch": driver})
    admitted = []
    for _ in range(4):
        site.step(arrivals_rps=5)
        admitted.append({name for name, one in by_name(driver).items() if one.admitted})
    assert admitted == [{"no-hours"}, *3 * [{"no-hours", "overdue"}]]
