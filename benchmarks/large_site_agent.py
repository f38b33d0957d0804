"""The agent's process in large_site.py: the daemon, with each pause between cycles replaced by a wait for an order.

It runs under another checkout's Python too, so it uses only names that version 0.1 has.
"""

import csv
import json
import sys
import threading
import time
from pathlib import Path

import psutil

from tidewatt.extend import Presence
from tidewatt_agents import daemon
from tidewatt_agents.agent import Agent
from tidewatt_agents.config import AgentConfig
from tidewatt_runtime.clock import FileClock
from tidewatt_runtime.config import load_config

presences, closed, off, crashed = {}, set(), set(), set()


def update(server):
    presences[server] = Presence(open=server not in closed, healthy=server not in off and server not in crashed)


class Drain:
    """A server empties at once."""

    def __init__(self):
        with Path("inventory.csv").open() as file:
            for row in csv.DictReader(file):
                update(row["name"])

    def read(self):
        return dict(presences)

    def drain(self, server):
        closed.add(server)
        update(server)

    def restore(self, server):
        closed.discard(server)
        update(server)


class Power:
    """A server stops and boots at once."""

    def read(self, servers):
        return {server: "off" if server in off else "on" for server in servers}

    def switch(self, server, on):
        (off.discard if on else off.add)(server)
        update(server)


def spent():
    """The CPU seconds of all threads, and the bytes written to files, the log included."""
    return time.process_time(), psutil.Process().io_counters().write_chars


class Orders:
    """Stands in for the daemon's stop event."""

    sentence = ""

    def __init__(self):
        self._before = spent()

    def is_set(self):
        return False

    def wait(self, _seconds):
        while True:
            for thread in threading.enumerate():
                if thread.name == "poll":  # a read that the cycle did not wait for counts too
                    thread.join()
            cost = [after - before for after, before in zip(spent(), self._before, strict=True)]
            print(json.dumps({"cost": cost, "off": list(off), "sentence": self.sentence}), flush=True)
            self._before = spent()  # a scrape may come while it waits
            order = json.loads(sys.stdin.readline())
            if order["cycle"]:
                changed = crashed ^ set(order["crashed"])
                crashed.symmetric_difference_update(changed)
                for server in changed:
                    update(server)
                return


def main():
    orders, cycle = Orders(), Agent.cycle

    def noted_cycle(agent):
        orders.sentence = cycle(agent)
        return orders.sentence

    Agent.cycle = noted_cycle
    FileClock.monotonic = lambda clock: clock.now().timestamp()  # so that periodic work falls due as it does live
    daemon.stop_event = lambda: orders
    daemon.run_agent(load_config(AgentConfig, Path(sys.argv[1])))


if __name__ == "__main__":
    main()
