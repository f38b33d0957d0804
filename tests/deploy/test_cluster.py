"""The chart on a real API server and its controllers. There is no kubelet, so no container runs."""

import threading
from contextlib import contextmanager

import pytest

from support.chart import CHART, EVERYTHING, SOURCES, STANDBY, of_kind, render, run_helm, write_config
from support.kubernetes import api_server
from support.processes import running, wait_for
from tidewatt_agents.actuators.kubernetes import kubeconfig
from tidewatt_agents.actuators.protocols import DriverError
from tidewatt_agents.config import AgentConfig
from tidewatt_runtime.config import load_config

pytestmark = pytest.mark.kubernetes
QUEUES, JOBS = "/apis/kueue.x-k8s.io/v1beta2/clusterqueues", "/apis/batch/v1/namespaces/default/jobs"
CONTAINERS = {"containers": [{"name": "main", "image": "none"}]}
READY = {"conditions": [{"type": "Ready", "status": "True"}]}
TEXT, ANYTHING = {"type": "string"}, {"type": "object", "x-kubernetes-preserve-unknown-fields": True}


def fields(**properties):
    return {"type": "object", "properties": properties}


# Look-alikes of our own, with only the fields that the chart uses. None of their controllers runs.
_KEY = fields(name=TEXT, key=TEXT)
_ENDPOINT = fields(
    port=TEXT,
    interval=TEXT,
    honorLabels={"type": "boolean"},
    scheme=TEXT,
    authorization=fields(credentials=_KEY),
    tlsConfig=fields(serverName=TEXT, ca=fields(secret=_KEY)),
)
_MONITOR = fields(selector=fields(matchLabels=ANYTHING), endpoints={"type": "array", "items": _ENDPOINT})
_DEFINITIONS = [
    ("monitoring.coreos.com", "v1", "ServiceMonitor", "Namespaced", _MONITOR),
    ("monitoring.coreos.com", "v1", "PrometheusRule", "Namespaced", ANYTHING),
    ("kueue.x-k8s.io", "v1beta2", "ClusterQueue", "Cluster", ANYTHING),
    ("gateway.networking.k8s.io", "v1", "HTTPRoute", "Namespaced", ANYTHING),
]


@pytest.fixture(scope="module")
def cluster(program, tmp_path_factory):
    with api_server(program, tmp_path_factory.mktemp("chart")) as cluster:
        for name in ("tidewatt", "upgraded"):
            labels = {f"pod-security.kubernetes.io/{mode}": "restricted" for mode in ("enforce", "warn")}
            cluster.create("/api/v1/namespaces", {"metadata": {"name": name, "labels": labels}})
        for group, version, kind, scope, spec in _DEFINITIONS:
            plural = f"{kind.lower()}s"
            served = {"name": version, "served": True, "storage": True}
            about = {"group": group, "scope": scope, "names": {"plural": plural, "kind": kind}}
            about["versions"] = [served | {"schema": {"openAPIV3Schema": fields(spec=spec)}}]
            notes = {"api-approved.kubernetes.io": "unapproved, a look-alike"}
            definition = {"metadata": {"name": f"{plural}.{group}", "annotations": notes}, "spec": about}
            cluster.create("/apis/apiextensions.k8s.io/v1/customresourcedefinitions", definition)
            wait_for(lambda: cluster.admin.get(f"/apis/{group}/{version}/{plural}").is_success)  # noqa: B023
        yield cluster


def submit(cluster, one):
    root = f"/apis/{one['apiVersion']}" if "/" in one["apiVersion"] else "/api/v1"
    scope = f"/namespaces/{namespace}" if (namespace := one["metadata"].get("namespace")) else ""
    return cluster.admin.post(f"{root}{scope}/{one['kind'].lower()}s", json=one, params={"fieldValidation": "Strict"})


def pod_from(objects, name, **spec):
    template = objects["StatefulSet", name]["spec"]["template"]
    about = template["metadata"] | {"name": name, "namespace": "tidewatt"}
    return {"apiVersion": "v1", "kind": "Pod", "metadata": about, "spec": template["spec"] | spec}


@pytest.fixture(scope="module")
def release(cluster, program):
    objects = render(program("helm"), EVERYTHING)
    for key, one in objects.items():
        reply = submit(cluster, one)
        assert (reply.status_code, reply.headers.get("Warning")) == (201, None), (key, reply.text)
    return objects


def test_every_pod_meets_the_restricted_profile_and_the_checks_can_fail(cluster, release):
    for name in of_kind(release, "StatefulSet"):
        reply = submit(cluster, pod_from(release, name, nodeName="home"))
        assert reply.status_code == 201, reply.text
    assert "restricted" in submit(cluster, pod_from(release, name, securityContext={})).json()["message"]
    assert "unknown field" in submit(cluster, pod_from(release, name, misspelt=True)).json()["message"]


@pytest.fixture(scope="module")
def work(cluster, release):
    """A node with a pod, a node with tidewatt's, a suspended Job, a queue and a route."""
    for name in ("busy", "ours"):
        cluster.add_node(name)
    ours = pod_from(release, "tidewatt-coordinator", nodeName="ours")
    cluster.create("/api/v1/namespaces/tidewatt/pods", ours | {"metadata": ours["metadata"] | {"name": "ours"}})
    about = {"name": "web", "annotations": {"tidewatt/interruptible": "true"}}
    spec = CONTAINERS | {"nodeName": "busy", "terminationGracePeriodSeconds": 0}
    cluster.create("/api/v1/namespaces/default/pods", {"metadata": about, "spec": spec})
    spec = {"suspend": True, "template": {"spec": CONTAINERS | {"restartPolicy": "Never"}}}
    cluster.create(JOBS, {"metadata": {"name": "night", "labels": {"tidewatt/queue": "jobs"}}, "spec": spec})
    spec = {"resourceGroups": [{"flavors": [{"name": "plain", "resources": [{"name": "cpu", "nominalQuota": 40}]}]}]}
    queue = {"apiVersion": "kueue.x-k8s.io/v1beta2", "kind": "ClusterQueue", "metadata": {"name": "night"}}
    cluster.create(QUEUES, queue | {"spec": spec})
    route = {"apiVersion": "gateway.networking.k8s.io/v1", "kind": "HTTPRoute"}
    spec = {"rules": [{"backendRefs": [{"name": "web"}, {"name": "web-north", "weight": 0}]}]}
    submit(cluster, route | {"metadata": {"name": "web", "namespace": "default"}, "spec": spec}).raise_for_status()


@pytest.fixture
def drivers_of(cluster, release, work, tmp_path, monkeypatch):
    """The real drivers, from a pod's own file and with its service account's token."""
    monkeypatch.setattr(kubeconfig, "_SERVICE_ACCOUNT", tmp_path)
    monkeypatch.setenv("KUBERNETES_SERVICE_HOST", "127.0.0.1")
    monkeypatch.setenv("KUBERNETES_SERVICE_PORT", cluster.url.rpartition(":")[2])
    (tmp_path / "ca.crt").write_bytes(cluster.authority.read_bytes())

    def build(site):
        name = f"tidewatt-agent-{site}"
        account = pod_from(release, name)["spec"]["serviceAccountName"]
        reply = cluster.admin.post(f"/api/v1/namespaces/tidewatt/serviceaccounts/{account}/token", json={})
        (tmp_path / "token").write_text(reply.json()["status"]["token"])
        drivers = load_config(AgentConfig, write_config(release, name, tmp_path)).actuators.build(site)
        return drivers.drains[0], drivers.gates["jobs"], drivers.gates["quota"], drivers.router

    return build


def test_in_shadow_every_actuator_reads_and_none_can_write(drivers_of):
    drain, jobs, quota, router = drivers_of("west")
    assert {name: node.protected for name, node in drain.read().items()} == {"busy": False, "ours": True}
    [job] = jobs.read()
    assert quota.read() is None
    assert router.setup_warnings([], 10) == ["control needs the right to patch the HTTPRoute 'web'"]
    for write in (
        lambda: drain.drain("busy"),
        lambda: jobs.admit(job),
        lambda: quota.set(10),
        lambda: router.route({}),
    ):
        with pytest.raises(DriverError, match="HTTP 403"):
            write()


def test_in_control_every_actuator_does_all_of_its_work(cluster, drivers_of):
    drain, jobs, quota, router = drivers_of("east")
    drain.drain("busy")
    assert (drain.read()["busy"].open, cluster.get("/api/v1/namespaces/default/pods")["items"]) == (False, [])
    drain.restore("busy")
    assert drain.read()["busy"].open
    for change, admitted in ((jobs.admit, True), (jobs.interrupt, False)):
        change(*jobs.read())
        assert jobs.read()[0].admitted == admitted
    quota.set(10)
    assert quota.read() == 10
    quota.restore()
    assert quota.read() is None
    assert router.setup_warnings([], 10) == []
    router.route({"north": 0.5})
    assert router.holds_changes()


def rights(cluster, account, namespace):
    """All that the API server lets a service account do there."""
    review = cluster.admin.post(
        "/apis/authorization.k8s.io/v1/selfsubjectrulesreviews",
        json={"spec": {"namespace": namespace}},
        headers={"Impersonate-User": f"system:serviceaccount:tidewatt:{account}"},
    )
    return {
        " ".join([verb, resource, *rule.get("resourceNames", [])])
        for rule in review.json()["status"]["resourceRules"]
        for verb in rule["verbs"]
        for resource in rule["resources"]
    }


READING = {f"list {kind}" for kind in ("nodes", "pods", "namespaces", "persistentvolumes", "csinodes")}
READING |= {"get clusterqueues night"}
WRITING = {"patch nodes", "create pods/eviction", "patch clusterqueues night"}


@pytest.mark.parametrize(
    ("account", "everywhere", "among_the_jobs"),
    [
        ("tidewatt-coordinator", set(), set()),
        ("tidewatt-agent-north", set(), set()),
        ("tidewatt-agent-west", READING, {"list jobs", "get httproutes web"}),
        (
            "tidewatt-agent-east",
            READING | WRITING,
            {"list jobs", "patch jobs", "get httproutes web", "patch httproutes web"},
        ),
    ],
)
def test_an_account_may_do_nothing_more(cluster, release, account, everywhere, among_the_jobs):
    anybodys = rights(cluster, "nobody", "tidewatt")
    assert rights(cluster, account, "tidewatt") - anybodys == everywhere
    assert rights(cluster, account, "default") - anybodys == everywhere | among_the_jobs


@contextmanager
def kubelet(cluster, namespace):
    """Stands in for one: claims are bound, and a pod is Ready if its probe is one that a standby passes too."""
    root, stop = f"/api/v1/namespaces/{namespace}", threading.Event()

    def set_status(kind, one, status):
        path, headers = (
            f"{root}/{kind}/{one['metadata']['name']}/status",
            {"Content-Type": "application/merge-patch+json"},
        )
        cluster.admin.patch(path, json={"status": status}, headers=headers)  # it may have gone meanwhile

    def work():
        while not stop.wait(0.1):
            for claim in cluster.get(f"{root}/persistentvolumeclaims")["items"]:
                if claim["status"]["phase"] == "Pending":
                    set_status("persistentvolumeclaims", claim, {"phase": "Bound"})
            for pod in cluster.get(f"{root}/pods")["items"]:
                probe = pod["spec"]["containers"][0]["readinessProbe"]["httpGet"]["path"]
                if pod["status"]["phase"] == "Pending" and probe == "/healthz":
                    set_status("pods", pod, READY | {"phase": "Running"})

    thread = threading.Thread(target=work)
    thread.start()
    try:
        yield
    finally:
        stop.set()
        thread.join()


def test_a_standby_can_be_added_and_blocks_no_upgrade_or_drain(cluster, program, tmp_path):
    token = cluster.admin.headers["Authorization"].removeprefix("Bearer ")
    kubeconfig = f"--kubeconfig={cluster.write_kubeconfig('admin', {'token': token})}"
    flags = ["--controllers=statefulset,disruption", "--leader-elect=false", "--secure-port=0", kubeconfig]
    pods = "/api/v1/namespaces/upgraded/pods"

    def upgrade(coordinator, tag):
        values = {"coordinator": coordinator, "agents": {"east": {"config": SOURCES}}, "image": {"tag": tag}}
        options = ["--install", "--namespace=upgraded", "--wait", "--timeout=90s", kubeconfig]
        done = run_helm(program("helm"), "upgrade", "tidewatt", CHART, *options, values=values)
        assert done.returncode == 0, done.stderr
        return {pod["metadata"]["name"]: pod["spec"]["containers"][0]["image"] for pod in cluster.get(pods)["items"]}

    def evict(number):
        name = f"tidewatt-coordinator-{number}"
        eviction = {"apiVersion": "policy/v1", "kind": "Eviction", "metadata": {"name": name}}
        return cluster.admin.post(f"{pods}/{name}/eviction", json=eviction).status_code

    with running(program("kube-controller-manager"), *flags, log=tmp_path / "controllers.log"):
        with kubelet(cluster, "upgraded"):
            names = ["tidewatt-agent-east-0", "tidewatt-coordinator-0"]
            assert upgrade({}, "old") == dict.fromkeys(names, "tidewatt:old")
            assert upgrade(STANDBY, "new") == dict.fromkeys([*names, "tidewatt-coordinator-1"], "tidewatt:new")
        wait_for(lambda: evict(0) == 201)
        assert evict(1) == 429  # until the other is back
        with kubelet(cluster, "upgraded"):
            wait_for(lambda: evict(1) == 201)
    old_database = cluster.get("/api/v1/namespaces/upgraded/persistentvolumeclaims/tidewatt-coordinator")
    assert "deletionTimestamp" not in old_database["metadata"]
