"""The promises that need long runs, on real daemons on loopback. Exit status 1 means that one was broken.

    python benchmarks/promises.py kills [--database sqlite|postgres] [--kills 200]
    python benchmarks/promises.py soak [--cycles 2000]
    python benchmarks/promises.py takeover

`kills` sends SIGKILL at random instants, and counts the acknowledged writes that were lost or doubled. `soak` watches
memory, threads and open files over many cycles, and takes about an hour. `takeover` times a standby after its leader
is killed, frozen or stopped.

It starts its own PostgreSQL server. The promises are in docs/control.md, and the figures in docs/results.md.
"""

import argparse
import os
import signal
import sys
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path
from random import Random

sys.path[0] = str(Path(__file__).resolve().parents[1] / "tests")  # in place of this folder, whose names would clash

from promises.kills import kill_at_random  # noqa: E402
from support.forks import forker  # noqa: E402
from support.installation import Installation, hours  # noqa: E402
from support.postgres import running_postgres  # noqa: E402
from support.processes import wait_for  # noqa: E402
from tidewatt_controller.store.settings import DatabaseSettings  # noqa: E402

SAMPLED_CYCLES = 20
TAKEOVER_SECONDS = 30


def kills(installation, options):
    url = installation.enter_context(running_postgres()).new_database() if options.database == "postgres" else None
    counts, broken = kill_at_random(installation, url, options.kills, Random(options.seed))
    print(f"On {options.database}: {', '.join(f'{count:,} {what}' for what, count in counts.items())}.")
    return broken


def soak(installation, options):
    """A cycle is an hour: a report, a booked step, a solve in the real child process, and a plan that is followed."""
    coordinator, agent = installation.coordinator(), installation.agent(cycle_seconds=0.2)
    agent.telemetry.values |= dict.fromkeys(("arrivals", "served"), lambda time: 20 + 10 * (time.hour % 12 > 5))
    coordinator.start(quick_solver=False)
    agent.start()
    early, samples, files = options.cycles // 10, {}, []
    for cycle in range(1, options.cycles + 1):
        began = coordinator.metric("plan_id") or 0
        installation.advance()
        wait_for(lambda began=began: (agent.plan_id() or 0) > began)
        coordinator.http.get("/")
        del agent.mock.requests[:], agent.plant.posts[:]
        for end in (early, options.cycles):
            if end - SAMPLED_CYCLES < cycle <= end:
                processes = {"coordinator": coordinator.process, "agent": agent.process}
                processes |= dict(zip(["solver"], coordinator.process.children(), strict=False))
                for name, process in processes.items():
                    use = process.memory_info().rss / 2**20, process.num_threads(), process.num_fds()
                    samples.setdefault(name, {}).setdefault(end, []).append(use)
        if cycle in (early, options.cycles):
            files.append(sum(path.is_file() for path in installation.folder.rglob("[!.]*")))
    broken = [] if files[1] <= files[0] else ["files accumulate"]
    print(f"{len(hours(coordinator)):,} hours booked. Files: {files[0]} at cycle {early}, and {files[1]} at the end.\n")
    print("| Process | Memory, MiB | Ratio | Threads | Open files |\n|---|---|---|---|---|")
    for name, ends in samples.items():
        # Threads and connections come and go with each request, so a leak is what raises their least number.
        before, after = ((uses[-1][0], *map(min, list(zip(*uses, strict=True))[1:])) for uses in ends.values())
        pairs = [f"{old:.0f}, {new:.0f}" for old, new in zip(before, after, strict=True)]
        print(f"| {name} | {pairs[0]} | {after[0] / before[0]:.3f} | {pairs[1]} | {pairs[2]} |")
        if after[0] > 1.1 * before[0] or after[1] > before[1] or after[2] > before[2]:
            broken.append(f"the {name} grows")
    return broken


def takeover(installation, _):
    """With the default lease and timeouts, until the agent follows a plan of the new leader."""
    defaults = DatabaseSettings()
    url, broken = installation.enter_context(running_postgres()).new_database(), []
    leader, standby = (
        installation.coordinator(
            name, database=url, database_lease=defaults.lease_seconds, timeout=defaults.timeout_seconds
        ).start(quick_solver=False)
        for name in ("first", "second")
    )
    agent = installation.agent().start()
    wait_for(lambda: agent.state("following"))
    print("| Leader | Standby leads after | Agent follows it after |\n|---|---|---|")
    for fault, number in (("killed", signal.SIGKILL), ("frozen", signal.SIGSTOP), ("stopped", signal.SIGTERM)):
        held, began = leader.metric("plan_id"), time.monotonic()
        leader.process.send_signal(number)
        wait_for(lambda standby=standby: standby.http.get("/leaderz").is_success)
        seconds = time.monotonic() - began
        wait_for(lambda held=held: (agent.plan_id() or 0) > held)
        print(f"| {fault} | {seconds:.1f} s | {time.monotonic() - began:.1f} s |", flush=True)
        broken += [f"the takeover from a {fault} leader"] if seconds > TAKEOVER_SECONDS else []
        leader.kill()
        leader, standby = standby, leader.start(quick_solver=False)
    return broken


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("promise", choices=["kills", "soak", "takeover"])
    parser.add_argument("--database", choices=["sqlite", "postgres"], default="sqlite")
    parser.add_argument("--kills", type=int, default=200)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--cycles", type=int, default=2000)
    options = parser.parse_args()
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        os.environ["TMPDIR"] = str(folder)  # so that the daemons' temporary files are counted
        installation = Installation(stack.enter_context(forker()), folder, days=options.cycles // 24 + 8)
        run = {"kills": kills, "soak": soak, "takeover": takeover}[options.promise]
        broken = run(stack.enter_context(installation), options)
    for promise in broken:
        print(f"BROKEN: {promise}")
    sys.exit(bool(broken))


if __name__ == "__main__":
    main()
