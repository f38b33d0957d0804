"""Drops the stored carbon history when a site changes between average and marginal intensity."""

import logging
from pathlib import Path

from tidewatt_agents.ports import CARBON
from tidewatt_agents.state import memory_file
from tidewatt_models.base import Record
from tidewatt_models.formats.messages import CarbonSignal
from tidewatt_runtime.state_file import StateFile

logger = logging.getLogger(__name__)


class _Stored(Record):
    signal: CarbonSignal


def forget_other_signal(state_dir: Path, signal: CarbonSignal) -> None:
    """Drop the stored carbon history if it is of another signal. Call it before the agent loads its memory."""
    signal_file, file = StateFile(state_dir / "carbon.json", _Stored), memory_file(state_dir)
    before = signal_file.load()
    if before and before.signal != signal and (memory := file.load()) and (history := memory.predictor.history):
        logger.warning("the carbon signal was %s and is now %s, so its history starts afresh", before.signal, signal)
        history = history.replace(signals=history.signals | {CARBON: []})
        if not file.save(memory.replace(predictor=memory.predictor.replace(history=history))):
            return
    signal_file.save(_Stored(signal=signal))
