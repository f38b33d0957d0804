"""Carrying out a pause: by watching the agent if it runs, and in its place if it does not."""

import time
from collections.abc import Callable, Generator
from contextlib import ExitStack, closing
from pathlib import Path

from tidewatt_agents.actuators.settings import Drivers
from tidewatt_agents.reconcile.clock_step import steady_now
from tidewatt_agents.reconcile.journal import Journal
from tidewatt_agents.reconcile.memory import ControlMemory, StoredControlState, control_file
from tidewatt_agents.reconcile.orders import Orders
from tidewatt_agents.reconcile.reconciler import Reconciler
from tidewatt_agents.reconcile.rules import Rules
from tidewatt_agents.reconcile.shadow import actuators_of
from tidewatt_agents.servers import no_servers
from tidewatt_agents.telemetry.fleet.outage_files import OutageFiles
from tidewatt_models.errors import InputError
from tidewatt_models.formats.heartbeat import Override
from tidewatt_runtime.clock import Clock
from tidewatt_runtime.process import sole_use

_ROUND_SECONDS = 1.0
_UNANSWERED = "the agent runs, but has not seen the pause yet; if it hangs, stop it, and this command takes over"
_FORGOTTEN = "no record says which servers are off, so nothing was changed; switch them on, and start the agent"


def restore(
    pause: Override,
    rules: Rules,
    drivers: Callable[[], Drivers],
    state_dir: Path,
    clock: Clock,
    patience_seconds: float,
    progress: Callable[[list[str]], None],
) -> list[str]:
    """Undo tidewatt's changes, and return those left after `patience_seconds`. Failed servers are not waited for."""
    ends_at = time.monotonic() + patience_seconds
    with closing(_rounds(pause, rules, drivers, state_dir, clock)) as rounds:
        for left in rounds:
            if all(item.endswith("(failed)") for item in left) or time.monotonic() >= ends_at:
                break
            progress(left)
            time.sleep(_ROUND_SECONDS)
    return left + StoredControlState(state_dir).faults()  # without its memory, nobody knows what was changed


def _rounds(
    pause: Override, rules: Rules, drivers: Callable[[], Drivers], state_dir: Path, clock: Clock
) -> Generator[list[str], None, None]:
    """What is left to undo, round after round."""
    file = control_file(state_dir)
    with ExitStack() as held:
        while not _take_over(state_dir, held):
            seen = file.load() or ControlMemory()
            yield seen.unrestored if seen.pause_made_at == pause.made_at else [_UNANSWERED]
        state, built = StoredControlState(state_dir), drivers()
        if not state.knows_servers:
            outages = OutageFiles(state_dir)
            if state.memory.real.touched and not outages.found:
                yield [_FORGOTTEN]  # traffic and batch must not come back to servers that may be off
                return
            state.assume_off([name for name, row in outages.servers.items() if row.off], clock.now())

        def save() -> bool:
            """Lost phases are not saved as empty, or the agent would not rebuild them from the fleet's record."""
            return state.knows_servers and state.save()

        journal = Journal("control", actuators_of(built.levers))
        reconciler = Reconciler(rules, built, state.memory.real, state.phases, journal, save)
        while True:
            reconciler.look(no_servers(), [], steady_now(state, clock))
            reconciler.act(Orders(paused=True), steady_now(state, clock))
            save()
            left = reconciler.unrestored()
            yield left and left + [f"actuator {name} {cause}" for name, cause in journal.each_fault()]


def _take_over(state_dir: Path, held: ExitStack) -> bool:
    try:
        held.enter_context(sole_use(state_dir))
    except InputError:
        return False
    return True
