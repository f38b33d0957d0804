"""Drains against the real scheduler, with the real ReplicaSet and StatefulSet controllers. No kubelet runs."""

import random
import time
from contextlib import contextmanager
from datetime import UTC, datetime
from itertools import count
from urllib.parse import unquote

import numpy as np
import pytest

from support import rig
from support.kubernetes import NODES, PODS, Kubelet, drain_of, ready
from support.processes import wait_for
from support.stepping import Stepper
from tidewatt_agents.actuators.kubernetes import evictions, pod_lists, unplaced
from tidewatt_agents.actuators.kubernetes.api import Api, ApiSettings
from tidewatt_agents.actuators.kubernetes.catalog import Catalog
from tidewatt_agents.actuators.kubernetes.node_table import NodeTable
from tidewatt_agents.actuators.kubernetes.objects import Node, PodObject
from tidewatt_agents.actuators.kubernetes.placement import Placement
from tidewatt_agents.actuators.kubernetes.pods import pods_of
from tidewatt_agents.actuators.protocols import NoRoomError, Presence
from tidewatt_agents.reconcile.phases import FAILED
from tidewatt_runtime.http.client import CallError

pytestmark = pytest.mark.kubernetes
SETS, STATEFUL = (f"/apis/apps/v1/namespaces/default/{kind}" for kind in ("replicasets", "statefulsets"))
VOLUMES, CLAIMS = "/api/v1/persistentvolumes", "/api/v1/namespaces/default/persistentvolumeclaims"
CSI_NODES, OTHER_PODS = "/apis/storage.k8s.io/v1/csinodes", "/api/v1/namespaces/other/pods"
HOST, ZONE = "kubernetes.io/hostname", "topology.kubernetes.io/zone"
REQUIRED = "requiredDuringSchedulingIgnoredDuringExecution"
CORDON = {"key": "node.kubernetes.io/unschedulable", "effect": "NoSchedule"}
SAFE = "cluster-autoscaler.kubernetes.io/safe-to-evict"
_serial = count()


@pytest.fixture(scope="module", autouse=True)
def _control_plane(cluster, program):
    cluster.create("/api/v1/namespaces", {"metadata": {"name": "other", "labels": {"team": "blue"}}})
    quick = ["--kube-api-qps=1000", "--kube-api-burst=1000"]
    with (
        cluster.component(program("kube-scheduler"), *quick),
        cluster.component(program("kube-controller-manager"), "--controllers=replicaset,statefulset", *quick),
    ):
        yield
        empty(cluster)


@pytest.fixture(autouse=True)
def _empty(cluster):
    empty(cluster)


def empty(cluster):
    def no_pods():
        cluster.clear(PODS, OTHER_PODS)
        return not cluster.get(PODS)["items"]

    cluster.clear(SETS, STATEFUL, NODES, CSI_NODES)
    wait_for(no_pods)


def container(cpu="100m", name="main", port=None, sidecar=False, **more):
    whole = {resource: amount for resource, amount in more.items() if "/" in resource}  # these need a limit too
    made = {"name": name, "image": "none", "resources": {"requests": {"cpu": cpu} | more, "limits": whole}}
    ports = {"ports": [{"containerPort": 80} | port]} if port else {}
    return made | ports | ({"restartPolicy": "Always"} if sidecar else {})


def template(app, cpu="100m", annotations=None, **spec):
    spec = {"containers": [container(cpu)], "terminationGracePeriodSeconds": 0} | spec
    return {"metadata": {"labels": {"app": app}, "annotations": annotations}, "spec": spec}


def places(cluster, app=None):
    """Each pod's node, or "" if the scheduler found none, or None if it has yet to try."""
    pods = [pod for pod in cluster.get(PODS)["items"] if app in (None, pod["metadata"]["labels"]["app"])]
    refused = [any(one.get("reason") == "Unschedulable" for one in pod["status"].get("conditions", [])) for pod in pods]
    return [pod["spec"].get("nodeName", "" if no else None) for pod, no in zip(pods, refused, strict=True)]


def lands(cluster, app, *nodes):
    wait_for(lambda: sorted(places(cluster, app), key=str) == sorted(nodes), 60)


def deploy(cluster, app, *nodes, kind=SETS, **options):
    """One replica for each of `nodes`, where the scheduler is expected to put them."""
    spec = {"replicas": len(nodes), "selector": {"matchLabels": {"app": app}}, "template": template(app, **options)}
    cluster.create(kind, {"metadata": {"name": app}, "spec": spec})
    lands(cluster, app, *nodes)


def bare(cluster, app, **options):
    body = template(app, **options)
    body["metadata"]["name"] = app
    cluster.create(PODS, body)


def fill(cluster, *loads):
    """Nodes n1, n2 and so on, each with pods of the given cores. A pod may go anywhere once it is there."""
    names = [f"n{number}" for number in range(1, len(loads) + 1)]
    for name, cores in zip(names, loads, strict=True):
        cluster.add_node(name)
        for number, cpu in enumerate(cores):
            deploy(cluster, f"{name}-{number}", name, cpu=str(cpu))
        cluster.patch(f"{NODES}/{name}", {"spec": {"unschedulable": True}})
    for name in names:
        cluster.patch(f"{NODES}/{name}", {"spec": {"unschedulable": False}})
    return site_of(cluster, *names)


def site_of(cluster, *names, **options):
    return Stepper(list(names), **{"drains": [drain_of(cluster)], "power": Kubelet(cluster)} | options)


def cordoned(cluster):
    return [node["metadata"]["name"] for node in cluster.get(NODES)["items"] if node["spec"].get("unschedulable")]


def uids(cluster):
    return {pod["metadata"]["uid"] for pod in cluster.get(PODS)["items"]}


def counted(site):
    site.real.look(site.servers, [site.cluster], datetime.now(UTC))
    return site.real.fleet.status.unschedulable_pods


def settle(cluster, site, phases, **orders):
    """No pod may be unschedulable on the way."""

    def reached():
        seen = site.step(**orders)
        assert "" not in places(cluster)
        return seen == phases

    wait_for(reached, 60)


def test_two_pods_of_three_cores_keep_both_nodes_of_four(cluster, caplog):
    caplog.set_level("INFO")
    site, before = fill(cluster, [3], [3]), uids(cluster)
    assert [site.step(active=1) for _ in range(3)] == [{}] * 3
    with pytest.raises(NoRoomError, match="fits on no other node, for lack of cpu"):
        drain_of(cluster).drain("n2")
    assert (cordoned(cluster), uids(cluster), site.real.journal.faults) == ([], before, {})
    assert sum("'n2' stays in service: pod 'default/n2-0-" in line for line in caplog.messages) == 1


def selecting(app):
    return {"labelSelector": {"matchLabels": {"app": app}}}


def near(kind, app, key, **more):
    return {"affinity": {kind: {REQUIRED: [selecting(app) | {"topologyKey": key} | more]}}}


def nodes_where(key, operator, *values, by="matchExpressions"):
    return {"nodeSelectorTerms": [{by: [{"key": key, "operator": operator, "values": list(values)}]}]}


def spread(app, key, **more):
    return selecting(app) | {"topologyKey": key, "maxSkew": 1, "whenUnsatisfiable": "DoNotSchedule"} | more


def claim(cluster, labels=None, **spec):
    """A volume of a pod, with a bound claim behind it."""
    name, modes = f"data-{next(_serial)}", {"accessModes": ["ReadWriteOnce"]}
    source = {} if spec.keys() & {"local", "hostPath"} else {"csi": {"driver": "disks", "volumeHandle": name}}
    spec |= source | modes | {"capacity": {"storage": "1Gi"}, "claimRef": {"namespace": "default", "name": name}}
    cluster.create(VOLUMES, {"metadata": {"name": name, "labels": labels}, "spec": spec}, {"phase": "Bound"})
    about = {"name": name, "annotations": {"pv.kubernetes.io/bind-completed": "yes"}}
    wanted = modes | {"volumeName": name, "resources": {"requests": {"storage": "1Gi"}}}
    cluster.create(CLAIMS, {"metadata": about, "spec": wanted}, {"phase": "Bound"})
    return {"name": name, "persistentVolumeClaim": {"claimName": name}}


def with_driver(cluster, node, most=9):
    driver = {"name": "disks", "nodeID": node, "allocatable": {"count": most}}
    cluster.create(CSI_NODES, {"metadata": {"name": node}, "spec": {"drivers": [driver]}})


GPU, IN_B = {"example.org/gpu": "1"}, {"labels": {ZONE: "b"}}
HOME = {"labels": {ZONE: "a", "disk": "ssd", "gen": "12"}, "allocatable": {"cpu": "8"} | GPU}
# The pod, and how a node differs from HOME so that it just cannot take it. Nodes have four cores unless it says so.
REFUSALS = {
    "init container": ({"initContainers": [container("4001m", "init")]}, {}),
    "sidecar": ({"cpu": "3", "initContainers": [container("1001m", "proxy", sidecar=True)]}, {}),
    "init after a sidecar": ({"initContainers": [container("2", "proxy", sidecar=True), container("2001m", "i")]}, {}),
    "whole pod": ({"resources": {"requests": {"cpu": "5"}}}, {}),
    "overhead": ({"cpu": "3800m", "runtimeClassName": "sandbox"}, {}),
    "memory": ({"containers": [container(memory="1Gi")]}, {"allocatable": {"memory": "1G"}}),
    "extended resource": ({"containers": [container(**GPU)]}, {}),
    "pod count": ({}, {"allocatable": {"pods": "1"}, "resident": {}}),
    "node selector": ({"nodeSelector": {"disk": "ssd"}}, {"labels": {"disk": "hdd"}}),
    "node affinity": (
        {"affinity": {"nodeAffinity": {REQUIRED: nodes_where("gen", "Gt", "10")}}},
        {"labels": {"gen": "9"}},
    ),
    "taint": ({}, {"taints": [{"key": "gpu", "effect": "NoSchedule"}]}),
    "host port": (
        {"containers": [container(port={"hostPort": 80, "hostIP": "127.0.0.1"})]},
        {"resident": {"containers": [container(port={"hostPort": 80})]}},
    ),
    "its anti-affinity": (near("podAntiAffinity", "resident", HOST), {"resident": {}}),
    "another's anti-affinity": ({}, {"resident": near("podAntiAffinity", "web", HOST)}),
    "affinity": (near("podAffinity", "anchor", ZONE), IN_B),
    "spread": ({"topologySpreadConstraints": [spread("resident", ZONE), spread("web", "disk")]}, IN_B),
    "volume's node affinity": ({"claim": {"nodeAffinity": {"required": nodes_where(ZONE, "In", "a")}}}, IN_B),
    "volume's zone": ({"claim": {"labels": {ZONE: "a__c"}}}, IN_B),
    "attach limit": ({"claim": {}}, {"resident": {"claim": {}}, "attachable": 1}),
}


@pytest.mark.parametrize("case", REFUSALS)
def test_a_node_stays_while_the_scheduler_would_refuse_its_pod_and_stops_once_it_would_not(cluster, case):
    def resolved(options):
        volumes = {"volumes": [claim(cluster, **options["claim"])]} if "claim" in options else {}
        return {key: value for key, value in options.items() if key != "claim"} | volumes

    pod, unfit = resolved(REFUSALS[case][0]), dict(REFUSALS[case][1])
    sandbox = {"metadata": {"name": "sandbox"}, "handler": "kata", "overhead": {"podFixed": {"cpu": "250m"}}}
    cluster.admin.post("/apis/node.k8s.io/v1/runtimeclasses", json=sandbox)
    for name, most in (("home", 9), ("unfit", unfit.pop("attachable", 9)), ("twin", 9)):
        with_driver(cluster, name, most)
    cluster.add_node("anchor", {ZONE: "a"}, taints=[{"key": "reserved", "effect": "NoSchedule"}])
    bare(cluster, "anchor", nodeName="anchor")
    cluster.add_node("home", **HOME)
    deploy(cluster, "web", "home", **pod)
    if (resident := unfit.pop("resident", None)) is not None:
        bare(cluster, "resident", nodeName="unfit", **resolved(resident))
    cluster.add_node("unfit", **unfit)
    site = site_of(cluster, "unfit", "home")
    assert (site.step(active=1), cordoned(cluster)) == ({}, [])

    # The scheduler agrees, when the pod is put out by hand.
    cluster.patch(f"{NODES}/home", {"spec": {"unschedulable": True}})
    wait_for(lambda: cluster.admin.delete(PODS, params={"labelSelector": "app=web"}) and settled(cluster) != ["home"])
    assert settled(cluster) == [""]
    cluster.patch(f"{NODES}/home", {"spec": {"unschedulable": False}})
    cluster.admin.delete(PODS, params={"labelSelector": "app=web"})  # or it waits out the scheduler's back-off
    lands(cluster, "web", "home")

    cluster.add_node("twin", **HOME)
    site.until({"home": "off"}, active=1)
    assert places(cluster, "web") == ["twin"]


def settled(cluster, app="web"):
    return wait_for(lambda: None not in (found := places(cluster, app)) and found)


def random_pod(rng, node):
    """Only `node` has the resource of its name, and that leaves the other constraints as they are."""
    apps, keys = ["a", "b", "c"], [HOST, ZONE, "rack"]

    def some(chance, make):
        return [make() for _ in range(2) if rng.random() < chance]

    def requirement(key, values, operators=("In", "NotIn", "Exists", "DoesNotExist")):
        operator = rng.choice(operators)
        chosen = rng.sample(values, {"In": 2, "NotIn": 1, "Gt": 1, "Lt": 1}.get(operator, 0))
        return {"key": key, "operator": operator, "values": chosen}

    def selector():
        by_expression = {"matchExpressions": [requirement("app", apps)]}
        return rng.choice([{"matchLabels": {"app": rng.choice(apps)}}] * 4 + [by_expression] * 2 + [{}, None])

    def term():
        scopes = [{"namespaces": ["other"]}, {"namespaceSelector": {}}, {"namespaceSelector": {"matchLabels": BLUE}}]
        made = {"labelSelector": selector(), "topologyKey": rng.choice(keys)} | rng.choice([{}, {}, *scopes])
        return made | ({"mismatchLabelKeys": ["rev"]} if made["labelSelector"] and rng.random() < 0.2 else {})

    def constraint(key):
        made = spread("", key, labelSelector=selector(), maxSkew=rng.choice([1, 1, 2]))
        made |= {policy: rng.choice(["Honor", "Ignore"]) for policy in ("nodeAffinityPolicy", "nodeTaintsPolicy")}
        made |= {"matchLabelKeys": ["rev"]} if made["labelSelector"] and rng.random() < 0.2 else {}
        return made | rng.choice([{}, {}, {"minDomains": 3}, {"whenUnsatisfiable": "ScheduleAnyway"}])

    def node_term():
        by_name = {"key": "metadata.name", "operator": rng.choice(["In", "NotIn"]), "values": [node]}
        labels = [requirement(ZONE, ["x", "y", "z"]), requirement("rack", ["1", "2", "3"], ("Gt", "Lt", "Exists"))]
        return rng.choice([{"matchFields": [by_name]}, *({"matchExpressions": [one]} for one in labels)])

    def part(name, **more):
        port = {"hostPort": 80, "protocol": rng.choice(["TCP", "UDP"]), "hostIP": rng.choice(ADDRESSES)}
        cpu, memory = rng.choice(["0", "100m", "0.25", "1"]), rng.choice(["0", "1e9", "512Mi", "3Gi"])
        return container(cpu, name, port if name == "i0" and rng.random() < 0.5 else None, memory=memory, **more)

    affinity = {kind: {REQUIRED: some(0.12, term)} for kind in ("podAffinity", "podAntiAffinity")}
    if terms := some(0.15, node_term):
        affinity["nodeAffinity"] = {REQUIRED: {"nodeSelectorTerms": terms}}
    tolerations = [{"key": "pool", "operator": "Exists"}, {"key": "pool", "value": "gpu", "effect": "NoSchedule"}]
    spec = {
        "containers": [part("main", **{f"example.org/{node}": "1"})],
        "initContainers": [part(f"i{number}", sidecar=rng.random() < 0.5) for number in range(rng.randrange(3))],
        "affinity": affinity,
        "tolerations": some(0.5, lambda: rng.choice(tolerations)),
        "topologySpreadConstraints": [constraint(key) for key in keys if rng.random() < 0.2],
    }
    labels = {"app": rng.choice(apps), "rev": rng.choice("12")}
    return {"metadata": {"name": f"p{next(_serial)}", "labels": labels}, "spec": spec}


BLUE, ADDRESSES = {"team": "blue"}, ["", "0.0.0.0", "127.0.0.1", "127.0.0.2"]


@pytest.mark.parametrize("seed", range(3))
def test_random_pods_fit_exactly_where_the_scheduler_places_them(cluster, seed):
    rng, api = random.Random(seed), Api(ApiSettings(kubeconfig=cluster.kubeconfig, deadline_seconds=60))
    names = [f"r{seed}-{number}" for number in range(6)]
    for name in names:
        labels = {key: rng.choice(values) for key, values in ((ZONE, "xyz"), ("rack", "123")) if rng.random() < 0.85}
        effect = rng.choice(["NoSchedule", "NoExecute", "PreferNoSchedule"])
        taints = [{"key": "pool", "value": rng.choice(["gpu", "db"]), "effect": effect}] if rng.random() < 0.3 else []
        closed = name == names[0]
        room = {f"example.org/{name}": "99", "pods": "7"}
        cluster.add_node(name, labels, room, [*taints, CORDON] if closed else taints, unschedulable=closed)
    cluster.add_node(f"last-{seed}", {"last": str(seed)}, {"pods": "1"})
    bare(cluster, "last", nodeSelector={"last": str(seed)})
    lands(cluster, "last", f"last-{seed}")  # so the scheduler has seen every node
    nodes, verdicts = NodeTable(list(api.items(NODES, Node))), []
    for _ in range(50):
        path, body = rng.choice([PODS, PODS, OTHER_PODS]), random_pod(rng, rng.choice(names))
        cluster.create(path, body)
        name, deadline = body["metadata"]["name"], time.monotonic() + 60
        while not cluster.get(f"{path}/{name}")["status"].get("conditions"):
            assert time.monotonic() < deadline
        pods = pods_of(api.items("/api/v1/pods", PodObject))
        [pod], placement = [pod for pod in pods if pod.name == name], Placement(nodes, pods, Catalog(api.items))
        placement.occupancy.move(pod, None)
        fit = placement.fit(pod)
        assert (nodes.index.named(fit.slots > 0), fit.doubt) == ([pod.node] if pod.node else [], None), body
        verdicts.append(bool(pod.node))
        if not pod.node:
            cluster.admin.delete(f"{path}/{name}")
    assert 5 <= sum(verdicts) <= 45


@pytest.mark.parametrize(
    ("pod", "reason"),
    [
        (lambda _: {"schedulerName": "volcano"}, "placed by the scheduler 'volcano'"),
        (lambda _: {"resourceClaims": [{"name": "gpu", "resourceClaimName": "gpu"}]}, "claims devices"),
        (lambda _: {"volumes": [{"name": "v", "persistentVolumeClaim": {"claimName": "lost"}}]}, "'lost' is not bound"),
        (lambda _: {"volumes": [{"name": "v", "fc": {"wwids": ["1"]}}]}, "of the kind 'fc'"),
        (lambda _: {"volumes": [{"name": "v", "csi": {"driver": "vault"}}]}, "the drivers of its volumes"),
        (lambda cluster: {"volumes": [claim(cluster, hostPath={"path": "/data"})]}, "which nodes can mount"),
        (lambda _: {"tolerations": [{"operator": "Exists"}]}, "would come back"),
    ],
)
def test_a_pod_that_cannot_be_judged_or_would_not_start_keeps_its_node(cluster, pod, reason):
    for name in ("n1", "n2"):
        cluster.add_node(name)
    deploy(cluster, "web", "n2", nodeName="n2", **pod(cluster))
    with pytest.raises(NoRoomError, match=reason):
        drain_of(cluster).drain("n2")
    assert cordoned(cluster) == []


def test_pods_that_share_a_volume_which_one_node_can_mount_keep_their_node(cluster):
    for name in ("n2", "n1"):
        with_driver(cluster, name)
    cluster.add_node("n2")
    deploy(cluster, "web", "n2", "n2", volumes=[claim(cluster)])
    cluster.add_node("n1")
    with pytest.raises(NoRoomError, match="which only one node can mount"):
        drain_of(cluster).drain("n2")


def test_a_pod_whose_template_names_its_node_is_evicted_once_and_the_drain_is_undone(cluster):
    site = fill(cluster, [], [])
    deploy(cluster, "web", "n2", nodeName="n2")
    assert site.step(active=1) == {"n2": "draining"}
    lands(cluster, "web", "n2")
    second = uids(cluster)
    assert site.step(active=1) == {"n2": "booting"}
    assert "would come back" in site.real.journal.faults["drain"]
    site.until({}, active=1)
    assert (cordoned(cluster), uids(cluster)) == ([], second)


def test_nodes_that_leave_together_count_neither_on_the_same_room_nor_on_each_other(cluster):
    # Each could leave alone, but 4 pods of 2 cores need two nodes.
    site = fill(cluster, [2], [2], [2], [2])
    assert len(site.step(active=1)) == 2
    leaving = cordoned(cluster)
    settle(cluster, site, dict.fromkeys(leaving, "off"), active=1)
    assert [site.step(active=1) for _ in range(2)] == [dict.fromkeys(leaving, "off")] * 2
    assert sorted(places(cluster)) == sorted(2 * list({"n1", "n2", "n3", "n4"} - set(leaving)))


def test_the_shadow_claims_only_the_nodes_whose_pods_would_fit(cluster):
    fill(cluster, [2], [2], [2], [2])
    site, earlier = site_of(cluster, "n1", "n2", "n3", "n4", shadow=True), len(cluster.verbs())
    for _ in range(5):
        site.step(active=1)
    assert (len(site.off_in_shadow()), set(cluster.verbs()[earlier:])) == (2, {"list"})


class Sessions:
    """A drain written for the first release, on which requests never end."""

    def __init__(self, *names):
        self.open = dict.fromkeys(names, True)

    def read(self):
        return {name: Presence(open=is_open, healthy=True, busy=True) for name, is_open in self.open.items()}

    def drain(self, server):
        self.open[server] = False

    def restore(self, server):
        self.open[server] = True


def test_the_room_that_a_draining_node_will_need_is_kept_for_it_even_after_a_restart(cluster):
    fill(cluster, [2], [2], [2])
    sessions, before = Sessions("n1", "n2", "n3"), uids(cluster)
    site = site_of(cluster, "n1", "n2", "n3", drains=[sessions, drain_of(cluster)])
    assert site.step(active=2) == {"n3": "draining"}
    restarted = site_of(cluster, "n1", "n2", "n3", drains=[sessions, drain_of(cluster)])
    assert (site.step(active=1), restarted.step(active=1)) == ({"n3": "draining"}, {})
    assert (cordoned(cluster), uids(cluster)) == (["n3"], before)


def test_the_next_node_stops_in_place_of_one_whose_pods_do_not_fit(cluster):
    settle(cluster, fill(cluster, [2], [2], [3]), {"n2": "off"}, active=2)


def test_a_small_pod_cannot_take_the_only_room_of_a_large_one(cluster):
    # The scheduler favours the emptier node, so evicted together they could leave the pod of 3 cores with none.
    site = fill(cluster, [1], [3], [1, 3])
    assert site.step(active=2) == {"n3": "draining"}
    lands(cluster, "n3-1", "n1")
    assert places(cluster, "n3-0") == ["n3"]
    settle(cluster, site, {"n3": "off"}, active=2)


def test_with_room_to_spare_all_pods_leave_at_once(cluster):
    assert fill(cluster, [], [], [0.5, 0.25, 1]).step(active=2) == {"n3": "draining"}
    assert "n3" not in places(cluster)


@pytest.mark.parametrize(("key", "at_once"), [(HOST, 2), ("rack", 1)])
def test_replicas_that_keep_apart_leave_together_only_if_each_is_sure_of_a_place(cluster, key, at_once):
    for name in ("n1", "n2"):
        cluster.add_node(name, {"rack": name})
    deploy(cluster, "web", "n1", "n2", **near("podAntiAffinity", "web", key))
    for name, rack in (("f1", "a"), ("f2", "b")):
        cluster.add_node(name, {"rack": rack})
    cluster.add_node("f3", {"rack": "b"}, {"pods": "0"})  # so one pod could rule out two nodes
    site, before = site_of(cluster, "f1", "n1", "n2"), uids(cluster)
    site.step(active=1)
    assert len(before - uids(cluster)) == at_once
    settle(cluster, site, {"n1": "off", "n2": "off"}, active=1)


def test_a_pod_follows_the_one_that_it_must_stay_with(cluster):
    cluster.add_node("n2")
    deploy(cluster, "cache", "n2")
    deploy(cluster, "web", "n2", cpu="1", kind=STATEFUL, **near("podAffinity", "cache", HOST))
    cluster.add_node("n1")
    settle(cluster, site_of(cluster, "n1", "n2"), {"n2": "off"}, active=1)
    assert places(cluster) == ["n1", "n1"]


def test_a_node_that_is_off_would_still_count_in_a_spread_over_hosts(cluster):
    site = fill(cluster, [], [], [])
    deploy(cluster, "web", "n1", "n2", "n3", topologySpreadConstraints=[spread("web", HOST)])
    assert site.step(active=1) == {}


def test_a_drain_is_undone_when_its_room_is_taken(cluster):
    fill(cluster, [], [3])
    drains = [sessions := Sessions("n1", "n2"), drain_of(cluster)]
    site, before = site_of(cluster, "n1", "n2", drains=drains), uids(cluster)
    assert site.step(active=1) == {"n2": "draining"}
    deploy(cluster, "newcomer", "n1", cpu="2")
    sessions.read = lambda: {name: Presence(open=is_open, healthy=True) for name, is_open in sessions.open.items()}
    assert site.step(active=1) == {"n2": "booting"}
    assert "lack of cpu, so it goes back into service" in site.real.journal.faults["drain"]
    site.until({}, active=1)
    assert (cordoned(cluster), sessions.open["n2"], before <= uids(cluster)) == ([], True, True)


@contextmanager
def successors(cluster, app, **spec):
    """Meanwhile, the app's new pods differ from those that run."""
    cluster.patch(f"{SETS}/{app}", {"spec": {"template": {"spec": spec}}})
    wait_for(
        lambda: (one := cluster.get(f"{SETS}/{app}"))["status"]["observedGeneration"] == one["metadata"]["generation"]
    )
    yield
    cluster.patch(f"{SETS}/{app}", {"spec": {"template": {"spec": dict.fromkeys(spec)}}})


@pytest.mark.parametrize(
    "change",
    [
        {"schedulingGates": [{"name": "example.org/wait"}]},
        {"priorityClassName": "absent"},
        {"nodeSelector": {"a": "b"}},
    ],
    ids=["not yet scheduled", "not yet created", "unschedulable anywhere"],
)
def test_a_node_is_not_empty_until_the_pod_that_it_gave_up_has_a_place(cluster, change):
    site = fill(cluster, [], [1])
    with successors(cluster, "n2-0", **change):
        assert [site.step(active=1) for _ in range(4)] == [{"n2": "draining"}] * 4
        assert not any(places(cluster))
    cluster.clear(PODS)
    site.until({"n2": "off"}, active=1)
    assert places(cluster) == ["n1"]


def test_a_pod_that_is_never_replaced_is_waited_for_only_so_long(cluster, monkeypatch):
    site = fill(cluster, [], [1])
    with successors(cluster, "n2-0", priorityClassName="absent"):
        assert [site.step(active=1) for _ in range(2)] == [{"n2": "draining"}] * 2
        monkeypatch.setattr(evictions, "_PATIENCE_SECONDS", 0)
        site.until({"n2": "off"}, active=1)


def test_an_unschedulable_successor_undoes_the_drain_even_after_a_restart(cluster):
    site = fill(cluster, [], [1])
    with successors(cluster, "n2-0", nodeSelector={HOST: "n2"}):
        assert site.step(active=1) == {"n2": "draining"}
        lands(cluster, "n2-0", "")
        assert (drain_of(cluster).read()["n2"].busy, counted(site)) == (True, 1)
        assert site.step(active=1) == {"n2": "booting"}
        site.step(active=1)
        lands(cluster, "n2-0", "n2")


def test_only_pods_that_a_node_of_ours_could_take_are_counted(cluster):
    site = fill(cluster, [3], [])
    cluster.add_node("theirs", {"pool": "theirs"}, unschedulable=True)
    site.until({"n2": "off"}, active=1)
    gone = [CORDON, {"key": "node.kubernetes.io/unreachable", "effect": "NoSchedule"}]
    cluster.patch(f"{NODES}/n2", {"spec": {"taints": gone}})
    owner = {"apiVersion": "apps/v1", "kind": "DaemonSet", "name": "logs", "uid": "1", "controller": True}
    body = template("logs", "1", nodeName="n2")
    cluster.create(PODS, body | {"metadata": body["metadata"] | {"name": "logs", "ownerReferences": [owner]}})
    hopeless = {
        "huge": {"cpu": "5"},
        "too-large-beside-the-daemon": {"cpu": "3500m"},
        "elsewhere": {"nodeSelector": {"pool": "theirs"}},
        "lonely": near("podAffinity", "nobody", HOST),
    }
    for app, options in hopeless.items():
        deploy(cluster, app, "", **options)
    bare(cluster, "gated", cpu="2", schedulingGates=[{"name": "example.org/wait"}])
    assert counted(site) == 0
    deploy(cluster, "web", "", "", cpu="3")
    assert counted(site) == 2
    assert counted(Stepper(["n1"], drains=[Sessions("n1")])) is None


def test_a_pod_that_cannot_be_judged_counts_unless_it_already_waited_while_the_node_was_open(cluster, monkeypatch):
    site, lost = fill(cluster, [], []), {"volumes": [{"name": "v", "persistentVolumeClaim": {"claimName": "lost"}}]}
    site.until({"n2": "off"}, active=1)
    deploy(cluster, "web", "", **lost)
    assert counted(site) == 1
    site.until({}, active=2)
    monkeypatch.setattr(unplaced, "_CLOCKS_DIFFER_SECONDS", 0)
    site.until({"n2": "off"}, active=1)
    assert counted(site) == 0


class Site(rig.Site):
    """Its machines are nodes too, and are Ready while they run."""

    def join(self, cluster):
        self.cluster, self.ready = cluster, dict.fromkeys(self.machines, True)
        self.drains.append(drain_of(cluster))
        for name in self.machines:
            cluster.add_node(name)
        return self

    def machines_changed(self):
        for name, machine in self.machines.items():
            if self.ready[name] != machine.running:
                self.ready[name] = machine.running
                self.cluster.patch(f"{NODES}/{name}/status", {"status": ready(machine.running)})


def test_an_unschedulable_pod_trips_the_guard_which_wakes_nodes_and_one_that_fits_nowhere_does_not(cluster, tmp_path):
    control = {"guard": {"hold_minutes": 2, "release_minutes": 0}, "min_on_minutes": 0}
    site = Site("a", servers=3, forecast_rps=5, arrivals_rps=5, boot_minutes=1, control=control).join(cluster)
    deploy(cluster, "huge", "", cpu="5")
    world = rig.Rig(tmp_path, site)
    agent = world.agents["a"]
    world.run_until(lambda: site.running == 1)
    assert (agent.control.guard.trips, agent.control.guard.watches) == (0, ["pods"])

    deploy(cluster, "web", "a-00", "", cpu="3")
    world.run(1)
    assert (agent.control.guard.breached, len(site.written("on"))) == (["pods"], 2)
    assert "1 pod cannot be placed" in agent.control.guard.cause
    world.run_until(lambda: site.serving == 3 and not cordoned(cluster), most_minutes=3)
    wait_for(lambda: all(places(cluster, "web")))

    # The plan wants one server again, but the pods need two.
    world.run_until(lambda: site.running == 2)
    world.run(5)
    assert (site.running, agent.control.guard.trips, agent.control.guard.tripped) == (2, 1, False)
    assert all(places(cluster, "web"))


def test_a_pod_that_only_a_node_which_failed_to_boot_could_take_is_not_counted(cluster):
    site = fill(cluster, [3], [])
    site.until({"n2": "off"}, active=1)
    deploy(cluster, "web", "", cpu="3")
    site.real.phases.enter(np.array([1]), FAILED, datetime.now(UTC))
    assert counted(site) == 0


HOST_PATH, SCRATCH = {"name": "logs", "hostPath": {"path": "/var/log"}}, {"name": "tmp", "emptyDir": {}}
WAITED_FOR = {
    "host-path": ([HOST_PATH], {}),
    "empty-dir": ([SCRATCH], {}),
    "in-memory": ([{"name": "shm", "emptyDir": {"medium": "Memory"}}], {}),
    "half-spared": ([HOST_PATH, SCRATCH], {f"{SAFE}-local-volumes": "tmp"}),
    "undisturbed": ([], {"karpenter.sh/do-not-disrupt": "true"}),
    "for-a-while": ([], {"karpenter.sh/do-not-disrupt": "30m"}),
    "older-mark": ([], {"karpenter.sh/do-not-evict": "true"}),
    "on-completion": ([], {SAFE: "on-completion"}),
    "unsafe": ([], {SAFE: "false", "tidewatt/interruptible": "true"}),
}
EVICTED = {
    "plain": ([{"name": "settings", "configMap": {"name": "web"}}], {"karpenter.sh/do-not-disrupt": "false"}),
    "safe": ([HOST_PATH], {SAFE: "true", "karpenter.sh/do-not-disrupt": "true"}),
    "interruptible": ([SCRATCH], {"tidewatt/interruptible": "true"}),
    "spared": ([HOST_PATH, SCRATCH], {f"{SAFE}-local-volumes": "tmp,logs"}),
}


def test_pods_with_local_data_or_a_mark_are_waited_for_unless_marked_safe(cluster):
    cluster.add_node("n2")
    for app, (volumes, annotations) in (WAITED_FOR | EVICTED).items():
        deploy(cluster, app, "n2", volumes=volumes, annotations=annotations)
    cluster.add_node("n1")
    site = site_of(cluster, "n1", "n2")
    assert [site.step(active=1) for _ in range(3)] == [{"n2": "draining"}] * 3
    assert {app: settled(cluster, app) for app in WAITED_FOR | EVICTED} == (
        {app: ["n2"] for app in WAITED_FOR} | {app: ["n1"] for app in EVICTED}
    )
    cluster.admin.delete(PODS, params={"fieldSelector": "spec.nodeName=n2"})
    site.until({"n2": "off"}, active=1)


def test_a_node_that_can_empty_now_goes_before_one_that_must_wait_and_a_marked_node_never(cluster):
    cluster.add_node("n3")
    deploy(cluster, "web", "n3", volumes=[SCRATCH])
    cluster.add_node("n4", annotations={"karpenter.sh/do-not-disrupt": "true"})
    cluster.add_node("n5", annotations={"cluster-autoscaler.kubernetes.io/scale-down-disabled": "true"})
    cluster.add_node("n2")
    assert site_of(cluster, "n2", "n3", "n4", "n5").step(active=3) == {"n2": "draining"}


def test_all_pods_are_listed_only_for_a_decision_and_seldom_if_they_are_many(cluster, monkeypatch):
    def lists_of_all(cycles, **orders):
        earlier = len(cluster.requests())
        for _ in range(cycles):
            site.step(**orders)
        asked = [unquote(address) for _, address in cluster.requests()[earlier:] if address.startswith("/api/v1/pods")]
        return sum("nodeName" not in address and "labelSelector" not in address for address in asked)

    site = fill(cluster, [3], [3], [])
    site.until({"n3": "off"}, active=2)
    deploy(cluster, "huge", "", cpu="5")
    assert lists_of_all(2, active=2) == 0
    assert lists_of_all(2, active=1) == 2
    monkeypatch.setattr(pod_lists, "_FEW_PODS", 0)
    monkeypatch.setattr(pod_lists, "_PODS_PER_SECOND", 0.001)
    assert lists_of_all(3, active=1) == 1
    deploy(cluster, "web", "", cpu="3")
    assert counted(site) == 1  # waking does not wait for the next list


def test_while_all_pods_cannot_be_listed_no_node_stops_and_one_still_wakes(cluster, monkeypatch):
    def refuse(_):
        raise CallError("no answer within 10 s")

    site = fill(cluster, [], [], [])
    site.until({"n3": "off"}, active=2)
    monkeypatch.setattr(pod_lists.PodLists, "all", refuse)
    assert site.step(active=1) == {"n3": "off"}
    assert "cannot list all pods: no answer" in site.real.journal.faults["drain"]
    deploy(cluster, "web", "n1", "n2", "", cpu="3")
    assert counted(site) == 1
    site.until({}, active=3)


def test_with_the_first_releases_role_only_a_pod_with_a_claim_keeps_its_node_and_that_is_reported(cluster):
    role, review = "/apis/rbac.authorization.k8s.io/v1/clusterroles/tidewatt", "/apis/authorization.k8s.io/v1"
    rules = cluster.get(role)["rules"]

    def grant(new, allowed):
        cluster.patch(role, {"rules": new})
        asked = {"spec": {"user": "tidewatt", "resourceAttributes": {"verb": "list", "resource": "persistentvolumes"}}}
        answer = lambda: cluster.admin.post(f"{review}/subjectaccessreviews", json=asked).json()  # noqa: E731
        wait_for(lambda: answer()["status"]["allowed"] == allowed)

    site = fill(cluster, [], [1], [])
    deploy(cluster, "db", "n3", nodeName="n3", volumes=[claim(cluster)])
    grant([rule | {"resources": rule["resources"][:1]} for rule in rules if "csinodes" not in rule["resources"]], False)
    try:
        site.until({"n2": "off"}, active=1)
        assert "GET /api/v1/persistentvolumes: HTTP 403" in site.real.journal.faults["drain"]
    finally:
        grant(rules, True)
