"""The reconciler's arrays, against the same rules written out server by server."""

from collections import Counter
from datetime import timedelta

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from support.rig import MINUTE, START, Site
from support.scenarios import cluster
from tidewatt_agents.actuators.presences import Presences
from tidewatt_agents.actuators.protocols import Presence
from tidewatt_agents.reconcile.fleet_state import FleetState
from tidewatt_agents.reconcile.memory import ReconcilerMemory, StoredControlState
from tidewatt_agents.reconcile.node_status import NodeStatus
from tidewatt_agents.reconcile.phases import BOOTING, OFF, UNTOUCHED, PhaseRecord, Phases
from tidewatt_agents.reconcile.selection import ServerSelection, ServerTarget
from tidewatt_agents.reconcile.settings import ControlSettings
from tidewatt_agents.servers import ServerIndex, ServerList, Servers
from tidewatt_agents.settings import SiteSettings
from tidewatt_models.formats.messages import Levers
from tidewatt_models.formats.problem import Cluster

EACH_RPS = {"small": 10, "large": 25}
CLUSTERS = [Cluster(**cluster(name, rate_rps=2 * rps)) for name, rps in EACH_RPS.items()]
SERVER = st.fixed_dictionaries(
    {
        "cluster": st.sampled_from(list(EACH_RPS)),
        "rack": st.sampled_from("xyz"),
        "wear": st.integers(0, 3),
        "stoppable": st.sampled_from([True, True, True, False]),
        "phase": st.sampled_from([None, None, None, "serving", "off", "draining", "booting"]),
    }
)
FLEET = st.lists(SERVER, min_size=1, max_size=14).map(lambda rows: {f"s{n:02}": row for n, row in enumerate(rows)})
TARGET = st.builds(
    ServerTarget, st.fixed_dictionaries(dict.fromkeys(EACH_RPS, st.integers(0, 5))), st.integers(0, 150).map(float)
)


def selection_of(servers, settings):
    index, rows = ServerIndex(servers), servers.values()
    columns = {key: [row[key] for row in rows] for key in ("cluster", "rack", "wear", "stoppable")}
    listed = ServerList(
        index, columns["cluster"], columns["rack"], np.array(columns["wear"], float), np.array(columns["stoppable"])
    )
    phases = Phases(
        {name: PhaseRecord(phase=row["phase"], since=START) for name, row in servers.items() if row["phase"]}
    )
    phases.align(index)
    seen = {name: Presence(row["phase"] in (None, "serving"), row["phase"] != "off") for name, row in servers.items()}
    status = NodeStatus([(None, Presences.of(seen, index))], len(index), complete=True)
    fleet = FleetState(Servers(listed, None, np.zeros(len(index), bool)), CLUSTERS, status, phases)
    return ServerSelection(SiteSettings(name="a", pue=1.2), settings, ReconcilerMemory(), phases), fleet, phases


def rps(servers, names):
    return sum(EACH_RPS[servers[name]["cluster"]] for name in names)


@given(FLEET, TARGET, st.integers(0, 2), st.integers(1, 9))
def test_stops_go_by_wear_within_the_counts_the_load_the_floors_and_the_budget(servers, target, rack_floor, budget):
    settings = ControlSettings(rack_floor=rack_floor, stops_per_hour=budget, drains_at_once=99)
    serving = [name for name, row in servers.items() if row["phase"] in (None, "serving")]
    kept = [name for name in serving if servers[name]["phase"] or not servers[name]["stoppable"]]
    for name in sorted(set(serving) - set(kept), key=lambda name: (servers[name]["wear"], name)):
        if not kept or sum(servers[other]["rack"] == servers[name]["rack"] for other in kept) < rack_floor:
            kept.append(name)
    floor_rps, left = max(target.need_rps, sum(EACH_RPS[name] * n for name, n in target.counts.items())), set(serving)
    for name in sorted(set(serving) - set(kept), key=lambda name: (-servers[name]["wear"], name)):
        own = servers[name]["cluster"]
        surplus = sum(servers[other]["cluster"] == own for other in left) > target.counts[own]
        if surplus and rps(servers, left - {name}) >= floor_rps and len(serving) - len(left) < budget:
            left.remove(name)

    selection, fleet, phases = selection_of(servers, settings)
    selection.stop_surplus(fleet, target, START + MINUTE)
    assert {name for name in serving if phases.resting().get(name) == "draining"} == set(serving) - left


@given(FLEET, TARGET, st.integers(0, 2), st.sampled_from([1, 20]))
def test_wakes_fill_the_counts_then_the_capacity_and_the_floors(servers, target, rack_floor, minutes):
    asleep = [name for name, row in servers.items() if row["phase"] in ("off", "draining")]
    asleep.sort(key=lambda name: (servers[name]["phase"] == "off", servers[name]["wear"], name))
    rested = [name for name in asleep if minutes >= 10 or servers[name]["phase"] == "draining"]
    awake, woken = [name for name in servers if name not in asleep], []
    floor_rps = max(target.need_rps, sum(EACH_RPS[name] * n for name, n in target.counts.items()))

    def alike(name, key):
        return Counter(servers[other][key] for other in awake + woken)[servers[name][key]]

    for candidates, wanted in (
        (rested, lambda name: alike(name, "cluster") < target.counts[servers[name]["cluster"]]),
        (rested, lambda name: rps(servers, awake + woken) < floor_rps or alike(name, "rack") < rack_floor),
        (asleep, lambda name: rps(servers, awake + woken) < target.need_rps),
    ):
        for name in candidates:
            if name not in woken and (wanted(name) or (name in rested and not servers[name]["stoppable"])):
                woken.append(name)

    selection, fleet, _ = selection_of(servers, ControlSettings(rack_floor=rack_floor))
    assert fleet.listed.index.named(selection.to_wake(fleet, target, START + minutes * MINUTE)) == woken


def test_phases_outlive_a_new_inventory_a_restart_and_a_step_of_the_clock(tmp_path):
    state = StoredControlState(tmp_path)
    state.phases.align(ServerIndex("abc"))
    state.phases.enter(np.array([0, 1, 2]), OFF, START)
    assert state.save()
    state.phases.align(ServerIndex("dc"))  # a and b have left the inventory, but must still be woken
    state.phases.enter(state.phases.index.flags("c"), BOOTING, START + MINUTE)
    state.phases.enter(state.phases.index.flags("b"), UNTOUCHED, START)
    state.phases.move(30)
    assert state.save()
    half = timedelta(seconds=30)
    assert StoredControlState(tmp_path).phases.records() == {
        "a": PhaseRecord(phase="off", since=START + half),
        "c": PhaseRecord(phase="booting", since=START + MINUTE + half),
    }


def test_a_cycle_in_which_one_server_changes_writes_only_its_row(new_rig):
    rig, site = new_rig(Site("a"))
    rig.run(6)
    table = rig.folder / "a" / "servers.jsonl"
    before = table.read_text()
    site.arrivals_rps = 110
    rig.run(1)
    added = table.read_text().removeprefix(before)
    assert (added.count('"phase"'), '"a-11":{"phase":"booting"' in added) == (1, True)


@pytest.mark.parametrize("restart", [False, True])
def test_the_shadows_servers_take_the_sites_boot_time(new_rig, restart):
    rig, site = new_rig(Site("a", boot_minutes=7, levers=Levers()))
    rig.run(6)
    site.arrivals_rps = 110
    rig.run(4)
    if restart:
        rig.start_agent("a")
    seen = []
    for _ in range(6):
        rig.run(1)
        seen.append(rig.agents["a"].control.shadow.reconciler.fleet.serving_rps)
    # Woken in the first of ten minutes, opened seven later, and read back in the ninth.
    assert seen == pytest.approx([110] * 4 + [120] * 2)
