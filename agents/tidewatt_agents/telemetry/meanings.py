"""Drops a stored load history when its name has come to stand for another query or unit."""

import logging
from pathlib import Path

from tidewatt_agents.ports import DEMAND, batch_signal, demand_signal
from tidewatt_agents.state import memory_file
from tidewatt_agents.telemetry.settings import LiveSettings
from tidewatt_models.base import Record
from tidewatt_models.errors import InputError
from tidewatt_runtime.state_file import StateFile

logger = logging.getLogger(__name__)


class _Stored(Record):
    meanings: dict[str, str]  # by signal


def load_meanings(live: LiveSettings) -> dict[str, str]:
    """For each load signal, a text that changes when its history no longer applies.

    That is a service's query, and the unit of a queue or of a whole site's load. Correcting a whole site's query
    therefore keeps its history.
    """
    services = {demand_signal(name): one.queries["arrivals_rps"] for name, one in live.services.items()}
    queues = {batch_signal(queue.name): live.all_pools[queue.pool].work_unit for queue in live.site.queues}
    return (services or {DEMAND: live.work_unit}) | queues


def forget_other_loads(state_dir: Path, live: LiveSettings) -> None:
    """Drop what is stored of the loads that have changed or gone. Call it before the agent loads its memory."""
    meanings_file, file = StateFile(state_dir / "loads.json", _Stored), memory_file(state_dir)
    stored, now = meanings_file.load(), load_meanings(live)
    if stored and stored.meanings == now:
        return
    if (memory := file.load()) and (history := memory.predictor.history):
        # Without the file, they were stored by a version that had no services.
        loads = [name for name in history.signals if name.startswith((DEMAND, batch_signal("")))]
        before = stored.meanings if stored else dict.fromkeys(loads, live.work_unit)
        if changed := {name for name in {*loads, *now} if before.get(name) != now.get(name)}:
            logger.warning("the history of %s starts afresh, since the loads have changed", ", ".join(sorted(changed)))
            # An empty one has all its past asked for.
            signals = {name: values for name, values in history.signals.items() if name not in changed}
            signals.update((name, []) for name in changed & now.keys())
            learned = {
                name: own for name, own in memory.predictor.services.items() if demand_signal(name) not in changed
            }
            predictor = memory.predictor.replace(history=history.replace(signals=signals), services=learned)
            if DEMAND in changed:
                predictor = predictor.replace(headroom=None, unscored=[])
            if not file.save(memory.replace(predictor=predictor)):
                raise InputError(f"{file.path}: cannot be written, and holds the history of loads that have changed")
    meanings_file.save(_Stored(meanings=now))
