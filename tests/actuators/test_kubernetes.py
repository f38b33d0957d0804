import re
import subprocess
from datetime import UTC, datetime, timedelta

import pytest

from support.kubernetes import NODES, PODS, Kubelet, drain_of, ready
from support.processes import wait_for
from support.stepping import Stepper
from tidewatt_agents.actuators.kubernetes import api, evictions, kubeconfig
from tidewatt_agents.actuators.kubernetes.jobs import JobSettings, KubernetesJobs
from tidewatt_agents.actuators.kubernetes.kueue import KueueQuota, KueueSettings
from tidewatt_agents.actuators.kubernetes.nodes import NodeDrain, NodeSettings
from tidewatt_agents.actuators.protocols import DriverError
from tidewatt_agents.actuators.settings import ActuatorSettings
from tidewatt_models.errors import InputError
from tidewatt_runtime.http.client import CallError

pytestmark = pytest.mark.kubernetes
JOBS = "/apis/batch/v1/namespaces/default/jobs"
BUDGETS, QUEUES = (
    "/apis/policy/v1/namespaces/default/poddisruptionbudgets",
    "/apis/kueue.x-k8s.io/v1beta2/clusterqueues",
)
CONTAINERS = {"containers": [{"name": "main", "image": "none"}]}


@pytest.fixture(autouse=True)
def _empty(cluster, monkeypatch):
    cluster.clear(NODES, PODS, JOBS, BUDGETS, QUEUES)
    monkeypatch.setattr(evictions, "_PATIENCE_SECONDS", 0)  # no controller runs, so no pod is replaced


def pod(cluster, name, on, owner="ReplicaSet", **about):
    owners = [{"apiVersion": "v1", "kind": owner, "name": "owner", "uid": "1", "controller": True}] if owner else []
    spec = CONTAINERS | {"nodeName": on, "terminationGracePeriodSeconds": 0}
    body = {"metadata": {"name": name, "ownerReferences": owners} | about, "spec": spec}
    cluster.create(PODS, body, {"phase": "Running"} | ready(True))


def pods(cluster):
    return sorted(item["metadata"]["name"] for item in cluster.get(PODS)["items"])


def job(cluster, name, due_hours, rps="10", queue="batch", **notes):
    deadline = (datetime.now(UTC) + timedelta(hours=due_hours)).isoformat()
    notes = {
        f"tidewatt/{key}": text for key, text in ({"rps": rps, "hours": "1", "deadline": deadline} | notes).items()
    }
    about = {"name": name, "labels": {"tidewatt/queue": queue} if queue else {}, "annotations": notes}
    template = {"spec": CONTAINERS | {"restartPolicy": "Never"}}
    cluster.create(JOBS, {"metadata": about, "spec": {"suspend": True, "template": template}})


def admitted(cluster):
    return sorted(item["metadata"]["name"] for item in cluster.get(JOBS)["items"] if not item["spec"]["suspend"])


def jobs_of(cluster):
    options = {"kubeconfig": cluster.kubeconfig, "deadline_seconds": 60, "other_queues": ["other"]}
    return KubernetesJobs(JobSettings(driver="kubernetes", **options), "batch")


def test_a_node_stops_only_once_its_disruption_budget_has_let_its_pods_go(cluster):
    for name in ("n1", "n2"):
        cluster.add_node(name)
    pod(cluster, "web", "n2")
    pod(cluster, "guarded", "n2", labels={"app": "db"})
    pod(cluster, "exporter", "n2", owner="DaemonSet")
    budget = {"metadata": {"name": "db"}, "spec": {"minAvailable": 1, "selector": {"matchLabels": {"app": "db"}}}}
    status = {"observedGeneration": 1, "currentHealthy": 1, "desiredHealthy": 1, "expectedPods": 1}
    cluster.create(BUDGETS, budget, status | {"disruptionsAllowed": 0})
    power = Kubelet(cluster)
    site = Stepper(["n1", "n2"], drains=[drain_of(cluster)], power=power)
    for _ in range(3):
        assert site.step(active=1) == {"n2": "draining"}
    assert cluster.get(f"{NODES}/n2")["spec"]["unschedulable"]
    assert (pods(cluster), power.off, site.real.journal.faults) == (["exporter", "guarded"], set(), {})

    cluster.patch(f"{BUDGETS}/db/status", {"status": {"disruptionsAllowed": 1, "currentHealthy": 2}})
    site.until({"n2": "off"}, active=1)
    assert (pods(cluster), power.off) == (["exporter"], {"n2"})
    site.until({}, active=2)
    restored = cluster.get(f"{NODES}/n2")
    assert not restored["spec"].get("unschedulable")
    assert not restored["metadata"].get("annotations")


def test_work_that_would_be_lost_is_waited_for(cluster):
    cluster.add_node("n1")
    cluster.add_node("spare")
    pod(cluster, "bare", "n1", owner=None)
    pod(cluster, "job", "n1", owner="Job")
    pod(cluster, "marked", "n1", owner="Job", annotations={"tidewatt/interruptible": "true"})
    pod(cluster, "pinned", "n1", annotations={"cluster-autoscaler.kubernetes.io/safe-to-evict": "false"})
    drain = drain_of(cluster)
    drain.drain("n1")
    assert pods(cluster) == ["bare", "job", "pinned"]
    assert drain.read()["n1"].busy


def test_a_node_that_loses_touch_while_it_drains_is_not_taken_for_empty(cluster):
    for name in ("n1", "n2"):
        cluster.add_node(name)
    pod(cluster, "job", "n2", owner="Job")
    site = Stepper(["n1", "n2"], drains=[drain_of(cluster)], power=Kubelet(cluster))
    site.step(active=1)
    cluster.patch(f"{NODES}/n2/status", {"status": ready("Unknown")})
    assert site.step(active=1) == {"n2": "draining"}


def test_the_control_plane_the_monitoring_and_an_operators_cordon_are_left_alone(cluster):
    cluster.add_node("n1")
    cluster.add_node("n2")
    cluster.add_node("plane", {"node-role.kubernetes.io/control-plane": ""})
    cluster.add_node("monitor")
    cluster.add_node("cordoned", unschedulable=True)
    pod(cluster, "prometheus", "monitor", labels={"app.kubernetes.io/name": "prometheus"})
    site = Stepper(["n1", "n2", "plane", "monitor", "cordoned"], drains=[drain_of(cluster)], power=Kubelet(cluster))
    site.until({"n1": "off", "n2": "off"}, active=0)
    site.until({}, paused=True)
    assert cluster.get(f"{NODES}/cordoned")["spec"]["unschedulable"]


def test_jobs_are_admitted_by_nearest_deadline_and_only_marked_ones_are_interrupted(cluster):
    job(cluster, "late", 20)
    job(cluster, "soon", 5)
    job(cluster, "next", 9, interruptible="true")
    job(cluster, "theirs", 3, queue="other")
    job(cluster, "unlabelled", 3, queue=None)
    site = Stepper(["n1", "n2", "n3", "n4"], gates={"batch": jobs_of(cluster)})
    site.step(batch_rps=20)
    site.step(batch_rps=20)
    assert admitted(cluster) == ["next", "soon"]
    backlog = site.real.queues["batch"].backlog(datetime.now(UTC))
    assert [work.rps_hours for work in backlog] == [10, 10, 10]
    site.step(batch_rps=20, arrivals_rps=39)
    assert admitted(cluster) == ["soon"]
    site.step(paused=True)
    assert admitted(cluster) == ["late", "next", "soon"]


def test_a_job_with_marks_that_cannot_be_read_is_not_held_back(cluster):
    job(cluster, "no-size", 20, rps="NaN")
    job(cluster, "no-offset", 20, deadline="2100-01-01T00:00:00")
    job(cluster, "sound", 20)
    site = Stepper(["n1", "n2"], gates={"batch": jobs_of(cluster)})
    site.step(batch_rps=0)
    assert admitted(cluster) == ["no-offset", "no-size"]
    assert "default/no-size" in site.real.journal.faults["batch.batch"]


def test_an_unsized_job_an_urgent_one_with_no_room_and_a_misspelt_queue_all_show(cluster):
    job(cluster, "no-size", 20, rps="")
    job(cluster, "urgent", 0.5, rps="500")
    job(cluster, "misspelt", 20, queue="bacth")
    job(cluster, "theirs", 20, queue="other")
    site = Stepper(["n1", "n2"], gates={"batch": jobs_of(cluster)})
    site.step(batch_rps=20)
    stray, unsized, urgent = site.real.journal.faults["batch.batch"].split("; ")
    assert re.fullmatch(r"1 jobs, such as 'default/misspelt/.*', wait for the queue 'bacth', which has no .*", stray)
    assert re.fullmatch(r"1 jobs, such as 'default/no-size/.*', do not say their size.*", unsized)
    assert re.fullmatch(r"job 'default/urgent/.*' should start, but there is no room for it", urgent)
    assert admitted(cluster) == ["no-size"]


def test_a_pause_releases_the_jobs_that_no_actuator_would_and_is_not_over_before(cluster):
    job(cluster, "misspelt", 20, queue="Batch")
    job(cluster, "outside-its-namespace", 20, queue="research")
    job(cluster, "in-shadow", 20, queue="trial")
    job(cluster, "theirs", 20, queue="other")
    gate = {"driver": "kubernetes", "kubeconfig": cluster.kubeconfig, "deadline_seconds": 60}
    queues = {"batch": gate | {"other_queues": ["other"]}, "trial": gate, "research": gate | {"namespace": "lab"}}
    site = Stepper(["n1"], gates={"batch": ActuatorSettings(batch=queues).build("east").gates["batch"]})
    site.step(paused=True)
    assert (admitted(cluster), site.real.unrestored()) == (["misspelt", "outside-its-namespace"], ["batch.batch"])
    site.step(paused=True)
    assert (site.real.unrestored(), site.real.journal.faults) == ([], {})


def kueue_of(cluster, **more):
    """Kueue itself does not run: its resource is a look-alike on the real API server, with the same defaults."""
    anything = {"type": "object", "x-kubernetes-preserve-unknown-fields": True}
    stop_policy = {"type": "string", "enum": ["None", "Hold", "HoldAndDrain"], "default": "None"}
    within = {"type": "string", "enum": ["Never", "LowerPriority", "LowerOrNewerEqualPriority"], "default": "Never"}
    preemption = anything | {"default": {}, "properties": {"withinClusterQueue": within}}
    fields = {"spec": anything | {"properties": {"stopPolicy": stop_policy, "preemption": preemption}}}
    version = {"name": "v1beta2", "served": True, "storage": True, "subresources": {"status": {}}}
    definition = {
        "metadata": {"name": "clusterqueues.kueue.x-k8s.io"},
        "spec": {
            "group": "kueue.x-k8s.io",
            "scope": "Cluster",
            "names": {"plural": "clusterqueues", "kind": "ClusterQueue"},
            "versions": [version | {"schema": {"openAPIV3Schema": anything | {"properties": fields}}}],
        },
    }
    cluster.admin.post("/apis/apiextensions.k8s.io/v1/customresourcedefinitions", json=definition)
    resources = [{"name": "memory", "nominalQuota": "64Gi"}, {"name": "cpu", "nominalQuota": 40}]
    group = {"coveredResources": ["memory", "cpu"], "flavors": [{"name": "plain", "resources": resources}]}
    spec = {"cohortName": "all", "resourceGroups": [group]} | more
    queue = {"apiVersion": "kueue.x-k8s.io/v1beta2", "kind": "ClusterQueue", "metadata": {"name": "night"}}
    cluster.admin.delete(f"{QUEUES}/night")
    wait_for(lambda: cluster.admin.post(QUEUES, json=queue | {"spec": spec}).is_success)
    options = {"kubeconfig": cluster.kubeconfig, "rps_per_unit": 2, "deadline_seconds": 60}
    settings = KueueSettings(driver="kueue", cluster_queue="night", flavor="plain", **options)
    return settings, cluster.get(f"{QUEUES}/night")["spec"]


def change_queue(cluster, part, value):
    path = f"{QUEUES}/night" + "/status" * (part == "status")
    headers = {"Content-Type": "application/merge-patch+json"}
    cluster.admin.patch(path, json={part: value}, headers=headers).raise_for_status()


def kueue_runs(cluster, cpus):
    totals = [{"name": "memory", "total": "8Gi"}, {"name": "cpu", "total": cpus}]
    change_queue(cluster, "status", {"flavorsReservation": [{"name": "plain", "resources": totals}]})


def kueue_state(cluster):
    spec = cluster.get(f"{QUEUES}/night")["spec"]
    quota = spec["resourceGroups"][0]["flavors"][0]["resources"][1]["nominalQuota"]
    return quota, spec["stopPolicy"], spec["preemption"]["withinClusterQueue"]


def test_in_a_cohort_the_quota_follows_running_work_down_so_that_none_counts_as_borrowed(cluster):
    settings, original = kueue_of(cluster)
    quota = KueueQuota(settings)
    for cpus, nominal, policy in (("30", "30000m", "Hold"), ("16100m", "16100m", "Hold"), ("8", "10000m", "None")):
        kueue_runs(cluster, cpus)
        quota.set(20)
        assert (kueue_state(cluster), quota.read()) == ((nominal, policy, "Never"), 20)
    quota.set(0)
    assert kueue_state(cluster) == ("8000m", "Hold", "Never")
    KueueQuota(settings).restore()
    assert cluster.get(f"{QUEUES}/night")["spec"] == original


def test_while_the_quota_is_lowered_no_priority_evicts_another(cluster):
    settings, original = kueue_of(cluster, cohortName=None, preemption={"withinClusterQueue": "LowerPriority"})
    quota = KueueQuota(settings)
    kueue_runs(cluster, "30")
    for rps, nominal, within in ((20, 10, "Never"), (10, 5, "Never"), (80, 40, "LowerPriority"), (20, 10, "Never")):
        quota.set(rps)
        assert kueue_state(cluster) == (f"{nominal}000m", "None", within)
    KueueQuota(settings).restore()
    restored = cluster.get(f"{QUEUES}/night")
    assert (restored["spec"], restored["metadata"].get("annotations")) == (original, None)


def test_an_operators_stop_policy_stays_and_a_lifted_hold_reads_as_drift(cluster):
    quota = KueueQuota(kueue_of(cluster, stopPolicy="Hold")[0])
    kueue_runs(cluster, "30")
    for rps in (20, 70):
        quota.set(rps)
        assert kueue_state(cluster)[1] == "Hold"
    change_queue(cluster, "spec", {"stopPolicy": "None"})
    quota.set(20)
    change_queue(cluster, "spec", {"stopPolicy": "None"})
    assert quota.read() == 60
    quota.set(20)
    change_queue(cluster, "spec", {"stopPolicy": "HoldAndDrain"})
    quota.restore()
    assert kueue_state(cluster) == (40, "HoldAndDrain", "Never")


def test_kueues_quota_is_lowered_never_raised_and_restored_without_our_state(cluster):
    def resources():
        return cluster.get(f"{QUEUES}/night")["spec"]["resourceGroups"][0]["flavors"][0]["resources"]

    settings, original = kueue_of(cluster)
    quota = KueueQuota(settings)
    assert quota.read() is None
    quota.set(25)
    assert resources() == [
        {"name": "memory", "nominalQuota": "64Gi"},
        {"name": "cpu", "nominalQuota": "12500m", "borrowingLimit": "0"},
    ]
    assert quota.read() == 25
    quota.set(500)
    assert (resources()[1]["nominalQuota"], quota.read()) == ("40000m", 500)
    KueueQuota(settings).restore()
    restored = cluster.get(f"{QUEUES}/night")
    assert (restored["spec"], restored["metadata"].get("annotations")) == (original, None)


def test_in_shadow_the_api_server_sees_no_write(cluster, caplog):
    caplog.set_level("INFO")
    cluster.add_node("n1")
    cluster.add_node("n2")
    job(cluster, "waiting", 5)
    gates = {"batch": jobs_of(cluster), "quota": KueueQuota(kueue_of(cluster)[0])}
    site = Stepper(["n1", "n2"], shadow=True, drains=[drain_of(cluster)], power=Kubelet(cluster), gates=gates)
    earlier = len(cluster.verbs())
    for _ in range(3):
        site.step(active=1, batch_rps=10)
    assert set(cluster.verbs()[earlier:]) == {"get", "list"}
    said = "\n".join(caplog.messages)
    for words in ("would drain 'n2'", "would admit job 'default/waiting/", "batch.quota: would set 0 requests/s"):
        assert words in said


@pytest.mark.parametrize("name", ["../nodes/n1", "n1?dryRun=", "n1#", "n1/status", "..", "x%2F..%2Fn1"])
def test_a_hostile_name_reaches_no_other_node(cluster, name):
    cluster.add_node("n1")
    with pytest.raises(DriverError):
        drain_of(cluster).drain(name)
    assert not cluster.get(f"{NODES}/n1")["spec"].get("unschedulable")


def test_the_servers_certificate_is_verified(cluster, program, tmp_path):
    other = tmp_path / "other.crt"
    command = [program("openssl"), "req", "-x509", "-newkey", "rsa:2048", "-nodes", "-subj", "/CN=other", "-out", other]
    subprocess.run([*command, "-keyout", tmp_path / "key"], check=True, capture_output=True)
    wrong = {"certificate-authority-data": None, "certificate-authority": str(other)}
    with pytest.raises(CallError, match="CERTIFICATE_VERIFY_FAILED"):
        drain_of(cluster, cluster.write_kubeconfig("wrong", {"token": "t"}, **wrong)).read()
    with pytest.raises(InputError, match="can be verified"):
        drain_of(cluster, cluster.write_kubeconfig("skip", {"token": "t"}, **{"insecure-skip-tls-verify": True}))
    with pytest.raises(DriverError, match="HTTP 401; check the credentials"):
        drain_of(cluster, cluster.write_kubeconfig("stranger", {"token": "t"})).read()


def test_in_a_pod_it_uses_the_service_account_and_reads_long_lists_in_pages(cluster, tmp_path, monkeypatch):
    (tmp_path / "ca.crt").write_bytes(cluster.authority.read_bytes())
    (tmp_path / "token").write_text(cluster.admin.headers["Authorization"].removeprefix("Bearer "))
    monkeypatch.setattr(kubeconfig, "_SERVICE_ACCOUNT", tmp_path)
    monkeypatch.setattr(api, "_PAGE", 2)
    monkeypatch.setenv("KUBERNETES_SERVICE_HOST", "127.0.0.1")
    monkeypatch.setenv("KUBERNETES_SERVICE_PORT", cluster.url.rpartition(":")[2])
    for number in range(5):
        cluster.add_node(f"n{number}")
    assert len(NodeDrain(NodeSettings(driver="kubernetes", deadline_seconds=60)).read()) == 5
