"""Fitting pods on paper, against hand calculations and a scheduler that does its worst."""

from typing import NamedTuple

import msgspec
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from support.kubernetes import ready
from tidewatt_agents.actuators.kubernetes.catalog import Catalog
from tidewatt_agents.actuators.kubernetes.evictions import Evictions
from tidewatt_agents.actuators.kubernetes.node_table import NodeTable
from tidewatt_agents.actuators.kubernetes.objects import Node, PodObject
from tidewatt_agents.actuators.kubernetes.pods import pods_of
from tidewatt_agents.actuators.kubernetes.quantities import units
from tidewatt_agents.actuators.kubernetes.snapshot import Snapshot
from tidewatt_agents.actuators.protocols import DriverError

HOST = "kubernetes.io/hostname"


def decoded(body, kind):
    return msgspec.json.decode(msgspec.json.encode(body), type=kind)


def pod(name="p", owner="ReplicaSet", status=None, about=None, **spec):
    own = {"name": name, "uid": name, "creationTimestamp": "2026-01-01T00:00:00Z"}
    own["ownerReferences"] = [{"kind": owner, "uid": "1", "controller": True}]
    body = {"metadata": own | (about or {}), "spec": {"containers": []} | spec, "status": status or {}}
    return decoded(body, PodObject)


def asking(name="main", **requests):
    return {"name": name, "resources": {"requests": {resource: str(one) for resource, one in requests.items()}}}


@pytest.mark.parametrize(
    ("resource", "quantity", "expected"),
    [("cpu", "0.1", 100), ("cpu", "1500u", 2), ("memory", "129e6", 129_000_000), ("memory", "1.5Gi", 1_610_612_736)],
)
def test_quantities_are_counted_as_the_scheduler_counts_them(resource, quantity, expected):
    assert units(resource, quantity) == expected


@pytest.mark.parametrize("quantity", ["", "-1", "1.2.3", "1KB", "NaN", "1e999999999"])
def test_a_quantity_that_cannot_be_read_is_refused(quantity):
    with pytest.raises(DriverError, match="cannot read the quantity"):
        units("cpu", quantity)


def test_a_pod_that_is_being_resized_holds_the_larger_of_its_sizes():
    held = {"containerStatuses": [{"name": "main", "allocatedResources": {"cpu": "3", "memory": "1"}}]}
    [resized] = pods_of([pod(containers=[asking(cpu=1, memory=2)], status=held)])
    assert resized.needs.requests == {"cpu": 3000, "memory": 2, "pods": 1}


def test_an_ephemeral_claim_and_a_daemon_that_must_not_be_disrupted_are_waited_for():
    marked = {"annotations": {"karpenter.sh/do-not-disrupt": "true"}}
    scratch = [{"name": "scratch", "ephemeral": {}}]
    pods = pods_of([pod(volumes=scratch), pod(owner="DaemonSet", about=marked), pod(owner="DaemonSet"), pod()])
    assert [(one.stays, one.evictable) for one in pods] == [(False, False)] * 2 + [(True, False), (False, True)]


class Mover(NamedTuple):
    cpu: int
    memory: int
    apart: bool  # from the others that are


def has_room(room, guests):
    cpu, memory, apart = (sum(column) for column in zip(*guests, strict=True))
    return cpu <= room[0] and memory <= room[1] and apart <= 1


def placeable(movers, rooms, guests, choose):
    """`choose` is `any` for a scheduler that does its best, and `all` for one that does its worst."""

    def then(turn):
        mover, rest = movers[turn], movers[:turn] + movers[turn + 1 :]
        after = [[*guests[:row], [*own, mover], *guests[row + 1 :]] for row, own in enumerate(guests)]
        options = [one for row, one in enumerate(after) if has_room(rooms[row], one[row])]
        return bool(options) and choose(placeable(rest, rooms, one, choose) for one in options)

    return not movers or choose(map(then, range(len(movers) if choose is all else 1)))


def snapshot_of(movers, rooms):
    """Each mover is alone on a closed node of its own name."""

    def node(name, cpu=0, memory=0):
        status = ready(True) | {"allocatable": {"cpu": str(cpu), "memory": str(memory), "pods": "9"}}
        spec = {"unschedulable": not cpu}
        return decoded({"metadata": {"name": name, "labels": {HOST: name}}, "spec": spec, "status": status}, Node)

    term = {"topologyKey": HOST, "labelSelector": {"matchLabels": {"apart": "True"}}}
    apart = {"podAntiAffinity": {"requiredDuringSchedulingIgnoredDuringExecution": [term]}}
    pods = pods_of(
        pod(
            str(number),
            about={"labels": {"apart": str(one.apart)}},
            nodeName=str(number),
            containers=[asking(cpu=one.cpu, memory=one.memory)],
            affinity=apart if one.apart else {},
        )
        for number, one in enumerate(movers)
    )
    nodes = [node(f"open-{row}", *room) for row, room in enumerate(rooms)] + [node(one.node) for one in pods]
    return Snapshot(NodeTable(nodes), pods, Catalog(None), Evictions()), pods


@settings(max_examples=300)
@given(
    st.lists(st.builds(Mover, st.integers(1, 4), st.integers(0, 4), st.booleans()), min_size=2, max_size=4),
    st.lists(st.tuples(st.integers(1, 6), st.integers(1, 6)), min_size=1, max_size=3),
)
def test_what_is_said_to_fit_does_and_what_leaves_together_finds_room_whatever_the_scheduler_does(movers, rooms):
    (snapshot, pods), nobody = snapshot_of(movers, rooms), [[] for _ in rooms]
    rehearsal, departures = snapshot.rehearsal([]), snapshot.departures([])
    fitting = [mover for mover, one in zip(movers, pods, strict=True) if not rehearsal.empty(one.node)]
    leaving = [mover for mover, one in zip(movers, pods, strict=True) if departures.may_go(one)]
    assert placeable(fitting, rooms, nobody, any)
    assert placeable(leaving, rooms, nobody, all)
    assert bool(fitting) == bool(leaving) == any(placeable([mover], rooms, nobody, any) for mover in movers)
